"""The Gaussian log likelihood from lagged sums of products, which are taken once.

The readings less their mean are ``M z[t]``, where z holds the readings and the mean's known terms.
With ``B = G M``, `Innovations` from a zero state has ``x[t + 1] = Phi x[t] + B z[t]``,
so its sums over time follow from ``C[k] = sum(z[t - k] z[t]')`` and from a series' two ends::

    X = sum(x[t] z[t]') = sum(Phi^k B C[k + 1])
    sum(x[t]' H' S^-1 H x[t]) = tr(O (B C[0] B' + 2 Phi X B' - x[T] x[T]'))
    b = sum(Phi^t' (H' S^-1 M - Phi' O B) z[t])

The sums over k and t stop where the powers of Phi have faded. So a gradient costs nothing per row.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg._internal.replay import kernel
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.linalg.doubling import FOREVER
from bgrasp_pyg.statespace.innovations import Innovations
from bgrasp_pyg.statespace.update import gaussian_log_density

# The lags left out change the log likelihood by about this share of ``tr(S^-1 C[0])``.
_FADED = 1e-13
_FEWEST_LAGS, _MOST_LAGS = 24, 200


class SlowFilterError(NumericalError):
    """The filter remembers more lags than were kept, so the rows must be used."""


@dataclass(frozen=True)
class LaggedSums(Movable):
    """For m terms in z.

    Attributes:
        squares: ``C[0]``.
        later: ``[lags, m, m + series]``: ``C[k + 1]``, and each series' ``z[T - 1 - k]``.
        first: ``[lags, m, series]``: each series' ``z[k]``.
    """

    squares: Tensor
    later: Tensor
    first: Tensor
    rows: int

    @classmethod
    def of(cls, series: list[Tensor]) -> "LaggedSums | None":
        """Each is a z, ``[rows, m]``. ``None`` if the rows are too few for the sums to pay."""
        rows, width = sum(map(len, series)), series[0].size(1)
        # A lag costs about as much as m rows.
        lags = min(rows // (width + len(series)), min(map(len, series)) - 1, _MOST_LAGS)
        if lags < _FEWEST_LAGS:
            return None
        sums = torch.stack(
            [
                torch.stack([z[: len(z) - k].T @ z[k:] for z in series]).sum(0)
                for k in range(lags + 1)
            ]
        )
        last = torch.stack([z[-lags:].flip(0) for z in series], dim=2)
        first = torch.stack([z[:lags] for z in series], dim=2)
        return cls(sums[0], torch.cat([sums[1:], last], dim=2), first, rows)

    def log_likelihood(
        self, form: Innovations, mixing: Tensor, first_mean: Tensor, first_variance: Tensor
    ) -> Tensor:
        """``mixing`` is M, ``[channels, m]``. The first state is as in `StateSpace`."""
        closed, inputs, width = form.closed, form.gain @ mixing, mixing.size(1)
        observability, read = form.observability(FOREVER), form.weight.T @ mixing
        sums = kernel(_forward, _backward, closed, inputs, self.later)
        cross, last, weighted = sums[:, :width], sums[:, width:], observability @ inputs
        ahead = read - closed.T @ weighted
        own = mixing.T @ form.update.precision @ mixing + inputs.T @ weighted
        squares = (own * self.squares).sum() - 2 * (ahead * cross).sum()
        squares = squares - (last * (observability @ last)).sum()
        pulls = kernel(_forward, _backward, closed.T, ahead, self.first).T
        moved = pulls - first_mean @ observability
        squares = squares - (first_mean * (pulls + moved)).sum()
        volume = self.rows * form.update.log_determinant
        steady = gaussian_log_density(squares, volume, self.rows * len(mixing))
        return steady + form.first_state_term(first_variance, observability, moved)


def _forward(matrix: np.ndarray, first: np.ndarray, coefficients: np.ndarray) -> tuple:
    """``sum(matrix^k @ first @ coefficients[k])``."""
    terms, least = [first], _FADED**2 * np.vdot(first, first)
    while np.vdot(term := matrix.dot(terms[-1]), term) > least:
        if len(terms) == len(coefficients):
            raise SlowFilterError("The filter is too slow for the lagged sums.")
        terms.append(term)
    flat = np.concatenate(terms, axis=1)
    used = coefficients[: len(terms)].reshape(flat.shape[1], -1)
    return flat.dot(used), (matrix, flat, used, len(terms))


def _backward(saved: tuple, grad_sum: np.ndarray) -> tuple:
    matrix, flat, used, count = saved
    adjoint = used.dot(grad_sum.T).reshape(count, -1, len(matrix))
    for k in range(count - 1, 0, -1):
        adjoint[k - 1] += adjoint[k].dot(matrix)
    later = adjoint[1:].reshape(-1, len(matrix))
    return flat[:, : len(later)].dot(later).T, adjoint[0].T
