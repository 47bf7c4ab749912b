import pytest
import torch
from torch.testing import assert_close

import bgrasp_pyg as bg
from bgrasp_pyg.errors import SettingError, UnstableStepError
from tests.problems import diffusion
from tests.reference import F0, REFERENCE, WEIGHTS, reference_graph, reference_model, tensor


def test_a_seed_fixes_the_data():
    assert torch.equal(diffusion(seed=3).y, diffusion(seed=3).y)
    assert not torch.equal(diffusion(seed=3).y, diffusion(seed=4).y)


def test_a_long_path_has_the_stationary_covariance():
    model = reference_model({"reaction": "linearized", "scheme": "exact"})
    data = bg.simulate(reference_graph(), model, steps=40_000, dt=2.0, weights=WEIGHTS.repeat(2))
    expected = tensor(REFERENCE["stationary_covariance_linearized"])
    assert_close(data.true_state.cov(), expected, atol=4.5 * 0.018 * (2 / 40_000) ** 0.5, rtol=0)
    assert (data.y - data.true_state).std() == pytest.approx(0.1, rel=0.01)


def test_noise_rules():
    paper, rms = (
        bg.simulate(reference_graph(), reference_model({}), initial_state=F0, noise=rule)
        for rule in ("paper", "rms")
    )
    assert paper.noise_std == pytest.approx(0.01 * paper.true_state.norm().item())
    assert rms.noise_std == pytest.approx(0.01 * rms.true_state.square().mean().sqrt().item())


def test_w_mean_is_a_floor_and_w_scale_a_factor():
    plain, shifted = diffusion(w_scale=1.0), diffusion(w_mean=0.5, w_scale=2.0)
    assert_close(shifted.true_weight, 0.5 + 2 * plain.true_weight)


def test_what_cannot_be_simulated_says_why():
    with pytest.raises(SettingError, match="give kappa a number or a prior"):
        bg.simulate(reference_graph(), bg.Model())
    with pytest.raises(UnstableStepError, match="dt=1 "):
        bg.simulate(reference_graph(), reference_model({"scheme": "explicit"}))
