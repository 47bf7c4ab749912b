"""Functions of a symmetric matrix that is known by its products (Lanczos 1950)."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh
from torch import Tensor

from bgrasp_pyg._internal.compiled import as_array
from bgrasp_pyg.nn.sparse_matrix import SparseMatrix

TOLERANCE = 0.01
MAX_STEPS = 200


def largest_eigenvalue(matrix: SparseMatrix) -> float:
    pattern = matrix.pattern
    array = csr_array(tuple(map(as_array, (matrix.values, pattern.col, pattern.rowptr))))
    start = np.random.default_rng(0).standard_normal(pattern.num_nodes)
    return float(eigsh(array, 1, which="LA", v0=start, tol=1e-10, return_eigenvectors=False)[0])


def inverse_root_product(
    product: Callable[[Tensor], Tensor], vector: Tensor, scales: Tensor
) -> tuple[Tensor, float, bool]:
    """``scales * H^(-1/2) vector``, its last relative change, and whether H looked positive."""
    basis = vector.new_empty(min(MAX_STEPS, len(vector)), len(vector))
    tridiagonal = np.zeros((len(basis) + 1,) * 2)
    length, direction, history = float(vector.norm()), vector, [0 * vector] * 3
    for k in range(len(basis)):
        basis[k] = direction / direction.norm()
        direction = product(basis[k])
        overlaps = basis[: k + 1] @ direction
        direction = direction - overlaps @ basis[: k + 1]
        tridiagonal[k, k], tridiagonal[k + 1, k] = float(overlaps[k]), float(direction.norm())
        values, vectors = np.linalg.eigh(tridiagonal[: k + 1, : k + 1])
        weights = torch.from_numpy(vectors @ (vectors[0] / np.sqrt(np.abs(values))))
        history.append(length * scales * (weights @ basis[: k + 1]))
        # Convergence is slow and steady, so one step's change would understate the error.
        error = float((history[-1] - history.pop(0)).norm() / history[-1].norm())
        if tridiagonal[k + 1, k] < 1e-9 * abs(tridiagonal[k, k]):
            error = 0.0
        if error <= TOLERANCE:
            break
    return history[-1], error, bool(values[0] > 0)
