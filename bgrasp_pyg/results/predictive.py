"""New readings drawn from a fit: forecasts, and replicates to check the model against."""

import math

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm
from torch import Tensor

from bgrasp_pyg.checks import check_count, check_number
from bgrasp_pyg.dynamics.paths import DENSE_UP_TO, make_stepper
from bgrasp_pyg.dynamics.stationary import stationary_state
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.errors import NumericalError, SettingError
from bgrasp_pyg.limits import check_memory
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import expected_readings, measurement_noise
from bgrasp_pyg.results.estimate import Estimate

STATISTICS = {
    "spread": "the readings' sd about each node's mean",
    "persistence": "the correlation of each reading with the one before",
    "co-movement": "the correlation of neighbours' changes",
    "jumps": "the kurtosis of the changes",
    "misfit": "the root mean square of the residuals",
    "worst misfit": "the largest residual",
}


def forecast(estimate: Estimate, steps: int, level: float, series: int, seed: int) -> pd.DataFrame:
    check_count("steps", steps)
    check_number("level", level, above=0, below=1)
    problem = estimate.problem
    if problem.is_stationary:
        raise SettingError("Stationary snapshots have no time, so there is nothing to forecast.")
    ends = problem.timeline.ends.tolist()
    if not isinstance(series, int | np.integer) or not -len(ends) <= series < len(ends):
        raise SettingError(f"series must be a number from 0 to {len(ends) - 1}; got {series!r}.")

    dt = problem.timeline.dt
    ahead = float(dt[dt > 0].median()) * np.arange(steps + 1)
    finals, samples = estimate.paths["final_state"][:, series], estimate.paths["final_draw"]
    is_small = problem.graph.num_nodes <= DENSE_UP_TO
    repeats = math.ceil((2000 if is_small else 50) / len(samples))
    cells = len(samples) * repeats * steps * problem.y.size(1)
    check_memory(32.0 * cells, f"A forecast of {steps:,} steps", "ask for fewer")
    timeline = Timeline.of(np.tile(ahead, repeats), np.arange(repeats).repeat(steps + 1))
    rng, paths = np.random.default_rng(seed), []
    for final, sample in zip(finals, samples, strict=True):
        first = torch.from_numpy(final.copy()).repeat(repeats, 1)
        readings = _simulate(estimate, int(sample), timeline, first, rng)
        paths.append(readings.reshape(repeats, steps + 1, -1)[:, 1:])
    draws = np.concatenate(paths)

    mean, sd = draws.mean(0), draws.std(0, ddof=1)
    tails = [(1 - level) / 2, (1 + level) / 2]
    # A large graph affords too few paths for tail quantiles, but its paths are nearly Gaussian.
    low, high = (
        np.quantile(draws, tails, axis=0)
        if is_small
        else mean + sd * norm.ppf(tails)[:, None, None]
    )
    names, end = problem.channel_names, ends[series]
    table = {"time": (problem.times[end] + ahead[1:]).repeat(len(names))}
    if problem.dates is not None:
        table["date"] = _future_dates(problem, end, ahead[1:]).repeat(len(names))
    table["node"] = np.tile(np.array(names, dtype=object), steps)
    summaries = {"mean": mean, "sd": sd, "low": low, "high": high}
    return pd.DataFrame({**table, **{name: values.ravel() for name, values in summaries.items()}})


def predictive_checks(estimate: Estimate, replicates: int, seed: int) -> pd.DataFrame:
    """Each statistic of the data, beside its range over data sets simulated from the posterior."""
    check_count("replicates", replicates, least=2)
    problem, rng = estimate.problem, np.random.default_rng(seed)
    y = problem.y.numpy()
    observed, replicated = [], []
    for sample in rng.integers(estimate.num_samples, size=replicates).tolist():
        if problem.source is not None:
            parameters = estimate.parameters(sample)
            states = stationary_state(estimate.process(sample), problem.source)
            normal = torch.from_numpy(rng.standard_normal(y.shape))
            noise = measurement_noise(problem, parameters, normal).numpy()
            observed.append(
                _residual_statistics(y - expected_readings(problem, parameters, states).numpy())
            )
            replicated.append(_residual_statistics(noise + 0 * y))
            continue
        first = torch.from_numpy(estimate.paths["state_mean"][problem.timeline.starts.numpy()])
        try:
            readings = _simulate(estimate, sample, problem.timeline, first, rng)
        except NumericalError:  # A nonlinear path can escape; the table counts those that did not.
            continue
        replicated.append(_series_statistics(problem, readings + 0 * y))
    seen = pd.DataFrame(observed or [_series_statistics(problem, y)])
    simulated = pd.DataFrame(replicated, columns=seen.columns, dtype=float)
    table = {
        "observed": seen.mean(),
        "replicated_low": simulated.quantile(0.025),
        "replicated_high": simulated.quantile(0.975),
        "p_value": (simulated >= (seen if observed else seen.iloc[0])).mean(),
        "replicates": simulated.count(),
    }
    return pd.DataFrame(table).dropna().rename_axis("statistic")


def _simulate(
    estimate: Estimate, sample: int, timeline: Timeline, first: Tensor, rng: np.random.Generator
) -> np.ndarray:
    problem, parameters = estimate.problem, estimate.parameters(sample)
    forcing = torch.from_numpy(rng.standard_normal((len(timeline), problem.graph.num_nodes)))
    states = make_stepper(estimate.process(sample), timeline).run(first, forcing)
    readings = expected_readings(problem, parameters, states)
    normal = torch.from_numpy(rng.standard_normal(tuple(readings.shape)))
    return (readings + measurement_noise(problem, parameters, normal)).numpy()


def _future_dates(problem: Problem, end: int, ahead: np.ndarray) -> np.ndarray:
    assert problem.dates is not None
    rows = np.flatnonzero((problem.series == problem.series[end]) & ~np.isnat(problem.dates))
    elapsed = (problem.dates[end] - problem.dates[rows[0]]) / np.timedelta64(1, "ms")
    pace = elapsed / ((problem.times[end] - problem.times[rows[0]]) or 1.0)
    return problem.dates[end] + np.round(pace * ahead).astype("timedelta64[ms]")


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
        source, target = problem.graph.edges.numpy()
        statistics["co-movement"] = _correlation(changes[:, source], changes[:, target])
    return statistics


def _residual_statistics(residuals: np.ndarray) -> dict[str, float]:
    return {"misfit": _mean(residuals**2) ** 0.5, "worst misfit": float(np.nanmax(abs(residuals)))}


def _correlation(left: np.ndarray, right: np.ndarray) -> float:
    return _mean(left * right) / ((_mean(left**2) * _mean(right**2)) ** 0.5 or math.nan)


def _mean(values: np.ndarray) -> float:
    """Over the cells that have a value."""
    values = values[np.isfinite(values)]
    return float(values.mean()) if len(values) else math.nan
