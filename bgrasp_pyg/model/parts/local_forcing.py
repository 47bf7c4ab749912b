"""Nearby nodes get alike shocks, whatever the weights."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.linalg.inverse import invert
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales
from bgrasp_pyg.nn.laplacian import dense_laplacian


class LocalForcing(Part):
    """Gives the nodes' own forcing the shape ``I + local_scale^2 C``, scaled to determinant 1.

    That leaves its size to ``forcing_scale`` alone, which would otherwise trade off against C.

    With positions, ``C = exp(-distance / local_range)``. Without them nobody knows which
    neighbours are close, so each pair has its own ``nearness``, and C is the correlation matrix of
    ``(I + L(local_range * nearness))^-1``.
    """

    name = "local_forcing"
    example: ClassVar[dict[str, Any]] = {"local_forcing": True}
    without = "model.local_forcing=false"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_series()
        graph = problem.graph
        self.distances = None
        if graph.pos is not None and (graph.pos != graph.pos[0]).any():
            self.distances = (graph.pos[:, None] - graph.pos).norm(dim=2)
        self.require(
            self.distances is not None or not graph.is_unknown, "positions or an edge list"
        )

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.local_forcing)

    def blocks(self, scales: Scales) -> list[Block]:
        graph, size = self.problem.graph, Block("local_scale", prior=LogNormal(1.0, 0.8))
        if self.distances is not None:
            typical = float(self.distances[self.distances > 0].median())
            return [size, Block("local_range", prior=LogNormal(0.6 * typical, 0.8))]
        names = graph.node_names
        pairs = {"pair": [f"{names[i]} - {names[j]}" for i, j in graph.pairs.T.tolist()]}
        degree = 2 * graph.pairs.size(1) / graph.num_nodes
        return [
            size,
            Block("local_range", prior=LogNormal(4 / degree, 1.0)),
            Block("nearness", pairs, scale=1.2, positive=True),
        ]

    def process(self, process: Process, values: Values) -> Process:
        if self.distances is not None:
            kernel = torch.exp(self.distances * (-1 / values["local_range"]))
        else:
            kernel = self._resolvent(process, values)
            scale = kernel.diagonal().rsqrt()
            kernel = kernel * torch.outer(scale, scale)
        shape = process.identity + values["local_scale"] ** 2 * kernel
        size = torch.exp(invert(shape)[1] / process.num_nodes)
        return replace(process, local_forcing=shape / size)

    def tie_derivatives(self, process: Process, values: Values) -> tuple[Tensor, Tensor]:
        """Without positions: how the shape S in ``process`` moves with the log of each pair's tie::

            dS = -c q q' + F S + S F - 2 E          q = factor @ (e_i - e_j)

        F and E are diagonal. Gives ``factor [N, N]``, and each pair's ``[-c, F, -E]``.
        """
        assert process.local_forcing is not None
        resolvent, (i, j) = self._resolvent(process, values), self.problem.graph.pairs
        ties, power = values["local_range"] * values["nearness"], values["local_scale"] ** 2
        size = (1 + power) / process.local_forcing[0, 0]
        factor = resolvent.diagonal().rsqrt()[:, None] * resolvent
        inverse, directions = torch.linalg.inv(process.local_forcing), factor[:, i] - factor[:, j]
        outer, rescaling = -power * ties / size, ties * directions**2 / 2
        # The shape keeps its determinant of 1, which rescales all nodes alike.
        trace = outer * (directions * (inverse @ directions)).sum(0)
        trace = trace + 2 * (1 - inverse.diagonal() / size) @ rescaling
        rows = [torch.diag(outer), rescaling - trace / (2 * len(factor)), -rescaling / size]
        return factor, torch.cat(rows)

    def _resolvent(self, process: Process, values: Values) -> Tensor:
        ties = values["local_range"] * values["nearness"]
        laplacian = dense_laplacian(self.problem.graph.pairs, ties, process.num_nodes)
        return invert(process.identity + laplacian)[0]
