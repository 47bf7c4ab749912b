"""Whole commands, from start to exit."""

import tempfile

from scripts.measure import BGRASP, run_command, show


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        covid = ["experiment=covid", f"output_dir={folder}", "overwrite=true"]
        for arguments in (["--help"], ["inference.drwas=5"], covid):
            seconds, gigabytes, code = sorted(run_command([*BGRASP, *arguments]) for _ in range(3))[
                1
            ]
            rows.append({"bgrasp": arguments[0], "seconds": seconds, "GB": gigabytes, "exit": code})
    show("Commands (median of three)", rows)
