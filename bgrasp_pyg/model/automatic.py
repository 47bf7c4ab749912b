"""The weak priors that ``"auto"`` stands for. docs/rules.md tables them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.model.model import SCALARS
from bgrasp_pyg.model.parts.baseline import unknown_level
from bgrasp_pyg.model.parts.sparse_weights import present_share
from bgrasp_pyg.model.priors import LogNormal, Prior
from bgrasp_pyg.model.scales import Scales
from bgrasp_pyg.model.structure import Structure

# In units of the signal's size.
FIRST_STATE_SD = 3.0
# How much the features leave unexplained is not known in advance.
_SPREAD_ABOUT_FEATURES = LogNormal(0.5, 0.7)
# K is a rate, so kappa and the weights scale as time^(-power / alpha).
_TIME_POWERS = {"kappa": 1, "w_scale": 2}


@dataclass(frozen=True)
class ScalarPriors:
    """``time_powers`` is empty unless alpha is inferred: `Layout` then applies the factor."""

    priors: dict[str, Prior]
    fixed: dict[str, float]
    time_powers: dict[str, float]


def scalar_priors(structure: Structure, scales: Scales) -> ScalarPriors:
    model, unused = structure.model, _unused_scalars(structure)
    if model.noise_std == 0:
        raise SettingError("noise_std=0 can be simulated but not fitted; use a small number.")
    settled = ScalarPriors({}, {}, {})
    for name in SCALARS:
        value = getattr(model, name)
        if name == "spread" and value == 1 and "edge_model" in structure.names:
            value = _SPREAD_ABOUT_FEATURES
        if isinstance(value, str):
            value = _automatic(name, structure, scales)
            if name in _TIME_POWERS and isinstance(value, LogNormal):
                if isinstance(model.alpha, float):
                    factor = _time_unit(structure, scales) ** (-_TIME_POWERS[name] / model.alpha)
                    value = LogNormal(value.median * factor, value.sigma)
                else:
                    settled.time_powers[name] = _TIME_POWERS[name]
        if not isinstance(value, Prior):
            settled.fixed[name] = value
        elif name in unused:
            settled.fixed[name] = value.value_and_slope(0.0)[0]
        else:
            settled.priors[name] = value
    return settled


def first_state_prior(structure: Structure, scales: Scales) -> tuple[Tensor, float]:
    """The mean ``[N]`` and the sd of a first state that is not known."""
    problem, has_baseline = structure.problem, "baseline" in structure.names
    zeros, sd = problem.y.new_zeros(problem.graph.num_nodes), FIRST_STATE_SD * scales.signal
    if problem.observation_operator is not None:
        offset = 0.0 if has_baseline else float(scales.level.abs().max())
        return zeros, (sd + offset) / float(problem.observation_operator.norm(dim=1).mean())
    if has_baseline:
        return zeros, sd
    level = scales.level / scales.sizes if "gain" in structure.names else scales.level
    return level, sd + float(unknown_level(problem, scales).max())


def _automatic(name: str, structure: Structure, scales: Scales) -> float | Prior:
    problem, graph = structure.problem, structure.problem.graph
    if name == "noise_std":
        if problem.noise_std is not None:
            return float(problem.noise_std.mean())
        if problem.noise_cov is not None:
            return float(problem.noise_cov.diagonal().sqrt().mean())
        varies = (structure.signal() - scales.level).abs() > 1e-14 * scales.level.abs()
        if not (problem.is_stationary or torch.any(varies)):
            raise DataError(
                "No node's readings ever change, so their noise cannot be inferred; check the "
                "series, or give noise_std a number."
            )
        return LogNormal(0.25 * scales.change, 1.0)
    if name == "forcing_scale":
        return LogNormal(scales.change / scales.time ** (0.5 + structure.model.inertia), 1.5)
    if name == "kappa":
        return LogNormal(0.3, 1.0)
    if structure.model.normalization == "sym" or graph.num_edges == 0:
        return 1.0
    total = graph.num_edges if graph.prior_weight is None else float(graph.prior_weight.sum())
    degree = total * (1 if graph.directed else 2) / graph.num_nodes
    if "sparse_weights" in structure.names:
        # Were a present edge free to be tiny, "present" would mean nothing.
        return LogNormal(0.4 / (degree * present_share(problem)), 0.7)
    return LogNormal(0.4 / degree, 2.0)


def _time_unit(structure: Structure, scales: Scales) -> float:
    """One over the size of K at which a node would change much within a step."""
    capacity, unit = structure.problem.capacity, scales.time ** (1 + structure.model.inertia)
    return unit if capacity is None else unit / float(capacity.log().mean().exp())


def _unused_scalars(structure: Structure) -> set[str]:
    problem, model, unused = structure.problem, structure.model, set()
    if model.reaction == "none":
        unused |= {"beta"}
    if model.reaction not in ("sis", "linearized"):
        unused |= {"psi", "gamma"}
    if model.forcing == "white" or problem.is_stationary:
        unused |= {"forcing_kappa", "forcing_alpha"}
    if problem.is_stationary:
        unused |= {"forcing_scale"}
    if model.delays:
        unused |= {"kappa"}
    if problem.graph.num_edges == 0:
        unused |= {"w_mean", "w_scale", "spread"}
    return unused
