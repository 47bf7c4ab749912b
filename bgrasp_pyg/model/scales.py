"""The data's own scales, from which the weak priors are set."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.dynamics.timeline import lagged
from bgrasp_pyg.model.problem import Problem


@dataclass(frozen=True)
class Scales(Movable):
    """Each follows the data's units, so that a change of units changes no conclusion.

    Attributes:
        level: ``[channels]``, each channel's mean; the mean of the rest where it has no reading.
        signal: The root mean square of the readings about their levels.
        change: The root mean square of the change from one row to the next.
        time: The median step; for snapshots, the size of the readings over that of the sources.
        sizes: ``[channels]``, each channel's signal over ``signal``; ones unless nodes may differ.
    """

    level: Tensor
    signal: float
    change: float
    time: float
    sizes: Tensor

    def to_dict(self) -> dict[str, Any]:
        return {name: v.tolist() if isinstance(v, Tensor) else v for name, v in vars(self).items()}

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> "Scales":
        arrays = {n: torch.tensor(plain[n], dtype=torch.float64) for n in ("level", "sizes")}
        return cls(**plain | arrays)

    @classmethod
    def of(cls, problem: Problem, y: Tensor | None = None, uneven: bool = False) -> "Scales":
        """``y`` replaces the readings. If nodes are ``uneven``, a typical one sets the scales."""
        y = problem.y if y is None else y
        level = y.nanmean(0)
        level = torch.where(level.isnan(), level.nanmean(), level)
        ones = torch.ones_like(level)
        if problem.source is not None:
            size = _rms(y) or 1.0
            return cls(level, size, 0.1 * size, size / (_rms(problem.source) or size), ones)
        timeline = problem.timeline
        time, changes = float(timeline.dt[timeline.dt > 0].median()), changes_of(problem, y)
        signal = _rms(y - level) or _rms(y) or 1.0
        if not uneven:
            return cls(level, signal, _rms(changes) or signal, time, ones)
        signal, sizes = relative_sizes(y - level, signal)
        return cls(level, signal, relative_sizes(changes, signal)[0], time, sizes)


def changes_of(problem: Problem, y: Tensor) -> Tensor:
    """Each row less the one before; NaN where a series starts."""
    return (y - lagged(y)).index_fill(0, problem.timeline.starts, torch.nan)


def relative_sizes(values: Tensor, default: float = 1.0) -> tuple[float, Tensor]:
    """The geometric mean of the columns' root mean squares, and each column's ratio to it."""
    sizes = values.square().nanmean(0).sqrt()
    is_known = sizes > 1e-12 * sizes.nan_to_num().max()
    typical = float(sizes[is_known].log().mean().exp()) if is_known.any() else default
    return typical, torch.where(is_known, sizes / typical, 1.0)


def _rms(values: Tensor) -> float:
    """Ignores missing cells, and is 0 if there is nothing else."""
    value = float(values.square().nanmean().sqrt())
    return value if math.isfinite(value) else 0.0
