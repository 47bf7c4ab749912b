"""Tables of covariates, aligned with the readings' times."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from bgrasp_pyg.datasets.files.matching import aligned
from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.roles import Roles, is_numeric, node_column, without_margins
from bgrasp_pyg.datasets.files.series import Grid, grid_of
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.datasets.files.time_columns import find_time
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.calendar import evenest_count


def set_covariates(data: Data, tables: list[Table], grids: list[Grid], nodes: Matcher) -> None:
    """A table has a column per covariate, with a node column unless all nodes share them. Or it
    is one covariate, with a column per node. Rows past the last reading serve forecasts."""
    named: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for table in tables:
        for name, grid, values in _read(table, nodes):
            if name in named:
                raise DataError(f"{table.name}: the covariate {name!r} appears twice; rename one.")
            named[name] = _at_readings(
                name, grid, values, grids, nodes, table.options.found.get("zone")
            )
    width = max(len(values) for values, _ in named.values())
    ahead = min(future.shape[1] for _, future in named.values())

    def stacked(arrays: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(
            np.stack([np.broadcast_to(a, (width, a.shape[1])) for a in arrays], axis=2)
        )

    data.covariates, data.covariate_names = (
        stacked([values for values, _ in named.values()]),
        list(named),
    )
    if ahead:
        data.future_covariates = stacked([future[:, :ahead] for _, future in named.values()])


def _read(table: Table, nodes: Matcher) -> list[tuple[str, Grid, np.ndarray]]:
    """Each covariate's name, its grid of times, and its values ``[nodes or 1, times]``."""
    table.check_has_rows("covariates")
    columns = {
        role: name
        for role, name in table.options.columns.items()
        if role != "value" and table.has(name)
    }
    table = without_margins(
        dataclasses.replace(table, options=dataclasses.replace(table.options, columns=columns)),
        nodes,
    )
    node = node_column(table, nodes)
    others = [c for c, name in enumerate(table.header) if c != node and nodes.index(name) is None]
    series = table.column("series", others)
    time, of_time = find_time(table, [column for column in others if column != series])
    roles = Roles([], node, time, series, of_time=of_time)
    if time is None:
        table.required("time")
    roles.values = [
        c
        for c, name in enumerate(table.header)
        if c not in roles.used and name and is_numeric(table, c)
    ]
    table.note_unused(roles.used)
    if not roles.values:
        raise DataError(
            f"{table.name} has no column of numbers; give a category as columns of 0 and 1."
        )
    if node is not None:
        each = [
            (table.header[c], grid_of(table, dataclasses.replace(roles, values=[c]), nodes))
            for c in roles.values
        ]
        return [(name, grid, aligned(grid, nodes)) for name, grid in each]
    if 2 * nodes.count_known([table.header[c] for c in roles.values]) > len(roles.values):
        grid = grid_of(table, roles, nodes)
        return [(Path(table.name).stem, grid, aligned(grid, nodes))]
    grid = grid_of(table, roles, Matcher(table.header))
    return [(name, grid, row[None]) for name, row in zip(grid.nodes, grid.values, strict=True)]


def _at_readings(
    name: str, own: Grid, values: np.ndarray, grids: list[Grid], nodes: Matcher, zone: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values at the readings' times, and at the steps that follow the last one."""
    times = np.concatenate([grid.times.values for grid in grids])
    if own.times.kind != grids[0].times.kind:
        raise DataError(
            f"{own.name} and {grids[0].name} must both have dates, or both plain times."
        )
    labels = [
        label.casefold() if any(own.series) else "" for grid in grids for label in grid.series
    ]
    last = np.unique(grids[-1].times.values[np.array(grids[-1].series) == grids[-1].series[-1]])
    steps = np.arange(1, len(own.series) + 1)
    later = (
        last[-1] + (np.sort(np.diff(last))[(len(last) - 2) // 2] if len(last) > 1 else 1) * steps
    )
    if own.times.kind == "date" and evenest_count(last.astype("datetime64[us]"), zone) != "elapsed":
        later = np.unique(own.times.values[own.times.values > last[-1]])

    def rounded(numbers: np.ndarray) -> np.ndarray:
        return (
            numbers
            if own.times.kind != "number"
            else np.array([float(f"{n:.12g}") for n in numbers])
        )

    index = pd.MultiIndex.from_arrays(
        [[label.casefold() for label in own.series], rounded(own.times.values)]
    )
    wanted = pd.MultiIndex.from_arrays(
        [labels + labels[-1:] * len(later), rounded(np.append(times, later))]
    )
    found = np.append(values, np.full((len(values), 1), np.nan), axis=1)[
        :, index.get_indexer(wanted)
    ]
    known, future = np.split(found, [len(times)], axis=1)
    if np.isnan(known).any():
        node, column = np.argwhere(np.isnan(known))[0]
        time = (
            times[column].astype("datetime64[us]").astype("datetime64[s]")
            if own.times.kind == "date"
            else f"{times[column]:g}"
        )
        where = f" for node {nodes.names[node]!r}" * (len(values) > 1)
        raise DataError(
            f"{own.name} has no {name!r} at {time}{where}; covariates cannot have gaps, so fill "
            "it in."
        )
    return known, future[:, np.logical_and.accumulate(~np.isnan(future).any(0))]
