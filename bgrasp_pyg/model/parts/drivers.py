"""Shocks that reach many nodes at once."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales, changes_of


class Drivers(Part):
    """Adds ``B B'`` to the forcing's covariance, with loadings ``B [N, drivers]``.

    A driver's loadings are a value that all nodes share plus each node's own, both with the sd
    ``driver_scale``. B rotates freely, so it is ``B B'`` that is reported and diagnosed.
    """

    name = "drivers"
    example: ClassVar[dict[str, Any]] = {"drivers": 2}
    without = "model.drivers=0"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_series()
        self.count, size = int(model.drivers), problem.graph.num_nodes
        self.require(self.count <= size, f"at most as many drivers as nodes, {size}")

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.drivers)

    def blocks(self, scales: Scales) -> list[Block]:
        spread = Block("driver_scale", prior=LogNormal(0.25 * scales.change / scales.time**0.5, 1))
        dims = {**self.nodes, "driver": [str(number + 1) for number in range(self.count)]}
        alike = math.sqrt(1 + self.problem.graph.num_nodes) - 1
        return [spread, Block("loadings", dims, spread=spread.name, common=alike, rotates=True)]

    def process(self, process: Process, values: Values) -> Process:
        return replace(process, loadings=values["loadings"])

    def derived(self, values: Values) -> Values:
        return {"driver_variance": values["loadings"].square().sum(-1)}

    def guess(self, rest: Tensor, blocks: dict[str, Block]) -> tuple[Values, Tensor]:
        """The leading principal components of the changes. At zero, B would have no gradient."""
        block, prior = blocks["loadings"], blocks["driver_scale"].prior
        assert isinstance(prior, LogNormal)
        generator = torch.Generator().manual_seed(0)
        normal = 0.05 * torch.randn(block.shape, generator=generator, dtype=rest.dtype)
        if self.problem.observation_operator is None:
            steps = self.problem.timeline.dt.clamp_min(1e-300)
            changes = (changes_of(self.problem, rest) / steps.sqrt()).nan_to_num()
            _, sizes, vectors = torch.linalg.svd(changes / len(rest) ** 0.5, full_matrices=False)
            count = min(self.count, len(sizes))
            normal[:, :count] += 0.7 * vectors[:count].T * sizes[:count] / prior.median
        return {"loadings": normal - block.common / (1 + block.common) * normal.mean(0)}, rest
