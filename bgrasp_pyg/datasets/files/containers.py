"""A file's bytes, out of any archive. The size limit applies to what an archive unpacks to."""

import bz2
import gzip
import io
import lzma
import math
import re
import zipfile
import zlib
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import IO, Any, NamedTuple

from bgrasp_pyg._internal import limits
from bgrasp_pyg.errors import DataError, LimitError

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MEMORY_PER_BYTE, _CHUNK, _DEEPEST = 15, 2**22, 3
_MEMORY_PER_CELL_BYTE, _PADDED_CELLS, _PADDING = 6, 2e6, 4
_BESIDE_THE_DATA = re.compile(
    r"(^|/)(__macosx/|\.|readme|licen[cs]e|metadata)|\.(pdf|md|html?|names)$"
)
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


class Content(NamedTuple):
    """``part`` is the sheet, array or group that ``file#part`` names."""

    raw: bytes
    name: str
    part: str | None = None


def read_content(source: Any) -> Content:
    if not isinstance(source, str | PathLike):
        raise DataError(f"Expected a file's path or a DataFrame; got {source!r}.")
    path, part = Path(source).expanduser(), None
    if "#" in str(source) and not path.exists():
        file, _, part = str(source).partition("#")
        path = Path(file).expanduser()
    try:
        limits.check_file_size(path)
        check_unpacked(path.stat().st_size, str(path))
        content = Content(path.read_bytes(), str(path), part)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        for _ in range(_DEEPEST):
            if (inner := _unpacked(content)) is None:
                return content
            content = inner
    except _DAMAGE as error:
        raise DataError(f"{path} is damaged ({error}); fetch or save it again.") from None
    raise DataError(f"{path} holds archives within archives; unpack it first.")


def check_unpacked(size: float, name: str, memory_per_byte: int = _MEMORY_PER_BYTE) -> None:
    limits.check_unpacked_size(size, name)
    limits.check_memory(memory_per_byte * size, f"Reading {name}", "pass a PyG Data instead")


def check_table(cells: float, name: str, item_bytes: float = 8, written: float = math.inf) -> None:
    """Before anything is expanded. A cell takes 8 bytes at least, as it will become a float.

    ``written`` is the size of a text that is padded out to that many cells.
    """
    if cells > max(_PADDED_CELLS, _PADDING * written):
        raise LimitError(
            f"{name} would be padded out to {cells:,.0f} cells, nearly all empty; delete the stray "
            "cells or the long line that lie far outside its table."
        )
    if cells > limits.MAX_CELLS:
        raise LimitError(
            f"{name} has {cells:,.0f} cells, past the limit of {limits.MAX_CELLS:,}; save a part."
        )
    check_unpacked(cells * max(item_bytes, 8), name, _MEMORY_PER_CELL_BYTE)


def members(raw: bytes) -> list[str]:
    return zipfile.ZipFile(io.BytesIO(raw)).namelist()


def _unpacked(content: Content) -> Content | None:
    raw, name, part = content
    if raw[257:262] == b"ustar":
        raise DataError(f"{name} is a tar archive; unpack it, and give the file inside.")
    for mark, open_stream in _STREAMS.items():
        if raw.startswith(mark) and (mark != b"BZh" or raw[4:10] == b"1AY&SY"):
            return Content(_read_stream(lambda: open_stream(io.BytesIO(raw)), name), name, part)  # noqa: B023
    if not raw.startswith(ZIP):
        return None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    files = [member for member in archive.infolist() if not member.is_dir()]
    names = [member.filename for member in files]
    # zipfile reads no member past the size that the archive declares for it.
    if "[Content_Types].xml" in names or all(name.endswith(".npy") for name in names):
        check_unpacked(sum(member.file_size for member in files), name, 4)
        return None
    wanted, _, part = (part or "").partition("#")
    chosen = [n for n in names if wanted in (n, n.rpartition("/")[2])]
    if not wanted:
        chosen = [n for n in names if not _BESIDE_THE_DATA.search(n.lower())] or names
    if len(chosen) != 1:
        listed = chosen or names
        raise DataError(
            f"{name} holds {', '.join(map(repr, listed[:8]))}; choose one, as in "
            f"{name}#{listed[0]}."
        )
    member = archive.getinfo(chosen[0])
    if member.flag_bits & 1:
        raise DataError(f"{name} needs a password; unpack it first.")
    check_unpacked(member.file_size, name)
    if member.header_offset < 0:
        raise zipfile.BadZipFile("its directory points before its start")
    with archive.open(member) as stream:
        return Content(stream.read(member.file_size), f"{name}#{chosen[0]}", part or None)


def _read_stream(open_stream: Callable[[], IO[bytes]], name: str) -> bytes:
    """Measures the stream first and keeps none of it, so that a bomb costs no memory."""
    size = 0
    with open_stream() as stream:
        while chunk := stream.read(_CHUNK):
            check_unpacked(size := size + len(chunk), name)
    with open_stream() as stream:
        return stream.read()
