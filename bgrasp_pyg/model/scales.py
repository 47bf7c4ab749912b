"""The data's own scales, from which the weak priors are set."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.timeline import lagged
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.movable import Movable


@dataclass(frozen=True)
class Scales(Movable):
    """Each follows the data's units, so that a change of units changes no conclusion.

    Attributes:
        level: ``[channels]``, each channel's mean; the mean of the rest where it has no reading.
        signal: The root mean square of the readings about their levels.
        change: The root mean square of the change from one row to the next.
        time: The median step; for snapshots, the size of the readings over that of the sources.
    """

    level: Tensor
    signal: float
    change: float
    time: float

    @classmethod
    def of(cls, problem: Problem) -> "Scales":
        y = problem.y
        level = y.nanmean(0)
        level = torch.where(level.isnan(), level.nanmean(), level)
        if problem.source is not None:
            size = _rms(y) or 1.0
            return cls(level, size, 0.1 * size, size / (_rms(problem.source) or size))
        timeline = problem.timeline
        signal = _rms(y - level) or _rms(y) or 1.0
        changes = (y - lagged(y)).index_fill(0, timeline.starts, torch.nan)
        steps = timeline.dt[timeline.dt > 0]
        return cls(level, signal, _rms(changes) or signal, float(steps.median()))


def _rms(values: Tensor) -> float:
    """Ignores missing cells, and is 0 if there is nothing else."""
    value = float(values.square().nanmean().sqrt())
    return value if math.isfinite(value) else 0.0
