"""Figures of a fit in use: its alarms, and a scenario beside its baseline."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bgrasp_pyg.reporting.graph_drawing import GraphDrawing
from bgrasp_pyg.reporting.style import BLUE, GREY, ORANGE, RED, clock_of, label, label_dates
from bgrasp_pyg.results import filtering
from bgrasp_pyg.results.original_units import original_readings
from bgrasp_pyg.results.posterior import Posterior

_MOST_PANELS, _MOST_SCENARIO_ROWS = 8, 6


def alarms(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    """The readings of the nodes most at fault over the whole series, with the alarms shaded."""
    problem = posterior.problem
    if filtering.obstacle(posterior):
        return None
    episodes = posterior.alarms()
    if episodes.empty and "applied" not in posterior.info:
        return None
    flagged, shown = posterior.anomalies(), np.flatnonzero(problem.columns >= 0)
    labels = pd.DataFrame(problem.row_labels(shown), shown)
    by_series = episodes.groupby("series")["rows"].sum()
    series = by_series.idxmax() if len(by_series) else labels["series"].iloc[-1]
    episodes, flagged, labels = (
        own[own["series"] == series] for own in (episodes, flagged, labels)
    )
    blamed = episodes.groupby("node")["rows"].sum().sort_values(ascending=False).index
    order = dict.fromkeys([*blamed, *flagged["node"].value_counts().index, *problem.channel_names])
    nodes, times, y = (
        list(order)[:_MOST_PANELS],
        clock_of(labels),
        original_readings(problem).numpy(),
    )
    figure = Figure(figsize=(12, 1.05 * len(nodes) + 0.9))
    panels = figure.subplots(len(nodes), sharex=True, squeeze=False)[:, 0]
    ends = [clock_of(episodes.rename(columns={end: "time"})) for end in ("start", "end")]
    for axes, node in zip(panels, nodes, strict=True):
        own = flagged[flagged["node"] == node]
        readings = y[labels.index, problem.channel_names.index(node)]
        axes.plot(times, readings, ".-", color=BLUE, linewidth=0.7, markersize=1.5)
        axes.plot(clock_of(own), own["reading"], "x", color="black", markersize=4)
        for start, end, is_own in zip(*ends, episodes["node"] == node, strict=True):
            colour = RED if is_own else GREY
            axes.axvspan(
                start, end, facecolor=colour, edgecolor=colour, alpha=0.3 if is_own else 0.12
            )
        axes.set_title(label(node), size=9, pad=2)
    label_dates(panels[-1], times)
    several = f" in series {label(str(series))}" * (len(problem.timeline.starts) > 1)
    figure.suptitle(
        f"Alarms{several}: red at the node most at fault. Crosses are anomalies.",
        size=10.5,
    )
    return figure


def scenario_figure(table: pd.DataFrame) -> Figure:
    """For the nodes that change most: both runs on the left, and their difference on the right."""
    table = table[table["series"] == table["series"].iloc[-1]]
    groups = dict(
        list(table.groupby([key for key in ("node", "channel") if key in table], sort=False))
    )
    sizes = {
        key: (own["change"].abs().mean() / (own["mean"] - own["change"]).std())
        for key, own in groups.items()
    }
    keys = sorted(groups, key=lambda key: -np.nan_to_num(sizes[key]))[:_MOST_SCENARIO_ROWS]
    figure = Figure(figsize=(12, 1.55 * len(keys) + 0.9))
    panels = figure.subplots(len(keys), 2, sharex=True, squeeze=False)
    for (runs, change), key in zip(panels, keys, strict=True):
        own, name = groups[key], label(", ".join(map(str, key)))
        times = clock_of(own)
        runs.fill_between(times, own["low"], own["high"], color=ORANGE, alpha=0.25, linewidth=0)
        runs.plot(times, own["mean"] - own["change"], color=GREY, linewidth=0.9, label="baseline")
        runs.plot(times, own["mean"], color=ORANGE, linewidth=1.1, label="scenario")
        change.fill_between(
            times, own["change_low"], own["change_high"], color=BLUE, alpha=0.25, linewidth=0
        )
        change.plot(times, own["change"], color=BLUE, linewidth=1)
        change.axhline(0, color=GREY, linewidth=0.6)
        runs.set_title(name, size=9.5)
        change.set_title(f"Change at {name}", size=9.5)
    label_dates(change, times)
    figure.legend(*runs.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
