"""``bgrasp edges.csv series.csv`` and ``bgrasp series.csv``."""

from pathlib import Path

from bgrasp_pyg.errors import SettingError

_FLAGS_WITH_A_VALUE = {
    *("--cfg", "-c", "--package", "-p", "--info", "-i", "--config-path", "-cp"),
    *("--config-name", "-cn", "--config-dir", "-cd", "--experimental-rerun"),
}


def expanded(arguments: list[str]) -> list[str]:
    """With any bare file names as the overrides that they stand for."""
    files = [
        argument
        for before, argument in zip(["", *arguments], arguments, strict=False)
        if before not in _FLAGS_WITH_A_VALUE
        and not argument.startswith(("-", "~hydra"))
        and (Path(argument).is_file() or not ("=" in argument or _is_deletion(argument)))
    ]
    if not files:
        return arguments
    if len(files) > 2:
        raise SettingError(
            f"Got {len(files)} file names, but only an edge list and a series can stand alone; "
            "give a node table as data.nodes=FILE, and a setting as key=value."
        )
    keys = ("data.edges", "data.series")[-len(files) :]
    named = [f"{key}={quoted(file)}" for key, file in zip(keys, files, strict=True)]
    return ["data=files", *named, *(argument for argument in arguments if argument not in files)]


def quoted(text: str) -> str:
    """As one value of Hydra's, with no sweep and no interpolation in it."""
    return "'" + text.replace("'", "\\'").replace("${", "\\${") + "'"


def _is_deletion(argument: str) -> bool:
    return argument.startswith("~") and not argument.startswith("~/")


def with_flags_first(arguments: list[str]) -> list[str]:
    """Hydra takes its overrides only as one unbroken run."""
    before = ["", *arguments]
    is_flag = [
        a.startswith("-") or b in _FLAGS_WITH_A_VALUE
        for b, a in zip(before, arguments, strict=False)
    ]
    return [
        argument
        for _, argument in sorted(zip(is_flag, arguments, strict=True), key=lambda p: not p[0])
    ]
