"""The process dF = -K F dt + beta R(F) dt + Gamma dW, for one value of every parameter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import REPLAY_UP_TO
from bgrasp_pyg.dynamics.hidden import HiddenStates
from bgrasp_pyg.dynamics.memory_steps import memory_steps
from bgrasp_pyg.dynamics.reactions import PolynomialReaction, Reaction, Scalar
from bgrasp_pyg.dynamics.schemes import SCHEMES
from bgrasp_pyg.dynamics.symmetric_steps import symmetric_steps
from bgrasp_pyg.dynamics.system import LinearSystem, Transition
from bgrasp_pyg.errors import SettingError, UnstableStepError
from bgrasp_pyg.linalg.doubling import FOREVER, accumulate, exact_steps
from bgrasp_pyg.linalg.inverse import invert
from bgrasp_pyg.nn.laplacian import dense_laplacian, directed_laplacian
from bgrasp_pyg.nn.power import as_float, is_whole
from bgrasp_pyg.nn.spectrum import Spectrum

__all__ = ["SCHEMES", "LinearStep", "Memory", "Process", "Transition", "check_step"]


class LinearStep(NamedTuple):
    """One mode's step, ``F' = decay * F + gain * offset + N(0, variance)``."""

    decay: Tensor
    gain: Tensor
    variance: Tensor


class Memory(NamedTuple):
    """A second state U, whose forcing is independent of F's and has the same covariance::

    dF = (U / time - K F) dt + direct * forcing        dU = -U dt / time + scale * forcing
    """

    time: Tensor
    scale: Tensor
    direct: Tensor

    def states(self, intensity: Tensor, identity: Tensor) -> HiddenStates:
        rate = identity / self.time
        return HiddenStates(rate.diagonal(), self.scale**2 * intensity, feeds=rate)


@dataclass(frozen=True)
class Process:
    """The drift and the forcing. ``edges [2, E]`` lists each edge once.

    ::

        K = (kappa^2 diag(decay_factor) + L)^(alpha/2)
        G = forcing_scale * (forcing_kappa^2 I + L)^(-forcing_alpha/2)
        Gamma Gamma' = D G local_forcing G D + loadings loadings'

    D is ``diag(forcing_factor)``. The factors are ``[N]``, ``local_forcing`` is ``[N, N]`` and
    ``loadings`` is ``[N, drivers]``. Without any of them the process is *modal*: every matrix is
    a function of L. The state has n entries: the nodes' N, any that ``edits`` add to their
    `LinearSystem`, and then those of `hidden_states`.
    """

    edges: Tensor
    weights: Tensor
    num_nodes: int
    normalization: str | None = None
    kappa: Scalar = 1.0
    alpha: Scalar = 2.0
    reaction: Reaction = field(default_factory=PolynomialReaction)
    forcing_scale: Scalar = 1.0
    forcing_kappa: Scalar = 1.0
    forcing_alpha: Scalar = 0.0
    scheme: str = "implicit"
    clamp: tuple[float, float] | None = None
    directed: bool = False
    decay_factor: Tensor | None = None
    forcing_factor: Tensor | None = None
    local_forcing: Tensor | None = None
    loadings: Tensor | None = None
    memory: Memory | None = None
    hidden: tuple[HiddenStates, ...] = ()
    edits: tuple[Callable[[LinearSystem], LinearSystem], ...] = ()

    @property
    def extensions(self) -> set[str]:
        """The fields in use that keep the process from being modal."""
        names = ("decay_factor", "forcing_factor", "local_forcing", "loadings", "memory")
        used = {name for name in names if getattr(self, name) is not None}
        return used | {name for name in ("directed", "hidden", "edits") if getattr(self, name)}

    @cached_property
    def hidden_states(self) -> tuple[HiddenStates, ...]:
        """Any memory's, and then ``hidden``."""
        own = [self.memory.states(self.intensity, self.identity)] if self.memory else []
        return *own, *self.hidden

    @property
    def state_size(self) -> int:
        own = self.num_nodes * (2 if self.memory else 1) + self._added_states
        return own + sum(len(states.rates) for states in self.hidden)

    @cached_property
    def _added_states(self) -> int:
        return len(self.own_system().drift) - self.num_nodes if self.edits else 0

    @property
    def observation_matrix(self) -> Tensor:
        """``[N, n]``: from the state to what is read at each node."""
        like = self.weights
        return torch.eye(self.num_nodes, self.state_size, dtype=like.dtype, device=like.device)

    def forcing_power(self, frequency: float) -> Tensor | float:
        """The forcing's spectrum over `intensity`, at ``frequency`` radians per unit of time."""
        if self.memory is None:
            return 1.0
        time, scale, direct = self.memory
        return direct**2 + scale**2 / (1 + (frequency * time) ** 2)

    @cached_property
    def laplacian(self) -> Tensor:
        if self.directed:
            return directed_laplacian(self.edges, self.weights, self.num_nodes)
        return dense_laplacian(self.edges, self.weights, self.num_nodes, self.normalization)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.laplacian)

    @cached_property
    def identity(self) -> Tensor:
        return torch.eye(self.num_nodes, dtype=self.weights.dtype, device=self.weights.device)

    @cached_property
    def operator(self) -> Tensor:
        """K as a dense matrix. Whole powers need no eigendecomposition."""
        power = self.alpha / 2
        if not is_whole(power) and self.decay_factor is None:
            return self.spectrum.function(self.rate)
        shifted = self.laplacian + torch.diag(self.decay)
        if not is_whole(power):
            return Spectrum(shifted).function(lambda values: values**power)
        return shifted if power == 1 else torch.linalg.matrix_power(shifted, int(as_float(power)))

    @property
    def decay(self) -> Tensor:
        """Each node's kappa^2, ``[N]``."""
        factor = self.decay_factor
        return self.kappa**2 * (self.weights.new_ones(self.num_nodes) if factor is None else factor)

    @cached_property
    def intensity(self) -> Tensor:
        """``Gamma Gamma'``, the forcing's covariance per unit of time, ``[N, N]``."""
        total = self.identity if self.local_forcing is None else self.local_forcing
        if self.has_white_forcing:
            total = self.forcing_scale**2 * total
        else:
            root = self.spectrum.function(self.forcing_sd)
            total = root @ total @ root
        if self.forcing_factor is not None:
            total = total * torch.outer(self.forcing_factor, self.forcing_factor)
        return total if self.loadings is None else total + self.loadings @ self.loadings.T

    @property
    def has_white_forcing(self) -> bool:
        return isinstance(self.forcing_alpha, float) and self.forcing_alpha == 0

    def rate(self, eigenvalues: Tensor) -> Tensor:
        """K's eigenvalues, from L's."""
        return (self.kappa**2 + eigenvalues) ** (self.alpha / 2)

    def forcing_sd(self, eigenvalues: Tensor) -> Tensor:
        """Gamma's eigenvalues, from L's."""
        shape = (self.forcing_kappa**2 + eigenvalues) ** (-self.forcing_alpha / 2)
        return self.forcing_scale * shape

    def linear_step(self, eigenvalues: Tensor, dt: Scalar, slope: Scalar) -> LinearStep:
        """The scheme's step for each mode, when the reaction is ``offset + slope * F``."""
        rate, intensity = self.rate(eigenvalues), self.forcing_sd(eigenvalues) ** 2
        net = dt * (rate - slope)
        if self.scheme == "exact":
            return LinearStep(
                torch.exp(-net), dt * _mean_decay(net), dt * intensity * _mean_decay(2 * net)
            )
        if self.scheme == "explicit":
            return LinearStep(1 - net, dt * torch.ones_like(net), dt * intensity)
        if self.scheme == "implicit":
            decay = damping = 1 / (1 + net)
        else:
            damping = 1 / (1 + dt * rate)
            decay = damping * (1 + dt * slope)
        return LinearStep(decay, dt * damping, dt * intensity * damping**2)

    def step_matrices(
        self, steps: Sequence[float], slope: Scalar, part: str, power: float = 1
    ) -> Tensor:
        """``[steps, N, N]``: one ``part`` of `linear_step` as matrices, raised to ``power``."""
        dt = self.weights.new_tensor(steps)[:, None]
        return self.spectrum.function(
            lambda values: getattr(self.linear_step(values, dt, slope), part) ** power, len(steps)
        )

    def transition(
        self, steps: Sequence[float], slope: Scalar, compiled: bool = True
    ) -> Transition:
        """The scheme's steps as matrices, when the reaction is ``offset + slope * F``."""
        if self.hidden:
            return self._transition_with_hidden(steps, slope, compiled)
        if self.edits:
            return self.system(slope).transition(list(steps), compiled)
        by_products = isinstance(self.alpha, float) and self.alpha == 2 and len(steps) == 1
        if not self.extensions and not (by_products and self.has_white_forcing):
            return Transition(*(self.step_matrices(steps, slope, p) for p in Transition._fields))
        is_stable = isinstance(slope, float) and slope <= 0
        if (
            self.scheme == "exact"
            and is_stable
            and not self.directed
            and compiled
            and self.weights.is_cpu
        ):
            drift = slope * self.identity - self.operator
            return Transition(*symmetric_steps(drift, self.intensity, steps, self.memory))
        if self.scheme == "exact":
            # Its branch on a value cannot be recorded, so it serves only where nothing is.
            if self.memory and is_stable and len(steps) == 1 and self.state_size > REPLAY_UP_TO:
                drift = slope * self.identity - self.operator
                if found := memory_steps(drift, self.intensity, steps[0], self.memory):
                    return Transition(*found)
            return self.system(slope).transition(list(steps), compiled)
        dt = self.weights.new_tensor(steps).view(-1, 1, 1)
        damping = self.step_gains(steps, slope) / dt
        if self.scheme == "explicit":
            decay = self.identity + dt * self.linear_system(slope)[0]
        else:
            decay = damping if self.scheme == "implicit" else damping * (1 + dt * slope)
        return Transition(decay, dt * damping @ self.intensity @ damping.mT)

    def _transition_with_hidden(
        self, steps: Sequence[float], slope: Scalar, compiled: bool
    ) -> Transition:
        """States that feed nothing take their steps apart from the nodes."""
        if self.scheme != "exact":
            raise SettingError('Hidden states need exact steps; use scheme="exact".')
        if any(states.feeds is not None for states in self.hidden):
            return self.system(slope).transition(list(steps), compiled)
        decay, variance = replace(self, hidden=()).transition(steps, slope, compiled)
        for states in self.hidden:
            kept, own = states.step(self.weights.new_tensor(steps).view(-1, 1, 1))
            decay, variance = (
                states.joined_map(decay, kept),
                states.joined_covariance(variance, own),
            )
        return Transition(decay, variance)

    def step_gains(self, steps: Sequence[float], slope: Scalar) -> Tensor:
        """``[steps, n, N]``: what each step makes of a constant push on the nodes."""
        dt, size = self.weights.new_tensor(steps).view(-1, 1, 1), self.num_nodes
        if self.scheme == "explicit":
            return dt * self.identity
        if self.scheme != "exact":
            net = self.operator - slope * self.identity * (self.scheme == "implicit")
            inverses = [invert(self.identity + step * net)[0] for step in steps]
            return dt * torch.stack(inverses)
        if not self.extensions:
            return self.step_matrices(steps, slope, "gain")
        # exp([[M, B], [0, 0]] dt) holds the integral of exp(M s) B in its upper right block.
        own = self.own_system(slope)
        upper, count = torch.cat([own.drift, own.input], dim=1), len(own.drift)
        whole = torch.cat([upper, upper.new_zeros(size, count + size)])
        gains = torch.linalg.matrix_exp(dt * whole)[:, :count, count:]
        return torch.nn.functional.pad(gains, (0, 0, 0, self.state_size - count))

    def own_system(self, slope: Scalar = 0.0) -> LinearSystem:
        """That of the nodes, with its ``edits`` but without the hidden states."""
        intensity = self.memory.direct**2 * self.intensity if self.memory else self.intensity
        drift = slope * self.identity - self.operator
        system = LinearSystem(drift, self.identity, intensity, self.identity.diagonal())
        for edit in self.edits:
            system = edit(system)
        return system

    def system(self, slope: Scalar = 0.0) -> LinearSystem:
        """The whole system, when the reaction is ``offset + slope * F``."""
        system = self.own_system(slope)
        for states in self.hidden_states:
            system = system.joined(states)
        return system

    def linear_system(self, slope: Scalar) -> tuple[Tensor, Tensor]:
        """The drift and the intensity of `system`."""
        system = self.system(slope)
        return system.drift, system.intensity

    def first_variance(self, variance: float) -> Tensor:
        """``[n, n]``, of a series' first state, with ``variance`` for each node's own."""
        total = variance * self.identity
        if self.edits and (sds := self.own_system().first_sd) is not None:
            total = variance * torch.diag(sds**2)
        for states in self.hidden_states:
            total = states.joined_covariance(total, states.first_variance(variance))
        return total

    @property
    def node_variance(self) -> Tensor:
        """Roughly that of a typical node's own state."""
        return self.intensity.diagonal().sum() / self.operator.diagonal().sum() / 2

    def starting_at(
        self, shown: Tensor, centre: Tensor | float = 0.0, levels_known: bool = False
    ) -> Tensor:
        """Whole states ``[series, n]`` in which the nodes show ``shown``. The hidden states that
        are read take their share of its distance from ``centre``, and the others are zero. So are
        the diffuse ones if the ``levels_known``."""
        found, rest = [shown], shown - centre
        if self._added_states:
            found.append(shown.new_zeros(len(shown), self._added_states))
        for states in self.hidden_states:
            is_zero = levels_known and states.is_diffuse
            found.append(states.explaining(0 * rest if is_zero else rest, self.node_variance))
            rest = rest if states.reads is None else rest - found[-1] @ states.reads.T
        return torch.cat(found, dim=1) if len(found) > 1 else shown

    def check_stable(self, dt: float, slope: Scalar, largest: float | None = None) -> None:
        """See `check_step`. ``largest`` is L's largest eigenvalue, if already known."""
        if self.scheme in ("explicit", "semi_implicit"):
            kappa, alpha, slope = map(as_float, (self.kappa, self.alpha, slope))
            if self.decay_factor is not None:
                shifted = torch.linalg.eigvalsh((self.laplacian + torch.diag(self.decay)).detach())
                kappa, largest = float(shifted[0].abs().sqrt()), float(shifted[-1] - shifted[0])
            elif largest is None:
                largest = float(self.spectrum.values[-1]) if self.scheme == "explicit" else 0.0
            check_step(self.scheme, dt, kappa, alpha, slope, largest)

    def stationary_covariance(self) -> Tensor:
        """The C with ``B C + C B' + Gamma Gamma' = 0``, where B is the linear drift."""
        if not (isinstance(self.reaction, PolynomialReaction) and self.reaction.is_linear):
            raise SettingError(
                'The stationary covariance needs a linear drift; use reaction="none" or '
                '"linearized".'
            )
        slope = self.reaction.slope
        slowest = as_float(self.kappa) ** as_float(self.alpha) - as_float(slope)
        if self.decay_factor is not None:
            slowest = float(torch.linalg.eigvals(self.operator).real.min()) - as_float(slope)
        if slowest <= 0:
            raise SettingError(
                f"The slowest mode decays at rate {slowest:g}, so the process has no stationary "
                "distribution; raise kappa."
            )
        if self.extensions:
            decay, variance = exact_steps(*self.linear_system(slope), [1 / slowest])
            return accumulate(decay[0], variance[0], FOREVER)[: self.num_nodes, : self.num_nodes]
        # B and Gamma share L's eigenvectors, so the Lyapunov equation is one division per mode.
        return self.spectrum.function(
            lambda values: self.forcing_sd(values) ** 2 / (2 * (self.rate(values) - slope))
        )


def check_step(
    scheme: str, dt: float, kappa: float, alpha: float, slope: float, largest: float
) -> None:
    """Raises if the explicit part of a step of ``dt`` would amplify a decaying mode."""
    if scheme == "explicit":
        fastest = (kappa**2 + largest) ** (alpha / 2) - slope
    else:
        fastest = -slope - kappa**alpha
    if dt * fastest > 2:
        raise UnstableStepError(
            f"The {scheme} step dt={dt:g} is unstable for these weights and this reaction; use "
            f'dt below {2 / fastest:.3g}, or scheme="implicit".'
        )


def _mean_decay(x: Tensor) -> Tensor:
    """``(1 - exp(-x)) / x``, also at zero."""
    small = x.abs() < 1e-4
    safe = x.masked_fill(small, 1)
    return torch.where(small, 1 - x / 2 + x * x / 6, -torch.expm1(-safe) / safe)
