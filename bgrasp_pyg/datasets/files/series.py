"""A table of readings, wide or long, as a grid of nodes by times."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bgrasp_pyg._internal.limits import check_cell_count
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.numbers import is_number, parse_numbers
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.datasets.files.times import as_dates, parse_times
from bgrasp_pyg.errors import DataError


@dataclass
class Grid:
    """``values [nodes, columns]``, sorted by series and time.

    Attributes:
        places: Where each node is first named, for messages.
        series: Each column's series or, for snapshots, its own label.
    """

    name: str
    nodes: list[str]
    places: list[str]
    values: np.ndarray
    times: np.ndarray
    series: list[str]
    are_dates: bool = False

    @property
    def dates(self) -> np.ndarray | None:
        return as_dates(self.times) if self.are_dates else None


def read_grid(table: Table, graph_nodes: Matcher, snapshots: bool = False) -> Grid:
    """Tells the layout by where the graph's node names stand.

    With ``snapshots``, the time column holds labels and not times.
    """
    table.check_has_rows("readings")
    in_header = graph_nodes.share_known(table.header[1:] or table.header)
    named = table.column("node", _not_nodes(table, graph_nodes))
    if named is None and in_header < 0.5:
        shares = [graph_nodes.share_known(table.text(c)) for c in range(min(len(table.header), 8))]
        named = int(np.argmax(shares)) if max(shares) >= 0.5 else None
    if named is None:
        return _read_wide(table, graph_nodes, snapshots)
    if (
        table.column("time") is None
        and table.column("value") is None
        and named == 0
        and len(table.header) > 3
    ):
        return _read_wide(_transposed(table), graph_nodes, snapshots)
    return read_long(table, graph_nodes, snapshots, named)


def read_long(
    table: Table, graph_nodes: Matcher, snapshots: bool = False, node_column: int | None = None
) -> Grid:
    table.check_has_rows("readings")
    node = table.required("node", node_column)
    series = table.column("series")
    rest = [c for c, name in enumerate(table.header) if c not in (node, series) and name]
    has_time = not snapshots or table.column("time") is not None
    time = table.required("time", rest[0] if len(rest) == 2 else None) if has_time else None
    rest = [column for column in rest if column != time]
    value = table.required("value", rest[0] if len(rest) == 1 else None)
    table.note_unused((node, series, time, value))

    nodes = Matcher(match_case=graph_nodes.match_case)
    numbers = table.node_numbers(node, nodes)
    first_rows = np.unique(numbers, return_index=True)[1]
    places = [table.at(line) for line in table.cells.index[first_rows]]
    columns, grid = _columns(table, time, series, snapshots)
    check_cell_count(len(nodes), len(grid.times))
    cells = numbers * len(grid.times) + columns
    cells, readings = _merge_repeats(table, cells, parse_numbers(table, [value]), "node and time")
    values = np.full((len(nodes), len(grid.times)), np.nan)
    values.flat[cells] = readings[:, 0]
    return dataclasses.replace(grid, nodes=nodes.names, places=places, values=values)


def _not_nodes(table: Table, graph_nodes: Matcher) -> list[int]:
    return [c for c, name in enumerate(table.header) if graph_nodes.index(name) is None]


def _read_wide(table: Table, graph_nodes: Matcher, snapshots: bool) -> Grid:
    others = _not_nodes(table, graph_nodes)
    series, time = table.column("series", others), table.column("time", others)
    if time is None and "time" in table.options.columns:
        time = table.required("time")
    if time is None and (unnamed := [c for c in others[:2] if c != series and c <= (series == 0)]):
        time = unnamed[0]
    readings = [c for c, name in enumerate(table.header) if c not in (time, series) and name]
    remarks = {
        c for c in readings if c in others and not any(map(is_number, table.text(c).unique()))
    }
    readings = [column for column in readings if column not in remarks]
    table.note_unused({time, series, *readings})
    names = [table.header[column] for column in readings]
    if time is None and not snapshots:
        if np.ptp(table.cells.index) >= len(table.cells):
            line = table.cells.index[(np.diff(table.cells.index) > 1).argmax()] + 1
            raise DataError(
                f"{table.at(line)}: without a time column, an empty row could be a time with no "
                "readings; add a time column, write NA in its cells, or delete it."
            )
        table.options.notes.append(
            f"{table.name} has no time column; its rows count as times 0, 1, 2, ..."
        )
    seen = Matcher(match_case=graph_nodes.match_case)
    for count, name in enumerate(names):
        if seen.add(name) != count:
            raise DataError(
                f"{table.at(table.header_line)}: node {name!r} appears twice; delete or rename "
                "one, or set match_case=true if letter case tells them apart."
            )

    columns, grid = _columns(table, time, series, snapshots)
    check_cell_count(len(names), len(grid.times))
    _, values = _merge_repeats(table, columns, parse_numbers(table, readings), "time")
    places = [table.at(table.header_line)] * len(names)
    return dataclasses.replace(grid, nodes=names, places=places, values=values.T)


def _transposed(table: Table) -> Table:
    """A row per node becomes a column per node. Messages then count columns."""
    cells = table.cells.iloc[:, 1:].T
    cells = cells.set_axis(range(1, cells.shape[1] + 1), axis=1).set_axis(cells.index + 1)
    cells.insert(0, 0, table.header[1:])
    header = ["time", *table.names(0)]
    return dataclasses.replace(table, header=header, cells=cells, header_line=1, unit="column")


def _columns(
    table: Table, time: int | None, series: int | None, snapshots: bool
) -> tuple[np.ndarray, Grid]:
    """Each row's column in the grid, and a grid that has only its columns described."""
    count, are_dates = len(table.cells), False
    labels = table.names(series).tolist() if series is not None else [""] * count
    if snapshots:
        times = np.zeros(count)
        if time is not None:
            labels = table.names(time).tolist()
        elif table.column("node") is None:
            labels = [str(row + 1) for row in range(count)]
    elif time is None:
        times = pd.Series(labels).groupby(labels).cumcount().to_numpy(float)
    else:
        times, are_dates = parse_times(table, time)
    spellings = Matcher(labels, table.options.match_case)
    ordered = sorted(spellings.names, key=str.casefold)
    rank = {spellings.index(name): place for place, name in enumerate(ordered)}
    rank_of = {label: rank[spellings.index(label)] for label in set(labels)}
    keys = np.array([rank_of[label] for label in labels]) + 1j * times
    distinct, columns = np.unique(keys, return_inverse=True)
    names = [ordered[int(place)] for place in distinct.real]
    return columns, Grid(table.name, [], [], np.empty(0), distinct.imag.copy(), names, are_dates)


def _merge_repeats(
    table: Table, keys: np.ndarray, values: np.ndarray, what: str
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct keys, and a row of values for each."""
    repeats, rule = pd.Series(keys).duplicated().to_numpy(), table.options.repeated
    if repeats.any():
        lines, second = table.cells.index, int(repeats.argmax())
        first = int((keys == keys[second]).argmax())
        if rule == "error":
            raise DataError(
                f"{table.at(lines[second])} repeats the {what} of {table.unit} {lines[first]}; "
                "delete one, add a series column, or set repeated=mean (or sum, first, last)."
            )
        table.options.notes.append(
            f"{table.name}: merged {repeats.sum():,} repeated rows by {rule}."
        )
    groups = pd.DataFrame(values).groupby(keys)
    merged = (
        groups.sum(min_count=1)
        if rule == "sum"
        else groups.agg("first" if rule == "error" else rule)
    )
    return merged.index.to_numpy(), merged.to_numpy(float)
