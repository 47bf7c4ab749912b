"""A matrix's inverse and log-determinant from one elimination."""

import math

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg._internal.replay import kernel

# Up to this size, a plain loop beats LAPACK's blocked routines.
_SMALL = 80


def invert(matrix: Tensor, compiled: bool = True) -> tuple[Tensor, Tensor]:
    """``matrix^-1`` and ``log det matrix``, which is NaN on the CPU if that is not positive."""
    if compiled and matrix.is_cpu:
        return kernel(_forward, _backward, matrix)
    return torch.linalg.inv(matrix), torch.linalg.slogdet(matrix).logabsdet


def array_inverse(matrix: np.ndarray) -> np.ndarray:
    if len(matrix) > _SMALL:
        return np.linalg.inv(matrix)
    return _gauss_jordan(np.array(matrix, order="C"))[0]


def _forward(matrix: np.ndarray) -> tuple:
    if len(matrix) > _SMALL:
        sign, size = np.linalg.slogdet(matrix)
        inverse, log_determinant = np.linalg.inv(matrix), size if sign > 0 else math.nan
    else:
        inverse, log_determinant = _gauss_jordan(matrix.copy())
    return inverse, np.float64(log_determinant), (inverse,)


def _backward(saved: tuple, by_inverse: np.ndarray, by_log_determinant: float) -> tuple:
    transposed = saved[0].T
    return (by_log_determinant * transposed - transposed.dot(by_inverse).dot(transposed),)


@compiled
def _gauss_jordan(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """In place, with partial pivoting."""
    size, sign, log_determinant = len(matrix), 1.0, 0.0
    swaps, row = np.empty(size, np.int64), np.empty(size)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        swaps[k], pivot = best, matrix[best, k]
        sign *= (1.0 if best == k else -1.0) * (1.0 if pivot > 0 else -1.0)
        log_determinant += math.log(abs(pivot))
        matrix[best, k], reciprocal = 1.0, 1 / pivot
        for j in range(size):
            row[j], matrix[best, j] = matrix[best, j] * reciprocal, matrix[k, j]
        for i in range(size):
            factor, matrix[i, k] = matrix[i, k], 0.0
            for j in range(size):
                matrix[i, j] -= factor * row[j]
        for j in range(size):
            matrix[k, j] = row[j]
    for k in range(size - 1, -1, -1):
        for i in range(size if swaps[k] != k else 0):
            matrix[i, k], matrix[i, swaps[k]] = matrix[i, swaps[k]], matrix[i, k]
    return matrix, log_determinant if sign > 0 else math.nan
