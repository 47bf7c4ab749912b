"""What every numba kernel shares: its settings, and the form of its arrays."""

import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import intrinsic
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. The other fast-math flags would hide NaNs.
# A kernel that calls another must hold its only copy of it. Otherwise the order of its sums, and
# so a seed's draws, depend on whether the two were just compiled or came from the cache.
_OPTIONS = {
    "fastmath": {"reassoc", "contract"},
    "forceinline": True,
    "error_model": "numpy",
    "nogil": True,
}


def compiled(function: Function) -> Function:
    kernel: Any = numba.njit(**_OPTIONS)(function)
    try:
        kernel._cache = _Cache(function)
    except RuntimeError:  # No folder for the cache is writable.
        _Notice.is_kept = False
    return kernel


class _Cache(FunctionCache):
    """It also goes stale with the files of the kernels that it may inline, and it never fails."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        index, used = self._cache_file, _kernel_files(function.__globals__, set())
        index._source_stamp = index._source_stamp, [_digest(file) for file in sorted(used)]

    def load_overload(self, *given: Any) -> Any:
        try:
            return super().load_overload(*given)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *given: Any) -> None:
        with suppress(OSError, EOFError, pickle.PickleError):
            super().save_overload(*given)


def _kernel_files(names: dict[str, Any], found: set[str]) -> set[str]:
    """Of the modules with kernels that these global ``names`` lead to."""
    for value in list(names.values()):
        home = getattr(value, "__module__", None) if callable(value) else None
        module = vars(value if isinstance(value, ModuleType) else sys.modules.get(home or "", sys))
        has_kernels = module.get("compiled") is compiled or module.get("intrinsic") is intrinsic
        if (
            has_kernels
            and not module["__name__"].startswith("numba")
            and module["__file__"] not in found
        ):
            found.add(module["__file__"])
            _kernel_files(module, found)
    return found


@cache
def _digest(file: str) -> int:
    return zlib.crc32(Path(file).read_bytes())


def as_array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.detach().cpu().numpy())


class _Notice(event.Listener):
    was_given, is_kept = False, True

    def on_start(self, started: event.Event) -> None:
        if not _Notice.was_given:
            _Notice.was_given = True
            fate = "later runs reuse them"
            if not _Notice.is_kept:
                fate = "none can be kept, unless you set NUMBA_CACHE_DIR to a writable folder"
            print(f"Compiling kernels for this model; {fate}.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


@compiled
def _nothing() -> None:
    pass


def load_compiler() -> None:
    """numba loads most of itself at a kernel's first call, which a waiting process can do early."""
    _nothing()


def announcing_compilation(show: bool) -> AbstractContextManager[Any]:
    """Within this block, the first kernel that is not in numba's cache says so."""
    return event.install_listener("numba:compile", _Notice()) if show else nullcontext()
