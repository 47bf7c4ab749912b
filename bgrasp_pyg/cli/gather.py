"""The `bgrasp gather` command: a sweep as one table and one figure."""

import argparse
import json
from pathlib import Path
from typing import Any

import pandas as pd

from bgrasp_pyg._internal.spreadsheet import write_csv
from bgrasp_pyg.cli.exits import plain_exits
from bgrasp_pyg.cli.sweep import read_jobs
from bgrasp_pyg.errors import StorageError
from bgrasp_pyg.reporting.comparison import HEADLINE_KEYS, write_comparison


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="bgrasp gather", description="Writes sweep.csv and sweep.png into a sweep's folder."
    )
    parser.add_argument("folder", type=Path, help="the folder of a sweep, or any folder of runs")
    folder = parser.parse_args().folder
    with plain_exits("Run the same command again."):
        gather(folder)


def gather(folder: Path) -> None:
    runs = [
        {"number": s.parent.name, "folder": s.parent.name, "status": "done"}
        for s in sorted(folder.glob("*/summary.json"))
    ]
    jobs = read_jobs(folder) or runs
    if not jobs:
        raise StorageError(
            f"{folder} holds no runs; give the folder that the sweep named at its end."
        )
    overrides = pd.DataFrame(
        [dict(o.partition("=")[::2] for o in job.get("overrides", [])) for job in jobs]
    )
    varied = overrides.loc[:, overrides.nunique(dropna=False) > 1].drop(
        columns="resume", errors="ignore"
    )
    results = pd.DataFrame([_row(job, folder / job["folder"]) for job in jobs])
    table = pd.concat(
        [results[["job"]], varied, results.drop(columns="job").dropna(axis=1, how="all")], axis=1
    )
    write_csv(table, folder / "sweep.csv")

    labels = [
        " ".join(
            [f"{job['number']}:", *(f"{key}={value}" for key, value in varied.iloc[row].items())]
        ).rstrip(":")
        for row, job in enumerate(jobs)
    ]
    edges = {
        label: pd.read_csv(
            folder / job["folder"] / "edges.csv",
            dtype={"source": str, "target": str},
            keep_default_na=False,
            na_values=[""],
        )
        for label, job, status in zip(labels, jobs, results["status"], strict=True)
        if status == "done"
    }
    print(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    if edges:
        write_comparison(results.set_axis(labels), edges, folder / "sweep.png")
    print(f"Wrote {folder / 'sweep.csv'}" + (f" and {folder / 'sweep.png'}" if edges else ""))


def _row(job: dict[str, Any], folder: Path) -> dict[str, Any]:
    row = {
        "job": job["number"],
        "status": {"running": "unfinished"}.get(job["status"], job["status"]),
    }
    if job["status"] != "done":
        return {**row, "error": job.get("error")}
    try:
        summary = json.loads((folder / "summary.json").read_text())
        (folder / "edges.csv").stat()
    except (OSError, ValueError):
        return {**row, "status": "unreadable"}
    holdout = summary.get("holdout") or {}
    return {
        **row,
        **{key: summary.get(key) for key in HEADLINE_KEYS},
        "log_evidence": (summary.get("coupling") or {}).get("model_log_evidence"),
        **(summary["recovery"] or {}),
        **{f"holdout_{key}": holdout.get(key) for key in ("learned", "equal", "no_graph")},
        "seconds": sum(summary["seconds"].values()),
    }


if __name__ == "__main__":
    main()
