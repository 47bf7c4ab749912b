"""From x to the dense Laplacian and back, in numba."""

import math

import numpy as np

from bgrasp_pyg._internal.compiled import compiled


@compiled
def assemble(
    x: np.ndarray,
    factor: np.ndarray,
    w_mean: float,
    w_scale: float,
    spread: float,
    edges: np.ndarray,
    size: int,
    normalized: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights without ``w_mean`` and ``w_scale``, the weights, and the dense Laplacian."""
    units, weights, degree = np.empty(len(x)), np.empty(len(x)), np.zeros(size)
    for e in range(len(x)):
        units[e] = factor[e] * math.exp(spread * x[e])
        weights[e] = w_mean + w_scale * units[e]
        degree[edges[0, e]] += weights[e]
        degree[edges[1, e]] += weights[e]
    laplacian = np.zeros((size, size))
    for e in range(len(x)):
        i, j = edges[0, e], edges[1, e]
        scale = math.sqrt(degree[i] * degree[j]) if normalized else 1.0
        laplacian[i, j] = laplacian[j, i] = -weights[e] / scale
    for i in range(size):
        laplacian[i, i] = 1.0 if normalized and degree[i] > 0 else degree[i]
    return units, weights, laplacian


@compiled
def weight_gradient(
    left: np.ndarray, right: np.ndarray, edges: np.ndarray, weights: np.ndarray, normalized: bool
) -> np.ndarray:
    """From the gradient ``left @ right.T`` in L, of which few entries matter, to that in w."""
    size = len(left)
    gradient, degree, grad_degree = np.empty(len(weights)), np.zeros(size), np.zeros(size)
    for e in range(len(weights)):
        degree[edges[0, e]] += weights[e]
        degree[edges[1, e]] += weights[e]
    for i in range(0 if normalized else size):
        for k in range(size):
            grad_degree[i] += left[i, k] * right[i, k]
    for e in range(len(weights)):
        i, j, total = edges[0, e], edges[1, e], 0.0
        for k in range(size):
            total -= left[i, k] * right[j, k] + left[j, k] * right[i, k]
        if normalized:
            total /= math.sqrt(degree[i] * degree[j])
            grad_degree[i] -= total * weights[e] / (2 * degree[i])
            grad_degree[j] -= total * weights[e] / (2 * degree[j])
        gradient[e] = total
    for e in range(len(weights)):
        gradient[e] += grad_degree[edges[0, e]] + grad_degree[edges[1, e]]
    return gradient
