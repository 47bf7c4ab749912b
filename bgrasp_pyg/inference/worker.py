"""The process that `pool` starts. It reads its tasks from stdin and answers on stdout."""

import os
import pickle
import sys
import threading
import time
import traceback
from functools import partial
from typing import Any

from bgrasp_pyg.errors import BgraspError, WorkerError

_SECONDS_BETWEEN_REPORTS = 0.2


def main() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    # Whatever a user's reaction prints must stay out of the answers.
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    payload = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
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
        for number, task in pickle.loads(payload):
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


def _exit_with_parent() -> None:
    # The pipe closes however the parent ends, SIGKILL included.
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    main()
