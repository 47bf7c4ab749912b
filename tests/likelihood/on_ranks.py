"""Run by test_distributed.py on several ranks. Rank 0 prints each density's errors as JSON."""

import copy
import json
import sys
import threading

import numpy as np
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.fitting import ddp
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.likelihood.distributed import leading
from bgrasp_pyg.likelihood.gaps import guess_from_neighbours
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.segmented import Segmented
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.likelihood.stationary import Stationary
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from tests.reference import reference_graph

SIS = {"reaction": "sis", "kappa": 1.0, "w_scale": 1.0}


def joint(problem, layout):
    return General(problem, layout, gap_guess=guess_from_neighbours(problem, layout.scales))


def completed(problem, layout):
    density = Completed(joint(problem, layout))
    density.redraw(layout.start(), np.random.default_rng(0))
    return density


def surrogate(problem, layout):
    return Spectral(problem, layout).relinearized(layout.start())


# Each has a solver, the model's settings, the lengths of the series, and the data's features.
CASES = {
    "sparse": (Sparse, {}, [13], ()),
    "sparse, by FFT": (Sparse, {}, [310], ()),
    "sparse, with few probes": (lambda *given: Sparse(*given, probes=4), {}, [13], ()),
    "sparse, adjusted": (lambda *given: Sparse(*given).adjusted(), {}, [4, 5, 4], ()),
    "sparse, known": (Sparse, {"reaction": "linearized"}, [6, 9], ("known",)),
    "sparse, gaps": (Sparse, {"periods": [0.3], "weights": "sparse"}, [13, 5], ("gaps",)),
    "sparse, drivers": (Sparse, {"drivers": 2, "per_node": ["gain"]}, [7, 1, 7], ()),
    "spectral": (Spectral, {}, [5, 9, 4, 6], ("gaps",)),
    "spectral, surrogate": (surrogate, SIS, [5, 9, 4], ("known",)),
    "general": (General, {"memory": True, "levels": "per_series"}, [5, 9, 4], ()),
    "general, long": (General, {"drivers": 1, "periods": [0.3]}, [400, 300, 350], ()),
    "general, filtered": (General, {"bursts": True, "directed": True}, [5, 9, 4], ("gaps",)),
    "general, unknown gaps": (joint, {"bursts": "per_node"}, [5, 9, 4], ("gaps",)),
    "completed": (completed, {"drivers": 1}, [5, 9, 4], ("gaps",)),
    "segmented": (Segmented, {"weights_by": "series"}, [5, 9, 4, 6], ()),
    "latent": (Latent, {**SIS, "clamp": (0, 5)}, [5, 9, 4], ("known", "gaps")),
    "stationary": (Stationary, SIS, [7], ("snapshots",)),
}


def build(solver, settings, lengths, features):
    torch.manual_seed(0)
    data, model = reference_graph(), bg.Model(**settings)
    data.y = 0.3 + 0.1 * torch.randn(6, sum(lengths)).double()
    if "snapshots" in features:
        data.source = torch.rand_like(data.y)
    else:
        data.t = 0.05 * torch.cat([torch.arange(length).double() for length in lengths])
        data.series = torch.arange(len(lengths)).repeat_interleave(torch.tensor(lengths))
    if "known" in features:
        data.initial_state = torch.rand(6, len(lengths))
    if "gaps" in features:
        data.y[1, :5] = data.y[2, -2] = torch.nan
    problem = Problem.of(data, model.directed)
    return solver(problem, Layout(problem, model))


class FailsOnOneRank(Sparse):
    def log_likelihood(self, parameters, extra):
        if self.ranks and self.ranks.index == 1:
            raise NumericalError("only on rank 1")
        return super().log_likelihood(parameters, extra)


def compare(distributed):
    found = {}
    try:
        density = build(FailsOnOneRank, {}, [13], ())
        density.value_and_grad(density.start())
    except NumericalError as error:
        found["failure"] = str(error)
    try:
        density.lock = threading.Lock()
        copy.copy(density).value_and_grad(density.start())
    except TypeError as error:
        found["unpicklable"] = str(error)
    for name, case in CASES.items():
        density = build(*case)
        position = 0.4 * torch.randn(density.dim).double()
        with leading(None):
            value, gradient = copy.copy(density).value_and_grad(position)
        summed, slopes = density.value_and_grad(position)
        own = distributed._share.density
        held = own.frequencies.series if isinstance(own, Sparse) else own.problem.y
        found[name] = {
            "value": abs(summed / value - 1),
            "gradient": float((slopes - gradient).abs().max() / gradient.abs().max()),
            "share": len(held) / len(density.problem.y),
        }
    return found


if __name__ == "__main__":
    trainer = {"strategy": "ddp", "accelerator": "cpu", "devices": int(sys.argv[1])}
    with ddp.launched(trainer) as distributed:
        if distributed.ranks.index:
            ddp.follow(distributed)
        else:
            print(json.dumps(compare(distributed)))
