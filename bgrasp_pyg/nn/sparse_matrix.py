"""A symmetric sparse matrix whose products are differentiable in its values."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from bgrasp_pyg.nn.pattern import Pattern


def csr(pattern: Pattern, values: Tensor) -> Tensor:
    size = (pattern.num_nodes, pattern.num_nodes)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(
            pattern.rowptr, pattern.col, values, size, device=values.device, check_invariants=False
        )


def sampled_product(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The entries of ``left @ right.T`` that lie in the CSR ``matrix``'s pattern."""
    return torch.sparse.sampled_addmm(matrix, left, right.T, beta=0).values()


@dataclass(frozen=True)
class SparseMatrix:
    pattern: Pattern
    values: Tensor

    def shifted(self, shift: Tensor | float) -> "SparseMatrix":
        """This matrix plus ``shift`` times the identity."""
        on_diagonal = self.values.new_ones(self.pattern.num_nodes) * shift
        return SparseMatrix(
            self.pattern, self.values.index_add(0, self.pattern.diagonal, on_diagonal)
        )

    def diagonal(self) -> Tensor:
        return self.values[self.pattern.diagonal]

    def to_dense(self) -> Tensor:
        size = self.pattern.num_nodes
        entries = (self.pattern.row, self.pattern.col)
        return self.values.new_zeros(size, size).index_put(entries, self.values)

    def __matmul__(self, x: Tensor) -> Tensor:
        return _Product.apply(self.values, x, self.pattern)


class _Product(torch.autograd.Function):
    """torch's own backward builds a dense gradient or a tensor of edges by channels."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, x: Tensor, pattern: Pattern) -> Tensor:
        x = x.contiguous()
        ctx.pattern = pattern
        ctx.save_for_backward(values, x)
        return csr(pattern, values) @ x

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, x = ctx.saved_tensors
        matrix, grad = csr(ctx.pattern, values), grad.contiguous()
        grad_values = sampled_product(matrix, grad, x) if ctx.needs_input_grad[0] else None
        return grad_values, matrix @ grad if ctx.needs_input_grad[1] else None, None
