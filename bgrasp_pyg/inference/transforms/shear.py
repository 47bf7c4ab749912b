"""Coordinates for the curved correlation that `LogDensity.exponential_coordinate` describes.

With ``w = exp(rate * x)``, the likelihood is nearly Gaussian in w and the other scalars. In x, it
has a wall whose curvature has no bound, which a sampler with no rejection step cannot survive.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.geometry import Exponential
from bgrasp_pyg.inference.curvature import block_scales, difference_rows
from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.transforms.base import Transformed
from bgrasp_pyg.inference.transforms.weights import Softplus

_STEP = 0.01
# No marginal sd is trusted to be more than this many conditional ones.
_LONGEST = 10.0


@dataclass(frozen=True)
class Shear:
    """Adds ``direction * expm1(rate * (v[index] - origin))`` to the coordinates ``places``."""

    index: int
    rate: float
    origin: float
    places: np.ndarray
    direction: np.ndarray

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        places = torch.from_numpy(self.places)
        moved = v.index_select(-1, places) + self._shift(v)
        return v.index_copy(-1, places, moved), v.new_zeros(())

    def invert(self, position: np.ndarray) -> None:
        position[..., self.places] -= self._shift(torch.from_numpy(position)).numpy()

    def _shift(self, v: Tensor) -> Tensor:
        distance = v[..., self.index, None] - self.origin
        return torch.from_numpy(self.direction) * torch.expm1(self.rate * distance)


def scalar_places(density: LogDensity) -> list[int]:
    return [block.start for block in density.blocks.values() if block.stop == block.start + 1]


def sheared(density: LogDensity, point: Tensor, device: str) -> tuple[LogDensity, Tensor]:
    """w by `Softplus`, and each other scalar from its mean given w; and ``point`` in those."""
    if density.exponential_coordinate is None:
        return density, point
    (index, rate), evaluate = density.exponential_coordinate, Evaluator(density, device)
    # A transform must also serve the kept draws, which hold the parameters only.
    others = [i for i in scalar_places(density) if i != index and i < density.num_parameters]
    places, steps = [*others, index], _STEP * block_scales(evaluate, point)
    precision = difference_rows(evaluate, point, places, steps)[:, places]
    origin = float(point[index])
    # The likelihood's information about w / its present value. x is standard normal.
    own = (precision[-1, -1] - 1) / rate**2 + (float(evaluate(point)[1][index]) + origin) / rate
    cross, among = precision[-1, :-1] / rate, precision[:-1, :-1]
    if not own > 0 or (np.linalg.eigvalsh(among) <= 0).any():
        return density, point
    direction = -np.linalg.solve(among, cross)
    information = max(own + cross @ direction, own / _LONGEST**2)
    knee = np.array([rate * origin - math.log(information) / 2])
    softplus = Softplus(Exponential(slice(index, index + 1), rate), knee)
    shears = [Shear(index, rate, origin, np.array(others), direction)] if others else []
    moved = point.numpy().copy()
    softplus.invert(moved)
    return Transformed(density, [softplus, *shears]), torch.from_numpy(moved)
