"""From delimited text to a grid of cells."""

import csv
import io
import re
from collections import Counter

import numpy as np
import pandas as pd

from bgrasp_pyg.errors import DataError

_DELIMITERS = ("\t", ";", "|", ",")
_LINES_TO_SNIFF = 200


def split_cells(text: str, name: str) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by their line, and the delimiter."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _sniff(text)
    if not text.strip():
        raise DataError(f"{name} is empty; check that it is the right file.")
    if delimiter == " ":
        text = re.sub(r"[ \t]+", " ", text)
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            header=None,
            names=range(max(line.count(delimiter) for line in text.split("\n")) + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        row = re.search(r"(?:row|line) (\d+)", str(error))
        place = f", near line {int(row[1]) + 1}" if row else ""
        raise DataError(
            f"{name}{place}: a quotation mark is never closed; close or remove it."
        ) from None
    lines = np.arange(1, len(cells) + 1)
    if '"' in text:  # A quoted cell may span lines.
        spans = sum(cells[column].str.count("\n").fillna(0).to_numpy(int) for column in cells)
        lines[1:] += np.cumsum(spans)[:-1]
    return cells.set_axis(lines), delimiter


def _sniff(text: str) -> str:
    """The delimiter that gives the most rows one width. csv.Sniffer trips over titles."""
    lines = [line for line in text.split("\n", _LINES_TO_SNIFF)[:_LINES_TO_SNIFF] if line.strip()]

    def support(delimiter: str) -> int:
        widths = Counter(len(next(csv.reader([line], delimiter=delimiter))) for line in lines)
        split = sum(count for width, count in widths.items() if width > 1)
        return split + max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_DELIMITERS, key=support)
    return best if support(best) >= len(lines) or support(best) >= support(" ") else " "
