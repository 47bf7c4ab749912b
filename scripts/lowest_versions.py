"""Prints pip constraints for the lowest release series of each dependency.

An argument such as ``torch==2.13.0`` replaces that package's constraint.
"""

import re
import sys
import tomllib
from pathlib import Path


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    pins = {}
    for requirement in project["dependencies"]:
        if bound := re.match(r"([\w-]+)>=([\d.]+)", requirement):
            # "==2.5.*" is the series, as a first release is often yanked or lacks a wheel.
            version = bound[2] if "." in bound[2] else f"{bound[2]}.0"
            pins[bound[1]] = f"{bound[1]}=={version}.*"
    pins |= {kept.partition("=")[0]: kept for kept in sys.argv[1:]}
    print("\n".join(pins.values()))


if __name__ == "__main__":
    main()
