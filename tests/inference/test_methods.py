import numpy as np
import pyro
import pytest
import torch
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.inference import checkpoints, laplace, whitening
from bgrasp_pyg.inference.callback import PosteriorCallback
from bgrasp_pyg.inference.density import Evaluator
from bgrasp_pyg.inference.map import MapModule
from bgrasp_pyg.inference.method import Context
from bgrasp_pyg.inference.nuts.kernel import SITE, WhitenedNUTS
from bgrasp_pyg.inference.recorder import Recorder
from bgrasp_pyg.inference.trainer import make_trainer, run_trainer
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.diagnostics import ess_bulk
from tests.inference.gaussian import Gaussian
from tests.problems import diffusion, short_nuts


def scores_of(density, method):
    callback = PosteriorCallback(method)
    run_trainer(make_trainer({"callbacks": [callback]}), MapModule(density))
    return ((callback.draws.positions - density.mean) / density.sd).numpy(), callback.draws


def test_lightning_reaches_the_optimum_of_plain_lbfgs():
    problem = Problem.of(diffusion())
    density = Spectral(problem, Layout(problem, bg.Model()))
    module = MapModule(density)
    run_trainer(make_trainer(), module)

    plain = torch.zeros(density.dim, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [plain], max_iter=1000, tolerance_change=1e-13, line_search_fn="strong_wolfe"
    )

    def closure():
        value, gradient = density.value_and_grad(plain.detach())
        plain.grad = -gradient
        return -value

    optimizer.step(closure)
    assert module.converged
    assert_close(module.position, plain.detach(), atol=1e-4, rtol=0)


def test_the_line_search_backs_away_from_failures():
    density = Gaussian(wall=0.02)
    module = MapModule(density, start=density.mean - 3)
    run_trainer(make_trainer(), module)
    assert np.isfinite(module.losses).all() and module.losses[-1] < 0.1 * module.losses[0]


def test_the_kernel_draws_what_pyros_own_draws():
    def potential_fn(point):
        return (point[SITE] ** 2 / 2 + point[SITE].cos() / 2).sum()

    def log_density(u):
        return -(u**2 / 2 + np.cos(u) / 2).sum(), np.sin(u) / 2 - u

    torch.manual_seed(0)
    ours = WhitenedNUTS(log_density)
    ours.start_at(torch.randn(5).double(), adapt_for=15)
    draws = [torch.from_numpy(ours.advance()[0]) for _ in range(40)]

    torch.manual_seed(0)
    pyros = pyro.infer.NUTS(potential_fn=potential_fn, adapt_mass_matrix=False)
    pyros.initial_params = point = {SITE: torch.randn(5).double()}
    pyros.setup(15)
    expected = [(point := pyros.sample(point))[SITE] for _ in range(40)]
    assert_close(draws, expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("dense_up_to", [1500, 0])
def test_nuts_has_the_right_moments(monkeypatch, dense_up_to):
    monkeypatch.setattr(whitening, "FULL_MATRIX_UP_TO", dense_up_to)
    scores, draws = scores_of(Gaussian(), short_nuts(draws=800))
    assert not draws.stats["diverging"].any()
    assert np.all(abs(scores.mean((0, 1))) < 4.5 / np.sqrt(ess_bulk(scores)))
    assert np.all(abs((scores**2).mean((0, 1)) - 1) < 4.5 * np.sqrt(2 / ess_bulk(scores**2)))


@pytest.mark.parametrize("far", [0.0, 30.0])
def test_the_sheared_whitening_keeps_volume_and_inverts(far):
    density = Gaussian()
    density.exponential_coordinate, density.num_parameters = (3, 2.0), 4
    sheared = whitening.Whitening.at_mode(Evaluator(density), density.mean)
    u, gradient = torch.randn(2, 6).double().numpy()
    u[3] += far
    steps = 1e-6 * np.eye(6)
    jacobian = np.stack([sheared.position(u + s) - sheared.position(u - s) for s in steps]) / 2e-6
    assert_close(
        sheared.pull_back(gradient, sheared.position(u)), jacobian @ gradient, atol=1e-5, rtol=1e-5
    )
    volume = np.linalg.det(sheared.factor) * sheared.scale.prod()
    assert np.linalg.det(jacobian) == pytest.approx(volume, rel=1e-4)
    assert_close(sheared.coordinates(sheared.position(u)), u)


def test_a_failing_density_counts_as_a_divergence():
    density = Gaussian(wall=0.1)
    draws = short_nuts().run(density, density.mean, Context())
    assert draws.stats["diverging"].any() and (draws.positions[..., 0] <= 0.1).all()


def test_no_two_seeds_or_chains_share_a_stream():
    density, state = Gaussian(), torch.get_rng_state()
    runs = [short_nuts(5, warmup=0).run(density, density.mean, Context(seed)) for seed in (0, 1)]
    assert len({tuple(chain[-1].tolist()) for run in runs for chain in run.positions}) == 4
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("dense_up_to", [1500, 0])
def test_laplace_is_exact_on_a_gaussian(monkeypatch, dense_up_to):
    monkeypatch.setattr(laplace, "FULL_MATRIX_UP_TO", dense_up_to)
    density = Gaussian(dim=30)
    scores, draws = scores_of(density, bg.Laplace(draws=1600))
    correlation = (density.covariance / density.sd.outer(density.sd)).numpy()
    assert np.cov(scores[0].T) == pytest.approx(correlation, abs=4.5 * np.sqrt(2 / 800))
    assert draws.details["converged"] and draws.log_ratios.std() < 0.1


@pytest.mark.parametrize("dense_up_to", [1500, 0])
def test_svi_is_close_on_a_gaussian(monkeypatch, dense_up_to):
    monkeypatch.setattr(whitening, "FULL_MATRIX_UP_TO", dense_up_to)
    scores, draws = scores_of(Gaussian(), bg.SVI(steps=2000))
    assert scores.mean((0, 1)) == pytest.approx(0, abs=0.15)
    assert scores.std((0, 1)) == pytest.approx(1, abs=0.15)
    assert not pyro.get_param_store().keys() and draws.log_ratios.std() < 0.5


def test_the_recorder_gives_weighted_moments_across_saves_and_merges():
    rng = np.random.default_rng(0)
    values, log_weights = 1e6 + rng.standard_normal((40, 3)), 500 + rng.standard_normal(40)
    halves = [Recorder(), Recorder()]
    for draw in range(40):
        halves[draw % 2].add(draw, {"state": values[draw], "log_weight": log_weights[draw]})
    whole = Recorder.from_state_dict(halves[0].state_dict())
    whole.merge(halves[1])
    weights = np.exp(log_weights - 500)
    mean = np.average(values, 0, weights)
    assert whole.means["state"] == pytest.approx(mean, rel=1e-13)
    assert whole.variances["state"] == pytest.approx(np.average((values - mean) ** 2, 0, weights))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"accelerator": "mps"}, "float64"),
        ({"accelerator": "abacus"}, "abacus"),
        ({"speed": 2}, "speed"),
    ],
)
def test_impossible_trainers(settings, message):
    with pytest.raises(SettingError, match=message):
        make_trainer(settings)


@pytest.mark.parametrize(
    "method",
    [bg.SVI(steps=200, draws=8), bg.Laplace(draws=60), short_nuts(4, warmup=250, chains=1)],
)
def test_an_interrupted_method_resumes_to_the_same_draws(monkeypatch, tmp_path, method):
    monkeypatch.setattr(laplace, "FULL_MATRIX_UP_TO", 0)
    monkeypatch.setattr(checkpoints.Checkpoint, "is_due", True)
    density, calls, stop_at = Gaussian(), [], [None]
    evaluate = density.value_and_grad

    def counted(position):
        calls.append(position)
        if len(calls) == stop_at[0]:
            raise KeyboardInterrupt
        return evaluate(position)

    def run(checkpoint):
        calls.clear()
        return method.run(density, density.mean, Context(checkpoint=checkpoint)).positions

    density.value_and_grad = counted
    expected, whole = run(checkpoints.Checkpoint()), len(calls)
    checkpoint, stop_at[0] = checkpoints.Checkpoint(tmp_path / checkpoints.PREFIX), 150
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint)
    assert checkpoints.has_checkpoints(tmp_path)
    assert all(file.name.startswith(f"{checkpoints.PREFIX}-") for file in tmp_path.iterdir())
    stop_at[0] = None
    assert torch.equal(run(checkpoint), expected) and len(calls) < whole - 100
