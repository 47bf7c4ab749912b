"""Nodes that differ: each has a shared level times ``exp(spread * z)``, and spread is inferred."""

from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.scales import Scales, changes_of, relative_sizes

NOISE_FACTOR_SIGMA = 0.7
_SPREAD = LogNormal(0.4, 0.7)
_GAIN_SPREAD = LogNormal(0.5, 1.0)


class _Pooled(Part):
    without = "model.per_node without it"
    linear_in: ClassVar[tuple[str, float] | None] = None

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return cls.name in model.per_node

    def blocks(self, scales: Scales) -> list[Block]:
        return self._pooled(f"{self.name}_factor", self.nodes)

    def _pooled(
        self, name: str, dims: dict[str, Any], prior: LogNormal = _SPREAD, common: float = 0.0
    ) -> list[Block]:
        spread = Block(f"{self.name}_spread", prior=prior)
        factor = Block(name, dims, positive=True, spread=spread.name, common=common)
        return [spread, replace(factor, linear_in=self.linear_in)]


class Decay(_Pooled):
    """A factor on kappa^2."""

    name = "decay"
    example: ClassVar[dict[str, Any]] = {"per_node": ["decay"]}
    linear_in = ("kappa", 1.0)

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require(model.kappa != 0, "kappa above 0")

    def process(self, process: Process, values: Values) -> Process:
        return replace(process, decay_factor=values["decay_factor"])


class Forcing(_Pooled):
    """A factor on forcing_scale."""

    name = "forcing"
    example: ClassVar[dict[str, Any]] = {"per_node": ["forcing"]}
    uneven = True

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_series()

    def process(self, process: Process, values: Values) -> Process:
        return replace(process, forcing_factor=values["forcing_factor"])


class Noise(_Pooled):
    """A factor on noise_std."""

    name = "noise"
    example: ClassVar[dict[str, Any]] = {"per_node": ["noise"]}
    linear_in = ("noise_std", 2.0)

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require(not model.noise_per_node, "noise_per_node=false, which does the same unpooled")

    def blocks(self, scales: Scales) -> list[Block]:
        return self._pooled("noise_factor", self.channels)

    def readings(self, readings: Readings, values: Values) -> Readings:
        return replace(readings, noise=readings.noise * values["noise_factor"])


class UnpooledNoise(Noise):
    """The same with a fixed spread."""

    name = "noise_per_node"
    example: ClassVar[dict[str, Any]] = {"noise_per_node": True}
    without = "model.noise_per_node=false"

    def __init__(self, problem: Problem, model: Model) -> None:
        Part.__init__(self, problem, model)

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return model.noise_per_node

    def blocks(self, scales: Scales) -> list[Block]:
        factor = Block("noise_factor", self.channels, scale=NOISE_FACTOR_SIGMA, positive=True)
        return [replace(factor, linear_in=self.linear_in)]


class Gain(_Pooled):
    """Each channel's own unit, for its signal and its noise alike. Gains have geometric mean 1.

    Noise levels that come with the data are already in those units.
    """

    name = "gain"
    example: ClassVar[dict[str, Any]] = {"per_node": ["gain"]}
    uneven = True

    def blocks(self, scales: Scales) -> list[Block]:
        return self._pooled("gain", self.channels, _GAIN_SPREAD, common=-1.0)

    def readings(self, readings: Readings, values: Values) -> Readings:
        gain, problem = values["gain"], self.problem
        is_known = problem.noise_std is not None or problem.noise_cov is not None
        return replace(
            readings, gain=gain, noise=readings.noise / gain if is_known else readings.noise
        )

    def guess(self, rest: Tensor, blocks: dict[str, Block]) -> tuple[Values, Tensor]:
        if self.problem.is_stationary:
            return {}, rest
        sizes = relative_sizes(changes_of(self.problem, rest))[1]
        spread = sizes.log().std(correction=0).clamp_min(0.1)
        normal = (spread / _GAIN_SPREAD.median).log() / _GAIN_SPREAD.sigma
        return {"gain": sizes.log() / spread, "gain_spread": normal}, rest / sizes
