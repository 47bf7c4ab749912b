"""Pyro's NUTS, whitened at the mode, with chains in parallel processes."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from bgrasp_pyg.checks import check_count, check_number
from bgrasp_pyg.inference.chain import STATS, Chain
from bgrasp_pyg.inference.curvature import FULL_MATRIX_UP_TO
from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.method import Context, Draws, Method
from bgrasp_pyg.inference.pool import run_in_processes
from bgrasp_pyg.inference.progress import progress_bar
from bgrasp_pyg.inference.recorder import RECORDS_PER_FIT, Recorder
from bgrasp_pyg.inference.whitening import Whitening
from bgrasp_pyg.machine import available_cores, limited_threads

# Below this many parameters, a second thread slows a chain down.
_THREADS_FROM = 600


@dataclass(frozen=True, kw_only=True)
class NUTS(Method):
    """Exact up to Monte Carlo error.

    Args:
        warmup, draws: Per chain.
        processes: How many chains run at once; by default as many as there are cores. With 1,
            they run in the calling process. The draws are the same either way.
    """

    name = "nuts"
    chains: int = 2
    warmup: int = 250
    draws: int = 2000
    target_accept: float = 0.8
    max_tree_depth: int = 10
    processes: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("warmup", 0), ("draws", 4), ("max_tree_depth", 1)):
            check_count(name, getattr(self, name), least)
        check_number("target_accept", self.target_accept, above=0, below=1)
        if self.processes is not None:
            check_count("processes", self.processes)

    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws:
        chains = self._chains(density, mode, context)
        processes, done = self._processes(), [0] * self.chains
        threads = max(available_cores() // processes, 1)
        if density.num_parameters < _THREADS_FROM:
            threads = 1
        total = self.chains * (self.warmup + self.draws)
        with progress_bar("NUTS", "draws", total=total, show=context.progress) as bar:

            def report(chain: int, count: int) -> None:
                bar.update(count - done[chain])
                done[chain] = count

            if processes > 1:
                states = run_in_processes(chains, processes, threads, report)
            else:
                with limited_threads(threads):
                    states = [chain(partial(report, chain.number)) for chain in chains]

        recorder = Recorder()
        for state in states:
            recorder.merge(Recorder.from_state_dict(state["recorder"]))
        columns = torch.stack([state["stats"] for state in states]).permute(2, 0, 1).numpy()
        stats = dict(zip(STATS, columns, strict=True))
        stats.update(diverging=stats["diverging"] > 0, n_steps=stats["n_steps"].astype(int))
        unstable = int(stats.pop("unstable_step").sum())
        saturated = int((stats["n_steps"] >= 2**self.max_tree_depth - 1).sum())
        details = {
            "leapfrogs_per_draw": float(stats["n_steps"].mean()),
            "saturated_trees": saturated,
            "unstable_trees": unstable,
        }
        positions = torch.stack([state["positions"] for state in states])
        return Draws(positions, recorder, stats, details=details)

    def gradients_needed(self, density: LogDensity) -> float:
        per_draw = (5 if density.dim <= FULL_MATRIX_UP_TO else 8) * density.dim**0.25
        rounds = math.ceil(self.chains / self._processes())
        whitening = 2 * density.num_parameters if density.num_parameters <= FULL_MATRIX_UP_TO else 0
        return whitening + rounds * (self.warmup + self.draws) * per_draw

    def bytes_needed(self, density: LogDensity) -> float:
        kept = 6 * self.chains * self.draws * density.num_parameters
        return 8.0 * (kept + 3 * self._processes() * self.warmup * density.dim)

    def _processes(self) -> int:
        return min(self.processes or available_cores(), self.chains)

    def _chains(self, density: LogDensity, mode: Tensor, context: Context) -> list[Chain]:
        whitening = Whitening.at_mode(Evaluator(density, context.device), mode)
        with torch.no_grad():
            density, start = density.for_sampling(mode)
        # Compiles the kernels once, here, instead of in every worker.
        Evaluator(density, context.device)(start)
        every = 1 if density.needs_weights else max(self.chains * self.draws // RECORDS_PER_FIT, 1)
        settings = (self.warmup, self.draws, self.target_accept, self.max_tree_depth, every)
        return [
            Chain(
                density,
                whitening.extended(start.numpy()),
                number,
                context.stream(number),
                *settings,
                context.device,
                context.checkpoint.child(f"chain{number}"),
            )
            for number in range(self.chains)
        ]
