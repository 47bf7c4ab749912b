"""Any supported file, or a DataFrame, as a `Table`."""

import datetime
import io
import re
import zipfile
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from bgrasp_pyg._internal.limits import check_file_size, check_memory
from bgrasp_pyg.datasets.files.delimited import split_cells
from bgrasp_pyg.datasets.files.encoding import decode
from bgrasp_pyg.datasets.files.header import find_header
from bgrasp_pyg.datasets.files.names import tidy
from bgrasp_pyg.datasets.files.options import Options
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.errors import DataError

Source: TypeAlias = str | PathLike[str] | pd.DataFrame
_MEMORY_PER_BYTE = 15
_PARQUET, _XLSX, _OLD_EXCEL = BINARY_SIGNATURES = (b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(
    source: Source, options: Options, label: str = "table", known_words: Collection[str] = ()
) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, f"The {label} DataFrame", options)
    path, sheet = split_sheet(source)
    raw = read_bytes(path)
    try:
        if raw.startswith(_PARQUET):
            return _from_frame(pd.read_parquet(io.BytesIO(raw)), str(path), options)
        if raw.startswith(_XLSX):
            return find_header(
                _read_sheet(raw, path, sheet, options), str(source), options, None, "row"
            )
    except (ValueError, OSError, KeyError, SyntaxError, zipfile.BadZipFile) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(
            f"{path} is damaged or of another format ({error}); save it again."
        ) from None
    if raw.startswith(_OLD_EXCEL):
        raise DataError(
            f"{path} is an old or password-protected Excel file; save it as xlsx or CSV."
        )

    text, guess = decode(raw, str(path), options.encoding, known_words)
    if guess:
        options.notes.append(
            f"{path} is not Unicode, and was read as {guess}; if names look wrong, set encoding."
        )
    cells, delimiter = split_cells(text, str(path))
    return find_header(cells, str(path), options, delimiter, "line")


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
