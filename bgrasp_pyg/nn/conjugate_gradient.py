"""Sparse positive-definite solves, differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from bgrasp_pyg.errors import ConvergenceError
from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.primitive import Primitive, full_precision
from bgrasp_pyg.nn.sparse_matrix import Product, Sampled, SparseMatrix, csr

MAX_ITERATIONS = 20_000


def conjugate_gradient(matrix: SparseMatrix, rhs: Tensor, tolerance: float) -> Tensor:
    """``matrix^-1 rhs`` for ``rhs [N, C]``, to a relative residual of ``tolerance`` per column."""
    solver = partial(_iterate, matrix.pattern, tolerance=tolerance)
    return Solve.apply(matrix.values, rhs, matrix.pattern, solver)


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


class Solve(Primitive):
    """``A^-1 rhs``, by ``solver(values, rhs)``."""

    columns = 1

    @staticmethod
    def forward(
        values: Tensor, rhs: Tensor, pattern: Pattern, solver: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        with full_precision(rhs):
            return solver(values, rhs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        Primitive.setup_context(ctx, (inputs[0], output, *inputs[2:]), output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, solution = ctx.saved_tensors
        adjoint = Solve.apply(values, grad, *ctx.rest)
        if not ctx.needs_input_grad[0]:
            return None, adjoint, None, None
        return -Sampled.apply(adjoint, solution, values, ctx.rest[0]), adjoint, None, None

    @staticmethod
    def jvp(ctx: Any, d_values: Tensor, d_rhs: Tensor, *_: None) -> Tensor:
        values, solution = ctx.saved_tensors
        change = d_rhs - Product.apply(d_values, solution, ctx.rest[0], True)
        return Solve.apply(values, change, *ctx.rest)
