"""Any supported file, or a DataFrame, as a `Table`."""

import dataclasses
import datetime
import io
import zipfile
import zlib
from collections.abc import Collection, Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pyarrow import parquet

from bgrasp_pyg.datasets.files import arrays
from bgrasp_pyg.datasets.files.containers import ZIP, Content, check_unpacked, members, read_content
from bgrasp_pyg.datasets.files.delimited import split_cells
from bgrasp_pyg.datasets.files.encoding import decode, decode_unicode, foreign_words
from bgrasp_pyg.datasets.files.header import find_header
from bgrasp_pyg.datasets.files.names import Matcher, tidy
from bgrasp_pyg.datasets.files.options import Options
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.errors import DataError

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | np.ndarray
_PARQUET, _OLD_EXCEL = b"PAR1", b"\xd0\xcf\x11\xe0"
_PICKLES = tuple(b"\x80" + bytes([protocol]) for protocol in range(2, 6))
_BINARY = (_PARQUET, ZIP, _OLD_EXCEL, arrays.NPY, arrays.HDF5, *_PICKLES)


def read_table(source: Source, options: Options, label: str = "table") -> Table:
    return table_of(
        read_content(source) if isinstance(source, str | PathLike) else source, options, label
    )


def table_of(source: Any, options: Options, label: str, known_words: Collection[str] = ()) -> Table:
    """From a file's `Content`, a DataFrame or an array."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, f"The {label} DataFrame", options)
    if isinstance(source, np.ndarray) and source.ndim == 2:
        return _from_array(
            np.ma.filled(source + 0.0, np.nan) if np.ma.is_masked(source) else source,
            f"The {label} array",
            options,
        )
    if not isinstance(source, Content):
        raise DataError(f"Expected a file's path or a DataFrame; got {type(source).__name__}.")
    raw, name = source.raw, source.name
    if raw.startswith(_OLD_EXCEL):
        raise DataError(
            f"{name} is an old or password-protected Excel file; save it as xlsx or CSV."
        )
    if raw.startswith(_PICKLES) or name.lower().endswith((".pkl", ".pickle")):
        raise DataError(
            f"{name} is a pickle, which could run code and is not loaded; save it as CSV or npy."
        )
    if raw.startswith(_BINARY):
        try:
            return _from_binary(source, options)
        except (
            ValueError,
            OSError,
            KeyError,
            TypeError,
            SyntaxError,
            EOFError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            if isinstance(error, DataError):
                raise
            raise DataError(
                f"{name} is damaged or of another format ({error}); save it again."
            ) from None
    text, guess = decode(raw, name, options.encoding, known_words)
    if guess:
        options.notes.append(
            f"{name} is not Unicode, and was read as {guess}; if names look wrong, set encoding."
        )
    cells, delimiter = split_cells(text, name, options.notes)
    return find_header(cells, name, options, delimiter, "line")


def foreign_words_in(sources: Sequence[Any]) -> set[str]:
    """The non-ASCII words of the Unicode files, against which a code page can be tested."""
    words: set[str] = set()
    for source in sources:
        if (
            isinstance(source, Content)
            and not source.raw.isascii()
            and not source.raw.startswith(_BINARY)
        ):
            words |= foreign_words(decode_unicode(source.raw, source.name) or "")
    return words


def oriented(table: Table, graph: Matcher, order: list[str] | None, size: int | None) -> Table:
    """An array of readings with a column per node, named by ``order`` or else by number."""
    if not table.is_unnamed:
        return table
    values, numbers = table.cells.to_numpy(), [int(n) for n in graph.names if n.isdigit()]
    if order is None and len(numbers) < len(graph):
        raise DataError(f"{table.name} names no nodes; list them, in its order, in a node table.")
    size = (
        len(order)
        if order
        else size or (max(numbers) + (min(numbers) == 0) if numbers else min(values.shape))
    )
    if values.shape[1] != size and (len(values) == size or size <= len(values) < values.shape[1]):
        values = values.T
    first = int(bool(numbers) and max(numbers) == values.shape[1])
    names = order or [str(first + number) for number in range(values.shape[1])]
    if len(names) != values.shape[1]:
        raise DataError(
            f"{table.name} has shape {list(values.shape)}, but there are {len(names):,} nodes."
        )
    table.options.notes.append(
        f"{table.name}: read as {len(values):,} times of {len(names):,} nodes."
    )
    # With times of its own, no node's readings can be taken for them.
    timed = _from_array(
        np.column_stack([np.arange(len(values)), values]), table.name, table.options
    )
    return dataclasses.replace(timed, header=["time", *names], is_unnamed=False)


def _from_binary(content: Content, options: Options) -> Table:
    raw, name, part = content
    if raw.startswith(_PARQUET):
        described = parquet.read_metadata(io.BytesIO(raw))
        stored = sum(
            described.row_group(g).total_byte_size for g in range(described.num_row_groups)
        )
        check_unpacked(max(stored, 8 * described.num_rows * described.num_columns), name, 6)
        return _from_frame(pd.read_parquet(io.BytesIO(raw)), name, options)
    if raw.startswith(ZIP) and "[Content_Types].xml" in members(raw):
        sheet = _read_sheet(raw, name, part, options)
        return find_header(sheet, f"{name}#{part}" if part else name, options, None, "row")
    found = arrays.read_array(content, options)
    return (
        _from_frame(found, name, options)
        if isinstance(found, pd.DataFrame)
        else _from_array(found, name, options)
    )


def _from_array(values: np.ndarray, name: str, options: Options) -> Table:
    return dataclasses.replace(_from_frame(pd.DataFrame(values), name, options), is_unnamed=True)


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


def _read_sheet(raw: bytes, path: str, sheet: str | None, options: Options) -> pd.DataFrame:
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
