"""Our own processes: how they are started, and that none is left an orphan."""

import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def child_environment(threads: int) -> dict[str, str]:
    """A child imports what this process does, and holds its libraries to ``threads`` threads."""
    limits = dict.fromkeys(_THREAD_VARIABLES, str(threads))
    return {**os.environ, **limits, "PYTHONPATH": os.pathsep.join(map(str, sys.path))}


def exit_with_parent() -> None:
    """Ends this process once stdin closes, as it does however the parent ends, SIGKILL included."""

    def wait() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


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
