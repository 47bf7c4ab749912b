"""The mode of a density with pooled or rotating blocks, with its curvature and its evidence.

A spread and the values that it pools have no useful joint mode. Under `Centring`, with the
shares that the curvature gives, the spread's mode solves MacKay's (1992) equation, and so stands
for its marginal mode.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from bgrasp_pyg.inference.charts import (
    Centring,
    Chart,
    Charted,
    Positive,
    Triangular,
    geometry_of,
    is_slow,
    principal_mirrors,
)
from bgrasp_pyg.inference.checkpoints import Checkpoint
from bgrasp_pyg.inference.curvature import (
    block_scales,
    diagonal_curvature,
    fits_in_matrix,
    precision_matrix,
)
from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.progress import progress_bar

_LEAST_CURVATURE = 0.2
_FIRST_ITERATIONS, _ITERATIONS, _ROUNDS = 80, 150, 6
DIFFERENCE_STEP = 1e-4
_SETTLED = 0.5


@dataclass
class Peak:
    """``point`` is in the coordinates of ``density``, and ``value`` is its log density there.

    Attributes:
        precision: Minus the Hessian in the parameters, unless they are too many.
        scales: A width for each coordinate, which serves where ``precision`` does not reach.
    """

    density: Charted
    point: Tensor
    value: float
    scales: np.ndarray
    precision: np.ndarray | None = None

    @property
    def position(self) -> Tensor:
        return self.density.position(self.point)

    @property
    def log_evidence(self) -> float:
        """By Laplace's method. Coordinates past the parameters are maximised over."""
        if self.precision is None:
            return self.value + float(np.log(self.scales[: self.density.num_parameters]).sum())
        return self.value - float(np.log(_curvatures(self.precision)[0]).sum()) / 2

    def root(self) -> np.ndarray:
        """A factor of the parameters' covariance; empty if there is none."""
        if self.precision is None:
            return np.zeros((0, 0))
        values, vectors = _curvatures(self.precision)
        return vectors / np.sqrt(values)

    def climb(
        self,
        device: str,
        iterations: int = _ITERATIONS,
        held: Sequence[int] = (),
        by_scales: bool = False,
    ) -> float:
        """Moves to the mode by L-BFGS in whitened coordinates, and gives the gain."""
        evaluate, start, root = Evaluator(self.density, device), self.point.numpy(), self.root()
        root = root[:0, :0] if by_scales else root
        scales, size = self.scales.copy(), len(root)
        scales[[*held]], root[[i for i in held if i < size]] = 0, 0
        before = evaluate(self.point)[0]

        def moved(u: np.ndarray) -> Tensor:
            return torch.from_numpy(start + np.append(root @ u[:size], scales[size:] * u[size:]))

        def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = evaluate.or_impossible(moved(u))
            if value == -math.inf:  # A line search backs away from a large loss only.
                return 1e3 + u @ u, 2 * u
            slope = gradient.numpy()
            return before - value, -np.append(slope[:size] @ root, scales[size:] * slope[size:])

        options = {"maxiter": iterations, "maxcor": 30, "gtol": 0.01, "ftol": 1e-9}
        found = scipy.optimize.minimize(
            loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options
        )
        self.point, self.value = moved(found.x), before - float(found.fun)
        return -float(found.fun)

    def measure(self, device: str) -> None:
        """Renews ``scales`` and ``precision`` at the present point."""
        evaluate, size = Evaluator(self.density, device), self.density.num_parameters
        self.scales = block_scales(evaluate, self.point).numpy()
        if fits_in_matrix(self.density, size) and not is_slow(self.density):
            steps = torch.from_numpy(DIFFERENCE_STEP * self.scales[:size])
            self.precision = precision_matrix(evaluate, self.point, steps, central=False).numpy()
        else:
            curvature = diagonal_curvature(evaluate, self.point, torch.from_numpy(self.scales))
            self.scales = np.minimum(curvature.clamp_min(1).rsqrt().numpy(), 3 * self.scales)

    def state_dict(self) -> dict[str, Any]:
        """For a peak in `pooling_charts`."""
        charts = self.density.charts
        arrays = {"scales": self.scales, "precision": self.precision}
        return {
            "point": self.point,
            "value": self.value,
            **{name: torch.tensor(x) for name, x in arrays.items() if x is not None},
            "centrings": [
                (torch.tensor(c.shares), c.origin) for c in charts if isinstance(c, Centring)
            ],
            "mirrors": [torch.tensor(c.mirrors) for c in charts if isinstance(c, Triangular)],
        }

    @classmethod
    def from_state_dict(cls, density: LogDensity, state: dict[str, Any]) -> "Peak":
        centrings = [(shares.numpy(), origin) for shares, origin in state["centrings"]]
        charts = _charts(density, centrings, [mirrors.numpy() for mirrors in state["mirrors"]])
        precision = state["precision"].numpy() if "precision" in state else None
        arrays = state["scales"].numpy(), precision
        return cls(Charted(density, charts), state["point"], state["value"], *arrays)

    def rechart(self, charts: Sequence[Chart]) -> None:
        """The same position in other coordinates. The curvature follows to first order."""
        old, size = self.density, self.density.num_parameters
        new, position = Charted(old.density, charts), self.position
        point = new.coordinates(position)
        if self.precision is not None:
            steps = DIFFERENCE_STEP * self.scales[:size]
            nearby = new.position(point[:size] + torch.from_numpy(np.diag(steps)))
            slopes = (old.coordinates(nearby) - old.coordinates(position[:size])).numpy()
            slopes /= steps[:, None]
            is_spare = ~slopes.any(1) | (np.abs(slopes).max(1) < 1e-6)
            self.precision = slopes @ self.precision @ slopes.T + np.diag(is_spare)
        self.density, self.point = new, point


def first_peak(
    density: LogDensity, start: Tensor, device: str = "cpu", charted: Charted | None = None
) -> Peak:
    """``start`` in charts that, by default, take each pooled value as half determined."""
    if charted is None:
        halves = [
            np.full(of.block.stop - of.block.start, 0.5) for of in geometry_of(density).scaled
        ]
        charted = Charted(density, pooling_charts(density, start.numpy(), halves))
    point, evaluate = charted.coordinates(start), Evaluator(charted, device)
    return Peak(charted, point, evaluate(point)[0], block_scales(evaluate, point).numpy())


def find_peak(
    density: LogDensity,
    start: Tensor,
    device: str = "cpu",
    progress: bool = False,
    rounds: int = _ROUNDS,
    checkpoint: Checkpoint | None = None,
) -> Peak:
    """Alternates between the shares of centring and the mode, until the mode hardly moves."""
    checkpoint = checkpoint or Checkpoint()
    if saved := checkpoint.load():
        peak, rounds = Peak.from_state_dict(density, saved), saved["rounds_left"]
    else:
        peak = first_peak(density, start, device)
        peak.climb(device, _FIRST_ITERATIONS, held=[of.scale for of in geometry_of(density).scaled])
    for left in progress_bar("Pooling", "rounds", range(rounds)[::-1], show=progress, delay=2):
        left = 0 if is_settled(peak, device) else left
        checkpoint.save({**peak.state_dict(), "rounds_left": left})
        if not left:
            break
    return peak


def is_settled(peak: Peak, device: str = "cpu") -> bool:
    """Takes one round of `find_peak`, and says whether it gained next to nothing."""
    peak.measure(device)
    if peak.density.charts:
        peak.rechart(pooling_charts(peak.density, peak.position.numpy(), _shares(peak)))
    return peak.climb(device) < _SETTLED * (len(peak.point) / 100 if peak.precision is None else 1)


def pooling_charts(
    density: LogDensity, position: np.ndarray, shares: Sequence[np.ndarray]
) -> list[Chart]:
    geometry = geometry_of(density)
    pairs = zip(geometry.scaled, shares, strict=True)
    centrings = [(share, float(position[of.scale])) for of, share in pairs]
    return _charts(
        density, centrings, [principal_mirrors(of, position) for of in geometry.rotating]
    )


def _charts(
    density: LogDensity, centrings: list[tuple[np.ndarray, float]], mirrors: list[np.ndarray]
) -> list[Chart]:
    geometry = geometry_of(density)
    triangles = [Triangular(*pair) for pair in zip(geometry.rotating, mirrors, strict=True)]
    return [
        *(Positive(triangle.diagonal) for triangle in triangles),
        *(Centring(of, *own) for of, own in zip(geometry.scaled, centrings, strict=True)),
        *triangles,
    ]


def _shares(peak: Peak) -> list[np.ndarray]:
    """One less the posterior variance of each pooled value about its block's mean.

    The spreads are held. The mean is left out as it trades off against a shared level, however
    well the data know each value.
    """
    scaled, point = peak.density.geometry.scaled, peak.point.numpy()
    slopes = np.ones(len(point))
    for chart in peak.density.charts:
        if isinstance(chart, Positive):
            slopes[chart.places] *= np.exp(point[chart.places])
        elif isinstance(chart, Centring):
            slopes[chart.of.block] /= chart.precisions(peak.point)[1].sqrt().numpy()
    variances = (slopes * peak.scales) ** 2
    if peak.precision is not None and scaled:
        free = np.setdiff1d(np.arange(len(peak.precision)), [of.scale for of in scaled])
        values, vectors = _curvatures(peak.precision[np.ix_(free, free)])
        root = np.zeros((len(peak.precision), len(free)))
        root[free] = slopes[free, None] * vectors / np.sqrt(values)
        rotating = [of.block for of in peak.density.geometry.rotating]
        for of in scaled:
            rows = root[of.block]
            if len(rows) > 1 and of.block not in rotating:
                rows = (rows - rows.mean(0)) * math.sqrt(len(rows) / (len(rows) - 1))
            variances[of.block] = (rows**2).sum(1)
    return [(1 - variances[of.block]).clip(0, 1 - 1e-9) for of in scaled]


def _curvatures(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenpairs. Away from a clean peak some values are small or negative, and are raised."""
    values, vectors = np.linalg.eigh(precision)
    return np.abs(values).clip(_LEAST_CURVATURE), vectors
