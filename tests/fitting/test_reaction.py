"""The parameters of a user's reaction are inferred."""

import numpy as np
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.errors import SettingError
from tests.problems import Logistic, diffusion, quiet_fit


def logistic_growth(rate, seed=0):
    """Six nodes on a chain, by small Euler steps."""
    rng, rows = np.random.default_rng(seed), []
    weights, state = 0.1 * np.exp(0.7 * rng.standard_normal(5)), rng.uniform(0.02, 0.1, 6)
    for _ in range(200 * 20):
        inflow = np.diff(np.pad(weights * np.diff(state), 1))
        state = state + 0.01 * (rate * state * (1 - state) + inflow - 0.04 * state)
        rows.append(state := state + 0.004 * rng.standard_normal(6))
    data = bg.datasets.path_graph(6)
    data.y = torch.from_numpy(np.array(rows[19::20]).T + 0.01 * rng.standard_normal((6, 200)))
    data.t = 0.2 * torch.arange(200.0).double()
    return data


def test_a_logistic_rate_is_recovered_and_stored(tmp_path):
    module = Logistic(0.3)
    quiet_fit(logistic_growth(0.8), bg.Model(reaction=module), bg.Laplace(draws=100)).save(tmp_path)
    rate = bg.load(tmp_path).scalars().loc["reaction.rate"]
    assert abs(rate["mean"] - 0.8) < 4 * rate["sd"] < 0.3
    assert module.rate.item() == pytest.approx(0.3)


@pytest.mark.parametrize(
    "mixing", [lambda x: x - x.mean(), lambda x: x.roll(1, -1), torch.nn.Linear(6, 6)]
)
def test_a_reaction_that_mixes_nodes_is_refused(mixing):
    with pytest.raises(SettingError, match="mixes nodes"):
        quiet_fit(diffusion(steps=20), bg.Model(reaction=mixing), "map")
