"""Small problems that between them take every branch of the likelihoods."""

import numpy as np
import torch

from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.priors import HalfNormal, LogNormal, Uniform
from bgrasp_pyg.model.problem import Problem
from tests.reference import WEIGHTS, both_ways, reference_graph, tensor

EVERY_SCALAR = {
    "alpha": Uniform(1, 4),
    "w_mean": HalfNormal(0.2),
    "spread": LogNormal(1, 0.2),
    "forcing": "whittle_matern",
    "forcing_kappa": LogNormal(1, 0.3),
    "forcing_alpha": Uniform(0.5, 2),
}
FIXED = {"kappa": 1.0, "w_scale": 1.0}
# Each has the model's settings, then the data's features.
CASES = {
    "default": ({}, ()),
    "every_scalar": (EVERY_SCALAR, ("weights",)),
    "implicit_sis": ({**FIXED, "reaction": "sis", "normalization": "sym"}, ("known",)),
    "implicit_shaped": ({**EVERY_SCALAR, "reaction": "linearized", "scheme": "implicit"}, ("two",)),
    "semi_implicit": ({**FIXED, "reaction": "sis", "scheme": "semi_implicit"}, ("uneven", "two")),
    "explicit": ({**FIXED, "reaction": "linearized", "scheme": "explicit"}, ("known", "two")),
    "exact_uneven": ({"reaction": "linearized", "baseline": True}, ("uneven", "known")),
    "reaction_scalars": (
        {"reaction": "sis", "beta": LogNormal(1), "psi": Uniform(2, 3), "gamma": Uniform(0, 1)},
        (),
    ),
    "irregular": ({"reaction": "linearized"}, ("uneven", "irregular")),
    "settling": ({**FIXED, "reaction": "sis", "forcing_scale": 1.0}, ("long", "known")),
    "settling_twice": ({"forcing_scale": LogNormal(1)}, ("long", "two", "pause")),
    "own_reaction": ({**FIXED, "reaction": torch.sin, "baseline": True}, ("uneven",)),
    "ring": ({**FIXED, "spread": 0.0}, ("ring",)),
    "gaps": ({}, ("gaps", "uneven", "two")),
    "noise_per_node": ({"noise_per_node": True}, ("levels", "long")),
    "operator": ({"noise_std": LogNormal(0.1)}, ("operator", "gaps", "known")),
}


def build(name):
    """The problem, its layout and a position away from the prior's centre."""
    settings, features = CASES[name]
    torch.manual_seed(1)
    data, count = (
        reference_graph(),
        90 if "long" in features else 15 if "irregular" in features else 9,
    )
    channels = 4 if "operator" in features else 6
    data.y = 0.3 + 0.1 * torch.randn(channels, count).double()
    steps = tensor(np.resize([0.05, 0.05, 0.1, 0.03] if "uneven" in features else [0.05], count))
    data.t = (steps + 0.02 * torch.rand(count) if "irregular" in features else steps).cumsum(0)
    if "pause" in features:
        data.t[70:] += 0.3
    if "two" in features:
        data.series = (torch.arange(count) >= count // 2 + 1).long()
    if "known" in features:
        data.initial_state = torch.rand(6, 2 if "two" in features else 1)
    if "weights" in features:
        data.edge_weight = WEIGHTS.repeat(2)
    if "ring" in features:
        data.edge_index = both_ways(torch.stack([torch.arange(6), torch.arange(6).roll(1)]))
    if "gaps" in features:
        data.y[1, 2:4] = data.y[:, 6] = data.y[3] = data.y[0, 0] = torch.nan
    if "levels" in features:
        data.noise_std = 0.05 + 0.1 * torch.rand(6)
    if "operator" in features:
        data.observation_operator = torch.rand(4, 6)
        data.noise_cov = 0.01 * (torch.eye(4) + 0.5)
    problem = Problem.of(data)
    layout = Layout(problem, Model(**settings))
    return problem, layout, 0.4 * torch.randn(layout.dim).double()
