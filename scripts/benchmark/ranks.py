"""One sparse gradient on one rank and on two, each with one thread. It needs Linux."""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import psutil

from bgrasp_pyg._internal.machine import reuse_large_arrays
from bgrasp_pyg.fitting import ddp
from scripts.benchmark.scale import gradient_at_truth
from scripts.measure import show

# The timed gradients have this many nodes in all.
_NODES = 300_000


def _gigabytes(key: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) / 1e6


def _forget_peak() -> float:
    Path("/proc/self/clear_refs").write_text("5")
    return _gigabytes("VmRSS")


def _rank(nodes: int, count: int, calls: int) -> None:
    """Rank 0's memory is what it takes beyond the data. The other's includes its copy of them."""
    if calls > 1:
        reuse_large_arrays()
    gradient_at_truth(400, 5, seed=0)()
    with ddp.launched({"strategy": "ddp", "accelerator": "cpu", "devices": count}) as distributed:
        if distributed and distributed.ranks.index:
            before = _forget_peak()
            ddp.follow(distributed)
            print(json.dumps({"GB, rank 1": _gigabytes("VmHWM") - before}))
            return
        gradient = gradient_at_truth(nodes, 100, seed=0)
        before, times = _forget_peak(), []
        gradient()
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        for _ in range(calls):
            started = time.perf_counter()
            gradient()
            times.append(time.perf_counter() - started)
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - sent
        row = {"seconds": statistics.median(times), "GB, rank 0": _gigabytes("VmHWM") - before}
        print(json.dumps(row | {"MB sent": sent / calls / 1e6}))


def _run(nodes: int, count: int, calls: int, **variables: str) -> dict[str, Any]:
    command = [sys.executable, "-m", __name__, *map(str, (nodes, count, calls))]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"} | variables
    lines = subprocess.check_output(command, env=environment, text=True).splitlines()
    return {key: value for line in lines for key, value in json.loads(line).items()}


def measure(nodes: int, count: int) -> dict[str, Any]:
    """For the memory, glibc returns each array as it is freed, so the peak is what was in use."""
    row = {"nodes": nodes, "ranks": count, **_run(nodes, count, 1, MALLOC_MMAP_THRESHOLD_="65536")}
    return row | {"seconds": _run(nodes, count, max(_NODES // nodes, 3))["seconds"]}


def main(sizes: list[int]) -> None:
    show("One gradient, on 100 steps", [measure(n, count) for n in sizes for count in (1, 2)])


if __name__ == "__main__":
    _rank(*map(int, sys.argv[1:]))
