"""Nodes that have a velocity, and so can oscillate."""

from typing import Any, ClassVar

import torch

from bgrasp_pyg.dynamics.symmetric_steps import blocks
from bgrasp_pyg.dynamics.system import LinearSystem
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales


class Inertia(Part):
    """``F'' + (damping + viscous_damping K) F' + K F = forcing``, which is Rayleigh's damping.

    A weight is then a stiffness per unit of mass, and a capacity is a mass.
    """

    name = "inertia"
    example: ClassVar[dict[str, Any]] = {"inertia": True}
    without = "model.inertia=false"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_plain_rates()
        self.require(not model.directed, "undirected edges, as a spring pulls on both its ends")

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.inertia)

    def blocks(self, scales: Scales) -> list[Block]:
        return [
            Block("damping", prior=LogNormal(0.05 / scales.time, 1.5)),
            Block("viscous_damping", prior=LogNormal(0.05 * scales.time, 1.5)),
        ]

    def system(self, system: LinearSystem, values: Values) -> LinearSystem:
        """The state is the nodes' F and then their velocities. Every force acts on those."""
        one, zero = system.input, torch.zeros_like(system.input)
        friction = values["viscous_damping"] * system.drift - values["damping"] * one
        return LinearSystem(
            drift=blocks(zero, one, system.drift, friction),
            input=torch.cat([zero, one]),
            intensity=blocks(zero, zero, zero, system.intensity),
            first_sd=torch.cat([one.diagonal(), one.diagonal() / self.problem.first_step]),
        )
