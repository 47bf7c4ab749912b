"""Shared machines: preemption, other people's files, and limits."""

import json
import os
import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import psutil
import pytest

from bgrasp_pyg._internal import limits, machine
from bgrasp_pyg._internal.processes import child_environment
from bgrasp_pyg.cli import claims
from bgrasp_pyg.errors import LimitError, StorageError
from bgrasp_pyg.fitting import ddp
from bgrasp_pyg.reporting import tracking
from bgrasp_pyg.reporting.tracking import Tracker
from tests.cli.commands import BARE, TINY, run_here, started, wait_until

RUN = [*TINY, *BARE, "inference.warmup=20", "inference.draws=500", "inference.processes=1"]


@pytest.mark.slow
def test_a_preempted_job_resumes_by_itself_to_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5")
    (tmp_path / "random.py").write_text("raise SystemExit('imported from the current folder')")
    home, launcher = tmp_path / "sweep" / "0", "hydra/launcher=submitit_local"
    with started(["-m", *RUN, launcher, "trainer=cpu", "output_dir=sweep"], tmp_path) as sweep:
        wait_until((home / "checkpoints" / "fit-chain0.pt").exists, sweep)
        first = psutil.Process(json.loads((home / "job.json").read_text())["pid"])
        assert first.environ()["CUDA_VISIBLE_DEVICES"] == "5"
        first.parent().send_signal(signal.SIGUSR2)
        printed = sweep.communicate(timeout=300)[0]
    assert sweep.returncode == 0, printed
    assert json.loads((home / "job.json").read_text())["pid"] != first.pid
    assert "starts afresh" not in (home / "job.log").read_text()
    assert run_here(*RUN, f"output_dir={tmp_path / 'whole'}") == 0
    assert (home / "edges.csv").read_bytes() == (tmp_path / "whole" / "edges.csv").read_bytes()


def test_a_worker_reads_nothing_from_stdin_to_outlive_or_follow_its_parent():
    program = "from bgrasp_pyg._internal.processes import *; exit_with_parent(); print(input())"
    environment = child_environment()
    assert (
        subprocess.check_output(
            [sys.executable, "-c", program], input=b"a\n", env=environment
        ).strip()
        == b"a"
    )


def test_locks_are_not_put_behind_a_link(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / f"bgrasp-claims-{os.getuid()}").symlink_to(tmp_path)
    with pytest.raises(StorageError, match="TMPDIR"), claims.claim("gpu", ["0"]):
        pass


def test_memory_is_what_is_left_in_the_jobs_own_cgroup(tmp_path, monkeypatch):
    (job := tmp_path / "slurm" / "job").mkdir(parents=True)
    for name, text in {"max": "1000", "current": "700", "stat": "inactive_file 50"}.items():
        (job / f"memory.{name}").write_text(text)
    (tmp_path / "own").write_text("0::/slurm/job/step\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    assert machine.available_memory() == 350
    monkeypatch.setattr("torch.cuda.mem_get_info", lambda _: (2**30, 2**34))
    with pytest.raises(LimitError, match="trainer=cpu"):
        limits.check_device_memory(2**31, "cuda:0")


def test_online_without_a_key_keeps_an_offline_run(tmp_path, monkeypatch):
    modes = []
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr("bgrasp_pyg.reporting.tracking._has_key", lambda: False)
    monkeypatch.setattr("wandb.init", lambda **options: modes.append(options["mode"]))
    (tracker := Tracker("online")).start(tmp_path, "run", {})
    assert modes == ["offline"] and "wandb sync" in tracker.failures[0]


def test_without_a_network_wandb_goes_offline_and_does_not_wait_for_ever(tmp_path, monkeypatch):
    released = threading.Event()

    def init(mode, **_):
        if mode == "online":
            raise TimeoutError("no route")
        return SimpleNamespace(dir=tmp_path, finish=lambda **_: released.wait(60))

    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(tracking, "_has_key", lambda: True)
    monkeypatch.setattr(tracking, "_GuardedLogger", lambda _: True)
    monkeypatch.setattr(tracking, "SECONDS_TO_FINISH", 0.01)
    monkeypatch.setattr("wandb.init", init)
    (tracker := Tracker("online")).start(tmp_path, "run", {})
    assert "kept offline" in tracker.failures[0]
    tracker.options["mode"] = "online"
    tracker.finish()
    released.set()
    assert "did not finish its upload" in tracker.failures[1]


@pytest.mark.parametrize(
    ("variables", "kind", "sizes"),
    [
        (
            {"JOB_NAME": "interactive", "NTASKS": 8, "STEP_NUM_TASKS": 8, "NNODES": 2},
            "SLURM",
            (4, 2),
        ),
        ({"JOB_NAME": "batch", "NTASKS": 1, "NNODES": 1}, "Lightning", (2, 1)),
    ],
)
def test_ranks_come_from_slurm_only_in_a_step_of_several_tasks(monkeypatch, variables, kind, sizes):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setenv("SLURM_NTASKS_PER_NODE", str(variables["NTASKS"] // variables["NNODES"]))
    assert type(ddp._environment()).__name__ == f"{kind}Environment"
    assert ddp._sizes({}, "cpu") == sizes
