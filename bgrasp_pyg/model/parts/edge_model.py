"""Weights that follow from the edges' features: ``log w = f(features) + spread * x``."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.edge_network import Trained, log_weights
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales


class EdgeModel(Part):
    """f is linear about the features' means, or a module. ``w_scale`` is the intercept.

    A module's parameters that require a gradient are unknowns, with a normal prior about their
    first values. Its sd is one over the root of the layer's inputs, and 1 for a bias.
    """

    name = "edge_model"
    example: ClassVar[dict[str, Any]] = {"edge_model": "linear"}
    without = "model.edge_model=null"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        features, kind = problem.graph.features, model.edge_model
        self.require(features is not None, "edge_attr, or edge_features in an edge list")
        self.require(model.w_mean == 0, "w_mean=0")
        self.module = kind if isinstance(kind, torch.nn.Module) else None
        if self.module and any(map(torch.nn.parameter.is_lazy, self.module.parameters())):
            with torch.random.fork_rng([]), torch.no_grad():  # One call gives it its sizes.
                torch.default_generator.manual_seed(0)
                log_weights(self.module, problem.graph)
        every = self.module.named_parameters() if self.module else ()
        self.free = {name: value.detach() for name, value in every if value.requires_grad}

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.edge_model) and problem.graph.num_edges > 0

    def blocks(self, scales: Scales) -> list[Block]:
        graph = self.problem.graph
        if self.model.edge_model == "linear":
            assert graph.features is not None
            # A category's indicator counts in full, and any other feature by its sd.
            sd, is_indicator = graph.features.std(0), (graph.features**2 == graph.features).all(0)
            scale = torch.where(is_indicator | ~(sd > 0), 1.0, 1 / sd)
            return [Block("edge_effect", {"feature": graph.feature_names}, scale=scale)]
        if not self.free:
            return []
        first = torch.cat([value.flatten() for value in self.free.values()])
        sds = [
            torch.full_like(v, v[0].numel() ** -0.5 if v.dim() else 1) for v in self.free.values()
        ]
        dims = {"edge_parameter": [str(number) for number in range(len(first))]}
        return [
            Block("edge_network", dims, centre=first, scale=torch.cat([v.flatten() for v in sds]))
        ]

    def weights(self, weights: Tensor, values: Values) -> Tensor:
        if isinstance(self.model.edge_model, Trained):
            return weights
        return weights * self.log_factor(self.problem.graph, values).exp()

    def log_factor(self, graph: Graph, values: Values) -> Tensor:
        """f ``[..., E]``, on this graph or on another with the same features."""
        own = self.problem.graph.features
        if self.module is None:
            assert own is not None and graph.features is not None
            return values["edge_effect"] @ (graph.features - own.mean(0)).T
        if not self.free:
            return log_weights(self.module, graph)
        flat = values["edge_network"]
        rows = flat.reshape(-1, flat.size(-1))
        found = torch.stack([log_weights(self.module, graph, self.named(row)) for row in rows])
        return found.reshape(*flat.shape[:-1], -1)

    def named(self, flat: Tensor) -> dict[str, Tensor]:
        pieces = flat.split([value.numel() for value in self.free.values()])
        return {
            n: piece.view_as(v) for (n, v), piece in zip(self.free.items(), pieces, strict=True)
        }
