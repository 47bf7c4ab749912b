"""The values that a forecast or a scenario is given for some nodes, matched by time and name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.units import ACROSS_TIME, applied
from bgrasp_pyg.results.wording import first_few


def paths_by_node(
    problem: Problem, given: Any, times: np.ndarray, dates: np.ndarray | None, argument: str
) -> dict[int, np.ndarray]:
    """For each node that ``given`` names, its values at ``times``, in the model's units.

    ``given`` is in the file's units. It is a DataFrame with a ``date`` or ``time`` column or index,
    or maps names to numbers, to sequences with a value per time, or to Series indexed by time.
    """
    if isinstance(given, pd.DataFrame):
        clock = [name for name in given if str(name).casefold() in ("date", "time")]
        if clock:
            has_dates = dates is not None and not pd.api.types.is_numeric_dtype(given[clock[-1]])
            given = given.set_index(clock[-1 if has_dates else 0]).drop(
                columns=clock, errors="ignore"
            )
        given = dict(given.items())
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
        path = _at_times(values, times, dates, f"{argument}[{name!r}]")
        paths[node] = _in_model_units(problem, node, path, argument)
    return paths


def _at_times(values: Any, times: np.ndarray, dates: np.ndarray | None, what: str) -> np.ndarray:
    if isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex):
        return _interpolated(values.dropna(), times, dates, what)
    try:
        path = np.broadcast_to(np.asarray(values, dtype=float), times.shape).copy()
    except (TypeError, ValueError):
        path = np.array([np.nan])
    if not np.isfinite(path).all():
        raise DataError(
            f"{what} must be one number, {len(times):,} of them, or a Series indexed by time."
        )
    return path


def _interpolated(
    values: pd.Series, times: np.ndarray, dates: np.ndarray | None, what: str
) -> np.ndarray:
    known, wanted = values.index, times
    if not pd.api.types.is_numeric_dtype(known):
        if dates is None:
            raise DataError(f"{what} has dates, but the fit's times are numbers; give numbers.")
        try:
            known = pd.to_datetime(known, utc=True, format="mixed").tz_localize(None)
        except ValueError as error:
            raise DataError(f"{what} has a time that cannot be read: {error}") from None
        known, wanted = (np.asarray(v, "datetime64[ms]").astype(float) for v in (known, dates))
    known = np.asarray(known, dtype=float)
    order, slack = np.argsort(known), 1e-6 * np.ptp(wanted)
    if not len(known) or known.min() > wanted.min() + slack or known.max() < wanted.max() - slack:
        first, last = (times if wanted is times or dates is None else dates)[[0, -1]]
        raise DataError(f"{what} must cover the times from {first} to {last}; extend it.")
    return np.interp(wanted, known[order], values.to_numpy(float)[order])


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
