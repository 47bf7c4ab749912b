"""python -m scripts.benchmark [--only PART ...]"""

import argparse
import os
import platform
from collections.abc import Callable
from functools import partial
from pathlib import Path

from scripts.benchmark import (
    commands,
    gradients,
    jax_peer,
    layer,
    parts,
    reading,
    samplers,
    scale,
    scoreboard,
)
from scripts.measure import show


def main() -> None:
    parser = argparse.ArgumentParser(description="Benchmarks against peers, and at scale.")
    parser.add_argument("--seeds", type=int, help="by default 3, and 5 on the scoreboard")
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--baseline", type=Path, help="a checkout to compare the commands with")
    parser.add_argument("--inference", default="nuts", help="for the scoreboard")
    parser.add_argument("--rows", nargs="+", help="the rows to run, of samplers or the scoreboard")
    parser.add_argument("--nodes", nargs="+", type=int, default=[2000, 20_000], help="for langevin")

    def board(part: str) -> None:
        scoreboard.main(part, options.seeds or 5, options.inference, options.rows)

    known: dict[str, Callable[[], None]] = {
        "gradients": gradients.main,
        "parts": parts.main,
        "commands": lambda: commands.main(seeds, options.baseline),
        "layer": layer.main,
        "reading": reading.main,
        "scale": scale.main,
        "growth": lambda: scale.growth(seeds),
        "langevin": lambda: scale.langevin(options.nodes),
        "agreement": lambda: show("Langevin against NUTS", [scale.against_nuts()]),
        "largest": scale.largest,
        "jax": lambda: jax_peer.main(seeds),
        "samplers": lambda: samplers.main(seeds, options.warmup, options.draws, options.rows),
        **{part: partial(board, part) for part in (*scoreboard.WORLDS, *scoreboard.SERIES)},
    }
    parser.add_argument("--only", nargs="+", choices=known, default=list(known))
    options: argparse.Namespace = parser.parse_args()
    seeds = options.seeds or 3
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in options.only:
        known[name]()


if __name__ == "__main__":
    main()
