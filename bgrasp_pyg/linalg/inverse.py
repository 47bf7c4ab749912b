"""A matrix's inverse and log-determinant from one elimination."""

import math

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg._internal.replay import kernel
from bgrasp_pyg.linalg.lanes import WIDTH, load, store


def invert(matrix: Tensor, compiled: bool = True) -> tuple[Tensor, Tensor]:
    """``matrix^-1`` and ``log det matrix``, which is NaN on the CPU if that is not positive."""
    if compiled and matrix.is_cpu:
        return kernel(_forward, _backward, matrix)
    return torch.linalg.inv(matrix), torch.linalg.slogdet(matrix).logabsdet


def _forward(matrix: np.ndarray) -> tuple:
    inverse, log_determinant = gauss_jordan(matrix)
    return inverse, log_determinant, (inverse,)


def _backward(saved: tuple, grad_inverse: np.ndarray, grad_log_determinant: float) -> tuple:
    transposed = saved[0].T
    return (grad_log_determinant * transposed - transposed.dot(grad_inverse).dot(transposed),)


@compiled
def gauss_jordan(given: np.ndarray) -> tuple[np.ndarray, float]:
    """With partial pivoting. Up to a few hundred rows, it beats LAPACK's blocked routines."""
    size, sign, log_determinant = len(given), 1.0, 0.0
    blocks = -(-size // WIDTH)
    matrix, pivot_row = np.zeros((size, blocks * WIDTH)), np.empty((blocks, WIDTH))
    vectors, flat_row = matrix.reshape(-1, WIDTH), pivot_row.reshape(-1)
    order, column = np.arange(size), np.empty(size)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = given[i, j]
    for k in range(size):
        best = k
        for i in range(size):
            column[i], matrix[i, k] = matrix[i, k], 0.0
            if i > k and abs(column[i]) > abs(column[best]):
                best = i
        pivot, column[best], matrix[best, k] = column[best], column[k], 1.0
        order[k], order[best] = order[best], order[k]
        sign *= (1.0 if best == k else -1.0) * (1.0 if pivot > 0 else -1.0)
        log_determinant += math.log(abs(pivot))
        for b in range(blocks):
            store(pivot_row, b, 1 / pivot * load(vectors, best * blocks + b))
            store(vectors, best * blocks + b, load(vectors, k * blocks + b))
        for b in range(blocks):
            scaled = load(pivot_row, b)
            for i in range(size):
                store(vectors, i * blocks + b, load(vectors, i * blocks + b) - column[i] * scaled)
        for j in range(len(flat_row)):
            matrix[k, j] = flat_row[j]
    inverse = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            inverse[i, order[j]] = matrix[i, j]
    return inverse, log_determinant if sign > 0 else math.nan
