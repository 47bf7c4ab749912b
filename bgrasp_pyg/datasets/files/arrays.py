"""npy, npz and HDF5 files as DataFrames. Nothing here unpickles anything."""

import io
import math
import zipfile
from typing import Any

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from bgrasp_pyg.datasets.files.containers import Content, check_unpacked
from bgrasp_pyg.datasets.files.options import Options
from bgrasp_pyg.errors import DataError

NPY, HDF5 = b"\x93NUMPY", b"\x89HDF\r\n\x1a\n"
_MEMORY_PER_BYTE = 6
# Nanoseconds since 1970 are this large, and no count of steps is.
_NANOSECONDS = 1e16


def read_array(content: Content, options: Options) -> pd.DataFrame | np.ndarray:
    """A DataFrame where the file names its columns, and otherwise a 2-D array."""
    raw, name, part = content
    key = part or options.key
    if raw.startswith(HDF5):
        with h5py.File(io.BytesIO(raw), "r") as file:
            found = _from_hdf5(file, name, key)
    elif raw.startswith(NPY):
        found = _from_npy(raw, name)
    else:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        arrays = {n.removesuffix(".npy"): n for n in archive.namelist()}
        found = _from_npy(archive.read(arrays[_chosen(list(arrays), name, key)]), name)
    if isinstance(found, pd.DataFrame):
        return found
    if found.dtype.names:
        return pd.DataFrame(found)
    if found.ndim == 3:
        options.notes.append(
            f"{name} has {found.shape[2]} values per cell; only the first was used."
        )
        found = found[..., 0]
    if found.ndim != 2 or found.dtype.kind not in "biuf":
        raise DataError(
            f"{name} holds {found.dtype} with shape {list(found.shape)}; give a table of numbers."
        )
    return found + 0


def read_sparse(content: Content) -> sparse.coo_array | None:
    """The matrix, if the archive is one that SciPy saved."""
    archive = zipfile.ZipFile(io.BytesIO(content.raw))
    if not {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
        return None
    for member in archive.namelist():
        _from_npy(archive.read(member), content.name)
    matrix = sparse.load_npz(io.BytesIO(content.raw))
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return sparse.coo_array(matrix)


def _from_npy(raw: bytes, name: str) -> np.ndarray:
    stream = io.BytesIO(raw)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0
        if is_first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise DataError(f"{name} holds pickled objects, which are not loaded; save plain numbers.")
    check_unpacked(math.prod(shape) * dtype.itemsize, name, _MEMORY_PER_BYTE)
    return np.load(io.BytesIO(raw), allow_pickle=False)


def _from_hdf5(file: Any, name: str, key: str | None) -> pd.DataFrame | np.ndarray:
    items: dict[str, Any] = {}
    file.visititems(items.__setitem__)  # It follows no link out of the file.
    frames = [path for path in items if f"{path}/axis0" in items and f"{path}/axis1" in items]
    tables = [
        p
        for p, item in items.items()
        if getattr(item, "ndim", 0) > 1 and p.rpartition("/")[0] not in frames
    ]
    if any(path.endswith("/table") and "/_i_table" not in path for path in items) and not frames:
        raise DataError(
            f"{name} is in pandas's table format, which needs pickle; save it as Parquet."
        )

    def values(path: str) -> np.ndarray:
        dataset = items[path]
        if dataset.is_virtual or dataset.external:
            raise DataError(f"{name} keeps {path!r} in other files; save it whole.")
        check_unpacked(math.prod(dataset.shape) * 8, name, _MEMORY_PER_BYTE)
        array = dataset[()]
        return np.char.decode(array, "utf-8") if array.dtype.kind == "S" else array

    chosen = _chosen(frames + tables, name, key and key.strip("/"))
    if chosen in tables:
        return values(chosen)
    blocks = [
        p.removesuffix("_items")
        for p in items
        if p.startswith(f"{chosen}/block") and p.endswith("_items")
    ]
    if any(items[f"{block}_values"].dtype.kind not in "biuf" for block in blocks):
        raise DataError(
            f"{name} holds pickled text columns, which are not loaded; save it as Parquet."
        )
    parts = [pd.DataFrame(values(f"{b}_values"), columns=values(f"{b}_items")) for b in blocks]
    index, kind = values(f"{chosen}/axis1"), items[f"{chosen}/axis1"].attrs.get("kind", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if kind.startswith("datetime64") or (index.dtype.kind == "i" and index.min() > _NANOSECONDS):
        index = index.astype(kind if "[" in kind else "datetime64[ns]")
    return pd.concat(parts, axis=1)[values(f"{chosen}/axis0")].set_axis(
        pd.Index(index, name="time")
    )


def _chosen(keys: list[str], name: str, key: str | None) -> str:
    if key in keys or (key is None and len(keys) == 1):
        return key or keys[0]
    if not keys:
        raise DataError(f"{name} holds no table of numbers; check that it is the right file.")
    raise DataError(
        f"{name} holds {', '.join(map(repr, keys[:8]))}; choose one, as in {name}#{keys[0]}."
    )
