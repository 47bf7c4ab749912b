"""Remedies that a user can follow: never a part that is on, or that has been tried and lost."""

import math
from dataclasses import dataclass, field

import numpy as np

from bgrasp_pyg.model.model import OPTIONAL, PER_NODE, Model
from bgrasp_pyg.model.parts.cycles import HARMONICS
from bgrasp_pyg.results.estimate import Estimate

_SETTINGS = {
    **dict.fromkeys(("memory", "local_forcing", "directed", "outliers", "bursts"), "true"),
    **dict.fromkeys(("delays", "inertia"), "true"),
    **dict.fromkeys(("per_node", "drivers", "periods", "levels", "slow_drivers"), "auto"),
}
LAST_RESORT = "a transform of the readings, or covariates"


@dataclass(frozen=True)
class Advice:
    """``closed`` holds the fields that ``auto`` has tried or cannot try, and ``span`` is the time
    that the series cover."""

    model: Model
    closed: frozenset[str] = field(default_factory=frozenset)
    span: float = math.inf

    @classmethod
    def of(cls, estimate: Estimate) -> "Advice":
        considered = set(estimate.info.get("selection", {}).get("considered", ()))
        # Delays are tried on directed models only.
        closed = considered - (set() if estimate.model.directed else {"delays"})
        if estimate.info["likelihood"]["solver"] in ("sparse", "latent"):
            closed |= {"memory", "levels", "slow_drivers", "bursts"}
        if estimate.info["likelihood"]["solver"] == "sparse":
            closed |= {"local_forcing", "directed"}
        if estimate.model.effective_scheme != "exact":
            closed |= {"memory", "levels", "slow_drivers"}
        model = estimate.model
        has_plain_rates = model.alpha == 2 and not model.normalization and model.reaction == "none"
        if not has_plain_rates or model.readings == "counts" or "memory" in closed - considered:
            closed |= {"delays", "inertia"}
        closed |= {"inertia"} if model.directed else set()
        closed |= {"delays", "directed"} if model.inertia else set()
        if not model.has_linear_drift or model.clamp:
            closed |= {name for name, setting in _SETTINGS.items() if setting == "auto"}
        return cls(model, frozenset(closed), float(np.ptp(estimate.problem.times)))

    def first_of(self, *names: str, period: float = 0.0) -> str:
        """The setting that switches on, or extends, the first of these fields that is open.

        ``period`` is that of any cycle which the model misses.
        """
        for name in names:
            value = getattr(self.model, name)
            if name == "periods" and (value or name in self.closed):
                return self._for_cycle(period)
            if name in self.closed:
                continue
            if name == "delays" and not value and not self.model.directed:
                return "model.directed=listed model.delays=true"
            if value == OPTIONAL.get(name, False):
                return f"model.{name}={_SETTINGS[name]}"
            if name == "per_node" and len(value) < len(PER_NODE):
                return "model.per_node=auto"
            if name == "drivers":
                return f"model.drivers={value + 1}"
            if name == "bursts" and value is True:
                return "model.bursts=per_node"
        return LAST_RESORT

    def _for_cycle(self, period: float) -> str:
        """A cycle that the model has, and still misses, changes over time. And one that is fitted
        at every node of a driven network would absorb the response that reveals the weights."""
        model = self.model
        counts = np.broadcast_to(model.harmonics or HARMONICS, len(model.periods))
        for length, count in zip(map(float, model.periods), counts, strict=True):
            order = round(length / period) if period else 0
            if order and abs(length / period - order) < 0.05:
                return LAST_RESORT if order <= count else f"model.harmonics={order}"
        is_trend = period > self.span / 2
        return LAST_RESORT if model.boundary or is_trend else "that period in model.periods"
