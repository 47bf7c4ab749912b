"""The `bgrasp` command. Nothing heavy is imported until the config has composed."""

import difflib
import importlib
import os
import re
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from bgrasp_pyg import __version__
from bgrasp_pyg.cli import catalogue, shorthand, sweep
from bgrasp_pyg.cli.exits import check_complete, plain_exits
from bgrasp_pyg.cli.start import start
from bgrasp_pyg.errors import SettingError

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_FULL_ERROR = "HYDRA_FULL_ERROR"
_COMMANDS = ("apply", "check", "gather")
_single_runs: list[dict[str, Any]] = []


def main() -> None:
    if sys.argv[1:2] and sys.argv[1] in _COMMANDS:
        command = sys.argv.pop(1)
        importlib.import_module(f"bgrasp_pyg.cli.{command}").main()
        return
    with plain_exits():
        if sys.argv[1:] in (["--help"], ["-h"]):
            print(catalogue.help_page(CONFIG_FOLDER))
            return
        if sys.argv[1:] == ["--version"]:
            print(f"bgrasp_pyg {__version__}")
            return
        sys.argv[1:] = shorthand.expanded(sys.argv[1:])
        plan = sweep.plan(sys.argv[1:])
        if plan:
            sys.argv += plan.arguments
            plan.export()
        sys.argv[1:] = shorthand.with_flags_first(sys.argv[1:])
        _call_hydra()
        if plan:
            plan.conclude()
        elif _single_runs:
            settings = _single_runs.pop()
            check_complete(settings)
            start(settings)


def task(config: DictConfig) -> None:
    settings: Any = OmegaConf.to_container(config, resolve=True)
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        sweep.run_job(settings, HydraConfig.get())
    else:  # It runs once Hydra has returned, which would add lines of its own to an error.
        _single_runs.append(settings)


def _call_hydra() -> None:
    # Asked for full errors, Hydra raises them to us instead of printing its own traceback.
    asked = os.environ.get(_FULL_ERROR, "0")
    os.environ.update({_FULL_ERROR: "1", "BGRASP_FULL_ERROR": asked})
    try:
        hydra.main(str(CONFIG_FOLDER), "config", version_base="1.3")(task)()
    except HydraException as error:
        raise SettingError(explain(error)) from error
    finally:
        os.environ[_FULL_ERROR] = asked


def explain(error: HydraException) -> str:
    unknown = re.match(r"Could not override '([^']+)'", str(error))
    if not unknown:
        return re.split("Config search path|See https", str(error))[0] or str(error.__cause__)
    key = unknown[1]
    close = difflib.get_close_matches(key, catalogue.known_keys(CONFIG_FOLDER), n=1)
    if close == [key]:
        return f"{key} does not apply to the chosen {key.split('.')[0]}; see --help."
    hint = f"did you mean {close[0]}?" if close else "--help lists them."
    return f"There is no setting {key!r}; {hint}"
