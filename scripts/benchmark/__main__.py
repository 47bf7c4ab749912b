"""python -m scripts.benchmark [--only PART ...]"""

import argparse
import os
import platform

from scripts.benchmark import commands, gradients, layer, samplers, scale


def main() -> None:
    parser = argparse.ArgumentParser(description="Benchmarks against peers, and at scale.")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--draws", type=int, default=1000)
    parts = {
        "gradients": gradients.main,
        "commands": commands.main,
        "layer": layer.main,
        "scale": scale.main,
        "growth": lambda: scale.growth(options.seeds),
        "samplers": lambda: samplers.main(options.seeds, options.warmup, options.draws),
    }
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options: argparse.Namespace = parser.parse_args()
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
