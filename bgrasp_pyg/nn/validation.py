"""Checks of ``edge_index`` and ``edge_weight``."""

import torch
from torch import Tensor

from bgrasp_pyg.errors import DirectionError, GraphError

NORMALIZATIONS = (None, "sym")
SYMMETRY_TOLERANCE = 1e-4


def check_edge_index(edge_index: Tensor, num_nodes: int) -> None:
    if not isinstance(edge_index, Tensor):
        raise GraphError(f"edge_index must be a tensor; got {type(edge_index).__name__}.")
    if edge_index.dim() != 2 or edge_index.size(0) != 2:
        raise GraphError(f"edge_index must have shape [2, edges]; got {list(edge_index.shape)}.")
    if edge_index.dtype not in (torch.int32, torch.int64):
        raise GraphError(f"edge_index must hold integers; got {edge_index.dtype}. Call .long().")
    if edge_index.numel() == 0:
        return
    for index in map(int, torch.aminmax(edge_index)):
        if not 0 <= index < num_nodes:
            raise GraphError(
                f"edge_index holds node {index}, but the graph has {num_nodes} nodes; "
                f"number them from 0 to {num_nodes - 1}."
            )


def check_edge_weight(edge_weight: Tensor, edge_index: Tensor) -> None:
    if edge_weight.shape != (edge_index.size(1),):
        raise GraphError(
            f"edge_weight must have shape [{edge_index.size(1)}], one value per column of "
            f"edge_index; got {list(edge_weight.shape)}."
        )
    if edge_weight.numel() == 0:
        return
    weight = edge_weight.detach()
    lowest, highest = torch.aminmax(weight)
    if not (lowest >= 0 and highest < torch.inf):
        edge = int((~(weight.isfinite() & (weight >= 0))).nonzero()[0])
        source, target = edge_index[:, edge].tolist()
        raise GraphError(
            f"Edge ({source}, {target}) has weight {float(weight[edge]):g}; weights must be "
            "finite and not negative."
        )


def check_directions_agree(row: Tensor, col: Tensor, forward: Tensor, backward: Tensor) -> None:
    """Raises unless each edge (row, col) weighs the same in both directions."""
    # Every pair appears in both orders, so one inequality covers both signs.
    differs = forward.detach() * (1 - SYMMETRY_TOLERANCE) > backward.detach()
    if differs.any():
        edge = int(differs.nonzero()[0])
        source, target = int(row[edge]), int(col[edge])
        raise DirectionError(
            f"Edge ({source}, {target}) has weight {forward[edge].item():g} but "
            f"({target}, {source}) has {backward[edge].item():g}; the graph is undirected, "
            "so give both directions the same weight. For a fit, as_data(data, directions=...) can "
            "average or ignore them."
        )
