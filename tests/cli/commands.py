"""Running the real command, in this process or in another."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import psutil

from bgrasp_pyg.cli.main import main

ROOT = Path(__file__).parents[2]
BGRASP = [sys.executable, str(ROOT / "scripts" / "run.py")]
TINY = ["data.graph=planar", "+data.num_nodes=6", "data.steps=80", "progress=false"]
BARE = ["logger=none", "report=false"]


def run_here(*arguments):
    """The exit code."""
    on_terminate = signal.getsignal(signal.SIGTERM)
    try:
        with (
            mock.patch.object(sys, "argv", ["bgrasp", *map(str, arguments)]),
            mock.patch.dict(os.environ),
        ):
            main()
    except SystemExit as stop:
        return stop.code or 0
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
    return 0


@contextmanager
def started(arguments, folder, command=BGRASP):
    """A running command. Whatever is left of it at the end is killed."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    # A shell's background jobs ignore SIGINT, and children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([*command, *arguments], cwd=folder, **pipes) as process:
        signal.signal(signal.SIGINT, previous)
        try:
            yield process
        finally:
            with suppress(psutil.Error):
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
            process.kill()


def wait_until(condition, process=None, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert process is None or process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def all_ended(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))
