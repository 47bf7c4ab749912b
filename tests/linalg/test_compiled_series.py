import pytest
import torch
from torch.testing import assert_close

from bgrasp_pyg._internal.machine import limited_threads
from bgrasp_pyg.datasets import planar_graph
from bgrasp_pyg.linalg import compiled_series as module
from bgrasp_pyg.nn.chebyshev import chebyshev_apply
from bgrasp_pyg.nn.laplacian import sparse_laplacian, spectral_bound
from bgrasp_pyg.nn.pattern import Pattern

# The last node is isolated.
EDGE_INDEX, NODES = planar_graph(20).edge_index, 21


def in_torch(matrix, upper, coefficients, rows):
    return chebyshev_apply(matrix, upper, coefficients, rows.T).T


def by_eigenvalues(matrix, upper, coefficients, rows):
    values, vectors = torch.linalg.eigh(matrix.to_dense())
    angles = (2 * values / upper - 1).clamp(-1, 1).acos()
    polynomials = torch.arange(len(coefficients)).double().outer(angles).cos()
    return ((rows @ vectors) * (coefficients.T @ polynomials)) @ vectors.T


def results(apply, count, shared, terms):
    torch.manual_seed(0)
    shapes = [(EDGE_INDEX.size(1) // 2,), (terms, 1 if shared else count), (count, NODES)]
    logs, coefficients, rows = inputs = [torch.randn(s).double().requires_grad_() for s in shapes]
    matrix = sparse_laplacian(Pattern.of(EDGE_INDEX, NODES), logs.exp().repeat(2))
    out = apply(matrix, spectral_bound(matrix, None), coefficients, rows)
    return out, *torch.autograd.grad(out.sin().sum(), inputs)


@pytest.mark.parametrize("terms", [2, 3, 24, 25])
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("count", [1, 16, 37])
def test_value_and_gradients(count, shared, terms):
    fast = results(module.compiled_series, count, shared, terms)
    assert_close(fast, results(in_torch, count, shared, terms), atol=1e-9, rtol=1e-9)
    assert_close(fast[0], results(by_eigenvalues, count, shared, terms)[0], atol=1e-9, rtol=1e-9)


def test_single_precision_keeps_four_digits():
    single = results(lambda *given: module.compiled_series(*given, single=True), 37, False, 9)
    for found, expected in zip(single, results(in_torch, 37, False, 9), strict=True):
        assert 0 < (found - expected).norm() < 1e-4 * expected.norm()


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(module, "_WORK_PER_THREAD", 1)
    outcomes = []
    for threads in (1, 3):
        with limited_threads(threads):
            outcomes.append(results(module.compiled_series, 70, False, 9))
    assert_close(*outcomes, atol=0, rtol=0)
