"""Trial models, each fitted to its mode, with Laplace's evidence."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import LOOSE_MAP_ABOVE, SLOW_GRADIENT
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.fitting.auto.hypotheses import wald_gains
from bgrasp_pyg.fitting.collect.quantities import carried_over
from bgrasp_pyg.fitting.evaluate.jackknife import log_weight_sds
from bgrasp_pyg.fitting.prepare.delay_start import delay_start
from bgrasp_pyg.inference.optimize import find_mode
from bgrasp_pyg.inference.running.checkpoints import Checkpoint
from bgrasp_pyg.likelihood.base import Likelihood, MakeDensity
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem

MARGIN = 3.0
"""The nats of evidence by which a part must earn its place."""
CLEAR_GAIN = 30.0
"""A test from the information that promises this much needs no fit to confirm it."""
WORTH_A_FIT = 0.01
"""The nats a reading that a test must promise before a slow fit tries a costly part."""
# A gain in nats a reading that no forecast would show, and a gradient's nominal seconds.
_NEGLIGIBLE, _EXPENSIVE_GRADIENT = 1e-3, 6e-3
_ROUGH_ROUNDS = 2
_ROUNDS_WHEN_LARGE = 3


@dataclass
class Trial:
    """One model fitted to one problem.

    Attributes:
        point: The mode, with any gaps that are unknowns.
        gains: For each part that the information can test, about what it adds to the evidence.
        extra: The log density of any cells set aside, which ``evidence`` includes.
        log_weight_sds: By Laplace's method, if they were asked for.
    """

    density: Likelihood
    point: Tensor
    evidence: float
    gains: dict[str, float] = field(default_factory=dict)
    extra: float = 0.0
    log_weight_sds: Tensor | None = None

    @property
    def problem(self) -> Problem:
        return self.density.problem

    @property
    def layout(self) -> Layout:
        return self.density.layout

    @property
    def model(self) -> Model:
        return self.layout.model

    @property
    def position(self) -> Tensor:
        return self.point[: self.layout.dim]

    @property
    def weights(self) -> Tensor:
        return self.layout.unpack(self.position).weights

    @property
    def margin(self) -> float:
        """By how much a model with a further part must beat this one."""
        return max(MARGIN, negligible_gain(self.density))

    def start_in(self, density: Likelihood) -> Tensor:
        """What this mode says of another model's."""
        layout, start = density.layout, density.start()
        start[: layout.dim] = carried_over(self.layout, self.position, layout)
        gaps = self.point[self.layout.dim :]
        if density.problem.y is self.problem.y and density.dim - layout.dim == len(gaps):
            start[layout.dim :] = gaps
        if isinstance(density, Completed) and isinstance(self.density, Completed):
            density.take_gaps(self.density)
        return start


def negligible_gain(density: Likelihood, is_rough: bool = False) -> float:
    """The nats that are not worth pursuing, in a search or as a part.

    Any long real series finds some use for every part, so it is size that counts there. A quick
    fit can afford to resolve smaller gains.
    """
    share = 1.0 if is_rough else min(density.nominal_seconds / _EXPENSIVE_GRADIENT, 1.0) ** 2
    return share * _NEGLIGIBLE * density.problem.y.numel()


def gap_volume(density: Any) -> float:
    """What the evidence gains from the units of the gaps that are unknowns."""
    if "missing" not in density.blocks:
        return 0.0
    return float(np.log(density.gap_sd.numpy() * math.sqrt(2 * math.pi)).sum())


class Fit(NamedTuple):
    """What is kept of a `Trial` once it has lost."""

    model: Model
    evidence: float
    weights: Tensor


@dataclass
class Search:
    """Each trial is saved under its number, so a resumed search repeats none."""

    make_density: MakeDensity
    on_trial: Callable[[str], None] = lambda _: None
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    trials: int = 0
    fits: list[Fit] = field(default_factory=list)

    def first(
        self, problem: Problem, model: Model, extra: float = 0.0, pilot: Trial | None = None
    ) -> Trial:
        """A rough fit, good for tests and as a start."""
        self.on_trial("every part")
        density = self.make_density(problem, Layout(problem, model))
        start = pilot.start_in(density) if pilot else delay_start(density)
        return self.fitted(density, start, extra, redraws=True, is_rough=True)

    def beside(
        self,
        known: Trial,
        label: str,
        problem: Problem | None = None,
        extra: float | None = None,
        redraws: bool = False,
        start: Callable[[Likelihood], Tensor] | None = None,
        is_rough: bool = False,
        competes: bool = False,
        **changes: Any,
    ) -> Trial | None:
        """A variant of ``known``, by default started from it. ``None`` if its density fails.

        Imputed gaps keep their draw unless it ``redraws``, so that the two can be compared. As
        ``known`` made that draw, any gain over it is a lower bound, up to chance. A variant
        that ``competes`` with ``known`` is given up once it has clearly lost.
        """
        self.on_trial(label)
        density = self.variant(known, problem, **changes)
        try:
            extra = known.extra if extra is None else extra
            goal = known.evidence - CLEAR_GAIN if competes else -math.inf
            point = (start or known.start_in)(density)
            return self.fitted(density, point, extra, redraws, is_rough, goal)
        except NumericalError:
            return None

    def variant(self, known: Trial, problem: Problem | None = None, **changes: Any) -> Likelihood:
        problem = problem or known.problem
        return self.make_density(problem, Layout(problem, replace(known.model, **changes)))

    def fitted(
        self,
        density: Likelihood,
        start: Tensor,
        extra: float,
        redraws: bool,
        is_rough: bool,
        goal: float = -math.inf,
        with_sds: bool = False,
    ) -> Trial:
        self.trials += 1
        if not density.dim:
            return Trial(density, start, float(density.log_prob(start)) + extra, extra=extra)
        checkpoint = self.checkpoint.child(f"trial{self.trials}")
        if not (found := checkpoint.load()):
            is_slow = density.nominal_seconds > SLOW_GRADIENT
            tolerance = negligible_gain(density, is_rough)
            most = _ROUNDS_WHEN_LARGE if is_slow and density.dim > LOOSE_MAP_ABOVE else math.inf
            most = _ROUGH_ROUNDS if is_slow and is_rough else most
            offset = gap_volume(density) + extra
            search = find_mode(density, start, "cpu", redraws, tolerance, most, goal - offset)
            evidence = search.log_evidence + offset
            gains = wald_gains(density.layout, search.mode)
            found = {"point": search.mode.position, "evidence": evidence, "gains": gains}
            if with_sds:
                root = search.mode.conditional or search.mode.preconditioner()
                position = search.mode.position[: density.layout.dim]
                sds = log_weight_sds(density.layout, position, root)
                found["log_weight_sds"] = torch.from_numpy(sds)
            checkpoint.save(found | {"gaps": getattr(density, "gaps", None)})
        if (gaps := found.pop("gaps", None)) is not None and isinstance(density, Completed):
            density.gaps = gaps
        trial = Trial(density, **found, extra=extra)
        if not is_rough:
            self.fits.append(Fit(trial.model, trial.evidence, trial.weights))
        return trial
