"""How the time and memory of reading a long table grow with its rows."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import bgrasp_pyg as bg
from scripts.measure import in_fresh_process, peak_gigabytes, show

NODES = 50


def measure(file: Path) -> dict[str, Any]:
    read, before = bg.read, psutil.Process().memory_info().rss / 1e9
    started = time.perf_counter()
    rows = read(None, file).y.numel()
    return {"rows": rows, "seconds": time.perf_counter() - started, "GB": peak_gigabytes() - before}


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for steps in (2000, 20_000):
            times, names = pd.date_range("2020", periods=steps, freq="h"), np.arange(NODES)
            index = pd.MultiIndex.from_product([times, names], names=["time", "node"])
            values = np.random.default_rng(0).normal(size=len(index)).round(4)
            pd.Series(values, index, name="value").to_csv(file := Path(folder) / "series.csv")
            rows.append(in_fresh_process(measure, file))
    show("Reading a long CSV file; GB above the imports", rows)
