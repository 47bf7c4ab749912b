"""Running chains in this process and in workers beside it."""

import pickle
import queue
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

from bgrasp_pyg._internal.machine import limited_threads
from bgrasp_pyg._internal.pool import Message, Remote, Task
from bgrasp_pyg._internal.workers import worker_for_chains
from bgrasp_pyg.errors import WorkerError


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
        self.messages: queue.Queue[Message] = queue.Queue()
        self.remotes: list[Remote] = []
        self.results: dict[int, Any] = {}
        self.may_fork = device == "cpu" and threads == 1

    def __enter__(self) -> Self:
        try:
            for share in self.shares:
                self.remotes.append(self._start({number: self.tasks[number] for number in share}))
        except BaseException:
            self.__exit__()
            raise
        for number, remote in enumerate(self.remotes):
            remote.listen(self.messages.put, number)
        return self

    def __exit__(self, *_: object) -> None:
        for remote in self.remotes:
            remote.stop()

    def run(self, argument: Any) -> list[Any]:
        """Each task's result for ``argument``."""
        self.results = {}
        for remote in self.remotes:
            remote.orders.put(argument)
        with limited_threads(self.threads):
            for number in self.own:
                self.results[number] = self.tasks[number](argument, partial(self._progress, number))
        while len(self.results) < len(self.tasks):
            self._handle(*self.messages.get())
        return [self.results[number] for number in range(len(self.tasks))]

    def _start(self, tasks: dict[int, Task]) -> Remote:
        if self.may_fork and (remote := Remote.forked(tasks)):
            return remote
        try:
            return Remote.fresh(tasks, worker_for_chains, self.threads)
        except (pickle.PicklingError, TypeError) as error:
            raise WorkerError(
                f"The model cannot be sent to another process ({error}); use inference.processes=1."
            ) from error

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
        elif kind == "closed":
            cause = self.remotes[number].worker.cause_of_death()
            raise WorkerError(
                f"A chain's worker process died ({cause}); go on with resume=true, "
                "or run the chains in this process with inference.processes=1."
            )
