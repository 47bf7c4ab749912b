"""Drawing values on a graph's edges and nodes, over a map where there is one."""

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize

from bgrasp_pyg.datasets.graphs import us_outlines
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.reporting.style import BLUE, GREY, SEQUENTIAL, label, plain_log_ticks

_MOST_NAMED_NODES = 30
_MOST_NODES_TO_ARRANGE = 1000


class GraphDrawing:
    """Nodes on one line, as on a rod, are drawn as a profile instead of a map."""

    def __init__(self, problem: Problem) -> None:
        graph = problem.graph
        self.names, self.edges = graph.node_names, graph.edges.numpy()
        self.on_us_map = problem.text.get("outline") == "us" and graph.pos is not None
        self.pos = self._arranged() if graph.pos is None else graph.pos.numpy()
        self.is_profile = bool(np.ptp(self.pos[:, 1]) == 0)

    def draw_edges(
        self, axes: Axes, values: np.ndarray, norm: Normalize, title: str, unit: str
    ) -> None:
        axes.set_title(title)
        if self.is_profile:
            axes.plot(self.pos[self.edges, 0].mean(0), values, "o", color=BLUE, markersize=4)
            axes.set(xlabel="position", ylabel=unit)
            if isinstance(norm, LogNorm) and norm.vmin and norm.vmax:
                axes.set(yscale="log", ylim=(norm.vmin / 1.2, norm.vmax * 1.2))
                plain_log_ticks(axes.yaxis, norm.vmin, norm.vmax)
            return
        self._background(axes)
        order = np.argsort(values)
        thickness = min(1.0, (150 / len(values)) ** 0.4) * (
            1 + 2.6 * np.clip(norm(values[order]), 0, 1)
        )
        lines = LineCollection(
            list(self.pos[self.edges.T[order]]), cmap=SEQUENTIAL, norm=norm, linewidths=thickness
        )
        lines.set_array(values[order])
        axes.add_collection(lines)
        if len(self.pos) <= 300:
            axes.scatter(self.pos[:, 0], self.pos[:, 1], s=7, color="#222222", zorder=3)
        self._finish(axes, lines, unit)

    def draw_nodes(self, axes: Axes, values: np.ndarray, title: str) -> None:
        axes.set_title(title)
        if self.is_profile:
            axes.plot(self.pos[:, 0], values, "o-", color=BLUE, markersize=4)
            axes.set_xlabel("position")
            return
        self._background(axes)
        axes.add_collection(
            LineCollection(list(self.pos[self.edges.T]), colors="#bbbbbb", linewidths=0.5)
        )
        size = min(70, 4000 / len(values))
        dots = axes.scatter(
            self.pos[:, 0],
            self.pos[:, 1],
            c=values,
            s=size,
            cmap=SEQUENTIAL,
            edgecolors=GREY,
            linewidths=size / 150,
            zorder=3,
        )
        self._finish(axes, dots, "")

    def _background(self, axes: Axes) -> None:
        if self.on_us_map:
            rings = [ring for state in us_outlines().values() for ring in state["rings"]]
            axes.add_collection(
                PolyCollection(rings, facecolors="#f1f1f1", edgecolors="#b5b5b5", linewidths=0.5)
            )
        elif len(self.names) <= _MOST_NAMED_NODES:
            for name, place in zip(self.names, self.pos, strict=True):
                box = {"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 0.5}
                axes.annotate(
                    label(name),
                    place,
                    (0, 5),
                    textcoords="offset points",
                    ha="center",
                    size=7.5,
                    zorder=4,
                    bbox=box,
                )

    def _finish(self, axes: Axes, coloured: ScalarMappable, unit: str) -> None:
        axes.margins(0.01 if self.on_us_map else 0.08)
        axes.autoscale_view()
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_axis_off()
        bar = axes.figure.colorbar(
            coloured, ax=axes, location="bottom", shrink=0.7, aspect=35, pad=0.01, label=unit
        )
        norm = coloured.norm
        if isinstance(norm, LogNorm) and norm.vmin and norm.vmax:
            plain_log_ticks(bar.ax.xaxis, norm.vmin, norm.vmax)

    def _arranged(self) -> np.ndarray:
        graph = nx.empty_graph(len(self.names))
        graph.add_edges_from(self.edges.T.tolist())
        if len(graph) > _MOST_NODES_TO_ARRANGE:
            # A force layout would take minutes. In this order, neighbours at least sit close.
            places = nx.circular_layout(list(nx.utils.reverse_cuthill_mckee_ordering(graph)))
        elif len(graph) <= 200 and nx.is_connected(graph):
            places = nx.kamada_kawai_layout(graph)
        else:
            places = nx.spring_layout(graph, seed=0)
        return np.array([places[node] for node in range(len(graph))])


def weight_norm(*weights: np.ndarray) -> LogNorm:
    values = np.concatenate(weights)
    values = values[values > 0]
    return LogNorm(values.min() / 1.02, values.max() * 1.02)
