"""The forms in which the layer takes features and graphs."""

import torch
from torch import Tensor

from bgrasp_pyg.errors import DataError, GraphError
from bgrasp_pyg.nn.primitive import is_autocast


def as_columns(x: Tensor) -> Tensor:
    """``[N]`` or ``[..., N, C]`` as ``[N, columns]``, in a precision that the layer works in."""
    if not isinstance(x, Tensor):
        raise DataError(f"x must be a tensor; got {type(x).__name__}. Use torch.as_tensor.")
    if x.dtype in (torch.float16, torch.bfloat16) and is_autocast(x):
        x = x.float()
    if x.dim() == 0 or x.dtype not in (torch.float32, torch.float64):
        raise DataError(
            "x must be float32 or float64 with shape [nodes] or [..., nodes, channels]; "
            f"got {x.dtype} with shape {list(x.shape)}."
        )
    return x[:, None] if x.dim() == 1 else x.movedim(-2, 0).flatten(1)


def shaped_like(columns: Tensor, x: Tensor) -> Tensor:
    """The inverse of `as_columns`."""
    if x.dim() == 1:
        return columns.reshape(x.shape)
    return columns.reshape(x.movedim(-2, 0).shape).movedim(0, -2).contiguous()


def as_edges(graph: Tensor, weight: Tensor | None, num_nodes: int) -> tuple[Tensor, Tensor | None]:
    """A plain ``edge_index`` and its weights, also from an ``EdgeIndex`` or a sparse adjacency."""
    if not isinstance(graph, Tensor):
        raise GraphError(f"edge_index must be a tensor; got {type(graph).__name__}.")
    if not isinstance(weight, Tensor | None):
        raise GraphError(
            f"edge_weight must be a tensor; got {type(weight).__name__}. Use torch.as_tensor."
        )
    if graph.layout == torch.strided:
        return graph.as_tensor() if hasattr(graph, "as_tensor") else graph, weight
    if weight is not None:
        raise GraphError("A sparse adjacency holds its own weights; leave edge_weight out.")
    if graph.shape != (num_nodes, num_nodes):
        raise GraphError(
            f"The adjacency has shape {list(graph.shape)}, but x has {num_nodes} nodes; give x "
            "the shape [nodes] or [..., nodes, channels]."
        )
    entries = graph.to_sparse_coo().coalesce()
    return entries.indices(), entries.values()
