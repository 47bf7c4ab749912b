"""The process that `pool` starts. It reads its tasks from stdin and answers on stdout."""

import os
import pickle
import sys
import time
import traceback
from functools import partial
from typing import Any

from bgrasp_pyg.errors import BgraspError, WorkerError
from bgrasp_pyg.processes import exit_with_parent, quick_imports

_SECONDS_BETWEEN_REPORTS = 0.2


def main() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    # Whatever a user's reaction prints must stay out of the answers.
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    payload = pickle.load(sys.stdin.buffer)
    exit_with_parent()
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
        with quick_imports():
            tasks = pickle.loads(payload)
        for number, task in tasks:
            send("result", number, task(partial(report, number)))
    except BgraspError as error:
        send("error", 0, error)
    except Exception as error:
        failure = WorkerError(
            f"A chain failed with {type(error).__name__}: {error}; use inference.processes=1 to "
            "debug it in this process."
        )
        failure.add_note(traceback.format_exc())
        send("error", 0, failure)


if __name__ == "__main__":
    main()
