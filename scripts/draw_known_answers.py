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


def draw(axes: Axes, edges: pd.DataFrame, inferred: pd.Series, known: object, source: str) -> None:
    names = (edges["source"] + " to " + edges["target"]).str.replace("_", " ")
    axes.plot(inferred, names, "o", color=BLUE, label="Inferred")
    axes.plot(pd.Series(known, edges.index), names, "|", ms=16, mew=2, color=ORANGE, label=source)
    axes.set(xlim=(0, 1.15 * inferred.max()), ylim=(len(edges) - 0.5, -0.5))
    axes.legend(loc="lower left")


def main() -> None:
    parser = argparse.ArgumentParser(description="Draws two fits beside their known answers.")
    for name in ("runs", "figure"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    rod, river = (bg.load(options.runs / name).edges() for name in ("brass", "canyon"))
    river = river.merge(pd.read_csv(real_folder("canyon") / "edges.csv"))
    with figure_style():
        figure = Figure(figsize=(10, 3))
        left, right = figure.subplots(1, 2)
        draw(left, rod, rod["mean"], BRASS_RATE, "Handbook")
        left.set(title="Heat along a brass rod", xlabel="Weight, per second")
        draw(right, river, 24 * river["travel_time"], river["xcorr_lag_hours"], "Measured lag")
        right.set(title="Flow down the Colorado", xlabel="Travel time, in hours")
        save(figure, options.figure)


if __name__ == "__main__":
    main()
