"""One run, from resolved settings to a folder of results."""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import psutil
from hydra.utils import instantiate
from omegaconf import OmegaConf

from bgrasp_pyg._internal.checks import check_choice, check_count
from bgrasp_pyg._internal.compiled import announcing_compilation
from bgrasp_pyg.cli import earlier, folders
from bgrasp_pyg.cli.earlier import Settings
from bgrasp_pyg.cli.publish import timed, write_outputs
from bgrasp_pyg.datasets.convert import as_data
from bgrasp_pyg.errors import ConvergenceWarning
from bgrasp_pyg.fitting import ddp
from bgrasp_pyg.fitting.fit import fit
from bgrasp_pyg.likelihood.distributed import led
from bgrasp_pyg.reporting.terminal import terminal_summary
from bgrasp_pyg.reporting.tracking import Tracker
from bgrasp_pyg.results.posterior import Posterior, load

_FIT_KEYS = ("likelihood", "solver", "probes", "holdout", "progress")


def run(settings: Settings) -> None:
    for flag in ("resume", "overwrite", "report", "progress"):
        check_choice(flag, settings[flag], (True, False))
    check_count("forecast", settings["forecast"], least=0)
    with ddp.launched(settings["trainer"]) as distributed:
        if not (distributed and distributed.ranks.index):
            _lead(settings)
        elif isinstance(ddp.follow(distributed), Exception):
            raise SystemExit(1)  # Rank 0 says why.


def _lead(settings: Settings) -> None:
    model, method = _build(settings["model"]), _build(settings["inference"])
    tracker = Tracker(**settings["logger"]) if settings.get("logger") else None
    seconds = {"start_up": time.time() - psutil.Process().create_time()}
    with (
        timed(seconds, "data", settings["progress"]),
        announcing_compilation(settings["progress"]),
    ):
        data = as_data(_build(settings["data"]), edge_features=bool(model.edge_model))

    folder = earlier.choose_folder(settings)
    with folders.claimed(folder):
        if not earlier.prepare(folder, settings, data):
            print(f"{folder} is already complete.\n{terminal_summary(load(folder), folder)}")
            return
        succeeded = False
        try:
            trainer = dict(settings["trainer"])
            if tracker:
                with timed(seconds, "wandb"):
                    trainer["logger"] = tracker.start(folder, settings["name"], settings)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                posterior = fit(
                    data,
                    model,
                    method,
                    settings["seed"],
                    **{key: settings[key] for key in _FIT_KEYS},
                    trainer=trainer,
                    checkpoint_dir=folder / earlier.CHECKPOINTS,
                    resume=settings["resume"],
                )
            if distributed := led():  # The rest is rank 0's alone.
                distributed.stop()
            _publish(posterior, folder, settings, tracker, seconds)
            succeeded = True
        finally:
            if tracker:
                tracker.finish(succeeded)
        # Only now, so that a run killed while writing can be resumed without sampling again.
        earlier.remove_checkpoints(folder)
    print(terminal_summary(posterior, folder), flush=True)
    if tracker and tracker.is_stuck:  # W&B's exit handler would wait for the network again.
        os._exit(0)


def _build(group: Settings) -> Any:
    return instantiate(OmegaConf.create(group), _convert_="all")


def _publish(
    posterior: Posterior,
    folder: Path,
    settings: Settings,
    tracker: Tracker | None,
    seconds: dict[str, float],
) -> None:
    """The posterior is saved first, and whatever fails after that is only a warning."""
    posterior.info["seconds"].update(seconds)
    seconds = posterior.info["seconds"]
    with timed(seconds, "save", settings["progress"]):
        posterior.save(folder, overwrite=True)
        earlier.write_settings(settings, folder / earlier.SETTINGS_FILE)
    write_outputs(posterior, folder, settings)
    if tracker:
        tracker.log(posterior, folder)
        if tracker.failures:
            posterior.info["notices"] += tracker.failures
            posterior.save_summary(folder)
