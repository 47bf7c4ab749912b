"""Sparse positive-definite solves, differentiated implicitly."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from bgrasp_pyg.errors import ConvergenceError
from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.sparse_matrix import SparseMatrix, csr, sampled_product

MAX_ITERATIONS = 20_000


def conjugate_gradient(matrix: SparseMatrix, rhs: Tensor, tolerance: float) -> Tensor:
    """``matrix^-1 rhs`` for ``rhs [N, C]``, to a relative residual of ``tolerance`` per column."""
    return _Solve.apply(matrix.values, rhs, matrix.pattern, tolerance)


def _iterate(pattern: Pattern, values: Tensor, rhs: Tensor, tolerance: float) -> Tensor:
    matrix, diagonal = csr(pattern, values), values[pattern.diagonal, None]
    tiny = torch.finfo(rhs.dtype).tiny
    # Columns of order one keep the squared norms below from underflowing.
    scale = rhs.abs().amax(0).clamp_min(tiny)
    residual = (rhs / scale).contiguous()
    goal = tolerance * residual.norm(dim=0)
    solution, direction = torch.zeros_like(residual), residual / diagonal
    energy = (residual * direction).sum(0)
    for _ in range(MAX_ITERATIONS):
        active = residual.norm(dim=0) > goal
        if not active.any():
            return solution * scale
        product = matrix @ direction
        step = active * energy / (direction * product).sum(0).clamp_min(tiny)
        solution.addcmul_(direction, step)
        residual.addcmul_(product, step, value=-1)
        preconditioned = residual / diagonal
        energy, last_energy = (residual * preconditioned).sum(0), energy
        direction = preconditioned + direction * (active * energy / last_energy.clamp_min(tiny))
    raise ConvergenceError(
        f"Conjugate gradients did not reach {tolerance:g} in {MAX_ITERATIONS} iterations; "
        'raise kappa or the tolerance, or use method="dense".'
    )


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, rhs: Tensor, pattern: Pattern, tolerance: float
    ) -> Tensor:
        solution = _iterate(pattern, values, rhs, tolerance)
        ctx.pattern, ctx.tolerance = pattern, tolerance
        ctx.save_for_backward(values, solution)
        return solution

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, solution = ctx.saved_tensors
        adjoint = _iterate(ctx.pattern, values, grad, ctx.tolerance)
        return -sampled_product(csr(ctx.pattern, values), adjoint, solution), adjoint, None, None
