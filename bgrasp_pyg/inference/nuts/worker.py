"""What a process of `Pool` does. It reads its orders from stdin and answers on stdout."""

import os
import pickle
import sys
import time
import traceback
from functools import partial
from typing import Any

from bgrasp_pyg._internal.machine import limited_threads
from bgrasp_pyg.errors import BgraspError, WorkerError

_SECONDS_BETWEEN_REPORTS = 0.2


def serve() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    # Whatever a user's reaction prints must stay out of the answers.
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    next_report = 0.0

    def send(*message: Any) -> None:
        pickle.dump(message, answers)
        answers.flush()

    def report(number: int, count: int) -> None:
        nonlocal next_report
        if time.monotonic() >= next_report:
            next_report = time.monotonic() + _SECONDS_BETWEEN_REPORTS
            send("progress", number, count)

    try:
        paths, threads, payload = pickle.load(sys.stdin.buffer)
        # Last, so that a user's own modules are found but hide no library.
        sys.path += [path for path in paths if path not in sys.path]
        tasks = pickle.loads(payload)
        with limited_threads(threads):
            while True:
                argument = pickle.load(sys.stdin.buffer)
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
