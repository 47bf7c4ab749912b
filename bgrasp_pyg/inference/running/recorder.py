"""Running summaries of what goes with each draw, so that no draw of a whole path is held."""

import math
from typing import Any

import numpy as np
import torch

AVERAGED = ("state", "fitted", "forcing", "filled", "scatter")
RECORDS_PER_FIT = 500


class Recorder:
    """Averages a record's `AVERAGED` arrays under its ``log_weight``, and keeps the rest."""

    def __init__(self) -> None:
        self.log_total = -math.inf
        self.means: dict[str, np.ndarray] = {}
        self.variances: dict[str, np.ndarray] = {}
        self.kept: dict[str, list[np.ndarray]] = {}

    def add(self, draw: int, record: dict[str, np.ndarray]) -> None:
        averaged = {name: record[name] for name in AVERAGED if name in record}
        self._absorb(float(record.get("log_weight", 0.0)), averaged, {})
        for name, value in {**record, "draw": np.array(draw)}.items():
            if name not in AVERAGED:
                self.kept.setdefault(name, []).append(value)

    def merge(self, other: "Recorder", first: int = 0, count: float = math.inf) -> None:
        """Keeps the other's draws below ``count``, and numbers them from ``first``."""
        self._absorb(other.log_total, other.means, other.variances)
        draws = [draw + first for draw in other.kept.get("draw", []) if draw < count]
        for name, values in {**other.kept, "draw": draws}.items():
            self.kept.setdefault(name, []).extend(values[: len(draws)])

    def _absorb(
        self, log_weight: float, means: dict[str, np.ndarray], variances: dict[str, np.ndarray]
    ) -> None:
        if log_weight == -math.inf:
            return
        self.log_total = float(np.logaddexp(self.log_total, log_weight))
        share = math.exp(log_weight - self.log_total)
        for name, value in means.items():
            if name not in self.means:
                self.means[name], self.variances[name] = np.zeros((2, *value.shape))
            difference, variance = value - self.means[name], self.variances[name]
            self.means[name] += share * difference
            variance += share * difference * difference
            variance *= 1 - share
            if name in variances:
                variance += share * variances[name]

    def state_dict(self) -> dict[str, Any]:
        groups: dict[str, Any] = {
            "means": self.means,
            "variances": self.variances,
            "kept": self.kept,
        }
        state = {
            group: {name: torch.from_numpy(np.array(values)) for name, values in arrays.items()}
            for group, arrays in groups.items()
        }
        return {**state, "log_total": self.log_total}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Recorder":
        recorder = cls()
        recorder.log_total = state["log_total"]
        recorder.means = {name: value.numpy() for name, value in state["means"].items()}
        recorder.variances = {name: value.numpy() for name, value in state["variances"].items()}
        recorder.kept = {name: list(values.numpy()) for name, values in state["kept"].items()}
        return recorder
