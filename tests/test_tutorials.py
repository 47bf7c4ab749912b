"""Runs the tutorials' code blocks; the command with fewer draws, to save time."""

import re
import shlex
from pathlib import Path

import pytest

from scripts.worlds import make_world
from tests.cli.commands import run_here

SHORT = ["inference.warmup=100", "inference.draws=200", "inference.processes=1"]
DOCS = Path(__file__).parents[1] / "docs"


def run_blocks(page, sampled=True):
    namespace = {}
    for language, code in re.findall(
        r"```(python|bash)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL
    ):
        if language == "python":
            exec(code, namespace)
        else:
            arguments = shlex.split(code.replace("\\\n", ""))[1:]
            extra = [] if arguments[0] == "apply" else ["logger=none", *SHORT * sampled]
            assert run_here(*arguments, *extra) == 0
    return namespace


@pytest.mark.slow
def test_from_two_files_to_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_blocks("tutorial-files.md")
    summary = names["posterior"].summary()
    assert summary["graph_helps"] and summary["max_r_hat"] < 1.1
    assert len(names["informed"]) > len(names["edges"]) / 2
    assert len(names["gap"]) == 6 and names["gap"]["mean"].between(15, 25).all()
    assert "The graph helps prediction" in (tmp_path / "house" / "report.html").read_text()


def test_the_readmes_example():
    names = run_blocks("../README.md")
    summary = names["infer"].posterior.summary()
    assert summary["converged"] and summary["coupled"] and names["hidden"].shape == (12, 16)


def test_from_a_dataset_to_a_trained_network(monkeypatch):
    """A simulated world stands in for the download."""
    world = make_world("plain", 0, nodes=20, steps=2016).data(positions=True)
    monkeypatch.setattr("bgrasp_pyg.datasets.Traffic", lambda: [world])
    names = run_blocks("tutorial-pyg.md")
    assert names["rmse"] < names["unchanged"]
    assert names["sd"].mean() > 0
    assert names["losses"][-1] < names["losses"][0]


@pytest.mark.slow
def test_a_directed_network_from_one_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_blocks("tutorial-network.md")
    reaches = {tuple(names["gauges"][end] for end in reach) for reach in names["reaches"].T}
    assert set(zip(names["found"]["source"], names["found"]["target"], strict=True)) == reaches


@pytest.mark.slow
def test_a_driven_building(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_blocks("tutorial-building.md", sampled=False)
    edges = names["posterior"].edges()
    assert edges["mean"].to_numpy() == pytest.approx(names["conductance"], rel=0.25)
    assert edges["stable"].all() and (tmp_path / "cold" / "scenario.csv").exists()


@pytest.mark.slow
def test_a_river(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reaches = run_blocks("tutorial-river.md", sampled=False)["reaches"]
    assert reaches["hours"].tolist() == pytest.approx([8, 5, 20], abs=1)
    assert reaches["steady_gain"].to_numpy() == pytest.approx(1, abs=0.15)
