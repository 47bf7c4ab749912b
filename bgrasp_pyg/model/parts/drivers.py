"""Shocks that reach many nodes at once, and slow signals that many nodes read."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.hidden import HiddenStates
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales, changes_of

_STRETCHES = 8


class Drivers(Part):
    """Adds ``B B'`` to the forcing's covariance, with loadings ``B [N, drivers]``.

    A driver's loadings are a value that all nodes share plus each node's own, both with the sd
    ``driver_scale``. B rotates freely, so it is ``B B'`` that is reported and diagnosed.
    """

    name = "drivers"
    example: ClassVar[dict[str, Any]] = {"drivers": 2}
    without = "model.drivers=0"
    prefix: ClassVar[str] = ""
    """Of the names of its blocks."""
    size: ClassVar[float] = 0.25
    """The prior's median of a driver's shock, over that of a typical change."""

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_series()
        self.count, size = int(getattr(model, self.name)), problem.graph.num_nodes
        self.require(self.count <= size, f"at most as many drivers as nodes, {size}")

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(getattr(model, cls.name))

    def blocks(self, scales: Scales) -> list[Block]:
        prior = LogNormal(self.size * scales.change / scales.time**0.5 * self._per_time, 1)
        spread, name = Block(f"{self.prefix}driver_scale", prior=prior), f"{self.prefix}loadings"
        dims = {**self.nodes, f"{self.prefix}driver": [str(k + 1) for k in range(self.count)]}
        alike = math.sqrt(1 + self.problem.graph.num_nodes) - 1
        return [spread, Block(name, dims, spread=spread.name, common=alike, rotates=True)]

    def process(self, process: Process, values: Values) -> Process:
        return replace(process, loadings=values["loadings"])

    def derived(self, values: Values) -> Values:
        return {f"{self.prefix}driver_variance": values[f"{self.prefix}loadings"].square().sum(-1)}

    def guess(self, rest: Tensor, blocks: dict[str, Block]) -> tuple[Values, Tensor]:
        """The leading principal components of the changes. At zero, B would have no gradient."""
        block, prior = blocks[f"{self.prefix}loadings"], blocks[f"{self.prefix}driver_scale"].prior
        assert isinstance(prior, LogNormal)
        generator = torch.Generator().manual_seed(0)
        normal = 0.05 * torch.randn(block.shape, generator=generator, dtype=rest.dtype)
        if self.problem.observation_operator is None:
            changes = self._shocks(rest).nan_to_num()
            _, sizes, vectors = torch.linalg.svd(changes / len(changes) ** 0.5, full_matrices=False)
            count = min(self.count, len(sizes))
            normal[:, :count] += (
                0.7 * vectors[:count].T * sizes[:count] * self._per_time / prior.median
            )
        return {block.name: normal - block.common / (1 + block.common) * normal.mean(0)}, rest

    @property
    def _per_time(self) -> float:
        """Under inertia a shock changes a velocity, but a slow driver is still read directly."""
        return 1 / self.problem.first_step if self.model.inertia and not self.prefix else 1.0

    def _shocks(self, rest: Tensor) -> Tensor:
        return changes_of(self.problem, rest) / self.problem.timeline.dt.clamp_min(1e-300).sqrt()


class SlowDrivers(Drivers):
    """The nodes read ``B U``, where ``dU = -U dt / slow_time + dW``. It acts on no node's state.

    Over a long ``slow_time``, U is a random walk, which also follows a trend or a step.
    """

    name = "slow_drivers"
    example: ClassVar[dict[str, Any]] = {"slow_drivers": 2}
    without = "model.slow_drivers=0"
    prefix, size = "slow_", 0.1

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_exact_steps()

    def blocks(self, scales: Scales) -> list[Block]:
        return [Block("slow_time", prior=LogNormal(50 * scales.time, 1.0)), *super().blocks(scales)]

    def process(self, process: Process, values: Values) -> Process:
        one = process.identity[: self.count, : self.count]
        own = HiddenStates(one.diagonal() / values["slow_time"], one, reads=values["slow_loadings"])
        return replace(process, hidden=(*process.hidden, own))

    def _shocks(self, rest: Tensor) -> Tensor:
        """The changes from the mean of one stretch of the rows to that of the next."""
        stretches = rest.tensor_split(min(_STRETCHES, len(rest)))
        means = torch.stack([stretch.nanmean(0) for stretch in stretches])
        return means.diff(dim=0) / float(self.problem.timeline.dt.sum() / len(means)) ** 0.5
