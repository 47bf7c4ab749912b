"""Turning figures into files, with a second process where there is a core for it."""

import pickle
import queue
import threading
from contextlib import suppress
from pathlib import Path
from typing import Self

import cloudpickle
from matplotlib.figure import Figure

from bgrasp_pyg._internal.machine import available_cores, limited_threads
from bgrasp_pyg._internal.workers import Pipe, forked_worker, fresh_worker
from bgrasp_pyg.reporting.style import figure_style, save

_HELPER = "from bgrasp_pyg.reporting.rendering import serve"


class Renderer:
    """The helper renders figures while this process makes more. Whatever it has not done, for any
    reason, `finish` does here, so a failure always shows its own cause."""

    def __init__(self) -> None:
        self.figures: dict[Path, Figure] = {}
        self.waiting: queue.Queue[tuple[Path, bytes] | None] = queue.Queue()
        self.done: set[Path] = set()
        self.helper = None
        if available_cores() > 1:
            self.helper = forked_worker(serve) or fresh_worker(_HELPER)
        self.feeder = threading.Thread(target=self._feed, daemon=True)
        self.feeder.start()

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
                    save(self.figures[path], path)
            except Exception as error:
                failures[path] = error

        with suppress(queue.Empty):
            while job := self.waiting.get_nowait():
                render(job[0])
        self.waiting.put(None)
        self.feeder.join()
        for path in [path for path in self.figures if path not in self.done]:
            render(path)
        return failures

    def _feed(self) -> None:
        if self.helper is None:
            return
        orders, answers = self.helper.orders, self.helper.answers
        with suppress(OSError, ValueError):
            is_ready = answers.read(1)
            while is_ready and (job := self.waiting.get()):
                pickle.dump(job, orders)
                orders.flush()
                if is_ready := answers.read(1):
                    self.done.add(job[0])


def serve(orders: Pipe, answers: Pipe) -> None:
    """Writes one byte each time that it is ready for a figure."""
    while True:
        answers.write(b".")
        answers.flush()
        path, figure = pickle.load(orders)
        with figure_style(), limited_threads(1):
            save(pickle.loads(figure), path)
