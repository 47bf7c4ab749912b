import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.latent.guided import GuidedProposal
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.likelihood.surrogate import log_determinant_ratio
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem
from tests.likelihood.cases import CASES, build
from tests.likelihood.joint_gaussian import step_matrices
from tests.reference import reference_data, tensor

SHORT_CASES = [name for name in CASES if name != "noise_per_node"]


def random_position(latent, head):
    return torch.cat([head, 0.5 * torch.randn(latent.dim - len(head)).double()])


@pytest.mark.parametrize("name", SHORT_CASES)
def test_compiled_and_torch_loops_agree(name):
    problem, layout, head = build(name)
    latents = [Latent(problem, layout, compiled=compiled) for compiled in (True, False)]
    position = random_position(latents[0], head)
    assert_close(*(latent.value_and_grad(position) for latent in latents), atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("name", SHORT_CASES)
def test_the_density_is_the_papers_in_guided_coordinates(name):
    problem, layout, head = build(name)
    latent, parameters = Latent(problem, layout), layout.unpack(head)
    position = random_position(latent, head)
    states, z = latent._path(parameters, position[layout.dim :])

    starts = problem.timeline.starts
    first = problem.initial_state
    if first is None:
        first = layout.first_mean + layout.first_sd * z[starts]
    assert_close(Stepper(layout.process(parameters), problem.timeline).run(first, z), states)
    readings = latent.readings(parameters)
    errors = (problem.y - readings.expected(states)).numpy()
    covariance = readings.noise_covariance.numpy()
    expected = -float(head @ head + z.square().sum()) / 2
    for error, seen in zip(errors, ~np.isnan(errors), strict=True):
        if seen.any():
            expected += stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(error[seen])
    assert latent.value_and_grad(position)[0] == pytest.approx(expected, rel=1e-10)
    plain = Latent(problem, layout, GuidedProposal.none(problem))
    at_z = torch.cat([head, z[latent.random_rows].flatten()])
    assert plain.value_and_grad(at_z)[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", ["implicit_sis", "semi_implicit", "gaps"])
def test_the_guides_jacobian_is_constant(name):
    problem, layout, head = build(name)
    latent = Latent(problem, layout)

    def log_jacobian(position):
        def z_of(u):
            return latent._path(layout.unpack(position), u)[1][latent.random_rows].flatten()

        return torch.autograd.functional.jacobian(z_of, position[layout.dim :]).logdet()

    assert_close(*(log_jacobian(random_position(latent, scale * head)) for scale in (1, -1)))


@pytest.mark.parametrize("name", ["implicit_sis", "semi_implicit"])
def test_the_importance_weight_is_the_ratio_of_path_densities(name):
    problem, layout, position = build(name)
    surrogate = Spectral(problem, layout)
    record = surrogate.record(position, np.random.default_rng(0))
    states, process = torch.from_numpy(record["state"]), layout.process(layout.unpack(position))
    stepper, moves = Stepper(process, problem.timeline), problem.timeline.dt[:, 0] > 0

    def path_of(z):
        forcing = torch.zeros_like(states).index_put((moves,), z.view(-1, 6))
        return stepper.run(states[~moves], forcing)[moves].flatten()

    z = torch.from_numpy(record["forcing"])[moves].flatten()
    assert_close(path_of(z), states[moves].flatten())
    expected = stats.norm.logpdf(z).sum() - torch.autograd.functional.jacobian(path_of, z).logdet()
    slope, offsets = surrogate.linear_reaction(process)
    for t in moves.nonzero()[:, 0].tolist():
        decay, gain, variance = step_matrices(process, float(problem.timeline.dt[t]), float(slope))
        mean = decay @ states[t - 1].numpy() + gain @ offsets[t].numpy()
        expected -= stats.multivariate_normal(mean, variance).logpdf(states[t])
    assert record["log_weight"] == pytest.approx(float(expected), abs=1e-4)


@pytest.mark.parametrize("size", [1e-3, 0.2])
def test_log_determinant_series_and_its_fallback(size):
    matrix, diagonals = torch.eye(5).double() * 1.5 - 0.1, size * torch.randn(30, 5).double()
    exact = ((matrix - torch.diag_embed(diagonals)).logdet() - matrix.logdet()).sum()
    assert log_determinant_ratio(matrix, diagonals) == pytest.approx(float(exact), abs=1e-7)


@pytest.mark.parametrize("clamp", [False, (0.2, 0.4)])
@pytest.mark.parametrize("alpha", [2, 4])
@pytest.mark.parametrize("normalization", [None, "sym"])
def test_the_written_out_gradient_matches_autograd(normalization, alpha, clamp):
    data = reference_data("y_with_gaps")
    data.t, data.noise_std = tensor([0.05, 0.1, 0.2, 0.23]), 0.1 + 0.1 * torch.rand(6)
    fixed = {"kappa": 0.8, "w_mean": 0.1, "w_scale": 0.7, "spread": 1.2, "forcing_scale": 0.6}
    model = Model(normalization=normalization, alpha=alpha, clamp=clamp, reaction="sis", **fixed)
    problem = Problem.of(data)
    fast, slow = (Latent(problem, Layout(problem, model), compiled=c) for c in (None, False))
    position = torch.randn(fast.dim).double()
    assert_close(fast.value_and_grad(position), slow.value_and_grad(position), atol=1e-8, rtol=1e-8)
    assert fast.numpy_form is not None and slow.numpy_form is None
