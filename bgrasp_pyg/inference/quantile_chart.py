"""Coordinates for weights whose prior has two modes.

Each log-weight l gets the law ``prior(l) N(exp(l) | estimate, sd^2)``, a guess at its marginal
posterior, and v is its normal score under that law. So a trough between "absent" and "present",
which a sampler would seldom cross, is gone in v. A poor guess costs speed, never correctness.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bgrasp_pyg._internal.geometry import Exponential
from bgrasp_pyg.inference.charts import PullBack, log_sizes, set_log_sizes

_SCORES = np.linspace(-4.0, 4.0, 17)
_SPACING = _SCORES[1] - _SCORES[0]
# A cubic B-spline's weights on four knots, as polynomials in the place between the middle two.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_BISECTIONS = 60


@dataclass(frozen=True)
class Quantiles:
    """``l = spread * x + rate * scale`` is a rising cubic spline in v, and linear past its ends.

    Attributes:
        pieces: ``[4, weights, intervals]``, each interval's coefficients of 1, t, t^2 and t^3.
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
        """``log_prior`` is that of l on ``grid``."""
        knots = np.empty((len(sds), len(_SCORES)))
        for row, estimate, sd in zip(knots, estimates, sds, strict=True):
            near = estimate + sd * np.linspace(-8, 8, 97)
            logs = np.union1d(grid, np.log(near[near > np.exp(grid[0])]))
            density = np.interp(logs, grid, log_prior) - ((np.exp(logs) - estimate) / sd) ** 2 / 2
            density = np.exp(density - density.max())
            mass = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(logs)))
            row[:] = np.interp(ndtr(_SCORES), mass / mass[-1], logs)
        straight = np.pad(knots, ((0, 0), (1, 1)), "reflect", reflect_type="odd")
        windows = np.lib.stride_tricks.sliding_window_view(straight, 4, axis=1)
        return cls(of, np.einsum("pk,wik->pwi", _BASIS, windows))

    def apply(self, v: np.ndarray) -> tuple[float, PullBack]:
        logs, slopes, curvatures = self._spline(v[..., self.of.block])
        return set_log_sizes(self.of, v, logs, slopes, curvatures / slopes)

    def invert(self, position: np.ndarray) -> None:
        wanted = log_sizes(self.of, position)
        v, step = np.zeros_like(wanted), 2.0**12
        for _ in range(_BISECTIONS):
            v, step = v + step * np.sign(wanted - self._spline(v)[0]), step / 2
        position[self.of.block] = v

    def _spline(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """l and its first two derivatives."""
        place, count = (np.nan_to_num(v) - _SCORES[0]) / _SPACING, self.pieces.shape[2]
        inside = place.clip(0, count)
        interval = np.minimum(inside.astype(int), count - 1)
        (a, b, c, d), t = self.pieces[:, np.arange(v.shape[-1]), interval], inside - interval
        slopes = b + t * (2 * c + 3 * t * d)
        logs = a + t * (b + t * (c + t * d)) + slopes * (place - inside)
        return logs, slopes / _SPACING, (2 * c + 6 * t * d) / _SPACING**2
