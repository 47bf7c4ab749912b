"""``trainer=ddp`` as whole commands, on loopback."""

import json
import socket
import sys
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

import bgrasp_pyg as bg
from tests.cli.commands import BARE, BGRASP, TINY, all_ended, run_here, started, wait_until

pytestmark = pytest.mark.slow
FIT = [*TINY, *BARE, "solver=sparse", "inference=langevin", "inference.steps=240", "output_dir=run"]
# Single precision would round differently on each number of ranks.
FIT += ["inference.rough=false"]
SCRIPT = """
import os
import bgrasp_pyg as bg
from bgrasp_pyg.errors import SettingError

truth = bg.Model(kappa=0.4, w_scale=0.2, forcing_scale=1, noise_std=0.2)
data = bg.simulate(bg.datasets.path_graph(4), truth, steps=200)
trainer = {"strategy": "ddp", "accelerator": "cpu"}
try:
    bg.fit(data, bg.Model(), "map", trainer=trainer)
except SettingError as error:
    print("refused:", error)
data.series = data.t > 100
for settings in (trainer, {}):
    posterior = bg.fit(data, bg.Model(), "laplace", trainer=settings, progress=False)
    posterior.save(f"{os.environ['SLURM_PROCID']}-{len(settings)}")
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(node, port):
    launcher = ["-m", "torch.distributed.run", "--nnodes=2", f"--node-rank={node}"]
    return [
        sys.executable,
        *launcher,
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        BGRASP[1],
    ]


def test_a_dead_rank_ends_the_rest_and_any_ranks_resume(tmp_path, monkeypatch):
    port, checkpoint = free_port(), tmp_path / "run" / "checkpoints" / "fit-langevin.pt"
    (elsewhere := tmp_path / "elsewhere").mkdir()
    with (
        started([*FIT, "trainer=ddp"], tmp_path, torchrun(0, port)) as first,
        started([*FIT, "trainer=ddp"], elsewhere, torchrun(1, port)) as second,
    ):
        wait_until(checkpoint.exists, first)
        for rank in psutil.Process(second.pid).children():
            rank.kill()
        output = first.communicate(timeout=60)[0]
    assert first.returncode and "Error: Rank 0 lost another rank" in output, output
    assert "resume=true" in output and not list(elsewhere.iterdir())

    # Now Lightning launches the ranks.
    with started([*FIT, "trainer=ddp", "resume=true"], tmp_path) as process:
        children = wait_until(psutil.Process(process.pid).children, process)
        output = process.communicate(timeout=300)[0]
        wait_until(lambda: all_ended(children))
    assert process.returncode == 0 and output.count("Results are in") == 1, output
    assert "afresh" not in output

    monkeypatch.chdir(elsewhere)
    assert run_here(*FIT) == 0
    resumed, alone = bg.load(tmp_path / "run"), bg.load("run")
    assert resumed.info["inference"]["ranks"] == 2 and "ranks" not in alone.info["inference"]
    np.testing.assert_allclose(resumed.edges()["mean"], alone.edges()["mean"], rtol=1e-4)


def test_under_slurm_every_rank_gets_the_refusal_and_the_result(tmp_path, monkeypatch):
    (tmp_path / "script.py").write_text(SCRIPT)
    job = {"JOB_ID": "1", "JOB_NAME": "fit", "NTASKS": "2", "NTASKS_PER_NODE": "1", "NNODES": "2"}
    for name, value in {**job, "LOCALID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("MASTER_PORT", free_port())
    with ExitStack() as stack:
        tasks = []
        for rank in "01":
            monkeypatch.setenv("SLURM_PROCID", rank)
            monkeypatch.setenv("SLURM_NODEID", rank)
            tasks.append(stack.enter_context(started(["script.py"], tmp_path, [sys.executable])))
        for task in tasks:
            output = task.communicate(timeout=300)[0]
            assert task.returncode == 0, output
            assert "refused: This fit cannot be split over 2 ranks" in output
            assert "solver=sparse" in output
    first, second, alone = (bg.load(tmp_path / name).edges() for name in ("0-2", "1-2", "0-0"))
    assert first.equals(second)
    np.testing.assert_allclose(first["mean"], alone["mean"], rtol=1e-4)
    assert json.loads((tmp_path / "1-2" / "summary.json").read_text())["inference"]["ranks"] == 2
