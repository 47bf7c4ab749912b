import numpy as np
import pytest
import torch
from scipy import linalg

import bgrasp_pyg as bg
from bgrasp_pyg.inference.auto import Auto, configured
from bgrasp_pyg.inference.curvature import curvature_at
from bgrasp_pyg.inference.density import Evaluator
from bgrasp_pyg.inference.method import Context
from bgrasp_pyg.inference.optimize import find_mode
from bgrasp_pyg.inference.preconditioner import Preconditioner
from bgrasp_pyg.linalg.arrowhead import Arrowhead, Leaf
from bgrasp_pyg.statespace.riccati import steady_covariance
from tests.inference.gaussian import Gaussian
from tests.problems import TRUTH, diffusion, quiet_fit


@pytest.mark.parametrize("is_precise", [True, False])
def test_differences_give_a_gaussians_precision(is_precise):
    density = Gaussian()
    found = curvature_at(Evaluator(density), density.mean + density.sd, is_precise)
    assert found.matrix == pytest.approx(density.precision.numpy(), rel=1e-6)


def test_the_search_gives_a_gaussians_mode_and_evidence():
    density = Gaussian()
    search = find_mode(density, 0 * density.mean)
    assert search.mode.position.numpy() == pytest.approx(density.mean.numpy(), abs=1e-4)
    assert search.log_evidence == pytest.approx(float(density.covariance.logdet()) / 2, abs=1e-4)


@pytest.mark.parametrize("held", [[], [1, 8]])
def test_a_preconditioner_is_a_root_of_the_dense_inverse(held):
    rng = np.random.default_rng(0)

    def positive(size):
        root = rng.standard_normal((size, size))
        return root @ root.T + 5 * np.eye(size)

    head, border, dense = np.array([0, 1, 4]), np.array([0, 2]), np.diag(np.arange(1.0, 10))
    leaves = [Leaf(np.array(p), positive(2), rng.standard_normal((2, 2))) for p in ([2, 3], [7, 5])]
    curvature = Arrowhead(dense.diagonal().copy(), head, positive(3), border, leaves)
    dense[np.ix_(head, head)] = curvature.matrix
    for places, matrix, cross in leaves:
        dense[np.ix_(places, places)], dense[np.ix_(places, head[border])] = matrix, cross
        dense[np.ix_(head[border], places)] = cross.T
    free, inverse = np.setdiff1d(np.arange(9), held), np.zeros((9, 9))
    inverse[np.ix_(free, free)] = np.linalg.inv(dense[np.ix_(free, free)])
    root, gradient = Preconditioner.of(curvature, held=held), rng.standard_normal(9)
    columns = root.apply(np.eye(9))
    assert columns.T @ columns == pytest.approx(inverse, abs=1e-9)
    assert root.newton_step(gradient) == pytest.approx(inverse @ gradient, abs=1e-9)
    assert root.variances() == pytest.approx(inverse.diagonal(), abs=1e-9)
    assert root.covariance(np.array([5, 7])) == pytest.approx(inverse[np.ix_([5, 7], [5, 7])])
    if not held:
        assert root.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
        assert root.solve(root.apply(gradient)) == pytest.approx(gradient)


@pytest.mark.parametrize("compiled", [True, False])
def test_the_steady_covariance_solves_riccatis_equation(compiled):
    decay, root, operator = 0.4 * torch.randn(3, 5, 5).double()
    given = decay, root @ root.T, operator[:3], torch.eye(3).double() + 0.2
    expected = linalg.solve_discrete_are(decay.T, operator[:3].T, given[1], given[3])
    assert steady_covariance(*given, compiled).numpy() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("dim", "seconds", "name"), [(6, 1e-3, "nuts"), (6, 0.1, "laplace"), (2000, 0.1, "langevin")]
)
def test_auto_chooses_by_the_sizes(dim, seconds, name):
    density = Gaussian(6)
    density.dim = density.num_parameters = dim
    density.nominal_seconds = seconds
    assert Auto().choose(density).method.name == name


def test_a_setting_of_nuts_asks_for_nuts():
    assert configured(draws=None) == Auto() and configured(draws=7) == bg.NUTS(draws=7)


def test_auto_names_its_method_and_why():
    described = quiet_fit(diffusion(nodes=3), bg.Model(**TRUTH)).summary()["inference"]
    assert described["method"] == "nuts" and "exact" in described["reason"]


def test_a_sampler_stops_at_its_budget_with_a_result():
    density = Gaussian()
    draws = bg.NUTS(processes=1, warmup=50).run(density, density.mean, Context(most_gradients=500))
    assert draws.details["out_of_budget"] and 0 < draws.positions.size(1) <= 500
