"""CSV files in which text stays text when a spreadsheet opens them."""

import re
from pathlib import Path

import pandas as pd

from bgrasp_pyg._internal.atomic import write_text

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Puts an apostrophe before text that would run as a formula."""
    table = table.rename(columns=_defused)
    for place, kind in enumerate(table.dtypes):
        if kind.kind not in "biufM":
            table.isetitem(place, table.iloc[:, place].map(_defused))
    text = table.to_csv(index=False, lineterminator="\n")
    # Without the byte-order mark, Excel reads anything but ASCII in the local code page.
    write_text(path, text, "utf-8" if text.isascii() else "utf-8-sig")


def _defused(cell: object) -> object:
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell
