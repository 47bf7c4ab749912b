"""The eigenpairs of a small symmetric matrix in numba (Golub and Van Loan 2013, section 8.3).

Householder reflections make the matrix tridiagonal, and implicit QL steps make that diagonal. On
tens of rows LAPACK spends most of its time between its routines, and this takes under half as long.
"""

import math

import numpy as np

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg.linalg import lanes
from bgrasp_pyg.linalg.lanes import WIDTH, load, store

# Past this many rows, LAPACK's blocks win.
SMALL = 160
_ROUNDING = float(np.finfo(float).eps)
_MOST_SWEEPS = 60


@compiled
def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising eigenvalues, and the eigenvectors as rows. Raises `ValueError` if it fails."""
    size, unit = len(matrix), 1e-300
    if size > SMALL:
        values, columns = np.linalg.eigh(matrix.T)
        return values, columns.T.copy()
    for value in matrix.ravel():
        unit += abs(value)
    if not unit < math.inf:
        raise ValueError("The matrix is not finite.")
    padded = np.zeros((size, -(-size // WIDTH) * WIDTH))
    for i in range(size):
        for j in range(size):
            padded[i, j] = matrix[i, j] / unit
    diagonal, beside, rows = _tridiagonal(padded)
    _diagonalize(diagonal, beside, rows)
    values, vectors = np.empty(size), np.empty((size, size))
    for i in range(size):
        rank = 0
        for j in range(size):
            rank += (diagonal[j] < diagonal[i]) | ((diagonal[j] == diagonal[i]) & (j < i))
        values[rank] = unit * diagonal[i]
        for j in range(size):
            vectors[rank, j] = rows[i, j]
    return values, vectors


@compiled
def _tridiagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """T's diagonal and the entries beside it, and U, with ``matrix = U' T U``. It overwrites
    ``matrix [n, padded n]``."""
    size, blocks = len(matrix), matrix.shape[1] // WIDTH
    mirrors, image = np.zeros(matrix.shape), np.zeros(matrix.shape[1])
    diagonal, beside, rows = np.empty(size), np.zeros(size), np.zeros(matrix.shape)
    entries, mirror_lanes = matrix.reshape(-1, WIDTH), mirrors.reshape(-1, WIDTH)
    image_lanes, row_lanes = image.reshape(-1, WIDTH), rows.reshape(-1, WIDTH)
    for k in range(size - 1):
        first, total = (k + 1) // WIDTH, 0.0
        for j in range(k + 1, size):
            total += matrix[k, j] ** 2
        if total < 1e-200:
            continue
        # The reflection I - v v' takes row k's tail to (beside[k], 0, ..., 0).
        beside[k] = -math.copysign(math.sqrt(total), matrix[k, k + 1])
        scale = 1 / math.sqrt(total - beside[k] * matrix[k, k + 1])
        matrix[k, k + 1] -= beside[k]
        for j in range(k + 1, size):
            mirrors[k, j] = scale * matrix[k, j]
        # With p = A v and q = p - (v' p / 2) v, A becomes A - v q' - q v'.
        overlap = lanes.zeros(matrix)
        for b in range(first, blocks):
            product = lanes.zeros(matrix)
            for i in range(k + 1, size):
                product = product + mirrors[k, i] * load(entries, i * blocks + b)
            store(image_lanes, b, product)
            overlap = overlap + product * load(mirror_lanes, k * blocks + b)
        half = lanes.total(overlap) / 2
        for b in range(first, blocks):
            store(image_lanes, b, load(image_lanes, b) - half * load(mirror_lanes, k * blocks + b))
        for b in range(first, blocks):
            v, q = load(mirror_lanes, k * blocks + b), load(image_lanes, b)
            for i in range(k + 1, size):
                at = i * blocks + b
                store(entries, at, load(entries, at) - mirrors[k, i] * q - image[i] * v)
    for i in range(size):
        diagonal[i], rows[i, i] = matrix[i, i], 1.0
    for k in range(size - 1):
        for b in range(blocks):
            product = lanes.zeros(matrix)
            for i in range(k + 1, size):
                product = product + mirrors[k, i] * load(row_lanes, i * blocks + b)
            for i in range(k + 1, size):
                at = i * blocks + b
                store(row_lanes, at, load(row_lanes, at) - mirrors[k, i] * product)
    return diagonal, beside, rows


@compiled
def _diagonalize(diagonal: np.ndarray, beside: np.ndarray, rows: np.ndarray) -> None:
    """Sweeps with Wilkinson's shift, whose rotations also act on ``rows``."""
    size, blocks, row_lanes = len(rows), rows.shape[1] // WIDTH, rows.reshape(-1, WIDTH)
    for top in range(size - 1):
        for sweep in range(_MOST_SWEEPS + 1):
            end = top
            while end < size - 1:
                if abs(beside[end]) <= _ROUNDING * (abs(diagonal[end] + diagonal[end + 1]) + 1e-3):
                    break
                end += 1
            if end == top:
                break
            if sweep == _MOST_SWEEPS:
                raise ValueError("The eigenvalues did not converge.")
            half = (diagonal[top + 1] - diagonal[top]) / 2
            reach = half + math.copysign(math.sqrt(half**2 + beside[top] ** 2), half)
            lead = diagonal[end] - diagonal[top] + beside[top] ** 2 / reach
            sine, cosine, moved = 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                bulge, coupling = sine * beside[i], cosine * beside[i]
                beside[i + 1] = length = math.sqrt(bulge**2 + lead**2)
                sine, cosine = (bulge / length, lead / length) if length else (0.0, 1.0)
                lower = diagonal[i + 1] - moved
                mixed = (diagonal[i] - lower) * sine + 2 * cosine * coupling
                moved, lead = sine * mixed, cosine * mixed - coupling
                diagonal[i + 1] = lower + moved
                for at in range(i * blocks, (i + 1) * blocks):
                    above, below = load(row_lanes, at), load(row_lanes, at + blocks)
                    store(row_lanes, at, cosine * above - sine * below)
                    store(row_lanes, at + blocks, sine * above + cosine * below)
            diagonal[top] -= moved
            beside[top], beside[end] = lead, 0.0
