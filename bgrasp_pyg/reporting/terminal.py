"""The few lines that a run prints at its end."""

import shutil
import textwrap
from pathlib import Path

import pandas as pd

from bgrasp_pyg.reporting.sentences import (
    describe_method,
    describe_parts,
    describe_recovery,
    describe_scores,
    describe_set_aside,
    printable,
    weight_unit,
)
from bgrasp_pyg.results.agreement import describe_agreement
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.tables import ranking, shown_intervals

_STRONGEST = 5


def terminal_summary(posterior: Posterior, folder: Path) -> str:
    summary, edges = posterior.summary(), posterior.edges()
    verdict = summary["verdict"]
    shown = [verdict["stability"]] + ([verdict["coupling"]] if "coupling" in summary else [])
    shown += [verdict["fit"]] if "misfits" in summary else []
    shown += [verdict["convergence"], verdict["information"]]
    shown += [verdict["prediction"]] if "holdout" in summary else []
    shown += [verdict[key] for key in ("changes", "update") if key in verdict]
    paragraphs = [posterior.problem.text.get("title", ""), describe_method(posterior)]
    paragraphs += describe_parts(posterior) + describe_set_aside(posterior)
    paragraphs += [f"Note: {note}" for note in summary["notes"]]
    paragraphs += [sentence for sentence in shown if sentence not in summary["warnings"]]
    paragraphs += [describe_recovery(summary["recovery"]), *describe_scores(posterior)]
    paragraphs += [f"Warning: {warning}" for warning in summary["warnings"]]
    lines = [*_wrapped(paragraphs), "", *_wrapped([verdict["headline"]])]

    per = f" {unit}" if posterior.info["time_unit"] and (unit := weight_unit(posterior)) else ""
    column = "mean" if posterior.has_uncertainty else "map"
    low, high, kind = shown_intervals(posterior)
    is_linked = posterior.problem.graph.is_unknown and edges["link"].notna().any()
    title = "Strongest edges" + " by link" * bool(is_linked)
    title += f", {changes.period_name(0)}" if (changes := posterior.structure.changes) else ""
    lines += ["", f"{title} ({f'mean and {kind}' if column == 'mean' else 'MAP'}{per}):"]
    strongest = ranking(posterior, edges)[:_STRONGEST]
    names = (
        strongest["source"]
        + (" -> " if posterior.problem.graph.directed else " - ")
        + strongest["target"]
    )
    for name, (_, row) in zip(names, strongest.iterrows(), strict=True):
        interval = f"  [{row[low]:.3g}, {row[high]:.3g}]" if column == "mean" else ""
        value = (
            "faster than one step" if row["faster_than_step"] else f"{row[column]:>7.3g}{interval}"
        )
        if posterior.model.delays:
            value += f"  travel time {row['travel_time']:.3g}"
        if summary["edges_stable"] is not None:
            value += "  stable" if row["stable"] else "  not stable"
        lines.append(f"  {name:<{names.str.len().max()}}  {value}")
    lines += ["", f"Results are in {folder} ({sum(summary['seconds'].values()):.0f} s)."]
    return printable("\n".join(lines))


def applied_summary(posterior: Posterior, folder: Path) -> str:
    gaps = sum(int(own.problem.shown_gaps.sum()) for own in posterior.by_channel().values())
    paragraphs = [describe_agreement(posterior.info["applied"]), *describe_scores(posterior)]
    paragraphs += [f"Note: {note}" for note in posterior.problem.notes]
    paragraphs += [f"filled.csv has the readings with their {gaps:,} gaps filled."] * bool(gaps)
    paragraphs += [f"Warning: {notice}" for notice in posterior.info["notices"]]
    return printable("\n".join([*_wrapped(paragraphs), "", f"Results are in {folder}."]))


def scenario_summary(table: pd.DataFrame, folder: Path) -> str:
    """The nodes that change most, with the interval at the last time."""
    by_node = table.groupby([key for key in ("node", "channel") if key in table], sort=False)
    last, means = by_node.last(), by_node["change"].mean()
    lines = ["The change: on average, and at the last time with its interval"]
    names = {
        key: key if isinstance(key, str) else ", ".join(key)
        for key in means.abs().nlargest(_STRONGEST).index
    }
    width = max(map(len, names.values()))
    for key, name in names.items():
        end = last.loc[key]
        lines.append(
            f"  {name:<{width}}  {means[key]:>+9.3g}  {end['change']:>+9.3g}  "
            f"[{end['change_low']:+.3g}, {end['change_high']:+.3g}]"
        )
    lines += _wrapped([f"Warning: {warning}" for warning in table.attrs["warnings"]])
    return printable("\n".join([*lines, "", f"Results are in {folder}."]))


def _wrapped(paragraphs: list[str]) -> list[str]:
    width = min(shutil.get_terminal_size((100, 0)).columns, 100)
    return [
        textwrap.fill(text, width, subsequent_indent="  ", break_on_hyphens=False)
        for text in paragraphs
        if text
    ]
