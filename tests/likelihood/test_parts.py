"""Every registered part in every solver: refused by name, or right in value and gradient."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import bgrasp_pyg as bg
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.fitting.prepare.driving import with_given
from bgrasp_pyg.inference.density import Evaluator
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.latent.guided import GuidedProposal
from bgrasp_pyg.likelihood.segmented import Segmented
from bgrasp_pyg.likelihood.selection import KINDS
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.likelihood.stationary import Stationary
from bgrasp_pyg.model.blocks import Block
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.parts import PARTS, register
from bgrasp_pyg.model.problem import Problem
from scripts.second_device import NAME, SecondDevice
from tests.likelihood import other_laws
from tests.likelihood.joint_gaussian import drift_and_intensity, joint_gaussian, step_matrices
from tests.problems import TRUTH, Logistic, diffusion, quiet_fit
from tests.reference import reference_graph

LINEAR_PARTS = [part for part in PARTS if part.name != "reaction"]
_NEEDS = {"delays": "directed", "inputs": "covariates"}
EVERYTHING = {
    "per_node": ["decay", "forcing", "noise", "gain"],
    "drivers": 2,
    "local_forcing": True,
    "memory": True,
    "periods": [0.37, 0.23],
    "directed": True,
    "weights": "sparse",
    "baseline": True,
}


def example_of(part):
    """The settings of a model that has the part, and whether it needs covariates."""
    own = {"reaction": Logistic(), "scheme": "semi_implicit"} if part.name == "reaction" else {}
    return part.example | own, part.name in ("covariates", "inputs")


def build(settings, snapshots=False, covariates=False, gaps=False, uneven=False):
    torch.manual_seed(2)
    data, model = reference_graph(), bg.Model(**settings)
    data.y = 0.3 + 0.2 * torch.randn(6, 7).double()
    if model.readings == "counts":
        data.y, data.population = torch.poisson(8 * data.y.abs()), 1 + torch.rand(6)
    if snapshots:
        data.source = torch.rand(6, 7).double()
    else:
        data.t = 0.05 * torch.arange(7.0).double() + uneven * 0.02 * (torch.arange(7) % 3 == 0)
    if covariates:
        data.covariates = torch.randn(6, 7, 2).double()
    if gaps:
        data.y[1, 2:4] = data.y[:, 5] = torch.nan
    if model.edge_model:
        data.edge_attr = torch.randn(data.num_edges, 2)
    problem = Problem.of(data, model.directed, bool(model.edge_model))
    if model.rounding:
        problem = replace(problem, resolution=0.3 * torch.rand(6).double())
    if model.is_driven:
        problem = with_given(problem, model, np.ones(7, dtype=bool))
    if model.delays and not snapshots:
        problem = replace(problem, given=replace(problem.given, window=4))
    return problem, Layout(problem, model)


def slow_density(solver, position):
    """The log posterior, by dense NumPy algebra."""
    problem, layout = solver.problem, solver.layout
    head, extra = position[: layout.dim], position[layout.dim :]
    parameters = layout.unpack(head)
    process, readings = layout.process(parameters), solver.readings(parameters)
    prior = float(layout.structure.log_prior(parameters) - position @ position / 2)
    if isinstance(solver, Stationary):
        states = np.linalg.solve(drift_and_intensity(process, 0.0)[2], problem.source.numpy().T).T
        return prior + other_laws.given_states(problem, readings, states)
    if isinstance(solver, Latent):
        states = solver._path(parameters, extra)[0].numpy()
        decay, _, variance = step_matrices(process, problem.timeline.steps[0], 0.0)
        kicks = states[1:] - states[:-1] @ decay.T
        first = stats.norm(layout.first_mean, layout.first_sd)
        squares = (kicks * np.linalg.solve(variance, kicks.T).T).sum()
        squares += (((states[0] - first.mean()) / first.std()) ** 2).sum()
        return (
            prior
            + float(extra @ extra - squares) / 2
            + other_laws.given_states(problem, readings, states)
        )
    if readings.starts_steady:
        return prior + other_laws.student(solver, head)
    if not readings.is_gaussian_given_state:
        return prior + other_laws.matched_counts(solver, head)
    return prior + joint_gaussian(solver, head)[0]


def assert_agrees(solver):
    position = 0.4 * torch.randn(solver.dim).double()
    # With drivers, the sparse path names the error that it makes in a series' first row.
    named = solver.approximations(position)[0] if isinstance(solver, Sparse) else {}
    error = named.get("first_row_error", 0.0)
    for value, gradient in (solver.value_and_grad(position), solver.by_autograd(position)):
        assert value == pytest.approx(slow_density(solver, position), rel=1e-7, abs=error)
        direction = 1e-5 * torch.randn_like(position)
        ahead, behind = (slow_density(solver, position + d) for d in (direction, -direction))
        assert gradient @ direction == pytest.approx(
            (ahead - behind) / 2, rel=2e-5, abs=1e-10 + 1e-5 * error
        )


def assert_refused_or_right(part, kind):
    try:
        settings, covariates = example_of(part)
        problem, layout = build(settings, kind is Stationary, covariates)
        assert part.name in layout.structure.names
        extra = [GuidedProposal.none(problem)] if kind is Latent else []
        solver = kind(problem, layout, *extra)
    except SettingError as error:
        assert kind is not General or part.name == "weights_by"  # It has a solver of its own.
        needed = [own for own in PARTS if own.name in (part.name, _NEEDS.get(part.name))]
        assert any(own.name in str(error) and own.without in str(error) for own in needed)
        return
    assert_agrees(solver)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("part", LINEAR_PARTS, ids=lambda part: part.name)
def test_each_part_is_refused_or_right(part, kind):
    assert_refused_or_right(part, kind)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("changes", "features"),
    [
        ({}, {}),
        ({}, {"gaps": True, "uneven": True}),
        ({"bursts": True}, {}),
        ({"bursts": "per_node", "slow_drivers": 1, "levels": "drifting"}, {}),
        ({"slow_drivers": 2, "levels": "drifting", "cycle_sources": ["1"]}, {}),
        ({"slow_drivers": 1, "levels": "per_series"}, {"gaps": True, "uneven": True}),
        ({"boundary": ["0"], "inputs": {"covariate 1": ["2"]}, "slow_drivers": 1}, {"gaps": True}),
        ({"delays": True, "per_node": ["gain", "noise"], "boundary": ["0"]}, {}),
        ({"inertia": True, "directed": False, "per_node": ["capacity"], "boundary": ["0"]}, {}),
        ({"readings": "counts", "per_node": ["decay", "noise"]}, {"gaps": True}),
    ],
)
def test_all_parts_at_once(monkeypatch, compiled, changes, features):
    monkeypatch.setattr(General, "compiled", compiled)
    solver = General(*build(EVERYTHING | changes, covariates=True, **features))
    assert (solver.numpy_form is not None) == compiled
    assert_agrees(solver)


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.name)
def test_no_block_is_ignored(part):
    kind = Segmented if part.name == "weights_by" else General
    settings, covariates = example_of(part)
    solver = kind(*build(settings, covariates=covariates))
    position = 0.4 * torch.randn(solver.dim).double()
    from_data = solver.value_and_grad(position)[1] + position
    assert all(from_data[place].abs().max() > 1e-9 for place in solver.blocks.values())


@pytest.mark.parametrize("kind", [General, Latent], ids=lambda kind: kind.__name__)
def test_a_reactions_parameter_acts_as_the_built_in_scalar_does(kind):
    """With gamma = 0, the SIS reaction is logistic, at the rate psi."""
    found = []
    for settings in (
        {"reaction": Logistic()},
        {"reaction": "sis", "gamma": 0, "psi": bg.Uniform(0, 2)},
    ):
        problem, layout = build(settings)
        solver = kind(problem, layout, *[GuidedProposal.none(problem)] * (kind is Latent))
        place = layout.blocks["psi" if "psi" in settings else "reaction.rate"].start
        position = torch.zeros(solver.dim).double()
        position[place] = 0.0 if "psi" in settings else 0.5  # Both give the rate 1.
        value, gradient = solver.value_and_grad(position)
        slope = 2 * stats.norm.pdf(0) if "psi" in settings else 1.0
        found.append([value + position @ position / 2, (gradient + position)[place] / slope])
    assert np.array(found[0]) == pytest.approx(np.array(found[1]), rel=1e-5)


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.name)
def test_every_part_runs_on_the_second_device(part):
    settings, covariates = example_of(part)
    kind = Segmented if part.name == "weights_by" else General
    solver = kind(*build(settings, covariates=covariates))
    position = 0.4 * torch.randn(solver.dim).double()
    expected = solver.value_and_grad(position)
    with SecondDevice() as device:
        value, gradient = Evaluator(solver, NAME)(position)
    assert device.operations > 20 and value == pytest.approx(expected[0], rel=1e-7)
    torch.testing.assert_close(gradient, expected[1], rtol=1e-5, atol=1e-7)


class Trend(Part):
    """The example of docs/extending.md."""

    name = "trend"
    example = {"parts": ["trend"]}  # noqa: RUF012

    def blocks(self, scales):
        return [Block("slope", self.channels, scale=0.01 * scales.signal / scales.time)]

    def mean(self, values, when):
        return torch.outer(when.times, values["slope"])


class Doubled(Part):
    name = "doubled"
    example = {"parts": ["doubled"]}  # noqa: RUF012

    def process(self, process, values):
        return replace(process, forcing_scale=2 * process.forcing_scale)


@pytest.fixture
def toys():
    known = list(PARTS)
    yield register(Trend), register(Doubled)
    PARTS[:] = known


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_a_new_part_needs_no_solver_changed(toys, kind):
    assert_refused_or_right(Doubled, kind)
    if kind is not Stationary:
        assert_refused_or_right(Trend, kind)


def test_a_new_part_is_fitted_stored_and_forecast(toys, tmp_path):
    data, slopes = diffusion(), torch.linspace(-0.03, 0.03, 6).double()
    data.y = data.y + torch.outer(slopes, torch.arange(200.0).double())
    quiet_fit(data, bg.Model(**TRUTH, parts=["trend"]), "laplace").save(tmp_path)
    posterior = bg.load(tmp_path)
    assert "trend" in posterior.summary()["structure"]
    assert posterior.draws["slope"].mean((0, 1)) == pytest.approx(slopes.numpy(), abs=0.012)
    far = posterior.forecast(100).groupby("node", sort=False)["mean"].last()
    assert far.iloc[-1] - far.iloc[0] == pytest.approx(0.06 * 300, rel=0.3)
