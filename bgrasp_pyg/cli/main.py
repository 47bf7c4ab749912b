"""The `bgrasp` command. Nothing heavy is imported until the config has composed."""

import difflib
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

from bgrasp_pyg.cli import sweep
from bgrasp_pyg.cli.exits import plain_exits
from bgrasp_pyg.errors import SettingError

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_FULL_ERROR = "HYDRA_FULL_ERROR"


def main() -> None:
    with plain_exits():
        plan = sweep.plan(sys.argv[1:])
        if plan:
            sys.argv += plan.arguments
            plan.export()
        # Asked for full errors, Hydra raises them to us instead of printing its own traceback.
        asked = os.environ.get(_FULL_ERROR, "0")
        os.environ.update({_FULL_ERROR: "1", "BGRASP_FULL_ERROR": asked})
        try:
            hydra.main(str(CONFIG_FOLDER), "config", version_base="1.3")(task)()
        except HydraException as error:
            raise _explained(error) from None
        finally:
            os.environ[_FULL_ERROR] = asked
        if plan:
            plan.conclude()


def task(config: DictConfig) -> None:
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise SettingError(f"Give a value for {' and '.join(missing)}, as in {missing[0]}=...")
    settings: Any = OmegaConf.to_container(config, resolve=True)
    runtime = HydraConfig.get()
    if runtime.mode == RunMode.MULTIRUN:
        sweep.run_job(settings, runtime)
    else:
        from bgrasp_pyg.cli.run import run

        run(settings)


def _explained(error: HydraException) -> Exception:
    unknown = re.match(r"Could not override '([^']+)'", str(error))
    if not unknown:
        lines = str(error).split("Config search path")[0].split("See https")[0].strip()
        explained = SettingError(re.sub(r"\n\t(?=.*\n\t)", " ", lines) or repr(error.__cause__))
        explained.__cause__ = error
        return error if error.__cause__ and "nstantiat" in type(error).__name__ else explained
    close = difflib.get_close_matches(unknown[1], _known_keys(), n=1)
    if close == [unknown[1]]:
        return SettingError(
            f"{unknown[1]} does not apply to the chosen {unknown[1].split('.')[0]}; see --help."
        )
    hint = f"did you mean {close[0]}?" if close else "--help lists them."
    return SettingError(f"There is no setting {unknown[1]!r}; {hint}")


def _known_keys() -> list[str]:
    keys = [str(key) for key in OmegaConf.load(CONFIG_FOLDER / "config.yaml")]
    for file in CONFIG_FOLDER.glob("*/*.yaml"):
        keys.append(file.parent.name)
        if file.parent.name != "experiment":
            keys += [f"{file.parent.name}.{key!s}" for key in OmegaConf.load(file)]
    return keys
