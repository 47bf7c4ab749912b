"""What every numba kernel shares: its settings, and the form of its arrays."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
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
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder for the cache is writable.
        return numba.njit(**_OPTIONS)(function)


def as_array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.detach().cpu().numpy())


@compiled
def _nothing() -> None:
    pass


def load_compiler() -> None:
    """numba loads most of itself at a kernel's first call, which a waiting process can do early."""
    _nothing()


class _Notice(event.Listener):
    was_given = False

    def on_start(self, started: event.Event) -> None:
        if not _Notice.was_given:
            _Notice.was_given = True
            print("Compiling kernels for this model; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


def announcing_compilation(show: bool) -> AbstractContextManager[Any]:
    """Within this block, the first kernel that is not in numba's cache says so."""
    return event.install_listener("numba:compile", _Notice()) if show else nullcontext()
