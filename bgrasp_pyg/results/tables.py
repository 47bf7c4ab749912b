"""A fit's tables."""

import numpy as np
import pandas as pd

from bgrasp_pyg.results.diagnostics import ess_bulk, hdi, r_hat
from bgrasp_pyg.results.estimate import Estimate

_SUMMARY_COLUMNS = ("mean", "sd", "hdi_low", "hdi_high", "ess_bulk", "r_hat")


def edge_table(estimate: Estimate) -> pd.DataFrame:
    graph = estimate.problem.graph
    source, target = graph.edge_ends()
    described = describe(estimate, estimate.draws["weight"])
    table = pd.DataFrame({"source": source, "target": target, "map": estimate.mode["weight"]})
    for name in _SUMMARY_COLUMNS[:4]:
        table[name] = described[name]
    table[["log_mean", "log_sd", "contraction"]] = np.nan
    if estimate.has_uncertainty:
        logs = np.log(estimate.samples("weight"))
        table["log_mean"], table["log_sd"] = logs.mean(0), logs.std(0, ddof=1)
        if "x" in estimate.draws:
            table["contraction"] = 1 - estimate.samples("x").var(0, ddof=1)
    table["ess_bulk"], table["r_hat"] = described["ess_bulk"], described["r_hat"]
    if estimate.problem.true_weight is not None:
        table["truth"] = estimate.problem.true_weight.numpy()
    return table


def parameter_table(estimate: Estimate) -> pd.DataFrame:
    """A row for each inferred scalar, then for each node's baseline and noise factor."""
    names = estimate.inferred_scalars
    vectors = [name for name in ("baseline", "noise_factor") if name in estimate.draws]
    columns = [estimate.draws[name][..., None] for name in names]
    columns += [estimate.draws[name] for name in vectors]
    modes = [np.atleast_1d(estimate.mode[name]) for name in names + vectors]
    labels = names + [f"{n}[{node}]" for n in vectors for node in estimate.problem.channel_names]
    draws = np.concatenate([estimate.draws["weight"][..., :0], *columns], axis=2)
    described = {"map": np.concatenate([[], *modes]), **describe(estimate, draws)}
    return pd.DataFrame(described, index=pd.Index(labels, name="parameter"))


def describe(estimate: Estimate, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Summaries of ``[chain, draw, variable]``; NaN where the method cannot give one."""
    described = {name: np.full(draws.shape[2], np.nan) for name in _SUMMARY_COLUMNS}
    if estimate.has_uncertainty:
        flat = draws.reshape(estimate.num_samples, draws.shape[2])
        described["hdi_low"], described["hdi_high"] = hdi(flat)
        described.update(mean=flat.mean(0), sd=flat.std(0, ddof=1))
    if estimate.is_markov_chain:
        described.update(ess_bulk=ess_bulk(draws), r_hat=r_hat(draws))
    return described


def path_table(estimate: Estimate, name: str) -> pd.DataFrame:
    """The mean and sd of ``state``, ``fitted`` or ``forcing``, a row per time and node."""
    problem = estimate.problem
    rows = problem.columns >= 0
    if name == "forcing":
        rows = problem.timeline.dt[:, 0].numpy() > 0
    nodes = problem.channel_names if name == "fitted" else problem.graph.node_names
    labels = {"series": problem.series, "time": problem.times, "date": problem.dates}
    table = {
        key: values[rows].repeat(len(nodes)) for key, values in labels.items() if values is not None
    }
    table["node"] = np.tile(np.array(nodes, dtype=object), rows.sum())
    for part in ("mean", "sd"):
        table[part] = estimate.paths[f"{name}_{part}"][rows].ravel()
    return pd.DataFrame(table)
