"""Any supported file, or a DataFrame, as a header over rows that know their line."""

import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.files.encoding import decode
from bgrasp_pyg.datasets.files.names import Matcher, tidy
from bgrasp_pyg.datasets.files.options import ROLES, Options
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.limits import check_file_size, check_memory

Source: TypeAlias = str | PathLike[str] | pd.DataFrame
_DELIMITERS = ("\t", ";", "|", ",")
_LINES_TO_SNIFF = 200
_ROWS_ABOVE_HEADER = 30
_MEMORY_PER_BYTE = 15


@dataclass
class Table:
    """``cells`` has numbered columns, text unless the source has types. Its index is the line."""

    name: str
    header: list[str]
    cells: pd.DataFrame
    options: Options
    header_line: int = 1
    delimiter: str | None = None
    unit: str = "line"

    def at(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"

    def column(self, role: str, among: Collection[int] | None = None) -> int | None:
        """The column that the user names for ``role``, or else the one with a usual header."""
        chosen = self.options.columns.get(role)
        keys = [header_key(name) for name in self.header]
        for wanted in ROLES[role] if chosen is None else [header_key(str(chosen))]:
            found = [
                i for i, key in enumerate(keys) if key == wanted and (among is None or i in among)
            ]
            if len(found) > 1:
                raise DataError(
                    f"{self.at(self.header_line)}: two columns are called "
                    f"{self.header[found[0]]!r}; rename one."
                )
            if found:
                return found[0]
        return None

    def required(self, role: str, fallback: int | None = None) -> int:
        column = self.column(role)
        if column is None and (fallback is None or role in self.options.columns):
            raise DataError(
                f"{self.at(self.header_line)}: no {self.options.columns.get(role, role)!r} column "
                f"among {', '.join(self.header[:8])}; name it with columns={{{role}: NAME}}."
            )
        return column if column is not None else fallback or 0

    def text(self, column: int) -> pd.Series:
        values = self.cells[column]
        codes, distinct = pd.factorize(values)
        return pd.Series(
            np.array([*map(tidy, distinct), ""], dtype=object)[codes], values.index, object
        )

    def node_numbers(self, column: int, nodes: Matcher) -> np.ndarray:
        """Adds a column's names to ``nodes``, and gives each row's number there."""
        codes, distinct = pd.factorize(self.names(column))
        counts = np.bincount(codes).tolist()
        return np.array([nodes.add(*pair) for pair in zip(distinct, counts, strict=True)])[codes]

    def names(self, column: int) -> pd.Series:
        names = self.text(column)
        if (names == "").any():
            line = names.index[(names == "").argmax()]
            raise DataError(
                f"{self.at(line)}: {self.header[column]!r} is empty; fill it in or delete the row."
            )
        return names

    def note_unused(self, used: Collection[int | None]) -> None:
        if unused := [name for i, name in enumerate(self.header) if i not in used and name]:
            self.options.notes.append(f"{self.name}: did not use {', '.join(map(repr, unused))}.")

    def without_header(self) -> "Table":
        """The same table, when its first row turns out to be data."""
        first = pd.DataFrame([self.header], index=[self.header_line])
        cells = pd.concat([first, self.cells.astype(object)])
        names = [f"column {i + 1}" for i in range(len(self.header))]
        return Table(
            self.name, names, cells, self.options, self.header_line, self.delimiter, self.unit
        )


def header_key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def read_table(
    source: Source, options: Options, label: str = "table", known_words: Collection[str] = ()
) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, f"The {label} DataFrame", options)
    path, sheet = split_sheet(source)
    raw = read_bytes(path)
    try:
        if raw.startswith(b"PAR1"):
            return _from_frame(pd.read_parquet(io.BytesIO(raw)), str(path), options)
        if raw.startswith(b"PK\x03\x04"):
            return _find_header(
                _read_sheet(raw, path, sheet, options), str(source), options, None, "row"
            )
    except (ValueError, OSError, KeyError, SyntaxError, zipfile.BadZipFile) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(
            f"{path} is damaged or of another format ({error}); save it again."
        ) from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"{path} is an old or password-protected Excel file; save it as xlsx or CSV."
        )

    text, guess = decode(raw, str(path), options.encoding, known_words)
    if guess:
        options.notes.append(
            f"{path} is not Unicode, and was read as {guess}; if names look wrong, set encoding."
        )
    cells, delimiter = _split(text, str(path))
    return _find_header(cells, str(path), options, delimiter, "line")


def split_sheet(source: Any) -> tuple[Path, str | None]:
    """``book.xlsx#Sheet`` names one sheet of a workbook."""
    if not isinstance(source, str | PathLike):
        raise DataError(f"Expected a file's path or a DataFrame; got {source!r}.")
    match = re.fullmatch(r"(.*\.xls[xm])#(.+)", str(source), flags=re.IGNORECASE)
    return (Path(match[1]).expanduser(), match[2]) if match else (Path(source).expanduser(), None)


def read_bytes(path: Path) -> bytes:
    try:
        check_file_size(path)
        check_memory(
            _MEMORY_PER_BYTE * path.stat().st_size, f"Reading {path}", "pass a PyG Data instead"
        )
        return path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _from_frame(frame: pd.DataFrame, name: str, options: Options) -> Table:
    index = frame.index
    # An unnamed integer index is what filtering and sorting leave behind, not data.
    if any(index.names) or not pd.api.types.is_integer_dtype(index):
        frame = frame.reset_index(
            names=[level or "" for level in index.names], allow_duplicates=True
        )
    if frame.empty:
        raise DataError(f"{name} has no rows; check that it is the right table.")
    header = [tidy(_cell_text(column)) for column in frame.columns]
    cells = frame.set_axis(range(len(header)), axis=1).set_axis(range(1, len(frame) + 1))
    return Table(name, header, cells, options, header_line=0, unit="row")


def _read_sheet(raw: bytes, path: Path, sheet: str | None, options: Options) -> pd.DataFrame:
    settings: dict[str, Any] = {"header": None, "dtype": object, "keep_default_na": False}
    sheets = pd.read_excel(io.BytesIO(raw), sheet_name=None, engine="openpyxl", **settings)
    tables = [name for name, cells in sheets.items() if min(cells.shape) > 1] or list(sheets)
    if sheet is not None and sheet not in sheets:
        raise DataError(f"{path} has no sheet {sheet!r}; it has {', '.join(map(repr, sheets))}.")
    if sheet is None and len(tables) > 1:
        raise DataError(
            f"{path} has tables in {', '.join(map(repr, tables))}; choose one, as in "
            f"{path}#{tables[0]}."
        )
    cells = sheets[sheet or tables[0]].map(_cell_text)
    return cells.set_axis(cells.index + 1)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return "" if cell is None or cell != cell else str(cell)


def _split(text: str, name: str) -> tuple[pd.DataFrame, str]:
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


def _find_header(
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
    width = np.median(np.sort((cells.iloc[:_LINES_TO_SNIFF] != "").sum(axis=1))[len(top) // 2 :])
    is_wide = (filled >= 2) & (filled + (top[0] == "").to_numpy() >= width)
    is_wide &= ~top[0].str.startswith("# ").to_numpy(bool) | (hits > 1)
    candidates = np.flatnonzero(is_wide | (hits > 1))
    first = int(candidates[0]) if len(candidates) else 0
    if hits[first] < 2 and len(better := candidates[hits[candidates] > hits[first]][:1]):
        first = int(better[0]) if better[0] <= first + 3 and hits[better[0]] > 1 else first

    header, body = cells.iloc[first], cells.iloc[first + 1 :]
    body = body[(body != header).any(axis=1)]  # Files pasted together repeat their header.
    kept = [column for column in cells if header[column] or (body[column] != "").any()]
    if orphans := [column for column in kept[1:] if not header[column]]:
        line = body.index[(body[orphans[0]] != "").argmax()]
        raise DataError(
            f"{name}, {unit} {line}: {body.at[line, orphans[0]]!r} has no header above it; name "
            "its "
            "column, or put quotes around cells that contain the separator."
        )
    names = [tidy(cell) for cell in header[kept]]
    body = body[kept].set_axis(range(len(kept)), axis=1)
    return Table(name, names, body, options, int(cells.index[first]), delimiter, unit)
