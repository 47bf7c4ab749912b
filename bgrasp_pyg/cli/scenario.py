"""A what-if run from the command line: its settings, its files and its closing lines."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bgrasp_pyg._internal.spreadsheet import write_csv
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.reporting.monitoring_figures import scenario_figure
from bgrasp_pyg.reporting.style import figure_style, save
from bgrasp_pyg.reporting.terminal import scenario_summary
from bgrasp_pyg.results.posterior import Posterior

FILES = ("scenario.csv", "figures/scenario.png")


def simulated(fitted: Posterior, data: Any, settings: Mapping[str, Any]) -> pd.DataFrame:
    scale = settings["scale"]
    factors = None if scale is None else _factors(scale, fitted.problem.graph.node_names)
    logging.getLogger("bgrasp_pyg").setLevel(logging.ERROR)  # The closing lines give the warnings.
    return fitted.simulate(data, settings["hold"], factors, settings["level"] or 0.9)


def write(table: pd.DataFrame, folder: Path, with_figure: bool) -> str:
    """Writes the `FILES`, and returns the text for the terminal."""
    write_csv(table, folder / FILES[0])
    (folder / FILES[1]).unlink(missing_ok=True)
    if with_figure:
        with figure_style():
            save(scenario_figure(table), folder / FILES[1])
    return scenario_summary(table, folder)


def _factors(given: Any, names: list[str]) -> dict[tuple[str, str], Any]:
    """From ``[[a,b,0.5]]``, ``{a:{b:0.5}}`` or ``{a-b:0.5}``."""
    rows = given if isinstance(given, list) else []
    rows = [rows] if rows and not isinstance(rows[0], list) else rows
    for key, value in given.items() if isinstance(given, Mapping) else ():
        if isinstance(value, Mapping):
            rows += [[key, target, factor] for target, factor in value.items()]
            continue
        # A name may itself hold a hyphen, so each cut is tried.
        cuts = [
            (str(key)[: m.start()], str(key)[m.end() :])
            for m in re.finditer(r" ?(->|[-/|,]) ?", str(key))
        ]
        rows.append(
            next(
                ([*ends, value] for ends in cuts if set(ends) <= set(names)),
                [*cuts[0], value] if cuts else [],
            )
        )
    if not rows or any(not isinstance(row, list) or len(row) != 3 for row in rows):
        raise SettingError(
            "scale must list edges with their factors, as in scale=[[hall,den,0.5]]."
        )
    return {(str(source), str(target)): factor for source, target, factor in rows}
