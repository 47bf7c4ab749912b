"""NUTS (Hoffman and Gelman 2014) on Pyro's trees, with our own metric, step and warm-up."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_count, check_number
from bgrasp_pyg._internal.machine import available_cores
from bgrasp_pyg._internal.sizes import CHAIN_THREADS_FROM
from bgrasp_pyg.inference.curvature import fits_in_matrix, has_hessian, uses_information
from bgrasp_pyg.inference.density import Evaluator, LogDensity, has_modes
from bgrasp_pyg.inference.method import Context, Draws, Method
from bgrasp_pyg.inference.metric import Metric
from bgrasp_pyg.inference.nuts.chain import (
    CAREFUL_TARGETS,
    RETUNING_ITERATIONS,
    STATS,
    Chain,
    Order,
)
from bgrasp_pyg.inference.nuts.pool import Pool
from bgrasp_pyg.inference.running.convergence import MAX_R_HAT, MIN_ESS, diagnose
from bgrasp_pyg.inference.running.progress import progress_bar, skip
from bgrasp_pyg.inference.running.recorder import RECORDS_PER_FIT, Recorder
from bgrasp_pyg.inference.transforms.base import position_of

TARGET_ESS = 1000
MOST_DRAWS = 8000
"""Per chain, under ``draws="auto"``."""
_FIRST_DRAWS = 1000
"""Over all chains."""
_TYPICAL_DRAWS = 2000
# The ESS per draw below which the first retuning pays, and the second.
_SLOW = (0.2, 0.08)
_RECORDS_IF_REPLACED = 20
# Chains that need at most this many times their draws may take this many times their budget.
_NEARLY_PASSING, _OVERRUN = 2.0, 3.0
# Sparse weights take longer paths, and under "auto" more draws too.
_COST_OF_MODES = (2.0, 3.0)


@dataclass(frozen=True, kw_only=True)
class NUTS(Method):
    """The No-U-Turn sampler, whose draws are exact up to Monte Carlo error.

    >>> NUTS(draws=500).settings()["draws"]
    500

    Args:
        chains: The number of chains.
        warmup: The steps per chain that tune the sampler, and are then discarded.
        draws: The draws per chain. ``"auto"`` continues until R-hat is at most 1.01 and the bulk
            effective sample size is at least 1,000, or up to 8,000 draws. If the draws mix slowly
            or diverge, it retunes the sampler with a higher ``target_accept`` and starts again.
        target_accept: The acceptance rate that sets the step size. Raise it after divergences.
        max_tree_depth: A trajectory has at most 2 to this power of steps.
        processes: How many chains run at once; by default as many as there are cores. The draws
            do not depend on it.
    """

    name = "nuts"
    samples = True
    chains: int = 2
    warmup: int = 250
    draws: int | str = "auto"
    target_accept: float = 0.8
    max_tree_depth: int = 10
    processes: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("warmup", 0), ("max_tree_depth", 1)):
            check_count(name, getattr(self, name), least)
        if self.draws != "auto":
            check_count('draws, unless it is "auto",', self.draws, least=4)
        check_number("target_accept", self.target_accept, above=0, below=1)
        if self.processes is not None:
            check_count("processes", self.processes)

    @property
    def workers(self) -> int:
        return min(self.processes or available_cores(), self.chains) - 1

    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws:
        chains, done = self._chains(density, mode, context), [0] * self.chains
        threads = max(available_cores() // (self.workers + 1), 1)
        if density.num_parameters < CHAIN_THREADS_FROM:
            threads = 1
        checkpoint = context.checkpoint.child("retunings")
        saved, set_aside = checkpoint.load() or {}, 0
        order: Order | None = Order(self._first_draws, saved.get("count", 0))
        spent = saved.get("spent", 0.0)

        def report(chain: int, steps: int) -> None:
            if done[chain]:
                bar.update(max(steps - done[chain], 0))
            else:  # A resumed chain starts far ahead.
                skip(bar, steps)
            done[chain] = steps

        with (
            progress_bar("NUTS", "draws", total=1, show=context.progress) as bar,
            Pool(chains, self.workers + 1, threads, report, context.device) as pool,
        ):
            while order is not None:
                bar.total = set_aside + self.chains * (self.warmup + order.draws)
                draws = self._joined(pool.run(order), order)
                # A resumed chain may be ahead. Judging its first draws alone repeats each choice.
                last = order
                if self.draws != "auto":
                    break
                r_hat, ess = _worst_diagnostics(density, draws, context)
                order = self._next(order, density, draws, r_hat, ess)
                if context.most_gradients:
                    left = context.most_gradients - spent
                    order = _affordable(order, last, draws, left, _shortfall(r_hat, ess))
                if order and order.retunings > last.retunings:
                    spent += _spent(draws, self.warmup if not last.retunings else 0)
                    checkpoint.save({"count": order.retunings, "spent": spent})
                    set_aside += self.chains * (last.draws + RETUNING_ITERATIONS)
                    done[:] = [self.warmup - RETUNING_ITERATIONS] * self.chains
                    cause = "some diverged" if draws.stats["diverging"].any() else "slow mixing"
                    bar.set_postfix_str(f"retuned, and earlier draws set aside: {cause}")
                elif order:
                    bar.set_postfix_str("more draws are needed", refresh=False)
        return draws

    def gradients_needed(self, density: LogDensity) -> float:
        per_draw = (2 if fits_in_matrix(density, density.dim) else 8) * density.dim**0.25
        rounds = math.ceil(self.chains / (self.workers + 1))
        by_differences = has_hessian(density) and not uses_information(density, True)
        metric = 3 * density.num_parameters * by_differences
        total = metric + rounds * (self.warmup + self._expected_draws) * per_draw
        return total * (_COST_OF_MODES[self.draws == "auto"] if has_modes(density) else 1)

    def bytes_needed(self, density: LogDensity) -> float:
        kept = 6 * self.chains * self._expected_draws * density.num_parameters
        return 8.0 * (kept + 3 * (self.workers + 1) * self.warmup * density.dim)

    @property
    def _first_draws(self) -> int:
        return max(_FIRST_DRAWS // self.chains, 200) if self.draws == "auto" else int(self.draws)

    @property
    def _expected_draws(self) -> int:
        return _TYPICAL_DRAWS // self.chains if self.draws == "auto" else int(self.draws)

    def _next(
        self, order: Order, density: LogDensity, draws: Draws, worst: float, least: float
    ) -> Order | None:
        """What to try next, given the ``worst`` R-hat and the ``least`` ESS, or ``None``."""
        count, retunings = order
        # An edge that seldom goes between absent and present does so no more often in short steps.
        slow = () if has_modes(density) else _SLOW
        is_slow = retunings < len(slow) and least < slow[retunings] * self.chains * count
        # A second retuning helps only with more draws to learn from than the first had.
        is_slow = (
            is_slow and least < TARGET_ESS / 2 and count >= (1 + retunings) * self._first_draws
        )
        if (is_slow or draws.stats["diverging"].any()) and retunings < len(CAREFUL_TARGETS):
            return Order(self._first_draws, retunings + 1)
        if (worst <= MAX_R_HAT and least >= TARGET_ESS) or count >= MOST_DRAWS:
            return None
        is_hopeless = worst > 1.2 or least * MOST_DRAWS / count < TARGET_ESS / 5
        if is_hopeless and count >= 2 * self._first_draws:
            return None  # The most draws allowed would not be enough either.
        # ESS grows, and R-hat's excess over 1 falls, in proportion to the draws.
        growth = max(TARGET_ESS / max(least, 1), min((worst - 1) / (MAX_R_HAT - 1), 1.5))
        wanted = 50 * math.ceil(count * min(1.05 * growth, 2.5) / 50)
        return Order(min(wanted, MOST_DRAWS), retunings)

    def _joined(self, states: list[dict[str, Any]], order: Order) -> Draws:
        recorder, count = Recorder(), order.draws
        for number, state in enumerate(states):
            recorder.merge(Recorder.from_state_dict(state["recorder"]), number * count, count)
        columns = torch.stack([state["stats"][:count] for state in states]).permute(2, 0, 1).numpy()
        stats = dict(zip(STATS, columns, strict=True))
        stats.update(diverging=stats["diverging"] > 0, n_steps=stats["n_steps"].astype(int))
        details = {
            "draws_taken": count,
            "retunings": order.retunings,
            "leapfrogs_per_draw": float(stats["n_steps"].mean()),
            "saturated_trees": int((stats["n_steps"] >= 2**self.max_tree_depth - 1).sum()),
            "unstable_trees": int(stats.pop("unstable_step").sum()),
        }
        positions = torch.stack([state["positions"][:count] for state in states])
        return Draws(positions, recorder, stats, details=details)

    def _chains(self, density: LogDensity, mode: Tensor, context: Context) -> list[Chain]:
        metric = Metric.at_mode(Evaluator(density, context.device), mode)
        with torch.no_grad():
            density, start = density.for_sampling(mode)
        # Compiles the kernels once, here, instead of in every worker.
        evaluate = Evaluator(density, context.device)
        evaluate(start)
        evaluate.record(start, np.random.default_rng(0))
        # A run past the usual number of draws adds some more.
        records = _RECORDS_IF_REPLACED if context.replaces_paths else RECORDS_PER_FIT // 2
        depth = self.max_tree_depth
        if context.most_gradients:  # Even the first draws must stay within twice the limit.
            per_draw = 2 * context.most_gradients / (self.warmup + self._first_draws)
            depth = min(depth, max(int(math.log2(per_draw)), 4))
        settings = (self.warmup, self.target_accept, depth)
        return [
            Chain(
                density,
                metric.extended(start.numpy()),
                context.stream(number),
                *settings,
                max(self.chains * self._expected_draws // records, 1),
                self._expected_draws,
                context.device,
                context.checkpoint.child(f"chain{number}"),
                may_retune=self.draws == "auto",
            )
            for number in range(self.chains)
        ]


def _spent(draws: Draws, warmup: int) -> float:
    """About the gradients of one chain."""
    return float(draws.stats["n_steps"].mean()) * (draws.positions.size(1) + warmup)


def _worst_diagnostics(density: LogDensity, draws: Draws, context: Context) -> tuple[float, float]:
    own = Draws(position_of(density, draws.positions), draws.recorder, draws.stats)
    r_hat, ess = diagnose(context.watched(own))
    return float(np.nan_to_num(r_hat, nan=np.inf).max()), float(np.nan_to_num(ess).min())


def _shortfall(r_hat: float, ess: float) -> float:
    """By what factor the draws must grow to pass the verdict's limits. Up to 1, they pass."""
    return max(MIN_ESS / max(ess, 1), (r_hat - 1) / (MAX_R_HAT - 1))


def _affordable(
    order: Order | None, last: Order, draws: Draws, left: float, shortfall: float
) -> Order | None:
    """As much of ``order`` as a chain can fill with ``left`` gradients, these draws' included.

    Chains that are close to passing may overrun the budget, as stopping would waste their draws.
    Chains that could not pass within it stop at once, and are marked ``out_of_budget``.
    """
    per_draw, has_diverged = float(draws.stats["n_steps"].mean()), draws.stats["diverging"].any()
    if order and order.retunings > last.retunings:
        # Shorter steps take about twice as many.
        if _spent(draws, 0) + 2 * per_draw * (order.draws + RETUNING_ITERATIONS) <= left:
            return order
        order = Order(min(2 * last.draws, MOST_DRAWS), last.retunings)
    most = int(left / per_draw)
    if 1 < shortfall <= _NEARLY_PASSING:
        most = max(int(_OVERRUN * most), 2 * last.draws * (last.draws <= most))
    can_pass = shortfall * last.draws <= max(most, last.draws) and not has_diverged
    if order and can_pass and (count := min(order.draws, most)) > last.draws:
        return order._replace(draws=count)
    if shortfall > 1 or has_diverged:
        draws.details["out_of_budget"] = True
    return None
