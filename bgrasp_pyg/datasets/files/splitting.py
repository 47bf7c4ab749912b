"""Tables that hold more, or less, than one table of readings: channels, clocks and stations."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.axes import picked
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.numbers import is_gap
from bgrasp_pyg.datasets.files.options import GROUPS, ROLES
from bgrasp_pyg.datasets.files.roles import is_numeric, node_column, time_column, time_repeats
from bgrasp_pyg.datasets.files.series import Grid
from bgrasp_pyg.datasets.files.table import Table, header_key
from bgrasp_pyg.datasets.files.times import is_like_times
from bgrasp_pyg.errors import DataError

_MOST_COLUMNS, _SAMPLE = 16, 20
# Beside a channel with more rows than this, a label in a single row is no channel.
_ROWS_THAT_EXPOSE_A_SLIP = 20


def by_channel(table: Table, graph: Matcher) -> dict[str, Table]:
    """A table for each channel that is wanted. A single channel has the name ``""``."""
    values = table.options.columns.get("value")
    if table.channels:
        tables = {str(number): own for number, own in enumerate(table.channels)}
    elif isinstance(values, list | tuple):
        tables = {str(name): _with_roles(table, value=name) for name in values}
    elif (column := _channel_column(table, graph)) is not None:
        tables = _by_label(table, column)
        table.options.notes.append(f"{table.name}: each {table.header[column]!r} is a channel.")
    else:
        return {"": table}
    wanted = picked(list(tables), table.options.channel)
    return tables if len(wanted) > 1 else {"": tables[wanted[0]]}


def _by_label(table: Table, column: int) -> dict[str, Table]:
    """Labels match as node names do. One that stands in a single row is taken for a slip."""
    labels, known = table.names(column), Matcher(match_case=table.options.match_case)
    numbers = labels.map(
        {name: known.add(name, n) for name, n in labels.value_counts(sort=False).items()}
    )
    counts = np.bincount(numbers)
    if counts.min() == 1 and counts.max() > _ROWS_THAT_EXPOSE_A_SLIP:
        raise DataError(
            f"{table.name}: only one row has the {table.header[column]!r} "
            f"{known.names[counts.argmin()]!r}, which is too few for a channel; correct its "
            "spelling or delete the row."
        )
    rest = _without(table, column)
    return {name: rest.with_rows((numbers == k).to_numpy()) for k, name in enumerate(known.names)}


def _channel_column(table: Table, graph: Matcher) -> int | None:
    """One that is named like a channel's, if it tells apart the readings of a node and time."""
    if "channel" in table.options.columns:
        return table.required("channel")
    column = table.column("channel")
    if column is None or graph.index(table.header[column]) is not None:
        return None
    labels, rest = table.text(column), _without(table, column)
    is_named_node = "node" in table.options.columns and table.column("node") == column
    if (
        is_named_node
        or graph.count_known(labels.unique())
        or not 1 < labels.nunique() < len(labels)
    ):
        return None
    quiet = dataclasses.replace(rest, options=dataclasses.replace(rest.options, notes=[]))
    if (node := node_column(quiet, graph)) is not None:
        keys = [node, *(c for c in [time_column(rest)] if c is not None)]
        return column if rest.cells.duplicated(keys).any() else None
    numeric = sum(is_numeric(rest, c) for c in range(min(len(rest.header), _MOST_COLUMNS)))
    return column if time_repeats(rest) and numeric > 1 and rest.column("value") is None else None


def on_shared_times(grids: Sequence[Grid], match_case: bool) -> list[Grid]:
    """The grids of several channels, each with the nodes and the columns of all."""
    if len(grids) == 1:
        return list(grids)
    nodes = Matcher((name for grid in grids for name in grid.nodes), match_case)
    places = {
        nodes.index(n): p for g in grids[::-1] for n, p in zip(g.nodes, g.places, strict=True)
    }
    keys = [pd.MultiIndex.from_arrays([grid.series, grid.times.values]) for grid in grids]
    every = keys[0].append(keys[1:]).unique().sort_values()
    shared: dict[str, Any] = {
        "nodes": nodes.names,
        "places": [places[number] for number in range(len(nodes))],
        "series": list(every.get_level_values(0)),
        "times": dataclasses.replace(grids[0].times, values=every.get_level_values(1).to_numpy()),
    }
    found = []
    for grid, own in zip(grids, keys, strict=True):
        values = np.full((len(nodes), len(every)), np.nan)
        rows = [nodes.add(name, 0) for name in grid.nodes]
        values[np.ix_(rows, every.get_indexer(own))] = grid.values
        found.append(dataclasses.replace(grid, values=values, **shared))
    return found


def by_time_column(table: Table) -> list[Table]:
    """Where sensors lie side by side, each after a time column of its own: a table for each."""
    if "time" in table.options.columns or not _has_dates(table, 0):
        return [table]
    starts = [column for column in range(len(table.header)) if _has_dates(table, column)]
    blocks = [range(*ends) for ends in zip(starts, [*starts[1:], len(table.header)], strict=True)]
    has_readings = all(len(own) > 1 and is_numeric(table, own[1]) for own in blocks)
    if not has_readings or all(table.text(start).equals(table.text(0)) for start in starts):
        return [table]
    table.options.notes.append(f"{table.name}: each reading was put at the time to its left.")
    parts = [_with_columns(table, own) for own in blocks]
    return [part.with_rows((part.text(0) != "").to_numpy()) for part in parts]


def _has_dates(table: Table, column: int) -> bool:
    cells = table.cells[column].head(_SAMPLE).dropna()
    texts = [text for text in map(str, cells) if text]
    return cells.dtype.kind not in "biuf" and bool(texts) and is_like_times(texts)


def with_identifiers(tables: list[Table], graph: Matcher) -> list[Table]:
    """A column with one value in each file, and another in each, says whose file it is."""
    if len(tables) < 2 or {"node", "series"} & tables[0].options.columns.keys():
        return tables
    for column, name in enumerate(tables[0].header[:_MOST_COLUMNS]):
        is_shared = all(table.header[column : column + 1] == [name] for table in tables)
        if not is_shared or not name or not _may_identify(name, graph):
            continue
        labels = [_only_label(table, column) for table in tables]
        if None in labels or len(set(labels)) < len(labels) or is_like_times(labels):  # type: ignore[arg-type]
            continue
        others = [
            c for c in range(len(tables[0].header)) if c not in (column, time_column(tables[0]))
        ]
        varying = [c for c in others if is_numeric(tables[0], c) and not _only_label(tables[0], c)]
        is_node = len(varying) == 1 or "value" in tables[0].options.columns
        if is_node or graph.count_known(labels) or (column == 0 and varying):  # type: ignore[arg-type]
            role = "node" if is_node or graph.count_known(labels) else "series"  # type: ignore[arg-type]
            tables[0].options.notes.append(
                f"Each table has one {name!r}, which was taken as its {role}; set columns to "
                "change that."
            )
            return [_with_roles(table, **{role: name}) for table in tables]
    return tables


def _may_identify(name: str, graph: Matcher) -> bool:
    other_roles = ("time", "series", "value", "x", "y", "population", "noise_std", "channel")
    taken = {*GROUPS, *(key for role in other_roles for key in ROLES[role])}
    return header_key(name) not in taken and graph.index(name) is None


def _only_label(table: Table, column: int) -> str | None:
    """The word or whole number that fills the column, below any rows of units."""
    distinct = table.text(column).iloc[2:].unique()
    is_label = len(table.cells) > 3 and len(distinct) == 1 and not is_gap(distinct[0])
    return (
        distinct[0]
        if is_label and (distinct[0].isdigit() or not is_numeric(table, column))
        else None
    )


def _with_roles(table: Table, **roles: str) -> Table:
    if absent := [name for name in roles.values() if not table.has(name)]:
        raise DataError(f"{table.at(table.header_line)}: no {absent[0]!r} column; correct columns.")
    options = dataclasses.replace(table.options, columns={**table.options.columns, **roles})
    return dataclasses.replace(table, options=options)


def _without(table: Table, column: int) -> Table:
    return _with_columns(table, [c for c in range(len(table.header)) if c != column])


def _with_columns(table: Table, columns: Sequence[int]) -> Table:
    cells = table.cells[list(columns)].set_axis(range(len(columns)), axis=1)
    return dataclasses.replace(table, header=[table.header[c] for c in columns], cells=cells)
