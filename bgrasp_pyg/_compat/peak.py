"""The released interface to `Mode` and `find_mode`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.inference.density import Evaluator, LogDensity, geometry_of
from bgrasp_pyg.inference.mode import Mode
from bgrasp_pyg.inference.optimize import ITERATIONS_PER_EPOCH, find_mode, maximize
from bgrasp_pyg.inference.running.checkpoints import Checkpoint
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.inference.transforms.base import Transform, Transformed
from bgrasp_pyg.inference.transforms.pooling import pooling_transforms
from bgrasp_pyg.linalg.arrowhead import DIFFERENCE_STEP, Arrowhead

__all__ = ["DIFFERENCE_STEP", "Peak", "find_peak", "first_peak", "is_settled", "pooling_charts"]


class Peak(Mode):
    """A `Mode` whose curvature is given as widths, and a matrix for the leading coordinates."""

    def __init__(
        self,
        density: Transformed,
        point: Tensor,
        value: float,
        scales: np.ndarray,
        precision: np.ndarray | None = None,
    ) -> None:
        head = () if precision is None else (np.arange(len(precision)), precision)
        super().__init__(density, point, value, Arrowhead(scales**-2, *head))

    @property
    def scales(self) -> np.ndarray:
        assert self.curvature is not None
        return np.abs(self.curvature.entries()) ** -0.5

    @property
    def precision(self) -> np.ndarray | None:
        assert self.curvature is not None
        return self.curvature.without_leaves().matrix if len(self.curvature.head) else None

    def root(self) -> np.ndarray:
        size = 0 if self.precision is None else len(self.precision)
        return self.preconditioner().apply(np.eye(size, len(self.point)))[:, :size].T

    def climb(
        self, device: str, iterations: int = 150, held: Sequence[int] = (), by_scales: bool = False
    ) -> float:
        before, curvature = Evaluator(self.density, device)(self.point)[0], self.curvature
        self.curvature = None if by_scales else curvature
        maximize(self, device, math.ceil(iterations / ITERATIONS_PER_EPOCH), held)
        self.curvature = curvature
        return self.value - before

    def measure(self, device: str) -> None:
        self.update_curvature(device)

    def rechart(self, charts: Sequence[Transform]) -> None:
        self.reparameterize(charts)

    def state_dict(self) -> dict[str, Any]:
        return {"position": self.position}

    @classmethod
    def from_state_dict(cls, density: LogDensity, state: dict[str, Any]) -> "Peak":
        peak = first_peak(density, torch.as_tensor(state["position"]))
        peak.recentre()
        peak.value = peak.density.value_and_grad(peak.point)[0]
        return peak


def pooling_charts(
    density: LogDensity, position: np.ndarray, shares: Sequence[np.ndarray]
) -> list[Transform]:
    return pooling_transforms(geometry_of(density), position, shares)


def first_peak(
    density: LogDensity, start: Tensor, device: str = "cpu", charted: Transformed | None = None
) -> Peak:
    halves = [np.full(of.block.stop - of.block.start, 0.5) for of in geometry_of(density).scaled]
    charted = charted or Transformed(density, pooling_charts(density, start.numpy(), halves))
    point = charted.coordinates(start)
    peak = Peak(charted, point, Evaluator(charted, device)(point)[0], np.ones(len(point)))
    peak.measure(device)
    return peak


def is_settled(peak: Peak, device: str = "cpu") -> bool:
    peak.recentre(device)
    return peak.climb(device) < 0.5


def find_peak(
    density: LogDensity,
    start: Tensor,
    device: str = "cpu",
    progress: bool = False,
    rounds: int = 30,
    checkpoint: Checkpoint | None = None,
) -> Peak:
    checkpoint = checkpoint or Checkpoint()
    if saved := checkpoint.load():
        return Peak.from_state_dict(density, saved)
    with progress_bar("Pooling", "", show=progress, delay=2):
        mode = find_mode(density, start, device, most_rounds=rounds).mode
    peak = Peak(mode.density, mode.point, mode.value, np.ones(len(start)))
    peak.curvature = mode.curvature
    checkpoint.save(peak.state_dict())
    return peak
