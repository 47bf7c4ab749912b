"""What an output folder already holds, and whether a run may build on it or replace it."""

import dataclasses
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from bgrasp_pyg._internal.atomic import remove_partial_files, write_text
from bgrasp_pyg.cli import folders
from bgrasp_pyg.cli.publish import WRITTEN_FILES
from bgrasp_pyg.datasets.channels import each_channel
from bgrasp_pyg.errors import StorageError
from bgrasp_pyg.fitting.prepare.fingerprint import data_digest
from bgrasp_pyg.inference.running.checkpoints import PREFIX, has_checkpoints
from bgrasp_pyg.likelihood.gaps import on_common_grid
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.posterior import Posterior, load

Settings = dict[str, Any]
CHECKPOINTS = "checkpoints"
SETTINGS_FILE = "run.yaml"
_PENDING_SETTINGS = f"{CHECKPOINTS}/{PREFIX}-{SETTINGS_FILE}"
_DECIDING_KEYS = ("data", "model", "inference", "seed", "likelihood", "solver", "probes", "holdout")


def choose_folder(settings: Settings) -> Path:
    """Resuming takes the latest folder with these settings, else the latest unfinished one."""
    if settings["output_dir"] is not None:
        return Path(str(settings["output_dir"])).expanduser()
    earlier = folders.existing(str(settings["name"])) if settings["resume"] else []
    files = (_PENDING_SETTINGS, SETTINGS_FILE)
    same = [f for f in earlier if any(not _changed_keys(f / name, settings) for name in files)]
    candidates = same or [folder for folder in earlier if has_checkpoints(folder / CHECKPOINTS)]
    return candidates[-1] if candidates else folders.new_folder(str(settings["name"]))


def prepare(folder: Path, settings: Settings, data: Any) -> bool:
    """Raises unless the run may write here. False if there is nothing left to do."""
    results = [folder / name for name in (*WRITTEN_FILES, SETTINGS_FILE)]
    results = [path for path in results if path.exists()]
    _check_inputs_are_safe(results, settings)
    is_unfinished = has_checkpoints(folder / CHECKPOINTS)
    if settings["resume"] and is_unfinished:
        _refuse_changes(folder, _changed_keys(folder / _PENDING_SETTINGS, settings))
    elif settings["resume"] and (folder / SETTINGS_FILE) in results:
        changed = _changed_keys(folder / SETTINGS_FILE, settings)
        if not changed and _holds_all(load(folder), data):
            return False
        if not settings["overwrite"]:
            _refuse_changes(folder, changed or ["data"])
    elif is_unfinished and not settings["overwrite"]:
        raise StorageError(
            f"{folder} holds an unfinished run; set resume=true, overwrite=true or another "
            "output_dir."
        )
    elif results and not settings["overwrite"]:
        raise StorageError(f"{results[0]} exists; set overwrite=true or another output_dir.")
    else:
        remove_checkpoints(folder)
        if settings["resume"]:
            print(f"{folder} has no checkpoint, so the run starts afresh.", file=sys.stderr)

    for place in (folder, folder / CHECKPOINTS, folder / "figures"):
        remove_partial_files(place)
    write_settings(settings, folder / _PENDING_SETTINGS)
    return True


def _holds_all(stored: Posterior, data: Any) -> bool:
    fitted, given = stored.by_channel(), each_channel(data)
    directed, has_features = stored.model.directed, bool(stored.model.edge_model)
    return fitted.keys() == given.keys() and all(
        _holds(own, Problem.of(given[name], directed, has_features)) for name, own in fitted.items()
    )


def _holds(stored: Posterior, problem: Problem) -> bool:
    """Whether it is a fit of these data. A fit may have added blank rows, or chosen the pairs."""
    if problem.graph.is_unknown:
        problem = dataclasses.replace(problem, graph=stored.problem.graph)
    forms = (problem, on_common_grid(problem, stored.model, always=True))
    return data_digest(stored.problem) in map(data_digest, forms)


def write_settings(settings: Settings, path: Path) -> None:
    write_text(path, yaml.safe_dump(settings, sort_keys=False))


def remove_checkpoints(folder: Path) -> None:
    """Only ours: the user may keep files of their own in a folder of that name."""
    for file in (folder / CHECKPOINTS).glob(f"{PREFIX}-*"):
        file.unlink()
    with suppress(OSError):
        (folder / CHECKPOINTS).rmdir()


def _check_inputs_are_safe(results: list[Path], settings: Settings) -> None:
    for value in settings["data"].values():
        for given in value if isinstance(value, list) else [value]:
            if isinstance(given, str) and Path(given).expanduser().resolve() in map(
                Path.resolve, results
            ):
                raise StorageError(
                    f"The run would write over its input {given}; set another output_dir."
                )


def _refuse_changes(folder: Path, changed: list[str]) -> None:
    if changed:
        raise StorageError(
            f"Cannot resume {folder}: its {' and '.join(changed)} changed. Restore that, or start "
            "afresh without resume=true."
        )


def _changed_keys(file: Path, settings: Settings) -> list[str]:
    try:
        earlier = dict(yaml.safe_load(file.read_text(encoding="utf-8")))
        # The number of processes changes no result.
        earlier["inference"] |= {k: v for k, v in settings["inference"].items() if k == "processes"}
    except (OSError, KeyError, TypeError, ValueError, yaml.YAMLError):
        return ["settings"]
    return [key for key in _DECIDING_KEYS if earlier.get(key) != settings[key]]
