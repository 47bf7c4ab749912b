"""Changes of coordinates that leave the posterior as it is and make it closer to a Gaussian.

A chart maps the sampler's vector v to the model's position. It acts on the last dimension, and on
the leading coordinates only. Charts run in every leapfrog step, so they are recorded and replayed.
"""

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.geometry import Exponential, Geometry, Rotating, Scaled
from bgrasp_pyg._internal.replay import ValueAndGrad, kernel, record
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.density import LogDensity


class Chart(Protocol):
    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The image of v, and the log Jacobian."""

    def invert(self, position: np.ndarray) -> None:
        """Maps positions back, in place."""


def replaced(v: Tensor, block: slice, values: Tensor) -> Tensor:
    return torch.cat([v[..., : block.start], values, v[..., block.stop :]], dim=-1)


@dataclass(frozen=True)
class Centring:
    """Partial centring (Papaspiliopoulos, Roberts and Skold 2007).

    ``z = v / sqrt(1 - share + share * ratio^2)``, where ratio is the scale over its value at
    ``origin``. The divisor goes as z's posterior sd would, if the data removed ``share`` of its
    variance at the origin. So v's sd does not depend on the scale, and there is no funnel.
    """

    of: Scaled
    shares: np.ndarray
    origin: float

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        totals, block = self.precisions(v)[1], self.of.block
        return replaced(v, block, v[..., block] * totals.rsqrt()), -totals.log().sum() / 2

    def invert(self, position: np.ndarray) -> None:
        position[..., self.of.block] *= (
            self.precisions(torch.from_numpy(position))[1].sqrt().numpy()
        )

    def shares_at(self, position: Tensor) -> np.ndarray:
        return torch.div(*self.precisions(position)).numpy()

    def precisions(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The data's, and that together with the prior's."""
        distance, shares = v[..., self.of.scale, None] - self.origin, torch.from_numpy(self.shares)
        informed = shares * torch.exp(2 * self.of.rate * distance)
        return informed, 1 - shares + informed


@dataclass(frozen=True)
class Positive:
    """``exp`` of the coordinates ``places``."""

    places: np.ndarray

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        places = torch.from_numpy(self.places)
        logs = v.index_select(-1, places)
        return v.index_copy(-1, places, logs.exp()), logs.sum()

    def invert(self, position: np.ndarray) -> None:
        position[..., self.places] = np.log(position[..., self.places].clip(1e-3))


@dataclass(frozen=True)
class Triangular:
    """Removes a free rotation: ``Z = V T``, with T lower triangular and its diagonal positive.

    Integrating the rotation out leaves the factor ``prod(T[j, j]^(columns - 1 - j))`` (Bartlett
    1933). The coordinates above the diagonal are spare, and standard normal. V is orthogonal, and
    is held as the Householder vectors ``mirrors [columns, rows]``.
    """

    of: Rotating
    mirrors: np.ndarray

    @property
    def is_lower(self) -> np.ndarray:
        return np.tri(*self.mirrors.T.shape)

    @property
    def diagonal(self) -> np.ndarray:
        return self.of.block.start + np.arange(self.of.columns) * (self.of.columns + 1)

    @property
    def log_constant(self) -> float:
        """Keeps the prior's integral as it was: each ``T[j, j]`` is chi, not normal."""
        halves = [degrees / 2 for degrees in range(1, self.of.columns + 1)]
        return sum(
            math.log(2 * math.pi) / 2 - (h - 1) * math.log(2) - math.lgamma(h) for h in halves
        )

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        given = v[..., self.of.block].reshape(*v.shape[:-1], *self.is_lower.shape)
        lower, powers = (
            given * torch.from_numpy(self.is_lower),
            v.new_tensor(range(self.of.columns)),
        )
        diagonal = v.index_select(-1, torch.from_numpy(self.diagonal))
        volume = (powers.flip(0) * diagonal.log()).sum() - (given - lower).square().sum() / 2
        rotated = self._reflected(lower, torch.from_numpy(self.mirrors).flip(0)).flatten(-2)
        return replaced(v, self.of.block, rotated), volume + self.log_constant

    def invert(self, position: np.ndarray) -> None:
        given = position[..., self.of.block].reshape(*position.shape[:-1], *self.is_lower.shape)
        upper = np.linalg.qr(self._reflected(given, self.mirrors).swapaxes(-1, -2)).R
        upper *= np.where(upper.diagonal(0, -1, -2) < 0, -1, 1)[..., None]
        position[..., self.of.block] = upper.swapaxes(-1, -2).reshape(*position.shape[:-1], -1)

    @staticmethod
    def _reflected(matrix: Any, mirrors: Any) -> Any:
        for mirror in mirrors[..., None]:
            matrix = matrix - 2 * mirror * (mirror * matrix).sum(-2)[..., None, :]
        return matrix


def principal_mirrors(of: Rotating, position: np.ndarray) -> np.ndarray:
    """Those of a `Triangular` whose V has its leading columns along the present Z's axes."""
    axes = np.linalg.svd(position[of.block].reshape(-1, of.columns), full_matrices=False)[0]
    mirrors = np.zeros((of.columns, len(axes)))
    for j, mirror in enumerate(mirrors):
        mirror[j:] = axes[j:, j]
        mirror[j] += math.copysign(1.0, mirror[j])
        mirror /= np.linalg.norm(mirror)
        axes -= 2 * np.outer(mirror, mirror @ axes)
    return mirrors


@dataclass(frozen=True)
class Softplus:
    """``exp(spread * x + rate * scale) = knee * softplus(v)``.

    Below its knee, v is a weight's logarithm, where the prior rules and is Gaussian. Above it, v
    is the weight itself, where the likelihood rules and is nearly Gaussian.
    """

    of: Exponential
    log_knees: np.ndarray

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        own = v[..., self.of.block]
        soft = torch.logaddexp(own, v.new_zeros(()))
        logs = soft.log()
        v = with_log_sizes(self.of, v, logs + torch.from_numpy(self.log_knees))
        return v, (own - soft - logs).sum()

    def invert(self, position: np.ndarray) -> None:
        soft = np.exp(log_sizes(self.of, position) - self.log_knees)
        position[..., self.of.block] = soft + np.log(-np.expm1(-soft))


def with_log_sizes(of: Exponential, v: Tensor, logs: Tensor) -> Tensor:
    own = logs if of.scale is None else logs - of.rate * v[..., of.scale, None]
    return replaced(v, of.block, own / of.spread)


def log_sizes(of: Exponential, position: np.ndarray) -> np.ndarray:
    shared = 0 if of.scale is None else of.rate * position[..., of.scale, None]
    return of.spread * position[..., of.block] + shared


class Charted:
    """``density`` in the coordinates that ``charts``, applied in order, map to its position."""

    def __init__(self, density: LogDensity, charts: Sequence[Chart] = ()) -> None:
        if isinstance(density, Charted):
            charts = [*charts, *density.charts]
            density = density.density
        self.density: LogDensity = density
        self.charts: list[Chart] = list(charts)
        self.dim, self.num_parameters = density.dim, density.num_parameters
        self.blocks = density.blocks
        self._replay: ValueAndGrad | None = None
        self._device: torch.device | None = None

    @property
    def needs_weights(self) -> bool:
        return self.density.needs_weights

    @property
    def exponential_coordinate(self) -> tuple[int, float] | None:
        found, levels = self.density.exponential_coordinate, self.geometry.saturating
        return None if found and any(of.level == found[0] for of in levels) else found

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.density)

    def position(self, v: Tensor) -> Tensor:
        """The model's position at each of ``v [..., dim]`` or ``[..., num_parameters]``."""
        with torch.no_grad():
            return self._applied(v.cpu())[0].to(v.device, copy=True)

    def coordinates(self, position: Tensor) -> Tensor:
        array = position.numpy().copy()
        for chart in reversed(self.charts):
            chart.invert(array)
        return torch.from_numpy(array)

    def value_and_grad(self, v: Tensor) -> tuple[float, Tensor]:
        if not self.charts:
            return self.density.value_and_grad(v)
        if self._replay is None:
            self._replay = record(self._log_density, v.cpu())
        self._device = None if v.is_cpu else v.device
        with np.errstate(all="ignore"):
            value, gradient = self._replay((v if v.is_cpu else v.cpu()).numpy())
            if not math.isfinite(value + gradient.dot(gradient)):
                raise NumericalError("The log density is not finite; narrow the priors.")
        return value, torch.from_numpy(gradient).to(v.device)

    def _applied(self, v: Tensor) -> tuple[Tensor, Tensor | float]:
        total: Tensor | float = 0.0
        for chart in self.charts:
            v, log_jacobian = chart.apply(v)
            total = total + log_jacobian
        return v, total

    def _log_density(self, v: Tensor) -> Tensor:
        # The recording must not hold this object, or only the garbage collector could free the two.
        this, (position, log_jacobian) = weakref.proxy(self), self._applied(v)

        def forward(array: np.ndarray) -> tuple:
            if this._replay is None:  # A recording needs the shapes only.
                return 0.0, [np.zeros_like(array)]
            point = torch.from_numpy(array)
            value, gradient = this.density.value_and_grad(
                point if this._device is None else point.to(this._device)
            )
            return value, [gradient.cpu().numpy()]

        return kernel(forward, lambda saved, by: (by * saved[0],), position) + log_jacobian

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_replay": None}

    def record(self, v: Tensor, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return self.density.record(self.position(v), rng)

    def for_sampling(self, v: Tensor) -> tuple["Charted", Tensor]:
        density, start = self.density.for_sampling(self.position(v))
        size = self.num_parameters
        return Charted(density, self.charts), torch.cat([v[:size], start[size:]])

    def rough(self) -> "Charted | None":
        density = rough_form(self.density)
        return None if density is None else Charted(density, self.charts)

    def to(self, device: torch.device | str) -> "Charted":
        return Charted(self.density.to(device), self.charts)


def geometry_of(density: LogDensity) -> Geometry:
    return getattr(density, "geometry", None) or Geometry()


def has_modes(density: LogDensity) -> bool:
    """Whether the weights have a sparse prior, which gives each of them two modes."""
    return any(of.has_modes for of in geometry_of(density).exponential)


def is_slow(density: LogDensity) -> bool:
    """Whether a gradient takes so long that the search for the mode can afford only hundreds."""
    return getattr(density.density if isinstance(density, Charted) else density, "is_slow", False)


def rough_form(density: LogDensity) -> LogDensity | None:
    return density.rough() if hasattr(density, "rough") else None


def position_of(density: LogDensity, v: Tensor) -> Tensor:
    """The model's own position, whether or not ``density`` has charts."""
    return density.position(v) if isinstance(density, Charted) else v
