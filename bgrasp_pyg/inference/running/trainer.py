"""A quiet Lightning trainer for `MapModule`."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.utilities import rank_zero_only

from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.inference.map import ITERATIONS_PER_EPOCH, MapModule
from bgrasp_pyg.inference.running.progress import progress_bar


def make_trainer(
    settings: Mapping[str, Any] | None = None, progress: bool = False
) -> lightning.Trainer:
    """``settings`` are further arguments of ``lightning.Trainer``."""
    given = (settings or {}).get("callbacks") or []
    callbacks = [given] if isinstance(given, lightning.Callback) else list(given)
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    options: dict[str, Any] = {
        "accelerator": "auto",
        "devices": 1,
        "max_epochs": 300,
        "logger": False,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_model_summary": any(isinstance(callback, ModelSummary) for callback in callbacks),
        "enable_progress_bar": has_bar,
        # Under Slurm, Lightning would otherwise take the job for one rank of a distributed fit.
        "plugins": [LightningEnvironment()],
        **(settings or {}),
    }
    own_bar = [_ProgressBar()] if progress and not options["enable_progress_bar"] else []
    options["callbacks"] = [*callbacks, *own_bar]
    options["accelerator"] = accelerator_of(options)
    try:
        with quiet_lightning():
            trainer = lightning.Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise SettingError(
            f"Lightning refused the trainer settings: {' '.join(str(error).split())}"
        ) from None
    if trainer.num_devices != 1:
        raise SettingError(
            f"A fit uses one device; got devices={options['devices']!r}. Use trainer=ddp, or "
            'strategy="ddp", to spread it over several.'
        )
    return trainer


def accelerator_of(settings: Mapping[str, Any]) -> Any:
    accelerator = settings.get("accelerator", "auto")
    if accelerator == "mps":
        raise SettingError('accelerator="mps" has no float64; use "cpu" or "cuda".')
    if accelerator == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    # On a Mac, Lightning would take "gpu" to mean MPS.
    return "cuda" if accelerator == "gpu" else accelerator


def run_trainer(trainer: lightning.Trainer, module: MapModule) -> None:
    """Fits, and lets Ctrl-C and SIGTERM mean what they mean outside Lightning."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with quiet_lightning(), _as_only_rank():
            trainer.fit(module)
    except SystemExit as stop:
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM) from None
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)


@contextmanager
def _as_only_rank() -> Iterator[None]:
    """Under Slurm, Lightning would load any ``hpc_ckpt_*.ckpt`` here, and log on rank 0 only."""
    hidden = {name: os.environ.pop(name) for name in ("SLURM_NTASKS",) if name in os.environ}
    ranked: Any = rank_zero_only
    rank, ranked.rank = getattr(ranked, "rank", 0), 0
    try:
        yield
    finally:
        os.environ.update(hidden)
        ranked.rank = rank


class _ProgressBar(lightning.Callback):
    def on_train_start(self, *_: Any) -> None:
        self.bar = progress_bar("MAP", "iterations", delay=2)

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self.bar.set_postfix(loss=f"{pl_module.losses[-1]:.2f}", refresh=False)
        self.bar.update(ITERATIONS_PER_EPOCH)

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
