"""Turning figures into files, with a second process where there is a core for it."""

import pickle
import queue
import threading
from contextlib import suppress
from pathlib import Path
from typing import Self

import cloudpickle
from matplotlib.figure import Figure

from bgrasp_pyg._internal.machine import available_cores
from bgrasp_pyg._internal.pool import Message, Remote, Task, serve
from bgrasp_pyg._internal.workers import fresh_worker
from bgrasp_pyg.reporting.style import figure_style, save

__all__ = ["Renderer", "serve"]
_HELPER = "from bgrasp_pyg.reporting.rendering import serve"


class Renderer:
    """The helper renders figures while this process makes more. Whatever it has not done, for any
    reason, `finish` does here, so a failure always shows its own cause."""

    def __init__(self) -> None:
        self.figures: dict[Path, Figure] = {}
        self.waiting: queue.Queue[tuple[Path, bytes] | None] = queue.Queue()
        self.done: set[Path] = set()
        self.panel_edges: dict[Path, list[float]] = {}
        self.is_idle = threading.Event()
        self.is_idle.set()
        self.is_spent = threading.Event()
        self.helper = None
        if available_cores() > 1:
            tasks: dict[int, Task] = {0: _render}
            self.helper = Remote.forked(tasks) or Remote.fresh(tasks, lambda: fresh_worker(_HELPER))
            self.helper.listen(self._feed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.waiting.put(None)
        if self.helper:
            self.helper.stop()

    def add(self, figure: Figure, path: Path) -> None:
        self.figures[path] = figure
        with suppress(pickle.PicklingError, TypeError):
            self.waiting.put((path, cloudpickle.dumps(figure) if self.helper else b""))

    def finish(self) -> dict[Path, Exception]:
        """The failures."""
        failures: dict[Path, Exception] = {}

        def render(path: Path) -> None:
            self.done.add(path)
            try:
                with figure_style():
                    self.panel_edges[path] = save(self.figures[path], path)
            except Exception as error:
                failures[path] = error

        with suppress(queue.Empty):
            while job := self.waiting.get_nowait():
                render(job[0])
        self.waiting.put(None)
        self.is_idle.wait()
        for path in [path for path in self.figures if path not in self.done]:
            render(path)
        return failures

    def _feed(self, message: Message) -> None:
        """Each time that the helper is free, it gets the next figure."""
        assert self.helper is not None
        kind, _, result = message
        if kind == "result":
            path, self.panel_edges[result[0]] = result
            self.done.add(path)
        self.is_idle.clear()
        if kind in ("ready", "result") and (job := self.waiting.get()):
            self.helper.orders.put(job)
        else:
            self.is_idle.set()
            self.is_spent.set()


def _render(job: tuple[Path, bytes], _: object) -> tuple[Path, list[float]]:
    with figure_style():
        return job[0], save(pickle.loads(job[1]), job[0])
