"""Times one default fit of a real series: python one_fit.py FOLDER ROWS HOLDOUT SETTINGS

It uses the public interface alone, so that an earlier release can run it too.
"""

import json
import logging
import resource
import sys
import time
import warnings
from pathlib import Path

import pandas as pd

import bgrasp_pyg as bg


def main(folder: Path, rows: int, holdout: float, settings: dict) -> None:
    warnings.simplefilter("ignore")
    logging.getLogger("bgrasp_pyg").setLevel(logging.ERROR)
    edges, nodes = folder / "edges.csv", folder / "nodes.csv"
    data = bg.read(
        edges if settings.pop("edges", True) else None,
        pd.read_csv(folder / "series.csv", nrows=rows or None),
        nodes if nodes.exists() else None,
    )
    fit, model, started = bg.fit, bg.Model.auto(**settings), time.perf_counter()
    summary = fit(data, model, holdout=holdout, progress=False).summary()
    row = {"seconds": time.perf_counter() - started, "converged": summary["converged"]}
    row["GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row["stability, s"] = summary["seconds"].get("stability")
    row["score"] = summary.get("holdout", {}).get("learned")
    print(json.dumps(row))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), json.loads(sys.argv[4]))
