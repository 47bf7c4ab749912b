"""Processes that take orders through one pipe and answer through another.

A fork of this process is ready at once, where a fresh one takes seconds to import torch. But a fork
is safe only on Linux, on the CPU and with one thread, so there are both kinds.
"""

import gc
import logging
import os
import select
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NoReturn

import psutil

from bgrasp_pyg._internal.processes import (
    IDLE_THREAD,
    child_environment,
    exit_with_parent,
    python_command,
)

Pipe = IO[bytes]
Serve = Callable[[Pipe, Pipe], None]
"""A worker's whole life, given its orders and its answers."""

_FRESH = """
import os, sys
from bgrasp_pyg._internal.processes import exit_with_parent, quick_imports
exit_with_parent()
answers = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)  # Whatever is printed must stay out of the answers.
with quick_imports():
    {imports}
serve(sys.stdin.buffer, answers)
"""
_FOR_CHAINS = """import bgrasp_pyg.inference.nuts.chain, bgrasp_pyg.likelihood.selection
    from bgrasp_pyg._internal.compiled import load_compiler
    from bgrasp_pyg._internal.pool import serve
    load_compiler()"""
_SECONDS_TO_ANSWER = 5
# A fork keeps every page that its parent goes on to change, which can double the memory.
_MOST_BYTES_TO_FORK = 1.5e9
_spare_workers: list["Worker"] = []


@dataclass
class Worker:
    """It has a session of its own, which keeps Ctrl-C from it: its parent ends it."""

    process: psutil.Process
    orders: Pipe
    answers: Pipe
    log: Pipe

    def stop(self) -> None:
        with suppress(psutil.NoSuchProcess):
            self.process.kill()
        self.process.wait()
        for file in (self.orders, self.answers, self.log):
            with suppress(OSError):
                file.close()

    def cause_of_death(self) -> str:
        code = 0
        with suppress(psutil.TimeoutExpired):
            code = int(self.process.wait(_SECONDS_TO_ANSWER) or 0)
        if code < 0:
            return f"signal {-code}, perhaps for lack of memory"
        self.log.seek(0)
        last_words = self.log.read().decode(errors="replace").strip().splitlines()[-1:]
        return " ".join(last_words) or f"exit code {code}"


def fresh_worker(imports: str) -> Worker:
    """It runs ``imports`` at once, and then calls the ``serve`` that they define."""
    log = tempfile.TemporaryFile()  # noqa: SIM115  (`stop` closes it)
    process = psutil.Popen(
        python_command("-c", _FRESH.format(imports=imports)),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        env=child_environment(),
        start_new_session=True,
    )
    return Worker(process, process.stdin, process.stdout, log)


def _is_idle(thread: threading.Thread) -> bool:
    """Ours only wait or print, and those of W&B, tqdm and Jupyter run none of a fit's code."""
    is_foreign = type(thread).__module__.startswith(("tqdm", "ipykernel", "IPython", "zmq"))
    return thread.daemon and (is_foreign or thread.name.startswith((IDLE_THREAD, "wandb")))


def can_fork() -> bool:
    """Autograd refuses to run in a fork on a machine with a GPU. And a lock that another working
    thread holds would stay held in the fork for ever."""
    working = [thread for thread in threading.enumerate() if not _is_idle(thread)]
    is_alone = working == [threading.current_thread()]
    return sys.platform == "linux" and is_alone and not Path("/dev/nvidiactl").exists()


def forked_worker(serve: Serve) -> Worker | None:
    """``None`` if a fork is unsafe, or fails. ``serve`` must keep to the CPU and one thread."""
    if not can_fork() or psutil.Process().memory_info().rss > _MOST_BYTES_TO_FORK:
        return None
    parent, log = os.getpid(), tempfile.TemporaryFile()  # noqa: SIM115  (`stop` closes it)
    (their_orders, orders), (answers, their_answers) = _pipe(), _pipe()
    with their_orders, their_answers, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python warns of any thread, even an idle one.
        try:
            pid = os.fork()
        except OSError:
            for file in (orders, answers, log):
                file.close()
            return None
        if pid == 0:
            _live_as_fork(serve, parent, their_orders, their_answers, log)
    worker, waiting = Worker(psutil.Process(pid), orders, answers, log), select.poll()
    waiting.register(answers, select.POLLIN)
    if waiting.poll(1000 * _SECONDS_TO_ANSWER) and os.read(answers.fileno(), 1):
        return worker
    worker.stop()
    return None


def _pipe() -> tuple[Pipe, Pipe]:
    reading, writing = os.pipe()
    return os.fdopen(reading, "rb"), os.fdopen(writing, "wb")


def _live_as_fork(serve: Serve, parent: int, orders: Pipe, answers: Pipe, log: Pipe) -> NoReturn:
    """None of the parent's handlers, finalizers and output may act a second time in here."""
    try:
        gc.freeze()
        os.setsid()
        signal.set_wakeup_fd(-1)
        for number in signal.valid_signals():
            if callable(signal.getsignal(number)):
                signal.signal(number, signal.SIG_DFL)
        for stream in (1, 2):
            os.dup2(log.fileno(), stream)
        sys.stdout = sys.stderr = os.fdopen(2, "w", buffering=1)
        logging.disable()
        exit_with_parent(parent)
        _try_autograd()
        os.write(answers.fileno(), b".")
        serve(orders, answers)
    except BaseException:
        os.write(log.fileno(), traceback.format_exc().encode())
    finally:
        os._exit(1)


def _try_autograd() -> None:
    """It raises if the parent has met a device of any kind."""
    import torch

    torch.set_num_threads(1)
    with torch.enable_grad():
        torch.ones(1, requires_grad=True).sum().backward()


@contextmanager
def early_workers(count: int) -> Iterator[None]:
    """Starts fresh workers ahead of `worker_for_chains`, so that their imports overlap with other
    work. Where they can be forked, it starts none."""
    wanted = 0 if can_fork() else count - len(_spare_workers)
    _spare_workers.extend(fresh_worker(_FOR_CHAINS) for _ in range(wanted))
    try:
        yield
    finally:
        while _spare_workers:
            _spare_workers.pop().stop()


def worker_for_chains() -> Worker:
    return _spare_workers.pop() if _spare_workers else fresh_worker(_FOR_CHAINS)
