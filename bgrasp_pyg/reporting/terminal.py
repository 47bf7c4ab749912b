"""The few lines that a run prints at its end."""

import shutil
import textwrap
from pathlib import Path

from bgrasp_pyg.results.posterior import Posterior

_STRONGEST = 5


def describe_method(posterior: Posterior) -> str:
    info, problem = posterior.info, posterior.problem
    method = {"nuts": "NUTS", "map": "MAP only", "laplace": "Laplace approximation", "svi": "SVI"}
    name, likelihood = info["inference"]["method"], info["likelihood"]
    rows = (
        f"{int((problem.columns >= 0).sum()):,} {'snapshots' if problem.is_stationary else 'times'}"
    )
    text = (
        f"{problem.graph.num_nodes:,} nodes, {problem.graph.num_edges:,} edges, {rows}. "
        f"{method.get(name, name)}, {likelihood['form']} likelihood ({likelihood['solver']}), "
        f"{info['map']['kind']} MAP."
    )
    for entry in info["approximations"]:
        if entry["name"] == "linearized_reaction":
            use = "corrected by importance weights" if entry["corrected"] else "not corrected"
            text += f" Reaction linearized and {use} (Pareto k {entry['pareto_k']:.2f})."
    return text.replace(" 1 snapshots", " 1 snapshot")


def describe_recovery(recovery: dict[str, float] | None) -> str:
    parts = []
    if recovery and "log_weight_correlation" in recovery:
        parts.append(f"log-weights correlate {recovery['log_weight_correlation']:.3f}")
    if recovery and "hdi_coverage" in recovery:
        parts.append(f"95% HDIs cover {recovery['hdi_coverage']:.0%} of the weights")
    return f"Against the known truth, {' and '.join(parts)}." if parts else ""


def terminal_summary(posterior: Posterior, folder: Path) -> str:
    summary, edges = posterior.summary(), posterior.edges()
    verdict = summary["verdict"]
    shown = [verdict["convergence"], verdict["information"]]
    shown += [verdict["prediction"]] if summary["graph_helps"] is not None else []
    paragraphs = [posterior.problem.text.get("title", ""), describe_method(posterior)]
    paragraphs += [f"Note: {note}" for note in summary["notes"]]
    paragraphs += [sentence for sentence in shown if sentence not in summary["warnings"]]
    paragraphs += [describe_recovery(summary["recovery"])]
    paragraphs += [f"Warning: {warning}" for warning in summary["warnings"]]
    width = min(shutil.get_terminal_size((100, 0)).columns, 100)
    lines = [
        textwrap.fill(text, width, subsequent_indent="  ", break_on_hyphens=False)
        for text in paragraphs
        if text
    ]

    unit = posterior.info["time_unit"]
    per = (
        f" per {unit}"
        if unit and posterior.model.alpha == 2 and not posterior.model.normalization
        else ""
    )
    column = "mean" if posterior.has_uncertainty else "map"
    lines += ["", f"Strongest edges ({'mean and 95% HDI' if column == 'mean' else 'MAP'}{per}):"]
    strongest = edges.nlargest(_STRONGEST, column)
    names = strongest["source"] + " - " + strongest["target"]
    for name, (_, row) in zip(names, strongest.iterrows(), strict=True):
        interval = f"  [{row['hdi_low']:.3g}, {row['hdi_high']:.3g}]" if column == "mean" else ""
        lines.append(f"  {name:<{names.str.len().max()}}  {row[column]:>7.3g}{interval}")
    lines += ["", f"Results are in {folder} ({sum(summary['seconds'].values()):.0f} s)."]
    # A name from a file must not be able to steer the terminal.
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in "\n".join(lines))
