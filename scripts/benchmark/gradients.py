"""One gradient on covid, against its floor and against the paper's method. One thread."""

import numpy as np
import torch
from scipy.linalg.lapack import dsyevd

from bgrasp_pyg._internal.machine import limited_threads
from bgrasp_pyg.fitting.engine import relinearized
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from scripts.benchmark import direct_peer, problems
from scripts.measure import median_seconds, show


def main() -> None:
    data = problems.covid()
    problem, plain = Problem.of(data), problems.plain(data)
    layout = Layout(problem, problems.paper_model())
    latent = Latent(problem, layout)
    point = torch.from_numpy(np.random.default_rng(0).standard_normal(latent.dim))
    x, tracked = point[: layout.dim], point.clone().requires_grad_()
    collapsed = relinearized(Spectral(problem, layout), x)
    laplacian = layout.process(layout.unpack(x)).laplacian
    array = laplacian.numpy()

    with limited_threads(1):
        gradient, in_torch, in_lapack = median_seconds(
            lambda: collapsed.value_and_grad(x),
            lambda: torch.linalg.eigh(laplacian),
            lambda: dsyevd(array, lower=True),
            calls=500,
        )
        (compiled,) = median_seconds(lambda: latent.value_and_grad(point), calls=200)
        (direct,) = median_seconds(
            lambda: direct_peer.potential(plain, tracked).backward(), calls=2
        )
    pairs = {
        "collapsed gradient / LAPACK's eigh of its Laplacian": (gradient, in_lapack),
        "collapsed gradient / torch.linalg.eigh": (gradient, in_torch),
        "autograd through Newton / latent gradient": (direct, compiled),
    }
    rows = [
        {"": name, "ms": 1e3 * a, "against ms": 1e3 * b, "ratio": a / b}
        for name, (a, b) in pairs.items()
    ]
    show("Gradients on covid", rows)
