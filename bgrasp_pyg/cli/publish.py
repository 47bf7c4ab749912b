"""The tables that a command writes beside a saved result."""

from pathlib import Path

import numpy as np

from bgrasp_pyg._internal.machine import limited_threads, threads_for
from bgrasp_pyg._internal.spreadsheet import write_csv
from bgrasp_pyg.errors import BgraspError, StorageError
from bgrasp_pyg.results import one_step
from bgrasp_pyg.results.posterior import Posterior


def write_tables(posterior: Posterior, folder: Path, steps: int, level: float = 0.05) -> list[str]:
    """Writes ``anomalies.csv``, and notes the errors of forecasts on rows that were not fitted.

    Returns:
        A sentence for each that failed.
    """
    (folder / "anomalies.csv").unlink(missing_ok=True)
    if one_step.obstacle(posterior):
        return []
    info = posterior.info
    try:
        with limited_threads(threads_for(posterior.problem.graph.num_nodes)):
            write_csv(flagged := posterior.anomalies(level), folder / "anomalies.csv")
            info["anomalies"] = len(flagged)
            scored = (
                len(posterior.problem.y) if "applied" in info else (~posterior.fitted_rows).sum()
            )
            if steps and scored > 2 * steps * len(posterior.problem.timeline.starts):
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
