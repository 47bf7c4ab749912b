"""The transforms of the readings, and the way back to the units that they came in."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable

ACROSS_TIME = ("difference", "cumsum")
_PER_HEAD = {"per_capita": 1.0, "per_100k": 1e5}


def applied(step: str, y: Tensor, population: Tensor | None) -> Tensor:
    """A step that takes each cell of ``y [..., channels]`` alone."""
    if step in _PER_HEAD:
        assert population is not None
        return y / population * _PER_HEAD[step]
    return y.clamp_min(0) if step == "clip" else getattr(y, step)()


def undone(step: str, y: Tensor, population: Tensor | None) -> Tensor:
    """The inverse of `applied`. It never falls, so it takes a quantile to that quantile."""
    if step in _PER_HEAD:
        assert population is not None
        return y * population / _PER_HEAD[step]
    return y.expm1() if step == "log1p" else y.clamp_min(0) ** (2 if step == "sqrt" else 1)


@dataclass(frozen=True)
class Units(Movable):
    """``steps`` were applied in order to the readings ``original [rows, channels]``."""

    steps: tuple[str, ...]
    original: Tensor

    def stages(self, series: np.ndarray, population: Tensor | None) -> list[Tensor]:
        """The readings before each step, and after the last. A series' first change is unknown."""
        found, is_first = [self.original], torch.from_numpy(np.diff(series, prepend=-1) != 0)
        for step in self.steps:
            y = found[-1]
            if step == "difference":
                y = (y - y.roll(1, 0)).masked_fill(is_first[:, None], torch.nan)
            elif step == "cumsum":
                parts = y.tensor_split(is_first.nonzero()[1:, 0].tolist())
                y = torch.cat([part.nan_to_num().cumsum(0) for part in parts])
            else:
                y = applied(step, y, population)
            found.append(y)
        return found
