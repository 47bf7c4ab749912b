"""What the features do to the weights, and how the weights change from period to period."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from torch import Tensor

from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.model.edge_network import Trained, log_weights
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.parts.changes import CHANGE_SD
from bgrasp_pyg.model.parts.edge_model import EdgeModel
from bgrasp_pyg.results.diagnostics import hdi
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.tables import describe
from bgrasp_pyg.results.wording import first_few

# The sd of u in an edge that changes, and the Beta prior of the share that do.
_SLAB_SD, _SHARE_PRIOR = 0.6, (1.0, 4.0)
_SWEEPS, _WARMUP = 600, 100
_DRAWS_PER_CHANGE = 8


def effect_table(estimate: Estimate) -> pd.DataFrame:
    if "edge_effect" not in estimate.draws:
        raise SettingError('This fit has no effects of features; set model.edge_model="linear".')
    every, contrasts = estimate.problem.graph.feature_names, {}
    firsts = {k: own[0] for own in _categories(estimate.problem.graph).values() for k in own}
    for place, name in enumerate(every):
        # Only differences between categories are identified, so each is given against the first.
        if (first := firsts.get(place)) != place:
            contrasts[name] = 1.0 * (np.arange(len(every)) == place) - (
                np.arange(len(every)) == first
            )
    matrix = np.array([*contrasts.values()]).reshape(-1, len(every)).T
    described = describe(estimate, estimate.draws["edge_effect"] @ matrix)
    if not estimate.has_uncertainty:
        described["mean"] = estimate.mode["edge_effect"] @ matrix
    names = pd.Index(list(contrasts), name="feature")
    return pd.DataFrame({n: described[n] for n in ("mean", "sd", "hdi_low", "hdi_high")}, names)


def _categories(graph: Graph) -> dict[str, list[int]]:
    """The features ``column=category`` of each column. On every edge they add up to one."""
    groups: dict[str, list[int]] = {}
    for place, name in enumerate(graph.feature_names):
        if "=" in name:
            groups.setdefault(name.partition("=")[0], []).append(place)
    assert graph.features is not None
    totals = {column: graph.features[:, own].sum(1) for column, own in groups.items()}
    return {
        column: own for column, own in groups.items() if (totals[column] - 1).abs().max() < 1e-9
    }


def predicted_weights(estimate: Estimate, data: Any) -> Tensor:
    """Medians, aligned with the data's ``edge_index``. Self-loops get 1."""
    kind, own = estimate.model.edge_model, estimate.problem.graph
    if not kind:
        raise SettingError("This fit has no edge_model, so it says nothing of other edges.")
    size = len(data.x) if "x" in data else int(data.edge_index.max()) + 1
    graph = Graph.of(data, data.num_nodes if "num_nodes" in data else size, estimate.model.directed)
    graph = _with_same_features(graph.with_features(data), own, "edge_attr_names" in data)
    if isinstance(kind, Trained):
        if kind.module is None:
            raise SettingError(
                "This result stores your edge_model's parameters but not its code; pass a module "
                "of that architecture as bgrasp_pyg.load(path, edge_model=...)."
            )
        with torch.no_grad():
            logs = log_weights(kind.module, graph)
    else:
        part = next(part for part in estimate.structure.parts if isinstance(part, EdgeModel))
        logs = part.log_factor(graph, estimate.parameters(None).values)
    scale = estimate.info["fixed"].get("w_scale") or np.median(estimate.samples("w_scale"))
    # Weights that were inferred, or that the fit never had, are no prior.
    is_prior = own.prior_weight is not None and "edge_weight_std" not in data
    given = graph.prior_weight if is_prior and graph.prior_weight is not None else 1.0
    return graph.per_column(float(scale) * given * logs.exp(), self_loops=1.0)


def _with_same_features(graph: Graph, own: Graph, is_named: bool) -> Graph:
    """By name where there are names. A category that is absent has the indicator 0."""
    names, wanted = list(graph.feature_names), list(own.feature_names)
    categories = _categories(own)
    indicators = {wanted[place] for places in categories.values() for place in places}
    lacking = [name for name in wanted if name not in names and name not in indicators]
    if graph.features is None or (lacking if is_named else len(names) != len(wanted)):
        raise DataError(f"The edges need the fit's features as edge_attr: {', '.join(wanted)}.")
    if not is_named:
        return graph
    padded = torch.nn.functional.pad(graph.features, (0, 1))
    columns = [names.index(name) if name in names else -1 for name in wanted]
    for column, places in categories.items():
        if (padded[:, columns][:, places].sum(1) < 0.5).any():
            new = [n for n in names if n.startswith(f"{column}=") and n not in wanted]
            raise DataError(
                (f"The fit never saw {first_few(new)}" if new else f"Some edges have no {column!r}")
                + f"; give each edge one of {first_few([wanted[place] for place in places])}."
            )
    return Graph(**vars(graph) | {"features": padded[:, columns], "feature_names": wanted})


def change_table(estimate: Estimate) -> pd.DataFrame:
    if "weight_change" not in estimate.draws:
        raise SettingError("This fit has one weight per edge; set model.weights_by.")
    changes, (source, target) = (
        estimate.samples("weight_change"),
        estimate.problem.graph.edge_ends(),
    )
    periods, flat = changes.shape[1], changes.reshape(len(changes), -1)
    table = pd.DataFrame({"source": source * periods, "target": target * periods})
    table["period"] = np.arange(1, periods + 1).repeat(len(source))
    table["ratio"] = np.exp(np.median(flat, 0))
    table[["ratio_low", "ratio_high", "probability"]] = np.nan
    if estimate.has_uncertainty:
        table["ratio_low"], table["ratio_high"] = np.exp(hdi(flat))
        table["probability"] = change_probabilities(flat)
    part = estimate.structure.changes
    assert part is not None
    names = [part.period_name(number) for number in table["period"]]
    return table.assign(period_name=names, segment=table["period"])


def describe_changes(estimate: Estimate) -> str:
    """Which period the weights are of, and the changes that are more likely than not."""
    if "_changes" not in vars(estimate):
        vars(estimate)["_changes"] = change_table(estimate)
    table, part = vars(estimate)["_changes"], estimate.structure.changes
    assert part is not None
    shown = f"The weights shown are those of the first period ({part.period_name(0)})."
    if not estimate.has_uncertainty:
        return f"{shown} changes.csv has each later period's ratio to them."
    likely = table[table["probability"] > 0.5]
    likely = likely.iloc[np.argsort(-np.abs(np.log(likely["ratio"].to_numpy())))]
    named = [
        f"{row.source!r} - {row.target!r} by a factor of {row.ratio:.2g} ({row.period_name})"
        for row in likely[:5].itertuples()
    ]
    return f"{shown} " + (
        f"Likely changes: {first_few(named, len(likely), separator='; ')}."
        if named
        else "None is likely to have changed."
    )


def describe_update(update: dict[str, Any], edges: pd.DataFrame) -> str:
    """Which weights have left the 95% intervals that they had before the update."""
    ratios = edges["mean"].fillna(edges["map"]) / edges["previous_mean"]
    ranked = np.abs(np.log(ratios)).sort_values(ascending=False).index
    moved = [edge for edge in ranked if edge in set(update["moved"])]

    def named(edge: int) -> str:
        return f"{edges['source'][edge]!r} - {edges['target'][edge]!r} ({ratios[edge] - 1:+.0%})"

    start = f"With {update['rows_added']:,} more rows"
    if not moved:
        return f"{start}, no weight has left its interval. The largest move is {named(ranked[0])}."
    count, listed = (
        f"{len(moved):,} of {len(edges):,}",
        first_few([*map(named, moved[:5])], len(moved)),
    )
    return f"{start}, {count} weights have left their previous 95% intervals: {listed}."


def change_probabilities(draws: np.ndarray) -> np.ndarray:
    """Under a prior by which most changes are zero, from ``draws`` under the wide one.

    The likelihood is about Gaussian in ``u = tanh(change / 2)``, the two weights' difference over
    their sum. The draws give its mean and precision, and Gibbs's sampler does the rest (George and
    McCulloch 1993). With few draws for their number, the changes are taken as independent.
    """
    size, centre = draws.shape[1], draws.mean(0)
    is_joint = len(draws) >= _DRAWS_PER_CHANGE * size
    if is_joint:
        precision = np.linalg.inv(np.atleast_2d(np.cov(draws.T))) * (1 - (size + 1) / len(draws))
        values, vectors = np.linalg.eigh(precision)
        precision = vectors * (values - CHANGE_SD**-2).clip(1e-6) @ vectors.T
    else:
        precision = (1 / draws.var(0) - CHANGE_SD**-2).clip(1e-6)
    at, slopes = np.tanh(centre / 2), 2 * np.cosh(centre / 2) ** 2
    precision = precision * (np.outer(slopes, slopes) if is_joint else slopes**2)
    # At the posterior's centre, the likelihood's slope is the opposite of the prior's.
    pull = (precision @ at if is_joint else precision * at) + slopes * centre / CHANGE_SD**2
    own = (precision.diagonal() if is_joint else precision) + _SLAB_SD**-2
    rng, u, total = np.random.default_rng(0), np.zeros(size), np.zeros(size)
    for sweep in range(_WARMUP + _SWEEPS):
        share = rng.beta(_SHARE_PRIOR[0] + (u != 0).sum(), _SHARE_PRIOR[1] + (u == 0).sum())
        odds = np.log(share / (1 - share)) - np.log(own * _SLAB_SD**2) / 2
        uniform, normal = rng.random(own.shape), rng.standard_normal(own.shape) / np.sqrt(own)
        places: Any = range(size) if is_joint else [slice(None)]
        for k in places:
            u[k] = 0.0
            left = pull[k] - (precision[k] @ u if is_joint else 0.0)
            chance = expit(odds[k] + left**2 / own[k] / 2)
            u[k] = (uniform[k] < chance) * (left / own[k] + normal[k])
            total[k] += chance * (sweep >= _WARMUP)
    return total / _SWEEPS
