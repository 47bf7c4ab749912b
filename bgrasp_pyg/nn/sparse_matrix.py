"""A symmetric sparse matrix whose products are differentiable in its values."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.primitive import Primitive, full_precision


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
        return Product.apply(self.values, x, self.pattern, True)


class Product(Primitive):
    """``A x``. torch's own backward builds a dense gradient or a tensor of edges by channels."""

    columns = 1

    @staticmethod
    def forward(values: Tensor, x: Tensor, pattern: Pattern, is_symmetric: bool) -> Tensor:
        with full_precision(x):
            return csr(pattern, values.contiguous()) @ x.contiguous()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (values, x), (pattern, is_symmetric) = ctx.saved_tensors, ctx.rest
        transposed = values if is_symmetric else values.index_select(0, pattern.mirror)
        return (
            Sampled.apply(grad, x, values, pattern) if ctx.needs_input_grad[0] else None,
            Product.apply(transposed, grad, *ctx.rest) if ctx.needs_input_grad[1] else None,
            None,
            None,
        )

    @staticmethod
    def jvp(ctx: Any, d_values: Tensor, d_x: Tensor, *_: None) -> Tensor:
        values, x = ctx.saved_tensors
        return Product.apply(d_values, x, *ctx.rest) + Product.apply(values, d_x, *ctx.rest)


class Sampled(Primitive):
    """The pattern's entries of ``left @ right.T``. ``like`` only saves allocating a matrix."""

    @staticmethod
    def forward(left: Tensor, right: Tensor, like: Tensor, pattern: Pattern) -> Tensor:
        with full_precision(left):
            matrix = csr(pattern, like.contiguous())
            return sampled_product(matrix, left.contiguous(), right.contiguous()).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (left, right, _), (pattern,) = ctx.saved_tensors, ctx.rest
        transposed = grad.index_select(0, pattern.mirror)
        pairs = ((grad, right), (transposed, left))
        return *(Product.apply(*pair, pattern, False) for pair in pairs), None, None

    @staticmethod
    def jvp(ctx: Any, d_left: Tensor, d_right: Tensor, *_: Any) -> Tensor:
        left, right, like = ctx.saved_tensors
        both = torch.cat([d_left, left], dim=1), torch.cat([right, d_right], dim=1)
        return Sampled.apply(*both, like, *ctx.rest)
