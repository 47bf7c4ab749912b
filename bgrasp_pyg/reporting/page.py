"""``report.html``: one page that needs no network, and its figures as files."""

import base64
import math
from collections.abc import Callable
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from bgrasp_pyg._internal.atomic import write_text
from bgrasp_pyg._internal.machine import limited_threads, threads_for
from bgrasp_pyg._internal.spreadsheet import write_csv
from bgrasp_pyg.reporting import part_figures, series_figures, weight_figures
from bgrasp_pyg.reporting.explorer import explorer_data
from bgrasp_pyg.reporting.graph_drawing import GraphDrawing, drawing_of
from bgrasp_pyg.reporting.rendering import Renderer
from bgrasp_pyg.reporting.sentences import (
    describe_method,
    describe_parts,
    describe_recovery,
    describe_scores,
    describe_set_aside,
)
from bgrasp_pyg.reporting.style import figure_style
from bgrasp_pyg.results.findings import lesser_misfits
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.predictive import STATISTICS
from bgrasp_pyg.results.tables import certainty_column, ranking, shown_intervals

MOST_ROWS = 3000
_FIGURES: dict[str, Callable[[Posterior, GraphDrawing], Figure | None]] = {
    "weights": weight_figures.weights,
    "information": weight_figures.information,
    "effects": weight_figures.effects,
    "changes": weight_figures.changes,
    "recovery": weight_figures.recovery,
    "traces": weight_figures.traces,
    "signal": series_figures.signal,
    "filled": series_figures.filled,
    "forcing": series_figures.forcing,
    "variance": part_figures.variance,
    "shared": part_figures.shared,
    "response": part_figures.response,
}
REPORT_FILES = ("report.html", "forecast.csv", *(f"figures/{n}.png" for n in (*_FIGURES, "fit")))


def write_report(
    posterior: Posterior, folder: str | PathLike[str], forecast_steps: int = 8
) -> list[str]:
    """Writes ``report.html``, ``figures/`` and, for a series, ``forecast.csv``.

    Returns:
        A sentence for each part that failed. The page is written without it, and says so.
    """
    with Renderer() as renderer, limited_threads(threads_for(posterior.problem.graph.num_nodes)):
        return _write(posterior, Path(folder), forecast_steps, renderer)


def _write(posterior: Posterior, folder: Path, steps: int, renderer: Renderer) -> list[str]:
    failures, forecast = [], None
    drawing, drawn = cache(lambda: drawing_of(posterior)), {}

    def draw(name: str, make: Callable[[], Figure | None]) -> None:
        path = folder / "figures" / f"{name}.png"
        try:
            path.unlink(missing_ok=True)
            with figure_style():
                if (figure := make()) is not None:
                    renderer.add(figure, path)
                    drawn[name] = path
        except Exception as error:
            failures.append(f"The figure {name!r} could not be drawn: {error}")

    for name, make in _FIGURES.items():
        draw(name, partial(lambda make: make(posterior, drawing()), make))
    if steps and not posterior.problem.is_stationary:
        try:
            forecast = posterior.forecast(steps)
            write_csv(forecast, folder / "forecast.csv")
        except Exception as error:
            failures.append(f"The forecast could not be made: {error}")
    draw("fit", partial(series_figures.fit, posterior, forecast))
    try:
        explorer = explorer_data(posterior, drawing(), forecast)
    except Exception as error:
        explorer = None
        failures.append(f"The interactive graph could not be drawn: {error}")
    unrendered, images = renderer.finish(), {}
    for name, path in drawn.items():
        if path in unrendered:
            failures.append(f"The figure {name!r} could not be drawn: {unrendered[path]}")
        else:
            images[name] = base64.b64encode(path.read_bytes()).decode()
    page = _render(posterior, images, failures, forecast is not None, explorer)
    write_text(folder / "report.html", page)
    return failures


def _render(
    posterior: Posterior,
    images: dict[str, str],
    failures: list[str],
    has_forecast: bool,
    explorer: dict[str, Any] | None,
) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = _number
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
    set_aside = posterior.set_aside().drop(columns="series")
    if "date" in set_aside:
        set_aside["time"] = set_aside.pop("date").astype(str)
    parameters = posterior.scalars().dropna(axis=1, how="all").reset_index()
    scalar_count = len(posterior.inferred_scalars)
    return environment.get_template("report.html").render(
        summary=summary,
        text=posterior.problem.text,
        method=describe_method(posterior),
        recovery=describe_recovery(summary["recovery"]),
        warnings=[w for w in summary["warnings"] if w not in summary["verdict"].values()]
        + failures,
        images=images,
        edges=strongest,
        explorer=explorer,
        certainty=certainty,
        parts=describe_parts(posterior)
        + describe_set_aside(posterior)
        + describe_scores(posterior),
        set_aside=set_aside,
        most_rows=MOST_ROWS,
        scalars=parameters[:scalar_count],
        node_parameters=parameters[scalar_count : scalar_count + MOST_ROWS],
        statistics=STATISTICS,
        lesser_misfits=lesser_misfits(posterior),
        has_forecast=has_forecast,
        is_stationary=posterior.problem.is_stationary,
    )


def _number(value: Any, column: str = "") -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if not isinstance(value, float):
        return str(value)
    fixed = {
        "r_hat": ".3f",
        **dict.fromkeys(("contraction", "probability", "direction", "link"), ".2f"),
        "ess_bulk": ",.0f",
    }
    return format(value, fixed.get(column, ",.0f" if 1e3 <= abs(value) < 1e7 else ".3g"))
