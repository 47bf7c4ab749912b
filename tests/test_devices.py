"""Every torch path on a second device: emulated always, and CUDA where there is one."""

from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg._internal.devices import shared_through, using
from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.fitting.engine import Engine
from bgrasp_pyg.inference.optimize import maximize
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.likelihood.stationary import Stationary
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.nn import WhittleMatern
from scripts import second_device
from scripts.second_device import NAME, SecondDevice, count_per_gradient
from tests.likelihood.cases import build
from tests.likelihood.test_collapsed import GeneralInTorch
from tests.problems import TRUTH, diffusion, quiet_fit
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
def test_densities_agree_across_devices(make, name):
    density = make(*build(name)[:2])
    position = 0.3 * torch.randn(density.dim).double()
    expected = density_results(density, position)
    with SecondDevice():
        results = [r.cpu() for r in density_results(density.to(NAME), position.to(NAME))]
    assert_close(results, expected)


def test_the_emulator_has_the_rules_of_a_gpu():
    with SecondDevice() as device:
        remote = torch.ones(3).to(NAME)
        for mixed in (lambda: remote + torch.ones(3), lambda: torch.ones(3)[remote.long()]):
            with pytest.raises(RuntimeError, match="two devices"):
                mixed()
        with pytest.raises(TypeError):
            remote.numpy()
        assert float((remote * torch.tensor(2.0)).sum()) == 6 and device.syncs == 1


def series(gaps=False, counts=False):
    data = diffusion(nodes=3, steps=3 if counts else 6)
    data.y[1, 1] = torch.nan if gaps else 0.0
    data.y = (3 * data.y.abs()).round() if counts else data.y
    return data


EVERY_PART = {
    "per_node": ["decay", "noise", "gain"],
    "drivers": 1,
    "periods": [4, 7],
    "memory": True,
}
FITS = {
    "spectral": (series, {}, {}),
    "sparse": (series, {"drivers": 1}, {"solver": "sparse"}),
    "steady": (series, {**EVERY_PART, "local_forcing": True, "bursts": True}, {}),
    "gaps": (partial(series, gaps=True), {"directed": True, "weights": "sparse"}, {}),
    "counts": (partial(series, counts=True), {"readings": "counts"}, {}),
    "surrogate": (series, {"reaction": "sis", "beta": 0.01}, {}),
    "latent": (series, {"reaction": "sis", "beta": 0.01}, {"likelihood": "latent"}),
    "stationary": (lambda: bg.simulate(reference_graph(), bg.Model(**TRUTH), source=F0), {}, {}),
}


@pytest.mark.parametrize("name", FITS)
def test_whole_fits_on_the_second_device(monkeypatch, name):
    make, settings, options = FITS[name]
    data, model = make(), bg.Model(**settings)
    # The emulator is slow, so the search is cut short and the two devices take the same path.
    monkeypatch.setattr("bgrasp_pyg.inference.optimize.ITERATIONS_PER_EPOCH", 2)
    monkeypatch.setattr("bgrasp_pyg.inference.optimize._ROUNDS", {True: 1, False: 1})
    monkeypatch.setattr("bgrasp_pyg.inference.optimize._EPOCHS", {True: 1, False: 1})
    for module in ("optimize", "curvature", "metric"):
        monkeypatch.setattr(f"bgrasp_pyg.inference.{module}.block_scales", lambda _, x: 0 * x + 0.1)
    monkeypatch.setattr("bgrasp_pyg.inference.curvature.FULL_MATRIX_UP_TO", 0)
    monkeypatch.setattr(
        "bgrasp_pyg.inference.transforms.choice.maximize",
        lambda mode, device, epochs=1, held=(): maximize(mode, device, 1, held),
    )
    method = bg.NUTS(chains=1, warmup=0, draws=4, max_tree_depth=1)
    expected = quiet_fit(data, model, method, trainer={"max_epochs": 1}, **options)
    monkeypatch.setattr(Engine, "device_for", lambda *_: NAME)
    monkeypatch.setattr(Engine, "_on", lambda _, __, given: {**given, **second_device.trainer()})
    with SecondDevice() as device:
        posterior = quiet_fit(data, model, method, trainer={"max_epochs": 1}, **options)
    assert device.operations > 1000
    assert_close(posterior.draws["weight"], expected.draws["weight"], rtol=1e-3, atol=0)
    assert_close(posterior.paths["state_mean"], expected.paths["state_mean"], rtol=0, atol=1e-2)


@pytest.mark.parametrize("settings", [{}, {**EVERY_PART, "bursts": True}, {"directed": True}])
def test_ten_times_the_steps_at_most_double_the_operations(settings):
    short, long = (count_per_gradient(diffusion(steps=n), bg.Model(**settings)) for n in (60, 600))
    assert all(long[key] <= 2 * short[key] for key in ("operations", "syncs"))


def test_inputs_that_are_already_on_the_device():
    data = diffusion(steps=12)
    data.series, data.initial_state = torch.arange(12) // 6, torch.rand(6, 2)
    data.initial_time = torch.tensor([-1.0, 5.0])
    expected = quiet_fit(data, inference="map")
    with SecondDevice():
        posterior = quiet_fit(data.clone().to(NAME), inference="map")
    assert_close(posterior.mode["weight"], expected.mode["weight"])
    with torch.device(NAME):
        assert_close(quiet_fit(data, inference="map").mode["weight"], expected.mode["weight"])


def test_the_device_is_chosen_by_where_a_phase_is_cheaper(monkeypatch):
    def device(data, **trainer):
        problem = Problem.of(data)
        density = make_likelihood(problem, Layout(problem, bg.Model()))
        return Engine(bg.NUTS(), trainer=trainer).device_for(density)

    strategy = SimpleNamespace(strategy=SimpleNamespace(root_device="cuda:0"))
    monkeypatch.setattr("bgrasp_pyg.fitting.engine.make_trainer", lambda *_: strategy)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    small, large = diffusion(steps=5), diffusion(nodes=250, steps=5)
    assert (device(small), device(large)) == ("cpu", "cuda:0")
    assert device(small, accelerator="gpu") == "cuda:0"
    large.y[0, 2], large.t[4] = torch.nan, 5.5  # These make the filter loop over time.
    assert device(large) == "cpu"


def test_a_gpu_is_held_only_within_a_phase():
    held = []

    @contextmanager
    def claim():
        held.append(True)
        yield "cuda:1"
        held.pop()

    with shared_through(claim):
        with using("cpu"):
            assert not held
        with using("cuda:0") as outer, using("cuda:0") as inner:
            assert outer == inner == "cuda:1" and held == [True]
            assert torch.are_deterministic_algorithms_enabled()
        assert not held and not torch.are_deterministic_algorithms_enabled()


@DENSITIES
def test_moving_a_density_moves_every_tensor(make, name):
    density = make(*build(name)[:2])
    assert {tensor.device.type for tensor in tensors_in(density.to("meta"))} == {"meta"}
    assert {tensor.device.type for tensor in tensors_in(density)} == {"cpu"}


@LAYERS
def test_the_layer_follows_its_inputs(method):
    expected = layer_results(method, "cpu")
    with SecondDevice():
        results = [result.cpu() for result in layer_results(method, NAME)]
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
