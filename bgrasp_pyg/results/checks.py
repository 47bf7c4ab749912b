"""Posterior predictive checks: the data beside data sets simulated from the fit."""

import math

import numpy as np
import pandas as pd
import torch

from bgrasp_pyg._internal.checks import check_count
from bgrasp_pyg._internal.pool import map_on_two_cores
from bgrasp_pyg.dynamics.stationary import stationary_state
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.advice import Advice
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.misfits import MOST_PAIRS, Symptoms
from bgrasp_pyg.results.records import Misfit

STATISTICS = {
    "spread": "the readings' sd about each node's mean",
    "persistence": "the correlation of each reading with the one before",
    "co-movement": "the correlation of neighbours' changes",
    "jumps": "the kurtosis of the changes",
    "misfit": "the root mean square of the residuals",
    "worst misfit": "the largest residual",
}
_ENOUGH_REPLICATES = 100
# In readings.
_FORK_FROM = 5000


def run_checks(estimate: Estimate, replicates: int, seed: int) -> tuple[pd.DataFrame, list[Misfit]]:
    """Each statistic of the fitted readings beside its simulated range, and the failed checks."""
    check_count("replicates", replicates, least=2)
    rng = np.random.default_rng(seed)
    samples = rng.integers(estimate.num_samples, size=replicates).tolist()
    if estimate.problem.is_stationary:
        return _check_snapshots(estimate, samples, rng)
    problem, rows = estimate.fitted_problem, estimate.fitted_rows
    mean = estimate.readings(None, problem.when).restored(torch.zeros_like(problem.y))
    scored = problem.y.masked_fill(~problem.is_past_warm_up[:, None], torch.nan)
    y, gaps = estimate.as_signal(scored), 0 * scored.numpy()
    if estimate.model.readings == "counts":
        mean = estimate.as_signal(mean.exp() - 0.5)
    symptoms = Symptoms(problem, estimate.model, (y - mean).numpy(), Advice.of(estimate))
    states, segments = estimate.paths["state_mean"][rows], estimate.structure.segments(problem)
    parts = {period: problem.with_rows(mask) for period, mask in segments.items()}

    def replicate(number: int) -> tuple[dict[str, float], dict[str, np.ndarray]] | None:
        drawn = torch.empty_like(problem.y)
        for period, own in parts.items():
            process, mask = estimate.process(samples[number], period), segments[period]
            start = process.starting_at(torch.from_numpy(states[mask][own.timeline.starts.numpy()]))
            readings = estimate.readings(samples[number], own.when)
            try:
                drawn[mask] = readings.simulate(process, own.timeline, start, streams[number]).y
            except NumericalError:  # A nonlinear path can escape, and is then not counted.
                return None
        simulated = estimate.as_signal(drawn).numpy() + gaps
        return _series_statistics(problem, simulated), symptoms.of(simulated - mean.numpy())

    streams, each = rng.spawn(replicates), map_on_two_cores if y.numel() > _FORK_FROM else map
    found = [pair for pair in each(replicate, range(replicates)) if pair]
    replicated, twins = [pair[0] for pair in found], [pair[1] for pair in found]
    return _table([_series_statistics(problem, y.numpy())], replicated), symptoms.misfits(twins)


def _check_snapshots(
    estimate: Estimate, samples: list[int], rng: np.random.Generator
) -> tuple[pd.DataFrame, list[Misfit]]:
    problem, observed, replicated = estimate.problem, [], []
    assert problem.source is not None
    for sample in samples:
        readings = estimate.readings(sample, problem.when)
        states = stationary_state(estimate.process(sample), problem.source)
        errors = (problem.y - (expected := readings.expected(states))).numpy()
        observed.append(_residual_statistics(errors))
        replicated.append(
            _residual_statistics((readings.sample(states, rng) - expected).numpy() + 0 * errors)
        )
    table = _table(observed, replicated)
    fails = table["p_value"].isin([0, 1]) & (table["replicates"] >= _ENOUGH_REPLICATES)
    where = f"node {problem.channel_names[int(np.nanargmax(abs(errors))) % errors.shape[1]]!r}"
    remedy = "model.noise_std=auto or model.per_node=[noise]"
    return table, [
        Misfit(name=name, what=STATISTICS[name], where=where, remedy=remedy)
        for name in table.index[fails]
    ]


def _table(observed: list[dict[str, float]], replicated: list[dict[str, float]]) -> pd.DataFrame:
    seen = pd.DataFrame(observed)
    simulated = pd.DataFrame(replicated, columns=seen.columns, dtype=float)
    table = {
        "observed": seen.mean(),
        "replicated_low": simulated.quantile(0.025),
        "replicated_high": simulated.quantile(0.975),
        "p_value": (simulated >= (seen if len(seen) > 1 else seen.iloc[0])).mean(),
        "replicates": simulated.count(),
    }
    return pd.DataFrame(table).dropna().rename_axis("statistic")


def _series_statistics(problem: Problem, y: np.ndarray) -> dict[str, float]:
    moves = np.flatnonzero(problem.timeline.dt[:, 0].numpy() > 0)
    centred = y - np.nansum(y, axis=0) / np.isfinite(y).sum(0).clip(1)
    changes = y[moves] - y[moves - 1]
    statistics = {
        "spread": _mean(centred**2) ** 0.5,
        "persistence": _correlation(centred[moves], centred[moves - 1]),
        "jumps": _mean((changes**2) ** 2) / (_mean(changes**2) ** 2 or math.nan),
    }
    if problem.observation_operator is None:
        source, target = problem.graph.pairs.numpy()[
            :, :: 1 + problem.graph.pairs.size(1) // MOST_PAIRS
        ]
        statistics["co-movement"] = _correlation(changes[:, source], changes[:, target])
    return statistics


def _residual_statistics(residuals: np.ndarray) -> dict[str, float]:
    return {"misfit": _mean(residuals**2) ** 0.5, "worst misfit": float(np.nanmax(abs(residuals)))}


def _correlation(left: np.ndarray, right: np.ndarray) -> float:
    left, right = left + 0 * right, right + 0 * left  # Only the cells that both have.
    return _mean(left * right) / ((_mean(left**2) * _mean(right**2)) ** 0.5 or math.nan)


def _mean(values: np.ndarray) -> float:
    """Over the cells that have a value."""
    if math.isfinite(total := float(values.sum())) and values.size:
        return total / values.size
    values = values[np.isfinite(values)]
    return float(values.mean()) if len(values) else math.nan
