"""Laplacian assembly by scatter.

``normalization=None`` gives D - A and ``"sym"`` gives D^-1/2 (D - A) D^-1/2. An isolated
node's row is zero under both. Self-loops are ignored, and duplicate edges add up.
"""

from typing import Any

import torch
from torch import Tensor

from bgrasp_pyg.nn.pattern import Pattern
from bgrasp_pyg.nn.primitive import Primitive
from bgrasp_pyg.nn.sparse_matrix import SparseMatrix
from bgrasp_pyg.nn.validation import check_directions_agree


def sparse_laplacian(
    pattern: Pattern, edge_weight: Tensor, normalization: str | None = None
) -> SparseMatrix:
    """The Laplacian of a graph whose edges are listed in both directions, as PyG has them."""
    # Imported here because PyG takes seconds to load, and chain workers seldom need it.
    from torch_geometric.utils import scatter

    adjacency = scatter(edge_weight, pattern.slot, dim_size=pattern.row.numel())
    values = _OffDiagonal.apply(adjacency, pattern, True)
    degree = -scatter(values, pattern.row, dim_size=pattern.num_nodes)
    if normalization == "sym":
        scale = _inverse_root(degree)
        values = values * scale.index_select(0, pattern.row) * scale.index_select(0, pattern.col)
        degree = (degree > 0).to(degree.dtype)
    return SparseMatrix(pattern, values.index_add(0, pattern.diagonal, degree))


class _OffDiagonal(Primitive):
    """Minus the mean of each entry and its mirror, with zeros on the diagonal.

    Averaging gives the two directions equal gradients, whichever method follows. The map is its
    own transpose, so the backward can gather where autograd would scatter, far more slowly.
    """

    @staticmethod
    def forward(entries: Tensor, pattern: Pattern, are_weights: bool) -> Tensor:
        mirrored = entries.index_select(0, pattern.mirror)
        if are_weights:
            check_directions_agree(pattern.row, pattern.col, entries, mirrored)
        return mirrored.add_(entries).mul_(-0.5).index_fill_(0, pattern.diagonal, 0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.pattern = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _OffDiagonal.apply(grad, ctx.pattern, False), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _OffDiagonal.apply(tangent, ctx.pattern, False)


def dense_laplacian(
    edges: Tensor, weights: Tensor, num_nodes: int, normalization: str | None = None
) -> Tensor:
    """The ``[N, N]`` Laplacian of a graph whose ``edges [2, E]`` are listed once each."""
    flat = weights.new_zeros(num_nodes * num_nodes)
    half = flat.index_add(0, edges[0] * num_nodes + edges[1], weights).view(num_nodes, num_nodes)
    adjacency = half + half.T
    degree = adjacency.sum(1)
    laplacian = torch.diag(degree) - adjacency
    if normalization == "sym":
        scale = _inverse_root(degree)
        return laplacian * torch.outer(scale, scale)
    return laplacian


def directed_laplacian(edges: Tensor, weights: Tensor, num_nodes: int) -> Tensor:
    """``diag(in-weights) - A``, ``[N, N]``: each edge pulls its target toward its source."""
    flat = weights.new_zeros(num_nodes * num_nodes)
    pulls = flat.index_add(0, edges[1] * num_nodes + edges[0], weights).view(num_nodes, num_nodes)
    return torch.diag(pulls.sum(1)) - pulls


def spectral_bound(laplacian: SparseMatrix, normalization: str | None) -> float:
    """An upper bound on the eigenvalues: 2 under "sym", else the largest d_i + d_j of an edge."""
    if normalization == "sym":
        return 2.0
    pattern, degree = laplacian.pattern, laplacian.diagonal().detach()
    sums = (degree[pattern.row] + degree[pattern.col]).index_fill(0, pattern.diagonal, 0)
    return float(sums.max()) if sums.numel() else 0.0


def _inverse_root(degree: Tensor) -> Tensor:
    # An isolated node's row is zero whatever its scale; 1 keeps the gradient finite.
    return (degree + (degree == 0)).rsqrt()
