"""Long gaps, the filled series, and a stored fit on new readings."""

import hashlib

import numpy as np
import pandas as pd
import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg._internal import sizes
from bgrasp_pyg.cli import apply as command
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from scripts.worlds import make_world
from tests.problems import TRUTH, diffusion, quiet_fit

LAPLACE = bg.Laplace(draws=1000)


def with_runs(data, share=0.3, length=25):
    is_blank = (torch.rand(len(data.y), data.y.size(1) // length) < share).repeat_interleave(
        length, 1
    )
    data.y = data.y.masked_fill(is_blank, torch.nan)
    return data


@pytest.fixture
def always_imputes(monkeypatch):
    monkeypatch.setattr(sizes, "QUICK_FILTER", 0)


@pytest.mark.parametrize(
    ("solver", "settings"),
    [("dense", {"memory": True, "slow_drivers": 1, "per_node": ["gain"]}), ("sparse", {})],
)
def test_draws_of_the_gaps_have_the_exact_smoothers_distribution(always_imputes, solver, settings):
    problem = Problem.of(with_runs(diffusion(nodes=4, steps=75)))
    layout, rng = Layout(problem, bg.Model(**settings)), np.random.default_rng(0)
    density, exact = make_likelihood(problem, layout, solver=solver), General(problem, layout)
    assert isinstance(density, Completed)
    position, draws = 0.3 * torch.randn(layout.dim).double(), []
    readings = exact.readings(layout.unpack(position))
    for _ in range(150):
        density.redraw(position, rng)
        draws.append([density.readings_drawn, readings.sample(exact.states(position, rng), rng)])
    ours, theirs = np.array(draws)[:, :, problem.gaps.numpy()].transpose(1, 0, 2)
    mean = readings.expected(exact.states(position))[problem.gaps].numpy()
    assert np.abs((ours.mean(0) - mean) / theirs.std(0)).max() < 4.5 / 150**0.5
    assert np.mean(ours.var(0) / theirs.var(0)) == pytest.approx(1, abs=0.1)


def test_the_gap_solver_converges_where_a_few_changes_dwarf_the_rest(always_imputes, monkeypatch):
    monkeypatch.setattr("bgrasp_pyg.statespace.impute._MOST_STEPS", 100)
    problem = Problem.of(with_runs(diffusion(nodes=4, steps=600), share=0.2, length=5))
    layout, rng = Layout(problem, bg.Model(bursts="per_node")), np.random.default_rng(0)
    problem.y[-1, :2] = 1e4
    density = make_likelihood(problem, layout)
    for _ in range(3):
        density.redraw(torch.zeros(layout.dim).double(), rng)
    assert density.error < 0.01


def test_imputation_agrees_with_the_exact_filter(monkeypatch):
    data = with_runs(make_world("plain", 0, nodes=6, steps=800).data())
    exact = quiet_fit(data, inference=LAPLACE).edges()
    monkeypatch.setattr(sizes, "QUICK_FILTER", 0)
    posterior = quiet_fit(data, inference=LAPLACE)
    check = next(a for a in posterior.info["approximations"] if a["name"] == "data_augmentation")
    edges = posterior.edges().query("contraction > 0.5")
    exact = exact.loc[edges.index]
    shifts = (edges["log_mean"] - exact["log_mean"]) / exact["log_sd"]
    assert len(edges) > 4 and np.sqrt(np.mean(shifts**2)) < 2 * max(check["monte_carlo_error"], 0.1)
    assert np.mean(edges["log_sd"] / exact["log_sd"]) == pytest.approx(1, abs=0.12)


def test_the_sparse_solver_does_not_understate_the_noise():
    data = diffusion(steps=300, noise_std=0.6)
    data.y[torch.rand(6, 300) < 0.3] = torch.nan
    sparse, dense = (quiet_fit(data, inference="map", solver=s).mode for s in ("sparse", "dense"))
    assert sparse["noise_std"] == pytest.approx(dense["noise_std"], rel=0.15)


def test_times_on_a_common_grid_take_the_steady_filter(always_imputes):
    data = diffusion(steps=300)
    kept = torch.arange(300) % 7 != 3
    data.y, data.t = data.y[:, kept], data.t[kept]
    data.true_state = data.true_forcing = None
    data.y[2, torch.arange(len(data.t)) % 4 > 0] = torch.nan
    posterior = quiet_fit(data, inference="map")
    assert len(posterior.impute()) == 1800
    assert "imputation" in [entry["name"] for entry in posterior.info["approximations"]]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A fit of the first 600 days of squared readings with a cycle, and all 1,000 as a table."""
    folder, data = (
        tmp_path_factory.mktemp("stored"),
        make_world("plain", 0, nodes=6, steps=1000).data(),
    )
    y = (data.y.T.numpy() + 20 + 4 * np.sin(np.arange(1000) * 2 * np.pi / 7)[:, None]) ** 2
    table = pd.DataFrame(y, columns=[*"ABCDEF"])
    table.insert(0, "date", pd.date_range("2020-01-01", periods=1000))
    shown = table[:600].copy()
    shown.loc[100:159, "B"] = shown.loc[300:399, "E"] = np.nan
    edges = pd.DataFrame(np.array([*"ABCDEF"])[data.edge_index.T], columns=["source", "target"])
    given = bg.transform(bg.read(edges, shown), "sqrt")
    quiet_fit(given, bg.Model(periods=[7], harmonics=1), LAPLACE).save(folder)
    return folder, table, shown


def test_gaps_are_filled_in_the_original_units(stored):
    folder, table, shown = stored
    posterior, wide = bg.load(folder), pd.read_csv(folder / "filled.csv")
    names = posterior.problem.graph.node_names
    filled, truth = posterior.impute(), table[:600][names].to_numpy().ravel()
    assert filled[["time", "node"]].equals(posterior.fitted()[["time", "node"]])
    assert set(wide) == set(shown) and wide["date"][0].startswith("2020-01-01")
    assert wide[names].to_numpy().ravel() == pytest.approx(filled["mean"].to_numpy())
    seen = filled["observed"].to_numpy()
    assert (~seen).sum() == 160 and (filled["mean"][seen] == truth[seen]).all()
    assert 0.8 < ((filled["low"] < truth) & (truth < filled["high"]))[~seen].mean() < 0.98
    ahead = posterior.forecast(1, units="original")
    assert ahead["low"].to_numpy() == pytest.approx(posterior.forecast(1)["low"] ** 2, rel=1e-3)


def test_apply_on_the_training_data_gives_the_fits_own_paths(stored):
    posterior = bg.load(stored[0])
    own, again = posterior.fitted(), posterior.apply(stored[2][["date", *"FEDCBA"]]).fitted()
    assert (np.abs(again["mean"] - own["mean"]) / own["sd"]).max() < 0.5


def test_new_readings_keep_the_phase_and_may_lack_a_node(stored):
    posterior, later = bg.load(stored[0]), stored[1][603:]
    scores = [
        posterior.apply(own).summary()["applied"]["log_score"]
        for own in (stored[2], later, later.assign(date=later["date"] + pd.Timedelta(days=3)))
    ]
    assert scores[1] == pytest.approx(scores[0], abs=0.1) and scores[2] < scores[1] - 1
    filled = posterior.apply(later.drop(columns="C")).impute().query("node == 'C'")
    assert not filled["observed"].any() and np.corrcoef(filled["mean"], later["C"])[0, 1] > 0.8
    with pytest.raises(DataError, match="no node 'G'"):
        posterior.apply(later.assign(G=1.0))
    with pytest.raises(DataError, match="time step of 0.5 days"):
        posterior.apply(later.assign(date=pd.date_range("2030", periods=len(later), freq="12h")))


def test_faults_are_found_and_spare_their_neighbours(stored):
    posterior, later = bg.load(stored[0]), stored[1][600:].reset_index(drop=True)
    sds = posterior.forecast(1).set_index("node")["sd"]
    planted = [(15 + 19 * k, "ABCDEF"[k % 6]) for k in range(20)]
    for k, (row, node) in enumerate(planted):
        later.loc[row, node] = (later.loc[row, node] ** 0.5 + (-1) ** k * 6 * sds[node]) ** 2
    found = posterior.apply(later).anomalies()
    flagged = set(zip((found["time"] - 600).astype(int), found["node"], strict=True))
    assert len(flagged & set(planted)) >= 18 and len(flagged - set(planted)) <= 3
    assert found["reading"].min() > 100


def test_the_command_leaves_the_stored_run_alone(stored, tmp_path, monkeypatch):
    def digests():
        return {p: hashlib.sha256(p.read_bytes()).digest() for p in stored[0].iterdir()}

    before = digests()
    stored[1][600:].drop(columns="A").to_csv(tmp_path / "new.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["bgrasp-apply", str(stored[0]), "new.csv", "output_dir=out"])
    command.main()
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert {"filled.csv", "anomalies.csv", "forecast.csv", "report.html"} <= written
    assert digests() == before


def test_a_backtest_of_known_parameters_has_the_forecasts_own_sd():
    posterior = quiet_fit(diffusion(steps=2000), bg.Model(**TRUTH), "map")
    expected = np.sqrt((posterior.forecast(2)["sd"] ** 2).to_numpy().reshape(2, 6).mean(1))
    assert posterior.backtest(2)["rmse"].to_numpy() == pytest.approx(expected, rel=0.04)


def test_a_few_wild_draws_do_not_move_a_backtest():
    posterior = quiet_fit(diffusion(steps=300), inference=LAPLACE)
    before = posterior.backtest(2)["rmse"].to_numpy()
    posterior.draws["kappa"][0, :2] = 1e4
    assert posterior.backtest(2)["rmse"].to_numpy() == pytest.approx(before, rel=0.005)


@pytest.mark.parametrize("bursts", [True, "per_node"])
@pytest.mark.parametrize("slow", [{}, {"levels": "drifting", "slow_drivers": 1}])
def test_heavy_tails_leave_the_smoothed_states_alone(bursts, slow):
    """They change no gain. Only the first row, which they take as given, can differ a little."""
    problem, found = Problem.of(diffusion(steps=200)), []
    for settings in (slow, {**slow, "bursts": bursts}):
        density = General(problem, Layout(problem, bg.Model(**TRUTH, **settings)))
        found.append(density.states(torch.zeros(density.dim).double()).numpy())
    assert found[1] == pytest.approx(found[0], abs=0.1 * float(problem.y.std()))
