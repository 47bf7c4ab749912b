"""New readings joined to a fit's own rows, so that they go on from them.

The join is made in the file's units, and the transforms are applied afterwards. A change or a sum
then runs across the seam, and a skipped time gives what a blank row gives.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.fitting.new_readings import NewReadings
from bgrasp_pyg.fitting.prepare.driving import driven_by
from bgrasp_pyg.model.calendar import compact
from bgrasp_pyg.model.covariate_table import Covariates
from bgrasp_pyg.model.problem import KNOWN_STATE, LEAD_IN, Problem
from bgrasp_pyg.model.units import Units
from bgrasp_pyg.results.estimate import Estimate

# The earlier rows that the filter runs over. It forgets its start well within these.
_LEAD_IN_CELLS, _FEWEST_ROWS, _MOST_ROWS = 20_000, 150, 600
# New readings go on from earlier ones across up to this many skipped steps; for a driven model,
# whose sources must be known throughout, across the second number.
_REACH, _REACH_IF_DRIVEN = 200, 3
_MOST_ROWS_ON_A_GRID = 4


class Joined(NamedTuple):
    """``stored [rows]`` is each row's place among the fit's, or -1. ``continued`` has, for each
    series, the fit's series that it goes on from, or ``None``."""

    problem: Problem
    stored: np.ndarray
    continued: list[int | None]


def with_lead_in(fitted: Estimate, new: NewReadings) -> Joined:
    """The new readings, each series after the fit's rows that lead up to it, if there are any."""
    old, pieces, continued = fitted.problem, [], list[int | None]()
    for number in range(new.problem.series.max() + 1):
        own = np.flatnonzero(new.problem.series == number)
        source = _same_series(old, new, number)
        earlier = _lead_in(fitted, new, own, source)
        pieces.append((earlier, own))
        continued.append(source if len(earlier) else None)
    if any(len(earlier) + len(own) < 2 for earlier, own in pieces):
        raise DataError(
            "A single new row must come after the fit's rows, so that there is something to "
            "predict it from; give its time, or more rows."
        )
    joined, stored = _concatenated(old, new, pieces, new.problem.series_names)
    firsts = new.problem.times[np.searchsorted(new.problem.series, joined.series)]
    is_new = joined.times >= firsts
    has_same_start = old.starts_with_fit and stored[0] == 0
    columns = np.where(is_new, joined.columns, LEAD_IN)
    joined = dataclasses.replace(joined, columns=columns, starts_with_fit=bool(has_same_start))
    return _finished(fitted, new, Joined(joined, stored, continued))


def with_all_rows(fitted: Estimate, new: NewReadings) -> Problem:
    """The fit's rows and the new ones. A row that both have counts once."""
    old, added = fitted.problem, new.problem
    if not new.comparable:
        kind = "numbers" if old.dates is None else "dates"
        raise DataError(f"The fit's times were {kind}; give {kind} with the new readings too.")
    if old.initial_state is not None or added.initial_state is not None:
        raise SettingError("A fit with a known first state cannot be updated; fit all rows anew.")
    count, labels = old.series.max() + 1, list(old.series_names or range(old.series.max() + 1))
    pieces = [(np.flatnonzero(old.series == k), np.zeros(0, dtype=int)) for k in range(count)]
    for number in range(added.series.max() + 1):
        own, source = np.flatnonzero(added.series == number), _same_series(old, new, number)
        if source is None:
            pieces.append((own[:0], own))
            labels.append(added.series_names[number] if added.series_names else len(labels))
        else:
            pieces[source] = (pieces[source][0], own)
    names = None if labels == list(range(len(labels))) else labels
    joined, stored = _concatenated(old, new, pieces, names)
    notes = list(dict.fromkeys([*old.notes, *joined.notes]))
    joined = dataclasses.replace(joined, columns=np.arange(len(stored)), notes=notes, text=old.text)
    continued = [k if k < count else None for k in range(len(pieces))]
    return _finished(fitted, new, Joined(joined, stored, continued)).problem


def _same_series(old: Problem, new: NewReadings, number: int) -> int | None:
    """The fit's series that has this one's label. A single one with none goes with the last."""
    labels, own = old.series_names or range(old.series.max() + 1), new.problem.series_names
    if not new.comparable or new.problem.initial_state is not None:
        return None
    if own is None and new.problem.series.max() == 0:
        return len(labels) - 1
    label, known = str(own[number] if own else number), [*map(str, labels)]
    if own is not None and len(own) == len(labels) == 1 and old.series_names is None:
        return 0
    return known.index(label) if label in known and (own or len(labels) > 1) else None


def _lead_in(fitted: Estimate, new: NewReadings, own: np.ndarray, source: int | None) -> np.ndarray:
    """The fit's rows that lead up to the new rows ``own``."""
    old, times, none = fitted.problem, new.problem.times[own], np.zeros(0, dtype=int)
    if source is None:
        return none
    rows = np.flatnonzero((old.series == source) & (old.columns != KNOWN_STATE))
    ours, theirs = _overlap(old.times[rows], times, fitted.step)
    if 2 * _contradictions(old, new, rows[ours], own[theirs]).any(1).sum() > len(ours):
        return none  # It is another series over the same times.
    rows = rows[old.times[rows] < times[0] - fitted.step / 2]
    if changes := fitted.structure.changes:  # Each period starts from an unknown state anyway.
        rows = rows[changes.numbers(old)[rows] == changes.numbers(new.problem)[own[0]]]
    steps = old.units.steps if old.units else ()
    reach = 1 if "cumsum" in steps else _REACH_IF_DRIVEN if old.given else _REACH
    skipped = (times[0] - old.times[rows[-1]]) / fitted.step if len(rows) else np.inf
    if skipped > reach + 0.5 and (len(own) > 1 or old.given or "cumsum" in steps):
        return none
    most = int(np.clip(_LEAD_IN_CELLS // old.graph.num_nodes, _FEWEST_ROWS, _MOST_ROWS))
    # An applied result keeps its rows for longer, so that one row at a time gives what all do.
    is_whole = "cumsum" in steps or ("applied" in fitted.info and len(rows) <= 2 * most)
    return rows if is_whole else rows[-most:]


def _overlap(old: np.ndarray, new: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The places in each of the times that both have."""
    if not len(old):
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    nearest = np.searchsorted(old, new - 1e-6 * step).clip(max=len(old) - 1)
    is_shared = np.abs(old[nearest] - new) <= 1e-6 * step
    return nearest[is_shared], np.flatnonzero(is_shared)


def _as_given(problem: Problem, raw: bool) -> Tensor:
    return problem.units.original if problem.units and raw else problem.shown_y


def _contradictions(
    old: Problem, new: NewReadings, ours: np.ndarray, theirs: np.ndarray
) -> np.ndarray:
    stored, given = _as_given(old, new.raw)[ours], new.problem.y[theirs]
    return (
        ~torch.isclose(stored, given, rtol=1e-6, atol=1e-12) & ~(stored + given).isnan()
    ).numpy()


def _concatenated(
    old: Problem,
    new: NewReadings,
    pieces: list[tuple[np.ndarray, np.ndarray]],
    names: list[Any] | None,
) -> tuple[Problem, np.ndarray]:
    """A series for each pair of stored rows and new ones, and each row's place among the stored."""
    added, step, places, series = new.problem, float(np.median(old.timeline.steps)), [], []
    times = np.concatenate([old.times, added.times])
    y = torch.cat([old.shown_y, added.y])
    original = torch.cat([_as_given(old, True), _as_given(added, True)])
    for number, (earlier, own) in enumerate(pieces):
        ours, theirs = _overlap(old.times[earlier], added.times[own], step)
        ours, theirs = earlier[ours], own[theirs]
        if (differ := _contradictions(old, new, ours, theirs)).any():
            place, node = np.argwhere(differ)[0]
            raise DataError(
                f"The new readings contradict the fit's at {old.channel_names[node]!r}, "
                f"{old.time_label(ours[place])}: {added.y[theirs[place], node]:g} against "
                f"{_as_given(old, new.raw)[ours[place], node]:g}. Leave out the rows that the fit "
                "has, label them as another series, or fit them all anew."
            )
        for values in (original, y)[: 2 - bool(new.raw and old.units)]:
            values[ours] = torch.where(
                values[ours].isnan(), values[len(old.y) + theirs], values[ours]
            )
        rows = np.concatenate([earlier, len(old.y) + np.setdiff1d(own, theirs)])
        places.append(rows[np.argsort(times[rows], kind="stable")])
        series.append(np.full(len(rows), number))
    rows = np.concatenate(places)
    dates = added.dates
    if dates is not None:  # Stored rows without dates are never joined to rows that have them.
        blank = np.full(len(old.y), np.datetime64("NaT", "us"))
        dates = np.concatenate([blank if old.dates is None else old.dates, dates])
    truth = None
    if added.true_readings is not None:
        truth = torch.cat([torch.full_like(old.y, torch.nan), added.true_readings])[rows]
    joined = dataclasses.replace(
        added,
        y=y[rows],
        times=times[rows],
        series=np.concatenate(series),
        columns=np.concatenate([np.full(len(old.y), LEAD_IN), added.columns])[rows],
        dates=None if dates is None else compact(dates[rows]),
        covariates=_joined_covariates(old.covariates, added.covariates, rows),
        units=old.units and Units(old.units.steps, original[rows]),
        true_readings=truth,
        series_names=names,
    )
    return _with_skipped_rows(joined, np.where(rows < len(old.y), rows, -1), old)


def _joined_covariates(
    old: Covariates | None, new: Covariates | None, rows: np.ndarray
) -> Covariates | None:
    if old is None or new is None:
        return None
    width = max(old.values.size(1), new.values.size(1))
    values = torch.cat([own.values.expand(-1, width, -1) for own in (old, new)])
    return dataclasses.replace(new, values=values[rows])


def _with_skipped_rows(
    problem: Problem, stored: np.ndarray, old: Problem
) -> tuple[Problem, np.ndarray]:
    """With a blank row at each of the fit's steps that the times skip."""
    dt = old.timeline.dt[:, 0].numpy()
    multiples = problem.timeline.dt[:, 0].numpy() / np.median(dt[dt > 0])
    is_whole = np.abs(multiples - multiples.round()) < 1e-6
    counts = np.where(is_whole, multiples.round().clip(1), 1).astype(int)
    is_too_sparse = counts.sum() > _MOST_ROWS_ON_A_GRID * len(counts) + _REACH
    if is_too_sparse or (counts == 1).all() or problem.initial_state is not None:
        return problem, stored
    places = np.full(counts.sum(), -1)
    places[np.cumsum(counts) - 1] = stored
    note = f"The times skip {int(counts.sum()) - len(counts):,} steps, which count as blank rows."
    return dataclasses.replace(
        problem.with_blank_rows(counts - 1), notes=[*problem.notes, note]
    ), places


def _finished(fitted: Estimate, new: NewReadings, joined: Joined) -> Joined:
    """With the fit's transforms applied, and any readings that drive the model set apart."""
    old, (problem, stored, continued) = fitted.problem, joined
    if problem.units:
        y = problem.units.stages(problem.series, problem.population)[-1]
        is_kept, is_stored = np.ones(len(y), dtype=bool), torch.from_numpy(stored >= 0)[:, None]
        is_blank = problem.units.original.isnan()
        if not new.raw and "cumsum" not in problem.units.steps:
            y = problem.y
        # A stored row keeps its value, which may rest on a row that is not here.
        y = torch.where(
            is_stored & ~problem.y.isnan(), problem.y, y.masked_fill(is_blank, torch.nan)
        )
        if new.raw and "difference" in problem.units.steps:  # A series' first level has no change.
            starts = problem.timeline.starts.numpy()
            is_kept[starts[stored[starts] < 0]] = False
        problem, stored = problem.with_readings(y).with_rows(is_kept), stored[is_kept]
    return Joined(driven_by(problem, old.given) if old.given else problem, stored, continued)
