"""What-if: a fitted model run without its readings, with and without an intervention."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_number
from bgrasp_pyg._internal.limits import check_memory
from bgrasp_pyg._internal.sizes import DENSE_STEPS_UP_TO
from bgrasp_pyg.errors import DataError, LimitError, SettingError
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results import stability
from bgrasp_pyg.results.caveats import named_edges
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.future import paths_by_node
from bgrasp_pyg.results.original_units import original_readings, undo_paths
from bgrasp_pyg.results.paired_runs import Intervention, paired_runs
from bgrasp_pyg.results.responses import variance_shares
from bgrasp_pyg.results.tables import cell_labels
from bgrasp_pyg.results.wording import first_few

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_CELLS = 200, 40, 5e6
# An edge matters if the change at its source is at least this share of the largest change.
_MATERIAL = 0.1

logger = logging.getLogger("bgrasp_pyg")


def simulate(
    estimate: Estimate,
    edges: pd.DataFrame,
    problem: Problem,
    hold: Any,
    scale: Any,
    level: float,
    stored: Estimate,
) -> pd.DataFrame:
    """``problem`` holds the ``stored`` fit's rows, or others, for which ``estimate`` has levels."""
    check_number("level", level, above=0, below=1)
    _check_supported(estimate, problem)
    rows = np.flatnonzero(problem.columns >= 0)
    factors = _factors(problem, scale)
    held = {} if hold is None else _held(estimate, problem, rows, hold)
    count = int(np.clip(_MOST_CELLS // problem.y[rows].numel(), _FEWEST_DRAWS, _MOST_DRAWS))
    check_memory(160.0 * count * problem.y[rows].numel(), "This simulation", "give fewer times")
    samples = np.linspace(0, estimate.num_samples - 1, count).round().astype(int)
    paths, rng = (
        problem.y.new_empty(2, 2 * count, len(rows), problem.y.size(1)),
        np.random.default_rng(0),
    )
    for period, in_period in estimate.structure.segments(problem).items():
        for number in np.unique(problem.series[rows][in_period[rows]]):
            own = in_period[rows] & (problem.series[rows] == number)
            action = Intervention(factors, {node: path[own] for node, path in held.items()})
            runs = paired_runs(estimate, problem, rows[own], period, action, samples, rng)
            paths[:, :, own] = undo_paths(problem, runs, int(rows[own][0]) - 1)
    table = _table(problem, rows, paths, level)
    has_action = bool(held) or bool((factors != 1).any())
    table.attrs = _caveats(stored, edges, problem, paths, factors, has_action)
    for sentence in table.attrs["warnings"]:
        logger.warning("%s", sentence)
    return table


def _check_supported(estimate: Estimate, problem: Problem) -> None:
    model = estimate.model
    needs = {
        "a series in time": problem.is_stationary,
        "a linear drift and no clamp": not model.has_linear_drift or model.clamp,
        "nodes that are read directly": problem.observation_operator is not None,
        "even time steps, as data.resample gives": len(problem.timeline.steps) != 1,
    }
    if unmet := [need for need, is_unmet in needs.items() if is_unmet]:
        raise SettingError(f"simulate needs {unmet[0]}; change that, or use forecast.")
    if problem.graph.num_nodes > DENSE_STEPS_UP_TO:
        raise LimitError(f"simulate takes up to {DENSE_STEPS_UP_TO} nodes; fit a subgraph.")


def _held(estimate: Estimate, problem: Problem, rows: np.ndarray, hold: Any) -> dict[int, Tensor]:
    """Each held node's values in ``rows``, in the model's units. Counts give their logarithms."""
    paths = paths_by_node(problem, hold, problem.times[rows], "hold")
    held = {node: torch.from_numpy(path) for node, path in paths.items()}
    if estimate.model.readings != "counts":
        return held
    if any((path <= 0).any() for path in held.values()):
        raise DataError("Counts are modelled by their logarithm; hold a node above 0, as at 0.1.")
    return {node: path.log() for node, path in held.items()}


def _factors(problem: Problem, scale: Any) -> Tensor:
    """``[E]``, from ``{(source, target): factor}``."""
    graph, factors = problem.graph, torch.ones(problem.graph.num_edges, dtype=torch.float64)
    places = {pair: edge for edge, pair in enumerate(zip(*graph.edge_ends(), strict=True))}
    if not graph.directed:
        places |= {(target, source): edge for (source, target), edge in places.items()}
    is_mapping = isinstance(scale or {}, Mapping)
    if not is_mapping or not all(isinstance(key, tuple) and len(key) == 2 for key in scale or {}):
        raise SettingError("scale must give a factor for each edge, as in {('a', 'b'): 0.5}.")
    for (source, target), factor in (scale or {}).items():
        if (edge := places.get((str(source), str(target)))) is None:
            raise SettingError(
                f"scale names {source!r} and {target!r}, which is no edge; the edges are "
                f"{first_few(graph.edge_names())}."
            )
        check_number("Each factor of scale", factor, least=0)
        factors[edge] = float(factor)
    return factors


def _table(problem: Problem, rows: np.ndarray, paths: Tensor, level: float) -> pd.DataFrame:
    """``paths`` is ``[2, draws, rows, N]``: without the intervention, and with it."""
    size, tails = paths.size(-1), [(1 - level) / 2, (1 + level) / 2]
    table = cell_labels(problem, rows.repeat(size), np.tile(np.arange(size), len(rows)))
    for names, draws in (
        (("mean", "low", "high"), paths[1].numpy()),
        (("change", "change_low", "change_high"), (paths[1] - paths[0]).numpy()),
    ):
        summaries = (draws.mean(0), *np.quantile(draws, tails, axis=0))
        table |= {name: values.ravel() for name, values in zip(names, summaries, strict=True)}
    return pd.DataFrame(table | {"reading": original_readings(problem).numpy()[rows].ravel()})


def _caveats(
    estimate: Estimate,
    edges: pd.DataFrame,
    problem: Problem,
    paths: Tensor,
    factors: Tensor,
    has_action: bool,
) -> dict[str, Any]:
    """The ``warnings``, and the share of each node's variance that is ``unreached``."""
    warnings, matters = [], np.ones(len(edges), dtype=bool)
    if has_action:
        sizes = ((paths[1] - paths[0]).square().mean((0, 1)) / paths[0].var((0, 1))).sqrt()
        is_moved = (sizes >= _MATERIAL * sizes.nan_to_num(0, 0).max()).numpy()
        ends = problem.graph.edges.numpy()[: 1 if problem.graph.directed else 2]
        matters = is_moved[ends].any(0) | (factors != 1).numpy()
    if not stability.was_checked(estimate):
        warnings.append("This answer rests on weights whose stability was not checked.")
    elif len(shaky := edges[matters & ~edges["stable"]]):
        warnings.append(
            f"This answer rests on weights that are not stable: {named_edges(shaky)}. Its "
            "intervals may be too narrow."
        )
    if (factors != 1).any() and "baseline" in estimate.structure.names:
        warnings.append(
            "Each node's mean level is fitted, and does not follow from the weights. So scaling an "
            "edge changes how departures from those means travel, and not the means themselves."
        )
    unreached = variance_shares(estimate)[["cycles", "covariates", "slow"]].sum(axis=1)
    if has_action and unreached.max() > _MATERIAL:
        warnings.append(
            "Fitted cycles, covariates and slow levels do not travel along edges, so the "
            f"intervention cannot reach {unreached.max():.0%} of the variance at "
            f"{unreached.idxmax()!r}, and {unreached.median():.0%} at the median node."
        )
    return {"warnings": warnings, "unreached": unreached.to_dict()}
