"""Timing and memory measurements that the other scripts share."""

import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from bgrasp_pyg.inference.running.convergence import ess_bulk

BGRASP = [sys.executable, str(Path(__file__).with_name("run.py"))]


def median_seconds(*functions: Callable[[], object], calls: int, rounds: int = 9) -> list[float]:
    """Seconds per call of each function. They take turns, so that drift affects all alike."""
    timings = []
    for _ in range(rounds + 1):
        row = []
        for function in functions:
            started = time.perf_counter()
            for _ in range(calls):
                function()
            row.append((time.perf_counter() - started) / calls)
        timings.append(row)
    return pd.DataFrame(timings[1:]).median().tolist()


def run_command(command: Sequence[str]) -> tuple[float, float, int]:
    """The seconds, the peak GB summed over the command's processes, and its exit code."""
    started, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        while child.poll() is None:
            with suppress(psutil.Error):
                root = psutil.Process(child.pid)
                peak = max(peak, sum(p.memory_info().rss for p in [root, *root.children(True)]))
            with suppress(subprocess.TimeoutExpired):
                child.wait(0.25)
    return time.perf_counter() - started, peak / 1e9, child.returncode


def pool(workers: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that `peak_gigabytes` belongs to this call alone."""
    with pool(1) as executor:
        return executor.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would carry over the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def show(title: str, rows: Sequence[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format, na_rep="")
    print(f"\n{title}\n{table}", flush=True)


def agreement(ours: np.ndarray, theirs: np.ndarray) -> dict[str, Any]:
    """Differences in Monte Carlo errors, whose rms over the edges is 1 by chance alone."""
    centre = ours.mean((0, 1))
    row: dict[str, Any] = {}
    for name, pair in (
        ("means", (ours, theirs)),
        ("spreads", (abs(ours - centre), abs(theirs - centre))),
    ):
        error = np.sqrt(sum(draws.var((0, 1)) / ess_bulk(draws) for draws in pair))
        scores = (pair[0].mean((0, 1)) - pair[1].mean((0, 1))) / error
        row |= {
            f"{name}: rms": float(np.sqrt((scores**2).mean())),
            f"{name}: largest": abs(scores).max(),
        }
    row["agree"] = max(row["means: largest"], row["spreads: largest"]) < 4.5
    return row
