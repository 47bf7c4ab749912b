import numpy as np
import pytest
import torch
from scipy import stats

import bgrasp_pyg as bg
from bgrasp_pyg.errors import SettingError


@pytest.mark.parametrize(
    ("prior", "distribution"),
    [
        (bg.LogNormal(2, 0.5), stats.lognorm(0.5, scale=2)),
        (bg.HalfNormal(3), stats.halfnorm(scale=3)),
        (bg.Uniform(1, 4), stats.uniform(1, 3)),
    ],
)
@pytest.mark.parametrize("normal", [-3.0, 0.0, 1.7])
def test_priors_keep_quantiles(prior, distribution, normal):
    value, slope = prior.value_and_slope(normal)
    assert value == pytest.approx(distribution.ppf(stats.norm.cdf(normal)))
    assert value == pytest.approx(prior.value(torch.tensor(normal).double()).item())
    assert slope == pytest.approx(stats.norm.pdf(normal) / distribution.pdf(value))


def test_priors_come_as_objects_mappings_or_torch_distributions():
    model = bg.Model(
        kappa={"prior": "lognormal", "median": 1, "sigma": 0.5},
        alpha=torch.distributions.Uniform(1, 4),
        noise_std=bg.HalfNormal(2),
        clamp=[0, None],
    )
    assert (model.kappa, model.alpha) == (bg.LogNormal(1, 0.5), bg.Uniform(1, 4))
    assert model.clamp == (0, np.inf)
    assert bg.Model(**model.to_dict()) == model


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kappa": -1}, "kappa must be at least 0; got -1"),
        ({"alpha": 0}, "alpha must be above 0; got 0"),
        ({"beta": "auto"}, "beta must be a finite number; got 'auto'"),
        ({"noise_std": float("nan")}, "got nan"),
        ({"reaction": "sir"}, "got 'sir'"),
        ({"reaction": "sis", "scheme": "exact"}, 'use scheme="implicit"'),
        ({"reaction": "linearized", "psi": 0.5}, "psi=0.5"),
        ({"kappa": 0, "alpha": 1}, "alpha=1"),
        ({"clamp": [1, 0]}, r"got \[1, 0\]"),
        ({"kappa": {"prior": "cauchy"}}, "got 'cauchy'"),
        ({"kappa": {"prior": "uniform", "lo": 1}}, "takes low and high; got lo"),
        ({"kappa": {"prior": "uniform", "low": -1, "high": 1}}, "got -1"),
    ],
)
def test_impossible_settings_name_the_value(settings, message):
    with pytest.raises(SettingError, match=message):
        bg.Model(**settings)
