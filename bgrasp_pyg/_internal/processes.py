"""Our own processes: how they are started, and that none is left an orphan."""

import gc
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_PARENT_VARIABLE = "BGRASP_PARENT"
_SECONDS_BETWEEN_LOOKS = 0.25
_WORKER = """
from bgrasp_pyg._internal.processes import exit_with_parent, quick_imports
exit_with_parent()
with quick_imports():
    {imports}
serve()
"""
_FOR_CHAINS = """import bgrasp_pyg.inference.nuts.chain, bgrasp_pyg.likelihood.selection
    from bgrasp_pyg._internal.compiled import load_compiler
    from bgrasp_pyg.inference.nuts.worker import serve
    load_compiler()"""
_spare_workers: list["Worker"] = []


def python_command(*arguments: str) -> list[str]:
    """``-P`` keeps the current folder off the path, where a ``random.py`` would be run."""
    return [sys.executable, "-P", *arguments]


def child_environment(threads: int | None = None) -> dict[str, str]:
    """A child imports what this process does, and holds its libraries to ``threads`` threads."""
    limits = dict.fromkeys(_THREAD_VARIABLES if threads else (), str(threads))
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


def exit_with_parent() -> None:
    """Ends this process soon after its parent ends, however that happens, SIGKILL included."""
    parent = int(os.environ.pop(_PARENT_VARIABLE))

    def watch() -> None:
        while is_running(parent):
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Worker:
    """A process that runs ``imports`` at once, and then calls the ``serve`` that they define."""

    def __init__(self, imports: str = _FOR_CHAINS) -> None:
        self.log = tempfile.TemporaryFile()  # noqa: SIM115  (`stop` closes it)
        # A session of its own keeps Ctrl-C from the worker: the parent ends it.
        self.process = subprocess.Popen(
            python_command("-c", _WORKER.format(imports=imports)),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=child_environment(),
            start_new_session=True,
        )

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        for file in (self.process.stdin, self.process.stdout, self.log):
            with suppress(OSError):
                assert file
                file.close()

    def cause_of_death(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(timeout=5)
        if (code := self.process.returncode or 0) < 0:
            return f"signal {-code}, perhaps for lack of memory"
        self.log.seek(0)
        last_words = self.log.read().decode(errors="replace").strip().splitlines()[-1:]
        return " ".join(last_words) or f"exit code {code}"


@contextmanager
def early_workers(count: int) -> Iterator[None]:
    """Starts workers ahead of `take_worker`, so that their imports overlap with other work."""
    _spare_workers.extend(Worker() for _ in range(count - len(_spare_workers)))
    try:
        yield
    finally:
        while _spare_workers:
            _spare_workers.pop().stop()


def take_worker() -> Worker:
    return _spare_workers.pop() if _spare_workers else Worker()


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
