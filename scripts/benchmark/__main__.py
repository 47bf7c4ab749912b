"""python -m scripts.benchmark [--only PART ...]"""

import argparse
import os
import platform
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from scripts.benchmark import (
    bias,
    commands,
    forecaster,
    gradients,
    jax_peer,
    layer,
    networks,
    parts,
    ranks,
    reading,
    samplers,
    scale,
    scoreboard,
    small_fits,
    studies,
)
from scripts.measure import show


def main() -> None:
    parser = argparse.ArgumentParser(description="Benchmarks against peers, and at scale.")
    parser.add_argument("--seeds", type=int, help="by default 3, and 5 on the scoreboard")
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--baseline", type=Path, help="a checkout to compare the commands with")
    parser.add_argument("--limit", type=float, default=150, help="seconds for each small fit")
    parser.add_argument("--inference", default="auto", help="for the scoreboard")
    parser.add_argument("--rows", nargs="+", help="the rows to run, of samplers or the scoreboard")
    parser.add_argument(
        "--nodes", nargs="+", type=int, default=[2000, 20_000], help="of planar graphs"
    )

    parser.add_argument(
        "--runs", nargs="+", type=Path, default=[], help="of air_quality or traffic"
    )
    simulated: dict[str, Any] = scoreboard.WORLDS | studies.WORLDS | networks.WORLDS
    every = simulated | scoreboard.SERIES | studies.SERIES | networks.SERIES

    def board(part: str) -> None:
        given = options.seeds or 5, options.inference, options.rows
        scoreboard.main(part, every[part], part in simulated, *given)

    def edges_add() -> None:
        show("Without the edges", [studies.without_edges(run) for run in options.runs])

    known: dict[str, Callable[[], None]] = {
        "gradients": gradients.main,
        "parts": parts.main,
        "commands": lambda: commands.main(seeds, options.baseline),
        "small": lambda: small_fits.main(options.baseline, options.rows, options.limit),
        "layer": layer.main,
        "reading": reading.main,
        "scale": scale.main,
        "growth": lambda: scale.growth(seeds),
        "langevin": lambda: scale.langevin(options.nodes, options.seeds or 2),
        "ranks": lambda: ranks.main(options.nodes),
        "bias": bias.main,
        "agreement": lambda: show("Langevin against NUTS", [scale.against_nuts()]),
        "largest": scale.largest,
        "jax": lambda: jax_peer.main(seeds),
        "samplers": lambda: samplers.main(seeds, options.warmup, options.draws, options.rows),
        **{part: partial(board, part) for part in every},
        "sensors": lambda: show("Simple peers", studies.sensor_peers()),
        "edges": edges_add,
        "forecaster": lambda: forecaster.main(options.runs[-1], seeds) if options.runs else None,
    }
    parser.add_argument("--only", nargs="+", choices=known, default=list(known))
    options: argparse.Namespace = parser.parse_args()
    seeds = options.seeds or 3
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in options.only:
        known[name]()


if __name__ == "__main__":
    main()
