"""What every numba kernel shares: its settings, and the form of its arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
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
