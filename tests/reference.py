"""Expected values on a six-node graph, from separate dense NumPy and SciPy code."""

import json
from pathlib import Path

import numpy as np
import torch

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
