"""Coordinates for values that share a spread, and for loadings that rotate freely."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.geometry import Geometry, Rotating, Scaled
from bgrasp_pyg.inference.transforms.base import Transform, replaced


@dataclass(frozen=True)
class PartialCentring:
    """Partial centring (Papaspiliopoulos, Roberts and Skold 2007).

    ``z = v / sqrt(1 - share + share * ratio^2)``, where ratio is the scale over its value at
    ``origin``. The divisor goes as z's posterior sd would, if the data removed ``share`` of its
    variance at the origin. So v's sd does not depend on the scale, and there is no funnel.
    """

    of: Scaled
    shares: Any
    origin: Any

    @property
    def form(self) -> Any:
        return self.of

    @property
    def constants(self) -> np.ndarray:
        return np.append(self.shares, self.origin)

    def with_constants(self, constants: Tensor) -> "PartialCentring":
        return PartialCentring(self.of, constants[:-1], constants[-1])

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        totals, block = self.precisions(v)[1], self.of.block
        return replaced(v, block, v[..., block] * totals.rsqrt()), -totals.log().sum() / 2

    def invert(self, position: np.ndarray) -> None:
        position[..., self.of.block] *= (
            self.precisions(torch.from_numpy(position))[1].sqrt().numpy()
        )

    def precisions(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The data's, and that together with the prior's."""
        distance, shares = v[..., self.of.scale, None] - self.origin, _tensor(self.shares)
        informed = shares * torch.exp(2 * self.of.rate * distance)
        return informed, 1 - shares + informed


@dataclass(frozen=True)
class Positive:
    """``exp`` of the coordinates ``places``."""

    places: np.ndarray

    @property
    def form(self) -> Any:
        return self.places.tolist()

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        places = torch.from_numpy(self.places)
        logs = v.index_select(-1, places)
        return v.index_copy(-1, places, logs.exp()), logs.sum()

    def invert(self, position: np.ndarray) -> None:
        position[..., self.places] = np.log(position[..., self.places].clip(1e-3))


@dataclass(frozen=True)
class BartlettFactor:
    """Removes a free rotation: ``Z = V T``, with T lower triangular and its diagonal positive.

    Integrating the rotation out leaves the factor ``prod(T[j, j]^(columns - 1 - j))`` (Bartlett
    1933). The coordinates above the diagonal are spare, and standard normal. V is orthogonal, and
    is held as the Householder vectors ``householder [columns, rows]``.
    """

    of: Rotating
    householder: Any

    @property
    def form(self) -> Any:
        return self.of

    @property
    def constants(self) -> np.ndarray:
        return self.householder.ravel()

    def with_constants(self, constants: Tensor) -> "BartlettFactor":
        return BartlettFactor(self.of, constants.view(self.householder.shape))

    @property
    def is_lower(self) -> np.ndarray:
        return np.tri(*self.householder.shape[::-1])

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
        vectors = [_tensor(self.householder)[j] for j in reversed(range(self.of.columns))]
        rotated = self._reflected(lower, vectors).flatten(-2)
        return replaced(v, self.of.block, rotated), volume + self.log_constant

    def invert(self, position: np.ndarray) -> None:
        given = position[..., self.of.block].reshape(*position.shape[:-1], *self.is_lower.shape)
        upper = np.linalg.qr(self._reflected(given, self.householder).swapaxes(-1, -2)).R
        upper *= np.where(upper.diagonal(0, -1, -2) < 0, -1, 1)[..., None]
        position[..., self.of.block] = upper.swapaxes(-1, -2).reshape(*position.shape[:-1], -1)

    @staticmethod
    def _reflected(matrix: Any, householder: Any) -> Any:
        for vector in (each[:, None] for each in householder):
            matrix = matrix - 2 * vector * (vector * matrix).sum(-2)[..., None, :]
        return matrix


def _tensor(values: Tensor | np.ndarray) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(values)


def principal_householder(of: Rotating, position: np.ndarray) -> np.ndarray:
    """Those of a `BartlettFactor` whose V has its leading columns along the present Z's axes."""
    axes = np.linalg.svd(position[of.block].reshape(-1, of.columns), full_matrices=False)[0]
    householder = np.zeros((of.columns, len(axes)))
    for j, vector in enumerate(householder):
        vector[j:] = axes[j:, j]
        vector[j] += math.copysign(1.0, vector[j])
        vector /= np.linalg.norm(vector)
        axes -= 2 * np.outer(vector, vector @ axes)
    return householder


def pooling_transforms(
    geometry: Geometry,
    position: np.ndarray,
    shares: Sequence[np.ndarray],
    householder: Sequence[np.ndarray] = (),
) -> list[Transform]:
    """Those with their origin at ``position``."""
    householder = householder or [principal_householder(of, position) for of in geometry.rotating]
    factors = [BartlettFactor(*pair) for pair in zip(geometry.rotating, householder, strict=True)]
    pairs = zip(geometry.scaled, shares, strict=True)
    return [
        *(Positive(factor.diagonal) for factor in factors),
        *(PartialCentring(of, share, float(position[of.scale])) for of, share in pairs),
        *factors,
    ]
