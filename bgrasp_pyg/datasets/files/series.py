"""A table of readings, in any layout, as a grid of nodes by times."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bgrasp_pyg._internal.limits import check_cell_count
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.numbers import parse_numbers
from bgrasp_pyg.datasets.files.repeats import merge_repeats, resampled
from bgrasp_pyg.datasets.files.roles import TOTALS, Roles, find_roles, without_margins
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.datasets.files.times import Times, parse_times
from bgrasp_pyg.datasets.files.units import without_units
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.results.wording import first_few

UNTIMED = "has no time column; its rows count as times 0, 1, 2, ..."


@dataclass
class Grid:
    """``values [nodes, columns]``, sorted by series and time.

    Attributes:
        places: Where each node is first named, for messages.
        series: Each column's series or, for snapshots, its own label.
        node_rows: Each node's first row, where the table has rows for its nodes.
    """

    name: str
    nodes: list[str]
    places: list[str]
    values: np.ndarray
    times: Times
    series: list[str]
    node_rows: Table | None = None

    @property
    def dates(self) -> np.ndarray | None:
        return self.times.values.astype("datetime64[us]") if self.times.kind == "date" else None


def read_grid(table: Table, graph_nodes: Matcher, snapshots: bool = False) -> Grid:
    """With ``snapshots``, the time column holds labels and not times."""
    table.check_has_rows("readings")
    table = without_units(without_margins(table, graph_nodes), graph_nodes)
    roles = find_roles(table, graph_nodes, snapshots)
    table.note_unused(roles.used)
    return grid_of(table, roles, graph_nodes, snapshots)


def read_long(table: Table, graph_nodes: Matcher) -> Grid:
    """For a table whose options name its node, time and value."""
    for role in ("node", "time", "value"):
        table.required(role)
    return read_grid(table, graph_nodes)


def grid_of(table: Table, roles: Roles, graph_nodes: Matcher, snapshots: bool = False) -> Grid:
    table, roles = _without_extra_nodes(table, roles, graph_nodes)
    if roles.node is None:
        return _read_wide(table, roles, snapshots)
    nodes = Matcher(match_case=table.options.match_case)
    numbers = table.node_numbers(roles.node, nodes)
    first_rows = table.with_rows(np.unique(numbers, return_index=True)[1])
    if roles.headings is None:
        columns, grid = _columns(table, roles, snapshots, numbers)
        columns, what = columns[:, None], "node and time"
    else:
        columns, grid = _columns_of_headings(table, roles, snapshots)
        what = "node"
    check_cell_count(len(nodes), len(grid.series))
    cells = numbers[:, None] * len(grid.series) + columns
    cells, readings = merge_repeats(
        table, roles, cells, parse_numbers(table, roles.values), what, grid.times
    )
    values = np.full((len(nodes), len(grid.series)), np.nan)
    values.flat[cells] = readings
    if len(nodes) > 2 and len(cells) < 0.4 * values.size and len(cells) < 1.5 * len(grid.series):
        table.options.notes.append(
            f"{table.name}: the nodes are seldom read at the same time; resample=1h, or another "
            "step, puts them on one grid and makes the fit far quicker."
        )
    places = [table.at(line) for line in first_rows.cells.index]
    return dataclasses.replace(
        grid, nodes=nodes.names, places=places, values=values, node_rows=first_rows
    )


def _without_extra_nodes(table: Table, roles: Roles, graph: Matcher) -> tuple[Table, Roles]:
    """Without totals, nor under ``unmatched="drop"`` any other node that the graph lacks."""
    names = (
        pd.Series([table.header[c] for c in roles.values])
        if roles.node is None
        else table.text(roles.node)
    )
    drops = table.options.unmatched == "drop" and graph.count_known(names.unique())
    unknown = (name for name in names.unique() if graph.index(name) is None)
    # A wide table's totals are gone already, by their content.
    extra = [
        name for name in unknown if drops or (roles.node is not None and TOTALS.fullmatch(name))
    ]
    if not extra:
        return table, roles
    table.options.notes.append(f"{table.name}: left out {first_few(list(map(repr, extra)))}.")
    is_kept = ~names.isin(extra).to_numpy()
    if roles.node is not None:
        return table.with_rows(is_kept), roles
    return table, dataclasses.replace(roles, values=np.array(roles.values)[is_kept].tolist())


def _read_wide(table: Table, roles: Roles, snapshots: bool) -> Grid:
    names = [table.header[column] for column in roles.values]
    if not names:
        raise DataError(f"{table.name} has no column of readings; check that it is the right file.")
    if roles.time is None and not snapshots:
        if np.ptp(table.cells.index) >= len(table.cells):
            line = table.cells.index[(np.diff(table.cells.index) > 1).argmax()] + 1
            raise DataError(
                f"{table.at(line)}: without a time column, an empty row could be a time with no "
                "readings; add a time column, write NA in its cells, or delete it."
            )
        table.options.notes.append(f"{table.name} {UNTIMED}")
        table.options.found["row_numbers"] = True
    seen = Matcher(match_case=table.options.match_case)
    for count, name in enumerate(names):
        if seen.add(name) != count:
            raise DataError(
                f"{table.at(table.header_line)}: node {name!r} appears twice; delete or rename "
                "one, or set match_case=true if letter case tells them apart."
            )
    columns, grid = _columns(table, roles, snapshots, np.zeros(len(table.cells), dtype=int))
    check_cell_count(len(names), len(grid.series))
    readings = parse_numbers(table, roles.values)
    kept, readings = merge_repeats(table, roles, columns, readings, "time", grid.times)
    values = np.full((len(names), len(grid.series)), np.nan)
    values[:, kept] = readings.T
    places = [table.at(table.header_line)] * len(names)
    return dataclasses.replace(grid, nodes=names, places=places, values=values)


def _columns(
    table: Table, roles: Roles, snapshots: bool, nodes: np.ndarray
) -> tuple[np.ndarray, Grid]:
    """Each row's column in the grid, and a grid that has only its columns described."""
    count, label = (
        len(table.cells),
        roles.time if snapshots and roles.time is not None else roles.series,
    )
    labels = pd.Series([""] * count) if label is None else table.names(label)
    if snapshots and label is None and roles.node is None:
        labels = pd.Series([str(row + 1) for row in range(count)])
    if snapshots:
        times = Times(np.zeros(count))
    elif roles.time is None:
        times = Times(labels.groupby(labels).cumcount().to_numpy(float))
    else:
        times = parse_times(table, roles.time, pd.factorize(labels)[0] * (nodes.max() + 1) + nodes)
    return _arranged(table, labels, times, snapshots)


def _columns_of_headings(table: Table, roles: Roles, snapshots: bool) -> tuple[np.ndarray, Grid]:
    """``[rows, headings]``: each cell's column in the grid."""
    assert roles.headings is not None
    headings = pd.DataFrame(roles.headings, np.array(roles.values) + 1, dtype=object)
    if snapshots:
        columns, grid = _arranged(table, headings[0], Times(np.zeros(len(headings))), True)
        return np.tile(columns, (len(table.cells), 1)), grid
    times = parse_times(
        dataclasses.replace(table, header=["time"], cells=headings, unit="column"), 0
    )
    labels = (
        pd.Series([""] * len(table.cells)) if roles.series is None else table.names(roles.series)
    )
    codes, distinct = pd.factorize(labels)
    tiled = Times(np.tile(times.values, len(distinct)), times.kind)
    columns, grid = _arranged(table, pd.Series(np.repeat(distinct, len(headings))), tiled, False)
    if len(grid.series) < len(columns) and not table.options.resample:
        raise DataError(
            f"{table.at(table.header_line)}: two columns have the same time; delete one."
        )
    return columns.reshape(len(distinct), -1)[codes], grid


def _arranged(
    table: Table, labels: pd.Series, times: Times, snapshots: bool
) -> tuple[np.ndarray, Grid]:
    codes, distinct = pd.factorize(labels)
    spellings = Matcher(distinct, table.options.match_case)
    ordered = sorted(spellings.names, key=str.casefold)
    rank = {spellings.index(name): place for place, name in enumerate(ordered)}
    ranks = np.array([rank[spellings.index(label)] for label in distinct])[codes]
    keys = pd.DataFrame({"series": ranks, "time": times.values})
    wanted = keys
    if table.options.resample and not snapshots:
        keys, wanted = resampled(keys, times.kind, table.options.resample)
    every = pd.MultiIndex.from_frame(wanted.drop_duplicates().sort_values(["series", "time"]))
    names = np.array(ordered, dtype=object)[every.get_level_values(0)].tolist()
    own = Times(every.get_level_values(1).to_numpy(), times.kind)
    return every.get_indexer(pd.MultiIndex.from_frame(keys)), Grid(
        table.name, [], [], np.empty(0), own, names
    )
