"""The model's likelihood as a loss, for any network that gives edge weights."""

import math

import torch
from torch import Tensor
from torch_geometric.data import Data

from bgrasp_pyg._internal.checks import check_number
from bgrasp_pyg.errors import DataError, GraphError
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.nn.validation import check_edge_weight


class DiffusionLoss(torch.nn.Module):
    """The plain model's negative log-likelihood per reading, at steps of ``dt``.

    It is differentiable in the weights, and in its parameters ``log_kappa``, ``log_forcing_scale``
    and ``log_noise_std``, which start at the values given. It is not so in the readings. Each
    node's mean is its baseline. The work is done in float64.

    Args:
        directed: Each column of ``edge_index`` pulls its target toward its source. Otherwise an
            edge takes the mean of its two directions' weights.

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
    ) -> None:
        super().__init__()
        self.given = {"kappa": kappa, "forcing_scale": forcing_scale, "noise_std": noise_std}
        for name, value in {**self.given, "dt": dt}.items():
            check_number(name, value, above=0)
        self.dt, self.model = dt, Model(directed="listed" if directed else False, **self.given)  # type: ignore[arg-type]
        for name, value in self.given.items():
            self.register_parameter(
                f"log_{name}", torch.nn.Parameter(torch.tensor(math.log(value)))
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
        """``y`` is ``[nodes, times]``, with NaN for a gap. A ``Data`` or ``Batch`` in its place
        gives whatever is left out. With ``batch``, each graph is solved by itself."""
        if isinstance(y, Data):
            edge_index = y.edge_index if edge_index is None else edge_index
            edge_weight = y.edge_weight if edge_weight is None else edge_weight
            y, batch = y.y, y.batch if batch is None else batch
        if edge_index is None or edge_weight is None:
            raise GraphError("The loss needs edge_index and edge_weight.")
        if not isinstance(y, Tensor) or y.dim() < 2 or y.size(1) < 2 or y[0, 0].numel() > 1:
            raise DataError("The loss needs y as a tensor [nodes, times], with two times or more.")
        y, weight = (
            y.detach().flatten(1),
            edge_weight.squeeze(-1) if edge_weight.dim() > 1 else edge_weight,
        )
        check_edge_weight(weight, edge_index)
        batch = edge_index.new_zeros(len(y)) if batch is None else batch
        total = weight.new_zeros((), dtype=torch.float64)
        for graph in batch.unique():
            nodes = batch == graph
            columns, numbers = nodes[edge_index[0]], nodes.cumsum(0) - 1
            total = total + self._log_likelihood(
                y[nodes], numbers[edge_index[:, columns]], weight[columns]
            )
        return (-total / (~y.isnan()).sum()).to(weight.dtype)

    def _log_likelihood(self, y: Tensor, edge_index: Tensor, weight: Tensor) -> Tensor:
        times = self.dt * torch.arange(y.size(1), dtype=torch.float64)
        data = Data(edge_index=edge_index, y=y, t=times, num_nodes=len(y))
        problem = Problem.of(data, self.model.directed)
        # The sparse solver would need values for the gaps.
        solver = "dense" if problem.gaps.any() else "auto"
        density = make_likelihood(
            problem, Layout(problem, self.model), solver=solver, exact_gaps=True
        )
        density = density.to(weight.device)
        graph, layout = density.problem.graph, density.layout
        is_real, weight = graph.edge_of >= 0, weight.double()
        sums, directions = (
            weight.new_zeros(graph.num_edges).index_add(0, graph.edge_of[is_real], values[is_real])
            for values in (weight, graph.share)
        )
        scalars = {name: self.get_parameter(f"log_{name}").to(weight).exp() for name in self.given}
        parameters = Parameters(
            sums / directions,
            {**layout.fixed, "w_scale": 1.0, **scalars},
            {"baseline": layout.scales.level},
        )
        return density.log_likelihood(parameters, weight.new_zeros(density.dim - layout.dim))
