"""The two problems that every sampler gets."""

from dataclasses import dataclass

import numpy as np
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg.datasets import Covid, planar_graph
from bgrasp_pyg.model.problem import Problem

PSI, GAMMA = 2.5, 1.0


@dataclass(frozen=True)
class Plain:
    """A problem as the peers take it. Its model is "sym", kappa 1, alpha 4, SIS, Gamma = I."""

    edges: np.ndarray
    y: np.ndarray
    first: np.ndarray
    dt: float
    noise_std: float
    beta: float = 0.01


def paper_model(**changes: float) -> bg.Model:
    settings = {"kappa": 1, "alpha": 4, "beta": Plain.beta, "forcing_scale": 1, **changes}
    return bg.Model(normalization="sym", reaction="sis", **settings)  # type: ignore[arg-type]


def covid() -> Data:
    return Covid()[0]


def informative() -> Data:
    """A small graph, with a series long and clean enough to inform its weights."""
    graph, noise_std = planar_graph(12), 0.1
    data = bg.simulate(
        graph, paper_model(noise_std=noise_std), steps=300, dt=0.2, initial_state=np.zeros(12)
    )
    data.noise_std = noise_std
    return data


def plain(data: Data) -> Plain:
    problem = Problem.of(data)
    (dt,) = problem.timeline.steps
    first = data.initial_state.numpy()
    return Plain(problem.graph.edges.numpy(), problem.y[1:].numpy(), first, dt, data.noise_std)
