import subprocess
import sys

import numpy as np
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg.datasets import path_graph
from bgrasp_pyg.errors import ConvergenceWarning, StorageError
from bgrasp_pyg.fitting import cost
from bgrasp_pyg.fitting.collect.correction import correct
from bgrasp_pyg.inference import checkpoints
from bgrasp_pyg.inference.method import Draws
from bgrasp_pyg.inference.running.recorder import Recorder
from tests.problems import TRUTH, assert_same_posterior, diffusion, quiet_fit, short_nuts


def small_epidemic(
    reaction, beta, steps=12, noise_std=0.15, forcing_scale=0.5, first=(1.5, 0, 1, 0.2)
):
    fixed = {"kappa": 1, "w_scale": 1, "forcing_scale": forcing_scale, "noise_std": noise_std}
    model = bg.Model(reaction=reaction, beta=beta, scheme="implicit", **fixed)
    return bg.simulate(
        path_graph(len(first)), model, steps=steps, dt=0.1, initial_state=first
    ), model


@pytest.mark.parametrize(("reaction", "beta"), [("linearized", 1.0), ("sis", 0.6)])
def test_latent_and_collapsed_give_one_posterior(reaction, beta):
    data, model = small_epidemic(reaction, beta)
    fits = [quiet_fit(data, model, short_nuts(700), likelihood=f) for f in ("collapsed", "latent")]
    assert_same_posterior(*(fit.draws["x"] for fit in fits))
    assert [fit.info["map"]["kind"] for fit in fits] == ["marginal", "joint"]
    assert [len(fit.info["approximations"]) for fit in fits] == [reaction == "sis", 0]
    for name in ("state", "forcing"):
        (mean, sd), (other_mean, other_sd) = (
            [f.paths[f"{name}_{p}"][1:] for p in ("mean", "sd")] for f in fits
        )
        # Each fit averages over 700 thinned draws, of which some 300 are effective.
        assert np.all(abs(mean - other_mean) < 4.5 * sd * np.sqrt(2 / 300))
        assert np.all(abs(sd - other_sd) < 4.5 * sd * np.sqrt(1 / 300))


def test_latent_and_collapsed_agree_on_inferred_scales():
    data, model = small_epidemic("none", 1.0, steps=15, first=(1.5, 0, 1))
    model = bg.Model(
        **{
            **model.to_dict(),
            "noise_std": bg.LogNormal(0.15, 0.4),
            "forcing_scale": bg.LogNormal(0.5, 0.4),
        }
    )
    fits = [
        quiet_fit(data, model, short_nuts(400, chains=1), likelihood=f)
        for f in ("collapsed", "latent")
    ]
    names = fits[1].info["map"]["held"]
    assert names == ["noise_std", "forcing_scale"] and fits[1].info["map"]["converged"]
    np.testing.assert_allclose(*([fit.mode[name] for name in names] for fit in fits), rtol=1e-3)
    assert_same_posterior(*(np.stack([fit.draws[n] for n in names], axis=2) for fit in fits))


def test_the_correction_moves_the_draws_toward_their_weights():
    positions, recorder = torch.randn(2, 4000, 1).double(), Recorder()
    for draw, value in enumerate(positions.flatten().numpy()):
        recorder.add(draw, {"log_weight": 0.5 * value})  # From N(0, 1) to N(0.5, 1).
    corrected = correct(Draws(positions, recorder))
    assert corrected.positions.mean() == pytest.approx(0.5, abs=0.06)
    assert corrected.positions.std() == pytest.approx(1, abs=0.06)
    assert corrected.check["pareto_k"] < 0.5


def test_an_untrustworthy_correction_gives_way_to_latent():
    data, model = small_epidemic(
        "sis", 6.0, 300, noise_std=0.3, forcing_scale=0.35, first=[0.5] * 8
    )
    forced = quiet_fit(data, model, bg.Laplace(draws=400), likelihood="collapsed").summary()
    assert not forced["converged"] and "use likelihood=latent" in forced["warnings"][0]
    automatic = quiet_fit(data, model, "map").summary()
    assert automatic["likelihood"]["form"] == "latent"
    assert any("Pareto k" in warning for warning in automatic["warnings"])


def test_a_users_reaction_gives_the_built_in_ones_map(tmp_path):
    class Logistic(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(2.5), requires_grad=False)

        def forward(self, state):
            return (self.rate - 1) * state - self.rate * state**2

    data, model = small_epidemic("sis", 0.3, steps=5)
    own = bg.Model(**{**model.to_dict(), "reaction": Logistic()})
    for form in ("collapsed", "latent"):
        fits = [quiet_fit(data, m, "map", likelihood=form) for m in (model, own)]
        assert fits[1].mode["x"] == pytest.approx(fits[0].mode["x"], abs=1e-3)
    fits[1].save(tmp_path)
    with pytest.raises(bg.BgraspError, match="reaction="):
        bg.load(tmp_path).forecast(1)
    assert bg.load(tmp_path).edges().equals(fits[1].edges())


def test_the_default_model_recovers_weights_and_scalars_through_gaps():
    data = diffusion(nodes=10, steps=1000)
    data.y = 40 * data.y + 100 * torch.randn(10, 1)
    data.y[torch.rand(10, 1000) < 0.05] = torch.nan
    posterior = quiet_fit(data, inference=short_nuts(150))
    edges, scalars = posterior.edges(), posterior.scalars()
    assert ((edges["log_mean"] - np.log(edges["truth"])).abs() < 4 * edges["log_sd"]).all()
    assert edges["contraction"].median() > 0.7
    for name, unit in (("kappa", 1), ("forcing_scale", 40), ("noise_std", 40)):
        assert abs(scalars.at[name, "mean"] - unit * TRUTH[name]) < 4 * scalars.at[name, "sd"]


def test_sampling_the_gaps_agrees_with_filtering_them(monkeypatch):
    data, model = diffusion(nodes=4, steps=25), bg.Model(**TRUTH, baseline=False)
    data.y[torch.rand(4, 25) < 0.15] = torch.nan
    sampled = quiet_fit(data, model, short_nuts(500))
    monkeypatch.setattr("bgrasp_pyg.likelihood.gaps.MOST_GAPS_TO_SAMPLE", 0)
    assert_same_posterior(
        sampled.draws["x"], quiet_fit(data, model, short_nuts(300, chains=1)).draws["x"]
    )


def test_an_unobserved_node_is_inferred_not_dropped():
    data = diffusion(steps=300)
    data.y[2] = torch.nan
    states = quiet_fit(data, bg.Model(baseline=False), "laplace").states().query("node == '2'")
    assert np.corrcoef(states["mean"], data.true_state[2])[0, 1] > 0.3
    assert np.std((states["mean"] - data.true_state[2].numpy()) / states["sd"]) == pytest.approx(
        1, abs=0.35
    )


def test_noise_levels_per_node_are_recovered():
    data, levels = diffusion(steps=600, noise_std=0.0), torch.tensor([0.3, 0.3, 1.5, 0.3, 1.5, 0.3])
    data.y += levels[:, None] * torch.randn(6, 600)
    posterior = quiet_fit(data, bg.Model(noise_per_node=True), "map")
    fitted = posterior.mode["noise_std"] * posterior.mode["noise_factor"]
    assert fitted == pytest.approx(levels.numpy(), abs=0.25)


def test_several_snapshots_determine_the_weights():
    model = bg.Model(kappa=1, w_scale=1, noise_std=1e-3)
    data = bg.simulate(path_graph(5), model, source=torch.eye(5))
    edges = quiet_fit(data, inference="map").edges()
    assert edges["map"].to_numpy() == pytest.approx(edges["truth"].to_numpy(), rel=0.05)
    assert edges[["mean", "hdi_low", "contraction", "r_hat"]].isna().all(axis=None)


def test_the_explicit_schemes_limit_bounds_the_posterior_and_is_reported():
    fixed = {"kappa": 0, "w_scale": 1, "forcing_scale": 1, "noise_std": 50}
    data = bg.simulate(path_graph(2), bg.Model(**fixed), steps=3, dt=0.25, initial_state=[0, 0])
    posterior = quiet_fit(data, bg.Model(**fixed, scheme="explicit"), short_nuts())
    assert posterior.draws["weight"].max() <= 4
    assert posterior.summary()["divergences"] < posterior.info["inference"]["unstable_trees"]
    assert any("explicit step is unstable" in text for text in posterior.summary()["warnings"])


def test_a_run_that_has_not_converged_says_so():
    with pytest.warns(ConvergenceWarning, match="NOT converged.*raise inference.draws"):
        posterior = bg.fit(diffusion(), inference=short_nuts(10, warmup=10), progress=False)
    assert not posterior.converged


def test_the_warning_about_weak_data_follows_the_contraction():
    def warnings_with(noise_std):
        model = bg.Model(**{**TRUTH, "noise_std": noise_std})
        return " ".join(
            quiet_fit(diffusion(steps=600, noise_std=noise_std), model, "laplace").summary()[
                "warnings"
            ]
        )

    assert "barely inform" in warnings_with(30.0)
    assert "inform" not in warnings_with(0.1)


def test_a_long_run_is_announced_with_cheaper_methods(monkeypatch, caplog):
    monkeypatch.setattr(cost, "_gradient_seconds", lambda *_: 5.0)
    quiet_fit(diffusion(), inference=short_nuts(4, warmup=1000, chains=1, max_tree_depth=1))
    assert "Estimate for inference=nuts" in caplog.text and "inference=laplace" in caplog.text


def test_an_interrupted_fit_resumes_to_the_very_same_draws(monkeypatch, tmp_path):
    data, method, add = diffusion(), short_nuts(40), Recorder.add
    expected, recorded = quiet_fit(data, inference=method), []

    def interrupt_once(self, draw, record):
        recorded.append(draw)
        if len(recorded) == 60:
            raise KeyboardInterrupt
        add(self, draw, record)

    monkeypatch.setattr(
        checkpoints.Checkpoint, "is_due", property(lambda _: len(recorded) % 7 == 0)
    )
    monkeypatch.setattr(Recorder, "add", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(data, inference=method, checkpoint_dir=tmp_path)
    with pytest.raises(StorageError, match="resume=true"):
        quiet_fit(data, inference=method, checkpoint_dir=tmp_path)
    with pytest.raises(StorageError, match="the data changed"):
        quiet_fit(diffusion(seed=1), inference=method, checkpoint_dir=tmp_path, resume=True)
    with pytest.raises(StorageError, match="the model changed"):
        quiet_fit(data, bg.Model(alpha=3), method, checkpoint_dir=tmp_path, resume=True)

    resumed = quiet_fit(data, inference=method, checkpoint_dir=tmp_path, resume=True)
    assert recorded[60:] == list(range(16, 40))
    assert resumed.edges().equals(expected.edges())
    assert np.array_equal(resumed.paths["forcing_sd"], expected.paths["forcing_sd"])

    (tmp_path / "fit-chain0.pt").write_bytes(b"rubbish")
    with pytest.raises(StorageError, match="damaged"):
        quiet_fit(data, inference=method, checkpoint_dir=tmp_path, resume=True)


@pytest.mark.slow
def test_parallel_chains_from_an_unguarded_script_match_sequential_ones(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import bgrasp_pyg as bg\n"
        "from bgrasp_pyg.datasets import planar_graph\n"
        "print('started')\n"
        "model = bg.Model(kappa=1, w_scale=1, forcing_scale=1, noise_std=0.1, beta=0.01,\n"
        "                 reaction=lambda state: -state**3)\n"
        "data = bg.simulate(planar_graph(4), model, steps=10, dt=0.1)\n"
        "methods = [bg.NUTS(warmup=20, draws=60, processes=n) for n in (2, 1)]\n"
        "fits = [bg.fit(data, model, method, likelihood='collapsed') for method in methods]\n"
        "print(fits[0].edges().equals(fits[1].edges()))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert done.stdout.split() == ["started", "True"], done.stderr


def test_coupling_is_tested_against_a_rival_with_no_unknowns():
    model = bg.Model(**TRUTH, baseline=False)
    assert quiet_fit(diffusion(), model, "map", checks=True).info["coupling"]["log_evidence"] > 5


def test_a_fault_after_the_draws_does_not_cost_them(monkeypatch):
    monkeypatch.setattr("bgrasp_pyg.fitting.collect.assembly.weigh_coupling", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        posterior = bg.fit(diffusion(), bg.Model(), "map", progress=False)
    assert any("coupling failed" in warning for warning in posterior.summary()["warnings"])
