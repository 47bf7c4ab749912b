"""Expected values on a six-node graph, from separate dense NumPy and SciPy code."""

import json
from pathlib import Path

import numpy as np
import torch
from torch_geometric.data import Data

from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem

REFERENCE = json.loads((Path(__file__).parent / "data" / "reference.json").read_text())
INPUTS = REFERENCE["inputs"]


def tensor(values):
    return torch.from_numpy(np.array(values, dtype=float))


def both_ways(edges):
    return torch.cat([edges, edges.flip(0)], dim=1)


EDGES = torch.tensor(INPUTS["edges"]).T
WEIGHTS = tensor(INPUTS["x"]).exp()
F0 = tensor(INPUTS["f0"])


def case_id(case):
    return "-".join(str(value) for value in case.values() if not isinstance(value, list | float))


def reference_graph():
    return Data(edge_index=both_ways(EDGES), num_nodes=INPUTS["num_nodes"])


def reference_model(case):
    forcing = {"forcing_scale": float(case.get("forcing", "0.3 I").split()[0].strip("(I") or 1)}
    if case.get("forcing") == "(I + L)^-2":
        forcing["forcing"] = "whittle_matern"
    named = {key: case[key] for key in ("reaction", "scheme", "clamp", "beta") if key in case}
    fixed = {"normalization": "sym", "kappa": 1, "alpha": 4, "noise_std": INPUTS["noise_std"]}
    return Model(**fixed, **forcing, **named)


def reference_data(key="y"):
    data = reference_graph()
    data.y, data.initial_state = tensor(INPUTS[key]).T, F0
    data.t = INPUTS["dt"] * torch.arange(1.0, 5, dtype=torch.float64)
    return data


def reference_process(case):
    layout = Layout(Problem.of(reference_data()), reference_model(case))
    return layout.process(layout.unpack(tensor(INPUTS["x"])))
