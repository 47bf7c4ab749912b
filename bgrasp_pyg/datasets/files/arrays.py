"""npy, npz and HDF5 files as DataFrames. Nothing here unpickles anything."""

import io
import math
import zipfile
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bgrasp_pyg.datasets.files.containers import Content, check_table
from bgrasp_pyg.datasets.files.options import ROLES, Options
from bgrasp_pyg.datasets.files.table import header_key
from bgrasp_pyg.errors import DataError

NPY, HDF5 = b"\x93NUMPY", b"\x89HDF\r\n\x1a\n"
_CF_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "units", "calendar")
# What netCDF writes into cells that got no value.
_DEFAULT_FILL = 9.969209968386869e36
# Nanoseconds since 1970 are this large, and no count of steps is.
_NANOSECONDS = 1e16


def read_array(content: Content, options: Options) -> pd.DataFrame | np.ndarray:
    """A DataFrame where the file names its columns, and otherwise an array."""
    raw, name, part = content
    key = part or options.key
    if is_hdf5(raw):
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
    if not 2 <= found.ndim <= 4 or found.dtype.kind not in "biuf":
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
    check_table(math.prod(shape), name, dtype.itemsize)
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

    def check_sizes(paths: list[str]) -> None:
        cells = sum(math.prod(items[path].shape) for path in paths)
        check_table(cells, name, max((items[path].dtype.itemsize for path in paths), default=8))

    def values(path: str) -> np.ndarray:
        dataset = items[path]
        if dataset.is_virtual or dataset.external:
            raise DataError(f"{name} keeps {path!r} in other files; save it whole.")
        check_sizes([path])
        array = dataset[()]
        return np.char.decode(array, "utf-8") if array.dtype.kind == "S" else array

    chosen = _chosen(frames + tables, name, key and key.strip("/"))
    if chosen in tables:
        return _described(items[chosen], values)
    blocks = [
        p.removesuffix("_items")
        for p in items
        if p.startswith(f"{chosen}/block") and p.endswith("_items")
    ]
    if any(items[f"{block}_values"].dtype.kind not in "biuf" for block in blocks):
        raise DataError(
            f"{name} holds pickled text columns, which are not loaded; save it as Parquet."
        )
    check_sizes([f"{block}_values" for block in blocks])
    parts = [pd.DataFrame(values(f"{b}_values"), columns=values(f"{b}_items")) for b in blocks]
    index, kind = values(f"{chosen}/axis1"), items[f"{chosen}/axis1"].attrs.get("kind", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if kind.startswith("datetime64") or (index.dtype.kind == "i" and index.min() > _NANOSECONDS):
        index = index.astype(kind if "[" in kind else "datetime64[ns]")
    return pd.concat(parts, axis=1)[values(f"{chosen}/axis0")].set_axis(
        pd.Index(index, name="time")
    )


def _described(dataset: Any, values: Callable[[str], np.ndarray]) -> pd.DataFrame | np.ndarray:
    """With its attributes applied, and labelled by its dimension scales, as netCDF has them."""

    def decoded(own: Any) -> np.ndarray:
        given = {key: own.attrs[key] for key in _CF_ATTRIBUTES if key in own.attrs}
        given = {k: v.decode() if isinstance(v, bytes) else v for k, v in given.items()}
        raw = values(own.name.strip("/"))
        if raw.dtype.kind not in "biuf":
            return np.array([cell.decode() if isinstance(cell, bytes) else cell for cell in raw])
        variable = xr.Variable([f"axis{axis}" for axis in range(raw.ndim)], raw, given)
        found = xr.decode_cf(xr.Dataset({"own": variable}), decode_timedelta=False)[
            "own"
        ].to_numpy()
        return np.where(found == _DEFAULT_FILL, np.nan, found) if found.dtype.kind == "f" else found

    array, labels = decoded(dataset), {}
    for axis, dimension in enumerate(dataset.dims if array.ndim == 2 else ()):
        scale = dimension[0] if len(dimension) else None
        if scale is not None and "not a netCDF variable" not in str(scale.attrs.get("NAME")):
            labels[axis] = pd.Index(decoded(scale), name=scale.name.rpartition("/")[2])
    if not labels:
        return array
    # The times' axis is dated or named so, or else it is the longer one.
    timed = [
        axis
        for axis, own in labels.items()
        if own.dtype.kind == "M" or header_key(own.name) in ROLES["time"]
    ]
    rows = timed[0] if timed else int(array.shape[1] > array.shape[0])
    times = labels.get(rows, pd.RangeIndex(array.shape[rows]))
    if times.dtype == object:  # The dates of another calendar.
        times = times.astype(str)
    return pd.DataFrame(array.T if rows else array, times.rename("time"), labels.get(1 - rows))


def is_hdf5(raw: bytes) -> bool:
    """Its signature may follow a user block of 512 bytes, or of any doubling of that."""
    starts = (0, *(512 << doublings for doublings in range(22)))
    return any(raw.startswith(HDF5, start) for start in starts)


def _chosen(keys: list[str], name: str, key: str | None) -> str:
    if key in keys or (key is None and len(keys) == 1):
        return key or keys[0]
    if not keys:
        raise DataError(f"{name} holds no table of numbers; check that it is the right file.")
    raise DataError(
        f"{name} holds {', '.join(map(repr, keys[:8]))}; choose one, as in {name}#{keys[0]}."
    )
