"""The graph behind a PyG ``edge_index``, with one parameter per edge."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.limits import check_graph_size
from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.errors import GraphError
from bgrasp_pyg.nn.validation import check_directions_agree, check_edge_index, check_edge_weight


@dataclass(frozen=True)
class Graph(Movable):
    """Edges in the order, and the direction, of their first appearance in the input.

    An edge may be given in one direction or in both. Self-loops are ignored. Repeats of one
    direction are one edge, whose given weights add up. In a ``directed`` graph each direction is
    an edge of its own.

    Attributes:
        edges: ``[2, E]``, each edge once.
        edge_index: The input, as it was given.
        edge_of: For each column of ``edge_index``, its edge; -1 for a self-loop.
        share: For each column, its part of its edge's weight: 1, unless it is repeated.
        prior_weight: ``[E]``, the weights given with the input, which centre the prior.
        neighbours: ``[2, pairs]``, the given pairs, where they are not ``edges`` itself.
        features: ``[E, F]``, the mean of ``edge_attr`` over each edge's columns.
        node_features: The data's ``x``, for an ``edge_model`` that takes it.
        is_unknown: No edge list was given, so the edges are only candidates.
        prior_probability: ``[E]``, that each edge exists; NaN where the user has not said.
        forbidden: ``[2, count]``, the edges that were left out as their probability is 0.
    """

    node_names: list[str]
    edges: Tensor
    edge_index: Tensor
    edge_of: Tensor
    share: Tensor
    prior_weight: Tensor | None = None
    pos: Tensor | None = None
    neighbours: Tensor | None = None
    directed: bool = False
    is_unknown: bool = False
    features: Tensor | None = None
    feature_names: Sequence[str] = ()
    node_features: Tensor | None = None
    prior_probability: Tensor | None = None
    forbidden: Tensor | None = None

    @classmethod
    def of(cls, data: Any, num_nodes: int, directed: bool | str = False) -> "Graph":
        """Reads ``edge_index``, and ``edge_weight``, ``node_names`` and ``pos`` where present.

        ``directed`` is as in `Model`.
        """
        edge_index = getattr(data, "edge_index", None)
        is_unknown = bool(getattr(data, "candidates", False))
        if edge_index is None and not is_unknown:
            raise GraphError(
                "The data have no edge_index; give the graph as a [2, edges] tensor, or set "
                "candidates=True on the data to have every pair considered."
            )
        if edge_index is None:
            edge_index = torch.zeros(2, 0, dtype=torch.long)  # `fit` chooses the pairs.
        check_edge_index(edge_index, num_nodes)
        check_graph_size(num_nodes, edge_index.size(1) // 2)
        edge_index = torch.from_numpy(edge_index.detach().cpu().long().numpy())
        names = _node_names(getattr(data, "node_names", None), num_nodes)
        graph = dataclasses.replace(
            cls.between(names, edge_index, directed, getattr(data, "edge_listed", None)),
            pos=_positions(getattr(data, "pos", None), num_nodes),
            is_unknown=is_unknown,
        )
        if getattr(data, "edge_weight", None) is not None:
            vars(graph)["prior_weight"] = graph.per_edge(data.edge_weight)
        if (stated := getattr(data, "prior_probability", None)) is not None:
            graph = graph.with_probabilities(edge_index, _probabilities(stated, edge_index))
        return graph

    def with_probabilities(self, ends: Tensor, stated: Tensor) -> "Graph":
        """``stated`` gives the prior probability of each column of ``ends``, or NaN."""
        known: dict[tuple[int, int], float] = {}
        for (source, target), value in zip(ends.T.tolist(), stated.tolist(), strict=True):
            for key in [(source, target), (target, source)][: 2 - self.directed]:
                if not math.isnan(value) and known.setdefault(key, value) != value:
                    names = " and ".join(repr(self.node_names[end]) for end in key)
                    raise GraphError(
                        f"The edge between {names} has the prior probabilities {known[key]:g} and "
                        f"{value:g}; give one, or set model.directed=true."
                    )
        own = stated.new_tensor([known.get((s, t), math.nan) for s, t in self.edges.T.tolist()])
        graph = dataclasses.replace(self, prior_probability=own, forbidden=ends[:, stated == 0])
        return graph.with_edges((own != 0).numpy())

    def with_edges(self, keep: np.ndarray) -> "Graph":
        """With the edges of the mask alone. The input's columns for the others get the weight 0."""
        if keep.all():
            return self
        places = torch.from_numpy(np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1))
        edges, edge_of = self.edges[:, keep], places[self.edge_of]
        changes: dict[str, Any] = {
            name: values[keep]
            for name in ("prior_weight", "features", "prior_probability")
            if (values := getattr(self, name)) is not None
        }
        if self.directed:
            changes["neighbours"] = Graph.between(self.node_names, edges).edges
        share = self.share * (edge_of >= 0)
        return dataclasses.replace(self, edges=edges, edge_of=edge_of, share=share, **changes)

    def with_features(self, data: Any) -> "Graph":
        """From ``edge_attr``, ``edge_attr_names`` and ``x``."""
        if (given := getattr(data, "edge_attr", None)) is None:
            return self
        values = torch.as_tensor(given).detach().cpu().double()
        if len(values) != self.edge_index.size(1) or not values.isfinite().all():
            raise GraphError(
                f"edge_attr must be finite, with a row for each of the {self.edge_index.size(1):,} "
                f"columns of edge_index; got shape {list(values.shape)}."
            )
        values, is_real = values.reshape(len(values), -1), self.edge_of >= 0
        sums = values.new_zeros(self.num_edges, values.size(1))
        sums.index_add_(0, self.edge_of[is_real], values[is_real])
        counts = torch.bincount(self.edge_of[is_real], minlength=self.num_edges)[:, None]
        means = sums / counts.clamp_min(1)
        names = getattr(data, "edge_attr_names", None) or range(values.size(1))
        if len(set(map(str, names))) != values.size(1):
            raise GraphError(f"edge_attr_names must hold {values.size(1)} different names.")
        x = getattr(data, "x", None)
        return dataclasses.replace(
            self,
            features=torch.where(counts > 0, means, means[self.reversed_edges()]),
            feature_names=tuple(map(str, names)),
            node_features=None if x is None else torch.as_tensor(x).detach().cpu().double(),
        )

    @classmethod
    def between(
        cls, names: list[str], edge_index: Tensor, directed: bool | str = False, listed: Any = None
    ) -> "Graph":
        """``listed`` marks the columns that the user gave, where others only mirror them."""
        source, target = edge_index.numpy()
        size, is_edge = len(names), source != target
        ordered = source * size + target
        pairs, edge_of = _distinct(
            edge_index, np.minimum(ordered, target * size + source), np.flatnonzero(is_edge)
        )
        edges = pairs
        if directed == "listed":
            if listed is not None:
                is_edge = is_edge & torch.as_tensor(listed).cpu().bool().numpy()
            edges, edge_of = _distinct(edge_index, ordered, np.flatnonzero(is_edge))
        elif directed:
            edges = torch.stack([pairs, pairs.flip(0)], dim=2).flatten(1)
            is_reversed = source[is_edge] != pairs[0].numpy()[edge_of[is_edge]]
            edge_of[is_edge] = 2 * edge_of[is_edge] + is_reversed
        _, direction, repeats = np.unique(ordered, return_inverse=True, return_counts=True)
        columns = torch.from_numpy(edge_of), torch.from_numpy(is_edge / repeats[direction])
        neighbours = pairs if directed else None
        return cls(
            names, edges, edge_index, *columns, neighbours=neighbours, directed=bool(directed)
        )

    @property
    def pairs(self) -> Tensor:
        """``[2, pairs]``: the neighbours, each once, whatever the model makes of them."""
        return self.edges if self.neighbours is None else self.neighbours

    def uncoupled(self) -> "Graph":
        """The same nodes and neighbours, with no weight to infer."""
        bare = dataclasses.replace(
            self, prior_weight=None, features=None, directed=False, prior_probability=None
        )
        return dataclasses.replace(bare, edges=self.edges[:, :0], neighbours=self.pairs)

    def reversed_edges(self) -> np.ndarray:
        """For each edge, the edge that runs the other way; -1 if there is none."""
        source, target = self.edges.numpy()
        keys, wanted = source * self.num_nodes + target, target * self.num_nodes + source
        order = np.argsort(keys)
        found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        return np.where(keys[found] == wanted, found, -1)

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
        link = "->" if self.directed else "-"
        return [f"{a} {link} {b}" for a, b in zip(*self.edge_ends(), strict=True)]

    def per_edge(self, edge_weight: Any, is_truth: bool = False) -> Tensor:
        """From weights aligned with ``edge_index`` to one weight per edge.

        A direction that is not listed takes the other's weight; in a directed truth it is 0. An
        undirected edge's two directions must agree, except in a truth, which takes their mean.
        """
        weight = torch.as_tensor(edge_weight, dtype=torch.float64).detach().cpu()
        check_edge_weight(weight, self.edge_index)
        real = self.edge_of >= 0
        edge = self.edge_of[real]
        if self.directed:
            sums = weight.new_zeros(self.num_edges).index_add(0, edge, weight[real])
            is_listed = torch.bincount(edge, minlength=self.num_edges) > 0
            return sums if is_truth else torch.where(is_listed, sums, sums[self.reversed_edges()])
        slot = (self.edge_index[0, real] != self.edges[0, edge]).long() * self.num_edges + edge
        sums = weight.new_zeros(2 * self.num_edges).index_add(0, slot, weight[real]).view(2, -1)
        given = torch.bincount(slot, minlength=2 * self.num_edges).view(2, -1) > 0
        sums = torch.where(given, sums, sums.flip(0))
        ends = (self.edges.flatten(), self.edges.flip(0).flatten())
        if not is_truth:
            check_directions_agree(*ends, sums.flatten(), sums.flip(0).flatten())
        return sums.mean(0)

    def per_column(self, weights: Tensor, self_loops: float = 0.0) -> Tensor:
        """From ``[..., E]`` to weights aligned with ``edge_index``."""
        is_loop = self.edge_index[0] == self.edge_index[1]
        return (weights[..., self.edge_of] * self.share).masked_fill(is_loop, self_loops)


def _distinct(
    edge_index: Tensor, keys: np.ndarray, columns: np.ndarray
) -> tuple[Tensor, np.ndarray]:
    """The first of ``columns`` with each key, and each column's place among those, or -1."""
    _, first, label = np.unique(keys[columns], return_index=True, return_inverse=True)
    edge_of = np.full(len(keys), -1)
    edge_of[columns] = np.argsort(np.argsort(first))[label]
    return edge_index[:, torch.from_numpy(columns[np.sort(first)])], edge_of


def _probabilities(given: Any, edge_index: Tensor) -> Tensor:
    values = torch.as_tensor(given, dtype=torch.float64).detach().cpu()
    if values.shape != edge_index.shape[1:] or ((values < 0) | (values > 1)).any():
        raise GraphError(
            f"prior_probability must lie between 0 and 1, or be NaN, for each of the "
            f"{edge_index.size(1):,} columns of edge_index; got shape {list(values.shape)}."
        )
    return values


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
