"""One run, from resolved settings to a folder of results."""

import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil
import yaml
from hydra.utils import instantiate
from omegaconf import OmegaConf

from bgrasp_pyg.atomic import remove_partial_files, write_text
from bgrasp_pyg.checks import check_choice, check_count
from bgrasp_pyg.cli import folders
from bgrasp_pyg.cli.exits import one_line
from bgrasp_pyg.datasets.convert import as_data
from bgrasp_pyg.errors import ConvergenceWarning, StorageError
from bgrasp_pyg.fitting.fingerprint import data_digest
from bgrasp_pyg.fitting.fit import fit
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.reporting.page import write_report
from bgrasp_pyg.reporting.terminal import terminal_summary
from bgrasp_pyg.reporting.tracking import Tracker
from bgrasp_pyg.results.posterior import Posterior, load

Settings = dict[str, Any]
_FIT_KEYS = ("likelihood", "solver", "probes", "holdout", "progress")
_DECIDING_KEYS = ("data", "model", "inference", "seed", "likelihood", "solver", "probes", "holdout")


def run(settings: Settings) -> None:
    for flag in ("resume", "overwrite", "report", "progress"):
        check_choice(flag, settings[flag], (True, False))
    check_count("forecast", settings["forecast"], least=0)
    model, method = _build(settings["model"]), _build(settings["inference"])
    tracker = Tracker(**settings["logger"]) if settings.get("logger") else None
    seconds = {"start_up": time.time() - psutil.Process().create_time()}
    with _timed(seconds, "data"):
        data = as_data(_build(settings["data"]))

    folder = _folder(settings)
    with folders.claimed(folder):
        if _is_already_done(folder, settings, data):
            print(f"{folder} is already complete.\n{terminal_summary(load(folder), folder)}")
            return
        write_text(folder / folders.SETTINGS_FILE, yaml.safe_dump(settings, sort_keys=False))
        succeeded = False
        try:
            trainer = dict(settings["trainer"])
            if tracker:
                with _timed(seconds, "wandb"):
                    trainer["logger"] = tracker.start(folder, settings["name"], settings)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                posterior = fit(
                    *(data, model, method, settings["seed"]),
                    **{key: settings[key] for key in _FIT_KEYS},
                    trainer=trainer,
                    checkpoint_dir=folder / folders.CHECKPOINTS,
                    resume=settings["resume"],
                )
            _publish(posterior, folder, settings, tracker, seconds)
            succeeded = True
        finally:
            if tracker:
                tracker.finish(succeeded)
        # Only now, so that a run killed while writing can be resumed without sampling again.
        shutil.rmtree(folder / folders.CHECKPOINTS)
    print(terminal_summary(posterior, folder))


def _build(group: Settings) -> Any:
    return instantiate(OmegaConf.create(group), _convert_="all")


def _folder(settings: Settings) -> Path:
    if settings["output_dir"] is not None:
        return Path(str(settings["output_dir"])).expanduser()
    name, resume = str(settings["name"]), settings["resume"]
    return folders.default_folder(name, resume, lambda folder: not _changed_keys(folder, settings))


def _changed_keys(folder: Path, settings: Settings) -> list[str]:
    try:
        earlier = dict(yaml.safe_load((folder / folders.SETTINGS_FILE).read_text()))
    except (OSError, TypeError, ValueError, yaml.YAMLError):
        earlier = {}
    return [
        key for key in _DECIDING_KEYS if _deciding(earlier.get(key)) != _deciding(settings[key])
    ]


def _deciding(value: Any) -> Any:
    """A setting without the number of processes, which changes no result."""
    return (
        {k: v for k, v in value.items() if k != "processes"} if isinstance(value, dict) else value
    )


def _is_already_done(folder: Path, settings: Settings, data: Any) -> bool:
    """Raises unless the run may write here, and clears what it may not build on."""
    results = [folder / name for name in folders.RESULTS if (folder / name).exists()]
    given = [
        v
        for value in settings["data"].values()
        for v in (value if isinstance(value, list) else [value])
    ]
    inputs = {Path(value).expanduser().resolve() for value in given if isinstance(value, str)}
    if clashes := [path for path in results if path.resolve() in inputs]:
        raise StorageError(
            f"The run would write over its input {clashes[0]}; set another output_dir."
        )
    remove_partial_files(folder)
    is_unfinished = folders.is_unfinished(folder)
    if settings["resume"] and (is_unfinished or (folder / "summary.json") in results):
        changed = _changed_keys(folder, settings)
        if not (changed or is_unfinished) and data_digest(load(folder).problem) != data_digest(
            Problem.of(data)
        ):
            changed = ["data"]
        if changed:
            raise StorageError(
                f"Cannot resume {folder}: its {' and '.join(changed)} changed (see "
                f"{folders.SETTINGS_FILE} there). Restore that, or start afresh without "
                "resume=true."
            )
        return not is_unfinished
    if is_unfinished and not settings["overwrite"]:
        raise StorageError(
            f"{folder} holds an unfinished run; set resume=true, overwrite=true or another "
            "output_dir."
        )
    if results and not settings["overwrite"]:
        raise StorageError(f"{results[0]} exists; set overwrite=true or another output_dir.")
    if settings["resume"]:
        print(
            f"{folder} has no checkpoint yet, so the run starts from the beginning.",
            file=sys.stderr,
        )
    for checkpoint in (folder / folders.CHECKPOINTS).glob("fit-*.pt"):
        checkpoint.unlink()
    return False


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
    with _timed(seconds, "save"):
        posterior.save(folder, overwrite=True)
    for outdated in ("report.html", "forecast.csv"):
        (folder / outdated).unlink(missing_ok=True)
    failures = []
    if settings["report"]:
        with _timed(seconds, "report"):
            try:
                failures += write_report(posterior, folder, settings["forecast"])
            except Exception as error:
                failures.append(f"The report could not be written: {one_line(error)}")
    if tracker:
        with _timed(seconds, "wandb"):
            tracker.log(posterior, folder)
        failures += tracker.failures
    posterior.info["notices"] += failures
    posterior.save_summary(folder)


@contextmanager
def _timed(seconds: dict[str, float], phase: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    seconds[phase] = seconds.get(phase, 0.0) + time.perf_counter() - started
