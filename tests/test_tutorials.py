"""Runs the tutorials' code blocks; the command with fewer draws, to save time."""

import re
import shlex
from pathlib import Path

import pytest

from tests.cli.commands import run_here

SHORT = ["inference.warmup=100", "inference.draws=200", "inference.processes=1"]
DOCS = Path(__file__).parents[1] / "docs"


def run_blocks(page):
    namespace = {}
    for language, code in re.findall(
        r"```(python|bash)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL
    ):
        if language == "python":
            exec(code, namespace)
        else:
            assert run_here(*shlex.split(code)[1:], *SHORT, "logger=none") == 0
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


def test_the_layer_and_a_posterior_in_a_network():
    names = run_blocks("tutorial-pyg.md")
    assert names["learned_error"] < 0.95 * names["equal_error"]
    assert (names["sd"] > 0).all()


@pytest.mark.slow
def test_a_directed_network_from_one_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_blocks("tutorial-network.md")
    reaches = {tuple(names["gauges"][end] for end in reach) for reach in names["reaches"].T}
    assert set(zip(names["found"]["source"], names["found"]["target"], strict=True)) == reaches
