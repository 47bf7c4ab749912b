"""Time steps with dense matrices.

Every scheme has the form ``implicit_side(F_t) = explicit_side(F_(t-1)) + kick_t``, followed by
the clamp if there is one. In the Euler schemes, the process noise (`kicks`) is
``sqrt(dt) Gamma z_t``.
"""

from functools import cached_property

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.compiled_loop import compiled_loop
from bgrasp_pyg.dynamics.newton import solve_reaction_system
from bgrasp_pyg.dynamics.process import Process, Transition
from bgrasp_pyg.dynamics.reactions import PolynomialReaction, Reaction, Scalar
from bgrasp_pyg.dynamics.timeline import Timeline, lagged
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.nn.spectrum import Spectrum


class Stepper:
    """A process on a timeline. Arrays are ``[rows, n]``, with n the size of its state.

    Args:
        compiled: Whether to run the time loop in numba. By default it does on the CPU, unless
            the reaction is the user's own.
    """

    def __init__(self, process: Process, timeline: Timeline, compiled: bool | None = None) -> None:
        self.process, self.timeline = process, timeline
        built_in = isinstance(process.reaction, PolynomialReaction)
        self.compiled = built_in and process.weights.is_cpu if compiled is None else compiled
        self.slope: Scalar = getattr(process.reaction, "slope", 0.0)
        # The exact scheme's matrices already hold its linear reaction.
        self.reaction: Reaction = (
            PolynomialReaction() if process.scheme == "exact" else process.reaction
        )
        self.solves = process.scheme in ("semi_implicit", "implicit")
        process.check_stable(max(timeline.steps, default=0.0), self.slope)

    def run(self, first_states: Tensor, forcing: Tensor, rng: object = None) -> Tensor:
        """The path from each series' first state, driven by standard normal ``forcing``.

        Only `SparseStepper` needs ``rng``.
        """
        inputs = self.kicks(forcing).index_copy(0, self.timeline.starts, first_states)
        return self.run_blended(inputs, torch.ones_like(inputs))

    def run_blended(self, inputs: Tensor, keep: Tensor) -> Tensor:
        """The path with ``implicit_side(F_t) = keep_t * explicit_side(F_(t-1)) + inputs_t``.

        A row that starts a series takes its input as its state.
        """
        if self.process.scheme == "exact":
            inputs = inputs + keep * self._exact_offsets
        if self.compiled and isinstance(self.reaction, PolynomialReaction):
            settings = (self.timeline, self.process.scheme, self.process.clamp)
            states = compiled_loop(self._matrices, self.reaction, inputs, keep, *settings)
        else:
            states = self._torch_loop(inputs, keep)
        if not states.detach().sum().isfinite():
            raise NumericalError(
                "The path overflowed; use a shorter time step, a smaller beta, or "
                'scheme="implicit".'
            )
        return states

    def forcing(self, states: Tensor) -> Tensor:
        """The z that drives an unclamped path; zero in the rows that start a series."""
        return self.standardized(self.implicit_side(states) - self.explicit_side(states))

    def explicit_side(self, states: Tensor) -> Tensor:
        """What each row's predecessor contributes to it."""
        scheme, before = self.process.scheme, lagged(states)
        if scheme == "implicit":
            return before
        if scheme == "exact":
            return self.timeline.multiply(self._matrices, before) + self._exact_offsets
        drift = self.reaction(before)
        if scheme == "explicit":
            drift = drift - before @ self.process.operator
        return before + self.timeline.dt * drift

    def implicit_side(self, states: Tensor) -> Tensor:
        if not self.solves:
            return states
        drain = states @ self.process.operator
        if self.process.scheme == "implicit":
            drain = drain - self.reaction(states)
        return torch.addcmul(states, self.timeline.dt, drain)

    def kicks(self, forcing: Tensor) -> Tensor:
        """The process noise for a standard normal z. It is zero where a series starts."""
        return self._scaled_by_kick_sd(forcing, 1)

    def standardized(self, kicks: Tensor) -> Tensor:
        """The inverse of `kicks`."""
        return self._scaled_by_kick_sd(kicks, -1)

    def _scaled_by_kick_sd(self, rows: Tensor, power: int) -> Tensor:
        process, dt = self.process, self.timeline.dt
        if process.scheme == "exact":
            return self.timeline.multiply(self._kick_roots(power), rows)
        root = (dt ** (power / 2)).index_fill(0, self.timeline.starts, 0)
        if process.extensions:
            return (rows * root) @ _symmetric_power(process.intensity, power / 2)
        if process.has_white_forcing:
            return rows * (root * process.forcing_scale**power)
        shape = process.spectrum.function(lambda values: process.forcing_sd(values) ** power)
        return (rows * root) @ shape

    @cached_property
    def _matrices(self) -> Tensor:
        """For each distinct step, the matrix that the scheme multiplies by or solves with."""
        process = self.process
        if process.scheme == "exact":
            return self._transition.decay.mT if process.extensions else self._exact("decay")
        steps = process.weights.new_tensor(self.timeline.steps).view(-1, 1, 1)
        sign = 1 if self.solves else -1
        return torch.addcmul(process.identity, steps, process.operator, value=sign)

    @cached_property
    def _exact_offsets(self) -> Tensor:
        process, steps = self.process, self.timeline.steps
        pushes = process.reaction(process.weights.new_zeros(len(self.timeline), process.state_size))
        constant = getattr(process.reaction, "constant", 0.0)
        if isinstance(constant, float) and constant == 0:
            return torch.zeros_like(pushes)
        gains = process.step_gains(steps, self.slope)
        return self.timeline.multiply(gains.mT, pushes[:, : process.num_nodes])

    @cached_property
    def _transition(self) -> Transition:
        return self.process.transition(self.timeline.steps, self.slope)

    def _kick_roots(self, power: int) -> Tensor:
        if not self.process.extensions:
            return self._exact("variance", power / 2)
        return torch.stack([_symmetric_power(q, power / 2) for q in self._transition.variance])

    def _exact(self, part: str, power: float = 1) -> Tensor:
        return self.process.step_matrices(self.timeline.steps, self.slope, part, power)

    def _torch_loop(self, inputs: Tensor, keep: Tensor) -> Tensor:
        scheme, steps = self.process.scheme, self.timeline.steps
        matrices = torch.linalg.inv(self._matrices) if scheme == "semi_implicit" else self._matrices
        states: list[Tensor] = []
        for index, given, kept in zip(self.timeline.index.tolist(), inputs, keep, strict=True):
            if index == len(steps):
                states.append(given)
                continue
            before, dt, matrix = states[-1], steps[index], matrices[index]
            if scheme == "implicit":
                rhs = kept * before + given
                state = solve_reaction_system(matrix, dt, self.reaction, rhs, before.detach())
            elif scheme == "semi_implicit":
                state = (kept * (before + dt * self.reaction(before)) + given) @ matrix
            else:
                state = kept * (before @ matrix + dt * self.reaction(before)) + given
            states.append(state.clamp(*self.process.clamp) if self.process.clamp else state)
        return torch.stack(states)


def _symmetric_power(matrix: Tensor, power: float) -> Tensor:
    spectrum = Spectrum(matrix)
    spectrum.values.clamp_(min=1e-15 * float(spectrum.values[-1]))  # Rounding can reach zero.
    return spectrum.function(lambda values: values**power)
