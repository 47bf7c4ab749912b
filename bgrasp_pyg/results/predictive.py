"""Forecasts: new readings drawn from a fit."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from bgrasp_pyg._internal.checks import check_choice, check_count, check_number
from bgrasp_pyg._internal.limits import check_memory
from bgrasp_pyg._internal.sizes import DENSE_STEPS_UP_TO
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.model.covariate_table import by_time
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.results.checks import STATISTICS, run_checks
from bgrasp_pyg.results.estimate import FINAL_STATES, Estimate
from bgrasp_pyg.results.future import paths_by_node
from bgrasp_pyg.results.original_units import undo_paths
from bgrasp_pyg.results.physical import delays_of
from bgrasp_pyg.results.wording import first_few

__all__ = ["STATISTICS", "forecast", "predictive_checks"]

_PATHS, _PATHS_IF_LARGE = 2000, 50
_MOST_DRAWS = 250

logger = logging.getLogger("bgrasp_pyg")


def forecast(
    estimate: Estimate,
    steps: int,
    level: float,
    series: int,
    seed: int,
    covariates: Any = None,
    units: str = "model",
    boundary: Any = None,
) -> pd.DataFrame:
    check_count("steps", steps)
    check_number("level", level, above=0, below=1)
    check_choice("units", units, ("model", "original"))
    problem = estimate.problem
    if problem.is_stationary:
        raise SettingError("Stationary snapshots have no time, so there is nothing to forecast.")
    ends = problem.timeline.ends.tolist()
    if not isinstance(series, int | np.integer) or not -len(ends) <= series < len(ends):
        raise SettingError(f"series must be a number from 0 to {len(ends) - 1}; got {series!r}.")
    end, ahead = ends[series], estimate.step * np.arange(steps + 1)
    if _is_of_weekdays(problem):
        last = problem.dates[end].astype("datetime64[D]")  # type: ignore[index]
        ahead = estimate.step * (np.busday_offset(last, np.arange(steps + 1)) - last).astype(float)
    future = _future_covariates(problem, steps, covariates, is_last=end == ends[-1])
    own = torch.full((steps + 1,), int(problem.series[end]))
    when = When(torch.from_numpy(problem.times[end] + ahead), future, own)
    dates = None if problem.dates is None else _future_dates(problem, end, ahead[1:])
    given, assumed = _future_given(problem, end, when.times[1:].numpy(), dates, boundary)
    draws = _draw(estimate, series, when._replace(given=given), seed)
    if units == "original":
        draws = undo_paths(problem, torch.from_numpy(draws), end).numpy()

    mean, sd = draws.mean(0), draws.std(0, ddof=1)
    tails, are_counts = [(1 - level) / 2, (1 + level) / 2], estimate.model.readings == "counts"
    if problem.graph.num_nodes <= DENSE_STEPS_UP_TO or are_counts:
        low, high = np.quantile(
            draws, tails, axis=0, method="inverted_cdf" if are_counts else "linear"
        )
    else:  # A large graph affords too few paths for tail quantiles, but they are nearly Gaussian.
        low, high = mean + sd * ndtri(tails)[:, None, None]
    names = problem.channel_names
    table = {"time": (problem.times[end] + ahead[1:]).repeat(len(names))}
    if dates is not None:
        table["date"] = dates.repeat(len(names))
    table["node"] = np.tile(np.array(names, dtype=object), steps)
    summaries = {"mean": mean, "sd": sd, "low": low, "high": high}
    result = pd.DataFrame({**table, **{name: values.ravel() for name, values in summaries.items()}})
    if assumed:
        result.attrs["assumed"] = assumed
        logger.warning("%s", assumed)
    return result


def predictive_checks(estimate: Estimate, replicates: int, seed: int) -> pd.DataFrame:
    return run_checks(estimate, replicates, seed)[0]


def _draw(estimate: Estimate, series: int, when: When, seed: int) -> np.ndarray:
    """``[paths, steps, channels]``. ``when`` starts with the last reading's row."""
    stored = [estimate.paths[name][:, series] for name in FINAL_STATES if name in estimate.paths]
    every = math.ceil(len(stored[0]) / _MOST_DRAWS)
    finals, samples = np.concatenate(stored, axis=1)[::every], estimate.paths["final_draw"][::every]
    is_small, rows = estimate.problem.graph.num_nodes <= DENSE_STEPS_UP_TO, len(when.times)
    repeats = math.ceil((_PATHS if is_small else _PATHS_IF_LARGE) / len(samples))
    cells = len(samples) * repeats * rows * estimate.problem.y.size(1)
    check_memory(32.0 * cells, f"A forecast of {rows - 1:,} steps", "ask for fewer")
    ahead = (when.times - when.times[0]).numpy()
    timeline = Timeline.of(np.tile(ahead, repeats), np.arange(repeats).repeat(rows))
    tiled = When(*(None if v is None else torch.cat([v] * repeats) for v in when))  # type: ignore[arg-type]
    rng, paths, end = np.random.default_rng(seed), [], estimate.problem.timeline.ends[series]
    period = next(k for k, own in estimate.structure.segments(estimate.problem).items() if own[end])
    structure, delays = estimate.structure, delays_of(estimate)
    if when.given is not None:  # The response so far belongs to the mean, and not to the state.
        problem = estimate.problem
        is_past = structure.segments(problem)[period] & (problem.series == problem.series[end])
        pairs = zip(problem.with_rows(is_past).when, when, strict=True)
        whole = When(*(None if a is None else torch.cat([a, b[1:]]) for a, b in pairs))  # type: ignore[arg-type,index]
    for final, sample in zip(finals, samples.tolist(), strict=True):
        parameters, first = estimate.parameters(sample), torch.from_numpy(final).repeat(repeats, 1)
        if when.given is None:
            readings = structure.readings(parameters, tiled)
        else:
            parameters = structure.in_segment(parameters, period)
            readings = structure.readings(parameters, whole)
            assert readings.mean is not None
            readings = replace(readings, mean=readings.mean[-rows:].repeat(repeats, 1))
        y = readings.simulate(estimate.process(sample, period), timeline, first, rng).y
        y = y.reshape(repeats, rows, -1)[:, 1:]
        if delays and when.given is not None:
            y = delays.fed_back(parameters.weights, parameters.values, y, when.given[1:])
        paths.append(y.numpy())
    return np.concatenate(paths)


def _future_given(
    problem: Problem, end: int, times: np.ndarray, dates: np.ndarray | None, boundary: Any
) -> tuple[Tensor | None, str | None]:
    """``[1 + steps, N]`` for `When`, and a sentence on any boundary whose future was assumed."""
    is_boundary = problem.given.is_boundary if problem.given else torch.tensor([False])
    if boundary is not None and not is_boundary.any():
        raise SettingError("This fit has no boundary, so a forecast takes no values for one.")
    if problem.when.given is None:
        return None, None
    given = problem.when.given[end].repeat(len(times) + 1, 1)
    paths = {} if boundary is None else paths_by_node(problem, boundary, times, dates, "boundary")
    nodes = is_boundary.nonzero()[:, 0].tolist()
    if paths and not paths.keys() & nodes:
        raise DataError("boundary gives values for no node of model.boundary; add their columns.")
    for node in paths.keys() & nodes:
        given[1:, node] = torch.from_numpy(paths[node])
    lacking = [repr(problem.graph.node_names[node]) for node in nodes if node not in paths]
    sentence = (
        f"The forecast assumes that the boundary {first_few(lacking)} stays at its last reading, "
        "and its intervals leave out any change there."
    )
    return given, sentence if lacking else None


def _future_covariates(problem: Problem, steps: int, given: Any, is_last: bool) -> Tensor | None:
    """With one more row in front, for the last reading."""
    if (known := problem.covariates) is None:
        if given is not None:
            raise SettingError("This fit has no covariates, so a forecast takes none.")
        return None
    if isinstance(given, pd.DataFrame) and set(known.names) <= set(given.columns):
        given = given[known.names]
    if given is not None:
        future = by_time(given, problem.y.size(1), steps, "covariates", len(known.names))
    elif is_last and known.future is not None and len(known.future) >= steps:
        future = known.future[:steps]
    else:
        raise DataError(
            f"A forecast of {steps} steps needs the covariates at those times; pass covariates=, "
            "or let their file run on past the last reading."
        )
    return torch.cat([future[:1], future]).expand(-1, max(future.size(1), known.values.size(1)), -1)


def _is_of_weekdays(problem: Problem) -> bool:
    """Whether the readings are daily, for two weeks or more, with none at a weekend."""
    if problem.dates is None:
        return False
    dates = problem.dates[~np.isnat(problem.dates) & ~problem.y.isnan().all(1).numpy()]
    is_daily = len(dates) >= 10 and np.median(np.diff(dates)) == np.timedelta64(1, "D")
    return bool(is_daily and np.is_busday(dates.astype("datetime64[D]")).all())


def _future_dates(problem: Problem, end: int, ahead: np.ndarray) -> np.ndarray:
    assert problem.dates is not None
    rows = np.flatnonzero((problem.series == problem.series[end]) & ~np.isnat(problem.dates))
    months = problem.dates[rows].astype("datetime64[M]")
    strides = np.unique(np.diff(months).astype(int))
    # Calendar months are not equally long, so a date is counted from a month's start or its end.
    for anchors in (months, months + 1) if len(strides) and strides[0] > 0 else ():
        if np.ptp(problem.dates[rows] - anchors) == 0:
            stride = int(np.median(np.diff(months).astype(int)))
            later = anchors[-1] + stride * np.arange(1, len(ahead) + 1)
            return later + (problem.dates[end] - anchors[-1])
    elapsed = (problem.dates[end] - problem.dates[rows[0]]) / np.timedelta64(1, "ms")
    pace = elapsed / ((problem.times[end] - problem.times[rows[0]]) or 1.0)
    return problem.dates[end] + np.round(pace * ahead).astype("timedelta64[ms]")
