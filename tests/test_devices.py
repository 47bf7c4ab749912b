"""No torch path may create a tensor anywhere but on its inputs' device.

With "meta" as the default device and the inputs on the CPU, such a tensor makes the call fail.
"""

import pytest
import torch
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.dynamics.sparse_stepper import SparseStepper
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.likelihood.stationary import Stationary
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.nn import WhittleMatern
from tests.likelihood.cases import build
from tests.likelihood.test_collapsed import GeneralInTorch
from tests.problems import diffusion, quiet_fit
from tests.reference import EDGES, F0, WEIGHTS, both_ways, reference_graph, reference_model

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


def stationary(problem, layout):
    model = reference_model({"reaction": "sis", "beta": 0.1})
    problem = Problem.of(bg.simulate(reference_graph(), model, source=F0))
    return Stationary(problem, Layout(problem, model))


def latent(problem, layout):
    return Latent(problem, layout, compiled=False)


DENSITIES = pytest.mark.parametrize(
    ("make", "name"),
    [
        *((Spectral, name) for name in ("every_scalar", "implicit_sis", "explicit", "gaps")),
        *((GeneralInTorch, name) for name in ("operator", "gaps")),
        *((latent, name) for name in ("operator", "implicit_sis", "every_scalar", "semi_implicit")),
        (Sparse, "implicit_shaped"),
        (stationary, "default"),
    ],
)
LAYERS = pytest.mark.parametrize("method", ["dense", "sparse"])


def density_results(density, position):
    position = position.clone().requires_grad_()
    value = density.log_prob(position)
    return value, *torch.autograd.grad(value, position)


def layer_results(method, device):
    weight = WEIGHTS.repeat(2).to(device).requires_grad_()
    out = WhittleMatern(1.0, 3.0, "sym", method).solve(
        F0.to(device), both_ways(EDGES).to(device), weight
    )
    return out, *torch.autograd.grad(out.square().sum(), weight)


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)
    elif isinstance(value, Movable) or type(value).__module__.startswith("bgrasp_pyg"):
        yield from tensors_in(vars(value))


@DENSITIES
def test_densities_follow_their_inputs(monkeypatch, make, name):
    monkeypatch.setattr(SparseStepper, "compiled", False)
    density = make(*build(name)[:2])
    position = 0.3 * torch.randn(density.dim).double()
    expected = density_results(density, position)
    with torch.device("meta"):
        results = density_results(density, position)
    assert_close(results, expected)


@DENSITIES
def test_moving_a_density_moves_every_tensor(make, name):
    density = make(*build(name)[:2])
    assert {tensor.device.type for tensor in tensors_in(density.to("meta"))} == {"meta"}
    assert {tensor.device.type for tensor in tensors_in(density)} == {"cpu"}


@LAYERS
def test_the_layer_follows_its_inputs(method):
    expected = layer_results(method, "cpu")
    with torch.device("meta"):
        results = layer_results(method, "cpu")
    assert_close(results, expected)


@needs_gpu
@DENSITIES
def test_densities_on_a_gpu(make, name):
    density = make(*build(name)[:2])
    position = 0.3 * torch.randn(density.dim).double()
    on_gpu = density_results(density.to("cuda"), position.cuda())
    assert_close(on_gpu, density_results(density, position), check_device=False)


@needs_gpu
@LAYERS
def test_the_layer_on_a_gpu(method):
    assert_close(layer_results(method, "cuda"), layer_results(method, "cpu"), check_device=False)


@needs_gpu
def test_a_map_on_a_gpu():
    fits = [
        quiet_fit(diffusion(), inference="map", trainer={"accelerator": a}) for a in ("cpu", "cuda")
    ]
    assert fits[1].mode["weight"] == pytest.approx(fits[0].mode["weight"], rel=1e-2)
