"""Tasks that run in other processes, by one protocol.

A worker takes each order as an argument for all of its tasks. It answers with ``(kind, task,
content)``, where the kind is ``ready``, ``progress``, ``result`` or ``error``. The relay adds
``closed``. ``multiprocessing`` does not serve: spawning re-runs a script that has no ``__main__``
guard, and a parent can hang on a worker that has died.
"""

import pickle
import queue
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self, TypeVar

import cloudpickle
import torch

from bgrasp_pyg._internal.machine import available_cores, limited_threads
from bgrasp_pyg._internal.processes import IDLE_THREAD
from bgrasp_pyg._internal.workers import Pipe, Worker, forked_worker
from bgrasp_pyg.errors import BgraspError, WorkerError

Task = Callable[[Any, Callable[[int], None]], Any]
"""It takes an order, and a function to report its progress to."""
Message = tuple[str, int, Any]
Item = TypeVar("Item")
Result = TypeVar("Result")
_SECONDS_BETWEEN_REPORTS = 0.2


class Remote:
    """A worker with its ``tasks``. Threads relay its pipes, so that neither side blocks."""

    def __init__(self, worker: Worker) -> None:
        self.worker, self.orders = worker, queue.Queue[Any]()

    @classmethod
    def forked(cls, tasks: dict[int, Task]) -> "Remote | None":
        worker = forked_worker(partial(serve, tasks=tasks))
        return None if worker is None else cls(worker)

    @classmethod
    def fresh(cls, tasks: dict[int, Task], start: Callable[[], Worker], threads: int = 1) -> Self:
        payload = cloudpickle.dumps(tasks)
        remote = cls(start())
        remote.orders.put((sys.path, threads, payload))
        return remote

    def listen(self, deliver: Callable[[Message], None], number: int = 0) -> None:
        """Call it once every worker has started, as a fork should meet no thread at work."""
        for relay in (self._send, partial(self._receive, deliver, number)):
            threading.Thread(target=relay, name=IDLE_THREAD, daemon=True).start()

    def stop(self) -> None:
        self.orders.put(None)
        self.worker.stop()

    def _send(self) -> None:
        with suppress(OSError, ValueError):
            while (order := self.orders.get()) is not None:
                pickle.dump(order, self.worker.orders)
                self.worker.orders.flush()

    def _receive(self, deliver: Callable[[Message], None], number: int) -> None:
        with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            while True:
                deliver(pickle.load(self.worker.answers))
        deliver(("closed", number, None))


def serve(orders: Pipe, answers: Pipe, tasks: dict[int, Task] | None = None) -> None:
    """A worker's life. A fork has its ``tasks``. A fresh process gets them as its first order."""
    next_report, threads = 0.0, 1

    def send(*message: Any) -> None:
        pickle.dump(message, answers)
        answers.flush()

    def report(number: int, count: int) -> None:
        nonlocal next_report
        if time.monotonic() >= next_report:
            next_report = time.monotonic() + _SECONDS_BETWEEN_REPORTS
            send("progress", number, count)

    try:
        if tasks is None:
            paths, threads, payload = pickle.load(orders)
            # Last, so that a user's own modules are found but hide no library.
            sys.path += [path for path in paths if path not in sys.path]
            tasks = dict(pickle.loads(payload))
        with limited_threads(threads):
            send("ready", 0, None)
            while True:
                argument = pickle.load(orders)
                for number, task in tasks.items():
                    send("result", number, task(argument, partial(report, number)))
    except EOFError:
        return
    except BgraspError as error:
        send("error", 0, error)
    except Exception as error:
        failure = WorkerError(
            f"A chain failed with {type(error).__name__}: {error}; use inference.processes=1 to "
            "debug it in this process."
        )
        failure.add_note(traceback.format_exc())
        send("error", 0, failure)


def map_on_two_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``function`` must have no side effects. Whatever a fork does not deliver, for any reason,
    is done here, so a failure always shows its own cause."""
    if len(items) < 3 or available_cores() == 1 or torch.get_num_threads() > 1:
        return [function(item) for item in items]
    # The first call loads kernels and fills caches, which the fork then has too.
    results, middle = [function(items[0])], (len(items) + 1) // 2
    if remote := Remote.forked({0: lambda *_: [function(item) for item in items[middle:]]}):
        try:
            remote.listen((messages := queue.Queue[Message]()).put)
            remote.orders.put(0)
            results += [function(item) for item in items[1:middle]]
            while (message := messages.get())[0] == "ready":
                pass
            results += message[2] if message[0] == "result" else []
        finally:
            remote.stop()
    return results + [function(item) for item in items[len(results) :]]
