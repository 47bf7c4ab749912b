"""The process dF = -K F dt + beta R(F) dt + Gamma dW, for one value of every parameter."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.reactions import PolynomialReaction, Reaction, Scalar
from bgrasp_pyg.errors import SettingError, UnstableStepError
from bgrasp_pyg.nn.laplacian import dense_laplacian
from bgrasp_pyg.nn.power import as_float, is_whole
from bgrasp_pyg.nn.spectrum import Spectrum

SCHEMES = ("explicit", "semi_implicit", "implicit", "exact")


class LinearStep(NamedTuple):
    """One mode's step, ``F' = decay * F + gain * offset + N(0, variance)``."""

    decay: Tensor
    gain: Tensor
    variance: Tensor


@dataclass(frozen=True)
class Process:
    """``K = (kappa^2 I + L)^(alpha/2)``, ``Gamma = scale (kappa_f^2 I + L)^(-alpha_f/2)``.

    ``edges [2, E]`` lists each edge once. ``forcing_alpha = 0`` is white forcing.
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

    @cached_property
    def laplacian(self) -> Tensor:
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
        if is_whole(power):
            shifted = self.laplacian + self.kappa**2 * self.identity
            return torch.linalg.matrix_power(shifted, int(as_float(power)))
        return self.spectrum.function(self.rate)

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

    def check_stable(self, dt: float, slope: Scalar, largest: float | None = None) -> None:
        """See `check_step`. ``largest`` is L's largest eigenvalue, if already known."""
        if self.scheme in ("explicit", "semi_implicit"):
            if largest is None:
                largest = float(self.spectrum.values[-1]) if self.scheme == "explicit" else 0.0
            kappa, alpha, slope = map(as_float, (self.kappa, self.alpha, slope))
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
        if slowest <= 0:
            raise SettingError(
                f"The slowest mode decays at rate {slowest:g}, so the process has no stationary "
                "law; raise kappa."
            )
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
