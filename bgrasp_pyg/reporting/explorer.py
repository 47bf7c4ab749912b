"""The data behind the report's interactive graph."""

from typing import Any

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.graphs import us_outlines
from bgrasp_pyg.reporting.graph_drawing import GraphDrawing
from bgrasp_pyg.reporting.sentences import format_number, weight_unit
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.stability import was_checked
from bgrasp_pyg.results.tables import certainty_column, ranking, shown_intervals

MOST_EDGES = 5000
_MOST_EDGES_AT_FIRST = 100
_MOST_CELLS, _MOST_TIMES, _FEWEST_TIMES = 120_000, 150, 12


def explorer_data(
    posterior: Posterior, drawing: GraphDrawing, forecast: pd.DataFrame | None
) -> dict[str, Any]:
    """The strongest edges, their nodes, and those nodes' latest readings."""
    problem, edges = posterior.problem, posterior.edges()
    edges["weight"] = edges["mean" if posterior.has_uncertainty else "map"]
    certainty, (low, high, kind) = certainty_column(posterior, edges), shown_intervals(posterior)
    edges["certainty"] = edges[certainty]
    edges["hdi_low"], edges["hdi_high"] = edges[low], edges[high]
    # Of many candidates, the graph starts with the clear ones.
    is_crowded = certainty != "contraction" and len(edges) > _MOST_EDGES_AT_FIRST
    least = max(edges["certainty"].to_numpy()[drawing.shown].min(), 0.0) if is_crowded else 0.0
    edges = ranking(posterior, edges)[:MOST_EDGES][::-1]
    ends = problem.graph.edges.numpy()[:, edges.index]
    nodes = np.arange(problem.graph.num_nodes)
    if len(nodes) > MOST_EDGES:
        nodes = np.unique(ends)
    columns = ("weight", "hdi_low", "hdi_high", "range_low", "range_high", "share", "certainty")
    texts = {
        name: [format_number(v, certainty if name == "certainty" else name) for v in edges[name]]
        for name in (*columns, *["travel_time"] * bool(posterior.model.delays))
    }
    rings = (
        [r for state in us_outlines().values() for r in state["rings"]] if drawing.on_us_map else []
    )
    return {
        "names": [problem.graph.node_names[node] for node in nodes],
        "places": _plain(drawing.pos[nodes], 7),
        "rings": rings,
        "ends": np.searchsorted(nodes, ends).tolist(),
        "boundary": drawing.is_boundary[nodes].tolist(),
        "rows": edges.index.tolist(),
        **{name: _plain(edges[name].to_numpy(), 6) for name in ("weight", "certainty")},
        "texts": texts,
        "unit": weight_unit(posterior),
        "fast": edges["faster_than_step"].tolist(),
        "stable": edges["stable"].tolist() if was_checked(posterior) else None,
        "certaintyName": certainty,
        "leastCertainty": float(least),
        "intervalName": kind,
        "directed": problem.graph.directed,
        "total": problem.graph.num_edges,
        "series": _series(posterior, nodes, forecast),
    }


def _series(
    posterior: Posterior, nodes: np.ndarray, forecast: pd.DataFrame | None
) -> dict[str, Any] | None:
    problem = posterior.problem
    if problem.is_stationary or problem.observation_operator is not None:
        return None
    count = int(np.clip(_MOST_CELLS // len(nodes), _FEWEST_TIMES, _MOST_TIMES))
    rows = np.flatnonzero((problem.series == problem.series[-1]) & (problem.columns >= 0))[-count:]
    arrays = {
        "y": problem.shown_y.numpy(),
        "mean": posterior.paths["fitted_mean"],
        "sd": posterior.paths["fitted_sd"],
    }
    series: dict[str, Any] = {
        name: _plain(values[np.ix_(rows, nodes)].T, 5) for name, values in arrays.items()
    }
    series |= {"times": _plain(problem.times[rows], 12), "ahead": []}
    series["channel"] = posterior.info.get("channels", [""])[0]
    series["labels"] = [problem.time_label(row) for row in rows[[0, -1]]]
    if forecast is not None:
        size = problem.graph.num_nodes
        series["ahead"] = _plain(forecast["time"].to_numpy()[::size], 12)
        for name, column in (("next", "mean"), ("low", "low"), ("high", "high")):
            series[name] = _plain(forecast[column].to_numpy().reshape(-1, size)[:, nodes].T, 5)
    return series


def _plain(values: np.ndarray, digits: int = 4) -> list[Any]:
    """Nested lists of short numbers, with ``None`` for a gap."""
    if values.ndim > 1:
        return [_plain(row, digits) for row in values]
    return [float(f"{v:.{digits}g}") if np.isfinite(v) else None for v in values.tolist()]
