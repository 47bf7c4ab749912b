import itertools
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from bgrasp_pyg._internal.machine import available_cores
from bgrasp_pyg.cli import claims
from bgrasp_pyg.cli.gather import gather
from bgrasp_pyg.cli.sweep import read_jobs
from tests.cli.commands import BARE, ROOT, TINY, run_here, started, wait_until
from tests.cli.wandb_files import of_kind, read_records

SWEEP = ["-m", *TINY, "report=false", "inference=laplace", "inference.draws=50", "output_dir=sweep"]
HOLDER = (
    "import sys, time; from bgrasp_pyg.cli.claims import claim\n"
    "with claim(sys.argv[1], ['a', 'b']) as device:\n"
    "    start = time.time(); print(device, flush=True); time.sleep(float(sys.argv[2]))\n"
    "    print(start, time.time())"
)


def overlap(first, second):
    return first["started"] < second["ended"] and second["started"] < first["ended"]


def assert_no_device_was_shared(jobs):
    pairs = [pair for pair in itertools.combinations(jobs, 2) if overlap(*pair)]
    assert pairs and all(first["gpu"] != second["gpu"] for first, second in pairs)


@pytest.fixture(autouse=True)
def own_claims(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))


def test_jobs_of_unequal_length_never_share_a_device():
    def hold(seconds):
        command = [sys.executable, "-c", HOLDER, "gpu", str(seconds)]
        gpu, start, end = subprocess.check_output(command, text=True, cwd=ROOT).split()
        return {"gpu": gpu, "started": float(start), "ended": float(end)}

    with ThreadPoolExecutor(6) as threads:
        assert_no_device_was_shared(list(threads.map(hold, [3, 0.2, 0.6, 0.1, 1.5, 0.3])))


def test_a_dead_job_releases_its_device():
    holder = [sys.executable, "-c", HOLDER, "gpu"]
    with started(["600"], ROOT, holder) as first, started(["600"], ROOT, holder) as second:
        held = [process.stdout.readline() for process in (first, second)]
        with started(["0"], ROOT, holder) as third:
            first.kill()
            assert third.stdout.readline() == held[0] != held[1]


def test_visible_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3, GPU-abc")
    assert claims.visible_gpus("auto") == ["3", "GPU-abc"]
    assert claims.visible_gpus([0, 2]) == ["0", "2"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher",
    [["joblib", "hydra.launcher.n_jobs=3"], ["submitit_local"]],
    ids=["joblib", "submitit"],
)
def test_four_jobs_give_four_results_and_runs(tmp_path, launcher):
    arguments = [
        *SWEEP,
        "seed=0,1",
        "model.alpha=2,3",
        "gpus=[7,8]",
        f"hydra/launcher={launcher[0]}",
    ]
    with started([*arguments, *launcher[1:]], tmp_path) as sweep:
        printed = sweep.communicate(timeout=500)[0]
    assert sweep.returncode == 0 and "4 of 4 jobs finished" in printed, printed
    folders, jobs = [tmp_path / "sweep" / str(n) for n in range(4)], read_jobs(tmp_path / "sweep")
    assert len({(folder / "edges.csv").read_text() for folder in folders}) == 4
    runs = [of_kind(read_records(folder), "run")[0] for folder in folders]
    assert len({run.run_id for run in runs}) == 4 and {run.run_group for run in runs} == {"sweep"}
    assert {job["gpu"] for job in jobs} == {None}  # No phase of so small a fit wants one.
    assert max(job["cores"] for job in jobs) <= max(available_cores() // 2, 1)

    gather(tmp_path / "sweep")
    table = pd.read_csv(tmp_path / "sweep" / "sweep.csv")
    assert table[["seed", "model.alpha"]].to_numpy().tolist() == [[0, 2], [0, 3], [1, 2], [1, 3]]
    assert (tmp_path / "sweep" / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_job_that_fails_or_dies_takes_no_other_down(tmp_path, monkeypatch):
    arguments = ["-m", *TINY, *BARE, "inference=map", "model.alpha=1,-1,2", "hydra/launcher=local"]

    def first_job():
        files = list(tmp_path.glob("outputs/sweep-*/0/job.json"))
        return files and json.loads(files[0].read_text()).get("pid")

    with started(arguments, tmp_path) as sweep:
        os.kill(wait_until(first_job, sweep), signal.SIGKILL)
        printed = sweep.communicate(timeout=500)[0]
    (folder,) = (tmp_path / "outputs").iterdir()
    assert (
        sweep.returncode == 1 and "1 of 3 jobs finished" in printed and "Traceback" not in printed
    )
    gather(folder)
    table = pd.read_csv(folder / "sweep.csv")
    assert table["status"].tolist() == ["failed", "failed", "done"]
    assert "signal 9" in table["error"][0] and "alpha must be above 0" in table["error"][1]

    monkeypatch.chdir(tmp_path)
    assert run_here(*arguments, f"output_dir={folder}") == 1
    assert [job["status"] for job in read_jobs(folder)] == ["failed", "failed", "done"]
