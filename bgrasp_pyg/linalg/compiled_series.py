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
from bgrasp_pyg.linalg.lanes import LINE, load, prefetch, store
from bgrasp_pyg.nn.chebyshev import onto_unit_interval
from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.sparse_matrix import SparseMatrix

# In cells times terms. For less, starting a thread costs more than it saves.
_WORK_PER_THREAD = 300_000
# A sum of short sums loses fewer digits than one long one.
_SUMMED_AT_ONCE = 256
# In nodes. Neighbours are read in no order that the processor could foresee.
_AHEAD = 1024


def compiled_series(
    matrix: SparseMatrix, upper: float, coefficients: Tensor, rows: Tensor, single: bool = False
) -> Tensor:
    """The series on each of ``rows [C, N]``, with ``coefficients [terms, 1 or C]``.

    With ``single``, the recurrence runs in single precision, on twice the rows at a time.
    """
    # The kernels check no bounds.
    assert rows.size(1) == matrix.pattern.num_nodes and len(coefficients) > 1
    values = onto_unit_interval(matrix, upper).values
    values = values.float() if single else values
    return _Series.apply(values, coefficients.expand(-1, len(rows)), rows, matrix.pattern)


class _Series(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, coefficients: Tensor, rows: Tensor, pattern: Pattern
    ) -> Tensor:
        ctx.matrix = matrix = as_array(pattern.rowptr), as_array(pattern.col), as_array(values)
        ctx.series, given = as_array(coefficients.T).copy(), as_array(rows)
        total, ctx.width = np.empty_like(given), LINE // values.element_size()

        def run(block: slice) -> np.ndarray:
            terms, sums = (_lines(count, rows.size(1), matrix[2]) for count in (2, 1))
            _forward(*matrix, ctx.series[block], given[block], total[block], terms, sums[0])
            return terms

        ctx.last_terms = list(_by_block(run, given, ctx.width, ctx.series.shape[1]))
        return torch.from_numpy(total)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        given, (rowptr, col, values) = as_array(grad), ctx.matrix
        grad_rows, grad_series = np.empty_like(given), np.empty_like(ctx.series)

        def run(block: slice) -> np.ndarray:
            work = _lines(5, grad.size(1), values)
            work[:2] = ctx.last_terms[block.start // ctx.width]
            inputs = (rowptr, col, values, ctx.series[block], given[block])
            return _backward(*inputs, grad_series[block], grad_rows[block], work)

        grad_values = np.zeros(len(values))
        for share in _by_block(run, given, ctx.width, ctx.series.shape[1]):
            grad_values += share
        return *map(torch.from_numpy, (grad_values, grad_series.T, grad_rows)), None


def _by_block(
    run: Callable[[slice], Any], rows: np.ndarray, width: int, terms: int
) -> Iterator[Any]:
    """The blocks do not depend on the number of threads, so neither does the result."""
    blocks = [slice(start, start + width) for start in range(0, len(rows), width)]
    threads = min(torch.get_num_threads(), len(blocks), rows.size * terms // _WORK_PER_THREAD)
    if threads <= 1:
        yield from map(run, blocks)
        return
    with ThreadPoolExecutor(threads) as executor:
        yield from executor.map(run, blocks)


def _lines(count: int, rows: int, like: np.ndarray) -> np.ndarray:
    """``[count, rows, width]``, unset, with each row on a cache line of its own.

    NumPy asks for huge pages, and numba does not.
    """
    spare = np.empty((count * rows + 1) * LINE, np.uint8)
    first = -spare.ctypes.data % LINE
    return spare[first : first - LINE].view(like.dtype).reshape(count, rows, -1)


@compiled
def _to_lanes(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Makes the rows the first columns, and the rest zero."""
    for i in range(len(columns)):
        store(columns, i, lanes.zeros(columns))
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
    terms: np.ndarray,
    total: np.ndarray,
) -> None:
    """Fills ``out``. Term k is in ``terms[k % 2]``, which end with the last two."""
    coefficients = _to_lanes(series, np.empty((series.shape[1], total.shape[1]), values.dtype))
    last = len(coefficients) - 1
    _to_lanes(rows, terms[0])
    for order in range(1, last + 1):
        term, other = terms[(order - 1) % 2], terms[order % 2]
        earlier, later = load(coefficients, order - 1), load(coefficients, order)
        for i in range(len(term)):
            prefetch(term, i + _AHEAD)
            new = lanes.zeros(values)
            for entry in range(np.uintp(rowptr[i]), np.uintp(rowptr[i + 1])):
                new = new + values[entry] * load(term, col[entry])
            if order > 1:
                new = 2.0 * new - load(other, i)
            store(other, i, new)
            # Memory sets the pace, so the sum takes two terms at a time.
            if order == 1:
                store(total, i, earlier * load(term, i) + later * new)
            elif order % 2:
                store(total, i, load(total, i) + earlier * load(term, i) + later * new)
            elif order == last:
                store(total, i, load(total, i) + later * new)
    _from_lanes(total, out)


@compiled
def _backward(
    rowptr: np.ndarray,
    col: np.ndarray,
    values: np.ndarray,
    series: np.ndarray,
    grad_out: np.ndarray,
    grad_series: np.ndarray,
    grad_rows: np.ndarray,
    work: np.ndarray,
) -> np.ndarray:
    """Runs the recurrence in reverse. Fills two gradients, and returns that in ``values``.

    ``work`` holds the forward pass's ``terms``, and room for their adjoints and ``grad_out``.
    """
    coefficients = _to_lanes(series, np.empty((series.shape[1], work.shape[2]), values.dtype))
    grad, last = _to_lanes(grad_out, work[4]), len(coefficients) - 1
    grad_values, grad_coefficients = np.zeros_like(values), np.zeros_like(coefficients)
    for order in range(last, -1, -1):
        # `term` is T_order x, and `adjoint` belongs to T_(order + 1) x.
        term, other = work[order % 2], work[(order + 1) % 2]
        adjoint, later = work[2 + order % 2], work[2 + (order + 1) % 2]
        factor, overlap = 2.0 if order else 1.0, lanes.zeros(values)
        for i in range(len(term)):
            prefetch(term, i + _AHEAD)
            prefetch(adjoint, i + _AHEAD)
            direct = load(coefficients, order) * load(grad, i)
            if order < last:
                product = pulled = lanes.zeros(values)
                own = factor * load(adjoint, i)
                for entry in range(np.uintp(rowptr[i]), np.uintp(rowptr[i + 1])):
                    j, value = col[entry], values[entry]
                    neighbour = load(term, j)
                    product, pulled = product + value * neighbour, pulled + value * load(adjoint, j)
                    grad_values[entry] += lanes.total(own * neighbour)
                store(other, i, 2.0 * product - load(other, i))
                direct = direct + factor * pulled
            store(later, i, direct - load(later, i) if order < last - 1 else direct)
            overlap = overlap + load(grad, i) * load(term, i)
            if i % _SUMMED_AT_ONCE == 0:
                store(grad_coefficients, order, load(grad_coefficients, order) + overlap)
                overlap = lanes.zeros(values)
        store(grad_coefficients, order, load(grad_coefficients, order) + overlap)
    _from_lanes(grad_coefficients, grad_series)
    _from_lanes(work[3], grad_rows)
    return grad_values
