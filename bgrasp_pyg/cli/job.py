"""The process of one job in a sweep. It reads its order from stdin."""

import json
import os
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from bgrasp_pyg._internal.atomic import write_text
from bgrasp_pyg._internal.processes import exit_with_parent, quick_imports
from bgrasp_pyg.cli.claims import claim, visible_gpus
from bgrasp_pyg.cli.exits import check_complete, plain_exits
from bgrasp_pyg.cli.sweep import JOB_FILE


def main() -> None:
    order = json.loads(sys.stdin.buffer.readline())
    exit_with_parent()
    settings, home = order["settings"], Path(order["home"])
    job = json.loads((home / JOB_FILE).read_text())
    with plain_exits(), ExitStack() as claims:
        check_complete(settings)
        if order["claims"]:
            # Some launchers start every job at once, so the jobs queue here.
            shares = [str(share) for share in range(order["at_once"])]
            claims.enter_context(claim(f"cores-{home.parent}"[-100:], shares))
            on_cpu = settings["trainer"]["accelerator"] == "cpu"
            if not on_cpu and (gpus := visible_gpus(settings["gpus"])):
                os.environ["CUDA_VISIBLE_DEVICES"] = claims.enter_context(claim("gpu", gpus))
        job.update(
            gpu=os.environ.get("CUDA_VISIBLE_DEVICES"), cores=int(os.environ["BGRASP_CORES"])
        )
        job.update(pid=os.getpid(), started=time.time())
        write_text(home / JOB_FILE, json.dumps(job, indent=2))
        try:
            with quick_imports():
                from bgrasp_pyg.cli.run import run

            run(settings)
        finally:
            write_text(home / JOB_FILE, json.dumps({**job, "ended": time.time()}, indent=2))


if __name__ == "__main__":
    main()
