"""The tables and the report that a command writes beside a saved result."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bgrasp_pyg._internal.machine import limited_threads, threads_for
from bgrasp_pyg._internal.spreadsheet import write_csv
from bgrasp_pyg.cli.exits import one_line
from bgrasp_pyg.errors import BgraspError, StorageError
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.reporting.page import REPORT_FILES, write_forecast, write_report
from bgrasp_pyg.results import filtering
from bgrasp_pyg.results.posterior import RESULT_FILES, Posterior

_TABLES = ("anomalies.csv", "alarms.csv")
WRITTEN_FILES = (*RESULT_FILES, *REPORT_FILES, *_TABLES)
_TITLES = {
    "data": "Reading",
    "save": "Saving",
    "report": "Writing the report",
    "wandb": "W&B",
    "anomalies": "Finding anomalies",
}


def write_outputs(
    posterior: Posterior, folder: Path, settings: Mapping[str, Any], level: float = 0.05
) -> None:
    """Whatever fails here is only a warning. The stored result then gets what was found."""
    seconds, shows, steps = (
        posterior.info["seconds"],
        settings.get("progress", False),
        settings["forecast"],
    )
    for outdated in REPORT_FILES:
        (folder / outdated).unlink(missing_ok=True)
    with timed(seconds, "anomalies", shows):
        failures = write_tables(posterior, folder, steps, level)
    with timed(seconds, "report", shows):
        try:
            if settings["report"]:
                failures += write_report(posterior, folder, steps, settings.get("future_boundary"))
            else:
                failures += write_forecast(
                    posterior, folder, steps, settings.get("future_boundary")
                )[1]
        except Exception as error:
            failures.append(f"The report could not be written: {one_line(error)}")
    posterior.info["notices"] += failures
    posterior.save_record(folder)


def write_tables(posterior: Posterior, folder: Path, steps: int, level: float = 0.05) -> list[str]:
    """Writes ``anomalies.csv`` and ``alarms.csv``, and notes the errors of forecasts on rows that
    were not fitted.

    Returns:
        A sentence for each that failed.
    """
    for name in _TABLES:
        (folder / name).unlink(missing_ok=True)
    if filtering.obstacle(posterior):
        return []
    info = posterior.info
    try:
        with limited_threads(threads_for(posterior.problem.graph.num_nodes)):
            write_csv(flagged := posterior.anomalies(level), folder / "anomalies.csv")
            write_csv(alarms := posterior.alarms(), folder / "alarms.csv")
            info["anomalies"], info["alarms"] = len(flagged), len(alarms)
            is_long = posterior.new_rows.sum() > 2 * steps * len(posterior.problem.timeline.starts)
            # Channels have units of their own, so their errors cannot be pooled.
            if steps and is_long and "channels" not in info:
                table = posterior.backtest(steps)
                info["backtest"] = {
                    "steps": steps,
                    "rmse": float(np.average(table["rmse"] ** 2, weights=table["readings"]) ** 0.5),
                    "mae": float(np.average(table["mae"], weights=table["readings"])),
                }
    except StorageError:
        raise
    except (BgraspError, RuntimeError, ZeroDivisionError) as error:
        return [f"The anomalies and the forecast errors could not be found: {error}"]
    return []


@contextmanager
def timed(seconds: dict[str, float], phase: str, shows: bool = False) -> Iterator[None]:
    started = time.perf_counter()
    with progress_bar(_TITLES[phase], "", show=shows, delay=2):
        yield
    seconds[phase] = seconds.get(phase, 0.0) + time.perf_counter() - started
