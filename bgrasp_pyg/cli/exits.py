"""Ending a command with one line instead of a traceback."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from omegaconf import OmegaConf

from bgrasp_pyg.errors import BgraspError, SettingError

_RESUME = "Run the same command with resume=true to go on."
_was_terminated: list[bool] = []


@contextmanager
def plain_exits(advice: str = _RESUME) -> Iterator[None]:
    """``HYDRA_FULL_ERROR=1`` brings the traceback back. ``advice`` follows an interruption."""
    _was_terminated.clear()
    signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    except KeyboardInterrupt:
        print(f"\nInterrupted. {advice}", file=sys.stderr)
        raise SystemExit(128 + signal.SIGINT) from None
    except SystemExit as stop:
        if stop.code == 128 + signal.SIGTERM:
            print(f"\nTerminated. {advice}", file=sys.stderr)
        raise
    except Exception as error:
        if _was_terminated:  # A compiled kernel turns the signal's exit into an error of its own.
            print(f"\nTerminated. {advice}", file=sys.stderr)
            raise SystemExit(128 + signal.SIGTERM) from None
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"Error: {one_line(error)}", file=sys.stderr)
        raise SystemExit(1) from None


def one_line(error: BaseException) -> str:
    """Hydra wraps what it instantiates, so the cause that we raised is looked for first."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, BgraspError):
        cause = cause.__cause__
    if cause is not None:
        return " ".join(str(cause).split())
    if isinstance(error, MemoryError):
        return "The machine ran out of memory; use inference=map, solver=sparse or less data."
    text = " ".join(str(error).split())
    if type(error).__module__.startswith(("hydra", "omegaconf")):
        return text
    return f"{type(error).__name__}: {text} (set HYDRA_FULL_ERROR=1 for the traceback)"


def check_complete(settings: dict[str, Any]) -> None:
    """Raises if a setting that has no default was not given."""
    if missing := sorted(OmegaConf.missing_keys(settings)):
        raise SettingError(f"Give a value for {' and '.join(missing)}, as in {missing[0]}=...")


def _terminate(*_: Any) -> None:
    _was_terminated.append(True)
    raise SystemExit(128 + signal.SIGTERM)
