"""The data as the package understands them, in a few lines."""

from typing import Any

import numpy as np

from bgrasp_pyg.datasets.channels import each_channel
from bgrasp_pyg.datasets.convert import as_data
from bgrasp_pyg.fitting.prepare.faults import find_faults
from bgrasp_pyg.fitting.prepare.preparation import Prepared
from bgrasp_pyg.likelihood.selection import choose
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.reporting.sentences import printable
from bgrasp_pyg.results.wording import first_few


def describe_data(
    data: Any, directed: bool | str = False, readings: str = "gaussian", edge_features: bool = False
) -> str:
    channels = each_channel(as_data(data, edge_features=edge_features))
    texts = [_described(Problem.of(own, directed), readings) for own in channels.values()]
    if len(texts) == 1:
        return texts[0]
    return "\n\n".join(
        printable(f"Channel:    {name}\n") + text
        for name, text in zip(channels, texts, strict=True)
    )


def check_model(data: Any, model: Model, holdout: float, *solvers: Any) -> None:
    """Raises the error, if any, with which a fit would start. ``solvers`` are as in `Solvers`."""
    for own in each_channel(as_data(data, edge_features=bool(model.edge_model))).values():
        problem = Problem.of(own, model.directed, bool(model.edge_model))
        prepared = Prepared.of(problem, model, holdout, *solvers)
        choose(prepared.training, Layout(prepared.training, model.with_parts_off()), *solvers[:2])


def _described(problem: Problem, readings: str) -> str:
    graph, rows = problem.graph, np.flatnonzero(problem.columns >= 0)
    edges = f"{graph.num_edges:,}: {first_few(graph.edge_names(), most=3)}"
    lines = {
        "Nodes": f"{graph.num_nodes:,}: {first_few(graph.node_names)}",
        "Edges": "no list, so every pair is a candidate" if graph.is_unknown else edges,
    }
    if problem.is_stationary:
        lines["Snapshots"] = f"{len(rows):,}"
    else:
        first, last = (rows[pick(problem.times[rows])] for pick in (np.argmin, np.argmax))
        series, steps = len(problem.timeline.starts), problem.timeline.steps
        lines["Period"] = f"{problem.time_label(first)} to {problem.time_label(last)}"
        lines["Period"] += f", {len(rows):,} times" + f" in {series:,} series" * (series > 1)
        low, high = (_length(step, problem.text.get("time_unit")) for step in (steps[0], steps[-1]))
        lines["Step"] = f"{low}, even" if len(steps) == 1 else f"uneven, from {low} to {high}"
    y = problem.shown_y.numpy()[rows]
    lines["Readings"] = f"from {np.nanmin(y):g} to {np.nanmax(y):g}"
    lines["Gaps"] = f"{int(np.isnan(y).sum()):,} of {y.size:,} cells"
    if problem.covariates:
        lines["Covariates"] = first_few(problem.covariates.names)
    faults = find_faults(problem, readings == "counts").with_remedies
    text = [f"{name + ':':<12}{value}" for name, value in lines.items()]
    text += [f"Note: {note}" for note in problem.notes] + [f"Warning: {s}" for s in faults]
    return printable("\n".join(text))


def _length(step: float, unit: str | None) -> str:
    if unit == "day":
        for name, count in (("day", 1), ("hour", 24), ("minute", 1440), ("second", 86400)):
            if step * count > 0.999 or name == "second":
                step, unit = step * count, name
                break
    return f"{step:.6g}" + (f" {unit}{'s' * (f'{step:.6g}' != '1')}" if unit else "")
