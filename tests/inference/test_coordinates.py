"""Transforms, the rule that stops NUTS, and Langevin steps."""

from typing import ClassVar

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg._internal.geometry import Exponential, Geometry
from bgrasp_pyg.fitting.collect.quantities import named_arrays
from bgrasp_pyg.inference.method import Context
from bgrasp_pyg.inference.mode import Mode
from bgrasp_pyg.inference.optimize import maximize, mode_of
from bgrasp_pyg.inference.transforms.choice import reparameterized
from bgrasp_pyg.inference.transforms.shear import sheared
from bgrasp_pyg.inference.transforms.variances import ShortTail
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.linalg.arrowhead import Arrowhead
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from tests.inference.gaussian import Gaussian
from tests.inference.test_methods import scores_of
from tests.problems import TRUTH, assert_same_posterior, diffusion, quiet_fit, short_nuts


def transformed(**settings):
    problem = Problem.of(diffusion(nodes=4, steps=60))
    density = make_likelihood(problem, Layout(problem, bg.Model(**settings)))
    mode = mode_of(density, density.start())
    return density, *reparameterized(mode.density, mode.point)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"weights": "sparse"},
        {"per_node": ["decay", "gain", "noise"]},
        {"noise_per_node": True, "noise_std": 0.2},
        {"drivers": 2},
    ],
)
def test_a_transform_has_the_right_jacobian_gradient_and_inverse(settings):
    density, transform, mode = transformed(**settings)

    def slopes(function, v):
        steps = 1e-6 * torch.eye(len(v)).double()
        return (
            torch.stack([torch.as_tensor(function(v + s) - function(v - s)) for s in steps]) / 2e-6
        )

    def leftover(v):
        plain = density.value_and_grad(transform.position(v))[0]
        return transform.value_and_grad(v)[0] - plain - slopes(transform.position, v).slogdet()[1]

    first, second = mode + 0.3 * torch.randn(2, len(mode)).double()
    numeric = slopes(lambda v: np.float64(transform.value_and_grad(v)[0]), first)
    assert_close(transform.value_and_grad(first)[1], numeric, rtol=1e-5, atol=1e-5)
    if "drivers" not in settings:  # That transform drops a rotation, so it has no inverse.
        assert float(leftover(first)) == pytest.approx(float(leftover(second)), abs=1e-5)
        assert_close(transform.coordinates(transform.position(first)), first)


def test_large_fits_shorten_only_the_upper_tails_of_the_sizes(monkeypatch):
    monkeypatch.setattr("bgrasp_pyg.inference.transforms.choice.fits_in_matrix", lambda *_: False)
    density, transform, mode = transformed(per_node=["decay", "noise"])
    tail, position = transform.transforms[-1], transform.position(mode)
    assert isinstance(tail, ShortTail) and torch.equal(tail.apply(position)[0], position)
    far, block = position.clone(), density.blocks["decay_factor"]
    far[block] += 30
    near, log_jacobian = tail.apply(far)
    assert (position[block] < near[block]).all() and (near[block] < far[block] - 5).all()
    slopes = torch.autograd.functional.jacobian(lambda v: tail.apply(v)[0], far)
    assert_close(log_jacobian, slopes.slogdet()[1])
    tail.invert(near.numpy())
    assert_close(near, far)


class Ridge:
    """The data fix each ``log w - log scale`` closely, and the scale hardly at all."""

    dim = num_parameters = 21
    blocks: ClassVar = {"x": slice(0, 20), "scale": slice(20, 21)}
    information_kind, exponential_coordinate = "fisher", None
    geometry = Geometry(exponential=(Exponential(slice(0, 20), 1.0),), prior_gradient=torch.neg)
    ratios = np.c_[np.eye(20), -0.3 * np.ones(20)] / 0.05
    precision = ratios.T @ ratios + np.eye(21)

    def value_and_grad(self, position):
        gradient = -torch.from_numpy(self.precision) @ position
        return float(position @ gradient) / 2, gradient

    def information(self, position, is_precise=True):
        return Arrowhead(np.ones(21), np.arange(21), self.precision)


def test_a_climb_does_not_slide_down_a_narrowing_ridge():
    """The posterior is Gaussian about 0. The mode in w lies over 3 sds down its ridge."""
    density, origin = Ridge(), torch.zeros(21).double()
    sd = np.linalg.inv(density.precision)[20, 20] ** 0.5
    unclimbed = Mode.at(*reparameterized(density, origin, climbs=False))
    unclimbed.update_curvature()
    maximize(unclimbed)
    assert unclimbed.position[20] < -3 * sd
    assert abs(Mode.at(*reparameterized(density, origin)).position[20]) < 0.3 * sd


def test_dropping_the_drivers_rotation_leaves_the_posterior_as_it_is(monkeypatch):
    data, model = diffusion(nodes=3, steps=8), bg.Model(drivers=2, baseline=False, noise_std=0.3)
    rotated = quiet_fit(data, model, short_nuts(300, chains=1))
    monkeypatch.setattr("bgrasp_pyg.likelihood.base.Likelihood.geometry", Geometry())
    plain = quiet_fit(data, model, short_nuts(300, chains=1))
    assert_same_posterior(*(np.log(fit.draws["driver_variance"]) for fit in (rotated, plain)))


def test_auto_draws_stop_once_converged_however_many_processes_run():
    one, two = (
        quiet_fit(diffusion(nodes=4), bg.Model(**TRUTH), bg.NUTS(processes=n)) for n in (1, 2)
    )
    summary = one.summary()
    assert summary["max_r_hat"] <= 1.01 and summary["min_ess_bulk"] >= 1000
    assert summary["inference"]["draws_taken"] < 4000 and one.edges().equals(two.edges())


class Quartic(Gaussian):
    """Its walls are far steeper than its centre, so long steps diverge."""

    def value_and_grad(self, position):
        return float(-(position**2 / 2 + position**8).sum()), -position - 8 * position**7


def test_a_chain_that_diverges_is_retuned_and_still_right():
    density = Quartic(dim=2)
    draws = bg.NUTS(target_accept=0.5, processes=1).run(density, 0 * density.mean, Context())
    assert draws.details["retunings"] and not draws.stats["diverging"].any()
    grid = np.linspace(-2, 2, 4001)
    masses = np.exp(-(grid**2) / 2 - grid**8)
    exact = np.random.default_rng(0).choice(grid, (2, 4000, 2), p=masses / masses.sum())
    assert_same_posterior(draws.positions.numpy(), exact)


def test_sparse_chains_that_disagree_stop_early_and_name_the_edges(monkeypatch):
    def apart(layout, positions):
        named = named_arrays(layout, positions)
        if positions.dim() == 3:
            named["weight"][0, :, 1] *= 100
        return named

    for module in ("engine", "collect.assembly"):
        monkeypatch.setattr(f"bgrasp_pyg.fitting.{module}.named_arrays", apart)
    model = bg.Model(weights="sparse", baseline=False, **TRUTH)
    posterior = quiet_fit(diffusion(nodes=3), model, bg.NUTS(processes=1, target_accept=0.9))
    summary, edge = posterior.summary(), posterior.edges().iloc[1]
    assert summary["inference"]["retunings"] == 0 and summary["inference"]["draws_taken"] < 2000
    named = f"disagree on 1 of 3 candidate edges: '{edge.source}' - '{edge.target}'."
    assert not summary["converged"] and named in summary["verdict"]["convergence"]


def test_langevin_has_a_gaussians_moments():
    scores, draws = scores_of(Gaussian(), bg.Langevin(steps=9000, draws=600))
    assert_same_posterior(scores, np.random.default_rng(0).standard_normal((2, 2000, 6)))
    assert draws.details["converged"] and draws.check["step_bias"] < 0.1


def test_langevin_says_when_it_has_not_mixed():
    summary = quiet_fit(diffusion(), inference=bg.Langevin(steps=60, step_size=0.01)).summary()
    assert not summary["converged"] and "inference.steps" in summary["verdict"]["convergence"]


class RoughGaussian(Gaussian):
    def __init__(self, error):
        super().__init__()
        self.error, self.rough_calls = error, 0

    def rough(self):
        def value_and_grad(position):
            self.rough_calls += 1
            value, gradient = self.value_and_grad(position)
            return value, gradient + self.error / self.sd

        rough = Gaussian()
        rough.value_and_grad = value_and_grad
        return rough


@pytest.mark.parametrize(("error", "is_used"), [(1e-3, True), (1.0, False)])
def test_langevin_takes_rough_gradients_only_if_they_are_close(error, is_used):
    density = RoughGaussian(error)
    check = bg.Langevin(steps=90).run(density, density.mean, Context()).check
    assert (density.rough_calls > 90) == is_used == (check["gradient_error"] > 0)
    assert check["gradient_error"] < 0.01


def test_a_rough_start_ends_at_the_exact_mode(monkeypatch):
    data = diffusion(nodes=40, steps=40)
    monkeypatch.setattr("bgrasp_pyg.likelihood.sparse.solver.LOW_PRECISION_TOLERANCE", 1e-2)
    exact = quiet_fit(data, inference="map", solver="sparse")
    monkeypatch.setattr("bgrasp_pyg._internal.sizes.LOOSE_MAP_ABOVE", 0)
    rough = quiet_fit(data, inference="map", solver="sparse")
    assert rough.converged and rough.info["map"]["losses"][1] != exact.info["map"]["losses"][1]
    assert rough.mode["x"] == pytest.approx(exact.mode["x"], abs=0.02)


def test_the_shear_inverts_and_bounds_the_noises_curvature():
    problem = Problem.of(diffusion(nodes=12, steps=300, noise_std=0.02))
    density = make_likelihood(problem, Layout(problem, bg.Model()))
    mode = mode_of(density, density.start()).position
    transformed, point = sheared(density, mode, "cpu")
    assert_close(transformed.position(point), mode)
    place = density.blocks["noise_std"].start
    for shift in (0.0, 3.0, 6.0):
        far, nudge = point.clone(), torch.zeros_like(point)
        far[place], nudge[place] = far[place] + shift, 1e-4
        assert_close(transformed.coordinates(transformed.position(far)), far)
        (low, before), (high, after) = (
            transformed.value_and_grad(far + s * nudge) for s in (-1, 1)
        )
        assert (high - low) / 2e-4 == pytest.approx(float((before + after)[place] / 2), abs=1e-4)
        assert abs(before - after)[place] / 2e-4 < 4
