"""The `bgrasp apply` command: a stored fit on new readings, in a scenario, or with more rows."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from bgrasp_pyg._internal.checks import check_choice, check_count, check_number
from bgrasp_pyg._internal.processes import quick_imports
from bgrasp_pyg.cli import folders
from bgrasp_pyg.cli.exits import plain_exits
from bgrasp_pyg.errors import SettingError, StorageError

# The settings of `read` that say how a file is written, and so carry over from the run.
_OF_THE_FILE = (
    *("columns", "encoding", "decimal", "dayfirst", "yearfirst", "missing", "repeated"),
    *("unmatched", "match_case", "resample", "weeks", "timezone", "century", "key", "axes"),
    "channel",
)
_DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("output_dir", "hold", "scale", "level", "future_boundary", "data.covariates")),
    **{"overwrite": False, "update": False, "report": True, "forecast": 8, "seed": 0},
}
_EXAMPLES = f"""examples:
  bgrasp apply RUN new.csv                 check new readings: alarms, filled gaps and a forecast
  bgrasp apply RUN new.csv update=true     add them to the fit, and say which weights moved
  bgrasp apply RUN 'hold={{outside:5}}'      what if this node stayed at 5? (or hold=values.csv)
  bgrasp apply RUN 'scale=[[hall,den,0]]'  what if this edge were cut?

settings:
  output_dir, overwrite, report, seed
  forecast          the number of steps to forecast
  future_boundary   a file with the boundary's values at those steps
  level             the anomalies' false discovery rate (0.05), or a scenario's coverage (0.9)
  data.covariates   a file of the covariates at the new times
  data.KEY          how the file is written; by default as the run's was. KEY is one of
                    {", ".join(_OF_THE_FILE[:8])},
                    {", ".join(_OF_THE_FILE[8:])}"""


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="bgrasp apply",
        description="Uses a stored fit, which is not changed. The results go into a new folder.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("run", type=Path, help="the folder of a run, or its posterior.nc")
    parser.add_argument(
        "rest", nargs="*", metavar="FILE | key=value", help="new readings, and settings"
    )
    options = parser.parse_args()
    files = [text for text in options.rest if "=" not in text or Path(text).is_file()]
    with plain_exits("Run the same command again."):
        folder = options.run if options.run.is_dir() else options.run.parent
        settings = _settings(folder, [text for text in options.rest if text not in files])
        _apply(options.run, [Path(file) for file in files], settings)


def _settings(run: Path, overrides: list[str]) -> dict[str, Any]:
    try:
        data = dict(yaml.safe_load((run / "run.yaml").read_text(encoding="utf-8"))["data"])
    except (OSError, KeyError, TypeError, ValueError, yaml.YAMLError):
        data = {}
    if data.get("_target_") != "bgrasp_pyg.read":
        data = {}
    settings = _DEFAULTS | {f"data.{key}": data.get(key) for key in _OF_THE_FILE}
    for override in overrides:
        key, _, value = override.partition("=")
        if key not in settings:
            raise SettingError(f"There is no setting {override!r}; --help lists them.")
        settings[key] = value if key == "output_dir" else _parsed(key, value)
    for flag in ("overwrite", "update", "report"):
        check_choice(flag, settings[flag], (True, False))
    check_count("forecast", settings["forecast"], least=0)
    if settings["level"] is not None:
        check_number("level", settings["level"], above=0, below=1)
    return settings


def _parsed(key: str, value: str) -> Any:
    """By Hydra's grammar, as for `bgrasp`. What that cannot read may still be YAML."""
    with suppress(HydraException):
        override = OverridesParser.create().parse_override(f"key={value}")
        if not override.is_sweep_override():
            return override.value()
    try:
        return yaml.safe_load(value)
    except yaml.YAMLError:
        raise SettingError(f"The value of {key} cannot be read; put it in quotes.") from None


def _apply(run: Path, files: list[Path], settings: dict[str, Any]) -> None:
    is_scenario = settings["hold"] is not None or settings["scale"] is not None
    if is_scenario and settings["update"]:
        raise SettingError("update=true cannot go with hold or scale; run one after the other.")
    if not (files or is_scenario):
        raise SettingError("Give a file of new readings, or a scenario with hold= or scale=.")
    with quick_imports():
        from bgrasp_pyg.cli import publish, scenario
        from bgrasp_pyg.fitting.new_readings import as_new_data
        from bgrasp_pyg.reporting.terminal import applied_summary, terminal_summary
        from bgrasp_pyg.results.posterior import load
        from bgrasp_pyg.results.predictive import check_forecast_size

    fitted = load(run)
    given = {k[5:]: v for k, v in settings.items() if k.startswith("data.") and v is not None}
    data = as_new_data(fitted, files, **given) if files else None
    if is_scenario:
        table = scenario.simulated(fitted, data, settings)
        with _output_folder("scenario", scenario.FILES, run, files, settings) as folder:
            print(scenario.write(table, folder, settings["report"]))
        return
    check_forecast_size(fitted, settings["forecast"])
    if settings["update"]:
        result = fitted.update(data, seed=settings["seed"])
    else:
        result = fitted.apply(data, settings["seed"])
    name = "updated" if settings["update"] else "applied"
    with _output_folder(name, publish.WRITTEN_FILES, run, files, settings) as folder:
        result.save(folder, overwrite=True)
        publish.write_outputs(result, folder, settings, settings["level"] or 0.05)
    print((terminal_summary if settings["update"] else applied_summary)(result, folder))


@contextmanager
def _output_folder(
    name: str, names: tuple[str, ...], run: Path, inputs: list[Path], settings: dict[str, Any]
) -> Iterator[Path]:
    """It refuses to write over the stored run, an input or, unasked, an earlier result."""
    chosen = settings["output_dir"]
    folder = Path(chosen).expanduser() if chosen else folders.new_folder(name)
    if run.is_dir() and folder.resolve().is_relative_to(run.resolve()):
        raise StorageError(
            f"{folder} lies in the stored run, which stays as it is; set another output_dir."
        )
    written = [folder / name for name in names]
    others = [settings[key] for key in ("hold", "future_boundary", "data.covariates")]
    read = [*inputs, run, *(Path(other) for other in others if isinstance(other, str))]
    if {path.resolve() for path in read} & {path.resolve() for path in written}:
        raise StorageError(
            f"The results would write over an input in {folder}; set another output_dir."
        )
    if not settings["overwrite"] and (existing := [path for path in written if path.exists()]):
        raise StorageError(f"{existing[0]} exists; set overwrite=true or another output_dir.")
    with folders.claimed(folder):
        yield folder


if __name__ == "__main__":
    main()
