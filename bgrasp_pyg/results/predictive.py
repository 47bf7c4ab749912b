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
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.model.calendar import local, shown
from bgrasp_pyg.model.covariate_table import by_time
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.results.checks import STATISTICS, run_checks
from bgrasp_pyg.results.estimate import FINAL_STATES, Estimate
from bgrasp_pyg.results.filtering import last_rows, obstacle
from bgrasp_pyg.results.future import at_times, indexed_by_time, paths_by_node
from bgrasp_pyg.results.original_units import original_readings, undo_paths
from bgrasp_pyg.results.physical import delays_of
from bgrasp_pyg.results.wording import first_few

__all__ = ["STATISTICS", "forecast", "predictive_checks"]

_PATHS, _PATHS_IF_LARGE = 2000, 50
_MOST_DRAWS = 250
_LEAD_IN = 100

logger = logging.getLogger("bgrasp_pyg")


def forecast(
    estimate: Estimate,
    steps: int,
    level: float,
    series: int | str,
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
    series, ends = _series_number(problem, series), problem.timeline.ends.tolist()
    end, calendar = ends[series], problem.calendar(series)
    check_forecast_size(estimate, steps)
    ahead = estimate.step * np.arange(steps + 1)
    if _is_of_weekdays(problem):
        last = local(problem.dates[[end]], problem.zone)[0].astype("datetime64[D]")  # type: ignore[index]
        ahead = estimate.step * (
            np.busday_offset(last, np.arange(steps + 1), "backward") - last
        ).astype(float).clip(0)
    times = problem.times[end] + ahead
    future = _future_covariates(problem, times[1:], covariates, is_last=end == ends[-1])
    given, assumed = _future_given(problem, end, times[1:], boundary)
    when = When(
        torch.from_numpy(times), future, torch.full((steps + 1,), int(problem.series[end])), given
    )
    draws = _draw(estimate, series, when, seed, units == "original")
    mean, sd = draws.mean(0), draws.std(0, ddof=1)
    tails, are_counts = [(1 - level) / 2, (1 + level) / 2], estimate.model.readings == "counts"
    if problem.graph.num_nodes <= DENSE_STEPS_UP_TO or are_counts:
        low, high = np.quantile(
            draws, tails, axis=0, method="inverted_cdf" if are_counts else "linear"
        )
    else:  # A large graph affords too few paths for tail quantiles, but they are nearly Gaussian.
        low, high = mean + sd * ndtri(tails)[:, None, None]
    names = problem.channel_names
    table = {"time": times[1:].repeat(len(names))}
    if calendar:
        table["date"] = shown(calendar.dates_of(table["time"]), problem.zone)
    table["node"] = np.tile(np.array(names, dtype=object), steps)
    summaries = {"mean": mean, "sd": sd, "low": low, "high": high}
    result = pd.DataFrame({**table, **{name: values.ravel() for name, values in summaries.items()}})
    if assumed:
        result.attrs["assumed"] = assumed
        logger.warning("%s", assumed)
    return result


def predictive_checks(estimate: Estimate, replicates: int, seed: int) -> pd.DataFrame:
    return run_checks(estimate, replicates, seed)[0]


def _series_number(problem: Problem, series: int | str) -> int:
    """A text is a label, and a number a place."""
    count, labels = len(problem.timeline.ends), [*map(str, problem.series_names or ())]
    if isinstance(series, str) and series in labels:
        return labels.index(series)
    if not isinstance(series, int | np.integer) or not -count <= series < count:
        named = f", or a label such as {labels[0]!r}" if labels else ""
        raise SettingError(f"series must be a number from 0 to {count - 1}{named}; got {series!r}.")
    return int(series)


def _path_count(estimate: Estimate) -> int:
    return _PATHS if estimate.problem.graph.num_nodes <= DENSE_STEPS_UP_TO else _PATHS_IF_LARGE


def check_forecast_size(estimate: Estimate, steps: int) -> None:
    cells = _path_count(estimate) * (steps + 1) * estimate.problem.y.size(1)
    check_memory(32.0 * cells, f"A forecast of {steps:,} steps", "ask for fewer")


def _draw(estimate: Estimate, series: int, when: When, seed: int, undoes: bool) -> np.ndarray:
    """``[paths, steps, channels]``, with the transforms undone if it ``undoes`` them. ``when``
    starts with the last reading's row."""
    stored = [estimate.paths[name][:, series] for name in FINAL_STATES if name in estimate.paths]
    every = math.ceil(len(stored[0]) / _MOST_DRAWS)
    finals, samples = np.concatenate(stored, axis=1)[::every], estimate.paths["final_draw"][::every]
    rows, repeats = len(when.times), math.ceil(_path_count(estimate) / len(samples))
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
    tail = _Tail(estimate, int(end), period)
    for final, sample in zip(finals, samples.tolist(), strict=True):
        parameters, guesses = estimate.parameters(sample), tail.fitted
        if undoes and tail.solver:
            final, guesses = tail.draw(sample, rng)
        first = torch.from_numpy(final).repeat(repeats, 1)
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
        paths.append(
            (undo_paths(tail.problem, y, len(guesses) - 1, guesses) if undoes else y).numpy()
        )
    return np.concatenate(paths)


class _Tail:
    """A series' last rows, on whose levels a forecast of changes builds.

    If a node's last levels were not read, the ``solver`` draws its missing changes together with
    the last state. The forecast then carries the gap's uncertainty.
    """

    def __init__(self, estimate: Estimate, end: int, period: int) -> None:
        whole, self.estimate, self.solver = estimate.problem, estimate, None
        rows = (whole.series == whole.series[end]) & estimate.structure.segments(whole)[period]
        is_read = ~original_readings(whole).isnan().numpy()[rows]
        has_levels = bool(whole.units and "difference" in whole.units.steps)
        if not ((whole.units and "cumsum" in whole.units.steps) or whole.given):
            rows = last_rows(estimate, rows, int(is_read[::-1].argmax(0).max()) + _LEAD_IN)
        self.problem = whole.with_rows(rows)
        self.fitted = torch.from_numpy(estimate.paths["fitted_mean"][rows])
        is_open = (is_read.any(0) & ~is_read[-1]).any() and whole.initial_state is None
        if has_levels and is_open and estimate.model.has_linear_drift and not obstacle(estimate):
            # Heavy tails are left out, as only the Gaussian filter can draw a path through gaps.
            model = replace(estimate.model, bursts=False)
            self.solver = General(
                self.problem, Layout(whole, model, estimate.scales).in_segment(period)
            )

    def draw(self, sample: int, rng: np.random.Generator) -> tuple[np.ndarray, Tensor]:
        """The last state, and the readings ``[rows, channels]``."""
        assert self.solver is not None
        estimate, layout = self.estimate, self.solver.layout
        position = layout.pack(
            {n: torch.tensor(estimate.samples(n)[sample]) for n in estimate.draws}
        )
        record, readings = (
            self.solver.record(position, rng),
            self.solver.readings(layout.unpack(position)),
        )
        final = np.concatenate([record[name][0] for name in FINAL_STATES if name in record])
        return final, readings.sample(torch.from_numpy(record["state"]), rng)


def _future_given(
    problem: Problem, end: int, times: np.ndarray, boundary: Any
) -> tuple[Tensor | None, str | None]:
    """``[1 + steps, N]`` for `When`, and a sentence on any boundary whose future was assumed."""
    is_boundary = problem.given.is_boundary if problem.given else torch.tensor([False])
    if boundary is not None and not is_boundary.any():
        raise SettingError("This fit has no boundary, so a forecast takes no values for one.")
    if problem.when.given is None:
        return None, None
    given = problem.when.given[end].repeat(len(times) + 1, 1)
    paths = {} if boundary is None else paths_by_node(problem, boundary, times, "boundary")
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


def _future_covariates(
    problem: Problem, times: np.ndarray, given: Any, is_last: bool
) -> Tensor | None:
    """With one more row in front, for the last reading."""
    if (known := problem.covariates) is None:
        if given is not None:
            raise SettingError("This fit has no covariates, so a forecast takes none.")
        return None
    steps = len(times)
    if isinstance(given, pd.DataFrame):
        given = _by_time_and_name(problem, known.names, given, times)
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


def _by_time_and_name(
    problem: Problem, names: list[str], table: pd.DataFrame, times: np.ndarray
) -> np.ndarray:
    """``[steps, covariates]``. Only columns that have no names at all are taken in order."""
    table = indexed_by_time(problem, table)
    if isinstance(table.columns, pd.RangeIndex) and not {*map(str, table)} & {*names}:
        return table.to_numpy()
    columns = {str(name).casefold(): name for name in table} | {str(name): name for name in table}
    chosen = [columns.get(name, columns.get(name.casefold())) for name in names]
    if None in chosen:
        raise DataError(
            f"covariates has no column {names[chosen.index(None)]!r}; the fit's are "
            f"{first_few(names)}."
        )
    return np.stack([at_times(problem, table[c], times, f"covariates[{c!r}]") for c in chosen], 1)


def _is_of_weekdays(problem: Problem) -> bool:
    """Whether the readings are daily, for two weeks or more, with none at a weekend."""
    if problem.dates is None:
        return False
    has_reading = ~original_readings(problem).isnan().all(1).numpy()
    dates = local(problem.dates[~np.isnat(problem.dates) & has_reading], problem.zone)
    is_daily = len(dates) >= 10 and np.median(np.diff(dates)) == np.timedelta64(1, "D")
    return bool(is_daily and np.is_busday(dates.astype("datetime64[D]")).all())
