"""Functions of a dense symmetric matrix, with gradients that survive repeated eigenvalues."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from bgrasp_pyg.errors import NumericalError


class Spectrum:
    r"""One eigendecomposition of a positive semi-definite matrix, for any number of functions.

    The gradient of :math:`f(L)` is :math:`V (D \circ (V^\top G V)) V^\top`, where :math:`D`
    holds the divided differences of :math:`f`. It never passes through the eigenvectors, whose
    own gradient is infinite where eigenvalues repeat.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        try:
            values, self.vectors = torch.linalg.eigh(matrix.detach())
        except torch.linalg.LinAlgError as error:
            raise NumericalError(
                "The eigendecomposition failed; check that the weights are finite."
            ) from error
        self.values = values.clamp_min(0)

    def tracked_values(self) -> Tensor:
        """The eigenvalues with a gradient, valid in sums that treat them all alike (traces)."""
        rayleigh = ((self.matrix @ self.vectors) * self.vectors).sum(0)
        return self.values + (rayleigh - rayleigh.detach())

    def function(self, function: Callable[[Tensor], Tensor], count: int | None = None) -> Tensor:
        """``f(L)`` for an elementwise ``f``, differentiable in L and in whatever ``f`` reads.

        With ``count``, ``f`` gets that many rows of eigenvalues and gives as many matrices.
        """
        points = self.values if count is None else self.values.expand(count, -1)
        values, slopes = function(points), None
        if self.matrix.requires_grad and torch.is_grad_enabled():
            points = points.clone().requires_grad_()
            total = (function(points) + 0 * points).sum()
            (slopes,) = torch.autograd.grad(total, points, retain_graph=True)
        return _MatrixFunction.apply(self.matrix, values, slopes, self.values, self.vectors)


def divided_differences(points: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """``(f_i - f_j) / (x_i - x_j)``, or the mean slope where that quotient would cancel."""
    tolerance = torch.finfo(points.dtype).eps ** (1 / 3)
    gaps = points[:, None] - points
    close = gaps.abs() <= tolerance * (points[:, None] + points + tolerance * points[-1:])
    quotients = (values[..., None] - values[..., None, :]) / gaps.masked_fill(close, 1)
    return torch.where(close, (slopes[..., None] + slopes[..., None, :]) / 2, quotients)


class _MatrixFunction(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        matrix: Tensor,
        values: Tensor,
        slopes: Tensor | None,
        points: Tensor,
        vectors: Tensor,
    ) -> Tensor:
        ctx.save_for_backward(values, slopes, points, vectors)
        return (vectors * values[..., None, :]) @ vectors.T

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, slopes, points, vectors = ctx.saved_tensors
        rotated = vectors.T @ grad @ vectors
        grad_matrix = None
        if ctx.needs_input_grad[0]:
            weighted = divided_differences(points, values, slopes) * (rotated + rotated.mT) / 2
            grad_matrix = vectors @ weighted.sum_to_size(vectors.shape) @ vectors.T
        return grad_matrix, rotated.diagonal(dim1=-2, dim2=-1), None, None, None
