"""Readings that fall into one cell: by mistake, or because they were resampled."""

import numpy as np
import pandas as pd

from bgrasp_pyg._internal.limits import check_cell_count
from bgrasp_pyg.datasets.files.roles import Roles, completing_columns
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.datasets.files.times import DAY, Times
from bgrasp_pyg.errors import DataError, SettingError

_MOST_COLUMNS = 30


def resampled(
    keys: pd.DataFrame, kind: str, step: str | float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each time moved to the nearest multiple of ``step``, and each that a series spans."""
    try:
        length = (
            float(step)
            if kind == "number"
            else pd.Timedelta(str(step).replace("d", "D") if str(step).endswith("d") else str(step))
            // pd.Timedelta(1, "us")
        )
    except ValueError:
        length = 0
    if not length > 0:
        example = (
            "a number, as the times are" if kind == "number" else "a step such as 15min, 1h or 1D"
        )
        raise SettingError(f"resample must be {example}; got {step!r}.")
    slots = (
        (keys["time"] + length / 2) // length
        if kind == "number"
        else (keys["time"] + length // 2) // length
    ).astype(np.int64)
    spans = slots.groupby(keys["series"]).agg(["min", "max"])
    check_cell_count(1, int((spans["max"] - spans["min"] + 1).sum()))
    every = [
        pd.DataFrame({"series": series, "time": np.arange(first, last + 1) * length})
        for series, first, last in spans.itertuples()
    ]
    return keys.assign(time=slots * length), pd.concat(every)


def merge_repeats(
    table: Table, roles: Roles, keys: np.ndarray, values: np.ndarray, what: str, times: Times
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and their values. There is a key for each row, or for each value."""
    options, row_keys = table.options, keys.reshape(len(keys), -1)[:, 0]
    if keys.ndim > 1:
        keys, values = keys.ravel(), values.ravel()
    repeats = pd.Series(keys).duplicated().to_numpy()
    if not repeats.any():
        return keys, values
    rule = "mean" if options.resample and options.repeated == "error" else options.repeated
    if rule == "error":
        second = int(pd.Series(row_keys).duplicated().to_numpy().argmax())
        first, lines = int((row_keys == row_keys[second]).argmax()), table.cells.index
        raise DataError(
            f"{table.at(lines[second])} repeats the {what} of {table.unit} {lines[first]}; "
            f"{_advice(table, roles, row_keys, times)}."
        )
    options.notes.append(f"{table.name}: merged {repeats.sum():,} repeated readings by {rule}.")
    groups = pd.DataFrame(values).groupby(keys)
    merged = groups.sum(min_count=1) if rule == "sum" else groups.agg(rule)
    return merged.index.to_numpy(), merged.to_numpy(float).reshape(-1, *values.shape[1:])


def _advice(table: Table, roles: Roles, keys: np.ndarray, times: Times) -> str:
    """Merging is advised only where nothing else explains the repeats."""
    is_repeated = pd.Series(keys).duplicated(keep=False).to_numpy()
    rows, keys = table.cells[is_repeated], keys[is_repeated]
    keying = [] if roles.time is None else completing_columns(table, roles.time)
    for column in range(min(len(table.header), _MOST_COLUMNS)):
        is_free = column not in (roles.node, roles.series, *roles.values) and bool(
            table.header[column]
        )
        is_free = is_free or (column in keying and roles.node is None)
        if not is_free or rows[column].groupby(keys).nunique().min() < 2:
            continue
        name = table.header[column]
        if column == roles.time:
            return f"they are spelled differently under {name!r}, so check dayfirst and the zones"
        if (
            table.cells[column].nunique() < len(table.cells)
            or not table.text(column).str.isdigit().all()
        ):
            return (
                f"the two differ in {name!r}. If that is part of the time, list it in "
                "columns={time: [...]}; if it names the node or a series, set columns={node: "
                f"{name}}} or {{series: {name}}}; otherwise keep only the rows that you want"
            )
    if times.kind == "date" and roles.headings is None and not table.options.timezone:
        moments = times.values[keys % len(times.values)]
        hours, months = (
            moments % DAY // (DAY // 24),
            moments.astype("datetime64[us]").astype("datetime64[M]"),
        )
        if (
            np.isin(hours, (1, 2, 3)).all()
            and np.isin(months.astype(int) % 12 + 1, (3, 4, 9, 10, 11)).all()
        ):
            return "the clocks seem to go back there, so set timezone, as in timezone=Europe/Berlin"
    if is_repeated.mean() > 0.9 and len(table.cells) > 4:
        return (
            "nearly every row does, so the table lacks a column for the series or for a part of "
            "the time, or the node's column is another one (columns={node: NAME})"
        )
    return "delete one, add a series column, or set repeated=mean (or sum, first, last)"
