"""Running tasks in fresh Python processes.

``multiprocessing`` does not serve: forking after autograd fails, spawning re-runs a script that
has no ``__main__`` guard, and a parent can hang on a worker that has died.
"""

import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import IO, Any

import cloudpickle

from bgrasp_pyg.errors import WorkerError
from bgrasp_pyg.processes import child_environment

Task = Callable[[Callable[[int], None]], Any]


def run_in_processes(
    tasks: Sequence[Task], processes: int, threads: int, report: Callable[[int, int], None]
) -> list[Any]:
    """Each task's result. A task's calls of its argument arrive as ``report(task, count)``."""
    try:
        shares = [list(enumerate(tasks))[first::processes] for first in range(processes)]
        payloads = [cloudpickle.dumps(share) for share in shares]
    except (pickle.PicklingError, TypeError) as error:
        raise WorkerError(
            f"The model cannot be sent to another process ({error}); use inference.processes=1."
        ) from error
    messages: queue.Queue[tuple[str, int, Any]] = queue.Queue()
    results: dict[int, Any] = {}

    with ExitStack() as stack:
        workers = []
        for number, payload in enumerate(payloads):
            log = stack.enter_context(tempfile.TemporaryFile())
            # A session of its own keeps Ctrl-C from the worker: the parent ends it.
            worker = subprocess.Popen(
                [sys.executable, "-m", "bgrasp_pyg.inference.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=child_environment(threads),
                start_new_session=True,
            )
            relay = threading.Thread(
                target=_relay, args=(worker, number, payload, messages), daemon=True
            )
            stack.callback(_stop, worker, relay)
            relay.start()
            workers.append((worker, log))

        while len(results) < len(tasks):
            kind, number, content = messages.get()
            if kind == "progress":
                report(number, content)
            elif kind == "result":
                results[number] = content
            elif kind == "error":
                raise content
            elif any(task not in results for task, _ in shares[number]):
                raise _death(*workers[number])
    return [results[number] for number in range(len(tasks))]


def _relay(worker: subprocess.Popen, number: int, payload: bytes, messages: queue.Queue) -> None:
    assert worker.stdin and worker.stdout
    try:
        pickle.dump(payload, worker.stdin)
        worker.stdin.flush()
        while True:
            messages.put(pickle.load(worker.stdout))
    except (EOFError, OSError, pickle.UnpicklingError):
        pass
    finally:
        messages.put(("closed", number, None))


def _stop(worker: subprocess.Popen, relay: threading.Thread) -> None:
    worker.kill()
    worker.wait()
    if relay.is_alive():
        relay.join()
    for pipe in (worker.stdin, worker.stdout):
        with suppress(OSError):
            assert pipe
            pipe.close()


def _death(worker: subprocess.Popen, log: IO[bytes]) -> WorkerError:
    with suppress(subprocess.TimeoutExpired):
        worker.wait(timeout=5)
    code = worker.returncode or 0
    log.seek(0)
    last_words = log.read().decode(errors="replace").strip().splitlines()[-1:]
    cause = f"signal {-code}, perhaps for lack of memory" if code < 0 else " ".join(last_words)
    return WorkerError(
        f"A chain's worker process died ({cause or f'exit code {code}'}); go on with resume=true, "
        "or run the chains in this process with inference.processes=1."
    )
