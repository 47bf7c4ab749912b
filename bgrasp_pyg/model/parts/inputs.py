"""What drives a network from outside: nodes whose readings are given, and covariates that force."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.given import Given, series_lengths
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.rates import Rates
from bgrasp_pyg.model.scales import Scales


class Driving(Part):
    """A part that forces the nodes with known values. The system is linear, so their response
    adds to the readings' mean, and the filter sees only what is left."""

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_plain_rates()
        self.require(model.readings == "gaussian", "readings=gaussian")
        self.require(problem.observation_operator is None, "nodes that are read directly")
        self.require(len(problem.timeline.steps) == 1, "even time steps, as data.resample gives")
        if problem.given is None:
            raise SettingError(
                f"The part {self.name} takes its values from real readings, so it can only be "
                "fitted; Posterior.simulate runs a fitted model."
            )
        self.given: Given = problem.given


class Boundary(Driving):
    """An edge to a node whose readings u are given adds w to its neighbour's decay, and ``w u`` to
    its drift. Between readings, u is linear."""

    name = "boundary"
    example: ClassVar[dict[str, Any]] = {"boundary": ["0"]}
    without = "model.boundary=[]"

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.boundary)

    def rates(self, rates: Rates, values: Values) -> Rates:
        return rates.with_known(self.given.is_boundary, 1 / self.problem.first_step)

    def force(self, values: Values, rates: Rates, when: When) -> Tensor | None:
        assert when.given is not None and when.series is not None
        if self.model.delays:  # That part carries every edge.
            return None
        departures = (when.given - self.given.centre) / values.get("gain", 1.0)
        return pull_of(departures, values, rates, when.series, self.problem.first_step)


def pull_of(states: Tensor, values: Values, rates: Rates, series: Tensor, step: float) -> Tensor:
    """The force ``[rows, N]`` of the known nodes, from their ``states [rows, N]``."""
    carried = states.index_select(1, rates.inflow_edges[0])
    if "viscous_damping" in values:  # An edge's damper pulls with its source's velocity.
        ends = torch.tensor(series_lengths(series)).cumsum(0) - 1
        rows = torch.arange(len(states))
        later = rows + ~torch.isin(rows, ends)
        earlier = rows - (~torch.isin(rows - 1, ends) & (rows > 0)).long()
        spans = (step * (later - earlier).clamp_min(1)).to(carried)[:, None]
        ahead, behind = (carried.index_select(0, own.to(series.device)) for own in (later, earlier))
        carried = carried + values["viscous_damping"] * (ahead - behind) / spans
    return rates.inflow(carried)


class Inputs(Driving):
    """A covariate u forces a node by ``input_gain * (u - its mean)``, and travels along the edges
    from there. Each pair of a covariate and a node has its own gain."""

    name = "inputs"
    example: ClassVar[dict[str, Any]] = {"inputs": {"covariate 0": ["1", "2"]}}
    without = "model.inputs={}"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require(model.kappa != 0, "kappa above 0")
        assert problem.covariates is not None
        pairs = [(name, node) for name, nodes in model.inputs.items() for node in nodes]
        self.labels = [f"{name} -> {node}" for name, node in pairs]
        self.columns = torch.tensor([problem.covariates.names.index(name) for name, _ in pairs])
        self.targets = torch.tensor([problem.graph.node_names.index(node) for _, node in pairs])

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.inputs)

    def blocks(self, scales: Scales) -> list[Block]:
        """An input of one sd may well cause a typical change within a step."""
        assert self.given.input_sd is not None
        spread = self.given.input_sd[self.targets % len(self.given.input_sd), self.columns]
        size = 2 * scales.change / scales.time ** (1 + bool(self.model.inertia))
        capacity = 1.0 if self.problem.capacity is None else self.problem.capacity[self.targets]
        return [Block("input_gain", {"input": self.labels}, scale=size * capacity / spread)]

    def force(self, values: Values, rates: Rates, when: When) -> Tensor:
        assert when.covariates is not None and self.given.input_centre is not None
        departures = when.covariates - self.given.input_centre
        forces = (
            departures[:, self.targets % departures.size(1), self.columns] * values["input_gain"]
        )
        total = forces.new_zeros(len(forces), rates.decay.size(-1))
        total = total.index_add(1, self.targets, forces)
        return total if rates.capacity is None else total / rates.capacity
