"""The figure that compares a sweep's runs."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bgrasp_pyg.reporting.style import BLUE, DIVERGING, GREY, ORANGE, figure_style, save

# The entries of summary.json by which runs are compared, here and in W&B.
HEADLINE_KEYS = (
    "coupled",
    "model_fits",
    "converged",
    "max_r_hat",
    "min_ess_bulk",
    "divergences",
    "edges_informed",
)
_MEASURES = {
    "edges_informed": "edges informed",
    "log_weight_correlation": "correlation with the truth",
    "holdout_learned": "held-out log score",
    "min_ess_bulk": "smallest bulk ESS",
    "seconds": "seconds",
}


def write_comparison(results: pd.DataFrame, edges: dict[str, pd.DataFrame], path: Path) -> None:
    """``results`` has a row per run, and ``edges`` an edge table per run that finished."""
    measures = [name for name in _MEASURES if name in results and results[name].notna().any()]
    rows = np.arange(len(results))
    log_weights = {
        run: table["log_mean"]
        .fillna(np.log(table["map"]))
        .set_axis(table["source"] + "\n" + table["target"])
        for run, table in edges.items()
    }
    agreement = pd.DataFrame(log_weights).corr().reindex(index=results.index, columns=results.index)
    colours = [BLUE if converged is True else ORANGE for converged in results["converged"].tolist()]

    with figure_style():
        figure = Figure(figsize=(6.5 + 2.1 * len(measures), min(1.9 + 0.32 * len(rows), 40)))
        *panels, last = figure.subplots(
            1, len(measures) + 1, sharey=True, width_ratios=[1] * len(measures) + [1.6]
        )
        for axes, name in zip(panels, measures, strict=True):
            axes.barh(rows, results[name].astype(float), color=colours, height=0.6)
            axes.set_xlabel(_MEASURES[name])
            if (results[name].fillna(0) == 0).all():
                axes.set_xlim(0, 1)
        image = last.imshow(agreement, cmap=DIVERGING, vmin=-1, vmax=1, aspect="auto")
        last.set_xticks(rows, results["job"].astype(str))
        last.set_xlabel("correlation of log-weights, by job")
        figure.colorbar(image, ax=last)
        statuses = ["" if status == "done" else f" ({status})" for status in results["status"]]
        panels[0].set_yticks(
            rows, [run[:70] + status for run, status in zip(results.index, statuses, strict=True)]
        )
        figure.suptitle("Blue: converged. Orange: not converged.", size=9.5, color=GREY)
        save(figure, path)
