"""The gaps in a Gaussian series given its readings, by conjugate gradients.

With the readings' precision P, the gaps g have the precision ``P[g, g]``. Their mean maximises the
log density, and a draw does so once ``N(0, P)`` is added to its slope (Papandreou and Yuille 2010).
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from bgrasp_pyg.errors import NumericalError

# The residual's RMS, in sds of each gap given all else. Long gaps converge last, and need this.
_TOLERANCE = 3e-3
_MOST_STEPS = 600
_ROWS_PER_CHANNEL, _MOST_IN_A_BAND = 10, 2e7
Slope = Callable[[Tensor], Tensor]
"""From ``y [rows, channels]`` to the gradient of its log density, which is linear in y."""


class GapSolver:
    """For the mask ``cells`` of ``y``, whose gaps hold a first guess.

    Args:
        weights: ``[rows, channels or 1]``, a factor on the precision of each cell's own error.
        precisions: ``[rows, channels]``, that precision itself. By default it is estimated from
            the changes of ``y``, which fails if a few of them are far larger than the rest.

    Attributes:
        error: The largest residual that a solve has left, as for the tolerance.
    """

    def __init__(
        self,
        slope: Slope,
        y: Tensor,
        cells: Tensor,
        weights: Tensor | None,
        precisions: Tensor | None = None,
    ) -> None:
        self.slope, self.y, self.pull, self.error = slope, y, slope(y), 0.0
        self.channels, self.rows = cells.T.nonzero().T
        # The preconditioner takes each channel alone for a random walk that is tied to its level.
        seen = y.masked_fill(cells, torch.nan)
        steps, spread = (
            _or_typical(values.square().nanmean(0), y.diff(dim=0).square().mean())
            for values in (seen.diff(dim=0), seen - seen.nanmean(0))
        )
        weights = torch.ones_like(y) if weights is None else weights.expand_as(y)
        links = weights / steps if precisions is None else precisions
        own, later = (v[self.rows, self.channels] for v in (links, links.roll(-1, 0)))
        is_next = (self.rows.diff() == 1) & (self.channels.diff() == 0)
        diagonal = own + later + (own + later) * (steps / spread)[self.channels] / 2
        self.sd = diagonal.rsqrt().numpy()
        beside = (-later[:-1] * is_next).numpy() * self.sd[:-1] * self.sd[1:]
        factor = lapack.dpttrf(np.ones(len(own) + 1), np.append(beside, 0))[:2]
        self.precondition = lambda vector: lapack.dpttrs(*factor, np.append(vector, 0))[0][:-1]
        # Shocks that nodes share tie the gaps of one row, which that leaves out.
        if (weights == weights[:, self.channels[:1]])[:, cells.any(0)].all() and (
            joint := self._joint(weights, cells)
        ):
            self.precondition = joint

    def _joint(self, weights: Tensor, cells: Tensor) -> Callable[[np.ndarray], np.ndarray] | None:
        """From ``y[t] = A y[t - 1] + N(0, S)`` by least squares, whose precision is a band."""
        by_row, (rows, size) = cells.sum(1), cells.shape
        width, count = int((by_row + by_row.roll(1)).max()), len(self.sd)
        if rows < _ROWS_PER_CHANNEL * size or count * width > _MOST_IN_A_BAND:
            return None
        y, ridge = (self.y - self.y.mean(0)).numpy(), 1e-6 * np.eye(size)
        unit = np.where(y.any(0), y.std(0), 1.0)
        y, scale = y / unit, weights[:, self.channels[0]].numpy()
        carry = np.linalg.solve(y[:-1].T @ y[:-1] / rows + ridge, y[:-1].T @ y[1:] / rows).T
        errors = (y[1:] - y[:-1] @ carry.T) * np.sqrt(scale[1:, None])
        precision = np.linalg.inv(errors.T @ errors / rows + ridge)
        # For two cells of one row: its own term and the next row's. Then for a row and the next.
        own, onward, across = precision, carry.T @ precision @ carry, -precision @ carry
        order = np.lexsort((self.channels.numpy(), self.rows.numpy()))
        t, c, scale = self.rows.numpy()[order], self.channels.numpy()[order], np.append(scale, 0)
        band, sd = np.zeros((width, count)), self.sd[order] / unit[c]
        for offset in range(min(width, count)):
            first = np.flatnonzero(t[offset:] - t[: count - offset] <= 1)
            second, now, later = first + offset, scale[t[first]], scale[t[first] + 1]
            pair, is_same = (c[second], c[first]), t[second] == t[first]
            entries = np.where(
                is_same, now * own[pair] + later * onward[pair], later * across[pair]
            )
            band[offset, first] = entries * sd[first] * sd[second]
        factor, failed = lapack.dpbtrf(band, lower=True)
        back = np.argsort(order)
        return (
            None
            if failed
            else lambda vector: lapack.dpbtrs(factor, vector[order], lower=True)[0][back]
        )

    def solve(self, perturbation: Tensor | float = 0.0) -> Tensor:
        """``y`` with its gaps at their mean, or with ``N(0, P)`` at a draw."""
        size = len(self.sd)

        def product(vector: np.ndarray) -> np.ndarray:
            length = float(np.abs(vector).max()) or 1.0
            return length * self._taken(self.pull - self.slope(self._moved(vector / length)))

        matrix, inverse = (
            LinearOperator((size, size), f, dtype=float) for f in (product, self.precondition)
        )
        wanted = self._taken(self.pull + perturbation)
        found, unfinished = cg(
            matrix, wanted, rtol=0, atol=_TOLERANCE * size**0.5, maxiter=_MOST_STEPS, M=inverse
        )
        if not np.isfinite(found).all():
            raise NumericalError("The gaps could not be filled; narrow the priors.")
        left = np.sqrt(np.mean((wanted - product(found)) ** 2)) if unfinished else _TOLERANCE
        self.error = max(self.error, float(left))
        return self._moved(found)

    def _moved(self, vector: np.ndarray) -> Tensor:
        shift = torch.from_numpy(vector * self.sd)
        return self.y.index_put((self.rows, self.channels), shift, accumulate=True)

    def _taken(self, slope: Tensor) -> np.ndarray:
        return self.sd * slope[self.rows, self.channels].numpy()


def _or_typical(squares: Tensor, default: Tensor) -> Tensor:
    """A channel with too few readings takes the others' value."""
    is_known = squares > 0
    return torch.where(is_known, squares, squares[is_known].median() if is_known.any() else default)
