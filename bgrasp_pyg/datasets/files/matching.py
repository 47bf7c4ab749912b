"""Joining the files by their node names, and their times into one axis."""

import dataclasses
import difflib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from bgrasp_pyg._internal.limits import check_cell_count
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.options import Options
from bgrasp_pyg.datasets.files.series import Grid
from bgrasp_pyg.datasets.files.structure import EdgeList
from bgrasp_pyg.datasets.files.times import DAY
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.calendar import MEAN_MONTH, are_monthly, evenest_count, places
from bgrasp_pyg.results.wording import first_few

__all__ = [
    "MEAN_MONTH",
    "aligned",
    "are_monthly",
    "match_nodes",
    "merged",
    "set_times",
    "sources_of",
]

_SERIAL_DAYS = (20_000, 60_000)
_MOST_NAMES_TO_COMPARE = 2000


def match_nodes(edges: EdgeList, grids: list[Grid], listed: Matcher, options: Options) -> Matcher:
    """The edge list's nodes, then the isolated ones."""
    everyone = Matcher(edges.nodes.names, options.match_case)
    observed = Matcher((name for grid in grids for name in grid.nodes), options.match_case)
    silent = [
        pair
        for pair in zip(edges.nodes.names, edges.places, strict=True)
        if observed.index(pair[0]) is None
    ]
    loose = [
        p
        for g in grids
        for p in zip(g.nodes, g.places, strict=True)
        if everyone.index(p[0]) is None
    ]
    share = 1 - min(len(silent) / max(len(everyone), 1), len(dict(loose)) / len(observed))
    if silent and len(silent) == len(everyone):
        share = 0.0
    sides = (
        (silent, loose, f"has no readings in {grids[0].name}", "unobserved"),
        (loose, silent, "is in no edge", "isolated"),
    )
    for lonely, others, lack, role in sides:
        for name, place in lonely:
            if share == 0 or (options.unmatched == "error" and listed.index(name) is None):
                fix = _advice(name, [other for other, _ in others], role, share, len(lonely))
                if role == "isolated" and name == grids[0].nodes[0] and len(lonely) == 1:
                    fix += ". If it is the column of times, set columns={time: NAME}"
                raise DataError(f"{place}: node {name!r} {lack}; {fix}.")
        if lonely:
            options.notes.append(f"Taken as {role}: {first_few(list(dict(lonely)), most=10)}.")
    for name in sorted(observed.names):
        everyone.add(name, count=0 if everyone.index(name) is not None else 1)
    return everyone


def _advice(name: str, others: list[str], role: str, share: float, count: int) -> str:
    """``others`` are the other file's names without a partner. Keeping is the last resort."""
    if twins := [other for other in others if other.lstrip("0") == name.lstrip("0")]:
        return f"restore the leading zeros that tell it from {twins[0]!r}"
    if share < 0.5:
        return (
            f"the other file has names such as {first_few(list(map(repr, others)), most=3)}. Name "
            "the nodes alike in both, or choose the column with columns={node: NAME}"
        )
    if (
        len(others) == count
        and all(text.isdigit() for text in (name, *others))
        and "0" in (name, *others)
    ):
        return (
            "one file seems to number the nodes from 0 and the other from 1, so number them alike"
        )
    if close := difflib.get_close_matches(name, others[:_MOST_NAMES_TO_COMPARE], 1, 0.75):
        return f"the other file has {close[0]!r}, so correct one of the two"
    if role == "unobserved":
        return "correct the name, or set unmatched=keep to take it as unobserved"
    return "correct the name, or set unmatched=drop to leave out the nodes that the graph lacks"


def merged(grids: list[Grid], graph: Matcher, options: Options) -> list[Grid]:
    """Files that each hold other nodes, or each one time, are pieces of one series."""
    if len(grids) < 2 or len({grid.times.kind for grid in grids}) > 1:
        return grids
    if any(len(set(grid.series)) > 1 for grid in grids):
        return grids
    is_alike = len({tuple(grid.nodes) for grid in grids}) == 1 and len(grids[0].nodes) == 1
    if is_alike and graph.index(grids[0].nodes[0]) is None:  # Only the file's name tells the node.
        grids = [dataclasses.replace(grid, nodes=[Path(grid.name).stem]) for grid in grids]
    nodes = Matcher((name for grid in grids for name in grid.nodes), options.match_case)
    times = np.unique(np.concatenate([grid.times.values for grid in grids]))
    by_node = len(nodes) == sum(len(grid.nodes) for grid in grids)
    if not (by_node or len(times) == len(grids) == sum(len(grid.series) for grid in grids)):
        return grids
    check_cell_count(len(nodes), len(times))
    values = np.full((len(nodes), len(times)), np.nan)
    origins: dict[int, Any] = {}
    for grid in grids:
        rows = [nodes.add(name, 0) for name in grid.nodes]
        values[np.ix_(np.array(rows), np.searchsorted(times, grid.times.values))] = grid.values
        origins = dict(zip(rows, grid.places, strict=True)) | origins
    options.notes.append(
        f"The {len(grids)} tables each hold {'other nodes' if by_node else 'one time'}, and were "
        "joined into one series."
    )
    own = dataclasses.replace(grids[0].times, values=times)
    where = [origins[row] for row in range(len(nodes))]
    return [Grid(grids[0].name, nodes.names, where, values, own, [""] * len(times))]


def aligned(grid: Grid, everyone: Matcher) -> np.ndarray:
    values = np.full((len(everyone), len(grid.series)), np.nan)
    for name, place, row in zip(grid.nodes, grid.places, grid.values, strict=True):
        if (number := everyone.index(name)) is None:
            raise DataError(f"{place}: node {name!r} is in no other file; correct the name.")
        values[number] = row
    return values


def set_times(data: Data, grids: list[Grid], options: Options) -> None:
    if len(kinds := {grid.times.kind for grid in grids}) > 1:
        raise DataError("Some series have dates and others plain times; use one kind in all.")
    times = np.concatenate([grid.times.values for grid in grids])
    if kinds != {"number"}:
        # From whole microseconds, so that even steps stay even to the last digit.
        dates, times, data.time_unit = (
            times.astype("datetime64[us]"),
            (times - times.min()) / DAY,
            "day",
        )
    elif _SERIAL_DAYS[0] < times.min() and times.max() < _SERIAL_DAYS[1] and not (times % 1).any():
        options.notes.append(
            "The times may be a spreadsheet's day numbers; they were kept as numbers."
        )
    if kinds == {"date"}:
        data.dates = np.datetime_as_string(dates, unit="auto").tolist()
        data.timezone = zone = options.found.get("zone")
        count = evenest_count(dates, zone)
        times = places(dates, zone, count, int(dates.argmin()))
        if count == "month":
            options.notes.append(
                f"The dates are whole months apart, so each month counts as {MEAN_MONTH:g} days."
            )
    data.t = torch.from_numpy(times)
    data.row_numbers = options.found.get("row_numbers")
    keys = [(number, label) for number, grid in enumerate(grids) for label in grid.series]
    numbers, distinct = pd.MultiIndex.from_tuples(keys).factorize()
    if len(distinct) > 1:
        data.series = torch.from_numpy(numbers)
    if any(labels := [label for _, label in distinct]):
        is_enough = len(set(labels)) == len(labels)
        data.series_names = labels if is_enough else [f"{k}/{label}" for k, label in distinct]


def sources_of(
    source: Grid, grids: list[Grid], everyone: Matcher, options: Options
) -> torch.Tensor:
    labels, wanted = Matcher(source.series), [label for grid in grids for label in grid.series]
    if absent := [label for label in wanted if labels.index(label) is None]:
        present = first_few([repr(name) for name in labels.names])
        raise DataError(
            f"{source.name} has no sources for snapshot {absent[0]!r}, only for {present}; add "
            "its row, or spell its label the same in both files."
        )
    values = aligned(source, everyone)[:, [labels.index(label) or 0 for label in wanted]]
    if np.isnan(values).any():
        options.notes.append(f"{source.name}: nodes without a value have no source.")
    return torch.from_numpy(np.nan_to_num(values))
