"""The rates in the nodes' equations, after capacities, boundaries and delays have had their say."""

from typing import NamedTuple

import torch
from torch import Tensor


class Rates(NamedTuple):
    """``dF = -(diag(decay) + L(edges, weights)) F dt + inflow dt``.

    An inflow edge carries known readings of its source, so it is no part of the operator. Leading
    dimensions carry through.

    Attributes:
        edges, weights: ``[2, A]`` and ``[..., A]``.
        decay: ``[..., N]``.
        inflow_edges, inflow_weights: ``[2, C]`` and ``[..., C]``, from source to target.
        capacity: ``[..., N]``, by which the rates have been divided, and any force must be.
    """

    edges: Tensor
    weights: Tensor
    decay: Tensor
    directed: bool
    inflow_edges: Tensor
    inflow_weights: Tensor
    capacity: Tensor | None = None

    def one_way(self) -> "Rates":
        """The same rates with an edge for each direction."""
        if self.directed:
            return self
        edges = torch.cat([self.edges, self.edges.flip(0)], dim=1)
        weights = torch.cat([self.weights, self.weights], dim=-1)
        return self._replace(edges=edges, weights=weights, directed=True)

    def with_known(self, is_known: Tensor, idle_rate: float) -> "Rates":
        """With the nodes of the mask ``[N]`` taken as given (a Dirichlet condition).

        An edge from such a node adds its weight to its neighbour's decay, and becomes an inflow.
        The node's own state is cut off from the rest, and decays at ``idle_rate``.
        """
        arcs = self.one_way()
        enters = (is_known[arcs.edges[0]] & ~is_known[arcs.edges[1]]).nonzero()[:, 0]
        edges, weights = arcs.edges[:, enters], arcs.weights.index_select(-1, enters)
        inner = (~is_known[self.edges].any(0)).nonzero()[:, 0]
        is_free = (~is_known).to(self.decay)
        return self._replace(
            edges=self.edges[:, inner],
            weights=self.weights.index_select(-1, inner),
            decay=self.decay.index_add(-1, edges[1], weights) * is_free + idle_rate * (1 - is_free),
            inflow_edges=torch.cat([self.inflow_edges, edges], dim=1),
            inflow_weights=torch.cat([self.inflow_weights, weights], dim=-1),
        )

    def inflow(self, carried: Tensor) -> Tensor:
        """The force ``[rows, N]``, from what each inflow edge carries, ``[rows, C]``."""
        total = carried.new_zeros(len(carried), self.decay.size(-1))
        return total.index_add(1, self.inflow_edges[1], carried * self.inflow_weights)
