"""The values that a forecast or a scenario is given for some nodes, matched by time and name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.calendar import parse_dates, shown
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.units import ACROSS_TIME, applied
from bgrasp_pyg.results.wording import first_few

_CLOCKS = ("date", "time", "datetime", "timestamp")


def paths_by_node(
    problem: Problem, given: Any, times: np.ndarray, argument: str
) -> dict[int, np.ndarray]:
    """For each node that ``given`` names, its values at ``times``, in the model's units.

    ``given`` is in the file's units. It is a DataFrame with a ``date`` or ``time`` column or index,
    or maps names to numbers, to sequences with a value per time, or to Series indexed by time.
    """
    if isinstance(given, pd.DataFrame):
        given = dict(indexed_by_time(problem, given).items())
    if not isinstance(given, Mapping):
        raise DataError(
            f"{argument} must give values by node, as in {{'a': 20}}, or be a DataFrame."
        )
    names = problem.graph.node_names
    if unknown := [repr(name) for name in given if str(name) not in names]:
        known = first_few([repr(name) for name in names])
        raise DataError(f"{argument} names {first_few(unknown)}, which is no node of {known}.")
    paths = {}
    for name, values in given.items():
        node = names.index(str(name))
        path = at_times(problem, values, times, f"{argument}[{name!r}]")
        paths[node] = _in_model_units(problem, node, path, argument)
    return paths


def indexed_by_time(problem: Problem, table: pd.DataFrame) -> pd.DataFrame:
    """With any column that is called date or time as its index. Dates are preferred."""
    clocks = [name for name in table if str(name).casefold() in _CLOCKS]
    is_wanted = [pd.api.types.is_numeric_dtype(table[c]) == (problem.dates is None) for c in clocks]
    if not clocks:
        return table
    chosen = clocks[int(np.argmax(is_wanted))]
    return table.drop(columns=clocks).set_axis(pd.Index(table[chosen], name="time"))


def at_times(problem: Problem, values: Any, times: np.ndarray, what: str) -> np.ndarray:
    """A Series that is indexed by time is interpolated. Any other values are taken in order."""
    # An unnamed integer index is what filtering and sorting leave behind.
    if isinstance(values, pd.Series) and (values.index.name or values.index.dtype.kind not in "iu"):
        return _interpolated(problem, values.dropna(), times, what)
    try:
        path = np.broadcast_to(np.asarray(values, dtype=float), times.shape).copy()
    except (TypeError, ValueError):
        path = np.array([np.nan])
    if not np.isfinite(path).all():
        raise DataError(
            f"{what} must be one number, {len(times):,} of them, or a Series indexed by time."
        )
    return path


def _interpolated(problem: Problem, values: pd.Series, times: np.ndarray, what: str) -> np.ndarray:
    calendar, known = problem.calendar(), values.index
    try:
        if not pd.api.types.is_numeric_dtype(known):
            if calendar is None:
                raise DataError(f"{what} has dates, but the fit's times are numbers; give numbers.")
            known = calendar.times_of(parse_dates(known, problem.zone))
        known, numbers = np.asarray(known, dtype=float), values.to_numpy(float)
    except (ValueError, TypeError) as error:
        raise DataError(f"{what} cannot be read: {error}") from None
    order, slack = np.argsort(known), 1e-6 * max(problem.timeline.steps, default=1.0)
    if not len(known) or known.min() > times.min() + slack or known.max() < times.max() - slack:
        first, last = (
            shown(calendar.dates_of(times[[0, -1]]), problem.zone) if calendar else times[[0, -1]]
        )
        raise DataError(f"{what} must cover the times from {first} to {last}; extend it.")
    return np.interp(times, known[order], numbers[order])


def _in_model_units(problem: Problem, node: int, path: np.ndarray, argument: str) -> np.ndarray:
    values = torch.from_numpy(path)
    for step in problem.units.steps if problem.units else ():
        if step in ACROSS_TIME:
            raise DataError(f"{argument} cannot be given for a fit with the transform {step}.")
        population = None if problem.population is None else problem.population[node]
        values = applied(step, values, population)
    if not values.isfinite().all():
        raise DataError(
            f"{argument} has a value that the fit's transforms cannot take; correct it."
        )
    return values.numpy()
