"""One suite holds every collapsed likelihood to a dense Gaussian, in value and gradient."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.likelihood.spectral.kernels import DECAY, VARIANCE
from bgrasp_pyg.linalg.doubling import exact_steps
from bgrasp_pyg.linalg.tridiagonal_kernels import factor
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from tests.likelihood.cases import CASES, build
from tests.likelihood.joint_gaussian import joint_gaussian
from tests.reference import INPUTS, REFERENCE, case_id, reference_data, reference_model, tensor


class SpectralInTorch(Spectral):
    numpy_form = None


class GeneralInTorch(General):
    compiled = False


ENGINES = [Spectral, SpectralInTorch, General, GeneralInTorch, Sparse]


def applies(engine, name):
    settings, features = CASES[name]
    if not issubclass(engine, General) and {"gaps", "levels", "operator"} & set(features):
        return False
    return engine is not Sparse or not (
        {"uneven", "pause"} & set(features) or settings.get("reaction") == "sis"
    )


PAIRS = [(engine, name) for engine in ENGINES for name in CASES if applies(engine, name)]


def make(engine, name):
    problem, layout, position = build(name)
    likelihood = engine(problem, layout)
    if likelihood.needs_weights:
        likelihood = likelihood.linearized_about(likelihood.states(position))
    return likelihood, position


@pytest.mark.parametrize(
    ("engine", "case"),
    [
        pytest.param(engine, case, id=f"{engine.__name__}-{case_id(case)}")
        for engine in ENGINES
        for case in REFERENCE["log_marginal"]
        if case["data"] == "y" or issubclass(engine, General)
    ],
)
def test_reference_values(engine, case):
    problem = Problem.of(reference_data(case["data"]))
    x = tensor(INPUTS["x"]) * (case["at"] == "x")
    value, gradient = engine(problem, Layout(problem, reference_model(case))).value_and_grad(x)
    assert value + x @ x / 2 == pytest.approx(
        case["value"], abs=1e-6 if engine is Sparse else 1e-10
    )
    assert_close(gradient + x, tensor(case["gradient"]), atol=2e-6, rtol=0)


@pytest.mark.parametrize(("engine", "name"), PAIRS)
def test_value_gradient_and_smoothed_mean(engine, name):
    likelihood, position = make(engine, name)
    value, gradient = likelihood.value_and_grad(position)
    expected, mean, _ = joint_gaussian(likelihood, position)
    assert value + position @ position / 2 == pytest.approx(expected, rel=1e-7)
    assert_close(likelihood.states(position), tensor(mean), atol=1e-7, rtol=0)

    direction = 1e-5 * torch.randn_like(position)
    ahead, behind = (joint_gaussian(likelihood, position + d)[0] for d in (direction, -direction))
    assert (gradient + position) @ direction == pytest.approx((ahead - behind) / 2, rel=1e-5)
    by_autograd = make(GeneralInTorch, name)[0].value_and_grad(position)[1]
    assert_close(gradient, by_autograd, atol=1e-5 if engine is Sparse else 1e-8, rtol=1e-6)


@pytest.mark.parametrize(
    ("engine", "name"),
    [(Spectral, "exact_uneven"), (Spectral, "default"), (General, "operator"), (Sparse, "default")],
)
def test_state_draws_have_the_posteriors_moments(engine, name):
    likelihood, position = make(engine, name)
    _, mean, sd = joint_gaussian(likelihood, position)
    rng, count = np.random.default_rng(0), 400
    draws = np.stack([likelihood.states(position, rng).numpy() for _ in range(count)])
    scores = (draws - mean)[:, sd > 1e-9] / sd[sd > 1e-9]
    assert np.abs(scores.mean(0)).max() < 4.5 / np.sqrt(count)
    assert np.abs(scores.std(0) - 1).max() < 4.5 / np.sqrt(2 * count)


@pytest.mark.parametrize("engine", [Spectral, SpectralInTorch])
def test_integrating_the_imputed_cells_out_gives_the_filters_density(engine):
    problem, layout, position = build("gaps")
    imputing, filtering = engine(problem, layout), General(problem, layout)
    count = imputing.dim - layout.dim

    def at(cells):
        value, gradient = imputing.value_and_grad(torch.cat([position, cells]))
        return value, gradient[layout.dim :]

    # The density is Gaussian in the cells, so unit differences give its precision exactly.
    value, slope = at(torch.zeros(count).double())
    precision = torch.stack([slope - at(unit)[1] for unit in torch.eye(count).double()])
    peak = value + slope @ torch.linalg.solve(precision, slope) / 2
    volume = imputing.gap_sd.log().sum() - (precision / (2 * torch.pi)).logdet() / 2
    assert peak + volume == pytest.approx(filtering.value_and_grad(position)[0], rel=1e-8)


def test_row_densities_agree_and_sum_to_the_likelihood():
    (spectral, position), (general, _) = (
        make(Spectral, "exact_uneven"),
        make(General, "exact_uneven"),
    )
    rows = spectral.row_log_likelihoods(position)
    np.testing.assert_allclose(rows, general.row_log_likelihoods(position), atol=1e-9)
    assert rows.sum() == pytest.approx(joint_gaussian(spectral, position)[0])


@pytest.mark.parametrize("name", [name for name in CASES if applies(Spectral, name)])
def test_a_record_from_the_eigenbasis_is_the_steppers(name):
    likelihood, position = make(Spectral, name)
    fast = likelihood.record(position, np.random.default_rng(0))
    slow = Collapsed.record(likelihood, position, np.random.default_rng(0))
    assert_close(fast, slow, atol=1e-9, rtol=1e-9)
    assert ("log_weight" in fast) == (CASES[name][0].get("reaction") not in (None, "linearized"))


@pytest.mark.parametrize("name", ["settling", "settling_twice"])
def test_the_long_cases_reach_steady_pivots(name):
    likelihood, position = make(Spectral, name)
    form = likelihood.numpy_form
    modes = form.modes(position.numpy())
    noise = modes.scalars["noise_std"] ** 2 * form.is_noisy
    slots, _ = factor(modes.table[DECAY], modes.table[VARIANCE], form.index, noise)
    assert 3 < slots[-1] < len(slots) / 2


@pytest.mark.parametrize("far", [800.0, -800.0, float("nan")])
def test_weights_that_overflow_are_a_numerical_error(far):
    likelihood, position = make(Spectral, "implicit_sis")
    position[likelihood.blocks["x"]] = far
    for call in (likelihood.value_and_grad, likelihood.states):
        with pytest.raises(NumericalError):
            call(position)


@pytest.mark.parametrize("rate", [2.0**41, 2.0**59, np.inf])
def test_rates_too_fast_to_halve_are_a_numerical_error(rate):
    one = torch.eye(2).double()
    with pytest.raises(NumericalError, match="overflow"):
        exact_steps(-rate * one, one, [1.0])


@pytest.mark.parametrize("graph", ["planar", "ring"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"baseline": False, "kappa": 0.0},
        {"normalization": "sym", "alpha": bg.Uniform(1.5, 3)},
        {"first": True},
        {"trend": 50.0},
    ],
    ids=str,
)
def test_a_long_series_from_its_sums_is_the_same_as_from_its_rows(graph, settings):
    settings, size = dict(settings), 7
    ring = bg.datasets.graphs.undirected([range(size), [*range(1, size), 0]], size)
    data = bg.simulate(
        ring if graph == "ring" else bg.datasets.planar_graph(size),
        bg.Model(kappa=0.3, w_scale=0.2, forcing_scale=1, noise_std=0.3),
        steps=400,
        dt=0.7,
        initial_state=torch.ones(size) if settings.pop("first", False) else None,
    )
    data.y = data.y + settings.pop("trend", 0.0) * torch.linspace(0, 1, data.y.size(1))
    problem = Problem.of(data)
    density = Spectral(problem, Layout(problem, bg.Model(**settings)))
    form, summed = density.numpy_form, []
    for noise in (-4.0, -0.5, 4.0):
        # On a ring, equal weights repeat eigenvalues.
        position = 0.2 * (graph != "ring") * torch.randn(density.dim).double()
        position[density.blocks["noise_std"]] = noise
        summed.append(bool(form._lags_needed(form._scalars(position.numpy())[0])))
        found, expected = density.value_and_grad(position), density.by_autograd(position)
        assert found[0] == pytest.approx(expected[0], rel=1e-10)
        assert_close(found[1], expected[1], rtol=1e-7, atol=1e-7)
    assert summed == [True, True, False]
