"""A fit's tables."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from bgrasp_pyg.inference.running.convergence import diagnose
from bgrasp_pyg.model.parts.sparse_weights import presence, prior_variance
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.diagnostics import hdi
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.findings import chance_of_coupling, shows_robust, withholds_probability
from bgrasp_pyg.results.physical import delay_columns
from bgrasp_pyg.results.stability import stability_columns

_SUMMARY_COLUMNS = ("mean", "sd", "hdi_low", "hdi_high", "ess_bulk", "r_hat")
# A difference between two nodes that falls by exp(-10) in one step leaves no trace of its rate.
_FASTEST_RESOLVED = 10.0
_DRAWS_FOR_SHARES = 200
_LINKS_PER_NODE = 3


def edge_table(estimate: Estimate) -> pd.DataFrame:
    graph = estimate.problem.graph
    source, target = graph.edge_ends()
    described = describe(estimate, estimate.draws["weight"])
    if "weight_low" in estimate.paths:
        described |= {f"hdi_{end}": estimate.paths[f"weight_{end}"] for end in ("low", "high")}
    table = pd.DataFrame({"source": source, "target": target, "map": estimate.mode["weight"]})
    for name in _SUMMARY_COLUMNS[:4]:
        table[name] = described[name]
    table[["log_mean", "log_sd", "contraction"]] = np.nan
    if estimate.has_uncertainty:
        logs = np.log(estimate.samples("weight"))
        table["log_mean"], table["log_sd"] = logs.mean(0), logs.std(0, ddof=1)
        if "x" in estimate.draws:
            sparse = estimate.info["priors"].get("edge_odds")
            before = prior_variance(sparse["median"]) if sparse else 1.0
            table["contraction"] = 1 - estimate.samples("x").var(0, ddof=1) / before
    table["ess_bulk"], table["r_hat"] = described["ess_bulk"], described["r_hat"]
    if estimate.problem.true_weight is not None:
        table["truth"] = estimate.problem.true_weight.numpy()
    table["share"], table[["probability", "direction"]] = _shares(estimate), np.nan
    if "edge_odds" in estimate.draws and not withholds_probability(estimate):
        x, odds = (torch.from_numpy(estimate.samples(name)) for name in ("x", "edge_odds"))
        table["probability"] = (
            chance_of_coupling(estimate)
            * presence(x, odds, graph.prior_probability).mean(0).numpy()
        )
    if graph.directed and estimate.has_uncertainty:
        weights, others = estimate.samples("weight"), graph.reversed_edges()
        table["direction"] = np.where(others >= 0, (weights > weights[:, others]).mean(0), np.nan)
    # Each end moves away from the median, in logarithms, by the jackknife's factor.
    middle, factor = np.median(estimate.samples("weight"), 0), estimate.paths.get("robust_factor")
    robust = {
        f"robust_{end}": np.nan
        if factor is None
        else middle * np.exp((factor * np.log(table[f"hdi_{end}"] / middle)).clip(-700, 700))
        for end in ("low", "high")
    }
    limit = fastest_weight(estimate)
    table = _censored(table, limit).assign(link=estimate.paths.get("link", np.nan), **robust)
    table["robust_low"] = table["robust_low"].clip(upper=table["hdi_low"])
    table["robust_high"] = table["robust_high"].clip(upper=limit).clip(lower=table["hdi_high"])
    table = table.join([stability_columns(estimate, table), delay_columns(estimate)])
    previous = estimate.paths.get("previous_weight")
    return table if previous is None else table.assign(previous_mean=previous)


def shown_intervals(estimate: Estimate) -> tuple[str, str, str]:
    """The columns of the weights' intervals that a reader should see, and their name."""
    if shows_robust(estimate):
        return "robust_low", "robust_high", "robust 95% interval"
    return "hdi_low", "hdi_high", "95% HDI"


def certainty_column(estimate: Estimate, edges: pd.DataFrame) -> str:
    """The column that best says whether an edge is there, or else whether its weight is known."""
    if estimate.problem.graph.is_unknown and edges["link"].notna().all():
        return "link"
    return "probability" if edges["probability"].notna().all() else "contraction"


def clear_links(estimate: Estimate, edges: pd.DataFrame, least: int = 1) -> np.ndarray:
    """The mask of the pairs whose ``link`` is no chance, each in its stronger direction, and
    of at least ``least`` pairs."""
    ranked = ranking(estimate, edges)
    ranked = ranked[~(ranked["direction"] < 0.5)]
    count = int((~(ranked["link"] <= estimate.info.get("link_threshold", 0.0))).sum())
    count = min(max(count, least), _LINKS_PER_NODE * estimate.problem.graph.num_nodes)
    return edges.index.isin(ranked.index[:count])


def ranking(estimate: Estimate, edges: pd.DataFrame) -> pd.DataFrame:
    """The strongest edges first; with no edge list, by their ``link``."""
    order = ["mean" if estimate.has_uncertainty else "map"]
    order = ["link", *order] if estimate.problem.graph.is_unknown else order
    return edges.sort_values(order, ascending=False, kind="stable")


def fastest_weight(estimate: Estimate) -> float:
    """The largest weight that the shortest time step can tell from an infinite one."""
    model, problem = estimate.model, estimate.problem
    if problem.is_stationary or model.normalization or model.effective_scheme != "exact":
        return np.inf
    if model.delays:  # The travel time, and not the weight, sets an edge's pace.
        return np.inf
    capacity = estimate.mode.get("capacity", problem.capacity)
    scale = 1.0 if capacity is None else float(capacity.max())
    if model.inertia:  # A faster oscillation would have under two readings to a cycle.
        return scale * (np.pi / min(problem.timeline.steps)) ** 2
    alpha = estimate.info["fixed"].get("alpha") or float(estimate.samples("alpha").mean())
    ends_pulled = 1 if problem.graph.directed else 2
    return scale * (_FASTEST_RESOLVED / min(problem.timeline.steps)) ** (2 / alpha) / ends_pulled


def _censored(table: pd.DataFrame, limit: float) -> pd.DataFrame:
    """A weight past the limit is only known to be at least that."""
    is_fast = table["log_mean"].fillna(np.log(table["map"])) > np.log(limit)
    columns = ["map", "mean", "hdi_low", "hdi_high"]
    table.loc[is_fast, columns] = table.loc[is_fast, columns].clip(upper=limit)
    table.loc[is_fast, "sd"] = np.nan
    return table.assign(faster_than_step=is_fast)


def _shares(estimate: Estimate) -> np.ndarray:
    """Each weight over its target's total rate, ``kappa^2 + degree``; or both ends' mean."""
    graph, total = estimate.problem.graph, 0.0
    ends = graph.edges.numpy()[1:] if graph.directed else graph.edges.numpy()
    samples = range(0, estimate.num_samples, max(estimate.num_samples // _DRAWS_FOR_SHARES, 1))
    for sample in samples:
        weights = estimate.samples("weight")[sample]
        degree = sum(np.bincount(end, weights, graph.num_nodes) for end in ends)
        draws: dict[str, Any] = {
            n: estimate.samples(n)[sample] for n in ("kappa", "decay_factor") if n in estimate.draws
        }
        values: dict[str, Any] = {"decay_factor": 1.0, **estimate.info["fixed"], **draws}
        decay = values["kappa"] ** 2 * values["decay_factor"]
        rates = degree * (1 + decay) if estimate.model.normalization else degree + decay
        total += (weights / rates[ends]).mean(0)
    return np.asarray(total) / len(samples)


def parameter_table(estimate: Estimate) -> pd.DataFrame:
    """A row for each inferred scalar, and then for each entry of the parts' arrays."""
    names, blocks = estimate.inferred_scalars, estimate.blocks
    labels, arrays = list(names), [n for n in estimate.draws if n not in ("weight", "x", *names)]
    arrays = [name for name in arrays if name not in blocks or not blocks[name].rotates]
    for name in arrays:
        dims = dims_of(estimate, name).values()
        labels += [f"{name}[{', '.join(place)}]" for place in itertools.product(*dims)]
    chains, length, _ = estimate.draws["weight"].shape
    columns = [estimate.draws[name].reshape(chains, length, -1) for name in names + arrays]
    modes = [np.ravel(estimate.mode[name]) for name in names + arrays]
    draws = np.concatenate([estimate.draws["weight"][..., :0], *columns], axis=2)
    described = {"map": np.concatenate([[], *modes]), **describe(estimate, draws)}
    return pd.DataFrame(described, index=pd.Index(labels, name="parameter"))


def dims_of(estimate: Estimate, name: str) -> Mapping[str, Sequence[str]]:
    """The dimensions of one of the parts' quantities, with their labels."""
    if name in estimate.blocks:
        return estimate.blocks[name].dims
    return {"node": estimate.problem.graph.node_names} if estimate.draws[name].ndim > 2 else {}


def describe(estimate: Estimate, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Summaries of ``[chain, draw, variable]``; NaN where the method cannot give one."""
    described = {name: np.full(draws.shape[2], np.nan) for name in _SUMMARY_COLUMNS}
    if estimate.has_uncertainty:
        flat = draws.reshape(estimate.num_samples, draws.shape[2])
        described["hdi_low"], described["hdi_high"] = hdi(flat)
        described.update(mean=flat.mean(0), sd=flat.std(0, ddof=1))
    if estimate.is_markov_chain:
        described["r_hat"], described["ess_bulk"] = diagnose(draws)
    return described


def cell_labels(problem: Problem, rows: np.ndarray, channels: np.ndarray) -> dict[str, np.ndarray]:
    return problem.row_labels(rows) | {
        "node": np.array(problem.channel_names, dtype=object)[channels]
    }


def set_aside_table(estimate: Estimate) -> pd.DataFrame:
    problem = estimate.problem
    rows, channels = np.nonzero(
        estimate.paths.get("set_aside", False) & (problem.columns >= 0)[:, None]
    )
    table = cell_labels(problem, rows, channels)
    table["reading"] = problem.y.numpy()[rows, channels]
    return pd.DataFrame({**table, "fitted": estimate.paths["fitted_mean"][rows, channels]})


def path_table(estimate: Estimate, name: str) -> pd.DataFrame:
    """The mean and sd of ``state``, ``fitted`` or ``forcing``, a row per time and node."""
    problem = estimate.problem
    rows = problem.columns >= 0
    if name == "forcing":
        rows = rows & (problem.timeline.dt[:, 0].numpy() > 0)
    nodes = problem.channel_names if name == "fitted" else problem.graph.node_names
    table = problem.row_labels(np.flatnonzero(rows).repeat(len(nodes)))
    table["node"] = np.tile(np.array(nodes, dtype=object), rows.sum())
    for part in ("mean", "sd"):
        table[part] = estimate.paths[f"{name}_{part}"][rows].ravel()
    return pd.DataFrame(table)
