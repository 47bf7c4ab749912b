"""The process of one job in a sweep. It reads its order from stdin."""

import json
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bgrasp_pyg._internal.atomic import write_text
from bgrasp_pyg._internal.devices import shared_through
from bgrasp_pyg._internal.processes import exit_with_parent
from bgrasp_pyg.cli.claims import claim, visible_gpus
from bgrasp_pyg.cli.exits import check_complete, plain_exits
from bgrasp_pyg.cli.start import start
from bgrasp_pyg.cli.sweep import JOB_FILE
from bgrasp_pyg.errors import SettingError


def main() -> None:
    exit_with_parent()
    if hasattr(signal, "SIGUSR2"):  # Slurm's warning is for the launcher, which ends this job.
        signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    order = json.loads(sys.stdin.buffer.readline())
    settings, home = order["settings"], Path(order["home"])
    job = json.loads((home / JOB_FILE).read_text())

    def update(**changes: object) -> None:
        job.update(changes)
        write_text(home / JOB_FILE, json.dumps(job, indent=2))

    @contextmanager
    def free_gpu() -> Iterator[str]:
        with claim("gpu", gpus) as gpu:
            update(gpu=gpu)
            yield f"cuda:{gpus.index(gpu)}"

    with plain_exits(), ExitStack() as claims:
        check_complete(settings)
        if settings["trainer"].get("strategy") == "ddp":
            raise SettingError(
                "Each job of a sweep is one process; run trainer=ddp without -m, or the sweep "
                "without trainer=ddp."
            )
        if order["claims"]:
            # Some launchers start every job at once, so the jobs queue here.
            shares = [str(share) for share in range(order["at_once"])]
            claims.enter_context(claim(f"cores-{home.parent}"[-100:], shares))
            on_cpu = settings["trainer"]["accelerator"] == "cpu"
            if not on_cpu and (gpus := visible_gpus(settings["gpus"])):
                os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(gpus)
                claims.enter_context(shared_through(free_gpu))
        given = None if order["claims"] else os.environ.get("CUDA_VISIBLE_DEVICES")
        update(
            gpu=given, cores=int(os.environ["BGRASP_CORES"]), pid=os.getpid(), started=time.time()
        )
        try:
            start(settings)
        finally:
            update(ended=time.time())


if __name__ == "__main__":
    main()
