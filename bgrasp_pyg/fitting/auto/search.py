"""Choosing parts by Laplace's evidence: all of them first, as they mask each other."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.fitting.quantities import carried_over
from bgrasp_pyg.inference.charts import Centring, Charted
from bgrasp_pyg.inference.checkpoints import Checkpoint
from bgrasp_pyg.inference.peak import Peak, find_peak, first_peak, is_settled, pooling_charts
from bgrasp_pyg.likelihood.base import Likelihood, MakeDensity
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem

MARGIN = 3.0
"""The nats of evidence by which a part must earn its place."""
CLEAR_GAIN = 30.0
"""About the largest error seen in an evidence from borrowed curvature."""
# No unknown is worth more than this many nats to Occam's razor.
_MOST_PER_UNKNOWN, _HOPELESS = 5.0, 100.0
_WARM_ITERATIONS, _ROUNDS = 60, 5


@dataclass
class Trial:
    """One model fitted to one problem. ``extra`` is the log density of any cells set aside."""

    problem: Problem
    layout: Layout
    peak: Peak
    extra: float = 0.0

    @property
    def model(self) -> Model:
        return self.layout.model

    @property
    def evidence(self) -> float:
        return self.peak.log_evidence + self.extra + self._gap_volume

    @property
    def position(self) -> Tensor:
        return self.peak.position[: self.layout.dim]

    @property
    def _gap_volume(self) -> float:
        """Gaps that are unknowns, integrated out by their own curvature."""
        density: Any = self.peak.density.density
        if "missing" not in density.blocks:
            return 0.0
        widths = density.gap_sd.numpy() * self.peak.scales[density.blocks["missing"]]
        return float(np.log(widths * math.sqrt(2 * math.pi)).sum())


@dataclass
class Search:
    """Each trial is saved under its number, so a resumed search repeats none."""

    make_density: MakeDensity
    on_trial: Callable[[str], None] = lambda _: None
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    trials: int = 0

    def first(self, problem: Problem, model: Model, extra: float = 0.0) -> Trial:
        layout = Layout(problem, model)
        density = self.make_density(problem, layout)
        peak = find_peak(density, density.start(), checkpoint=self._next_checkpoint())
        return Trial(problem, layout, peak, extra)

    def beside(
        self,
        known: Trial,
        label: str,
        problem: Problem | None = None,
        extra: float | None = None,
        is_rough: bool = False,
        **changes: Any,
    ) -> Trial | None:
        """A variant of ``known``, started from it. ``None`` if its density fails.

        With ``is_rough``, its evidence uses the curvature of ``known``, which saves most time.
        """
        self.on_trial(label)
        problem, extra = problem or known.problem, known.extra if extra is None else extra
        layout, checkpoint = (
            Layout(problem, replace(known.model, **changes)),
            self._next_checkpoint(),
        )
        density = self.make_density(problem, layout)
        if saved := checkpoint.load():
            return Trial(problem, layout, Peak.from_state_dict(density, saved), extra)
        start = density.start()
        start[: layout.dim] = carried_over(known.layout, known.position, layout)
        if (
            problem.y is known.problem.y
            and density.dim - layout.dim == len(known.peak.point) - known.layout.dim
        ):
            start[layout.dim :] = known.peak.point[known.layout.dim :]
        try:
            trial = Trial(problem, layout, _warm_peak(known, density, start), extra)
            _climb(trial, known, 0 if is_rough else _ROUNDS)
        except NumericalError:
            return None
        checkpoint.save(trial.peak.state_dict())
        return trial

    def _next_checkpoint(self) -> Checkpoint:
        self.trials += 1
        return self.checkpoint.child(f"trial{self.trials}")


def _climb(trial: Trial, known: Trial, rounds: int) -> None:
    peak, layout = trial.peak, trial.layout
    # The scalars first, as the loss of a part can move them by hundreds of sds.
    scalars = {block.start for block in layout.blocks.values() if block.stop == block.start + 1}
    free = scalars - {of.scale for of in peak.density.geometry.scaled}
    peak.climb("cpu", 10, held=[i for i in range(len(peak.point)) if i not in free], by_scales=True)
    unfinished = 0.15 * peak.climb("cpu", _WARM_ITERATIONS)
    saved = _MOST_PER_UNKNOWN * max(known.layout.dim - layout.dim, 0)
    has_curvature = peak.precision is not None and len(_shared(known.layout, layout)) == len(
        layout.blocks
    )
    # A model that clearly loses keeps the borrowed curvature.
    for _ in range(rounds):
        shortfall = known.peak.value + known.extra - peak.value - trial.extra - saved
        if has_curvature and known.evidence - trial.evidence > CLEAR_GAIN + unfinished:
            break
        if shortfall > _HOPELESS + unfinished or is_settled(peak):
            break


def _shared(known: Layout, layout: Layout) -> dict[str, slice]:
    """The blocks of ``layout`` that ``known`` has too, at one size, with their places there."""
    places = {name: known.blocks[own] for name, own in layout.counterparts(known).items()}
    return {n: p for n, p in places.items() if len(np.r_[p]) == len(np.r_[layout.blocks[n]])}


def _warm_peak(known: Trial, density: Likelihood, start: Tensor) -> Peak:
    """With the shares of centring and the curvature of the blocks that ``known`` has too."""
    old, new = _shared(known.layout, density.layout), density.layout.blocks
    centrings = {c.of.block.start: c for c in known.peak.density.charts if isinstance(c, Centring)}
    names = {block.start: name for name, block in new.items()}
    shares = [
        centrings[old[name].start].shares_at(known.position)
        if (name := names[of.block.start]) in old
        else np.full(of.block.stop - of.block.start, 0.7)
        for of in density.geometry.scaled
    ]
    charted = Charted(density, pooling_charts(density, start.numpy(), shares))
    peak = first_peak(density, start, charted=charted)
    if known.peak.precision is not None and old:
        here, there = (np.concatenate([np.r_[b[n]] for n in old]) for b in (new, old))
        peak.precision = np.diag(peak.scales[: density.num_parameters] ** -2)
        peak.precision[np.ix_(here, here)] = known.peak.precision[np.ix_(there, there)]
    return peak
