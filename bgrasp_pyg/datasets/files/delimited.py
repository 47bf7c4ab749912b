"""From delimited text to a grid of cells."""

import csv
import io
import re
from collections import Counter

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.files.containers import check_table
from bgrasp_pyg.errors import DataError

_DELIMITERS = ("\t", ";", "|", ",")
_LINES_TO_SNIFF = 200
# Excel's marks for a gap start like a comment, and so does a column that is called "#".
_COMMENT = re.compile(r"#(?![,;\t|]\w|N/A|NV\b|[A-Z/0]+!)|% |%$|%%|// ")


def split_cells(text: str, name: str, notes: list[str]) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by their line, and the delimiter."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = ""
    if text.startswith(("#", "%", "//")) or "\n#" in text:
        text = _without_comments(text, delimiter, name, notes)
    delimiter = delimiter or _sniff(text)
    if not text.strip():
        raise DataError(f"{name} is empty; check that it is the right file.")
    if delimiter == " ":
        text = re.sub(r"[ \t]+", " ", text)
    elif delimiter == "\t" and (keys := re.match(r"[^\t\n\\]*,[^\t\n]*\\[^\t\n]*\t", text)):
        # Eurostat packs its keys into the first cell, as in "unit,geo\\time".
        text = "\n".join(line.replace(",", "\t", keys[0].count(",")) for line in text.split("\n"))
    widths = [line.count(delimiter) + 1 for line in text.split("\n")]
    check_table(len(widths) * max(widths), name, written=len(text))
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            header=None,
            names=range(max(widths)),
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


def _without_comments(text: str, delimiter: str, name: str, notes: list[str]) -> str:
    """Blanks them, so that every line keeps its number. A header may be written as one."""
    lines = text.split("\n")
    is_marked = [bool(_COMMENT.match(line)) for line in lines]
    plain = [
        line for line, marked in zip(lines, is_marked, strict=True) if line.strip() and not marked
    ]
    if not plain:
        return text
    delimiter = delimiter or _sniff("\n".join(plain[:_LINES_TO_SNIFF]))

    def cells(line: str) -> list[str]:
        return line.split() if delimiter == " " else _cells(line, delimiter)

    first, width = lines.index(plain[0]), len(cells(plain[0]))
    has_header = sum(bool(re.search(r"\d", cell)) or not cell for cell in cells(plain[0])) < width
    marked = [row for row, is_comment in enumerate(is_marked) if is_comment]
    # A line as wide as the table, with no space after its mark, starts with a name such as #12.
    comments = [
        r for r in marked if not re.match(r"#\w", lines[r]) or len(cells(lines[r])) != width
    ]
    if len(leading := [row for row in marked if row < first]) > 1 and has_header:
        comments = sorted({*comments, *leading})  # A header is one line, so these annotate it.
    above = [r for r in marked if r < first and len(cells(lines[r].lstrip("#%/ "))) == width]
    if above and not has_header:
        row = above[-1] if above[-1] in comments else above[0]
        lines[row], comments = lines[row].lstrip("#%/ "), [r for r in comments if r != row]
    for row in comments:
        lines[row] = ""
    if comments:
        notes.append(f"{name}: skipped {len(comments):,} comment lines.")
    return "\n".join(lines)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter), [])
    except csv.Error:  # A cell longer than that module takes.
        return line.split(delimiter)


def _sniff(text: str) -> str:
    """The delimiter that gives the most rows one width. csv.Sniffer trips over titles."""
    lines = [
        line
        for line in text.lstrip("\n").split("\n", _LINES_TO_SNIFF)[:_LINES_TO_SNIFF]
        if line.strip()
    ]

    def support(delimiter: str) -> int:
        widths = Counter(len(_cells(line, delimiter)) for line in lines)
        split = sum(count for width, count in widths.items() if width > 1)
        return split + max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_DELIMITERS, key=support)
    return best if support(best) >= len(lines) or support(best) >= support(" ") else " "
