"""`chebyshev_apply` in numba, for the CPU.

It takes a block of vectors through the whole recurrence, one pass over the graph per term. The
torch form makes several passes over all the vectors, which on a large graph outgrow the cache.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from bgrasp_pyg._internal.compiled import as_array, compiled
from bgrasp_pyg.linalg import lanes
from bgrasp_pyg.linalg.lanes import WIDTH, load, store
from bgrasp_pyg.nn.chebyshev import onto_unit_interval
from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.sparse_matrix import SparseMatrix

# In cells times terms. For less, starting a thread costs more than it saves.
_WORK_PER_THREAD = 300_000


def compiled_series(
    matrix: SparseMatrix, upper: float, coefficients: Tensor, rows: Tensor
) -> Tensor:
    """The series on each of ``rows [C, N]``, with ``coefficients [terms, 1 or C]``."""
    assert rows.size(1) == matrix.pattern.num_nodes  # The kernels check no bounds.
    values = onto_unit_interval(matrix, upper).values
    return _Series.apply(values, coefficients.expand(-1, len(rows)), rows, matrix.pattern)


class _Series(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, coefficients: Tensor, rows: Tensor, pattern: Pattern
    ) -> Tensor:
        ctx.matrix = matrix = as_array(pattern.rowptr), as_array(pattern.col), as_array(values)
        ctx.series, given = as_array(coefficients.T).copy(), as_array(rows)
        total = np.empty_like(given)

        def run(block: slice) -> tuple[np.ndarray, np.ndarray]:
            return _forward(*matrix, ctx.series[block], given[block], total[block])

        ctx.last_terms = list(_by_block(run, given, ctx.series.shape[1]))
        return torch.from_numpy(total)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (rowptr, col, values), given = ctx.matrix, as_array(grad)
        by_rows, by_series = np.empty_like(given), np.empty_like(ctx.series)

        def run(block: slice) -> np.ndarray:
            last, after = ctx.last_terms[block.start // WIDTH]
            inputs = (rowptr, col, values, ctx.series[block], last, after, given[block])
            return _backward(*inputs, by_series[block], by_rows[block])

        by_values = np.zeros(len(values))
        for share in _by_block(run, given, ctx.series.shape[1]):
            by_values += share
        return *map(torch.from_numpy, (by_values, by_series.T, by_rows)), None


def _by_block(run: Callable[[slice], Any], rows: np.ndarray, terms: int) -> Iterator[Any]:
    """The blocks do not depend on the number of threads, so neither does the result."""
    blocks = [slice(start, start + WIDTH) for start in range(0, len(rows), WIDTH)]
    threads = min(torch.get_num_threads(), len(blocks), rows.size * terms // _WORK_PER_THREAD)
    if threads <= 1:
        yield from map(run, blocks)
        return
    with ThreadPoolExecutor(threads) as executor:
        yield from executor.map(run, blocks)


@compiled
def _to_lanes(rows: np.ndarray) -> np.ndarray:
    """Up to `WIDTH` rows as the columns of an array that zeros pad to that width."""
    columns = np.empty((rows.shape[1], WIDTH))
    for i in range(len(columns)):
        store(columns, i, lanes.zeros())
        for c in range(len(rows)):
            columns[i, c] = rows[c, i]
    return columns


@compiled
def _from_lanes(columns: np.ndarray, rows: np.ndarray) -> None:
    for i in range(len(columns)):
        for c in range(len(rows)):
            rows[c, i] = columns[i, c]


@compiled
def _forward(
    rowptr: np.ndarray,
    col: np.ndarray,
    values: np.ndarray,
    series: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fills ``out``, and returns the last term and the one after it."""
    coefficients, term = _to_lanes(series), _to_lanes(rows)
    other, total = np.zeros_like(term), np.zeros_like(term)
    for order in range(len(coefficients)):
        factor = 2.0 if order else 1.0
        for i in range(len(term)):
            product = lanes.zeros()
            for entry in range(np.uintp(rowptr[i]), np.uintp(rowptr[i + 1])):
                product = product + values[entry] * load(term, col[entry])
            store(other, i, factor * product - load(other, i))
            store(total, i, load(total, i) + load(coefficients, order) * load(term, i))
        term, other = other, term
    _from_lanes(total, out)
    return other, term


@compiled
def _backward(
    rowptr: np.ndarray,
    col: np.ndarray,
    values: np.ndarray,
    series: np.ndarray,
    last_term: np.ndarray,
    next_term: np.ndarray,
    by_out: np.ndarray,
    by_series: np.ndarray,
    by_rows: np.ndarray,
) -> np.ndarray:
    """Runs the recurrence in reverse. Fills two gradients, and returns that in ``values``."""
    coefficients, grad = _to_lanes(series), _to_lanes(by_out)
    term, other = last_term.copy(), next_term.copy()
    adjoint, later = np.zeros_like(term), np.zeros_like(term)
    by_values, by_coefficients = np.zeros(len(values)), np.zeros_like(coefficients)
    for order in range(len(coefficients) - 1, -1, -1):
        # Here `term` is T_order x, and `adjoint` belongs to T_(order + 1) x.
        factor = 2.0 if order else 1.0
        for i in range(len(term)):
            product, pulled, own = lanes.zeros(), lanes.zeros(), factor * load(adjoint, i)
            for entry in range(np.uintp(rowptr[i]), np.uintp(rowptr[i + 1])):
                j, value = col[entry], values[entry]
                neighbour = load(term, j)
                product, pulled = product + value * neighbour, pulled + value * load(adjoint, j)
                by_values[entry] += lanes.total(own * neighbour)
            store(other, i, 2.0 * product - load(other, i))
            direct = load(coefficients, order) * load(grad, i)
            store(later, i, factor * pulled - load(later, i) + direct)
            overlap = load(grad, i) * load(term, i)
            store(by_coefficients, order, load(by_coefficients, order) + overlap)
        term, other, adjoint, later = other, term, later, adjoint
    _from_lanes(by_coefficients, by_series)
    _from_lanes(adjoint, by_rows)
    return by_values
