"""Drawing values on a graph's edges and nodes, over a map where there is one."""

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize

from bgrasp_pyg.datasets.graphs import us_outlines
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.reporting.style import BLUE, GREY, RED, SEQUENTIAL, label, plain_log_ticks
from bgrasp_pyg.results.findings import likely_from
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.tables import certainty_column, clear_links

_MOST_NAMED_NODES = 35
_MOST_EDGES = 20_000
_MOST_NODES_TO_ARRANGE = 1000


class GraphDrawing:
    """Nodes on one line, as on a rod, are drawn as a profile instead of a map."""

    def __init__(self, problem: Problem, shown: np.ndarray | None = None) -> None:
        """``shown`` lists the edges to draw; by default all of them."""
        graph = problem.graph
        self.shown = np.arange(graph.num_edges) if shown is None else shown
        self.names, self.edges = graph.node_names, graph.edges.numpy()[:, self.shown]
        self.is_directed = graph.directed
        self.is_boundary = (
            problem.given.is_boundary.numpy() if problem.given else np.zeros(graph.num_nodes, bool)
        )
        self.on_us_map = problem.text.get("outline") == "us" and graph.pos is not None
        self.pos = self._arranged() if graph.pos is None else graph.pos.numpy()
        self.is_profile = bool(np.ptp(self.pos[:, 1]) == 0)

    def draw_edges(
        self, axes: Axes, values: np.ndarray, norm: Normalize, title: str, unit: str
    ) -> None:
        axes.set_title(title)
        values = values[self.shown]
        if self.is_profile:
            axes.plot(self.pos[self.edges, 0].mean(0), values, "o", color=BLUE, markersize=4)
            axes.set(xlabel="position", ylabel=unit)
            for place in self.pos[self.is_boundary, 0]:
                axes.axvline(place, color=RED, linewidth=2)
            if isinstance(norm, LogNorm) and norm.vmin and norm.vmax:
                axes.set(yscale="log", ylim=(norm.vmin / 1.2, norm.vmax * 1.2))
                plain_log_ticks(axes.yaxis, norm.vmin, norm.vmax)
            return
        self._background(axes)
        order = np.argsort(values)[-_MOST_EDGES:]
        thickness = min(1.0, (150 / len(order)) ** 0.4) * (
            1 + 2.6 * np.clip(norm(values[order]), 0, 1)
        )
        lines = LineCollection(
            list(self.pos[self.edges.T[order]]), cmap=SEQUENTIAL, norm=norm, linewidths=thickness
        )
        lines.set_array(values[order])
        axes.add_collection(lines)
        if self.is_directed:
            self._arrows(axes, order, SEQUENTIAL(norm(values[order])), thickness)
        if len(self.pos) <= 300:
            axes.scatter(self.pos[:, 0], self.pos[:, 1], s=7, color="#222222", zorder=3)
        x, y = self.pos[self.is_boundary].T
        axes.scatter(
            x, y, s=70, marker="s", facecolors="white", edgecolors=RED, linewidths=2, zorder=3
        )
        self._finish(axes, lines, unit)

    def draw_nodes(self, axes: Axes, values: np.ndarray, title: str) -> None:
        axes.set_title(title)
        if self.is_profile:
            axes.plot(self.pos[:, 0], values, "o-", color=BLUE, markersize=4)
            axes.set_xlabel("position")
            return
        self._background(axes)
        axes.add_collection(
            LineCollection(
                list(self.pos[self.edges.T[:: 1 + len(self.shown) // _MOST_EDGES]]),
                colors="#bbbbbb",
                linewidths=0.5,
            )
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

    def _arrows(
        self, axes: Axes, order: np.ndarray, colours: np.ndarray, sizes: np.ndarray
    ) -> None:
        """A head two thirds of the way to each target."""
        starts, ends = self.pos[self.edges[:, order]]
        along = (ends - starts) / np.linalg.norm(ends - starts, axis=1, keepdims=True).clip(1e-300)
        across, reach = (
            along[:, ::-1] * [1, -1],
            np.ptp(self.pos, axis=0).max() * (0.012 + 0.005 * sizes[:, None]),
        )
        middle = (starts + 2 * ends) / 3
        corners = [
            middle + reach * along,
            *(middle + reach * (s * across - 0.4 * along) for s in (-0.55, 0.55)),
        ]
        axes.add_collection(
            PolyCollection(list(np.stack(corners, axis=1)), facecolors=colours, zorder=2)
        )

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


def drawing_of(posterior: Posterior) -> GraphDrawing:
    """With no edge list, of the pairs with the clearest ``link``, each in its stronger direction.
    Otherwise, under the sparse prior, of the edges that are likely there, or else the likeliest."""
    edges = posterior.edges()
    probability = edges["probability"]
    if certainty_column(posterior, edges) == "link":
        return GraphDrawing(posterior.problem, np.flatnonzero(clear_links(posterior, edges)))
    if probability.isna().all():
        return GraphDrawing(posterior.problem)
    least = min(likely_from(posterior), probability.max())
    return GraphDrawing(posterior.problem, np.flatnonzero(probability >= least))


def weight_norm(*weights: np.ndarray) -> LogNorm:
    values = np.concatenate(weights)
    values = values[values > 0]
    return LogNorm(values.min() / 1.02, values.max() * 1.02)
