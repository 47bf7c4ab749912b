import dataclasses

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from bgrasp_pyg.dynamics.process import SCHEMES, Process
from bgrasp_pyg.dynamics.reactions import make_reaction
from bgrasp_pyg.dynamics.sparse_stepper import SparseStepper
from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.errors import ConvergenceError, NumericalError, UnstableStepError
from tests.reference import F0, INPUTS, REFERENCE, WEIGHTS, case_id, reference_process, tensor

EVEN = Timeline.of(INPUTS["dt"] * np.arange(5))
TWO_UNEVEN_SERIES = Timeline.of(
    np.array([0, 0.05, 0.1, 0.2, 0, 0.03, 0.08]), np.array([0, 0, 0, 0, 1, 1, 1])
)
Z = torch.cat([torch.zeros(1, 6), tensor(INPUTS["z"])])
both_loops = pytest.mark.parametrize("compiled", [True, False], ids=["numba", "torch"])


def process_of(scheme, reaction="none", **changes):
    return dataclasses.replace(
        reference_process({"scheme": scheme, "reaction": reaction}), **changes
    )


@both_loops
@pytest.mark.parametrize("case", REFERENCE["trajectory"], ids=case_id)
def test_reference_trajectories(case, compiled):
    states = Stepper(reference_process(case), EVEN, compiled).run(F0[None], Z)
    assert_close(states[-1], tensor(case["last_state"]), atol=1e-10, rtol=0)


@both_loops
@pytest.mark.parametrize("clamp", [None, (0.0, 0.45)])
@pytest.mark.parametrize(
    ("scheme", "reaction", "beta"),
    [(scheme, "sis", 1.0) for scheme in SCHEMES[:3]]
    + [("exact", "linearized", 1.0), ("implicit", "sis", 8.0)],
)
def test_adjoint_matches_finite_differences(scheme, reaction, beta, clamp, compiled):
    first, probe = torch.stack([F0, F0.flip(0)]), torch.randn(7, 6).double()

    def run(weights, forcing, kappa, beta):
        process = process_of(scheme, weights=weights, kappa=kappa, alpha=3.0, clamp=clamp)
        process = dataclasses.replace(process, reaction=make_reaction(reaction, beta, 2.5, 1.0))
        return (Stepper(process, TWO_UNEVEN_SERIES, compiled).run(first, forcing) * probe).sum()

    inputs = [WEIGHTS.clone(), 0.3 * torch.randn(7, 6).double(), tensor(0.9), tensor(beta)]
    assert torch.autograd.gradcheck(run, [v.requires_grad_() for v in inputs], fast_mode=True)


def test_a_users_reaction_equals_the_built_in_one():
    own = make_reaction(lambda state: 1.5 * state - 2.5 * state**2, 1.0, 0.0, 0.0)
    built_in = process_of("implicit", "sis")
    processes = (built_in, dataclasses.replace(built_in, reaction=own))
    assert_close(*(Stepper(process, EVEN).run(F0[None], Z) for process in processes))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("forcing_alpha", [0.0, 1.5])
def test_sparse_steps_match_dense_ones_and_both_recover_the_forcing(scheme, forcing_alpha):
    process = process_of(scheme, "linearized", forcing_alpha=forcing_alpha)
    first = torch.stack([F0, F0.flip(0)])
    forcing = torch.randn(7, 6).double().index_fill(0, TWO_UNEVEN_SERIES.starts, 0)
    steppers = [kind(process, TWO_UNEVEN_SERIES) for kind in (Stepper, SparseStepper)]
    paths = [stepper.run(first, forcing) for stepper in steppers]
    assert_close(*paths, atol=1e-9, rtol=0)
    for stepper in steppers:
        assert_close(stepper.forcing(paths[0]), forcing, atol=1e-7, rtol=0)


def test_the_exact_scheme_does_not_depend_on_the_step():
    process = process_of("exact", "linearized")
    ends = [
        Stepper(process, Timeline.of(np.linspace(0, 1, rows))).run(
            F0[None], torch.zeros(rows, 6).double()
        )[-1]
        for rows in (2, 30)
    ]
    assert_close(*ends)


def heat_error(nodes, steps, scheme):
    """The error at time 0.05 against cos(pi s) exp(-pi^2 t), which has no flux at either end."""
    edges = torch.stack([torch.arange(nodes - 1), torch.arange(1, nodes)])
    weights = torch.full((nodes - 1,), float(nodes**2), dtype=torch.float64)
    start = torch.cos(torch.pi * (torch.arange(nodes).double() + 0.5) / nodes)
    process = Process(edges, weights, nodes, kappa=0.0, scheme=scheme)
    stepper = Stepper(process, Timeline.of(np.linspace(0, 0.05, steps + 1)))
    end = stepper.run(start[None], torch.zeros(steps + 1, nodes).double())[-1]
    return float((end - start * np.exp(-0.05 * np.pi**2)).abs().max())


@pytest.mark.parametrize(
    ("scheme", "grids", "order"),
    [
        ("exact", [(16, 1), (32, 1), (64, 1)], 2),
        ("explicit", [(16, 40), (32, 160), (64, 640)], 2),
        ("implicit", [(256, 10), (256, 20), (256, 40)], 1),
    ],
)
def test_heat_equation_converges_to_the_neumann_solution(scheme, grids, order):
    errors = [heat_error(*grid, scheme) for grid in grids]
    assert -np.diff(np.log2(errors)) == pytest.approx(order, abs=0.05)


def test_an_unstable_explicit_step_names_one_that_works():
    with pytest.raises(UnstableStepError, match=r"dt=1 .* dt below 0\.2"):
        Stepper(process_of("explicit"), Timeline.of(np.arange(3.0)))


@both_loops
def test_a_step_without_a_solution_is_an_error(compiled):
    with pytest.raises(ConvergenceError, match="shorter time step"):
        Stepper(process_of("implicit", "sis"), EVEN, compiled).run(F0[None] - 50, Z)


@both_loops
def test_overflow_is_an_error(compiled):
    stepper = Stepper(process_of("explicit", "sis"), Timeline.of(0.05 * np.arange(40)), compiled)
    with pytest.raises(NumericalError, match="overflowed"):
        stepper.run(F0[None] - 50, torch.zeros(40, 6).double())
