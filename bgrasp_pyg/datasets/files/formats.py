"""Any supported file, or a DataFrame, as a `Table`."""

import dataclasses
import datetime
import io
import re
import tokenize
import zipfile
import zlib
from collections.abc import Collection, Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow
import torch
from openpyxl.utils import column_index_from_string
from pyarrow import parquet

from bgrasp_pyg.datasets import axes as by_axes
from bgrasp_pyg.datasets.files import arrays
from bgrasp_pyg.datasets.files.containers import (
    ZIP,
    Content,
    check_table,
    check_unpacked,
    members,
    read_content,
)
from bgrasp_pyg.datasets.files.delimited import split_cells
from bgrasp_pyg.datasets.files.encoding import decode, decode_unicode, foreign_words
from bgrasp_pyg.datasets.files.header import find_header, joined_levels
from bgrasp_pyg.datasets.files.names import Matcher, tidy
from bgrasp_pyg.datasets.files.numbers import TYPED, is_number, parse_numbers
from bgrasp_pyg.datasets.files.options import Options
from bgrasp_pyg.datasets.files.spellings import spell
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.errors import DataError

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | np.ndarray | torch.Tensor
_PARQUET, _OLD_EXCEL = b"PAR1", b"\xd0\xcf\x11\xe0"
_PICKLES = tuple(b"\x80" + bytes([protocol]) for protocol in range(2, 6))
_BINARY = (_PARQUET, ZIP, _OLD_EXCEL, arrays.NPY, arrays.HDF5, *_PICKLES)
_CELL_ADDRESS = re.compile(rb"""\br=["']([A-Z]{1,3})\d"""), re.compile(rb"""\br=["'][A-Z]*(\d+)""")
_FEW_CHANNELS = 4


def read_table(source: Source, options: Options, label: str = "table") -> Table:
    return table_of(
        read_content(source) if isinstance(source, str | PathLike) else source, options, label
    )


def table_of(source: Any, options: Options, label: str, known_words: Collection[str] = ()) -> Table:
    """From a file's `Content`, a DataFrame or an array."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, f"The {label} DataFrame", options)
    if isinstance(source, np.ndarray | torch.Tensor):
        return _from_any_array(by_axes.as_array(source), f"The {label} array", options, label)
    if not isinstance(source, Content):
        raise DataError(
            f"Expected a file's path, a DataFrame or an array; got {type(source).__name__}."
        )
    raw, name = source.raw, source.name
    if raw.startswith(_OLD_EXCEL):
        raise DataError(
            f"{name} is an old or password-protected Excel file; save it as xlsx or CSV."
        )
    if raw.startswith(_PICKLES) or name.lower().endswith((".pkl", ".pickle")):
        raise DataError(
            f"{name} is a pickle, which could run code and is not loaded; save it as CSV or npy."
        )
    if raw.startswith(_BINARY) or arrays.is_hdf5(raw):
        try:
            return _from_binary(source, options, label)
        except (
            ValueError,
            OSError,
            KeyError,
            TypeError,
            SyntaxError,
            EOFError,
            IndexError,
            RuntimeError,
            OverflowError,
            tokenize.TokenError,
            pyarrow.ArrowException,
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
            and not (source.raw.startswith(_BINARY) or arrays.is_hdf5(source.raw))
        ):
            words |= foreign_words(decode_unicode(source.raw, source.name) or "")
    return words


def oriented(table: Table, graph: Matcher, order: list[str] | None, size: int | None) -> Table:
    """An array of readings with a column per node, named by ``order`` or else by number."""
    table = _without_false_header(table, graph)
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
    is_turned = len(values) == size or size <= len(values) < values.shape[1]
    if values.shape[1] != size and is_turned and not table.runs:
        values = values.T
    first = int(bool(numbers) and max(numbers) == values.shape[1])
    names = order or [str(first + number) for number in range(values.shape[1])]
    if len(names) != values.shape[1]:
        raise DataError(
            f"{table.name} has shape {list(values.shape)}, but there are {len(names):,} nodes; "
            "name its axes, as in axes=[time,node], or correct the nodes."
        )
    runs, length = table.runs or 1, len(values) // (table.runs or 1)
    counted = f"{runs:,} series of " * (runs > 1) + f"{length:,} times of {len(names):,} nodes"
    table.options.notes.append(f"{table.name}: read as {counted}.")
    table.options.found["row_numbers"] = True
    # With times of its own, no node's readings can be taken for them.
    series, times = np.divmod(np.arange(len(values)), length)
    frame = pd.DataFrame(np.column_stack([times, values]))
    if runs > 1:
        frame["series"] = np.char.zfill(series.astype(str), len(str(runs)))
    timed = _from_frame(frame, table.name, table.options)
    return dataclasses.replace(timed, header=["time", *names, *["series"] * (runs > 1)])


def _without_false_header(table: Table, graph: Matcher) -> Table:
    """A first row of numbers is one of readings, if it is like the rest and names no nodes."""
    first, *rest = table.header
    is_dated = bool(spell(first)) and not is_number(first) and not table.cells.empty
    numbers = rest if is_dated else table.header
    if not table.header_line or table.cells.empty or not (numbers and all(map(is_number, numbers))):
        return table
    whole, quiet = table.without_header(), dataclasses.replace(table.options, notes=[])
    try:
        columns = range(is_dated, len(table.header))
        values = parse_numbers(dataclasses.replace(whole, options=quiet), columns)
    except DataError:
        return table
    low, high = np.fmin.reduce(values[1:], None), np.fmax.reduce(values[1:], None)
    is_alike = ((2 * low - high <= values[0]) & (values[0] <= 2 * high - low)).all()
    is_whole = (values % 1 == 0) | np.isnan(values)
    are_names = graph.count_known(numbers) == len(numbers) or (np.diff(values[0]) == 1).all()
    if not is_dated and (not is_alike or are_names or (is_whole[0].all() and not is_whole.all())):
        return table
    table.options.notes.append(f"{table.name} has no header, so its nodes are numbered.")
    if is_dated:
        return dataclasses.replace(whole, header=["time", *map(str, range(len(rest)))])
    return dataclasses.replace(_from_array(values, table.name, table.options), runs=not len(graph))


def _from_binary(content: Content, options: Options, label: str) -> Table:
    raw, name, part = content
    if raw.startswith(_PARQUET):
        return _from_frame(_read_parquet(raw, name), name, options)
    if raw.startswith(ZIP) and "[Content_Types].xml" in members(raw):
        sheet = _read_sheet(raw, name, part, options)
        return find_header(sheet, f"{name}#{part}" if part else name, options, None, "row")
    found = arrays.read_array(content, options)
    if isinstance(found, pd.DataFrame):
        return _from_frame(found, name, options)
    return _from_any_array(found, name, options, label)


def _read_parquet(raw: bytes, name: str) -> pd.DataFrame:
    described, schema = parquet.read_metadata(io.BytesIO(raw)), parquet.read_schema(io.BytesIO(raw))
    check_table(described.num_rows * described.num_columns, name)
    groups = map(described.row_group, range(described.num_row_groups))
    check_unpacked(sum(group.total_byte_size for group in groups), name, 6)
    if nested := [field.name for field in schema if pyarrow.types.is_nested(field.type)]:
        raise DataError(f"{name} has lists or records under {nested[0]!r}; save a flat table.")
    # Each text is then held once, however often it comes.
    frame = parquet.read_table(io.BytesIO(raw), read_dictionary=schema.names).to_pandas()
    texts = [name for name, kind in frame.dtypes.items() if kind == "category"]
    counts = (frame[text].value_counts().items() for text in texts)
    # It takes no more memory, but as long to read as if it were written out.
    check_unpacked(sum(len(str(text)) * count for own in counts for text, count in own), name, 0)
    return frame.astype(dict.fromkeys(texts, object))


def _from_any_array(values: np.ndarray, name: str, options: Options, label: str) -> Table:
    """Readings have a column per node here if their axes are known, with their runs end to end."""
    shape, channel = values.shape, options.channel
    if values.ndim == 2 and not (options.axes and label == "series"):
        return _from_array(values, name, options)
    if values.ndim < 2 or (label != "series" and values.ndim > 3):
        raise DataError(f"{name} has shape {list(shape)}; give a table, with two axes.")
    if options.axes and label == "series":
        runs = by_axes.by_run(values, by_axes.named_axes(options.axes, shape, name))
        rows = np.concatenate(list(runs), axis=1).transpose(2, 1, 0)
        tables = [
            dataclasses.replace(_from_array(own, name, options), runs=len(runs)) for own in rows
        ]
        return dataclasses.replace(tables[0], channels=tuple(tables))
    # Data sets of sensors have a few channels last, or else their axes by falling length.
    if values.ndim > 3 or not (
        channel is not None or shape[2] <= _FEW_CHANNELS or shape[2] < shape[1] < shape[0]
    ):
        raise by_axes.ambiguous(shape, name)
    if shape[2] > 1 and channel is None:
        options.notes.append(
            f"{name} has {shape[2]} values per cell; only the first was used. Set channel to "
            "choose another, channel=all to fit them all, or axes=[run,time,node] if the array "
            "holds runs."
        )
    count = 1 if channel is None else shape[2]
    tables = [_from_array(values[..., number], name, options) for number in range(count)]
    return dataclasses.replace(tables[0], channels=tuple(tables))


def _from_array(values: np.ndarray, name: str, options: Options) -> Table:
    return dataclasses.replace(_from_frame(pd.DataFrame(values), name, options), is_unnamed=True)


def _from_frame(frame: pd.DataFrame, name: str, options: Options) -> Table:
    if frame.columns.nlevels > 1:  # A level with one value is no part of the names.
        frame = frame.set_axis(joined_levels(frame.columns.to_frame().to_numpy(str).T), axis=1)
    if frame.index.dtype.kind == "m":
        frame = frame.rename_axis(frame.index.name or "time")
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
    for column in (column for column, kind in cells.dtypes.items() if kind.kind == "m"):
        cells[column] = cells[column].dt.total_seconds()
        options.notes.append(f"{name}: read {header[column]!r} as seconds.")
    return Table(name, header, cells, options, header_line=0, unit="row")


def _read_sheet(raw: bytes, path: str, sheet: str | None, options: Options) -> pd.DataFrame:
    settings: dict[str, Any] = {"header": None, "dtype": object, "keep_default_na": False}
    archive = zipfile.ZipFile(io.BytesIO(raw))
    for member in (name for name in archive.namelist() if "worksheets/" in name):
        xml = archive.read(member)
        letters, rows = (set(pattern.findall(xml)) for pattern in _CELL_ADDRESS)
        width = max((column_index_from_string(own.decode()) for own in letters), default=1)
        check_table(width * max(map(int, rows), default=1), path, written=len(xml))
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
    if cell is None or cell != cell:
        return ""
    return f"{cell}{TYPED}" if isinstance(cell, float) and cell % 1 else str(cell)
