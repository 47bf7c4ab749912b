"""Cycles of known periods, with each node's own amplitudes and phases."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import GENERAL_UP_TO
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.linalg.inverse import invert
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parts.regression import LinearMean, least_squares
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.scales import Scales

HARMONICS = 2
_SPREAD = LogNormal(0.15, 1.2)
_STEMS = ("cycle_spread", "own_cycle", "wave")


class Cycles(LinearMean):
    """``mean[t, i] = sum(a[i] sin(2 pi h t / period) + b[i] cos(2 pi h t / period))``.

    A coefficient is one that the nodes share, times any gain, plus each node's own departure from
    it. Each period's departures have their own inferred spread: with one for all, a faint weekly
    cycle would flatten the nodes' yearly differences, which would then pass for coupling.

    With ``cycle_sources``, what the nodes share is their steady response to ``f sin + g cos`` in
    the forcing of those few. At the frequency w that is::

        a = (K^2 + w^2)^-1 (K f + w g)          b = (K^2 + w^2)^-1 (K g - w f)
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
        names, self.sources = problem.graph.node_names, None
        if sources := list(model.cycle_sources):
            self.require_exact_steps()
            unknown = set(sources) - set(names)
            self.require(
                not unknown, f"nodes as cycle_sources, but got {min(unknown, default='')!r}"
            )
            is_plain = model.reaction == "none" and len(names) <= GENERAL_UP_TO
            self.require(is_plain, f"no reaction and up to {GENERAL_UP_TO} nodes for cycle_sources")
            self.sources = torch.tensor([names.index(name) for name in sources])
        # A delayed edge brings its source's cycle along, so only the nodes upstream get their own.
        self.has_own: Tensor | None = None
        if model.delays and not problem.graph.is_unknown:
            unfed = problem.y.new_ones(len(names)).index_fill(0, problem.graph.edges[1], 0.0)
            self.has_own = unfed if unfed.any() else None
        counts = model.harmonics or HARMONICS
        counts = [counts] * len(periods) if isinstance(counts, int) else counts
        # Harmonics of two periods may coincide, and one faster than two steps is an alias.
        self.waves: dict[float, tuple[float, int]] = {}
        for period, count in zip(periods, counts, strict=True):
            for order in range(1, min(count, int(period / (2 * step) + 1e-6)) + 1):
                self.waves.setdefault(float(f"{order / period:.10g}"), (period, order))
        # Each period's columns among the `terms`.
        self.columns: dict[str, list[int]] = {}
        for column, (period, _) in enumerate([*self.waves.values()] * 2):
            self.columns.setdefault(f"{period:g}", []).append(column)
        self.order = torch.from_numpy(np.argsort(np.concatenate([*self.columns.values()])))

    def named(self, stem: str, period: str) -> str:
        return stem if len(self.columns) == 1 else f"{stem}_{period}"

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.periods)

    def blocks(self, scales: Scales) -> list[Block]:
        waves = self.waves.values()
        labels = [f"{f} {order}/{period:g}" for f in ("sin", "cos") for period, order in waves]
        falling = scales.sizes.new_tensor([1 / order for _, order in waves] * 2)
        own = scales.signal * torch.outer(scales.sizes, falling)
        blocks, kind = [Block("shared_cycle", {"wave": labels}, scale=scales.signal * falling)], ""
        if self.sources is not None:
            dims = {"cycle_source": list(self.model.cycle_sources), "wave": labels}
            blocks = [Block("forced_cycle", dims, scale=scales.signal / scales.time * falling)]
            kind = "forced "
        for period, columns in self.columns.items():
            spread, name, wave = (self.named(stem, period) for stem in _STEMS)
            dims, scale = {**self.channels, wave: [labels[c] for c in columns]}, own[:, columns]
            blocks += [
                Block(spread, prior=_SPREAD, role=f"spread of {kind}{period}"),
                Block(name, dims, scale=scale, spread=spread, role=f"cycle of {kind}{period}"),
            ]
        return blocks

    @property
    def frequencies(self) -> list[float]:
        """Of each wave, in radians per unit of time."""
        return [2 * math.pi * order / period for period, order in self.waves.values()]

    def terms(self, times: Tensor) -> Tensor:
        """``[rows, 2 waves]``: the sines, and then the cosines."""
        angles = torch.outer(times, times.new_tensor(self.frequencies))
        return torch.cat([angles.sin(), angles.cos()], dim=1)

    def design(self, when: When) -> Tensor:
        return self.terms(when.times)[:, None]

    def coefficients(self, values: Values) -> Tensor:
        is_forced = self.sources is not None
        shared = self._response(values) if is_forced else values["shared_cycle"][..., None, :]
        if "gain" in values:
            shared = shared * values["gain"][..., None]
        own = torch.cat([values[self.named("own_cycle", period)] for period in self.columns], -1)
        total = shared + (own.index_select(-1, self.order) if len(self.columns) > 1 else own)
        return total if self.has_own is None else total * self.has_own[:, None]

    def forcing_for(self, operator: Tensor, coefficients: Tensor) -> Tensor:
        """The f and g ``[N, 2 waves]`` to which ``coefficients`` would be the response."""
        return operator @ coefficients - self._turned(coefficients)

    def _turned(self, coefficients: Tensor) -> Tensor:
        """``w (b, -a)``, which is minus the wave's derivative in time."""
        count, rates = (
            len(self.waves),
            torch.from_numpy(np.array(self.frequencies)).to(coefficients),
        )
        sines, cosines = coefficients[:, :count], coefficients[:, count:]
        return torch.cat([rates * cosines, -rates * sines], dim=1)

    def _response(self, values: Values) -> Tensor:
        """``[..., channels, 2 waves]``."""
        assert self.sources is not None
        graph, given, count = self.problem.graph, values["forced_cycle"], len(self.waves)
        if given.dim() > 2:
            rows = (
                {n: v[row] if isinstance(v, Tensor) else v for n, v in values.items()}
                for row in range(len(given))
            )
            return torch.stack([self._response(own) for own in rows])
        process = Process(
            *(graph.edges, values["weight"], graph.num_nodes, self.model.normalization),
            *(values["kappa"], values["alpha"]),
            directed=graph.directed,
            decay_factor=values.get("decay_factor"),
        )
        forcing = given.new_zeros(graph.num_nodes, 2 * count).index_copy(0, self.sources, given)
        right = process.operator @ forcing + self._turned(forcing)
        square = process.operator @ process.operator
        inverses = [invert(square + rate**2 * process.identity)[0] for rate in self.frequencies]
        found = torch.stack([own @ right[:, k] for k, own in enumerate(inverses * 2)], dim=1)
        read = self.problem.observation_operator
        return found if read is None else read @ found

    def guess(self, rest: Tensor, blocks: dict[str, Block]) -> tuple[Values, Tensor]:
        terms = self.terms(self.problem.when.times)[:, None]
        scale = rest.new_empty(rest.size(1), terms.size(2))
        for period, columns in self.columns.items():
            scale[:, columns] = blocks[self.named("own_cycle", period)].scale
        normal, rest = least_squares(terms, rest, scale)
        shared = normal.mean(0) * (self.sources is None)
        guessed = {"shared_cycle": shared} if self.sources is None else {}
        for period, columns in self.columns.items():
            own = (normal - shared)[:, columns]
            spread = own.square().mean().sqrt().clamp_min(0.02)
            level = (spread / _SPREAD.median).log() / _SPREAD.sigma
            guessed[self.named("own_cycle", period)] = own / spread
            guessed[self.named("cycle_spread", period)] = level
        return guessed, rest

    def by_period(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Splits stored draws in which all the periods have one spread."""
        if len(self.columns) == 1 or "own_cycle" not in arrays:
            return arrays
        split = dict(arrays)
        own, spread = split.pop("own_cycle"), split.pop("cycle_spread")
        for period, columns in self.columns.items():
            split[self.named("cycle_spread", period)] = spread
            split[self.named("own_cycle", period)] = own[..., columns]
        return split
