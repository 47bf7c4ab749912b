"""Coordinates for weights whose prior has two modes.

Each log-weight l gets the density ``prior(l) N(exp(l) | estimate, sd^2)``, a guess at its marginal
posterior, and v is its normal score under it. So a trough between "absent" and "present",
which a sampler would seldom cross, is gone in v. A poor guess costs speed, never correctness.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg._internal.geometry import Exponential
from bgrasp_pyg._internal.replay import kernel
from bgrasp_pyg.inference.transforms.weights import log_sizes, with_log_sizes

_SCORES = np.linspace(-4.0, 4.0, 17)
_SPACING = _SCORES[1] - _SCORES[0]
# A cubic B-spline's weights on four knots, as polynomials in the place between the middle two.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_BISECTIONS = 60


@dataclass(frozen=True)
class Quantiles:
    """``l = spread * x + rate * scale`` is a rising cubic spline in v, and linear past its ends.

    Attributes:
        pieces: ``[weights, intervals, 4]``, each interval's coefficients of 1, t, t^2 and t^3.
    """

    of: Exponential
    pieces: np.ndarray

    @classmethod
    def fitted(
        cls,
        of: Exponential,
        grid: np.ndarray,
        log_prior: np.ndarray,
        estimates: np.ndarray,
        sds: np.ndarray,
    ) -> "Quantiles":
        """``log_prior`` is that of l on ``grid``: one for all weights, or a row for each."""
        knots = np.empty((len(sds), len(_SCORES)))
        priors = np.broadcast_to(log_prior, (len(sds), len(grid)))
        for row, prior, estimate, sd in zip(knots, priors, estimates, sds, strict=True):
            near = estimate + sd * np.linspace(-8, 8, 97)
            logs = np.union1d(grid, np.log(near[near > np.exp(grid[0])]))
            density = np.interp(logs, grid, prior) - ((np.exp(logs) - estimate) / sd) ** 2 / 2
            density = np.exp(density - density.max())
            mass = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(logs)))
            row[:] = np.interp(ndtr(_SCORES), mass / mass[-1], logs)
        straight = np.pad(knots, ((0, 0), (1, 1)), "reflect", reflect_type="odd")
        windows = np.lib.stride_tricks.sliding_window_view(straight, 4, axis=1)
        return cls(of, np.ascontiguousarray(windows @ _BASIS.T))

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        logs, slopes = kernel(_forward, _backward, v[..., self.of.block], self.pieces)
        return with_log_sizes(self.of, v, logs), slopes.log().sum()

    def invert(self, position: np.ndarray) -> None:
        wanted = log_sizes(self.of, position)
        v, step = np.zeros_like(wanted), 2.0**12
        for _ in range(_BISECTIONS):
            v, step = v + step * np.sign(wanted - _forward(v, self.pieces)[0]), step / 2
        position[..., self.of.block] = v


def _forward(v: np.ndarray, pieces: np.ndarray) -> tuple:
    logs, slopes, bends = _spline(v.ravel(), pieces).reshape(3, *v.shape)
    return logs, slopes, (slopes, bends)


def _backward(saved: tuple, grad_logs: np.ndarray, grad_slopes: np.ndarray) -> tuple:
    return (grad_logs * saved[0] + grad_slopes * saved[1],)


@compiled
def _spline(v: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """l and its first two derivatives, ``[3, len(v)]``. v runs through the weights, maybe often."""
    found, (count, intervals, _) = np.empty((3, len(v))), pieces.shape
    for k in range(len(v)):
        place = (v[k] - _SCORES[0]) / _SPACING
        inside = min(place, intervals) if place > 0 else 0.0
        interval = min(int(inside), intervals - 1)
        piece, t = pieces[k % count, interval], inside - interval
        slope = piece[1] + t * (2 * piece[2] + 3 * t * piece[3])
        found[0, k] = piece[0] + t * (piece[1] + t * (piece[2] + t * piece[3]))
        found[0, k] += slope * (place - inside)
        found[1, k], found[2, k] = slope / _SPACING, (2 * piece[2] + 6 * t * piece[3]) / _SPACING**2
    return found
