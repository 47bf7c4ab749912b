"""Levels that differ from series to series, or that drift."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.hidden import HiddenStates
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.parts.regression import LinearMean
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.scales import Scales

_SPREAD = LogNormal(0.4, 1.2)
# Per step. It keeps a level that nothing reads bounded, and is too slow to show in any other.
_RETURN_RATE = 1e-4


class SeriesLevels(LinearMean):
    """``mean[t, i] = level[series of t, i]``, with an inferred spread about the baseline."""

    name = "levels"
    example: ClassVar[dict[str, Any]] = {"levels": "per_series"}
    without = "model.levels=fixed"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_series()
        self.count = int(problem.series.max()) + 1

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return model.levels == "per_series"

    def blocks(self, scales: Scales) -> list[Block]:
        dims = {"run": [str(number) for number in range(self.count)], **self.channels}
        own = Block("level", dims, scale=scales.signal * scales.sizes, spread="levels_spread")
        return [Block("levels_spread", prior=_SPREAD), own]

    def design(self, when: When) -> Tensor:
        assert when.series is not None
        return torch.nn.functional.one_hot(when.series, self.count).to(when.times)[:, None]

    def coefficients(self, values: Values) -> Tensor:
        return values["level"].mT

    def mean(self, values: Values, when: When) -> Tensor:
        assert when.series is not None
        return values["level"].index_select(0, when.series)

    def means_of(self, rest: Tensor) -> Tensor:
        """``[series, channels]``; zero where a series has no reading of a channel."""
        parts = rest.tensor_split(self.problem.timeline.starts[1:].tolist())
        return torch.stack([part.nanmean(0) for part in parts]).nan_to_num()

    def guess(self, rest: Tensor, blocks: dict[str, Block]) -> tuple[Values, Tensor]:
        means = self.means_of(rest)
        normal = means / blocks["level"].scale
        spread = normal.square().mean().sqrt().clamp_min(0.02)
        guessed = {"level": normal / spread, "levels_spread": _SPREAD.normal(spread)}
        return guessed, rest - self.mean({"level": means}, self.problem.when)


class DriftingLevels(Part):
    """Each node reads a random walk of its own, with the sd ``level_scale`` per root of time."""

    name = "levels"
    example: ClassVar[dict[str, Any]] = {"levels": "drifting"}
    without = "model.levels=fixed"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_exact_steps()

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return model.levels == "drifting"

    def blocks(self, scales: Scales) -> list[Block]:
        return [Block("level_scale", prior=LogNormal(0.05 * scales.change / scales.time**0.5, 1.2))]

    def process(self, process: Process, values: Values) -> Process:
        one = process.identity
        rates = one.diagonal() * (_RETURN_RATE / self.problem.first_step)
        levels = HiddenStates(rates, values["level_scale"] ** 2 * one, reads=one, is_diffuse=True)
        return replace(process, hidden=(levels, *process.hidden))
