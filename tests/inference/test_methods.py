import numpy as np
import pyro
import pytest
import torch
from scipy import special
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.inference import checkpoints, curvature, metric
from bgrasp_pyg.inference.callback import PosteriorCallback
from bgrasp_pyg.inference.density import Evaluator
from bgrasp_pyg.inference.map import MapModule
from bgrasp_pyg.inference.method import Context
from bgrasp_pyg.inference.nuts.kernel import SITE, WhitenedNUTS
from bgrasp_pyg.inference.preconditioner import Preconditioner
from bgrasp_pyg.inference.running.recorder import Recorder
from bgrasp_pyg.inference.running.trainer import make_trainer, run_trainer
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.linalg.arrowhead import Arrowhead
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


def test_with_leapfrogs_lengths_the_kernel_draws_what_pyros_own_draws():
    def potential_fn(point):
        return (point[SITE] ** 2 / 2 + point[SITE].cos() / 2).sum()

    def log_density(u):
        return -(u**2 / 2 + np.cos(u) / 2).sum(), np.sin(u) / 2 - u

    torch.manual_seed(0)
    ours = WhitenedNUTS(log_density, step_size=0.4, adapt_step_size=False)
    ours.lengths = lambda step: (step / 2, step)
    ours.start_at(torch.randn(5).double())
    draws = [torch.from_numpy(ours.advance()[0]) for _ in range(40)]

    torch.manual_seed(0)
    pyros = pyro.infer.NUTS(
        potential_fn=potential_fn, step_size=0.4, adapt_step_size=False, adapt_mass_matrix=False
    )
    pyros.initial_params = point = {SITE: torch.randn(5).double()}
    pyros.setup(0)
    expected = [(point := pyros.sample(point))[SITE] for _ in range(40)]
    assert_close(draws, expected, atol=1e-7, rtol=0)


def test_a_standard_normal_costs_no_energy_however_long_the_step():
    kernel = WhitenedNUTS(lambda u: (-u @ u / 2, -u), step_size=0.8, adapt_step_size=False)
    kernel.start_at(torch.randn(2000).double())
    kernel.advance()
    assert kernel.leapfrogs >= 3 and kernel.accepted == pytest.approx(kernel.leapfrogs, abs=1e-9)


def test_the_longest_step_is_exact_on_a_skewed_density():
    """Each exp(u) is Gamma(4), so u has the mean digamma(4) and the variance trigamma(4)."""

    def log_density(v):
        return (2 * v - np.exp(v / 2)).sum(), 2 - np.exp(v / 2) / 2

    torch.manual_seed(0)
    kernel = WhitenedNUTS(log_density, lambda _: 0.6, step_size=0.8, adapt_step_size=False)
    kernel.start_at(torch.full((20,), 2.5).double())
    u = np.stack([kernel.advance()[0] / 2 for _ in range(2500)])[None]
    for found in (u - special.digamma(4), (u - special.digamma(4)) ** 2 - special.polygamma(1, 4)):
        pooled = found.mean(2, keepdims=True)
        assert abs(pooled.mean()) < 4 * pooled.std() / np.sqrt(ess_bulk(pooled))


def test_refining_mends_a_wrong_axis_and_leaves_noise_alone():
    rng, sds = np.random.default_rng(0), np.r_[3.0, np.ones(99)]
    draws = sds * rng.standard_normal((100, 100))
    gradients = draws / sds**2 + 0.2 * rng.standard_normal(draws.shape)
    unit = metric.Metric(np.zeros(100), Preconditioner.of(Arrowhead(np.ones(100))))
    sizes = np.linalg.svd(unit.refined(draws, gradients).root.apply(np.eye(100)))[1]
    assert sizes[0] > 1.5 and np.sqrt(np.mean((sizes[1:] - 1) ** 2)) < 0.06


@pytest.mark.parametrize("dense_up_to", [1500, 0])
def test_nuts_has_the_right_moments(monkeypatch, dense_up_to):
    monkeypatch.setattr(curvature, "FULL_MATRIX_UP_TO", dense_up_to)
    scores, draws = scores_of(Gaussian(), short_nuts(draws=800))
    assert not draws.stats["diverging"].any()
    assert np.all(abs(scores.mean((0, 1))) < 4.5 / np.sqrt(ess_bulk(scores)))
    assert np.all(abs((scores**2).mean((0, 1)) - 1) < 4.5 * np.sqrt(2 / ess_bulk(scores**2)))


@pytest.mark.parametrize("far", [0.0, 30.0])
def test_the_sheared_metric_keeps_volume_and_inverts(far):
    density = Gaussian()
    density.exponential_coordinate, density.num_parameters = (3, 2.0), 4
    sheared = metric.Metric.at_mode(Evaluator(density), density.mean)
    u, gradient = torch.randn(2, 6).double().numpy()
    u[3] += far
    steps = 1e-6 * np.eye(6)
    jacobian = np.stack([sheared.position(u + s) - sheared.position(u - s) for s in steps]) / 2e-6
    assert_close(
        sheared.pull_back(gradient, sheared.position(u)), jacobian @ gradient, atol=1e-5, rtol=1e-5
    )
    volume = np.linalg.det(sheared.root.apply(np.eye(6)))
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
    monkeypatch.setattr(curvature, "FULL_MATRIX_UP_TO", dense_up_to)
    density = Gaussian(dim=30)
    scores, draws = scores_of(density, bg.Laplace(draws=1600))
    correlation = (density.covariance / density.sd.outer(density.sd)).numpy()
    assert np.cov(scores[0].T) == pytest.approx(correlation, abs=4.5 * np.sqrt(2 / 800))
    assert draws.details["converged"] and draws.log_ratios.std() < 0.1


@pytest.mark.parametrize("dense_up_to", [1500, 0])
def test_svi_is_close_on_a_gaussian(monkeypatch, dense_up_to):
    monkeypatch.setattr(curvature, "FULL_MATRIX_UP_TO", dense_up_to)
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
    monkeypatch.setattr(curvature, "FULL_MATRIX_UP_TO", 0)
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
