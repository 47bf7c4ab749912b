"""Figures of what else the fit found. Each gives ``None`` where it does not apply."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import signal

from bgrasp_pyg.model.problem import When
from bgrasp_pyg.reporting.graph_drawing import GraphDrawing
from bgrasp_pyg.reporting.style import BLUE, GREEN, GREY, ORANGE, PURPLE, label
from bgrasp_pyg.results.posterior import Posterior

_COLOURS = {
    "own": "#b9b9b9",
    "neighbours": BLUE,
    "drivers": ORANGE,
    "cycles": GREEN,
    "covariates": PURPLE,
    "noise": "#3a3a3a",
    "slow": "#d9c33c",
    "driven": "#56b4e9",
}
_MOST_BARS, _MOST_CURVES, _MOST_DRIVERS = 60, 60, 3
_RESPONSE_STEPS, _RESPONDERS = 16, 4
_MOST_DELAYS = 45


def variance(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    problem = posterior.problem
    if problem.is_stationary or problem.observation_operator is not None:
        return None
    shares = posterior.variance_shares().sort_values("neighbours", ascending=False)
    shares = shares.iloc[:: -(-len(shares) // _MOST_BARS)]
    figure = Figure(figsize=(12, 3.9))
    axes, bottom, edges = figure.subplots(), np.zeros(len(shares)), np.arange(len(shares) + 1) - 0.5
    for source in ("neighbours", *(name for name in _COLOURS if name != "neighbours")):
        if source in shares and shares[source].max() > 0.002:
            top = bottom + shares[source].to_numpy()
            axes.stairs(
                top, edges, baseline=bottom, fill=True, color=_COLOURS[source], label=source
            )
            bottom = top
    axes.vlines(edges, 0, 1, color="white", linewidth=2)
    axes.set_xticks(
        range(len(shares)), [label(name, 16) for name in shares.index], rotation=90, size=8
    )
    axes.set(
        title="Where each node's variance comes from",
        ylabel="share",
        ylim=(0, 1),
        xlim=edges[[0, -1]],
    )
    figure.legend(loc="outside right upper", reverse=True)
    return figure


def shared(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    """The cycles over their longest period, and the drivers' principal loadings."""
    values = posterior.parameters(None).values
    drivers: Any = [
        (f"{title} {number + 1}", loadings)
        for name, title in (("slow_loadings", "Slow driver"), ("loadings", "Driver"))
        if name in values
        for number, loadings in enumerate(values[name].numpy().T[:_MOST_DRIVERS])
    ][: _MOST_DRIVERS + 1]
    count = len(drivers) + bool(posterior.model.periods)
    if not count:
        return None
    figure = Figure(figsize=(min(5.5 * count, 15), 4))
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    if posterior.model.periods:
        _cycles(panels.pop(0), posterior)
    for axes, (title, loadings) in zip(panels, drivers, strict=True):
        drawing.draw_nodes(axes, loadings, f"{title}: each node's loading")
    return figure


def _cycles(axes: Axes, posterior: Posterior) -> None:
    part = next(part for part in posterior.structure.parts if part.name == "periods")
    periods = [float(period) for period in posterior.model.periods]
    times = torch.linspace(0, max(periods), 600, dtype=torch.float64)
    when = When(times + posterior.problem.times[0])
    curves = part.mean(posterior.parameters(None).all_values, when)
    assert curves is not None
    axes.plot(
        times,
        curves[:, :: -(-curves.size(1) // _MOST_CURVES)],
        color=GREEN,
        alpha=0.4,
        linewidth=0.8,
    )
    unit = posterior.info["time_unit"]
    axes.set(
        title=f"Each node's cycle (period {', '.join(f'{period:.4g}' for period in periods)})",
        xlabel=f"{f'{unit}s' if unit else 'time'} from the first reading",
    )


def response(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    """To a shock at the node that pulls hardest on the others."""
    problem, edges = posterior.problem, posterior.edges()
    if problem.is_stationary:
        return None
    ends = problem.graph.edges.numpy()[: 1 if problem.graph.directed else 2]
    strength = sum(np.bincount(end, edges["share"], problem.graph.num_nodes) for end in ends)
    strength = np.where(drawing.is_boundary, -1.0, strength)
    node = problem.graph.node_names[int(np.argmax(strength))]
    table = posterior.response(
        node, _RESPONSE_STEPS + (problem.given.window if problem.given else 0)
    )
    peaks = table.groupby("node", sort=False)["mean"].max()
    figure = Figure(figsize=(12, 4))
    curves, places = figure.subplots(1, 2)
    responders = peaks.drop(node).nlargest(_RESPONDERS).index
    for name, colour in zip(responders, (BLUE, ORANGE, GREEN, PURPLE), strict=False):
        own = table[table["node"] == name]
        curves.fill_between(
            own["step"], own["low"], own["high"], color=colour, alpha=0.2, linewidth=0
        )
        # A label that starts with an underscore would be left out of the legend.
        curves.plot(own["step"], own["mean"], color=colour, label=f" {label(name)}")
    curves.axhline(0, color=GREY, linewidth=0.6)
    curves.set(title=f"After a unit shock at {label(node)}", xlabel="steps", ylabel="response")
    curves.legend()
    drawing.draw_nodes(
        places,
        peaks.mask(peaks.index == node).to_numpy(),
        "The largest response of each other node",
    )
    return figure


def travel_times(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    if not posterior.model.delays:
        return None
    edges = posterior.edges().assign(name=posterior.problem.graph.edge_names())
    edges = edges.loc[edges["link"].iloc[drawing.shown].nlargest(_MOST_DELAYS).index.sort_values()]
    unit, scale = posterior.info["time_unit"] or "unit of time", 1.0
    if unit == "day" and edges["travel_time"].max() < 3:
        unit, scale = "hour", 24.0
    figure = Figure(figsize=(12, max(0.28 * len(edges) + 1.2, 2.6)))
    times, gains = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    rows, ends = (
        np.arange(len(edges)),
        (scale * edges[f"travel_time_{end}"] for end in ("low", "high")),
    )
    times.hlines(rows, *ends, color=BLUE, alpha=0.45, linewidth=3)
    times.plot(scale * edges["travel_time"], rows, "o", color=BLUE)
    times.set_yticks(rows, [label(name) for name in edges["name"]], size=8.5)
    times.set(
        title="Travel time",
        xlabel=f"{unit}s".replace("unit of times", "units of time"),
        xlim=(0, None),
        ylim=(len(rows) - 0.4, -0.6),
    )
    gains.plot(edges["steady_gain"], rows, "o", color=BLUE)
    gains.axvline(1, color=GREY, linewidth=0.6)
    gains.set(title="Steady gain", xlabel="change at the target, per unit at the source")
    gains.set_xlim(0, 1.1 * max(edges["steady_gain"].max(), 1))
    return figure


def frequencies(posterior: Posterior, drawing: GraphDrawing) -> Figure | None:
    """The natural frequencies, over the readings' mean spectrum."""
    if not posterior.model.inertia:
        return None
    modes, y = posterior.natural_frequencies(), pd.DataFrame(posterior.paths["fitted_mean"])
    scaled = ((y - y.mean()) / y.std()).fillna(0).to_numpy()
    places, power = signal.welch(scaled, 1 / posterior.step, nperseg=min(len(y), 512), axis=0)
    figure = Figure(figsize=(12, 3.6))
    axes = figure.subplots()
    axes.plot(
        places[1:],
        np.log10(power[1:].mean(1)),
        color=GREY,
        linewidth=1,
        label="the signal's spectrum",
    )
    axes.vlines(
        modes["frequency"], *axes.get_ylim(), color=BLUE, linewidth=1, label="natural frequencies"
    )
    unit = posterior.info["time_unit"] or "unit of time"
    axes.set(title="Natural frequencies", xlabel=f"cycles per {unit}", ylabel="log10 of the power")
    axes.legend()
    return figure
