"""The undirected graph behind a PyG ``edge_index``, with one parameter per edge."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.errors import GraphError
from bgrasp_pyg.limits import check_graph_size
from bgrasp_pyg.movable import Movable
from bgrasp_pyg.nn.validation import check_directions_agree, check_edge_index, check_edge_weight


@dataclass(frozen=True)
class Graph(Movable):
    """Edges in the order, and the direction, of their first appearance in the input.

    An edge may be given in one direction or in both. Self-loops are ignored. Repeats of one
    direction are one edge, whose given weights add up.

    Attributes:
        edges: ``[2, E]``, each edge once.
        edge_index: The input, as it was given.
        edge_of: For each column of ``edge_index``, its edge; -1 for a self-loop.
        share: For each column, its part of its edge's weight: 1, unless it is repeated.
        prior_weight: ``[E]``, the weights given with the input, which centre the prior.
    """

    node_names: list[str]
    edges: Tensor
    edge_index: Tensor
    edge_of: Tensor
    share: Tensor
    prior_weight: Tensor | None = None
    pos: Tensor | None = None

    @classmethod
    def of(cls, data: Any, num_nodes: int) -> "Graph":
        """Reads ``edge_index``, and ``edge_weight``, ``node_names`` and ``pos`` where present."""
        edge_index = getattr(data, "edge_index", None)
        if edge_index is None:
            raise GraphError("The data have no edge_index; give the graph as a [2, edges] tensor.")
        check_edge_index(edge_index, num_nodes)
        check_graph_size(num_nodes, edge_index.size(1) // 2)
        edge_index = edge_index.detach().cpu().long().as_subclass(Tensor)
        source, target = edge_index.numpy()

        columns = np.flatnonzero(source != target)
        pairs = (np.minimum(source, target) * num_nodes + np.maximum(source, target))[columns]
        _, first, label = np.unique(pairs, return_index=True, return_inverse=True)
        edge_of = np.full(len(source), -1)
        edge_of[columns] = np.argsort(np.argsort(first))[label]
        edges = edge_index[:, torch.from_numpy(columns[np.sort(first)])]
        _, direction, repeats = np.unique(
            source * num_nodes + target, return_inverse=True, return_counts=True
        )
        graph = cls(
            _node_names(getattr(data, "node_names", None), num_nodes),
            edges,
            edge_index,
            torch.from_numpy(edge_of),
            torch.from_numpy((source != target) / repeats[direction]),
            pos=_positions(getattr(data, "pos", None), num_nodes),
        )
        if getattr(data, "edge_weight", None) is not None:
            vars(graph)["prior_weight"] = graph.per_edge(data.edge_weight)
        return graph

    @property
    def num_nodes(self) -> int:
        return len(self.node_names)

    @property
    def num_edges(self) -> int:
        return self.edges.size(1)

    def edge_ends(self) -> tuple[list[str], list[str]]:
        sources, targets = ([self.node_names[i] for i in end] for end in self.edges.tolist())
        return sources, targets

    def edge_names(self) -> list[str]:
        return [f"{source} - {target}" for source, target in zip(*self.edge_ends(), strict=True)]

    def per_edge(self, edge_weight: Any) -> Tensor:
        """From weights aligned with ``edge_index`` to one weight per edge."""
        weight = torch.as_tensor(edge_weight, dtype=torch.float64).detach().cpu()
        check_edge_weight(weight, self.edge_index)
        real = self.edge_of >= 0
        edge = self.edge_of[real]
        slot = (self.edge_index[0, real] != self.edges[0, edge]).long() * self.num_edges + edge
        sums = weight.new_zeros(2 * self.num_edges).index_add(0, slot, weight[real]).view(2, -1)
        given = torch.bincount(slot, minlength=2 * self.num_edges).view(2, -1) > 0
        sums = torch.where(given, sums, sums.flip(0))
        ends = (self.edges.flatten(), self.edges.flip(0).flatten())
        check_directions_agree(*ends, sums.flatten(), sums.flip(0).flatten())
        return sums.mean(0)

    def per_column(self, weights: Tensor) -> Tensor:
        """From ``[..., E]`` to weights aligned with ``edge_index``; self-loops get 0."""
        return weights[..., self.edge_of] * self.share


def _node_names(names: Any, num_nodes: int) -> list[str]:
    names = [str(name) for name in (range(num_nodes) if names is None else names)]
    if len(names) != num_nodes:
        raise GraphError(f"node_names has {len(names)} names for {num_nodes} nodes; give one each.")
    if len(set(names)) < num_nodes:
        repeated = Counter(names).most_common(1)[0][0]
        raise GraphError(f"node_names holds {repeated!r} more than once; rename one of them.")
    return names


def _positions(pos: Any, num_nodes: int) -> Tensor | None:
    if pos is None:
        return None
    pos = torch.as_tensor(pos, dtype=torch.float64).detach().cpu()
    if pos.dim() != 2 or len(pos) != num_nodes or pos.size(1) < 2 or not pos.isfinite().all():
        raise GraphError(
            f"pos must hold finite coordinates with shape [{num_nodes}, 2]; got {list(pos.shape)}."
        )
    return pos[:, :2]
