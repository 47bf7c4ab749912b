"""Linear recursions along time with one matrix, on ``[series, rows, n]`` arrays.

The torch forms take log2(rows) products (Hillis and Steele 1986). The CPU runs a compiled loop.
"""

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg._internal.replay import kernel
from bgrasp_pyg.linalg import lanes
from bgrasp_pyg.linalg.doubling_kernels import squarings
from bgrasp_pyg.linalg.lanes import WIDTH, load, store


def recur(matrix: Tensor, inputs: Tensor, compiled: bool = True) -> Tensor:
    """``x[t] = matrix @ x[t - 1] + inputs[t]``, from ``x[0] = inputs[0]``."""
    if compiled and inputs.is_cpu:
        return kernel(_recur_forward, _recur_backward, matrix, inputs)
    shift = 1
    while shift < inputs.size(1):
        carried = inputs[:, shift:] + inputs[:, :-shift] @ matrix.T
        inputs = torch.cat([inputs[:, :shift], carried], dim=1)
        matrix, shift = matrix @ matrix, 2 * shift
    return inputs


def discount(matrix: Tensor, rows: Tensor, weight: Tensor, compiled: bool = True) -> Tensor:
    """``sum(rows[t] @ weight @ matrix^t)``, with shape ``[series, n]``."""
    if compiled and rows.is_cpu:
        return kernel(_discount_forward, _discount_backward, matrix, rows, weight)
    return recur(matrix.T, (rows @ weight).flip(1), compiled)[:, -1]


def quadratic_forms(rows: Tensor, matrix: Tensor, compiled: bool = True) -> Tensor:
    """``row @ matrix @ row`` for each of ``rows [count, n]``. The matrix is symmetric."""
    if compiled and rows.is_cpu:
        return kernel(_quadratic_forward, _quadratic_backward, rows, matrix)
    return ((rows @ matrix) * rows).sum(1)


@compiled
def _loop(matrix: np.ndarray, inputs: np.ndarray, backward: bool) -> np.ndarray:
    """Adds ``matrix`` times each row's predecessor, or its successor, to that row."""
    count, rows, size = inputs.shape
    # Two vectors of outputs at a time, from columns that lie one after another in memory.
    blocks = -(-size // (2 * WIDTH))
    columns, products = np.zeros((2 * blocks * size, WIDTH)), np.empty((2 * blocks, WIDTH))
    for i in range(size):
        for j in range(size):
            columns[2 * (i // (2 * WIDTH) * size + j) + i // WIDTH % 2, i % WIDTH] = matrix[i, j]
    states, flat = np.empty((count, rows, size)), products.reshape(-1)
    for s in range(count):
        flat[:] = 0.0
        for step in range(rows):
            t = rows - 1 - step if backward else step
            for i in range(size):
                states[s, t, i] = inputs[s, t, i] + flat[i]
            for block in range(blocks):
                low, high, first = lanes.zeros(columns), lanes.zeros(columns), 2 * block * size
                odd_low, odd_high = lanes.zeros(columns), lanes.zeros(columns)
                for j in range(0, size - 1, 2):
                    even, odd, at = states[s, t, j], states[s, t, j + 1], first + 2 * j
                    low, high = low + even * load(columns, at), high + even * load(columns, at + 1)
                    odd_low = odd_low + odd * load(columns, at + 2)
                    odd_high = odd_high + odd * load(columns, at + 3)
                if size % 2:
                    last, at = states[s, t, size - 1], first + 2 * size - 2
                    low, high = low + last * load(columns, at), high + last * load(columns, at + 1)
                store(products, 2 * block, low + odd_low)
                store(products, 2 * block + 1, high + odd_high)
    return states


def _outer_sum(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left.reshape(-1, left.shape[2]).T.dot(right.reshape(-1, right.shape[2]))


def _recur_forward(matrix: np.ndarray, inputs: np.ndarray) -> tuple:
    states = _loop(matrix, inputs, False)
    return states, (matrix, states)


def _recur_backward(saved: tuple, grad_states: np.ndarray) -> tuple:
    matrix, states = saved
    adjoint = _loop(matrix.T.copy(), grad_states, True)
    return _outer_sum(adjoint[:, 1:], states[:, :-1]), adjoint


def _discount_forward(matrix: np.ndarray, rows: np.ndarray, weight: np.ndarray) -> tuple:
    # Rows past twice the first negligible power add nothing.
    length = 2 ** (len(squarings(matrix, rows.shape[1])[0]) + 1)
    tails = _loop(matrix.T.copy(), rows[:, :length] @ weight, True)
    return tails[:, 0], (matrix, tails, rows, weight)


def _discount_backward(saved: tuple, grad_sum: np.ndarray) -> tuple:
    matrix, tails, rows, weight = saved
    adjoint, grad_rows, length = np.zeros(tails.shape), np.zeros(rows.shape), tails.shape[1]
    adjoint[:, 0] = grad_sum
    adjoint = _loop(matrix, adjoint, False)
    grad_rows[:, :length] = adjoint @ weight.T
    return (
        _outer_sum(tails[:, 1:], adjoint[:, :-1]),
        grad_rows,
        _outer_sum(rows[:, :length], adjoint),
    )


def _quadratic_forward(rows: np.ndarray, matrix: np.ndarray) -> tuple:
    weighted = rows.dot(matrix)
    return np.einsum("ij,ij->i", rows, weighted), (rows, weighted)


def _quadratic_backward(saved: tuple, grad_forms: np.ndarray) -> tuple:
    rows, weighted = saved
    if (grad_forms == grad_forms[0]).all():  # A symmetric product takes half the work.
        return 2 * grad_forms[0] * weighted, grad_forms[0] * rows.T.dot(rows)
    return 2 * grad_forms[:, None] * weighted, rows.T.dot(grad_forms[:, None] * rows)
