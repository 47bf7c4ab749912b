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
Slope = Callable[[Tensor], Tensor]
"""From ``y [rows, channels]`` to the gradient of its log density, which is linear in y."""


class GapSolver:
    """For the mask ``cells`` of ``y``, whose gaps hold a first guess.

    Args:
        weights: ``[rows, channels or 1]``, a factor on the precision of each cell's own error.

    Attributes:
        error: The largest residual that a solve has left, as for the tolerance.
    """

    def __init__(self, slope: Slope, y: Tensor, cells: Tensor, weights: Tensor | None) -> None:
        self.slope, self.y, self.pull, self.error = slope, y, slope(y), 0.0
        self.channels, self.rows = cells.T.nonzero().T
        # The preconditioner takes each channel alone for a random walk that is tied to its level.
        seen = y.masked_fill(cells, torch.nan)
        steps, spread = (
            _or_typical(values.square().nanmean(0), y.diff(dim=0).square().mean())
            for values in (seen.diff(dim=0), seen - seen.nanmean(0))
        )
        weights = torch.ones_like(y) if weights is None else weights.expand_as(y)
        links = weights / steps
        own, later = (v[self.rows, self.channels] for v in (links, links.roll(-1, 0)))
        is_next = (self.rows.diff() == 1) & (self.channels.diff() == 0)
        diagonal = own + later + (own + later) * (steps / spread)[self.channels] / 2
        self.sd = diagonal.rsqrt().numpy()
        beside = (-later[:-1] * is_next).numpy() * self.sd[:-1] * self.sd[1:]
        self.factor = lapack.dpttrf(np.ones(len(own) + 1), np.append(beside, 0))[:2]

    def solve(self, perturbation: Tensor | float = 0.0) -> Tensor:
        """``y`` with its gaps at their mean, or with ``N(0, P)`` at a draw."""
        size = len(self.sd)

        def product(vector: np.ndarray) -> np.ndarray:
            length = float(np.abs(vector).max()) or 1.0
            return length * self._taken(self.pull - self.slope(self._moved(vector / length)))

        def precondition(vector: np.ndarray) -> np.ndarray:
            return lapack.dpttrs(*self.factor, np.append(vector, 0))[0][:-1]

        matrix, inverse = (
            LinearOperator((size, size), f, dtype=float) for f in (product, precondition)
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
