"""The check of stability fails where it should, and the headline says no more than it shows."""

import numpy as np
import pytest

import bgrasp_pyg as bg
from bgrasp_pyg.inference.curvature import curvature_at
from scripts import structured
from tests.problems import diffusion, quiet_fit

LAPLACE = bg.Laplace(draws=300)


@pytest.fixture(scope="module")
def after_a_fall():
    """Three worlds, pooled, in each of which six strong edges fall to a fifth halfway."""
    fallen, steady = [], []
    for seed in range(3):
        data, changed = structured.with_changes(seed, steps=1200)
        edges = quiet_fit(data, bg.Model(), LAPLACE, checks=True).edges()
        others = edges.drop(index=changed)
        fallen.append(edges.loc[changed, "stable"])
        steady.append(others.nlargest(len(others) // 3, "mean")["stable"])
    return np.concatenate(fallen), np.concatenate(steady)


def test_five_in_six_of_the_edges_that_fell_are_not_stable(after_a_fall):
    assert after_a_fall[0].mean() <= 1 / 6


def test_the_strong_edges_that_did_not_change_are_stable(after_a_fall):
    assert after_a_fall[1].mean() >= 0.8


def test_the_headline_counts_the_stable_weights_in_two_sentences():
    posterior = quiet_fit(diffusion(steps=2500), bg.Model(), LAPLACE, checks=True)
    summary, edges = posterior.summary(), posterior.edges()
    headline, stable = summary["verdict"]["headline"], edges[edges["stable"]]
    assert summary["edges_stable"] == len(stable) > 3 and headline.count(". ") <= 1
    assert headline.startswith((f"{len(stable)} of the", "All")) and "can be trusted" in headline
    assert (stable["range_high"] < 2 * stable["range_low"]).all()


def test_weights_that_only_the_prior_holds_are_not_stable():
    posterior = quiet_fit(diffusion(steps=45, noise_std=3.0), bg.Model(), LAPLACE, checks=True)
    assert posterior.summary()["edges_stable"] == 0
    assert "none of the" in posterior.summary()["verdict"]["headline"].lower()


def test_a_check_that_was_skipped_does_not_look_like_a_pass():
    posterior = quiet_fit(diffusion(steps=30), bg.Model(), LAPLACE, checks=True)
    summary = posterior.summary()
    assert summary["edges_stable"] is None and summary["replication"] is None
    assert "Stability was not checked" in str(posterior) and not posterior.edges()["stable"].any()


def test_a_noise_level_that_the_readings_rule_out_is_the_first_thing_to_mend():
    posterior = quiet_fit(diffusion(), bg.Model(noise_std=20.0), LAPLACE, checks=True)
    verdict = posterior.summary()["verdict"]
    assert "lower model.noise_std" in verdict["headline"]
    assert verdict["stability"].startswith("No weight is stable")


@pytest.mark.parametrize("weights", ["lognormal", "sparse"])
def test_a_saddle_fails_laplaces_method_unless_edges_may_be_absent(monkeypatch, weights):
    def with_a_saddle(*arguments, **settings):
        found = curvature_at(*arguments, **settings)
        return found.plus(-2 * found.entries() * (np.arange(len(found.diagonal)) == 0))

    monkeypatch.setattr("bgrasp_pyg.inference.laplace.curvature_at", with_a_saddle)
    monkeypatch.setattr("bgrasp_pyg.inference.laplace._SECONDS_FOR_A_HESSIAN", 0.0)
    posterior = quiet_fit(diffusion(), bg.Model(weights=weights), LAPLACE)
    assert posterior.converged == ("as undecided" in str(posterior)) == (weights == "sparse")
