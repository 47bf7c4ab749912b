"""The order in which parts are tried, and the rules for keeping them."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.fitting.auto import screening
from bgrasp_pyg.fitting.auto.periods import Period
from bgrasp_pyg.fitting.auto.search import CLEAR_GAIN, MARGIN, Search, Trial
from bgrasp_pyg.fitting.quantities import carried_over
from bgrasp_pyg.fitting.sparse_start import WIDE_PRIOR
from bgrasp_pyg.fitting.trouble import Trouble
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import OPTIONAL, PER_NODE, Model
from bgrasp_pyg.model.parts.sparse_weights import SparseWeights
from bgrasp_pyg.model.problem import Problem

_FLAGS = ("bursts", "local_forcing")
_STAND_INS = (("decay", "gain"), ("local_forcing", "drivers"))
# A further harmonic is worth a fit only if its power is this many times that nearby.
_FAINT_HARMONIC = 1.5


@dataclass
class Choice:
    """The decided ``model``, and how it came about.

    Attributes:
        with_spikes: Whether the spikes of `Trouble` are set aside.
        gains: For each part that was kept, the nats of evidence that it gained.
        left_out: For each part that could not be tried, why.
        start: The search's mode in ``model``'s layout.
        rival_parts: Settings that give a rival without coupling its best chance.
    """

    model: Model
    with_spikes: bool = False
    gains: dict[str, float] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    chosen_by: str | None = None
    start: Tensor | None = None
    rival_parts: dict[str, Any] = field(default_factory=dict)


def cycle_settings(model: Model, counts: dict[float, int]) -> dict[str, Any]:
    harmonics = model.harmonics if isinstance(model.harmonics, int) else list(counts.values())
    return {"periods": list(counts), "harmonics": harmonics or None}


def _gains_mimic_direction(trial: Trial) -> bool:
    """Units explain why nodes differ in size. Gains that make them differ more serve another end:
    with gains G the drift is ``G K G^-1``, in which an edge acts more strongly one way."""
    sizes = trial.layout.scales.sizes.log()
    left = sizes - trial.layout.unpack(trial.position).values["gain"].log()
    return float(left.var()) > 1.5 * float(sizes.var()) + 0.01


@dataclass
class Elimination:
    """Drops the parts one by one, and tries more drivers and harmonics."""

    choice: Choice
    search: Search
    parts: list[str]
    periods: list[Period]

    def run(self, problem: Problem, clean: Problem, trouble: Trouble, signal: Tensor) -> None:
        choice, parts = self.choice, self.parts
        self.cycles = {p.length: max(screening.clear_harmonics(p), 1) for p in self.periods}
        full: dict[str, Any] = {name: True for name in _FLAGS if name in parts}
        if per_node := [name for name in PER_NODE if name in parts]:
            full["per_node"] = [*choice.model.per_node, *per_node]
        if "drivers" in parts:
            full["drivers"] = min(max(len(screening.driver_evidence(clean, signal)), 1), 3)
        if self.cycles:
            full |= cycle_settings(choice.model, self.cycles)
        stand_in = WIDE_PRIOR if SparseWeights.is_in(clean, choice.model) else {}
        extra = 0.0
        if choice.with_spikes and trouble.spikes.cells.any():
            cells = trouble.spikes.log_densities(trouble.spikes.cells.mean())
            extra = float(cells[~problem.y.isnan().numpy() & ~trouble.cells(False).numpy()].sum())
        try:
            self.best = self.search.first(clean, replace(choice.model, **full, **stand_in), extra)
            if "gain" in parts and _gains_mimic_direction(self.best):
                full |= self._without("gain")
                self._leave_gain_out()
                self.best = self.search.first(clean, replace(self.best.model, **full), extra)
        except NumericalError:
            choice.left_out |= dict.fromkeys(parts, "the model with every part could not be fitted")
            return

        if "memory" in parts:  # It doubles the state, so the first fit goes without it.
            self._add("memory", memory=True)
        if "outliers" in parts and choice.with_spikes:
            raw = problem.without_cells(trouble.cells(False))
            choice.with_spikes = not self._drop("outliers", problem=raw, extra=0.0)
        self._drop_flag("bursts")
        self._settle_cycles()
        if "gain" in parts and _gains_mimic_direction(self.best):
            self._leave_gain_out()
            self.best = self.search.beside(self.best, "gain", **self._without("gain")) or self.best
        self._settle_per_node()
        self._settle_shared_forcing()
        for pair in _STAND_INS:
            self._prefer_one(pair)

        kept = {name: getattr(self.best.model, name) for name in (*OPTIONAL, "harmonics")}
        choice.model, choice.chosen_by = replace(choice.model, **kept), "Laplace evidence"
        layout = Layout(self.best.problem, choice.model)
        choice.start = carried_over(self.best.layout, self.best.position, layout)
        for name in ("x", "w_scale") if stand_in else ():  # They mean something else there.
            if name in layout.blocks:
                choice.start[layout.blocks[name]] = layout.start()[layout.blocks[name]]
        choice.rival_parts = {
            name: max(full[name], kept[name]) if name == "drivers" else full[name]
            for name in ("per_node", "drivers", "local_forcing")
            if name in full
        }

    def _drop(self, name: str, penalty: float = 0.0, **changes: Any) -> bool:
        trial = self.search.beside(self.best, name, **changes)
        gain = math.inf if trial is None else self.best.evidence - trial.evidence - penalty
        if trial is not None and gain < MARGIN:
            self.best = trial
            return True
        self.choice.gains[name] = self.choice.gains.get(name, 0.0) + gain
        return False

    def _add(self, name: str, **changes: Any) -> bool:
        trial = self.search.beside(self.best, name, **changes)
        if trial is None or trial.evidence - self.best.evidence < MARGIN:
            return False
        self.choice.gains[name] = (
            self.choice.gains.get(name, 0.0) + trial.evidence - self.best.evidence
        )
        self.best = trial
        return True

    def _leave_gain_out(self) -> None:
        self.parts.remove("gain")
        self.choice.left_out["gain"] = "gains would stand in for a direction of flow, not for units"

    def _drop_flag(self, name: str) -> None:
        if name in self.parts:
            self._drop(name, **self._without(name))

    def _settle_per_node(self) -> None:
        """The weakest goes first, or a part could stay only to stand in for a better one."""
        gains = {}
        for name in (name for name in PER_NODE if name in self.parts):
            trial = self.search.beside(self.best, name, is_rough=True, **self._without(name))
            gains[name] = math.inf if trial is None else self.best.evidence - trial.evidence
        for name in sorted(gains, key=gains.__getitem__):
            if gains[name] > 2 * CLEAR_GAIN:
                self.choice.gains[name] = gains[name]
            else:
                self._drop(name, **self._without(name))

    def _settle_cycles(self) -> None:
        model, may_change = self.choice.model, self.choice.model.harmonics is None
        for period in self.periods:
            others = {length: n for length, n in self.cycles.items() if length != period.length}
            # A period from the spectrum had about as many chances as there are rows.
            penalty = 0.0 if period.is_calendar else float(np.log(len(self.best.problem.y))) + 2
            if self._drop("periods", penalty, **cycle_settings(model, others)):
                self.cycles = others
                continue
            while may_change and self.cycles[period.length] < len(period.strengths):
                if period.strengths[self.cycles[period.length]] < _FAINT_HARMONIC:
                    break
                more = {**self.cycles, period.length: self.cycles[period.length] + 1}
                if not self._add("periods", **cycle_settings(model, more)):
                    break
                self.cycles = more

    def _settle_shared_forcing(self) -> None:
        """Drivers and local forcing can stand in for each other, so drivers get a second turn."""
        has_drivers, dropped = "drivers" in self.parts, False
        while has_drivers and (count := int(self.best.model.drivers)):
            if not (self._drop("drivers", drivers=count - 1) or self._trade_driver_for_forcing()):
                break
            dropped = True
        had_local = self.best.model.local_forcing
        self._drop_flag("local_forcing")
        most = min(screening.MOST_DRIVERS, self.best.problem.graph.num_nodes // 3)
        may_add = has_drivers and (not dropped or had_local != self.best.model.local_forcing)
        while may_add and (count := int(self.best.model.drivers)) < most:
            may_add = self._add("drivers", drivers=count + 1)

    def _trade_driver_for_forcing(self) -> bool:
        """A driver that reaches one node does the work of that node's own forcing, which may have
        been dropped for that reason."""
        model, gains, before = self.best.model, self.choice.gains, self.best.evidence
        if "forcing" not in self.parts or "forcing" in model.per_node:
            return False
        gain, per_node = gains.pop("drivers"), [*model.per_node, "forcing"]
        if self._drop("drivers", drivers=int(model.drivers) - 1, per_node=per_node):
            gains["forcing"] = gain + self.best.evidence - before
            return True
        gains["drivers"] = gain
        return False

    def _prefer_one(self, pair: tuple[str, str]) -> None:
        """The data hardly say how such a pair splits one effect. Together they put the posterior on
        a thin, bent ridge, where Laplace's evidence is poor, so each must make a clear gain."""
        gains, kept = self.choice.gains, self.best.layout.structure.names
        if not all(name in kept and name in self.parts for name in pair):
            return
        for name in sorted(pair, key=gains.__getitem__):
            if gains[name] < CLEAR_GAIN:
                del gains[name]
                if self._drop(name, CLEAR_GAIN - MARGIN, **self._without(name)):
                    return
                gains[name] += CLEAR_GAIN - MARGIN

    def _without(self, name: str) -> dict[str, Any]:
        if name in PER_NODE:
            return {"per_node": [other for other in self.best.model.per_node if other != name]}
        return {name: OPTIONAL[name]}
