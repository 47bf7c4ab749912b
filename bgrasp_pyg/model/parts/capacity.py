"""Nodes that hold more or less of what flows between them."""

from typing import Any, ClassVar

from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.rates import Rates
from bgrasp_pyg.model.scales import Scales

_SPREAD = LogNormal(0.5, 0.7)


class Capacity(Part):
    """``C dF = -K F dt + ...``: a node's capacity divides its rates, so a weight is a conductance.

    The data show only ratios of weights to capacities. So capacities that are inferred have the
    geometric mean 1 over the nodes that are not a boundary.
    """

    name = "capacity"
    example: ClassVar[dict[str, Any]] = {"per_node": ["capacity"]}
    without = "model.per_node without it, and no capacity column"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_plain_rates()
        is_identified = problem.capacity is not None or not model.directed
        self.require(is_identified, "undirected edges or given capacities")

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return "capacity" in model.per_node or problem.capacity is not None

    def blocks(self, scales: Scales) -> list[Block]:
        if self.problem.capacity is not None:
            return []
        names = [n for n in self.problem.graph.node_names if n not in self.model.boundary]
        dims = {"inner_node": names} if self.model.boundary else self.nodes
        factors = Block("capacity", dims, positive=True, spread="capacity_spread", common=-1.0)
        return [Block("capacity_spread", prior=_SPREAD), factors]

    def rates(self, rates: Rates, values: Values) -> Rates:
        capacity = values.get("capacity", self.problem.capacity)
        assert capacity is not None
        if "capacity" in values and (given := self.problem.given) is not None:
            ones = capacity.new_ones(*capacity.shape[:-1], len(given.centre))
            capacity = ones.index_copy(-1, (~given.is_boundary).nonzero()[:, 0], capacity)
        rates = rates.one_way()
        weights = rates.weights / capacity.index_select(-1, rates.edges[1])
        return rates._replace(weights=weights, decay=rates.decay / capacity, capacity=capacity)
