"""Whether the data show any coupling at all.

Two things are asked. Is the model more probable than the same one without edges? And do a node's
neighbours predict it? Shocks that nodes share can mimic the first, whatever their covariance, but
not the second. Anything slow that they share can mimic both, so the null model gets slow parts.
"""

import copy
import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import FILTER_UP_TO, VERY_SLOW_GRADIENT
from bgrasp_pyg.errors import BgraspError, SettingError
from bgrasp_pyg.fitting.auto import Choice
from bgrasp_pyg.fitting.auto.search import CLEAR_GAIN, Search, Trial, gap_volume
from bgrasp_pyg.fitting.auto.starts import with_fresh_rates
from bgrasp_pyg.fitting.engine import Outcome
from bgrasp_pyg.fitting.evaluate.lag_score import first_lag_score, lag_score
from bgrasp_pyg.inference.optimize import find_mode
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.segmented import Segmented
from bgrasp_pyg.likelihood.selection import dense_up_to
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.model import OPTIONAL
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.findings import CLEAR_EVIDENCE, CLEAR_LAG_SCORE
from bgrasp_pyg.results.records import Coupling

_EVEN_ODDS = 0.5
_MOST_EDGES_TO_DIRECT = 120


def weigh_coupling(
    outcome: Outcome, choice: Choice, search: Search, rivals: dict[str, Trial]
) -> Coupling | None:
    """The tests of coupling, or ``None`` for snapshots, clamps and nonlinear drifts.

    The fit without edges is left in ``rivals``, so that the holdout need not repeat it.
    """
    density, mode = outcome.density, outcome.mode
    problem, layout = density.problem, density.layout
    if density.form != "collapsed" or density.needs_weights:
        return None
    found: Coupling = {"log_evidence": None, "lag_score": None, "rival": []}
    # The lag test is for edges that act within a step or two. No shared shock can imitate a
    # delayed response or a resonance, so there the evidence decides, against a model with one.
    has_lag_test, shocks = not (layout.model.delays or layout.model.inertia), {}
    if has_lag_test:
        found["lag_score"] = lag_score(problem, _rest(density, mode), has_slow_parts=True)
    else:
        found["by_evidence_alone"], shocks = True, {"drivers": max(int(layout.model.drivers), 1)}
    if "edge_odds" in layout.blocks:
        found["chance_in_doubt"] = _EVEN_ODDS
    most = dense_up_to(problem, layout) if density.information_kind else FILTER_UP_TO
    if problem.graph.num_nodes > most:
        return found
    evidence = outcome.log_evidence
    if math.isnan(evidence) or not (outcome.map_converged or outcome.map_stalled):
        evidence = find_mode(density, mode, redraws=False).log_evidence
    own, apart = Trial(density, mode, evidence + gap_volume(density)), uncoupled(problem)
    found["model_log_evidence"] = own.evidence
    slow, best, least = _slow_parts(search, own, apart), None, math.inf
    # Needless parts cost the null model some evidence, which could decide a close case.
    options = [
        shocks | choice.rival_parts | slow,
        {},
        *({name: value} for name, value in slow.items()),
    ]
    models = [dataclasses.replace(layout.model, **parts) for parts in options]
    for number, (model, parts) in enumerate(zip(models, options, strict=True)):
        if model in models[:number]:
            continue
        settings: dict[str, Any] = {"redraws": True, "competes": True, "cycle_sources": ()}
        if null := search.beside(own, "no coupling", apart, **settings, **parts):
            if model == dataclasses.replace(layout.model, **choice.rival_parts):
                rivals["no_graph"] = null
            if (gain := _gain_over(null, own, search)) < least:
                best, least = null, gain
            if least > 2 * CLEAR_GAIN:
                break
    if best is None:
        return found
    if slow and least < CLEAR_EVIDENCE and not choice.chosen_by:
        # What the model lacks may hide the coupling, too.
        richer = search.beside(own, "slow parts", start=partial(with_fresh_rates, own), **slow)
        if richer and richer.evidence > own.evidence + CLEAR_EVIDENCE:
            found["slow_parts"], least, own = slow, _gain_over(best, richer, search), richer
    # The evidence has allowed for slow drivers, so the lag test need not.
    if has_lag_test and (layout.model.slow_drivers or "slow_drivers" in slow):
        rest = _rest(own.density, own.point)
        found["lag_score"] = lag_score(problem, rest)
        if "local_forcing" in choice.rival_parts:  # And for the shocks that neighbours share.
            found["first_lag_score"] = first_lag_score(problem, rest)
    found["log_evidence"], found["rival"] = least, best.layout.structure.names
    if isinstance(density, Completed):
        found["is_lower_bound"] = True
        return found
    if choice.chosen_by and (found["log_evidence"] or 0) > 0:
        found["directed_gain"] = _directed_gain(search, own)
    return found


def is_established(found: Coupling | None) -> bool:
    """Whether the evidence is so clear that a few more rows cannot overturn it."""
    if not found or (found["log_evidence"] or 0) < 2 * CLEAR_GAIN:
        return False
    return found.get("by_evidence_alone", False) or (found["lag_score"] or 0) > 2 * CLEAR_LAG_SCORE


def _rest(density: Likelihood, point: Tensor) -> np.ndarray:
    """The readings less their fitted mean, and less any slow parts as smoothed."""
    parameters = density.layout.unpack(point)
    problem, structure = density.problem, density.layout.structure
    # What a boundary passes to its neighbours is coupling too.
    read = structure.undriven_readings if structure.model.boundary else structure.readings
    rest = read(parameters, problem.when).as_gaussian(problem.shown_y)[0]
    if isinstance(density, Completed):
        point, density = density.whole(point), density.joint
    if isinstance(density, General | Segmented) and density.layout.process(parameters).hidden:
        rest = rest - density.hidden_readings(point)
    return rest.numpy()


def _slow_parts(search: Search, own: Trial, apart: Problem) -> dict[str, Any]:
    """The parts that the model lacks, and that the null model can afford."""
    found, by_series = {}, len(apart.timeline.starts) > 1 and own.model.levels == "fixed"
    for name, value in {
        "slow_drivers": 1,
        "levels": "per_series" if by_series else "drifting",
    }.items():
        if getattr(own.model, name) in (OPTIONAL[name], "per_series"):
            try:
                seconds = search.variant(own, apart, **{name: value}).nominal_seconds
            except BgraspError:  # This model, or this solver, has no such part.
                continue
            if seconds < max(VERY_SLOW_GRADIENT, 2 * own.density.nominal_seconds):
                found[name] = value
    return found


def _gain_over(null: Trial, own: Trial, search: Search) -> float:
    """Imputed gaps favour the model that drew them, so both get the null model's draw."""
    if isinstance(own.density, Completed) and isinstance(null.density, Completed):
        density, before = copy.copy(own.density), own.density.value_and_grad(own.point)[0]
        density.take_gaps(null.density)
        gain = own.evidence + density.value_and_grad(own.point)[0] - before - null.evidence
        if gain > 2 * CLEAR_GAIN:  # A fit to that draw could only raise it.
            return gain
        own = search.beside(dataclasses.replace(own, density=density), "coupling") or null
    return own.evidence - null.evidence


def _directed_gain(search: Search, own: Trial) -> float | None:
    """The log evidence that a weight for each direction would add, where that is cheap to try."""
    graph = own.problem.graph
    if graph.prior_probability is not None:
        return None
    if graph.directed or graph.is_unknown or graph.num_edges > _MOST_EDGES_TO_DIRECT:
        return None
    both = dataclasses.replace(
        Graph.between(graph.node_names, torch.cat([graph.edges, graph.edges.flip(0)], 1), True),
        pos=graph.pos,
    )
    try:
        problem = dataclasses.replace(own.problem, graph=both, true_weight=None)
        trial = search.beside(own, "directed", problem, is_rough=True, directed=True)
    except SettingError:  # This model has no directed form.
        return None
    return None if trial is None else trial.evidence - own.evidence


def uncoupled(problem: Problem) -> Problem:
    return dataclasses.replace(problem, graph=problem.graph.uncoupled(), true_weight=None)
