"""The `bgrasp-apply` command: a stored fit on new readings."""

import argparse
from pathlib import Path
from typing import Any

import yaml

from bgrasp_pyg._internal.processes import quick_imports
from bgrasp_pyg.cli import folders
from bgrasp_pyg.cli.exits import plain_exits
from bgrasp_pyg.errors import SettingError, StorageError

# The settings of `read` that say how a file is written, and so carry over from the run.
_OF_THE_FILE = (
    *("columns", "encoding", "decimal", "dayfirst", "missing", "repeated", "match_case"),
    *("resample", "weeks", "timezone", "century", "key", "axes", "channel"),
)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="bgrasp-apply",
        description="Fills, forecasts and scores new readings with a stored fit, and lists their "
        "anomalies. The stored run is not changed.",
        epilog="Settings: output_dir, overwrite, forecast, level, report, seed, data.covariates, "
        f"and for the file {', '.join(f'data.{key}' for key in _OF_THE_FILE)}. "
        "Those default to the run's.",
    )
    parser.add_argument("run", type=Path, help="the folder of a run, or its posterior.nc")
    parser.add_argument("series", type=Path, help="the new readings, laid out as for bgrasp")
    parser.add_argument("settings", nargs="*", metavar="key=value")
    options = parser.parse_args()
    with plain_exits():
        folder = options.run if options.run.is_dir() else options.run.parent
        _apply(options.run, folder, options.series, _settings(folder, options.settings))


def _settings(run: Path, overrides: list[str]) -> dict[str, Any]:
    try:
        data = dict(yaml.safe_load((run / "run.yaml").read_text(encoding="utf-8"))["data"])
    except (OSError, KeyError, TypeError, ValueError, yaml.YAMLError):
        data = {}
    if data.get("_target_") != "bgrasp_pyg.read":
        data = {}
    settings: dict[str, Any] = {
        "output_dir": None,
        "overwrite": False,
        "forecast": 8,
        "level": 0.05,
    }
    settings |= {"report": True, "seed": 0, "data.covariates": None}
    settings |= {f"data.{key}": data.get(key) for key in _OF_THE_FILE}
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals or key not in settings:
            raise SettingError(f"There is no setting {override!r}; --help lists them.")
        try:
            settings[key] = value if key == "output_dir" else yaml.safe_load(value)
        except yaml.YAMLError:
            raise SettingError(f"The value of {key} cannot be read; put it in quotes.") from None
    return settings


def _apply(run: Path, run_folder: Path, series: Path, settings: dict[str, Any]) -> None:
    with quick_imports():
        from bgrasp_pyg._internal.checks import check_count, check_number
        from bgrasp_pyg.cli.publish import write_tables
        from bgrasp_pyg.datasets.files.read import read
        from bgrasp_pyg.reporting.page import REPORT_FILES, write_report
        from bgrasp_pyg.reporting.terminal import applied_summary
        from bgrasp_pyg.results.posterior import RESULT_FILES, load

    check_count("forecast", settings["forecast"], least=0)
    check_number("level", settings["level"], above=0, below=1)
    given = {k[5:]: v for k, v in settings.items() if k.startswith("data.") and v is not None}
    applied = load(run).apply(read(None, series, **given), settings["seed"])
    chosen = settings["output_dir"]
    folder = Path(chosen).expanduser() if chosen else folders.new_folder("applied")
    if folder.resolve().is_relative_to(run_folder.resolve()) and run.is_dir():
        raise StorageError(
            f"{folder} lies in the stored run, which stays as it is; set another output_dir."
        )
    written = [folder / name for name in (*RESULT_FILES, *REPORT_FILES, "anomalies.csv")]
    if {series.resolve(), run.resolve()} & {path.resolve() for path in written}:
        raise StorageError(
            f"The results would write over an input in {folder}; set another output_dir."
        )
    if not settings["overwrite"] and (existing := [path for path in written if path.exists()]):
        raise StorageError(f"{existing[0]} exists; set overwrite=true or another output_dir.")
    with folders.claimed(folder):
        applied.save(folder, overwrite=True)
        failures = write_tables(applied, folder, settings["forecast"], settings["level"])
        if settings["report"]:
            failures += write_report(applied, folder, settings["forecast"])
        applied.info["notices"] += failures
        applied.save_summary(folder)
    print(applied_summary(applied, folder))


if __name__ == "__main__":
    main()
