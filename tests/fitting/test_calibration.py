"""A quick, seeded run of scripts/calibrate.py."""

import numpy as np
import pytest

from bgrasp_pyg.likelihood.base import Likelihood
from scripts.calibrate import calibrate_one, summarize


def calibrate(case, data_sets):
    return summarize(np.stack([calibrate_one(case, 40, 100, seed) for seed in range(data_sets)]))


@pytest.mark.parametrize(
    ("case", "data_sets"), [("collapsed", 30), ("latent", 10), ("stationary", 12), ("directed", 8)]
)
def test_ranks_are_uniform(case, data_sets):
    result = calibrate(case, data_sets)
    # Rounding differs between machines, and chains amplify it, so the bounds must hold by chance.
    assert min(result["uniformity p"], result["width p"]) > 0.001, result
    assert result["95% interval covers"] > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / (6 * data_sets))


def test_a_doubled_log_density_fails(monkeypatch):
    honest = Likelihood.value_and_grad
    monkeypatch.setattr(Likelihood, "value_and_grad", lambda *a: tuple(2 * v for v in honest(*a)))
    assert calibrate("collapsed", 30)["width p"] < 0.001
