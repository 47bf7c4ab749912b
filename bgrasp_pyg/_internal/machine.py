"""What this process may use of the machine: cores, threads and memory."""

import ctypes
import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from bgrasp_pyg._internal.sizes import THREADS_FROM
from bgrasp_pyg.errors import SettingError

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For each version of cgroups: its folder, its limit, its usage, and the usage that is only cache.
_MEMORY_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
# M_TRIM_THRESHOLD and M_MMAP_MAX.
_GLIBC_OPTIONS = {-1: 2**31 - 1, -4: 0}


def available_cores() -> int:
    """The cores this process may run on, capped by any cgroup's quota, by ``BGRASP_CORES`` and by
    Slurm's allocation."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    for controller, folder in _cgroup_folders():
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controller else ["cpu.max"]
        with suppress(OSError, ValueError):  # No such file, or the quota "max".
            quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
            cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    for variable in ("BGRASP_CORES", "SLURM_CPUS_PER_TASK"):
        value = os.environ.get(variable)
        if value:
            if not value.isdigit() or int(value) < 1:
                raise SettingError(f"{variable} must be a positive whole number; got {value!r}.")
            cores = min(cores, int(value))
    return cores


def threads_for(nodes: int) -> int:
    return within_users_limit(available_cores()) if nodes >= THREADS_FROM else 1


def within_users_limit(threads: int) -> int:
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    return min(threads, int(limit)) if limit.isdigit() and int(limit) else threads


def available_memory() -> int:
    """Free bytes, capped by what is left under the limit of any cgroup that holds this process."""
    memory = int(psutil.virtual_memory().available)
    for controller, folder in _cgroup_folders():
        with suppress(OSError, ValueError, KeyError):  # No such file, or the limit "max".
            memory = min(memory, _room_in(folder, *_MEMORY_FILES[controller]))
    return memory


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    """Each controller, with the folder of every cgroup of it that holds this process."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controller, path in (line.split(":", 2) for line in lines):
        own = Path(path.lstrip("/"))
        yield from ((controller, _CGROUPS / controller / group) for group in (own, *own.parents))


def _room_in(folder: Path, limit: str, usage: str, cache: str) -> int:
    room = int((folder / limit).read_text()) - int((folder / usage).read_text())
    statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    return room + int(statistics.get(cache, 0))


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Holds torch and the BLAS libraries of this process to ``threads`` threads."""
    # Imported here so that the command line can size a sweep without loading torch.
    import scipy.linalg  # noqa: F401  (a library is limited only once it is loaded)
    import torch
    from threadpoolctl import threadpool_limits

    _keep_freed_memory()
    previous = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with threadpool_limits(threads, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(previous)


def reuse_large_arrays() -> None:
    """As `_keep_freed_memory` for any size, and with huge pages. It holds for good, so it is for
    our own processes only, before they import torch."""
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if platform.libc_ver()[0] == "glibc":
        for option, value in _GLIBC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def _keep_freed_memory() -> None:
    """glibc hands freed arrays back to the system, so that each gradient faults them in again.

    It stops doing so for arrays up to the size of the largest that it has yet seen freed.
    """
    import numpy as np

    np.empty(30 * 2**20, np.uint8)
