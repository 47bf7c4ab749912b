"""Finding the table in a grid of cells, below any title."""

import re

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.files.names import tidy
from bgrasp_pyg.datasets.files.numbers import is_gap, is_number, is_reading
from bgrasp_pyg.datasets.files.options import ROLES, Options
from bgrasp_pyg.datasets.files.table import Table, header_key
from bgrasp_pyg.errors import DataError

_ROWS_ABOVE_HEADER = 30
_ROWS_FOR_WIDTH = 200
_MOST_LEVELS = 4


def find_header(
    cells: pd.DataFrame, name: str, options: Options, delimiter: str | None, unit: str
) -> Table:
    stripped = np.frompyfunc(lambda cell: cell.strip() if isinstance(cell, str) else "", 1, 1)
    cells = pd.DataFrame(stripped(cells.to_numpy(object)), cells.index, dtype=object)
    cells = cells[(cells != "").any(axis=1)]
    if len(cells) < 2 and not (len(cells) and (cells.iloc[0] != "").sum() > 1):
        raise DataError(f"{name} holds no table; check that it is the right file.")

    # A data logger's first row describes the logger.
    cells = _with_corner(cells.iloc[1:] if cells.iat[0, 0] == "TOA5" and len(cells) > 2 else cells)
    top = cells.iloc[:_ROWS_ABOVE_HEADER]
    filled = (top != "").sum(axis=1).to_numpy()
    usual = {key for keys in ROLES.values() for key in keys if len(key) > 1}
    usual |= {header_key(str(chosen)) for chosen in options.columns.values()}
    hits = np.array([sum(header_key(cell) in usual for cell in row) for row in top.to_numpy()])
    # A title is narrower than the table. The header may leave its corner cell blank.
    width = np.median(np.sort((cells.iloc[:_ROWS_FOR_WIDTH] != "").sum(axis=1))[len(top) // 2 :])
    is_wide = (filled >= 2) & (filled + (top[0] == "").to_numpy() >= width)
    is_wide &= ~top[0].str.startswith("# ").to_numpy(bool) | (hits > 1)
    candidates = np.flatnonzero(is_wide | (hits > 1))
    first = int(candidates[0]) if len(candidates) else 0
    if hits[first] < 2 and len(better := candidates[hits[candidates] > hits[first]][:1]):
        first = int(better[0]) if better[0] <= first + 3 and hits[better[0]] > 1 else first

    header, body = _with_lower_rows(cells.iloc[first], cells.iloc[first + 1 :])
    if not all(is_number(cell) for cell in header if cell):  # Joined files repeat their header.
        body = body[~_repeats_header(header, body)]
    kept = [column for column in cells if header[column] or (body[column] != "").any()]
    if orphans := [column for column in kept[1:] if not header[column]]:
        line = body.index[(body[orphans[0]] != "").argmax()]
        raise DataError(
            f"{name}, {unit} {line}: {body.at[line, orphans[0]]!r} has no header above it; name "
            "its column, or put quotes around cells that contain the separator."
        )
    names = [tidy(cell) for cell in header[kept]]
    body = body[kept].set_axis(range(len(kept)), axis=1)
    return Table(name, names, body, options, int(cells.index[first]), delimiter, unit)


def _repeats_header(header: pd.Series, body: pd.DataFrame) -> np.ndarray:
    """The rows that have most of the header's cells, and differ from it in digits at most."""
    same = (body == header).sum(axis=1).to_numpy()
    is_repeat = 2 * same > len(header)
    for row in np.flatnonzero(is_repeat & (same < len(header))):
        words = [[re.sub(r"\d", "", cell) for cell in own] for own in (header, body.iloc[row])]
        is_repeat[row] = words[0] == words[1] and sum(map(bool, words[0])) > 1
    return is_repeat


def _with_corner(cells: pd.DataFrame) -> pd.DataFrame:
    """R writes no cell above the rows' names, so that its header is one short."""
    rows = cells.iloc[:_ROWS_FOR_WIDTH].to_numpy()
    is_short = (rows[0, :-1] != "").all() and not rows[0, -1] and (rows[1:, -1] != "").all()
    if len(rows) < 3 or rows.shape[1] < 3 or not is_short or len(set(rows[1:, 0])) < len(rows) - 1:
        return cells
    if not all(is_reading(cell) or is_gap(cell) for cell in rows[1, 1:]):
        return cells  # A title, above the header.
    cells = cells.copy()
    cells.iloc[0] = np.roll(rows[0], 1)
    return cells


def _with_lower_rows(header: pd.Series, body: pd.DataFrame) -> tuple[pd.Series, pd.DataFrame]:
    """pandas writes a row for each level of its columns, and then one for the index's name."""
    names = [cell for cell in header.iloc[1:] if cell]
    if len(set(names)) == len(names) or len(body) < 2:
        return header, body
    levels = [header.tolist()]
    while len(levels) < min(_MOST_LEVELS, len(body)):
        row = body.iloc[len(levels) - 1].tolist()
        if not all(row[1:]) or any(map(is_reading, row[1:])):
            break
        levels.append(row)
    joined = joined_levels(np.array(levels, dtype=object)[:, 1:])
    if len(levels) < 2 or len(set(joined)) < len(joined):
        return header, body
    body = body.iloc[len(levels) - 1 :]
    is_named = not any(body.iloc[0, 1:])
    return pd.Series([body.iat[0, 0] * is_named, *joined], header.index), body.iloc[int(is_named) :]


def joined_levels(levels: np.ndarray) -> list[str]:
    """A name for each column of ``levels``. A level with one value is no part of the names."""
    varying = [level for level in levels if len(set(level) - {""}) > 1] or [levels[0]]
    return [
        " ".join(filter(None, parts)) or " ".join(filter(None, whole))
        for parts, whole in zip(zip(*varying, strict=True), levels.T, strict=True)
    ]
