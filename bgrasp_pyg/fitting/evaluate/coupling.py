"""Whether the data show any coupling at all.

Two things are asked. Is the model more probable than the same one without edges? And do a node's
neighbours foretell it? Shocks that nodes share can mimic the first, whatever their covariance, but
not the second.
"""

import copy
import dataclasses
import math

import numpy as np
import torch
from scipy import sparse

from bgrasp_pyg._internal.sizes import FILTER_UP_TO
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.fitting.auto import Choice
from bgrasp_pyg.fitting.auto.search import CLEAR_GAIN, Search, Trial, gap_volume
from bgrasp_pyg.fitting.engine import Outcome
from bgrasp_pyg.fitting.prepare.candidates import likeliest_pairs
from bgrasp_pyg.inference.optimize import find_mode
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.likelihood.selection import dense_up_to
from bgrasp_pyg.linalg.long_run import long_run_variance
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.records import Coupling

_PARTNERS = 4
_EVEN_ODDS = 0.5
_MOST_EDGES_TO_DIRECT = 120


def weigh_coupling(
    outcome: Outcome, choice: Choice, search: Search, rivals: dict[str, Trial]
) -> Coupling | None:
    """``None`` for the models that have no such rival: snapshots, clamps and nonlinear drifts.

    The fit without edges is left in ``rivals``, so that the holdout need not repeat it.
    """
    density, mode = outcome.density, outcome.mode
    problem, layout = density.problem, density.layout
    if density.form != "collapsed" or density.needs_weights:
        return None
    readings = density.readings(layout.unpack(mode))
    rest = readings.as_gaussian(problem.y)[0].numpy()
    found: Coupling = {"log_evidence": None, "lag_score": lag_score(problem, rest), "rival": []}
    if "edge_odds" in layout.blocks:
        found["chance_in_doubt"] = _EVEN_ODDS
    most = dense_up_to(problem, layout) if density.information_kind else FILTER_UP_TO
    if problem.graph.num_nodes > most:
        return found
    evidence = outcome.log_evidence
    if math.isnan(evidence) or not outcome.map_converged:
        evidence = find_mode(density, mode, redraws=False).log_evidence
    own, apart = Trial(density, mode, evidence + gap_volume(density)), uncoupled(problem)
    # Parts that it does not need cost the rival some evidence, which could decide a close case.
    is_richer = dataclasses.replace(layout.model, **choice.rival_parts) != layout.model
    for parts in (choice.rival_parts, {})[: 1 + is_richer]:
        if rival := search.beside(own, "no coupling", apart, redraws=True, **parts):
            rivals.setdefault("no_graph" if parts == choice.rival_parts else "plain", rival)
            gain = _gain_over(rival, own, search)
            if found["log_evidence"] is None or gain < found["log_evidence"]:
                found["log_evidence"], found["rival"] = gain, rival.layout.structure.names
            if gain > 2 * CLEAR_GAIN:
                break
    if isinstance(density, Completed):
        found["is_lower_bound"] = True
        return found
    if choice.chosen_by and (found["log_evidence"] or 0) > 0:
        found["directed_gain"] = _directed_gain(search, own)
    return found


def _gain_over(rival: Trial, own: Trial, search: Search) -> float:
    """Imputed gaps favour the model that drew them, so both get the rival's draw."""
    if isinstance(own.density, Completed) and isinstance(rival.density, Completed):
        density, before = copy.copy(own.density), own.density.value_and_grad(own.point)[0]
        density.take_gaps(rival.density)
        gain = own.evidence + density.value_and_grad(own.point)[0] - before - rival.evidence
        if gain > 2 * CLEAR_GAIN:  # A fit to that draw could only raise it.
            return gain
        own = search.beside(dataclasses.replace(own, density=density), "coupling") or rival
    return own.evidence - rival.evidence


def _directed_gain(search: Search, own: Trial) -> float | None:
    """The log evidence that a weight for each direction would add, where that is cheap to try."""
    graph = own.problem.graph
    if graph.directed or graph.is_unknown or graph.num_edges > _MOST_EDGES_TO_DIRECT:
        return None
    both = dataclasses.replace(
        Graph.between(graph.node_names, torch.cat([graph.edges, graph.edges.flip(0)], 1), True),
        pos=graph.pos,
    )
    try:
        problem = dataclasses.replace(own.problem, graph=both, true_weight=None)
        trial = search.beside(own, "directed", problem, directed=True)
    except SettingError:  # This model has no directed form.
        return None
    return None if trial is None else trial.evidence - own.evidence


def uncoupled(problem: Problem) -> Problem:
    return dataclasses.replace(problem, graph=problem.graph.uncoupled(), true_weight=None)


def lag_score(problem: Problem, rest: np.ndarray) -> float | None:
    """A standard normal score, if no node is coupled, of the neighbours' power to foretell a node.

    Without coupling, ``r = y[t] - a y[t - 1]`` is unrelated to all readings at ``t - 2``, whatever
    the noise and the covariance of the forcing. The score is r's mean product with the neighbours'
    sum at ``t - 2``, with a instrumented by the node's own reading there (Anderson and Hsiao
    1981), over its Newey-West error. ``rest [rows, N]`` is the readings less their fitted mean.
    """
    index = problem.timeline.index.numpy()
    step = np.bincount(index).argmax()
    rows = np.flatnonzero((index == step) & (np.roll(index, 1) == step))
    if problem.observation_operator is not None or step == len(problem.timeline.steps):
        return None
    if len(rows) < max(10, len(rest) / 3):
        return None
    size, is_seen = rest.shape[1], ~np.isnan(rest)
    centred = np.nan_to_num(rest - np.nansum(rest, 0) / is_seen.sum(0).clip(1))
    centred /= np.sqrt((centred**2).mean(0)).clip(1e-300)
    graph = problem.graph
    ends = likeliest_pairs(problem, _PARTNERS) if graph.is_unknown else graph.pairs.numpy()
    adjacency = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    is_usable = is_seen[rows] & is_seen[rows - 1] & is_seen[rows - 2]
    now, last, earlier = (centred[rows - lag] * is_usable for lag in range(3))
    others = ((adjacency + adjacency.T) @ centred[rows - 2].T).T * is_usable

    carried = (earlier * last).sum(0)
    # Where a node does not foretell itself, a is about 0 and the instrument would only add noise.
    is_strong = carried > 3 * np.sqrt((earlier**2 * last**2).sum(0))
    carried = np.where(is_strong, carried, np.inf)
    errors = now - last * ((earlier * now).sum(0) / carried)
    others = others - earlier * ((others * last).sum(0) / carried)
    sizes = np.sqrt((errors**2).mean(0) * (others**2).mean(0))
    scores = (errors * others) @ (is_strong / sizes.clip(1e-300))
    variance = long_run_variance(scores - scores.mean(), 3)
    return float(scores.sum() / np.sqrt(variance)) if variance > 0 else 0.0
