"""Our own processes: how they are started, and that none is left an orphan."""

import gc
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from bgrasp_pyg._internal.machine import within_users_limit

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
IDLE_THREAD = "bgrasp-idle"
"""The name of a thread that holds no lock that a fork could need."""
_PARENT_VARIABLE = "BGRASP_PARENT"
_SECONDS_BETWEEN_LOOKS = 0.25


def python_command(*arguments: str) -> list[str]:
    """``-P`` keeps the current folder off the path, where a ``random.py`` would be run."""
    return [sys.executable, "-P", *arguments]


def child_environment(threads: int | None = None) -> dict[str, str]:
    """A child imports what this process does, and holds its libraries to ``threads`` threads."""
    limits = (
        {name: str(within_users_limit(threads)) for name in _THREAD_VARIABLES} if threads else {}
    )
    here, package = Path.cwd().resolve(), Path(__file__).resolve().parents[2]
    paths = [str(path) for path in sys.path if Path(path).resolve() != here]
    # The package itself may lie in the current folder, and then comes after every library.
    search = os.pathsep.join([*paths, str(package)])
    return {**os.environ, **limits, "PYTHONPATH": search, _PARENT_VARIABLE: str(os.getpid())}


def is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def exit_with_parent(parent: int | None = None) -> None:
    """Ends this process soon after its parent ends, however that happens, SIGKILL included."""
    pid = parent or int(os.environ.pop(_PARENT_VARIABLE))

    def watch() -> None:
        while is_running(pid):
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    threading.Thread(target=watch, name=IDLE_THREAD, daemon=True).start()


@contextmanager
def quick_imports() -> Iterator[None]:
    """Keeps the garbage collector from walking, again and again, the modules being loaded.

    It exempts every existing object for good, so it is for our own processes only.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
