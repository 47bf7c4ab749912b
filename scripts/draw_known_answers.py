"""The README's figure: python -m scripts.draw_known_answers RUNS FIGURE

RUNS is the folder in which ``python -m scripts.benchmark --only physical`` saved its fits.
"""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bgrasp_pyg as bg
from bgrasp_pyg.reporting.style import BLUE, ORANGE, figure_style, save
from scripts.benchmark.networks import BRASS_RATE
from scripts.benchmark.scoreboard import real_folder


def draw(axes: Axes, edges: pd.DataFrame, columns: list[str], known: object, source: str) -> None:
    """``columns`` names the estimate and the two ends of its interval."""
    names = (edges["source"] + " to " + edges["target"]).str.replace("_", " ")
    mean, low, high = edges[columns].to_numpy().T
    errors = [mean - low, high - mean]
    axes.errorbar(mean, names, xerr=errors, fmt="o", ms=4, color=BLUE, label="Inferred, 95%")
    axes.plot(pd.Series(known, edges.index), names, "|", ms=16, mew=2, color=ORANGE, label=source)
    axes.set(xlim=(0, None), ylim=(len(edges) - 0.5, -0.5))


def main() -> None:
    parser = argparse.ArgumentParser(description="Draws two fits beside their known answers.")
    for name in ("runs", "figure"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    rod, river = (bg.load(options.runs / name).edges() for name in ("brass", "canyon"))
    river = river.merge(pd.read_csv(real_folder("canyon") / "edges.csv"))
    times = ["travel_time", "travel_time_low", "travel_time_high"]
    river[times] *= 24
    with figure_style():
        figure = Figure(figsize=(10, 3))
        left, right = figure.subplots(1, 2)
        draw(left, rod, ["mean", "robust_low", "robust_high"], BRASS_RATE, "Handbook")
        left.set(title="Heat along a brass rod", xlabel="Weight, per second")
        draw(right, river, times, river["xcorr_lag_hours"], "Measured lag")
        right.set(title="Flow down the Colorado", xlabel="Travel time, in hours")
        left.legend(loc="lower left")
        right.legend(loc="lower left")
        save(figure, options.figure)


if __name__ == "__main__":
    main()
