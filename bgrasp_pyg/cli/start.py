"""Starting a run, with its slow imports overlapped."""

from typing import Any

from bgrasp_pyg._internal.machine import available_cores, reuse_large_arrays
from bgrasp_pyg._internal.processes import quick_imports
from bgrasp_pyg._internal.workers import early_workers


def start(settings: dict[str, Any]) -> None:
    """Any fresh workers load their libraries while this process loads its own."""
    reuse_large_arrays()
    inference = settings["inference"]
    counts = (inference.get("chains", 1), inference.get("processes") or available_cores())
    workers = min(counts) - 1 if all(type(count) is int for count in counts) else 0
    with early_workers(0 if settings["trainer"].get("strategy") == "ddp" else workers):
        with quick_imports():
            from bgrasp_pyg.cli.run import run

        run(settings)
