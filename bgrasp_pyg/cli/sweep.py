"""Sweeps: one folder for the whole, and a process of its own for each job.

A launcher's worker only waits for that process, so a crash takes no other job with it.
"""

import hashlib
import json
import math
import os
import subprocess
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from bgrasp_pyg._internal.atomic import write_text
from bgrasp_pyg._internal.machine import available_cores
from bgrasp_pyg._internal.processes import child_environment, is_running, python_command
from bgrasp_pyg.cli import folders
from bgrasp_pyg.cli.shorthand import quoted
from bgrasp_pyg.errors import StorageError

JOB_FILE = "job.json"
_PLAN_VARIABLE = "BGRASP_SWEEP"
# Names one start of a sweep. A launcher repeats it when it requeues a job.
_LAUNCH_VARIABLE = "BGRASP_LAUNCH"
_NOT_DECIDING = ("resume", "overwrite", "progress", "gpus", "hydra")
_INFO_FLAGS = {"-h", "--help", "--hydra-help", "-c", "--cfg", "-i", "--info"}


@dataclass
class Plan:
    folder: Path
    jobs: int
    arguments: list[str]

    def export(self) -> None:
        # Launchers start their workers by `python -m`, which would import from the current folder.
        os.environ.update(PYTHONSAFEPATH="1", PYTHONPATH=child_environment()["PYTHONPATH"])
        os.environ[_PLAN_VARIABLE] = json.dumps(
            {"jobs": self.jobs, "pid": os.getpid(), "gpus": os.environ.get("CUDA_VISIBLE_DEVICES")}
        )

    def conclude(self) -> None:
        jobs = read_jobs(self.folder)
        failed = [job for job in jobs if job["status"] != "done"]
        print(
            f"{len(jobs) - len(failed)} of {len(jobs)} jobs finished. To compare them: "
            f"bgrasp gather {self.folder}"
        )
        if failed:
            raise SystemExit(1)


def plan(arguments: list[str]) -> Plan | None:
    """Settles a sweep's folder before Hydra starts, so that the same command can resume it."""
    is_sweep = {"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments)
    if not is_sweep or _INFO_FLAGS & set(arguments):
        return None
    try:
        overrides = OverridesParser.create().parse_overrides(
            [a for a in arguments if "=" in a and a[0] != "-"]
        )
    except HydraException:
        return None  # Hydra is about to report it.
    plain = {o.key_or_group: o.value() for o in overrides if not o.is_sweep_override()}
    jobs = math.prod(
        len(list(o.sweep_string_iterator())) for o in overrides if o.is_discrete_sweep()
    )
    resume, given = (
        plain.get("resume") is True,
        plain.get("hydra.sweep.dir") or plain.get("output_dir"),
    )
    if given is not None and "${" not in (text := str(getattr(given, "text", given))):
        folder = Path(text).expanduser()
        if read_jobs(folder) and not (resume or plain.get("overwrite") is True):
            raise StorageError(
                f"{folder} holds an earlier sweep; set resume=true, overwrite=true or another "
                "output_dir."
            )
    else:
        deciding = [o.input_line for o in overrides if not o.key_or_group.startswith(_NOT_DECIDING)]
        name = f"sweep-{hashlib.sha256(repr(deciding).encode()).hexdigest()[:6]}"
        earlier = folders.existing(name) if resume else []
        folder = earlier[-1] if earlier else folders.new_folder(name)
    folders.check_writable(folder)
    launch = f"+hydra.job.env_set.{_LAUNCH_VARIABLE}='{uuid.uuid4().hex}'"
    return Plan(folder, jobs, [f"hydra.sweep.dir={quoted(str(folder.resolve()))}", launch])


def read_jobs(folder: Path) -> list[dict[str, Any]]:
    return sorted(
        (json.loads(f.read_text()) for f in folder.glob(f"*/{JOB_FILE}")),
        key=lambda job: job["number"],
    )


def run_job(settings: dict[str, Any], runtime: Any) -> None:
    """Runs in the launcher's worker. ``runtime`` is Hydra's own config."""
    home, sweep_folder = Path(runtime.runtime.output_dir), Path(runtime.sweep.dir).resolve()
    own = settings["output_dir"] and Path(str(settings["output_dir"])).expanduser().resolve()
    folder = own if own and own != sweep_folder else home
    settings.update(
        output_dir=str(folder), progress=False, name=f"{settings['name']}-{runtime.job.num}"
    )
    if settings.get("logger") and settings["logger"]["group"] is None:
        settings["logger"]["group"] = sweep_folder.name

    known = json.loads(os.environ.get(_PLAN_VARIABLE, "{}"))
    launcher = str(runtime.launcher._target_).rpartition(".")[2]
    on_slurm = launcher == "SlurmLauncher"
    at_once = 1
    if not on_slurm and launcher != "BasicLauncher":
        workers = runtime.launcher.get("n_jobs", -1)
        at_once = min(workers if workers > 0 else available_cores(), known.get("jobs", math.inf))
    cores = max(available_cores() // at_once, 1)

    job = {
        "number": runtime.job.num,
        "overrides": list(runtime.overrides.task),
        "status": "running",
        "launch": runtime.job.env_set.get(_LAUNCH_VARIABLE),
    }
    if job["launch"] and (home / JOB_FILE).exists():
        settings["resume"] |= (
            json.loads((home / JOB_FILE).read_text()).get("launch") == job["launch"]
        )
    job["folder"] = os.path.relpath(folder, sweep_folder)
    write_text(home / JOB_FILE, json.dumps(job, indent=2))
    order = {"settings": settings, "home": str(home), "at_once": at_once, "claims": not on_slurm}
    environment = {**child_environment(cores), "BGRASP_CORES": str(cores)}
    if launcher == "LocalLauncher" and "gpus" in known:  # submitit hides them from its workers.
        environment.pop("CUDA_VISIBLE_DEVICES", None)
        environment |= {} if known["gpus"] is None else {"CUDA_VISIBLE_DEVICES": known["gpus"]}
    environment["HYDRA_FULL_ERROR"] = os.environ.get("BGRASP_FULL_ERROR", "0")
    code = _supervise(order, environment, home / "job.log", None if on_slurm else known.get("pid"))

    job = json.loads((home / JOB_FILE).read_text())
    job["status"], outcome = "done", f"done, in {os.path.relpath(folder)}"
    if code:
        last_line = (home / "job.log").read_text(errors="replace").strip().rpartition("\n")[2]
        job["status"], job["error"] = (
            "failed",
            f"Killed by signal {-code}." if code < 0 else last_line,
        )
        outcome = f"failed. {job['error']}"
    elif not json.loads((folder / "summary.json").read_text())["converged"]:
        outcome += ", but NOT converged"
    write_text(home / JOB_FILE, json.dumps(job, indent=2))
    print(f"Job {job['number']} {outcome}", flush=True)


def _supervise(
    order: dict[str, Any], environment: dict[str, str], log: Path, sweeper: int | None
) -> int:
    command = python_command("-m", "bgrasp_pyg.cli.job")
    with (
        log.open("ab") as output,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=output, stderr=output, env=environment
        ) as child,
    ):
        assert child.stdin
        child.stdin.write(json.dumps(order).encode() + b"\n")
        child.stdin.flush()
        try:
            # Launchers' workers outlive a killed sweep.
            while not sweeper or is_running(sweeper):
                with suppress(subprocess.TimeoutExpired):
                    return child.wait(timeout=1)
            os._exit(1)
        finally:
            child.kill()  # When the launcher requeues this job, its process must not run on.
