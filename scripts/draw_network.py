"""An inferred network beside the true one: python -m scripts.draw_network RUN EDGES FIGURE"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bgrasp_pyg as bg
from bgrasp_pyg.reporting.style import BLUE, GREY, ORANGE, figure_style, save


def draw(axes: Axes, places: dict[str, np.ndarray], edges: pd.DataFrame, title: str) -> None:
    for source, target, colour in edges[["source", "target", "colour"]].to_numpy():
        arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 1.6, "shrinkA": 2, "shrinkB": 2}
        axes.annotate("", tuple(places[target]), tuple(places[source]), arrowprops=arrow)
    x, y = np.stack(list(places.values())).T
    axes.scatter(x, y, s=10, color="black", zorder=3)
    axes.set_title(title)
    axes.set_axis_off()


def main() -> None:
    parser = argparse.ArgumentParser(description="Draws the edges with the largest link.")
    for name in ("run", "edges", "figure"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    posterior, truth = bg.load(options.run), pd.read_csv(options.edges)
    graph, known = posterior.problem.graph, set(zip(truth["source"], truth["target"], strict=True))
    assert graph.pos is not None
    places, edges = dict(zip(graph.node_names, graph.pos.numpy(), strict=True)), posterior.edges()
    found = edges[~(edges["direction"] < 0.5)].nlargest(len(truth), "link")
    is_true = [pair in known for pair in zip(found["source"], found["target"], strict=True)]
    title = f"The {len(found)} strongest inferred edges: {sum(is_true)} are true (blue)"
    with figure_style():
        figure = Figure(figsize=(11, 4.4))
        left, right = figure.subplots(1, 2)
        draw(left, places, found.assign(colour=np.where(is_true, BLUE, ORANGE)), title)
        draw(right, places, truth.assign(colour=GREY), "The true network")
        save(figure, options.figure)


if __name__ == "__main__":
    main()
