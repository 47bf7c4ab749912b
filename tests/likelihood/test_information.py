"""The closed forms against dense calculations that share no code with them."""

import numpy as np
import pytest
import torch
from scipy import linalg

import bgrasp_pyg as bg
from bgrasp_pyg.dynamics.memory_steps import memory_steps
from bgrasp_pyg.likelihood import collapsed, information
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.general.lagged import ByLags
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.statespace import whittle
from scripts.worlds import make_world
from tests.likelihood.joint_gaussian import path_law, reading_law, step_matrices

PARTS = {
    "per_node": ["decay", "forcing", "noise", "gain"],
    "drivers": 2,
    "local_forcing": True,
    "memory": True,
}


def solver(steps=2000, nodes=6, change=lambda data: None, **settings):
    model, data = bg.Model(**settings), make_world("plain", 0, nodes=nodes, steps=steps).data()
    change(data)
    problem = Problem.of(data, model.directed)
    return General(problem, Layout(problem, model))


@pytest.fixture
def unit_prior(monkeypatch):
    monkeypatch.setattr(collapsed, "prior_precision", lambda layout, *_: np.ones(layout.dim))
    monkeypatch.setattr(information, "_beyond_expected", lambda *_: 0.0)


def spectrum(density, position, frequencies):
    parameters = density.layout.unpack(position)
    process, readings = density.layout.process(parameters), density.readings(parameters)
    decay, _, variance = step_matrices(process, 1.0, 0.0)
    shifted = np.exp(1j * frequencies)[:, None, None] * np.eye(len(decay)) - decay
    transfer = np.linalg.inv(shifted)[:, : process.num_nodes]
    total = transfer @ variance @ transfer.conj().mT + readings.noise_covariance.numpy()
    return total if readings.gain is None else total * np.outer(readings.gain, readings.gain)


def slopes(function, position):
    steps = 1e-5 * torch.eye(len(position)).double()
    return np.stack([function(position + s) - function(position - s) for s in steps]) / 2e-5


def by_spectrum(density, position):
    """Whittle's integral, by the midpoint rule on a grid that is finer at low frequencies."""
    grid = (np.arange(400) + 0.5) / 400
    frequencies, weights = np.pi * grid**2, 2 * grid / 400
    changes = slopes(lambda point: spectrum(density, point, frequencies), position)
    changes = np.linalg.inv(spectrum(density, position, frequencies)) @ changes
    total = np.einsum("w,awij,bwji->ab", weights, changes, changes, optimize=True).real
    return len(density.problem.y) / 2 * total + np.eye(len(position))


def assert_close_matrices(found, expected, sds, eigenvalues):
    ratios = np.sqrt(np.linalg.inv(found).diagonal() / np.linalg.inv(expected).diagonal())
    assert np.abs(np.log(ratios)).max() < sds
    assert np.abs(np.log(linalg.eigh(found, expected)[0])).max() < eigenvalues


@pytest.mark.parametrize(
    "settings",
    [
        {},
        PARTS,
        {**PARTS, "directed": True},
        {"slow_drivers": 2, "per_node": ["gain"]},
        {"levels": "drifting", "slow_drivers": 1, "memory": True},
    ],
)
def test_the_information_is_whittles(unit_prior, settings):
    # The integral below runs from zero, which only a series far longer than any rate's time does.
    density = solver(40_000 if "levels" in settings else 2000, baseline=False, **settings)
    position = 0.5 * torch.randn(density.dim).double()
    found = density.information(position).without_leaves().matrix
    assert_close_matrices(found, by_spectrum(density, position), 0.03, 0.2)


def test_single_precision_changes_nothing_that_a_search_needs(monkeypatch):
    density = solver(**PARTS)
    position = 0.5 * torch.randn(density.dim).double()
    double = density.information(position, False).without_leaves().matrix
    monkeypatch.setattr(whittle, "_SINGLE_PRECISION_ABOVE", 0)
    single = density.information(position, False).without_leaves().matrix
    assert_close_matrices(single, double, 1e-3, 1e-2)


def test_the_coarse_rule_keeps_the_weights_sds(monkeypatch):
    density = solver(directed=True, **PARTS)
    position, weights = 0.5 * torch.randn(density.dim).double(), density.blocks["x"]
    fine = np.linalg.inv(density.information(position).without_leaves().matrix).diagonal()
    monkeypatch.setattr(whittle, "_COARSE_ABOVE", 0)
    coarse = np.linalg.inv(density.information(position).without_leaves().matrix).diagonal()
    assert np.sqrt(coarse[weights]) == pytest.approx(np.sqrt(fine[weights]), rel=0.05)


def with_covariates(data):
    data.covariates = torch.randn(data.y.size(1), 2).double()


def in_two_series(data):
    data.series, data.t = torch.arange(240) // 120, torch.arange(240) % 120


@pytest.mark.parametrize(
    ("settings", "change"),
    [
        ({"periods": [12], "per_node": ["gain"]}, with_covariates),
        (
            {"periods": [12], "cycle_sources": ["0"]},
            lambda data: setattr(data, "node_names", [*"012"]),
        ),
        ({"levels": "per_series"}, in_two_series),
    ],
)
def test_the_information_with_a_mean_is_that_of_the_dense_gaussian(unit_prior, settings, change):
    density = solver(240, 3, change, kappa=0.6, **settings)
    problem, layout, position = (
        density.problem,
        density.layout,
        0.3 * torch.randn(density.dim).double(),
    )

    def law(point):
        parameters = layout.unpack(point)
        mean, covariance = path_law(problem, layout, layout.process(parameters))
        shift, read, noise = reading_law(problem, density.readings(parameters), 3)
        return shift + read @ mean, read @ covariance @ read.T + noise

    def mean(point):
        return reading_law(problem, density.readings(layout.unpack(point)), 3)[0]

    precision, expected = np.linalg.inv(law(position)[1]), by_spectrum(density, position)
    expected += slopes(mean, position) @ precision @ slopes(mean, position).T
    found = density.information(position).without_leaves().matrix
    assert_close_matrices(found, expected, 0.05, 0.2)


@pytest.mark.parametrize("bursts", [True, "per_node"])
def test_with_heavy_tails_it_is_the_mean_hessian(bursts):
    truth = {"kappa": 0.5, "w_scale": 0.3, "forcing_scale": 1.0, "noise_std": 0.3}
    model = bg.Model(**truth, bursts=bursts, baseline=False)
    data = bg.simulate(
        bg.datasets.path_graph(4), model, steps=40_000, values={"burst_degrees": 5.0}
    )
    problem = Problem.of(data)
    density = General(problem, Layout(problem, model))
    x = (data.true_weight[data.edge_index[0] < data.edge_index[1]] / 0.3).log()
    position = density.layout.pack({"x": x, **data.true_values})
    hessian = -slopes(lambda point: density.value_and_grad(point)[1].numpy(), position)
    found = density.information(position).matrix
    if bursts == "per_node":
        assert_close_matrices(found, hessian, 0.05, 0.15)
    else:  # For rows it is a lower bound, by at most the tails' inflation of the variance.
        assert (np.abs(linalg.eigh(found, hessian)[0] - 0.825) < 0.225).all()


@pytest.mark.parametrize("settings", [{"drivers": 1}, {**PARTS, "periods": [12], "directed": True}])
def test_the_sums_of_lagged_rows_give_the_rows_own_gradient(settings):
    density = solver(4000, change=with_covariates, **settings)
    assert isinstance(density.numpy_form, ByLags)
    position = 0.3 * torch.randn(density.dim).double()
    (value, gradient), expected = (
        density.numpy_form.lagged(position.numpy()),
        density.by_autograd(position),
    )
    assert value == pytest.approx(expected[0], rel=1e-9)
    assert gradient == pytest.approx(expected[1].numpy(), rel=1e-6, abs=1e-5)


def test_steps_with_memory_from_those_without():
    density = solver(50, directed=True, memory=True)

    def both(position):
        process = density.layout.process(density.layout.unpack(position))
        quick = memory_steps(-process.operator, process.intensity, 1.0, process.memory)
        slow = process.transition([1.0], 0.0, compiled=False)
        return [torch.cat([*matrices]).flatten() for matrices in (quick, slow)]

    position = (0.5 * torch.randn(density.dim).double()).requires_grad_()
    quick, slow = both(position)
    torch.testing.assert_close(quick, slow, rtol=1e-7, atol=1e-9)
    weights = torch.randn_like(quick)
    gradients = [
        torch.autograd.grad(v @ weights, position, retain_graph=True) for v in (quick, slow)
    ]
    torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e-7)
