"""The priors of the incidental parameters, and the score's adjustment for them."""

import pytest
import torch
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg._internal.replay import by_autograd
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from tests.problems import TRUTH, quiet_fit
from tests.reference import reference_graph


def build(lengths, **settings):
    data = reference_graph()
    data.y = torch.randn(6, sum(lengths)).double()
    data.t = torch.cat([torch.arange(length).double() for length in lengths])
    data.series = torch.arange(len(lengths)).repeat_interleave(torch.tensor(lengths))
    problem = Problem.of(data)
    return Sparse(problem, Layout(problem, bg.Model(**settings)))


def regressors_and_covariance(density, position, lengths):
    """Of all the readings: X for the first states and the baselines, and the rest's covariance."""
    parameters = density.layout.unpack(position)
    process, identity = density.layout.process(parameters), torch.eye(6, dtype=torch.float64)
    decay, variance = (
        process.step_matrices((1.0,), 0.0, part)[0] for part in ("decay", "variance")
    )
    columns, blocks = [], []
    for length in lengths:
        powers = torch.cat([torch.linalg.matrix_power(decay, t) for t in range(length)])
        carried = [torch.cat([0 * powers[: 6 * t], powers[: -6 * t]]) for t in range(1, length)]
        columns.append(powers)
        blocks.append(sum(own @ variance @ own.T for own in carried))
    noise = parameters.scalars["noise_std"] ** 2 * torch.eye(6 * sum(lengths))
    design = torch.cat([torch.block_diag(*columns), identity.repeat(sum(lengths), 1)], 1)
    return design, torch.block_diag(*blocks) + noise


@pytest.mark.parametrize("lengths", [[5], [4, 7, 4]])
def test_the_adjustment_is_the_dense_trace(lengths):
    density = build(lengths)
    layout, position = density.layout, 0.4 * torch.randn(density.dim).double()
    widening = (6 * len(lengths) ** 2 / sum(lengths)) ** 0.25
    design, covariance = regressors_and_covariance(density, position, lengths)
    first = torch.full((6 * len(lengths),), layout.first_sd, dtype=torch.float64)
    prior = (widening * torch.cat([first, layout.part_blocks["baseline"].scale])) ** -2
    weighted = torch.linalg.solve(covariance, design).T
    fitted = torch.linalg.solve(weighted @ design + prior.diag(), weighted)
    expected = by_autograd(
        lambda v: (fitted @ regressors_and_covariance(density, v, lengths)[0]).trace(), position
    )[1]
    assert expected.abs().max() > 0.05
    expected[layout.blocks["baseline"]] += (1 - widening**-2) * position[layout.blocks["baseline"]]
    found = density.adjusted().value_and_grad(position)[1]
    layout.first_sd *= widening
    assert_close(found, density.value_and_grad(position)[1] + expected, atol=1e-5, rtol=0)


def test_long_series_need_no_adjustment():
    assert build([6]).adjusted() is None and build([13, 13]).adjusted() is None


@pytest.mark.parametrize(("steps", "is_warned"), [(4, True), (40, False)])
def test_a_fit_with_no_adjustment_warns_of_the_bias(steps, is_warned):
    data = bg.simulate(bg.datasets.path_graph(6), bg.Model(**TRUTH), steps=400)
    data.series = torch.arange(400) // steps
    found = quiet_fit(data, bg.Model(), "laplace").summary()["warnings"]
    assert any("narrower than their bias" in sentence for sentence in found) == is_warned
