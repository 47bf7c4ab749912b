"""Running tasks in this process and in workers beside it.

``multiprocessing`` does not serve: spawning re-runs a script that has no ``__main__`` guard, and a
parent can hang on a worker that has died.
"""

import pickle
import queue
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import cloudpickle

from bgrasp_pyg._internal.machine import limited_threads
from bgrasp_pyg._internal.workers import Worker, forked_worker, worker_for_chains
from bgrasp_pyg.errors import WorkerError
from bgrasp_pyg.inference.nuts.worker import Task, serve


class Pool:
    """Deals ``tasks`` out to this process and ``processes - 1`` workers. They keep their state.

    A task's calls of its second argument arrive as ``report(task, count)``.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        processes: int,
        threads: int,
        report: Callable[[int, int], None],
        device: str = "cpu",
    ) -> None:
        self.tasks, self.threads, self.report = tasks, threads, report
        self.own, *self.shares = (range(first, len(tasks), processes) for first in range(processes))
        self.messages: queue.Queue[tuple[str, int, Any]] = queue.Queue()
        self.workers: list[Worker] = []
        self.orders: list[queue.Queue[Any]] = [queue.Queue() for _ in self.shares]
        self.results: dict[int, Any] = {}
        self.may_fork = device == "cpu" and threads == 1

    def __enter__(self) -> Self:
        try:
            for share in self.shares:
                self._start({number: self.tasks[number] for number in share})
        except BaseException:
            self.__exit__()
            raise
        # Only now, as a fork should meet no thread at work.
        for number in range(len(self.workers)):
            for relay in (self._send, self._receive):
                threading.Thread(target=relay, args=(number,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        for worker, orders in zip(self.workers, self.orders, strict=False):
            orders.put(None)
            worker.stop()

    def run(self, argument: Any) -> list[Any]:
        """Each task's result for ``argument``."""
        self.results = {}
        for orders in self.orders:
            orders.put(argument)
        with limited_threads(self.threads):
            for number in self.own:
                self.results[number] = self.tasks[number](argument, partial(self._progress, number))
        while len(self.results) < len(self.tasks):
            self._handle(*self.messages.get())
        return [self.results[number] for number in range(len(self.tasks))]

    def _start(self, tasks: dict[int, Task]) -> None:
        if self.may_fork and (worker := forked_worker(partial(serve, tasks=tasks))):
            self.workers.append(worker)
            return
        try:
            payload = cloudpickle.dumps(tasks)
        except (pickle.PicklingError, TypeError) as error:
            raise WorkerError(
                f"The model cannot be sent to another process ({error}); use inference.processes=1."
            ) from error
        self.orders[len(self.workers)].put((sys.path, self.threads, payload))
        self.workers.append(worker_for_chains())

    def _progress(self, number: int, count: int) -> None:
        self.report(number, count)
        while not self.messages.empty():
            self._handle(*self.messages.get())

    def _handle(self, kind: str, number: int, content: Any) -> None:
        if kind == "progress":
            self.report(number, content)
        elif kind == "result":
            self.results[number] = content
        elif kind == "error":
            raise content
        else:
            raise WorkerError(
                f"A chain's worker process died ({self.workers[number].cause_of_death()}); go on "
                "with resume=true, or run the chains in this process with inference.processes=1."
            )

    def _send(self, number: int) -> None:
        """In a thread, as a worker that is still importing would block the pipe."""
        pipe = self.workers[number].orders
        with suppress(OSError, ValueError):
            while (order := self.orders[number].get()) is not None:
                pickle.dump(order, pipe)
                pipe.flush()

    def _receive(self, number: int) -> None:
        pipe = self.workers[number].answers
        with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            while True:
                self.messages.put(pickle.load(pipe))
        self.messages.put(("closed", number, None))
