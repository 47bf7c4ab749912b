"""``report.html``: one page that needs no network, and its figures as files."""

import base64
from collections.abc import Callable
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from bgrasp_pyg._internal.atomic import write_text
from bgrasp_pyg._internal.machine import limited_threads, threads_for
from bgrasp_pyg._internal.spreadsheet import write_csv
from bgrasp_pyg.reporting import monitoring_figures, part_figures, series_figures, weight_figures
from bgrasp_pyg.reporting.explorer import explorer_data
from bgrasp_pyg.reporting.graph_drawing import GraphDrawing, drawing_of
from bgrasp_pyg.reporting.rendering import Renderer
from bgrasp_pyg.reporting.sentences import (
    describe_method,
    describe_parts,
    describe_recovery,
    describe_scores,
    describe_set_aside,
    format_number,
    weight_unit,
)
from bgrasp_pyg.reporting.style import figure_style
from bgrasp_pyg.results.findings import lesser_misfits
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.predictive import STATISTICS
from bgrasp_pyg.results.tables import certainty_column, ranking, shown_intervals

MOST_ROWS = 3000
Draw = Callable[[Posterior, GraphDrawing], Figure | None]
_FIGURES: dict[str, Draw] = {
    "weights": weight_figures.weights,
    "information": weight_figures.information,
    "effects": weight_figures.effects,
    "changes": weight_figures.changes,
    "recovery": weight_figures.recovery,
    "traces": weight_figures.traces,
    "travel_times": part_figures.travel_times,
}
# Each of these is drawn once for each channel.
_FIGURES_BY_CHANNEL: dict[str, Draw] = {
    "alarms": monitoring_figures.alarms,
    "signal": series_figures.signal,
    "filled": series_figures.filled,
    "forcing": series_figures.forcing,
    "variance": part_figures.variance,
    "shared": part_figures.shared,
    "response": part_figures.response,
    "frequencies": part_figures.frequencies,
}
REPORT_FILES = (
    *("report.html", "forecast.csv"),
    *(f"figures/{name}.png" for name in (*_FIGURES, *_FIGURES_BY_CHANNEL, "fit")),
)


class Image(NamedTuple):
    """A PNG in base 64, the ``channel`` that it shows, and its `panel_edges`."""

    data: str
    channel: str
    edges: list[float]


def write_report(
    posterior: Posterior, folder: str | PathLike[str], forecast_steps: int = 8, boundary: Any = None
) -> list[str]:
    """Writes ``report.html``, ``figures/`` and, for a series, ``forecast.csv``.

    Args:
        posterior: The result to describe.
        folder: Where to write.
        forecast_steps: How far to forecast; 0 for no forecast.
        boundary: Its future values, as for `Posterior.forecast`.

    Returns:
        A sentence for each figure that failed, and for anything that the forecast had to assume.
        The page says the same.
    """
    with Renderer() as renderer, limited_threads(threads_for(posterior.problem.graph.num_nodes)):
        return _write(posterior, Path(folder), forecast_steps, boundary, renderer)


def write_forecast(
    posterior: Posterior, folder: Path, steps: int, boundary: Any = None
) -> tuple[pd.DataFrame | None, list[str]]:
    """Writes ``forecast.csv`` in the file's own units. It gives the table, and any warning."""
    if not steps or posterior.problem.is_stationary:
        return None, []
    try:
        forecast = posterior.forecast(steps, units="original", boundary=boundary)
        write_csv(forecast, folder / "forecast.csv")
    except Exception as error:
        return None, [f"The forecast could not be made: {error}"]
    return forecast, [forecast.attrs["assumed"]] if "assumed" in forecast.attrs else []


def _write(
    posterior: Posterior, folder: Path, steps: int, boundary: Any, renderer: Renderer
) -> list[str]:
    failures, drawn = [], dict[Path, tuple[str, str]]()
    drawing = cache(lambda: drawing_of(posterior))

    def draw(
        name: str, make: Callable[[], Figure | None], number: int = 0, channel: str = ""
    ) -> None:
        path = folder / "figures" / f"{name}{f'_{number}' if number else ''}.png"
        try:
            path.unlink(missing_ok=True)
            with figure_style():
                if (figure := make()) is not None:
                    renderer.add(figure, path)
                    drawn[path] = name, channel
        except Exception as error:
            failures.append(f"The figure {name!r} could not be drawn: {error}")

    def on_the_graph(make: Draw, own: Posterior) -> Figure | None:
        return make(own, drawing())

    for name, make in _FIGURES.items():
        draw(name, partial(on_the_graph, make, posterior))
    channels = posterior.by_channel()
    for number, (channel, own) in enumerate(channels.items()):
        for name, make in _FIGURES_BY_CHANNEL.items():
            draw(name, partial(on_the_graph, make, own), number, channel)
    forecast, warnings = write_forecast(posterior, folder, steps, boundary)
    failures += warnings
    if forecast is not None and posterior.problem.units:  # The figures are in the model's units.
        forecast = posterior.forecast(steps, boundary=boundary)
    ahead = {
        channel: forecast
        if forecast is None or not channel
        else forecast[forecast["channel"] == channel]
        for channel in channels
    }
    for number, (channel, own) in enumerate(channels.items()):
        draw("fit", partial(series_figures.fit, own, ahead[channel]), number, channel)
    try:
        explorer = explorer_data(posterior, drawing(), next(iter(ahead.values())))
    except Exception as error:
        explorer = None
        failures.append(f"The interactive graph could not be drawn: {error}")
    unrendered, images = renderer.finish(), dict[str, list[Image]]()
    for path, (name, channel) in drawn.items():
        if path in unrendered:
            failures.append(f"The figure {name!r} could not be drawn: {unrendered[path]}")
        else:
            data, edges = (
                base64.b64encode(path.read_bytes()),
                renderer.panel_edges[path],
            )
            images.setdefault(name, []).append(Image(data.decode(), channel, edges))
    page = _render(posterior, images, failures, forecast is not None, explorer)
    write_text(folder / "report.html", page)
    return failures


def _render(
    posterior: Posterior,
    images: dict[str, list[Image]],
    failures: list[str],
    has_forecast: bool,
    explorer: dict[str, Any] | None,
) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = format_number
    summary, edges = posterior.summary(), ranking(posterior, posterior.edges())
    certainty, (low, high, _) = certainty_column(posterior, edges), shown_intervals(posterior)
    edges["hdi_low"], edges["hdi_high"] = edges[low], edges[high]
    edges = edges.drop(columns=["log_mean", "log_sd", "robust_low", "robust_high"])
    edges = edges.dropna(axis=1, how="all").rename(columns={"hdi_low": low, "hdi_high": high})
    stable = edges.pop("stable").map({True: "yes", False: "no"})
    edges.insert(2, "stable", "not checked" if summary["edges_stable"] is None else stable)
    if certainty != "contraction" or "direction" in edges:  # These are the answer, so they lead.
        leading = dict.fromkeys(
            ("source", "target", "stable", certainty, "probability", "direction", "share")
        )
        first = [name for name in leading if name in edges and name != "contraction"]
        edges = edges[[*first, *(name for name in edges if name not in first)]]
    strongest = edges[:MOST_ROWS]
    set_aside = _readable(posterior.set_aside(), posterior)
    parameters = posterior.scalars().dropna(axis=1, how="all").reset_index()
    scalars = [name for own in posterior.by_channel().values() for name in own.inferred_scalars]
    is_scalar = parameters["parameter"].isin(scalars)
    shown = [*summary["verdict"].values(), *posterior.info["notices"] * ("applied" in summary)]
    return environment.get_template("report.html").render(
        summary=summary,
        text=posterior.problem.text,
        method=describe_method(posterior),
        recovery=describe_recovery(summary["recovery"]),
        warnings=[w for w in summary["warnings"] if w not in shown] + failures,
        images=images,
        edges=strongest,
        explorer=explorer,
        certainty=certainty,
        parts=describe_parts(posterior) + describe_set_aside(posterior),
        scores=describe_scores(posterior),
        notices=posterior.info["notices"],
        set_aside=set_aside,
        most_rows=MOST_ROWS,
        scalars=parameters[is_scalar],
        node_parameters=parameters[~is_scalar][:MOST_ROWS],
        unit=weight_unit(posterior),
        **_monitoring(posterior, images),
        statistics=STATISTICS,
        lesser_misfits=lesser_misfits(posterior),
        has_forecast=has_forecast,
        is_stationary=posterior.problem.is_stationary,
    )


def _readable(table: pd.DataFrame, posterior: Posterior) -> pd.DataFrame:
    """With dates as text, and without the columns that say nothing."""
    if len(posterior.problem.timeline.starts) == 1:
        table = table.drop(columns="series", errors="ignore")
    if "date" in table:
        table = table.assign(time=table["date"]).drop(columns="date")
    return table.astype({name: str for name, kind in table.dtypes.items() if kind.kind == "M"})


def _monitoring(posterior: Posterior, images: dict[str, list[Image]]) -> dict[str, Any]:
    """The alarms, and the anomalies by node. The figure of the alarms has found both already."""
    if "alarms" not in images:
        return {"alarms": None}
    flagged = _readable(posterior.anomalies(), posterior)
    groups = flagged.groupby([key for key in ("node", "channel") if key in flagged], sort=False)
    by_node = groups["time"].agg(anomalies="size", first="first", last="last").reset_index()
    return {
        "alarms": _readable(posterior.alarms(), posterior)[:MOST_ROWS],
        "anomalies": by_node.sort_values("anomalies", ascending=False)[:MOST_ROWS],
    }
