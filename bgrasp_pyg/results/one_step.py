"""Anomalies and forecast errors, from the filter at the posterior median."""

import dataclasses

import numpy as np
import pandas as pd
import torch
from scipy import special, stats
from torch import Tensor

from bgrasp_pyg._internal.checks import check_count, check_number
from bgrasp_pyg._internal.sizes import SPECTRAL_UP_TO
from bgrasp_pyg.errors import LimitError, SettingError
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.general.count_check import as_gaussian
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.readings.student import Student
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.original_units import original_readings, undo_paths
from bgrasp_pyg.results.physical import delays_of
from bgrasp_pyg.results.tables import cell_labels
from bgrasp_pyg.statespace.robust import filtered_means
from bgrasp_pyg.statespace.system import StateSpace
from bgrasp_pyg.statespace.update import Update

# The filter turns away the readings that would be flagged if this many were.
_LIKELY_FLAGS = 30
_SCORES = np.linspace(-6, 6, 241)
_LEAD_IN = 200


def obstacle(estimate: Estimate) -> str | None:
    """Why there is no filter for this fit, if there is none."""
    if estimate.problem.is_stationary or estimate.model.clamp:
        return "they need a series in time, and a model with no clamp"
    if estimate.problem.graph.num_nodes > SPECTRAL_UP_TO:
        return f"their filter is dense, and takes up to {SPECTRAL_UP_TO} nodes; fit a subgraph"
    return None


def anomalies(estimate: Estimate, level: float) -> pd.DataFrame:
    """Each reading is held against all earlier rows and the rest of its own. The worst of a row
    goes first, and counts as a gap from then on, so that it draws no other reading with it."""
    check_number("level", level, above=0, below=1)
    problem, is_seen = estimate.problem, ~estimate.problem.y.isnan().numpy()
    p, expected = np.ones(is_seen.shape), torch.empty_like(problem.y)
    least = level * min(_LIKELY_FLAGS / is_seen.sum(), 0.02)
    for rows in estimate.structure.segments(problem).values():
        readings, system = _system(estimate, problem.with_rows(rows), "Anomalies", rows)
        p[rows], expected[rows] = _surprises(readings, system, least)
    is_seen &= problem.is_past_warm_up.numpy()[:, None]
    is_flagged = is_seen.copy()
    is_flagged[is_seen] = stats.false_discovery_control(p[is_seen]) <= level
    expected = undo_paths(problem, expected[:, None], torch.arange(len(expected)) - 1)[:, 0]
    cells = np.nonzero(is_flagged)
    columns = {"reading": original_readings(problem).numpy(), "expected": expected.numpy(), "p": p}
    return pd.DataFrame(cell_labels(problem, *cells) | {n: v[cells] for n, v in columns.items()})


def _surprises(readings: Readings, system: StateSpace, least: float) -> tuple[np.ndarray, Tensor]:
    """Each cell's p and its expected reading. One with a p under ``least`` counts as a gap."""
    counts, seen = system.counts, system.seen
    system = system if counts is None else as_gaussian(system)
    p, centres = np.ones(seen.shape), system.y.numpy().copy()
    offsets = readings.restored(torch.zeros_like(system.y)).numpy()

    def gate(row: int, channels: Tensor, errors: Tensor, update: Update) -> Tensor | None:
        precision, e, left = update.precision.numpy(), errors.numpy(), np.arange(len(channels))
        while len(left):
            own, pulls, variances = (
                channels.numpy()[left],
                precision @ e[left],
                1 / precision.diagonal(),
            )
            centres[row, own] = system.y[row].numpy()[own] - pulls * variances
            if counts is None:
                p[row, own] = _tails(readings, pulls**2 * variances, pulls @ e[left])
            else:  # The stand-in's own noise gives way to the count's.
                variances = variances + (readings.noise**2 - system.noise[row]).numpy()[own]
                logs = centres[row, own] + offsets[row, own]
                p[row, own] = _count_tails(counts[row].numpy()[own], logs, variances.clip(1e-12))
            worst = int(np.lexsort((-(pulls**2) / precision.diagonal(), p[row, own]))[0])
            if p[row, own[worst]] >= least:
                break
            precision = (
                precision - np.outer(precision[worst], precision[worst]) / precision[worst, worst]
            )
            precision, left = (
                np.delete(np.delete(precision, worst, 0), worst, 1),
                np.delete(left, worst),
            )
        return None if len(left) == len(channels) else torch.from_numpy(left)

    filtered_means(system, gate)
    expected = readings.restored(torch.from_numpy(centres))
    return p, expected if counts is None else torch.exp(expected + readings.noise**2 / 2)


def _tails(readings: Readings, squares: np.ndarray, total: float) -> np.ndarray:
    """Two-sided, from each cell's squared score given the rest of its row, and the row's own."""
    if not isinstance(readings, Student):
        return special.erfc(np.sqrt(squares / 2))
    degrees, others = float(readings.degrees), 0 if readings.by_cell else len(squares) - 1
    scale = (degrees + (total - squares).clip(0) * bool(others)) / (degrees + others)
    return 2 * special.stdtr(degrees + others, -np.sqrt(squares / scale))


def _count_tails(counts: np.ndarray, logs: np.ndarray, variances: np.ndarray) -> np.ndarray:
    rates = np.exp(logs + np.sqrt(variances) * _SCORES[:, None])
    weights = stats.norm.pdf(_SCORES) / stats.norm.pdf(_SCORES).sum()
    above = np.where(counts > 0, special.pdtrc((counts - 1).clip(0), rates), 1.0)
    return (2 * np.minimum(weights @ special.pdtr(counts, rates), weights @ above)).clip(max=1)


def backtest(estimate: Estimate, steps: int) -> pd.DataFrame:
    """From every held-out row, or every row of new readings, the errors of the next ``steps``."""
    check_count("steps", steps)
    whole = estimate.problem
    is_scored = ~estimate.fitted_rows if "holdout" in estimate.info else np.ones(len(whole.y), bool)
    first = max(int(is_scored.argmax()) - _LEAD_IN, 0) * (len(whole.timeline.starts) == 1)
    is_used = np.arange(len(whole.y)) >= first * (whole.initial_state is None and not whole.given)
    is_used &= [*estimate.structure.segments(whole).values()][-1]
    problem, is_scored = whole.with_rows(is_used), is_scored[is_used]
    readings, system = _system(estimate, problem, "Forecast errors", is_used)
    are_counts, timeline = system.counts is not None, problem.timeline
    states = filtered_means(as_gaussian(system) if are_counts else system)[
        :, : system.decay.size(1)
    ]
    origins = torch.arange(max(len(states) - steps, 0))
    origins = origins[
        (problem.series[origins] == problem.series[origins + steps])
        & is_scored[origins + 1]
        & problem.is_past_warm_up.numpy()[origins]
    ]
    if not len(origins):
        raise SettingError(f"No series has {steps} rows to score in a row; ask for fewer steps.")
    paths = []
    for step in range(1, steps + 1):
        states = timeline.multiply(system.decay.mT, states.roll(1, 0)) + system.pushes
        read = states @ system.operator.T
        expected = readings.restored(read)
        paths.append((expected.exp() if are_counts else expected)[origins + step])
    forecasts, targets = torch.stack(paths, dim=1), origins[:, None] + 1 + torch.arange(steps)
    if (delays := delays_of(estimate)) and problem.when.given is not None:
        # So far the sources' later readings were taken as known. Their forecasts replace them.
        period = max(estimate.structure.segments(problem))
        median = estimate.structure.in_segment(estimate.parameters(None, np.median), period)
        assumed = problem.when.given[targets]
        forecasts = delays.fed_back(median.weights, median.values, forecasts, assumed)
    errors = undo_paths(problem, forecasts, origins) - original_readings(problem)[targets]
    if problem.given:
        errors = errors.masked_fill(problem.given.is_boundary, torch.nan)
    table = {
        "rmse": errors.square().nanmean((0, 2)).sqrt(),
        "mae": errors.abs().nanmean((0, 2)),
        "readings": (~errors.isnan()).sum((0, 2)),
    }
    return pd.DataFrame(table, pd.RangeIndex(1, steps + 1, name="step"))


def _system(
    estimate: Estimate, problem: Problem, wanted: str, rows: np.ndarray | slice = slice(None)
) -> tuple[Readings, StateSpace]:
    """Heavy tails change no gain, so the system is that of Gaussian readings."""
    if reason := obstacle(estimate):
        kind = SettingError if problem.graph.num_nodes <= SPECTRAL_UP_TO else LimitError
        raise kind(f"{wanted} cannot be found for this fit: {reason}.")
    model = dataclasses.replace(estimate.model, bursts=False)
    # The mean of a poorly known rate lies far out in its tail.
    parameters = estimate.parameters(None, np.median)
    if problem.covariates and estimate.problem.covariates:
        problem = dataclasses.replace(
            problem, covariates=problem.covariates.from_origin_of(estimate.problem.covariates)
        )
    layout = Layout(estimate.problem, model, estimate.layout_on(estimate.problem).scales)
    path = None if model.has_linear_drift else torch.tensor(estimate.paths["state_mean"][rows])
    period = max(estimate.structure.segments(problem))
    parameters = estimate.structure.in_segment(parameters, period)
    system = General(problem, layout.in_segment(period), path).state_space(parameters)
    return estimate.structure.readings(parameters, problem.when), system
