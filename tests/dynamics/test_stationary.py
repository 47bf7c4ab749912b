import dataclasses

import pytest
import torch
from torch.testing import assert_close

from bgrasp_pyg.dynamics.reactions import make_reaction
from bgrasp_pyg.dynamics.stationary import stationary_state
from bgrasp_pyg.errors import ConvergenceError, SettingError
from tests.reference import INPUTS, REFERENCE, WEIGHTS, case_id, reference_process, tensor

SOURCE = tensor([INPUTS["source"]])


@pytest.mark.parametrize("case", REFERENCE["stationary"], ids=case_id)
def test_reference_states(case):
    state = stationary_state(reference_process(case), SOURCE)
    assert_close(state[0], tensor(case["state"]), atol=1e-10, rtol=0)


@pytest.mark.parametrize("reaction", ["linearized", "sis"])
def test_implicit_gradients(reaction):
    def solve(weights, sources, beta):
        changes = {"weights": weights, "reaction": make_reaction(reaction, beta, 2.5, 1.0)}
        return stationary_state(dataclasses.replace(reference_process({}), **changes), sources)

    inputs = [WEIGHTS.clone(), torch.rand(2, 6).double(), tensor(0.4)]
    assert torch.autograd.gradcheck(solve, [value.requires_grad_() for value in inputs])


def test_a_self_sustaining_epidemic_settles_on_its_stable_root():
    state = stationary_state(reference_process({"reaction": "sis"}), 0 * SOURCE)
    assert state[0, 5].item() == pytest.approx((1.5 - 1) / 2.5)


def test_no_steady_state_is_an_error():
    with pytest.raises(ConvergenceError, match="smaller beta or source"):
        stationary_state(reference_process({"reaction": "sis"}), -50 * SOURCE)


def test_stationary_covariance():
    covariance = reference_process({"reaction": "linearized"}).stationary_covariance()
    assert_close(
        covariance, tensor(REFERENCE["stationary_covariance_linearized"]), atol=1e-13, rtol=0
    )
    with pytest.raises(SettingError, match="linear drift"):
        reference_process({"reaction": "sis"}).stationary_covariance()
