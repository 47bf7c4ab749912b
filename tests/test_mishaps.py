"""Full disks, threads, caches and limits: nothing may be lost, or be wrong without a word."""

import resource
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import pytest
import torch

import bgrasp_pyg as bg
from bgrasp_pyg._internal import machine
from bgrasp_pyg._internal.processes import child_environment
from bgrasp_pyg.cli.shorthand import expanded, with_flags_first
from bgrasp_pyg.errors import SettingError, StorageError
from bgrasp_pyg.inference.running.checkpoints import Checkpoint
from bgrasp_pyg.inference.transforms.base import Transformed
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.parts import PARTS
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.reporting.tracking import _has_key
from tests.cli.commands import run_here
from tests.inference.gaussian import Gaussian
from tests.problems import TRUTH, diffusion, short_nuts


@contextmanager
def files_up_to(size):
    before = (
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1][1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before[1])
        signal.signal(signal.SIGXFSZ, before[0])


def test_a_write_that_fails_part_way_is_a_clear_error(posterior, tmp_path):
    for write in (
        lambda: posterior.save(tmp_path),
        lambda: Checkpoint(tmp_path / "c").save({"x": torch.zeros(10**5)}),
    ):
        with pytest.raises(StorageError, match="Cannot write"), files_up_to(20_000):
            write()
    assert not list(tmp_path.iterdir())


def test_a_run_resumes_after_any_write_fails(tmp_path, monkeypatch, capsys):
    """Each attempt gets one write further than the last."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "y.csv").write_text(
        "time,a,b\n" + "".join(f"{t},{t % 7},{t * t % 5}\n" for t in range(30))
    )
    arguments = [
        "y.csv",
        "model=default",
        "inference=map",
        "logger=none",
        "report=false",
        "output_dir=out",
    ]
    room, codes = [0], []

    def sync(_):
        room[0] -= 1
        if room[0] < 0:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("bgrasp_pyg._internal.atomic.os.fsync", sync)
    while 0 not in codes and len(codes) < 20:
        room[0] = len(codes)
        codes.append(run_here(*arguments, "resume=true"))
        assert ("Cannot write" in capsys.readouterr().err) == bool(codes[-1])
        assert not list(tmp_path.rglob(".partial-*"))
    assert len(codes) > 4 and codes[-1] == 0 and bg.load(tmp_path / "out").num_samples


@pytest.mark.parametrize("method", [short_nuts(30, warmup=30), bg.SVI(steps=40)])
@pytest.mark.filterwarnings("ignore")
def test_fits_in_two_threads_give_the_draws_of_one_alone(method):
    def draws(_):
        return bg.fit(
            diffusion(nodes=3, steps=30), bg.Model(**TRUTH), method, progress=False
        ).draws["x"]

    with ThreadPoolExecutor(2) as threads:
        assert all((own == draws(0)).all() for own in list(threads.map(draws, range(2))))


def with_part(monkeypatch, **methods):
    monkeypatch.setattr(
        "bgrasp_pyg.model.parts.PARTS", [*PARTS, type("Own", (Part,), {"name": "own", **methods})]
    )
    problem = Problem.of(diffusion(nodes=3, steps=20))
    return General(problem, Layout(problem, bg.Model(parts=["own"])))


def test_a_branch_on_a_value_outside_torch_is_not_frozen(monkeypatch):
    def mean(_, values, when):
        return values["x"] * (1 if values["x"].tolist()[0] < 1 else 5)

    density = with_part(monkeypatch, mean=mean)
    far = torch.full((density.dim,), 2.0).double()
    assert density.value_and_grad(far)[0] == pytest.approx(density.by_autograd(far)[0])


def test_a_part_may_not_change_the_weights_unseen(monkeypatch):
    with pytest.raises(SettingError, match="its method weights"):
        with_part(
            monkeypatch,
            process=lambda _, process, __: replace(process, weights=10 * process.weights),
        )
    density = with_part(monkeypatch, weights=lambda _, weights, __: 10 * weights)
    assert density.layout.unpack(density.start()).weights[0] == pytest.approx(2.0)


def test_a_transform_that_cannot_be_recorded_gives_way_to_autograd():
    class Branching:
        def apply(self, v):
            return v * (1 if v.tolist()[0] < 1 else 3), 0.0

    density, far = Transformed(plain := Gaussian(), [Branching()]), torch.full((6,), 2.0).double()
    density.value_and_grad(0 * far)
    assert density.value_and_grad(far)[0] == pytest.approx(plain.value_and_grad(3 * far)[0])


@pytest.mark.slow
def test_the_cache_of_kernels_follows_a_callee_and_survives_damage(tmp_path):
    head = "from bgrasp_pyg._internal.compiled import compiled\n"
    (tmp_path / "outer.py").write_text(
        f"{head}from inner import g\n@compiled\ndef f():\n    return g()\n"
    )

    def result(value):
        (tmp_path / "inner.py").write_text(f"{head}@compiled\ndef g():\n    return {value}\n")
        command = [sys.executable, "-c", "import outer; print(outer.f())"]
        return subprocess.check_output(command, cwd=tmp_path, env=child_environment(), text=True)

    assert [result(1), result(22)] == ["1\n", "22\n"]
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert result(22) == "22\n"


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/job", {"job/cpu.max": "150000 100000", "cpu.max": "max 100000"}),
        (
            "3:cpu,cpuacct:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
        ),
    ],
)
def test_a_quota_and_the_users_limit_cap_the_threads(tmp_path, monkeypatch, own, files):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert machine.available_cores() == 2 and machine.threads_for(10**4) == 1
    assert child_environment(2)["OMP_NUM_THREADS"] == "1"


def test_flags_go_before_all_overrides():
    arguments = with_flags_first(expanded(["seed=0,1", "-m", "y.csv", "--cfg", "job"]))
    assert arguments == ["-m", "--cfg", "job", "data=files", "data.series='y.csv'", "seed=0,1"]


def test_a_key_is_found_where_wandb_finds_it(tmp_path, monkeypatch):
    for name in ("WANDB_API_KEY", "WANDB_BASE_URL"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {"HOME": tmp_path, "NETRC": "~/keys", "WANDB_CONFIG_DIR": tmp_path}.items():
        monkeypatch.setenv(name, str(value))
    (tmp_path / "settings").write_text("[default]\nbase_url = http://127.0.0.1:9\n")
    assert not _has_key()
    (tmp_path / "keys").write_text(f"machine 127.0.0.1:9 login user password {'a' * 40}\n")
    assert _has_key()
