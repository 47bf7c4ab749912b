"""Where a series differs from its simulated twins by more than chance, and by enough to matter."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.advice import Advice
from bgrasp_pyg.results.records import Misfit
from bgrasp_pyg.results.wording import first_few

MOST_PAIRS = 20_000
_FEWEST_ROWS = 20
# Below this many replicates, a statistic's items share one sd.
_FEW_REPLICATES = 30
_SAFETY = 2.5


@dataclass(frozen=True)
class _Check:
    """``effect`` is the least difference that matters, in the statistic's own units."""

    what: str
    items: str
    effect: float
    field: str
    excess_only: bool = False


_CHECKS = {
    "sizes": _Check("how much each node varies", "nodes", 0.2, "per_node"),
    "lags": _Check("each node's course in time", "nodes", 0.2, "memory"),
    "smoothness": _Check("the course in time", "all", 0.08, "memory"),
    "shared": _Check("the shocks that many nodes share", "nodes", 0.15, "drivers"),
    "together": _Check("how the nodes move together", "all", 0.06, "drivers"),
    "neighbours": _Check("how neighbours move together", "pairs", 0.2, "local_forcing"),
    "foretelling": _Check("how neighbours predict each other", "all", 0.02, "local_forcing"),
    "direction": _Check("which neighbour leads", "pairs", 0.12, "directed"),
    "cycles": _Check("the cycles", "periods", math.log(3), "periods", True),
    "spikes": _Check("the largest jumps", "cell", math.log(1.6), "outliers", True),
    "bursts": _Check("the calm and stormy times", "rows", 0.15, "bursts", True),
}


class Symptoms:
    """Statistics of ``rest [rows, channels]``, the readings less their fitted mean.

    They are taken of each channel's errors under one autoregression, the data's own.
    """

    def __init__(
        self, problem: Problem, model: Model, rest: np.ndarray, advice: Advice | None = None
    ) -> None:
        self.problem, self.advice = problem, advice or Advice(model)
        self.rows = np.flatnonzero(problem.timeline.dt[:, 0].numpy() > 0)
        pairs = problem.graph.pairs.numpy()
        self.pairs = pairs[:, :: 1 + pairs.shape[1] // MOST_PAIRS]
        self.is_seen = ~np.isnan(rest[self.rows] + rest[self.rows - 1])
        self.counts = self.is_seen.sum(0).clip(1)
        now, last = self._centred(rest[self.rows]), self._centred(rest[self.rows - 1])
        self.carry = ((now * last).sum(0) / (last**2).sum(0).clip(1e-300)).clip(-1, 1)
        self.is_usable = self.counts >= _FEWEST_ROWS
        self.observed, self.errors = self._statistics(rest)

    def of(self, rest: np.ndarray) -> dict[str, np.ndarray]:
        return self._statistics(rest)[0]

    def misfits(self, replicated: list[dict[str, np.ndarray]]) -> list[Misfit]:
        found: dict[str, Misfit] = {}
        for name, observed in self.observed.items() if len(replicated) > 1 else ():
            check, twins = _CHECKS[name], np.stack([own[name] for own in replicated])
            difference, variance = observed - twins.mean(0), twins.var(0, ddof=1)
            if len(twins) < _FEW_REPLICATES:
                variance = np.maximum(variance, variance.mean())
            size = difference if check.excess_only else np.abs(difference)
            chance = (math.sqrt(2 * math.log(2 * len(size))) + _SAFETY) * np.sqrt(
                variance * (1 + 1 / len(twins))
            )
            failed = np.flatnonzero(size > np.maximum(chance, check.effect))
            if len(failed):
                worst = failed[np.argsort(-size[failed])]
                where = self._where(check.items, worst)
                remedy = self.advice.first_of(check.field, period=self._period(worst[0]))
                misfit = Misfit(name=name, what=check.what, where=where, remedy=remedy)
                misfit["size"] = float(size[failed].max() / check.effect)
                found.setdefault(check.field, misfit)
        return list(found.values())

    def _centred(self, values: np.ndarray) -> np.ndarray:
        values = np.where(self.is_seen, values, 0.0)
        return (values - values.sum(0) / self.counts) * self.is_seen

    def _statistics(self, rest: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        last = self._centred(rest[self.rows - 1])
        errors = self._centred(rest[self.rows]) - self.carry * last
        if not self.is_usable.any():
            return {}, errors
        sd = np.sqrt((errors**2).sum(0) / self.counts).clip(1e-150)
        errors, last = errors * (self.is_usable / sd), last / sd
        share, per_row = (
            1 / self.is_usable.sum(),
            (self.is_seen @ self.is_usable.astype(float)).clip(1),
        )
        lags = np.einsum("ti,ti->i", errors[1:], errors[:-1]) / self.counts
        power = (np.abs(fft.rfft(errors[:, :: 1 + len(sd) // 500], axis=0)[1:]) ** 2).mean(1)
        energy = np.log(np.einsum("ti,ti->t", errors, errors) / per_row + 1e-3)[
            per_row > 0.5 / share
        ]
        found = {
            "sizes": np.log(sd) * self.is_usable,
            "lags": lags,
            "smoothness": np.array([lags.sum() * share]),
            "cycles": np.log(power + 0.3 * power.mean() + 1e-300),
            "spikes": np.log([np.abs(errors).max() + 1e-9]),
            "bursts": np.array([energy.std() if len(energy) else 0.0]),
        }
        if self.problem.observation_operator is None and len(sd) > 2:
            others = errors.sum(1, keepdims=True) - errors
            found["shared"] = _correlations(errors, others)
            found["together"] = np.array([found["shared"].sum() * share])
        if self.problem.observation_operator is None and self.pairs.size:
            one, other = (errors[:, end] for end in self.pairs)
            found["neighbours"] = _correlations(one, other)
            gap = last[:, self.pairs[1]] - last[:, self.pairs[0]]
            found["foretelling"] = np.array([_correlations(one - other, gap).mean()])
            ahead, behind = (
                _correlations(own, last[:, end])
                for own, end in zip((one, other), self.pairs[::-1], strict=True)
            )
            found["direction"] = ahead - behind
        return found, errors

    def _period(self, frequency: int) -> float:
        span = len(self.rows) * float(self.problem.timeline.dt[self.rows].median())
        return span / (frequency + 1)

    def _where(self, kind: str, items: np.ndarray) -> str:
        problem, names = self.problem, self.problem.channel_names
        if kind == "nodes":
            return "at " + first_few([repr(names[i]) for i in items[:3]], len(items), 3)
        if kind == "pairs":
            pairs = [f"{names[i]!r} and {names[j]!r}" for i, j in self.pairs[:, items[:2]].T]
            return "between " + first_few(pairs, len(items), 2, "; ")
        if kind == "periods":
            return f"near a period of {self._period(items[0]):.3g}"
        if kind == "cell":
            row, channel = np.unravel_index(np.abs(self.errors).argmax(), self.errors.shape)
            return f"at {names[channel]!r}, {problem.time_label(int(self.rows[row]))}"
        if kind == "rows":
            stormy = np.argsort(-(self.errors**2).sum(1))[:3]
            return "at " + first_few([problem.time_label(self.rows[row]) for row in stormy])
        return "across the nodes"


def _correlations(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of each column with its partner."""
    products = [
        np.einsum("ti,ti->i", a, b) for a, b in ((left, right), (left, left), (right, right))
    ]
    return products[0] / np.sqrt(products[1] * products[2]).clip(1e-150)
