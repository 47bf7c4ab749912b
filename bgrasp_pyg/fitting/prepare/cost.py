"""An estimate of a fit's time and memory, before it starts."""

import logging
import time
from dataclasses import dataclass

import torch

from bgrasp_pyg._internal.limits import check_memory
from bgrasp_pyg._internal.sizes import SECONDS_PER_CURVATURE, SECONDS_PER_ENTRY
from bgrasp_pyg.inference.augmentation import completions_for
from bgrasp_pyg.inference.auto import Auto
from bgrasp_pyg.inference.curvature import has_hessian, uses_information
from bgrasp_pyg.inference.langevin import Langevin
from bgrasp_pyg.inference.laplace import Laplace
from bgrasp_pyg.inference.map import MAP
from bgrasp_pyg.inference.method import Method
from bgrasp_pyg.inference.svi import SVI
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.completed import Completed

LONG_SECONDS = 60.0
_HOURS = 3600.0
# One search for a mode, in gradients and in curvatures. A transform takes further curvatures.
_GRADIENTS, _INFORMATIONS, _HESSIANS, _TO_TRANSFORM = 150, 6, 3, 2
_REDRAWS = 4
# Searches that the choice of parts takes with its first model, and with its last.
_FIRST_SEARCHES, _LAST_SEARCHES = 4.0, 1.0
# A null model has fewer unknowns and a good start, so it takes this share of a search.
_NULL_MODEL = 0.6
_SAMPLER_OVERHEAD, _REPORT_SECONDS, _PROCESS_BYTES = 2e-4, 15.0, 8e8
# Of an information matrix: the copies that are held at once.
_COPIES = 9

logger = logging.getLogger("bgrasp_pyg")


@dataclass
class Estimator:
    """It speaks before a long fit, and again only if the parts that were chosen change much."""

    method: Method
    has_holdout: bool = False
    started: float = 0.0
    total: float = 0.0

    def before_choice(self, first: Likelihood, last: Likelihood) -> None:
        choice = _FIRST_SEARCHES * _Costs(first).search + _LAST_SEARCHES * _Costs(last).search
        self._announce(last, self.method, choice)

    def before_fit(self, density: Likelihood, method: Method, has_start: bool = False) -> None:
        """Refuses a fit that will not fit in memory."""
        remedy = "lower inference.draws, or use inference=laplace or map"
        check_memory(_bytes(density, method), f"inference={method.name}", remedy)
        self._announce(density, method, 0.0, has_start)

    def _announce(
        self, density: Likelihood, method: Method, choice: float, has_start: bool = True
    ) -> None:
        if isinstance(method, Auto):
            method = method.choose(density, density.sampling_stand_in()).method
        costs, now = _Costs(density), time.perf_counter()
        null_models = (density.information_kind is not None) + self.has_holdout
        searches = (1 - _NULL_MODEL if has_start else 1) + _NULL_MODEL * null_models
        rest = choice + searches * costs.search + _REPORT_SECONDS + 100 * costs.gradient

        def seconds(candidate: Method) -> float:
            return rest + costs.draws(candidate)

        total = seconds(method) + (now - self.started if self.started else 0.0)
        if total < LONG_SECONDS or 2 / 3 < self.total / total < 3 / 2:
            self.started = self.started or now
            return
        others = (Langevin(), SVI(), Laplace(), MAP())
        cheaper = [other for other in others if seconds(other) < seconds(method) / 2]
        advice = ", ".join(
            f"inference={other.name} {_duration(seconds(other))}" for other in cheaper
        )
        if total > _HOURS and cheaper[:1] == [Langevin()] and density.form == "collapsed":
            advice += ". Of these, langevin has the best intervals on a large graph"
        logger.warning(
            "%s for inference=%s: about %s in all on the CPU, and %.1f GB.%s",
            "With these parts, a new estimate" if self.total else "Estimate",
            method.name,
            _duration(total),
            (_bytes(density, method) + _PROCESS_BYTES * (1 + method.workers)) / 1e9,
            f" Cheaper: {advice}." if advice else "",
        )
        self.started, self.total = self.started or now, total


def announce_cost(density: Likelihood, method: Method) -> None:
    Estimator(method).before_fit(density, method)


class _Costs:
    """In seconds, from a gradient that is timed."""

    def __init__(self, density: Likelihood) -> None:
        self.density, self.gradient = density, _gradient_seconds(density, density.start())
        self.hessian = density.num_parameters * self.gradient * has_hessian(density)
        self.information = (
            SECONDS_PER_CURVATURE + SECONDS_PER_ENTRY * _entries(density) + 2 * self.gradient
        )
        curvatures = _HESSIANS * self.hessian * bool(density.geometry.scaled)
        if uses_information(density, False):
            curvatures = _INFORMATIONS * self.information
        self.redraw = 0.0
        if isinstance(density, Completed):
            self.redraw = density.redraw_seconds * self.gradient / density.nominal_seconds
        self.search = _GRADIENTS * self.gradient + curvatures + _REDRAWS * self.redraw

    def draws(self, method: Method) -> float:
        density, each = self.density, self.gradient
        if method.samples:
            each *= density.sampling_stand_in().nominal_seconds / density.nominal_seconds
            each += _SAMPLER_OVERHEAD
        curvature = self.information if uses_information(density, True) else self.hessian
        transforms = 0 if isinstance(method, MAP) else _TO_TRANSFORM * curvature
        if isinstance(density, Completed) and not method.samples:
            transforms += 2 * completions_for(density) * self.redraw
        return transforms + method.gradients_needed(density) * each


def _entries(density: Likelihood) -> float:
    """Of the information matrix: its head, and a leaf for each wave."""
    if density.information_kind is None:
        return 0.0
    cycles = sum(b.size for b in density.layout.part_blocks.values() if "cycle" in b.name)
    nodes = density.problem.graph.num_nodes
    return (density.num_parameters - cycles + 2 * nodes) ** 2 + 2 * nodes * cycles


def _bytes(density: Likelihood, method: Method) -> float:
    gradient = density.memory_needed(density.problem, density.layout)
    return gradient + 8 * _COPIES * _entries(density) + method.bytes_needed(density)


def _gradient_seconds(density: Likelihood, position: torch.Tensor) -> float:
    # The first call may compile, so the better of two counts.
    timings = []
    for _ in range(2):
        started = time.perf_counter()
        density.value_and_grad(position)
        timings.append(time.perf_counter() - started)
    return min(timings)


def _duration(seconds: float) -> str:
    if seconds < 150:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.0f} h"
