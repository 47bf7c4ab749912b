"""Changes of coordinates that leave the posterior as it is and make it closer to a Gaussian.

A chart maps the sampler's vector v to the model's position. It acts on the last dimension, and on
the leading coordinates only. Charts run in every leapfrog step, so they are written in NumPy.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from bgrasp_pyg._internal.geometry import Exponential, Geometry, Rotating, Scaled
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.density import LogDensity

PullBack = Callable[[np.ndarray], None]


class Chart(Protocol):
    def apply(self, v: np.ndarray) -> tuple[float, PullBack]:
        """Maps v in place. Gives the log Jacobian, and what maps a gradient back with its own."""

    def invert(self, position: np.ndarray) -> None:
        """Maps one position back, in place."""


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

    def apply(self, v: np.ndarray) -> tuple[float, PullBack]:
        block, scale = self.of.block, self.of.scale
        informed, totals = self.precisions(v)
        factors = totals**-0.5
        z = v[..., block] = v[..., block] * factors

        def pull_back(gradient: np.ndarray) -> None:
            gradient[scale] -= self.of.rate * (informed / totals).dot(gradient[block] * z + 1)
            gradient[block] *= factors

        return np.log(factors).sum(), pull_back

    def invert(self, position: np.ndarray) -> None:
        position[self.of.block] *= np.sqrt(self.precisions(position)[1])

    def shares_at(self, position: np.ndarray) -> np.ndarray:
        return np.divide(*self.precisions(position))

    def precisions(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The data's, and that together with the prior's."""
        distance = v[..., self.of.scale, None] - self.origin
        informed = self.shares * np.exp(2 * self.of.rate * distance)
        return informed, 1 - self.shares + informed


@dataclass(frozen=True)
class Positive:
    """``exp`` of the coordinates ``places``."""

    places: np.ndarray

    def apply(self, v: np.ndarray) -> tuple[float, PullBack]:
        logs = v[..., self.places]
        values = v[..., self.places] = np.exp(logs)

        def pull_back(gradient: np.ndarray) -> None:
            gradient[self.places] = gradient[self.places] * values + 1

        return logs.sum(), pull_back

    def invert(self, position: np.ndarray) -> None:
        position[self.places] = np.log(position[self.places].clip(1e-3))


@dataclass(frozen=True)
class Triangular:
    """Removes a free rotation: ``Z = V T``, with T lower triangular and its diagonal positive.

    Integrating the rotation out leaves the factor ``prod(T[j, j]^(columns - 1 - j))`` (Bartlett
    1933). The coordinates above the diagonal are spare, and standard normal. V is orthogonal, and
    is held as the Householder vectors ``mirrors [columns, rows]``.
    """

    of: Rotating
    mirrors: np.ndarray
    is_lower: np.ndarray

    @classmethod
    def at(cls, of: Rotating, position: np.ndarray) -> "Triangular":
        """With V's leading columns along the principal axes of the present Z."""
        axes = np.linalg.svd(position[of.block].reshape(-1, of.columns), full_matrices=False)[0]
        mirrors = np.zeros((of.columns, len(axes)))
        for j, mirror in enumerate(mirrors):
            mirror[j:] = axes[j:, j]
            mirror[j] += math.copysign(1.0, mirror[j])
            mirror /= np.linalg.norm(mirror)
            axes -= 2 * np.outer(mirror, mirror @ axes)
        return cls(of, mirrors, np.tri(*axes.shape))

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

    def apply(self, v: np.ndarray) -> tuple[float, PullBack]:
        block, places, powers = self.of.block, self.diagonal, np.arange(self.of.columns)[::-1]
        given, diagonal = v[..., block].reshape(*v.shape[:-1], *self.is_lower.shape), v[..., places]
        lower = given * self.is_lower
        spare = given - lower
        v[..., block] = self._reflected(lower, self.mirrors[::-1]).reshape(*v.shape[:-1], -1)

        def pull_back(gradient: np.ndarray) -> None:
            rotated = self._reflected(gradient[block].reshape(lower.shape), self.mirrors)
            gradient[block] = (rotated * self.is_lower - spare).ravel()
            gradient[places] += powers / diagonal

        volume = (powers * np.log(diagonal)).sum() - (spare * spare).sum() / 2
        return volume + self.log_constant, pull_back

    def invert(self, position: np.ndarray) -> None:
        rotated = self._reflected(
            position[self.of.block].reshape(self.is_lower.shape), self.mirrors
        )
        upper = np.linalg.qr(rotated.T).R
        position[self.of.block] = (upper.T * np.where(upper.diagonal() < 0, -1, 1)).ravel()

    @staticmethod
    def _reflected(matrix: np.ndarray, mirrors: np.ndarray) -> np.ndarray:
        for mirror in mirrors:
            matrix = matrix - mirror[:, None] * (2 * (mirror @ matrix))[..., None, :]
        return matrix


@dataclass(frozen=True)
class Softplus:
    """``exp(spread * x + rate * scale) = knee * softplus(v)``.

    Below its knee, v is a weight's logarithm, where the prior rules and is Gaussian. Above it, v
    is the weight itself, where the likelihood rules and is nearly Gaussian.
    """

    of: Exponential
    log_knees: np.ndarray

    def apply(self, v: np.ndarray) -> tuple[float, PullBack]:
        own = v[..., self.of.block]
        soft, hard = np.logaddexp(0.0, own), expit(own)
        slopes = hard / soft
        return set_log_sizes(self.of, v, np.log(soft) + self.log_knees, slopes, 1 - hard - slopes)

    def invert(self, position: np.ndarray) -> None:
        soft = np.exp(log_sizes(self.of, position) - self.log_knees)
        position[self.of.block] = soft + np.log(-np.expm1(-soft))


def set_log_sizes(
    of: Exponential, v: np.ndarray, logs: np.ndarray, slopes: np.ndarray, bends: np.ndarray
) -> tuple[float, PullBack]:
    """`Chart.apply`, for `log_sizes` l that follow from v with these l' and ``(log l')'``."""
    v[..., of.block] = (
        logs if of.scale is None else logs - of.rate * v[..., of.scale, None]
    ) / of.spread

    def pull_back(gradient: np.ndarray) -> None:
        by_log = gradient[of.block] / of.spread
        if of.scale is not None:
            gradient[of.scale] -= of.rate * by_log.sum()
        gradient[of.block] = by_log * slopes + bends

    return np.log(slopes).sum(), pull_back


def log_sizes(of: Exponential, position: np.ndarray) -> np.ndarray:
    return of.spread * position[of.block] + (
        0 if of.scale is None else of.rate * position[of.scale]
    )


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

    @property
    def needs_weights(self) -> bool:
        return self.density.needs_weights

    @property
    def exponential_coordinate(self) -> tuple[int, float] | None:
        return self.density.exponential_coordinate

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.density)

    def position(self, v: Tensor) -> Tensor:
        """The model's position at each of ``v [..., dim]`` or ``[..., num_parameters]``."""
        array = v.detach().cpu().numpy().copy()
        with np.errstate(all="ignore"):
            for chart in self.charts:
                chart.apply(array)
        return torch.from_numpy(array).to(v.device)

    def coordinates(self, position: Tensor) -> Tensor:
        array = position.numpy().copy()
        for chart in reversed(self.charts):
            chart.invert(array)
        return torch.from_numpy(array)

    def value_and_grad(self, v: Tensor) -> tuple[float, Tensor]:
        on_cpu = v.is_cpu
        array = (v if on_cpu else v.cpu()).numpy().copy()
        with np.errstate(all="ignore"):
            applied = [chart.apply(array) for chart in self.charts]
            position = torch.from_numpy(array)
            value, gradient = self.density.value_and_grad(
                position if on_cpu else position.to(v.device)
            )
            gradient = gradient if on_cpu else gradient.cpu()
            array = gradient.numpy()
            for log_jacobian, pull_back in reversed(applied):
                value += float(log_jacobian)
                pull_back(array)
            if not math.isfinite(value + array.dot(array)):
                raise NumericalError("The log density is not finite; narrow the priors.")
        return value, gradient if on_cpu else gradient.to(v.device)

    def record(self, v: Tensor, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return self.density.record(self.position(v), rng)

    def for_sampling(self, v: Tensor) -> tuple["Charted", Tensor]:
        density, start = self.density.for_sampling(self.position(v))
        size = self.num_parameters
        return Charted(density, self.charts), torch.cat([v[:size], start[size:]])

    def to(self, device: torch.device | str) -> "Charted":
        return Charted(self.density.to(device), self.charts)


def geometry_of(density: LogDensity) -> Geometry:
    return getattr(density, "geometry", None) or Geometry()


def position_of(density: LogDensity, v: Tensor) -> Tensor:
    """The model's own position, whether or not ``density`` has charts."""
    return density.position(v) if isinstance(density, Charted) else v
