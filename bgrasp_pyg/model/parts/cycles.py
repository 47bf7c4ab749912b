"""Cycles of known periods, with each node's own amplitudes and phases."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.parts.regression import least_squares
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.scales import Scales

_HARMONICS = 2
_SPREAD = LogNormal(0.15, 1.2)


class Cycles(Part):
    """``mean[t, i] = sum(a[i] sin(2 pi h t / period) + b[i] cos(2 pi h t / period))``.

    A coefficient is one that the nodes share, times any gain, plus each node's own departure from
    it, whose spread is inferred.
    """

    name = "periods"
    example: ClassVar[dict[str, Any]] = {"periods": [0.37]}
    without = "model.periods=[]"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_series()
        step, periods = problem.first_step, [float(p) for p in model.periods]
        self.require(
            min(periods) >= 2 * step * (1 - 1e-9),
            f"periods of at least two steps of {step:g}, in the data's unit of time, but got "
            f"{min(periods):g}",
        )
        counts = model.harmonics or _HARMONICS
        counts = [counts] * len(periods) if isinstance(counts, int) else counts
        # Harmonics of two periods may coincide, and one faster than two steps is an alias.
        self.waves: dict[float, tuple[float, int]] = {}
        for period, count in zip(periods, counts, strict=True):
            for order in range(1, min(count, int(period / (2 * step) + 1e-6)) + 1):
                self.waves.setdefault(float(f"{order / period:.10g}"), (period, order))

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.periods)

    def blocks(self, scales: Scales) -> list[Block]:
        waves = self.waves.values()
        labels = [f"{f} {order}/{period:g}" for f in ("sin", "cos") for period, order in waves]
        falling = scales.sizes.new_tensor([1 / order for _, order in waves] * 2)
        spread = Block("cycle_spread", prior=_SPREAD)
        own = scales.signal * torch.outer(scales.sizes, falling)
        return [
            Block("shared_cycle", {"wave": labels}, scale=scales.signal * falling),
            spread,
            Block("own_cycle", {**self.channels, "wave": labels}, scale=own, spread=spread.name),
        ]

    def terms(self, times: Tensor) -> Tensor:
        """``[rows, 2 waves]``: the sines, and then the cosines."""
        rates = [2 * math.pi * order / period for period, order in self.waves.values()]
        angles = torch.outer(times, times.new_tensor(rates))
        return torch.cat([angles.sin(), angles.cos()], dim=1)

    def mean(self, values: Values, when: When) -> Tensor:
        shared = values["shared_cycle"][None]
        if "gain" in values:
            shared = shared * values["gain"][:, None]
        return self.terms(when.times) @ (shared + values["own_cycle"]).T

    def guess(self, rest: Tensor, blocks: dict[str, Block]) -> tuple[Values, Tensor]:
        terms, scale = self.terms(self.problem.when.times)[:, None], blocks["own_cycle"].scale
        normal, rest = least_squares(terms, rest, torch.as_tensor(scale))
        own = normal - normal.mean(0)
        spread = own.square().mean().sqrt().clamp_min(0.02)
        level = (spread / _SPREAD.median).log() / _SPREAD.sigma
        return {
            "shared_cycle": normal.mean(0),
            "own_cycle": own / spread,
            "cycle_spread": level,
        }, rest
