"""Functions of a sparse symmetric matrix by Chebyshev expansion."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.sparse_matrix import SparseMatrix, csr, sampled_product


def chebyshev_nodes(count: int, upper: float, like: Tensor) -> Tensor:
    """The points of ``[0, upper]`` at which `chebyshev_coefficients` wants its samples."""
    steps = torch.arange(count, dtype=like.dtype, device=like.device)
    return upper * torch.cos((steps + 0.5) * (math.pi / (2 * count))) ** 2


def chebyshev_coefficients(samples: Tensor) -> Tensor:
    """Coefficients ``[count, C]`` of the polynomials through ``samples [count, C]``."""
    count = samples.size(0)
    orders = torch.arange(count, dtype=samples.dtype, device=samples.device)
    spectrum = torch.fft.rfft(torch.cat([samples, samples.flip(0)]), dim=0)[:count]
    angle = (orders * (math.pi / (2 * count)))[:, None]
    doubled = spectrum.real * angle.cos() + spectrum.imag * angle.sin()
    return doubled / (count * (1 + (orders == 0)))[:, None]


def chebyshev_apply(matrix: SparseMatrix, upper: float, coefficients: Tensor, x: Tensor) -> Tensor:
    """Applies a series in a matrix whose eigenvalues lie in ``[0, upper]``.

    Args:
        coefficients: ``[terms, 1]`` for one series, or ``[terms, C]`` for one per column.
        x: ``[N, C]``.
    """
    values = onto_unit_interval(matrix, upper).values
    return _Series.apply(values, coefficients, x, matrix.pattern)


def onto_unit_interval(matrix: SparseMatrix, upper: float) -> SparseMatrix:
    """Takes eigenvalues from ``[0, upper]`` to ``[-1, 1]``."""
    return SparseMatrix(matrix.pattern, matrix.values * (2 / upper)).shifted(-1.0)


def sum_series(matrix: Tensor, coefficients: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``sum(c_k T_k(matrix) x)`` for a CSR matrix, and the last two ``T_k(matrix) x``."""
    previous = x.clone(memory_format=torch.contiguous_format)
    current = matrix @ previous
    total = previous * coefficients[0]
    for coefficient in coefficients[1:]:
        total.addcmul_(current, coefficient)
        previous, current = current, previous.addmm_(matrix, current, beta=-1, alpha=2)
    return total, previous, current


def series_adjoint(
    matrix: Tensor,
    coefficients: Tensor,
    ends: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> tuple[Tensor, Tensor, Tensor]:
    """Gradients in the values and the coefficients, as ``needs`` asks, and in x.

    The recurrence runs back from its ``ends``, so memory does not grow with the degree.
    """
    grad, (term, next_term) = grad.contiguous(), (end.clone() for end in ends)
    adjoint, next_adjoint = torch.zeros_like(grad), torch.zeros_like(grad)
    grad_values = torch.zeros_like(matrix.values())
    grad_coefficients = torch.zeros_like(coefficients)
    scratch = torch.empty_like(grad)

    for order in reversed(range(coefficients.size(0))):
        # Here `term` is T_order x, and `adjoint` belongs to T_(order + 1) x.
        factor = 2 if order else 1
        if needs[0]:
            grad_values.add_(sampled_product(matrix, adjoint, term), alpha=factor)
        if needs[1]:
            products = torch.mul(grad, term, out=scratch).sum(0)
            grad_coefficients[order] = products.sum_to_size(coefficients.size(1))
        next_adjoint.addmm_(matrix, adjoint, beta=-1, alpha=factor)
        adjoint, next_adjoint = next_adjoint.addcmul_(grad, coefficients[order]), adjoint
        if order:
            term, next_term = next_term.addmm_(matrix, term, beta=-1, alpha=2), term
    return grad_values, grad_coefficients, adjoint


def series_tangent(matrix: Tensor, change: Tensor, coefficients: Tensor, x: Tensor) -> Tensor:
    """The derivative of `sum_series` as the matrix moves along the CSR matrix ``change``."""
    terms, slopes = (x, matrix @ x), (torch.zeros_like(x), change @ x)
    total = torch.zeros_like(x)
    for coefficient in coefficients[1:]:
        total.addcmul_(slopes[1], coefficient)
        slopes = slopes[1], 2 * (matrix @ slopes[1] + change @ terms[1]) - slopes[0]
        terms = terms[1], 2 * (matrix @ terms[1]) - terms[0]
    return total


class _Series(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, coefficients: Tensor, x: Tensor, pattern: Pattern
    ) -> Tensor:
        total, *ends = sum_series(csr(pattern, values), coefficients, x)
        ctx.pattern = pattern
        ctx.save_for_backward(values, coefficients, *ends)
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, coefficients, *ends = ctx.saved_tensors
        matrix = csr(ctx.pattern, values)
        return *series_adjoint(matrix, coefficients, ends, grad, ctx.needs_input_grad), None
