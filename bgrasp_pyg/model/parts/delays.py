"""Edges along which things take time to travel."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from bgrasp_pyg.linalg.convolution import convolve
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.given import series_lengths
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parts.inputs import Driving
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.rates import Rates
from bgrasp_pyg.model.scales import Scales

# The medians of the log-normal priors: a rate per step, a delay in steps, and a shape.
_RATE, _DELAY, _SHAPE, _SIGMA = 0.3, 4.0, 10.0, 1.5


class Delays(Driving):
    """Each node has its own ``response_rate`` r, and is fed its sources' earlier readings::

        dF[i] = (sum over edges j -> i of w (p * y[j])(t) - r[i] F[i]) dt + forcing

    p is the edge's distribution of delays: a gamma density on whole steps, whose mean is one step
    plus ``delay``. The steady gain is ``w / r``, which is free, so a river can add its tributaries.
    The travel time is p's mean plus ``1 / r``. The data fix it far better than either part.

    The sources' readings are used as their states, which adds no state but takes their noise for
    signal. The result names that approximation, with the share of noise in what the edges carry.
    """

    name = "delays"
    example: ClassVar[dict[str, Any]] = {"delays": True, "directed": True}
    without = "model.delays=false"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require(model.directed, "model.directed=true or listed, as a delay runs one way")
        self.require(not model.inertia, "inertia=false")
        self.require("decay" not in model.per_node, "per_node without decay, which it has anyway")
        is_plain = "capacity" not in model.per_node and problem.capacity is None
        self.require(is_plain, "nodes without capacities, as each has a rate of its own")
        self.step = problem.first_step

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.delays)

    def blocks(self, scales: Scales) -> list[Block]:
        def log_normal(name: str, dims: dict[str, Any], median: float) -> Block:
            return Block(name, dims, centre=math.log(median), scale=_SIGMA, positive=True)

        edges = {"edge": self.problem.graph.edge_names()}
        of_edges = [
            log_normal("delay", edges, _DELAY * self.step),
            log_normal("delay_shape", edges, _SHAPE),
        ]
        rates = log_normal("response_rate", self.nodes, _RATE / self.step)
        return [rates, *of_edges] if self.problem.graph.num_edges else [rates]

    def weights(self, weights: Tensor, values: Values) -> Tensor:
        """In the units of the readings. So the edge's own coordinate sets its steady gain.

        If nodes have units of their own, the prior takes them from the data. Inferred gains would
        tie that coordinate to them along a narrow, curved ridge, which no Gaussian follows.
        """
        weights = weights * self.step * self._target_rates(values)
        if "gain" not in values or self.given.sizes is None:
            return weights
        source, target = self.given.sizes[self.problem.graph.edges]
        return weights * target / source

    def rates(self, rates: Rates, values: Values) -> Rates:
        none = rates.edges[:, :0], rates.weights[..., :0]
        return Rates(*none, values["response_rate"], False, rates.edges, rates.weights)

    def force(self, values: Values, rates: Rates, when: When) -> Tensor | None:
        """Before a series starts, its sources are taken to stand at their first readings."""
        assert when.given is not None and when.series is not None
        if not self.problem.graph.num_edges:
            return None
        sources, taps, pieces = rates.inflow_edges[0], self.taps(values), []
        for own in (
            (when.given - self.given.centre).T[sources].split(series_lengths(when.series), 1)
        ):
            earlier = torch.cat([own[:, :1].expand(-1, taps.size(1)), own[:, :-1]], dim=1)
            pieces.append(convolve(taps, earlier.contiguous()))
        carried = torch.cat(pieces, dim=1).T
        if "gain" in values:
            carried = carried / values["gain"].index_select(0, rates.inflow_edges[1])
        return rates.inflow(carried)

    def taps(self, values: Values) -> Tensor:
        """p, ``[..., E, window]``: the share that arrives after 1, 2, ... steps."""
        beyond = values["delay"] / self.step
        # A mean between two steps needs a variance of up to a quarter.
        variance = 0.03 - torch.expm1(-4 * beyond) / 4 + beyond**2 / values["delay_shape"]
        mean, variance = beyond[..., None] + 0.5, variance[..., None]
        ratios = mean.new_tensor([k + 0.5 for k in range(self.given.window)]) / mean
        shape = mean**2 / variance
        density = torch.exp((shape - 1) * ratios.log() - shape * (ratios - 1))
        return density / density.sum(-1, keepdim=True)

    def travel_times(self, values: Values) -> Tensor:
        """``[..., E]``: the mean time from a change at the source to its effect at the target."""
        taps = self.taps(values)
        lags = taps.new_tensor(range(1, taps.size(-1) + 1))
        return self.step * (taps @ lags) + 1 / self._target_rates(values)

    def steady_gains(self, weights: Tensor, values: Values) -> Tensor:
        """``[..., E]``: the target's lasting change per unit of the source's, as they are read."""
        return weights / self._target_rates(values)

    def fed_back(
        self,
        weights: Tensor,
        values: Values,
        y: Tensor,
        assumed: Tensor,
        is_free: Tensor | None = None,
    ) -> Tensor:
        """Paths ``[..., rows, N]`` in which each source passes on its own simulated readings.

        ``y`` was found as if the sources had read ``assumed``. The system is linear, so the
        response to the difference is added, a row at a time. Only the nodes of the mask ``is_free``
        change, which by default are all but the boundary. The parameters may have y's leading
        dimensions.
        """
        source, target = self.problem.graph.edges
        if not len(source):
            return y
        scaled = self.step * values["response_rate"]
        kept, whole = torch.exp(-scaled), -torch.expm1(-scaled)
        later = 1 - whole / scaled  # As in `LinearSystem.response`, times the rate.
        taps = (self.taps(values) * self.steady_gains(weights, values)[..., None]).flip(-1).mT
        is_free, window = (~self.given.is_boundary if is_free is None else is_free), taps.size(-2)
        y, state, force = y.clone(), 0 * y[..., 0, :], 0 * y[..., 0, :]
        differences = y.new_zeros(*y.shape[:-1], len(source))
        for row in range(y.size(-2)):
            earlier = differences[..., max(row - window, 0) : row, :]
            carried = (earlier * taps[..., window - earlier.size(-2) :, :]).sum(-2)
            last, force = force, torch.zeros_like(force).index_add(-1, target, carried)
            state = kept * state + (whole - later) * last + later * force
            y[..., row, :] += state * is_free
            differences[..., row, :] = (y[..., row, :] - assumed[..., row, :])[..., source]
        return y

    def guess(self, rest: Tensor, blocks: dict[str, Block]) -> tuple[Values, Tensor]:
        """The likelihood has many modes in a delay, so each starts from its `Lags`."""
        source, target = self.problem.graph.edges
        if not len(source) or self.given.lags is None:
            return {}, rest
        lags = self.given.lags[source, target].clamp_min(2.0)
        shortest = torch.full_like(self.given.centre, 3 / _RATE)
        shortest = shortest.scatter_reduce(0, target, lags, "amin")
        delay = (lags - 1 - shortest[target] / 3).clamp_min(0.5)
        guessed = {"delay": self.step * delay, "response_rate": 3 / (self.step * shortest)}
        return {name: blocks[name].normal(guessed) for name in guessed}, rest

    def _target_rates(self, values: Values) -> Tensor:
        return values["response_rate"].index_select(-1, self.problem.graph.edges[1])
