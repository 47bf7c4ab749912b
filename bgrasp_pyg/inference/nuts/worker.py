"""What a process of `Pool` does."""

import pickle
import sys
import time
import traceback
from collections.abc import Callable
from functools import partial
from typing import Any

from bgrasp_pyg._internal.machine import limited_threads
from bgrasp_pyg._internal.workers import Pipe
from bgrasp_pyg.errors import BgraspError, WorkerError

Task = Callable[[Any, Callable[[int], None]], Any]
_SECONDS_BETWEEN_REPORTS = 0.2


def serve(orders: Pipe, answers: Pipe, tasks: dict[int, Task] | None = None) -> None:
    """A fork has its ``tasks``. A fresh process gets them as its first order."""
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
