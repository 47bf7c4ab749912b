import signal
import sys
from pathlib import Path

import psutil
import pytest
import torch

import bgrasp_pyg as bg
from tests.cli.commands import BARE, TINY, all_ended, run_here, started, wait_until

pytestmark = pytest.mark.slow
SHORT = [*TINY, *BARE, "inference.warmup=20", "inference.draws=30", "inference.processes=1"]
LONG = [*TINY, *BARE, "inference.warmup=150", "inference.draws=600"]
STALLING = [sys.executable, str(Path(__file__).with_name("stalling.py"))]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert run_here(*SHORT, f"output_dir={folder}") == 0
    return (folder / "edges.csv").read_bytes()


def draws_saved(folder):
    file = folder / "checkpoints" / "fit-chain0.pt"
    return torch.load(file)["done"] - 20 if file.exists() else 0


def assert_whole(folder):
    names = {path.name for path in folder.iterdir()} - {".lock"}
    assert names == {"posterior.nc", "run.yaml", "summary.json"} | {
        f"{name}.csv" for name in ("alarms", "anomalies", "edges", "forecast")
    }
    return bg.load(folder)


@pytest.mark.parametrize(
    ("point", "sent"),
    [("map", signal.SIGKILL), ("map", signal.SIGINT), ("writing", signal.SIGKILL)],
)
def test_killed_in_the_map_or_while_writing(tmp_path, monkeypatch, uninterrupted, point, sent):
    folder = tmp_path / "outputs" / "demo"
    with started([point, *SHORT], tmp_path, STALLING) as run:
        wait_until((tmp_path / "stalled").exists, run)
        run.send_signal(sent)
        printed = run.communicate(timeout=60)[0]
    assert "Traceback" not in printed and ("resume=true" in printed or sent == signal.SIGKILL)
    assert not (folder / "posterior.nc").exists()
    assert torch.load(folder / "checkpoints" / "fit-map.pt")["converged"] == (point == "writing")

    monkeypatch.chdir(tmp_path)
    assert run_here(*SHORT, "resume=true", "data.seed=5") == 1
    assert run_here(*SHORT, "resume=true") == 0
    assert_whole(folder)
    assert (folder / "edges.csv").read_bytes() == uninterrupted


def test_killed_in_sampling_again_and_again(tmp_path):
    """SIGTERM, a dead worker and SIGKILL in turn; each run goes on from the one before."""
    folder, arguments, saved = tmp_path / "run", [*LONG, "output_dir=run", "resume=true"], 0
    for victim, sent in (
        ("run", signal.SIGTERM),
        ("worker", signal.SIGKILL),
        ("run", signal.SIGKILL),
    ):
        with started(["sampling", *arguments, "inference.processes=2"], tmp_path, STALLING) as run:
            wait_until(lambda before=saved: draws_saved(folder) > before, run)
            workers = psutil.Process(run.pid).children()
            assert len(workers) == 1
            (workers[0] if victim == "worker" else run).send_signal(sent)
            printed = run.communicate(timeout=60)[0]
            wait_until(lambda workers=workers: all_ended(workers), seconds=60)
        assert run.returncode and "Traceback" not in printed
        assert ("worker process died" in printed) == (victim == "worker")
        saved = draws_saved(folder)

    assert run_here(*LONG, f"output_dir={folder}", "resume=true", "inference.processes=1") == 0
    posterior = assert_whole(folder)
    assert run_here(*LONG, f"output_dir={tmp_path / 'whole'}", "inference.processes=1") == 0
    assert (posterior.draws["x"] == bg.load(tmp_path / "whole").draws["x"]).all()
    assert posterior.draws["x"].shape[:2] == (2, 600) and posterior.summary()["max_r_hat"] < 1.05
