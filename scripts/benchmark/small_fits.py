"""Default fits of small real series on one core, beside those of another checkout."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from bgrasp_pyg._internal.machine import available_cores
from scripts.benchmark.scoreboard import Row, real_folder
from scripts.measure import show

_ONE_FIT = Path(__file__).with_name("one_fit.py")
_ONE_CORE = dict.fromkeys(("BGRASP_CORES", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_SETTINGS: dict[str, dict[str, Any]] = {
    "canyon": {"directed": "listed"},
    "it_web": {"directed": True, "edges": False},
}
_SMALL = ("brass", "brass:500", "canyon", "soil", "house", "it_web")
ROWS = (*_SMALL, *(f"{name}+holdout" for name in (*_SMALL, "molene", "danube")))
"""A name, then any ``:rows`` to keep, then ``+holdout`` to score the last quarter."""


def timed(label: str, checkout: Path, limit: float) -> Row:
    series, _, holdout = label.partition("+")
    name, _, rows = series.partition(":")
    arguments = [real_folder(name), rows or 0, 0.25 * bool(holdout)]
    command = [
        sys.executable,
        *map(str, [_ONE_FIT, *arguments]),
        json.dumps(_SETTINGS.get(name, {})),
    ]
    environment = os.environ | _ONE_CORE | {"PYTHONPATH": str(checkout)}
    try:
        printed = subprocess.check_output(command, env=environment, timeout=limit)
        row = json.loads(printed.splitlines()[-1])
    except subprocess.TimeoutExpired:
        row = {"stopped after": limit}
    except subprocess.CalledProcessError:
        row = {"failed": True}
    print(row := {"series": label, "checkout": checkout.name, **row}, flush=True)
    return row


def main(baseline: Path | None, only: list[str] | None, limit: float) -> None:
    """Each fit has a process and a core of its own. Imports are not timed."""
    checkouts = [_ONE_FIT.parents[2], *([baseline.resolve()] if baseline else [])]
    cases = [(label, checkout, limit) for label in only or ROWS for checkout in checkouts]
    if not real_folder("").is_dir():
        print(f"\nsmall: skipped, as {real_folder('')} does not exist.")
        return
    with ThreadPoolExecutor(available_cores()) as executor:
        show("Small fits", list(executor.map(timed, *zip(*cases, strict=True))))
