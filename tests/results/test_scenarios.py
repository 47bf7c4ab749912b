"""What-if runs, against a simulator that can make the same interventions."""

import numpy as np
import pandas as pd
import pytest

import bgrasp_pyg as bg
from bgrasp_pyg.errors import BgraspError
from scripts import physical
from scripts.benchmark.networks import scenario_coverage
from tests.fitting.test_networks import BUILDING
from tests.problems import quiet_fit


@pytest.fixture(scope="module")
def fitted():
    building = physical.Building.of(1, steps=600)
    return quiet_fit(building.data(), bg.Model(**BUILDING), bg.Laplace(draws=200)), building


def test_the_intervals_of_a_change_cover_the_true_one(fitted):
    shares = pd.DataFrame([scenario_coverage(*fitted, choice) for choice in range(6)]).mean()
    # One fit's errors are shared by all its scenarios. The benchmark pools many fits.
    assert shares.between(0.6, 0.999).all()


def test_the_mean_change_is_the_true_one(fitted):
    posterior, building = fitted
    truth = (building.temperatures(hold={2: 10.0}) - building.temperatures())[100:].mean(0)
    run = posterior.simulate(hold={"2": 10.0})
    assert run["change"].to_numpy().reshape(-1, 7)[100:].mean(0) == pytest.approx(truth, abs=1.5)
    assert "stability was not checked" in run.attrs["warnings"][0]


def test_only_the_boundary_the_inputs_and_the_first_row_are_used(fitted):
    posterior, building = fitted
    data, scrambled = building.data(), building.data()
    data.t = scrambled.t = np.arange(600) + 5000
    scrambled.y[1:, 1:] = scrambled.y[1:, 1:].flip(1)
    run = posterior.simulate(data)
    assert run["mean"].equals(posterior.simulate(scrambled)["mean"])
    assert run["mean"].corr(run["reading"]) > 0.95 and run["change"].abs().max() < 1e-9


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"hold": {"attic": 1}}, "'attic', which is no node"),
        ({"hold": {"1": [1, 2]}}, "one number, 600 of them"),
        ({"scale": {("0", "3"): 2}}, "no edge"),
        ({"scale": {("0", "1"): -1}}, "factor"),
    ],
)
def test_an_impossible_scenario_is_refused(fitted, asked, words):
    with pytest.raises(BgraspError, match=words):
        fitted[0].simulate(**asked)
