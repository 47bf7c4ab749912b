import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg.likelihood.stationary import Stationary
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from tests.reference import INPUTS, REFERENCE, case_id, reference_graph, reference_model, tensor


@pytest.mark.parametrize("case", REFERENCE["stationary"], ids=case_id)
def test_the_density_is_gaussian_about_the_reference_state(case):
    data, x = reference_graph(), tensor(INPUTS["x"])
    data.y, data.source = tensor(INPUTS["y"][0]), tensor(INPUTS["source"])
    problem = Problem.of(data)
    value, _ = Stationary(problem, Layout(problem, reference_model(case))).value_and_grad(x)
    expected = stats.norm(case["state"], INPUTS["noise_std"]).logpdf(INPUTS["y"][0]).sum()
    assert value + x @ x / 2 == pytest.approx(expected)


@pytest.mark.parametrize(
    ("reaction", "beta"), [("none", 1), ("linearized", 1), ("sis", 0.1), ("sis", 2)]
)
@pytest.mark.parametrize(("normalization", "alpha"), [(None, 2), ("sym", 4)])
def test_the_written_out_gradient_matches_autograd(reaction, beta, normalization, alpha):
    fixed = {"kappa": 0.9, "w_scale": 0.7, "noise_std": 0.1, "normalization": normalization}
    model = bg.Model(reaction=reaction, beta=beta, alpha=alpha, **fixed)
    data = bg.simulate(reference_graph(), model, source=torch.rand(6, 3))
    data.y[1, 2], data.noise_std = torch.nan, 0.1 + torch.rand(6)
    problem, x = Problem.of(data), torch.randn(5).double()
    density = Stationary(problem, Layout(problem, model))
    assert_close(density.value_and_grad(x), density.by_autograd(x))
    assert density.numpy_form is not None
