"""The model's likelihood as a loss, for any network that gives edge weights."""

import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch_geometric.data import Data

from bgrasp_pyg._internal.checks import check_number
from bgrasp_pyg.datasets.channels import each_channel
from bgrasp_pyg.datasets.convert import as_data
from bgrasp_pyg.errors import DataError, GraphError
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.automatic import FIRST_STATE_SD
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.nn.validation import check_edge_index, check_edge_weight


class DiffusionLoss(torch.nn.Module):
    """The plain model's negative log-likelihood per reading, at steps of ``dt``.

    It is differentiable in the weights and in the readings, so it can train a network that gives
    either. Its own parameters are ``log_kappa``, ``log_forcing_scale`` and ``log_noise_std``. Each
    node's mean is its baseline. The work is done in float64.

    Args:
        kappa: The first value of the decay's root.
        forcing_scale: The first value of the random forcing's scale.
        noise_std: The first value of the measurement noise's sd.
        dt: The time between readings, unless the data have a ``t``.
        directed: Each column of ``edge_index`` pulls its target toward its source. Otherwise an
            edge takes the mean of its two directions' weights.
        channels: Gives each of this many channels its own three parameters. By default all
            channels share them.

    >>> edge_index, weight = torch.tensor([[0, 1], [1, 0]]), torch.ones(2, requires_grad=True)
    >>> DiffusionLoss()(torch.randn(2, 50), edge_index, weight).backward()
    >>> weight.grad.shape
    torch.Size([2])
    """

    def __init__(
        self,
        kappa: float = 0.3,
        forcing_scale: float = 1.0,
        noise_std: float = 0.3,
        dt: float = 1.0,
        directed: bool = False,
        channels: int | None = None,
    ) -> None:
        super().__init__()
        self.given = {"kappa": kappa, "forcing_scale": forcing_scale, "noise_std": noise_std}
        for name, value in {**self.given, "dt": dt}.items():
            check_number(name, value, above=0)
        self.dt, self.model = dt, Model(directed="listed" if directed else False, **self.given)  # type: ignore[arg-type]
        for name, value in self.given.items():
            self.register_parameter(
                f"log_{name}",
                torch.nn.Parameter(
                    torch.full(() if channels is None else (channels,), math.log(value))
                ),
            )

    def reset_parameters(self) -> None:
        for name, value in self.given.items():
            self.get_parameter(f"log_{name}").data.fill_(math.log(value))

    def forward(
        self,
        y: Tensor | Data,
        edge_index: Tensor | None = None,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """The loss, as a scalar in the dtype of the weights.

        Args:
            y: ``[nodes, times]`` or ``[nodes, times, channels]``, with NaN for a gap. A ``Data`` or
                a ``Batch`` in its place gives whatever is left out, and its ``mask``, ``t`` and
                ``series`` count as they do for `fit`.
            edge_index: ``[2, edges]``.
            edge_weight: ``[edges]``, positive.
            batch: ``[nodes]``, each node's graph. The graphs are solved one by one.
        """
        given = y if isinstance(y, Data) else Data(y=y)
        edge_index = given.edge_index if edge_index is None else edge_index
        edge_weight = given.edge_weight if edge_weight is None else edge_weight
        batch = given.batch if batch is None else batch
        if edge_index is None or edge_weight is None:
            raise GraphError("The loss needs edge_index and edge_weight.")
        if not isinstance(given.y, Tensor) or not 2 <= given.y.dim() <= 3 or given.y.size(1) < 2:
            raise DataError("The loss needs y as a tensor [nodes, times], with two times or more.")
        weight = edge_weight.squeeze(-1) if edge_weight.dim() > 1 else edge_weight
        check_edge_weight(weight, edge_index)
        total, count = weight.new_zeros((), dtype=torch.float64), 0
        for graph, own_weight in _graphs(given, edge_index, weight, batch):
            for channel, (problem, readings) in enumerate(self._problems(graph)):
                total = total + self._log_likelihood(problem, readings, own_weight, channel)
                count += int((~problem.y.isnan()).sum())
        return (-total / count).to(weight.dtype)

    def _problems(self, graph: Data) -> Iterator[tuple[Problem, Tensor]]:
        """For each channel: its problem, and its readings ``[rows, N]`` with their gradients.

        The converter is given each cell's number, which shows where it puts that reading.
        """
        y, numbered = graph.y.double(), copy.copy(graph)
        numbers = torch.arange(y.numel(), dtype=torch.float64).view(y.shape)
        numbered.y = numbers.masked_fill(y.isnan().cpu(), torch.nan)
        data = as_data(numbered)
        if "t" not in data:
            data.t = self.dt * torch.arange(data.y.size(1), dtype=torch.float64)
        channels = each_channel(data).values()
        if self.log_kappa.dim() and len(channels) != len(self.log_kappa):  # type: ignore[arg-type,operator]
            raise DataError(
                f"y has {len(channels)} channels; give the loss channels={len(channels)}."
            )
        for own in channels:
            problem = Problem.of(own, self.model.directed)
            is_gap = problem.y.isnan().to(y.device)
            readings = y.flatten()[problem.y.nan_to_num().long().to(y.device)].masked_fill(
                is_gap, 0
            )
            if readings.isinf().any():
                raise DataError("y holds an infinite reading; use NaN for a missing value.")
            yield (
                problem.with_readings(readings.detach().masked_fill(is_gap, torch.nan).cpu()),
                readings,
            )

    def _log_likelihood(self, problem: Problem, y: Tensor, weight: Tensor, channel: int) -> Tensor:
        # The sparse solver would need values for the gaps, and takes the readings as constants.
        solver = "dense" if problem.gaps.any() or y.requires_grad else "auto"
        layout = Layout(problem, self.model)
        density = make_likelihood(problem, layout, solver=solver, exact_gaps=True).to(weight.device)
        assert isinstance(density, Collapsed)
        graph, layout, y = density.problem.graph, density.layout, y.to(weight.device)
        is_real, weight = graph.edge_of >= 0, weight.double()
        sums, directions = (
            weight.new_zeros(graph.num_edges).index_add(0, graph.edge_of[is_real], values[is_real])
            for values in (weight, graph.share)
        )
        logs = {name: self.get_parameter(f"log_{name}").to(weight) for name in self.given}
        scalars = {name: (log[channel] if log.dim() else log).exp() for name, log in logs.items()}
        baseline = layout.scales.level
        if y.requires_grad:  # The baseline and the first state's prior follow the readings too.
            is_read = density.has_value.to(y)
            baseline = torch.where(is_read.any(0), y.sum(0) / is_read.sum(0).clamp_min(1), baseline)
            variance = ((y - baseline).square() * is_read).sum() / is_read.sum()
            density.grid = y
            layout.first_sd = FIRST_STATE_SD * variance.clamp_min(1e-300).sqrt()  # type: ignore[assignment]
        parameters = Parameters(
            sums / directions, {**layout.fixed, "w_scale": 1.0, **scalars}, {"baseline": baseline}
        )
        return density.log_likelihood(parameters, weight.new_zeros(density.dim - layout.dim))


def _graphs(
    given: Data, edge_index: Tensor, weight: Tensor, batch: Tensor | None
) -> Iterator[tuple[Data, Tensor]]:
    """Each graph as a ``Data`` of its own, and its weights."""
    y, mask = given.y, getattr(given, "mask", None)
    by_time = {name: torch.as_tensor(given[name]) for name in ("t", "series") if name in given}
    if batch is None:
        size = int(edge_index.max()) + 1 if edge_index.numel() else len(y)
        # Where another axis has the graph's size, the converter must work out the orientation.
        count = given.num_nodes if "num_nodes" in given else None if size == y.size(1) else len(y)
        yield Data(y=y, edge_index=edge_index, mask=mask, num_nodes=count, **by_time), weight
        return
    check_edge_index(edge_index, len(y))
    graphs = batch.unique()
    for number, graph in enumerate(graphs):
        nodes = batch == graph
        columns, numbers = nodes[edge_index[0]], nodes.cumsum(0) - 1
        own = Data(
            y=y[nodes], edge_index=numbers[edge_index[:, columns]], num_nodes=int(nodes.sum())
        )
        own.mask = mask if mask is None or len(mask) != len(y) else mask[nodes]
        for name, values in by_time.items():  # A Batch lays each graph's times end to end.
            own[name] = values if len(values) == y.size(1) else values.chunk(len(graphs))[number]
        yield own, weight[columns]
