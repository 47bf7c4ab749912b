"""Launching the ranks of one fit through Lightning's DDP strategy."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.fabric.strategies import DDPStrategy
from lightning.fabric.utilities.exceptions import MisconfigurationException

from bgrasp_pyg._internal.machine import limited_threads, threads_for
from bgrasp_pyg._internal.ranks import Ranks, portable
from bgrasp_pyg._internal.sizes import THREADS_FROM
from bgrasp_pyg.errors import SettingError, WorkerError
from bgrasp_pyg.fitting.prepare.preparation import Prepared
from bgrasp_pyg.inference.method import Method
from bgrasp_pyg.inference.nuts import NUTS
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.inference.running.trainer import accelerator_of, quiet_lightning
from bgrasp_pyg.likelihood.distributed import Distributed, leading, led
from bgrasp_pyg.likelihood.sparse import Sparse
from bgrasp_pyg.model.layout import Layout

_TO_GATHER = timedelta(minutes=10)
_RANKS_ON_A_CPU = 2
_ABOUT_RANKS = ("strategy", "devices", "num_nodes", "plugins")


def is_ddp(trainer: Mapping[str, Any]) -> bool:
    strategy = trainer.get("strategy")
    return strategy == "ddp" or type(strategy).__name__ == "DDPStrategy"


def on_one_device(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of the trainer that rank 0 runs the fit with."""
    if not is_ddp(trainer):
        return dict(trainer)
    own = {name: value for name, value in trainer.items() if name not in _ABOUT_RANKS}
    if (distributed := led()) and (device := distributed.ranks.device).type == "cuda":
        own |= {"accelerator": "cuda", "devices": [device.index]}
    return own


def in_one_process(method: Method) -> Method:
    """Only rank 0's own process reaches the other ranks, so chains take turns in it."""
    return replace(method, processes=1) if led() and isinstance(method, NUTS) else method


def check_split(prepared: Prepared) -> None:
    """Refuses a fit that would leave the other ranks idle."""
    if not (distributed := led()):
        return
    problem, count = prepared.training, distributed.ranks.count
    layout = Layout(problem, prepared.choice.model.with_parts_off())
    density = prepared.make_density(problem, layout)
    if obstacle := density.split_obstacle(count):
        if density.solver != "sparse" and not Sparse.obstacle(problem, layout):
            obstacle += ", or solver=sparse, which splits one series"
        raise SettingError(f"This fit cannot be split over {count} ranks: {obstacle}.")


@contextmanager
def launched(trainer: Mapping[str, Any]) -> Iterator[Distributed | None]:
    """``None`` for a single process, or where the ranks are at work already. Rank 0's block runs
    the fit, and any other rank's calls `follow`."""
    ranks = _launch(trainer) if is_ddp(trainer) and not led() else None
    if ranks is None:
        yield None
        return
    distributed = Distributed(ranks)
    if ranks.index:
        yield distributed
        return
    try:
        with leading(distributed):
            yield distributed
    except Exception as error:
        with suppress(WorkerError):
            distributed.stop(portable(error))
        raise
    except BaseException:  # An interrupt may have come in the middle of a collective.
        ranks.is_lost = True
        ranks.on_loss()
        raise
    finally:
        distributed.stop()


def follow(distributed: Distributed) -> Any:
    """Serves rank 0 until it stops. Gives its result, which may be its error."""
    with limited_threads(threads_for(THREADS_FROM)):
        return distributed.serve()


def _launch(trainer: Mapping[str, Any]) -> Ranks | None:
    accelerator = accelerator_of(trainer)
    devices, machines = _sizes(trainer, accelerator)
    if devices == machines == 1:
        return None
    backend = getattr(trainer["strategy"], "process_group_backend", None)
    strategy = DDPStrategy(process_group_backend=backend, timeout=_TO_GATHER)
    try:
        with quiet_lightning(), progress_bar("Waiting for the other ranks", "", delay=20):
            fabric = Fabric(
                accelerator=accelerator,
                strategy=strategy,
                devices=devices,
                num_nodes=machines,
                plugins=trainer.get("plugins") or _environment(),
            )
            _check_script(strategy)
            fabric.launch()
    except torch.distributed.DistError as error:
        raise WorkerError(
            f"The ranks did not all meet ({str(error).splitlines()[0]}); check that each was "
            "started, and that all reach MASTER_ADDR and MASTER_PORT."
        ) from error
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        reason = " ".join(str(error).split())
        raise SettingError(f"Lightning refused to launch the ranks: {reason}") from error
    if isinstance(devices, int) and fabric.world_size != devices * machines:
        raise SettingError(
            f"The launcher started {fabric.world_size} ranks, where the trainer asks for "
            f"{devices * machines}; make them agree, or set trainer.devices=auto."
        )
    # Lightning would answer the end of a child by killing this process before it could say why.
    children = getattr(strategy.launcher, "procs", [])
    own, children[:] = list(children), []

    def end_children() -> None:
        for child in own:
            child.kill()

    return Ranks(fabric.device, end_children)


def _sizes(trainer: Mapping[str, Any], accelerator: str) -> tuple[Any, int]:
    """Lightning's ``devices`` and ``num_nodes``. With ``"auto"``, a launcher's own counts hold."""
    devices, machines = trainer.get("devices", "auto"), trainer.get("num_nodes", 1)
    if devices != "auto":
        return devices, machines
    if TorchElasticEnvironment.detect():
        each = int(os.environ["LOCAL_WORLD_SIZE"])
        return each, int(os.environ["WORLD_SIZE"]) // each
    if _is_a_slurm_step():
        machines = int(os.environ.get("SLURM_NNODES", machines))
        return int(os.environ["SLURM_NTASKS"]) // machines, machines
    return torch.cuda.device_count() if accelerator == "cuda" else _RANKS_ON_A_CPU, machines


def _is_a_slurm_step() -> bool:
    """Whether ``srun`` has started several tasks. Lightning goes by the job's name, and so misses
    a step inside ``salloc``."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS")
    if tasks is None and SLURMEnvironment.detect():
        tasks = os.environ["SLURM_NTASKS"]
    return int(tasks or 1) > 1


def _environment() -> ClusterEnvironment | None:
    """A job with a single task starts its own ranks, as outside Slurm."""
    if TorchElasticEnvironment.detect() or "SLURM_NTASKS" not in os.environ:
        return None
    return SLURMEnvironment() if _is_a_slurm_step() else LightningEnvironment()


def _check_script(strategy: DDPStrategy) -> None:
    environment = strategy.cluster_environment
    is_external = environment is not None and environment.creates_processes_externally
    if not (is_external or Path(sys.argv[0]).is_file()) or "ipykernel" in sys.modules:
        raise RuntimeError("each rank runs the script again, so put this code in a script file.")
