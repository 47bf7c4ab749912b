"""The statistics behind the verdict, each on inputs whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal
from torch_geometric.data import Data

import bgrasp_pyg as bg
from bgrasp_pyg.datasets import path_graph
from bgrasp_pyg.fitting.auto.periods import candidate_periods
from bgrasp_pyg.fitting.evaluate.holdout import mean_and_error
from bgrasp_pyg.fitting.evaluate.lag_score import first_lag_score, lag_score
from bgrasp_pyg.fitting.prepare.faults import find_faults, find_spikes
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results import findings
from bgrasp_pyg.results.advice import LAST_RESORT, Advice
from bgrasp_pyg.results.whiteness import check_whiteness
from tests.problems import TRUTH, diffusion, quiet_fit


def on_a_path(y, **more):
    edges = path_graph(y.shape[1]).edge_index
    return Problem.of(Data(edge_index=edges, y=torch.tensor(y.T), num_nodes=y.shape[1], **more))


def carried(shocks, carry=0.7):
    return signal.lfilter([1], [1, -carry], shocks, axis=0)


def with_shared_shocks(rng, rows=400, nodes=6, noise=0.7):
    shocks = rng.standard_normal((rows, nodes + 1))
    return carried(shocks[:, 1:] + shocks[:, :-1]) + noise * rng.standard_normal((rows, nodes))


def assert_standard_normal(scores):
    assert abs(np.mean(scores)) < 4 / len(scores) ** 0.5
    assert abs(np.log(np.std(scores))) < 4 / (2 * len(scores)) ** 0.5


@pytest.mark.parametrize("is_uneven", [False, True])
def test_the_lag_score_is_standard_normal_under_shared_shocks(is_uneven):
    rng, scores = np.random.default_rng(0), []
    for _ in range(100):
        rows = np.sort(rng.choice(600, 400, replace=False)) if is_uneven else np.arange(400)
        y = with_shared_shocks(rng, 600)[rows]
        scores.append(lag_score(on_a_path(y, t=torch.tensor(rows)), y))
    assert_standard_normal(scores)


@pytest.mark.parametrize(("smoothing", "noise"), [([1.0], 0.7), ([0.5, 0.5], 0.0)])
def test_the_first_lag_is_fooled_by_neither_noise_nor_means_over_time(smoothing, noise):
    rng, scores = np.random.default_rng(0), []
    for _ in range(40):
        y = signal.lfilter(smoothing, [1], with_shared_shocks(rng, noise=noise), axis=0)
        scores.append(first_lag_score(on_a_path(y), y))
    assert np.mean(scores) < 0.6 and max(scores) < 3


def test_the_lag_scores_are_large_under_coupling():
    problem = Problem.of(diffusion(nodes=12, steps=1000))
    assert first_lag_score(problem, problem.y.numpy()) > lag_score(problem, problem.y.numpy()) > 4


def test_a_node_that_never_changes_adds_nothing_to_the_lag_score():
    problem = Problem.of(diffusion(nodes=12, steps=1000))
    silent, blank = (problem.y.numpy().copy() for _ in range(2))
    silent[:, 3], blank[:, 3] = np.log(0.3), np.nan
    assert lag_score(problem, silent) == pytest.approx(lag_score(problem, blank))


@pytest.mark.parametrize("kind", ["trend", "shift", "driver", "walks"])
def test_slow_parts_do_not_fool_the_score_of_a_large_graph(kind):
    rng, time, scores = np.random.default_rng(0), np.arange(300)[:, None], []
    for _ in range(5):
        sizes = 1 + np.sin(np.arange(500) / 40) / 2
        slow = {
            "trend": 0.05 * time * sizes,
            "shift": 4 * (time > 140) * sizes,
            "driver": carried(rng.standard_normal((300, 1)), 0.95) * sizes,
            "walks": 0.3 * rng.standard_normal((300, 500)).cumsum(0),
        }
        y = carried(rng.standard_normal((300, 500))) + slow[kind]
        scores.append(lag_score(on_a_path(y), y, has_slow_parts=True))
    assert np.abs(scores).max() < 3
    coupled = bg.simulate(path_graph(500), bg.Model(**TRUTH), steps=300).y.T.numpy() + slow[kind]
    assert lag_score(on_a_path(coupled), coupled, has_slow_parts=True) > 3


@pytest.mark.parametrize(
    ("evidence", "score", "more", "misfit", "expected", "words"),
    [
        (20, 5, {}, None, True, "are coupled"),
        (20, 2, {"first_lag_score": 6}, None, True, "over one"),
        (20, -1, {"first_lag_score": 6}, None, None, "shocks that nodes share"),
        (20, 2, {}, None, None, "shocks that nodes share"),
        (20, None, {}, None, None, "could not be run"),
        (20, 5, {}, "cycles", None, "model=auto"),
        (3, 5, {}, None, None, "cannot tell"),
        (-2, 0, {}, None, False, "no evidence"),
        (-2, -4, {}, None, None, "does not apply"),
        (-2, 0, {}, "cross_correlation", None, "cannot express"),
        (None, 1, {}, None, False, "no evidence"),
        (None, 5, {}, None, True, "are coupled"),
        (None, None, {}, None, None, "not tested"),
    ],
)
def test_each_branch_of_the_verdict(posterior, evidence, score, more, misfit, expected, words):
    coupling = {"log_evidence": evidence, "lag_score": score, **more}
    info = {"coupling": coupling, "misfits": [{"name": misfit}] * bool(misfit)}
    answer, sentence = findings.coupled(replace(posterior, info=info))
    assert answer is expected and words in sentence


def test_a_test_of_whiteness_that_was_not_run_is_not_passed(posterior):
    info = {"misfits": [], "whiteness": None}
    assert findings.model_fits(replace(posterior, info=info))[0] is None


def test_white_errors_pass_and_a_delay_is_named():
    rng, advice = np.random.default_rng(0), Advice(bg.Model())
    for _ in range(30):
        errors = rng.standard_t(3, (300, 5)) + rng.standard_normal((300, 1))
        assert not check_whiteness(on_a_path(errors), errors, 1, advice)[1]
    errors[6:, 3] -= 0.7 * errors[:-6, 2]
    misfits = check_whiteness(on_a_path(errors), errors, 1, advice)[1]
    assert "'3' moves against '2' after 6 steps" in [misfit["where"] for misfit in misfits]


def test_advice_proposes_nothing_that_is_on_or_was_tried():
    on = bg.Model(memory=True, per_node=["decay", "forcing", "noise", "gain"], bursts="per_node")
    assert Advice(on).first_of("memory", "per_node", "bursts") == LAST_RESORT
    assert Advice(on, frozenset({"levels"})).first_of("levels", "directed") == "model.directed=true"


def test_only_a_lone_reading_is_a_spike():
    y = carried(np.random.default_rng(0).standard_normal((200, 5)))
    y[40, 1] += 15
    y[90:, 2] += 15
    y[150, 1:4] += 15
    cells = np.argwhere(find_spikes(on_a_path(y), np.zeros(y.shape, bool)).cells).tolist()
    assert [40, 1] in cells and [150, 2] not in cells and not any(80 < t < 100 for t, _ in cells)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda y: y, set()),
        (lambda y: np.round(y / 3), set()),
        (lambda y: y + 0.05 * np.arange(400)[:, None], set()),
        (lambda y: y.cumsum(0), set()),
        (lambda y: np.diff(y, axis=0), {"differenced"}),
        (lambda y: y[np.arange(400) // 3 * 3], {"held"}),
        (lambda y: y.clip(0), {"zeros"}),
        (lambda y: (y + 20) * (np.arange(400) % 100 < 92)[:, None], {"outages"}),
        (lambda y: y - 4 * (np.arange(400) > 111)[:, None], {"shift"}),
    ],
)
def test_patterns_are_named_and_ordinary_readings_are_not(change, named):
    y = change(carried(np.random.default_rng(0).standard_normal((400, 5)), 0.6))
    assert set(find_faults(on_a_path(y)).sentences) == named


def test_periods_are_found_in_the_spectrum():
    rng, angles = np.random.default_rng(0), 2 * np.pi * np.arange(900)[:, None] / 37.5

    def lengths(cycle):
        problem = on_a_path(rng.standard_normal((900, 4)) + cycle)
        return [period.length for period in candidate_periods(problem, problem.y)]

    assert lengths(0) == [] and lengths(np.sin(angles)) == pytest.approx([37.5], rel=0.01)
    first, *others = lengths(np.sin(angles) + 2 * np.sin(2 * angles))
    assert first == pytest.approx(37.5, rel=0.01) and pytest.approx(18.75, rel=0.02) not in others


def test_the_error_of_a_mean_allows_for_an_autoregression():
    values = carried(np.random.default_rng(0).standard_normal(200_000), 0.5)
    found = mean_and_error(values, np.ones(len(values)))
    assert found["se"] == pytest.approx(2 / len(values) ** 0.5, rel=0.05)


@pytest.mark.parametrize(
    ("settings", "weights", "expected"),
    [
        ({}, [1, 3], [(1 / 2 + 1 / 5) / 2, (3 / 5 + 3 / 4) / 2]),
        ({"normalization": "sym"}, [1, 3], [(1 / 2 + 1 / 8) / 2, (3 / 8 + 3 / 6) / 2]),
        ({"directed": "listed"}, [1, 3], [1 / 2, 3 / 4]),
    ],
)
def test_shares_by_hand(settings, weights, expected):
    data = Data(edge_index=torch.tensor([[0, 1], [1, 2]]), y=torch.randn(3, 30), num_nodes=3)
    fitted = quiet_fit(data, bg.Model(kappa=1, **settings), "map")
    fitted = replace(fitted, draws=fitted.draws | {"weight": np.array([[weights]], dtype=float)})
    assert fitted.edges()["share"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("period", "settings", "advice"),
    [
        (12.1, {}, LAST_RESORT),
        (8.0, {}, "model.harmonics=3"),
        (17.0, {}, "that period in model.periods"),
        (90.0, {}, LAST_RESORT),
        (17.0, {"boundary": ["a"]}, LAST_RESORT),
    ],
)
def test_a_missed_cycle_gets_advice_that_would_help(period, settings, advice):
    adviser = Advice(bg.Model(periods=[24], **settings), span=100)
    assert adviser.first_of("periods", period=period) == advice
