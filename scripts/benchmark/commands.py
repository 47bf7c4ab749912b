"""Whole commands, from start to exit."""

import os
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

from scripts.measure import BGRASP, run_command, show

COMMANDS = {"--help": ["--help"], "demo": [], "covid": ["experiment=covid"]}


def main(repeats: int, baseline: Path | None) -> None:
    """``baseline`` is a checkout of another version, which takes turns with this one."""
    checkouts, rows = [Path(BGRASP[1]).parents[1], *([baseline.resolve()] if baseline else [])], []
    with tempfile.TemporaryDirectory() as folder:

        def run(checkout: Path, arguments: list[str]) -> tuple[float, float, int]:
            own = {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": f"{folder}/{checkout.name}"}
            output = [] if "--help" in arguments else [f"output_dir={folder}/run", "overwrite=true"]
            with mock.patch.dict(os.environ, own), chdir(folder):
                return run_command(
                    [sys.executable, f"{checkout}/scripts/run.py", *arguments, *output]
                )

        # The first run of each finds no compiled kernels.
        for name, arguments in {
            "first demo": [],
            "first covid": COMMANDS["covid"],
            **COMMANDS,
        }.items():
            count = 1 if name.startswith("first") else repeats
            turns = [[run(checkout, arguments) for checkout in checkouts] for _ in range(count)]
            for checkout, results in zip(checkouts, zip(*turns, strict=True), strict=True):
                seconds, gigabytes, code = sorted(results)[count // 2]
                row = {"command": name, "checkout": checkout.name, "seconds": seconds}
                rows.append(row | {"GB": gigabytes, "exit": code})
    show(f"Commands (median of {repeats})", rows)
