"""The compiled eigendecomposition and inverse against LAPACK."""

import numpy as np
import pytest

from bgrasp_pyg.linalg.eigen_kernels import SMALL, eigh
from bgrasp_pyg.linalg.inverse import gauss_jordan


def random(size):
    return np.random.default_rng(size).standard_normal((size, size))


def graded(size):
    scales = np.geomspace(1e-8, 1, size)
    return random(size) @ random(size).T * np.outer(scales, scales)


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize(
    "matrix",
    [
        *(random(size) + random(size).T for size in (1, 2, 8, 9, 51, SMALL + 1)),
        graded(30),
        np.zeros((4, 4)),
        np.kron(np.eye(3), 5 * np.eye(5) - 1),
        np.diag(abs(np.arange(-10.0, 11))) + np.eye(21, k=1) + np.eye(21, k=-1),
    ],
)
def test_eigenpairs(matrix, scale):
    (values, rows), tolerance = eigh(scale * matrix), 1e-13 * (1 + np.linalg.norm(matrix))
    np.testing.assert_allclose(values / scale, np.linalg.eigvalsh(matrix), rtol=0, atol=tolerance)
    np.testing.assert_allclose(rows.T * (values / scale) @ rows, matrix, rtol=0, atol=tolerance)
    np.testing.assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-13)


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_matrix_that_is_not_finite_has_no_eigenpairs(value):
    with pytest.raises(ValueError, match="not finite"):
        eigh(np.full((3, 3), value))


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 50])
def test_inverse_and_log_determinant(size):
    (inverse, logarithm), (sign, expected) = (
        gauss_jordan(random(size)),
        np.linalg.slogdet(random(size)),
    )
    np.testing.assert_allclose(inverse, np.linalg.inv(random(size)), atol=1e-11)
    assert logarithm == pytest.approx(expected) if sign > 0 else np.isnan(logarithm)
