"""Finding the table in a grid of cells, below any title."""

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.files.names import tidy
from bgrasp_pyg.datasets.files.numbers import is_number
from bgrasp_pyg.datasets.files.options import ROLES, Options
from bgrasp_pyg.datasets.files.table import Table, header_key
from bgrasp_pyg.errors import DataError

_ROWS_ABOVE_HEADER = 30
_ROWS_FOR_WIDTH = 200


def find_header(
    cells: pd.DataFrame, name: str, options: Options, delimiter: str | None, unit: str
) -> Table:
    stripped = np.frompyfunc(lambda cell: cell.strip() if isinstance(cell, str) else "", 1, 1)
    cells = pd.DataFrame(stripped(cells.to_numpy(object)), cells.index, dtype=object)
    cells = cells[(cells != "").any(axis=1)]
    if len(cells) < 2 and not (len(cells) and (cells.iloc[0] != "").sum() > 1):
        raise DataError(f"{name} holds no table; check that it is the right file.")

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

    header, body = cells.iloc[first], cells.iloc[first + 1 :]
    if not all(is_number(cell) for cell in header if cell):  # Joined files repeat their header.
        body = body[(body != header).any(axis=1)]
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
