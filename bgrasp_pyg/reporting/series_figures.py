"""Figures of the readings, the states and the forcing."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bgrasp_pyg.reporting.graph_drawing import GraphDrawing, weight_norm
from bgrasp_pyg.reporting.style import (
    BLUE,
    DIVERGING,
    GREY,
    ORANGE,
    PURPLE,
    SEQUENTIAL,
    clock_of,
    label,
    label_dates,
)
from bgrasp_pyg.results import filling
from bgrasp_pyg.results.original_units import original_readings
from bgrasp_pyg.results.posterior import Posterior

_FIT_PANELS = 6
_MOST_TIMES_SHOWN = 160
_MOST_PIXELS, _MOST_NAMES = 2000, 24
_Z_90 = 1.645


def signal(posterior: Posterior, drawing: GraphDrawing) -> Figure:
    """What drives the process, the signal, and the true weights where they are known."""
    problem = posterior.problem
    drive = problem.source if problem.is_stationary else problem.initial_state
    has_truth = problem.true_weight is not None and bool((problem.true_weight > 0).all())
    count = 1 + (drive is not None) + has_truth
    figure = Figure(figsize=(4.7 * count if count > 1 else 11, 4))
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    if drive is not None:
        drawing.draw_nodes(
            panels.pop(0), drive[0].numpy(), "Source" if problem.is_stationary else "First state"
        )
    values, title = (
        (problem.shown_y, "Readings")
        if problem.true_state is None
        else (problem.true_state, "Noise-free signal")
    )
    if problem.is_stationary and values.size(1) == problem.graph.num_nodes:
        drawing.draw_nodes(panels.pop(0), values[0].numpy(), title)
    else:
        # Nodes may differ in their units, so each is shown about its own mean and in its own sds.
        shown = pd.DataFrame(values.numpy()[problem.columns >= 0])
        shown = ((shown - shown.mean()) / shown.std().replace(0, 1)).to_numpy()
        names = problem.channel_names if problem.true_state is None else problem.graph.node_names
        colours = {"cmap": DIVERGING, "vmin": -3, "vmax": 3}
        _heat_map(panels.pop(0), shown, f"{title}, standardised", names, **colours)
    if problem.true_weight is not None and has_truth:
        truth = problem.true_weight.numpy()
        drawing.draw_edges(panels.pop(0), truth, weight_norm(truth), "True weights", "weight")
    return figure


def forcing(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    problem = posterior.problem
    if "forcing_mean" not in posterior.paths:
        return None
    rows = (problem.timeline.dt[:, 0].numpy() > 0) & (problem.columns >= 0)
    names = problem.graph.node_names
    centred = (
        {} if problem.true_forcing is None else {"True forcing z": problem.true_forcing.numpy()}
    )
    centred["Posterior mean of z"] = posterior.paths["forcing_mean"]
    sd = posterior.paths["forcing_sd"][rows]
    count = len(centred) + bool(np.isfinite(sd).all())
    figure = Figure(figsize=(4.7 * count, 3.6))
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    for title, values in centred.items():
        limit = float(np.quantile(np.abs(values[rows]), 0.995)) or 1.0
        _heat_map(
            panels.pop(0), values[rows], title, names, cmap=DIVERGING, vmin=-limit, vmax=limit
        )
    if panels:
        _heat_map(panels[0], sd, "Posterior sd of z", names, cmap=SEQUENTIAL)
    return figure


def fit(posterior: Posterior, forecast: pd.DataFrame | None) -> Figure | None:
    """Readings against the smoothed states; for a series, the last stretch and its forecast."""
    problem = posterior.problem
    y, mean, sd = (
        problem.shown_y.numpy(),
        posterior.paths["fitted_mean"],
        posterior.paths["fitted_sd"],
    )
    if problem.is_stationary:
        figure = Figure(figsize=(6, 4.3))
        axes = figure.subplots()
        axes.axline((np.nanmean(y), np.nanmean(y)), slope=1, color=GREY, linewidth=0.8)
        axes.errorbar(
            y.ravel(),
            mean.ravel(),
            _Z_90 * np.nan_to_num(sd.ravel()),
            fmt="o",
            color=BLUE,
            markersize=3,
        )
        axes.set(title="Fitted state, with 90% intervals", xlabel="reading", ylabel="fitted")
        return figure

    rows = np.flatnonzero((problem.series == problem.series[-1]) & (problem.columns >= 0))[
        -_MOST_TIMES_SHOWN:
    ]
    times = clock_of(pd.DataFrame(problem.row_labels(rows)))
    names = problem.channel_names
    by_spread = np.argsort(-mean[rows].std(0))
    chosen = by_spread[np.unique(np.linspace(0, len(names) - 1, _FIT_PANELS).round().astype(int))]
    held = posterior.info.get("holdout", {}).get("first_times", [np.inf])[-1] <= problem.times[rows]
    figure = Figure(figsize=(12, 2.1 * -(-len(chosen) // 2) + 0.5))
    for place, channel in enumerate(chosen):
        axes = figure.add_subplot(-(-len(chosen) // 2), 2, place + 1)
        axes.set_title(label(names[channel]), size=9.5)
        if held.any():
            axes.axvspan(times[held][0], times[-1], color="#f0f0f0", label="held out of the fit")
        centre, half = mean[rows, channel], _Z_90 * sd[rows, channel]
        axes.fill_between(times, centre - half, centre + half, color=BLUE, alpha=0.25, linewidth=0)
        axes.plot(times, centre, color=BLUE, linewidth=1, label="smoothed, 90% band")
        axes.plot(times, y[rows, channel], ".", color="black", markersize=2.5, label="readings")
        if "set_aside" in posterior.paths:
            wild = np.where(posterior.paths["set_aside"][rows, channel], y[rows, channel], np.nan)
            axes.plot(times, wild, "x", color=PURPLE, label="set aside")
        if forecast is not None:
            own = forecast[forecast["node"] == names[channel]]
            ahead = clock_of(own)
            axes.fill_between(ahead, own["low"], own["high"], color=ORANGE, alpha=0.3, linewidth=0)
            axes.plot(ahead, own["mean"], color=ORANGE, label="forecast, 90% band")
        label_dates(axes, times)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def filled(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    """For a few nodes, the longest gap that leaves room for the readings around it."""
    problem = posterior.problem
    y = original_readings(problem).numpy()
    gaps = np.isnan(y) & (problem.columns >= 0)[:, None]
    if problem.is_stationary or not gaps.any():
        return None
    counts = gaps.cumsum(0)
    lengths = counts - np.maximum.accumulate(np.where(gaps, 0, counts))
    is_end = gaps & ~np.vstack([gaps[1:], np.zeros_like(gaps[:1])])
    ranks = np.where(lengths <= _MOST_TIMES_SHOWN / 2, lengths, 0.5) * is_end
    if problem.true_readings is not None:  # Gaps whose truth can be shown come first.
        ranks = ranks * np.where(problem.true_readings.isnan().numpy(), 1, _MOST_TIMES_SHOWN)
    chosen = [c for c in np.argsort(-ranks.max(0), kind="stable")[:_FIT_PANELS] if gaps[:, c].any()]
    mean, (low, high) = filling.filled(posterior, [0.05, 0.95])
    figure = Figure(figsize=(12, 2.1 * -(-len(chosen) // 2) + 0.5))
    for place, channel in enumerate(chosen):
        end = int(ranks[:, channel].argmax())
        length = min(lengths[end, channel], _MOST_TIMES_SHOWN // 2)
        rows = np.arange(end - length - max(length // 2, 15), end + max(length // 2, 15))
        rows = rows[(rows >= 0) & (rows < len(y))]
        rows = rows[(problem.series[rows] == problem.series[end]) & (problem.columns[rows] >= 0)]
        times = clock_of(pd.DataFrame(problem.row_labels(rows)))
        axes = figure.add_subplot(-(-len(chosen) // 2), 2, place + 1)
        axes.set_title(label(problem.channel_names[channel]), size=9.5)
        band = low[rows, channel], high[rows, channel]
        axes.fill_between(times, *band, color=BLUE, alpha=0.25, linewidth=0)
        axes.plot(times, mean[rows, channel], color=BLUE, linewidth=1, label="filled, 90% band")
        axes.plot(times, y[rows, channel], ".", color="black", markersize=3, label="readings")
        if problem.true_readings is not None:
            hidden = problem.true_readings[rows, channel]
            axes.plot(times, hidden, ".", color=ORANGE, markersize=3, label="hidden from the fit")
        label_dates(axes, times)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _heat_map(axes: Axes, values: np.ndarray, title: str, names: list[str], **colours: Any) -> None:
    extent = (-0.5, len(values) - 0.5, -0.5, values.shape[1] - 0.5)
    values = values[:: 1 + len(values) // _MOST_PIXELS, :: 1 + values.shape[1] // _MOST_PIXELS]
    image = axes.imshow(
        values.T, aspect="auto", origin="lower", interpolation="nearest", extent=extent, **colours
    )
    axes.set(title=title, xlabel="time step")
    ticks = range(0, len(names), 1 + len(names) // _MOST_NAMES)
    axes.set_yticks(ticks, [label(names[tick], 16) for tick in ticks], size=8)
    axes.figure.colorbar(image, ax=axes, pad=0.02)
