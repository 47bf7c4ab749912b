"""Figures of the edge weights. Each gives ``None`` where it does not apply."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bgrasp_pyg.reporting.graph_drawing import GraphDrawing, weight_norm
from bgrasp_pyg.reporting.sentences import weight_unit
from bgrasp_pyg.reporting.style import BLUE, GREEN, GREY, ORANGE, PURPLE, label, plain_log_ticks
from bgrasp_pyg.results import tables
from bgrasp_pyg.results.posterior import Posterior

_STRONGEST = 15
_MOST_INTERVALS = 300
_CERTAINTIES = {
    "link": "The partial correlation of the one-step errors",
    "probability": "That each candidate is an edge",
    "contraction": "0: only the prior. 1: fully determined",
}


def weights(posterior: Posterior, drawing: GraphDrawing, kind: type[Figure] = Figure) -> Figure:
    """The paper's three panels: the MAP, the posterior mean and the strongest edges."""
    edges = posterior.edges()
    columns = {"map": f"MAP ({posterior.info['map']['kind']})"}
    if posterior.has_uncertainty:
        columns["mean"] = "Posterior mean"
    unit = f"weight {weight_unit(posterior)}".strip()
    figure = kind(figsize=(5.2 * len(columns) + 4.4, 4.5))
    *maps, ranking = figure.subplots(1, len(columns) + 1, width_ratios=[1] * len(columns) + [0.5])
    norm = weight_norm(*(edges[column].to_numpy()[drawing.shown] for column in columns))
    for axes, (column, title) in zip(maps, columns.items(), strict=True):
        drawing.draw_edges(axes, edges[column].to_numpy(), norm, title, unit)
    edges["name"] = posterior.problem.graph.edge_names()
    _strongest(ranking, tables.ranking(posterior, edges)[:_STRONGEST], posterior)
    figure.legend(*ranking.get_legend_handles_labels(), loc="outside lower right", ncols=5)
    return figure


def _strongest(axes: Axes, edges: pd.DataFrame, posterior: Posterior) -> None:
    rows, (low, high, kind) = np.arange(len(edges)), tables.shown_intervals(posterior)
    if posterior.has_uncertainty:
        axes.hlines(rows, edges[low], edges[high], color=BLUE, alpha=0.45, linewidth=3, label=kind)
        axes.plot(edges["mean"], rows, "o", color=BLUE, markersize=5, label="mean")
    axes.plot(edges["map"], rows, "|", color=ORANGE, markersize=10, markeredgewidth=2, label="MAP")
    names = [label(name) for name in edges["name"]]
    if edges["range_low"].notna().all():
        ends = edges["range_low"], edges["range_high"]
        axes.hlines(rows + 0.28, *ends, color=GREY, linewidth=1.5, label="range over other fits")
        names = [name + " *" * (not own) for name, own in zip(names, edges["stable"], strict=True)]
    if "truth" in edges:
        axes.plot(edges["truth"], rows, "x", color="black", markersize=5, label="truth")
    axes.set_yticks(rows, names, size=8.5)
    is_marked = edges["range_low"].notna().all() and not edges["stable"].all()
    title = "Strongest edges" + " (* not stable)" * bool(is_marked)
    axes.set(
        title=title,
        xlabel=f"weight {weight_unit(posterior)}".strip(),
        xlim=(0, None),
        ylim=(len(rows) - 0.4, -0.6),
    )


def information(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    edges = posterior.edges()
    name = tables.certainty_column(posterior, edges)
    contraction = edges[name].to_numpy()
    if np.isnan(contraction).any():
        return None
    figure = Figure(figsize=(11, 4.3))
    left, right = figure.subplots(1, 2, width_ratios=[1.3, 1])
    drawing.draw_edges(
        left, contraction, Normalize(0, 1), "What the data say about each edge", name
    )
    right.hist(
        contraction, bins=np.arange(min(np.floor(contraction.min() * 20), 0), 21) / 20, color=BLUE
    )
    right.locator_params("y", integer=True)
    right.set(title=_CERTAINTIES[name], xlabel=name, ylabel="edges")
    return figure


def recovery(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    """The MAP and the mean against the truth, with HDIs."""
    edges = posterior.edges()
    if "truth" not in edges or (edges := edges[edges["truth"] > 0]).empty:
        return None
    figure = Figure(figsize=(12, 4.3))
    by_edge, scatter = figure.subplots(1, 2, width_ratios=[2, 1])
    shown = edges if drawing.is_profile else edges.sort_values("truth")
    shown = shown.iloc[:: -(-len(shown) // _MOST_INTERVALS)]
    places = np.arange(len(shown))
    if posterior.has_uncertainty:
        by_edge.vlines(
            places,
            shown["hdi_low"],
            shown["hdi_high"],
            color=BLUE,
            alpha=0.3,
            linewidth=2.5,
            label="95% HDI",
        )
        by_edge.plot(places, shown["mean"], "o", color=BLUE, markersize=3, label="mean")
    by_edge.plot(places, shown["map"], "_", color=ORANGE, markeredgewidth=1.8, label="MAP")
    by_edge.plot(places, shown["truth"], "x", color="black", markersize=4, label="truth")
    order = "along the path" if drawing.is_profile else "by true weight"
    by_edge.set(
        title="Estimates and the truth", xlabel=f"edge, {order}", ylabel="weight", yscale="log"
    )
    plain_log_ticks(by_edge.yaxis, *by_edge.get_ylim())
    figure.legend(*by_edge.get_legend_handles_labels(), loc="outside lower left", ncols=4)

    column = "mean" if posterior.has_uncertainty else "map"
    norm = weight_norm(edges["truth"].to_numpy(), edges[column].to_numpy())
    limits = (float(norm.vmin or 0) / 1.2, float(norm.vmax or 0) * 1.2)
    scatter.plot(limits, limits, color=GREY, linewidth=0.8)
    size = 4 if len(edges) <= _MOST_INTERVALS else 1
    edges = edges.iloc[:: 1 + len(edges) // 20_000]
    scatter.loglog(edges["truth"], edges[column], "o", color=BLUE, markersize=size, alpha=0.7)
    scatter.set(
        xlabel="true weight",
        ylabel={"mean": "posterior mean", "map": "MAP"}[column],
        xlim=limits,
        ylim=limits,
    )
    for axis in (scatter.xaxis, scatter.yaxis):
        plain_log_ticks(axis, limits[0], limits[1] * 10)
    return figure


def traces(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    """The edges that mix worst, the strongest edges, and the first scalars."""
    if not posterior.is_markov_chain:
        return None
    edges, names = posterior.edges(), posterior.problem.graph.edge_names()
    scalars = posterior.inferred_scalars[:4]
    worst = edges["ess_bulk"].fillna(0).nsmallest(2).index
    chosen = list(dict.fromkeys([*worst, *edges["mean"].nlargest(6).index]))[
        : 8 - len(scalars) if scalars else 6
    ]
    panels = {
        f"{label(names[e])} (ESS {edges['ess_bulk'][e]:,.0f})": posterior.draws["weight"][..., e]
        for e in chosen
    }
    panels |= {name: posterior.draws[name] for name in scalars}
    rows = -(-len(panels) // 2)
    figure = Figure(figsize=(12, 1.5 * rows + 0.4))
    for place, (title, draws) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, 2, place + 1)
        for chain, values in enumerate(draws):
            axes.plot(
                values, color=(BLUE, ORANGE, GREEN, PURPLE)[chain % 4], linewidth=0.4, alpha=0.75
            )
        axes.set_title(title, size=9.5)
    figure.supxlabel("draw; one colour per chain", size=9.5)
    return figure


def effects(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    """Each feature's effect over one sd of it, so that they can be compared."""
    features = posterior.problem.graph.features
    if "edge_effect" not in posterior.draws or features is None:
        return None
    is_indicator = (features**2 == features).all(0).numpy()
    sds = pd.Series(
        np.where(is_indicator, 1, features.std(0)), posterior.problem.graph.feature_names
    )
    table = posterior.effects().mul(sds, axis=0).dropna(how="all")
    table = table.loc[table["mean"].abs().nlargest(_STRONGEST).index]
    figure = _intervals(table.index, table[["mean", "hdi_low", "hdi_high"]], none=0)
    figure.axes[0].set(
        title="What each feature adds to a log-weight",
        xlabel="per sd of it, or against the first category",
    )
    return figure


def changes(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    """The likeliest."""
    if "weight_change" not in posterior.draws:
        return None
    table = posterior.changes()
    table["name"] = posterior.problem.graph.edge_names() * table["period"].nunique()
    table["size"] = np.abs(np.log(table["ratio"]))
    table = table.sort_values(["probability", "size"], ascending=False)[:_STRONGEST]
    figure = _intervals(table["name"], table[["ratio", "ratio_low", "ratio_high"]], none=1)
    axes = figure.axes[0]
    axes.set(title="The likeliest changes", xlabel="weight over the first period's", xscale="log")
    plain_log_ticks(axes.xaxis, *axes.get_xlim())
    notes = [
        label(period) + f", probability {chance:.2f}" * posterior.has_uncertainty
        for period, chance in zip(table["period_name"], table["probability"], strict=True)
    ]
    axes.secondary_yaxis("right").set_yticks(range(len(table)), notes, size=8.5)
    return figure


def _intervals(names: Any, table: pd.DataFrame, none: float) -> Figure:
    centre, low, high = table.to_numpy().T
    figure, rows = Figure(figsize=(9, 1.3 + 0.28 * len(names))), np.arange(len(names))
    axes = figure.subplots()
    axes.axvline(none, color=GREY, linewidth=0.8)
    axes.hlines(rows, low, high, color=BLUE, alpha=0.45, linewidth=3)
    axes.plot(centre, rows, "o", color=BLUE, markersize=5)
    axes.set_yticks(rows, [label(name) for name in names], size=8.5)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    return figure
