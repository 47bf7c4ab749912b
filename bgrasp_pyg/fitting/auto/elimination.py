"""The order in which parts are tried, and the rules for keeping them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal import sizes
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.fitting.auto import hypotheses, screening, starts
from bgrasp_pyg.fitting.auto.periods import Period
from bgrasp_pyg.fitting.auto.search import CLEAR_GAIN, MARGIN, WORTH_A_FIT, Search, Trial
from bgrasp_pyg.fitting.collect.quantities import carried_over
from bgrasp_pyg.fitting.prepare.faults import DataFaults
from bgrasp_pyg.fitting.prepare.sparse_start import WIDE_PRIOR, from_wide_prior
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import OPTIONAL, PER_NODE, Model
from bgrasp_pyg.model.parts.sparse_weights import SparseWeights
from bgrasp_pyg.model.problem import Problem

# A standard score past which an absent part is worth a fit.
_PROMISING = 2.0
_MANY_GAPS = 0.1
# In nats a reading: about the most that a whole graph adds to the predictions of a real series.
_COMPETES_WITHIN = 0.05
_MOST_SLOW_DRIVERS, _MOST_SERIES = 3, 200
# Cycles may enter through this share of the nodes, if those hold this share of their forcing.
_FEW_SOURCES, _OF_THE_FORCING = 0.25, 0.9
_COUNTS = ("drivers", "slow_drivers")


@dataclass
class Choice:
    """The decided ``model``, and how it came about.

    Attributes:
        with_spikes: Whether the spikes of `DataFaults` are set aside.
        gains: For each part that was kept, the nats of evidence that it gained.
        left_out: For each part that could not be tried, why.
        start: The search's mode in ``model``'s layout.
        rival_parts: Settings that give the null model, without coupling, its best chance.
        has_sparse_start: Whether ``start`` already is what `sparse_start` would find.
        competing: How each model that came close differs from ``model``, and its weights.
    """

    model: Model
    with_spikes: bool = False
    gains: dict[str, float] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    chosen_by: str | None = None
    start: Tensor | None = None
    rival_parts: dict[str, Any] = field(default_factory=dict)
    has_sparse_start: bool = False
    competing: list[tuple[str, list[float]]] = field(default_factory=list)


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
    """Fits at once every part that does not double the state, as they mask each other. Tests from
    that fit then say which further models are worth one.

    Attributes:
        pilot: Any earlier fit, from which the first one starts.
        confirmed: The parts whose gain a fit has measured, which no Wald test overrules.
    """

    choice: Choice
    search: Search
    parts: list[str]
    periods: list[Period]
    pilot: Trial | None = None
    cycle_gains: dict[float, float] = field(default_factory=dict)
    confirmed: set[str] = field(default_factory=set)

    def run(self, problem: Problem, clean: Problem, faults: DataFaults, signal: Tensor) -> None:
        choice, parts = self.choice, self.parts
        self.cycles = {p.length: max(screening.clear_harmonics(p), 1) for p in self.periods}
        full = first_parts(choice.model, parts, clean, signal, self.periods)
        if self.pilot and self.pilot.model.memory:  # Without it, slow rates would imitate it.
            full["memory"] = True
        wide_prior = WIDE_PRIOR if SparseWeights.is_in(clean, choice.model) else {}
        extra = 0.0
        if choice.with_spikes and faults.spikes.cells.any():
            cells = faults.spikes.log_densities(faults.spikes.cells.mean())
            extra = float(cells[~problem.y.isnan().numpy() & ~faults.cells(False).numpy()].sum())
        try:
            model = replace(choice.model, **full, **wide_prior)
            self.best = self.search.first(clean, model, extra, self.pilot)
        except NumericalError:
            choice.left_out |= dict.fromkeys(parts, "the model with every part could not be fitted")
            return

        changes = self._gain_changes() | self._tail_changes() | self._harmonic_changes()
        changes |= self._clear_drivers()
        self.best = self.search.beside(self.best, "tested", redraws=True, **changes) or self.best
        if "outliers" in parts and choice.with_spikes:
            choice.with_spikes = not self._keeps_spikes(problem.without_cells(faults.cells(False)))
        self._add_drivers()
        self._drop_weak()
        if "memory" in parts and not self.best.model.memory and self._add_memory():
            self._refit(self._harmonic_changes())
            self._drop_weak()
        if "levels" in parts and self._add_drifting():
            self.confirmed = {"levels"}
            self._drop_weak()
        self._swap_for_slow_driver()
        self._add_slow_drivers()
        self._refit(self._gain_changes())
        if "cycle_sources" in parts and self.best.model.periods:
            self._force_cycles()

        kept = {name: getattr(self.best.model, name) for name in (*OPTIONAL, "harmonics")}
        choice.model, choice.chosen_by = replace(choice.model, **kept), "Laplace evidence"
        layout = Layout(self.best.problem, choice.model)
        convert = from_wide_prior if wide_prior else carried_over
        choice.start = convert(self.best.layout, self.best.position, layout)
        choice.has_sparse_start, choice.competing = bool(wide_prior), self._competing()
        if "gain" in choice.left_out and "per_node" in full:
            full["per_node"] = [name for name in full["per_node"] if name != "gain"]
        choice.rival_parts = {
            name: max(full[name], kept[name]) if name in _COUNTS else full[name]
            for name in ("per_node", "local_forcing", *_COUNTS)
            if name in full
        }
        present = {*layout.structure.names, *["outliers"] * choice.with_spikes, "cycle_sources"}
        choice.gains = {name: gain for name, gain in choice.gains.items() if name in present}

    def _competing(self) -> list[tuple[str, list[float]]]:
        """The other models that predict nearly as well. Each counts once, at its last fit."""
        best, found = self.best, {}
        least = best.evidence - _COMPETES_WITHIN * best.problem.y.numel()
        for fit in self.search.fits:
            own, chosen = fit.model.to_dict(), best.model.to_dict()
            differences = [f"{name}={own[name]}" for name in OPTIONAL if own[name] != chosen[name]]
            if differences and fit.evidence > least:
                found[", ".join(differences)] = fit.weights.tolist()
        return list(found.items())

    def _errors(self) -> Tensor | None:
        density = self.best.density
        if isinstance(density, Spectral):
            return (
                General(self.best.problem, self.best.layout).filtered(self.best.position).whitened
            )
        return density.whitened_errors(self.best.point) if isinstance(density, Collapsed) else None

    def _keeps_spikes(self, raw: Problem) -> bool:
        """Whether the model explains them as readings, with heavy tails if it may have those."""
        best, tried = self.best, raw
        has_tails = "bursts" in self.parts and self._errors() is not None
        tails = best.model.bursts or (has_tails and "per_node")
        if isinstance(best.density, Completed):  # Both get the same draw of the other gaps.
            is_drawn = raw.gaps & best.density.has_value
            tried = raw.with_readings(torch.where(is_drawn, best.density.readings_drawn, raw.y))
        penalty = -self._entropy(raw)
        if not self._drop("outliers", penalty, problem=tried, extra=0.0, bursts=tails):
            return False
        if tried is not raw:
            self.best = self.search.beside(self.best, "gaps", raw, redraws=True) or self.best
        return True

    def _redraw(self, problem: Problem) -> None:
        """Many gaps that an earlier model drew would favour it in the next comparison."""
        if (
            isinstance(self.best.density, Completed)
            and self.best.density.missing_share > _MANY_GAPS
        ):
            self.best = self.search.beside(self.best, "gaps", problem, redraws=True) or self.best

    def _entropy(self, raw: Problem) -> float:
        """Of the imputed cells that ``raw`` has readings for. Adding it integrates them out."""
        density = self.best.density
        if not isinstance(density, Completed) or density.information_kind is None:
            return 0.0
        joint, point = density.joint, density.whole(self.best.point)
        precisions = (
            joint.information(point, False).diagonal[density.dim :] / joint.gap_sd.numpy() ** 2
        )
        is_read = ~raw.y.isnan().flatten()[joint.gap_cells].numpy()
        return float(np.log(2 * math.pi * math.e / precisions[is_read]).sum()) / 2

    def _refit(self, changes: dict[str, Any]) -> None:
        model = self.best.model
        if replace(model, **changes) != model:
            trial = self.search.beside(self.best, ", ".join(changes), redraws=True, **changes)
            self.best = trial or self.best

    def _gain_changes(self) -> dict[str, Any]:
        if self.best.model.delays:  # Its edges have a direction and a gain of their own.
            return {}
        if "gain" not in self._present() or not _gains_mimic_direction(self.best):
            return {}
        self.choice.left_out["gain"] = "gains would imitate a direction of flow, not units"
        return self._without("gain")

    def _tail_changes(self) -> dict[str, Any]:
        if "bursts" not in self.parts or (errors := self._errors()) is None:
            return {}
        gains = hypotheses.tail_gains(errors)
        # An inferred number of degrees of freedom costs about one margin more.
        tails = max(gains, key=lambda tails: gains[tails] - 2 * MARGIN * bool(tails))
        self.choice.gains["bursts"] = gains[tails]
        return {"bursts": tails}

    def _harmonic_changes(self) -> dict[str, Any]:
        """Of the harmonics that it has, each period keeps those that add most to the evidence."""
        model, best = self.choice.model, self.best
        if not self.cycles or best.density.information_kind is None or best.layout.has_segments:
            return {}
        gains = hypotheses.harmonic_gains(best.density, best.point)
        totals = {length: np.cumsum(each) for length, each in gains.items()}
        counts = {length: int(total.argmax()) + 1 for length, total in totals.items()}
        self.cycle_gains = {length: total.max() for length, total in totals.items()}
        self.cycles = {p: n for p, n in counts.items() if self.cycle_gains[p] > self._penalty(p)}
        return cycle_settings(model, self.cycles)

    def _penalty(self, length: float) -> float:
        """A period from the spectrum had about as many chances as there are rows."""
        is_calendar = next(period for period in self.periods if period.length == length).is_calendar
        return 0.0 if is_calendar else math.log(len(self.best.problem.y)) + 2

    @property
    def _most_drivers(self) -> int:
        return min(screening.MOST_DRIVERS, self.best.problem.graph.num_nodes // 3)

    @property
    def _is_slow(self) -> bool:
        return self.best.density.nominal_seconds > sizes.SLOW_GRADIENT

    def _further_drivers(self) -> list[float]:
        errors, room = self._errors(), self._most_drivers - int(self.best.model.drivers)
        return [] if errors is None else hypotheses.further_drivers(errors)[: max(room, 0)]

    def _clear_drivers(self) -> dict[str, Any]:
        """Where fits are slow, those that the errors show clearly need no fit of their own."""
        if "drivers" not in self.parts or not self._is_slow:
            return {}
        if not (gains := [gain for gain in self._further_drivers() if gain > CLEAR_GAIN]):
            return {}
        self.choice.gains["drivers"] = gains[-1]
        self.confirmed.add("drivers")
        return {"drivers": int(self.best.model.drivers) + len(gains)}

    def _add_drivers(self) -> None:
        while (
            "drivers" in self.parts and (count := int(self.best.model.drivers)) < self._most_drivers
        ):
            # The other parts hide some of a driver, so a clear one is reason to try one more.
            is_clear = self.best.gains.get("drivers", math.inf) > CLEAR_GAIN
            wanted = max(len(self._further_drivers()), int(is_clear))
            if not wanted or not self._add("drivers", drivers=count + wanted):
                return
            self.choice.gains["drivers"] /= wanted

    def _swap_for_slow_driver(self) -> None:
        """Shared shocks and a slow decay can imitate a slow driver, at a mode of their own."""
        shocks = [name for name in ("drivers", "local_forcing") if name in self._present()]
        if "slow_drivers" not in self.parts or self.best.model.slow_drivers or not shocks:
            return
        changes = self._without(*shocks, *(name for name in PER_NODE if name in self._present()))
        start = partial(starts.with_fresh_rates, self.best)
        if not self._is_slow and self._add("slow_drivers", start=start, slow_drivers=1, **changes):
            self._drop_weak()

    def _add_slow_drivers(self) -> None:
        most = min(_MOST_SLOW_DRIVERS, self._most_drivers)
        while (
            "slow_drivers" in self.parts and 0 < (count := int(self.best.model.slow_drivers)) < most
        ):
            if self._is_slow or not self._add("slow_drivers", slow_drivers=count + 1):
                return

    def _add_memory(self) -> bool:
        """With it there are two modes: the slower of two rates is the nodes', or its own."""
        return self._add_states("memory", True, starts.with_slow_memory, _PROMISING)

    def _add_drifting(self) -> bool:
        """Without it the mode may be far off, and a test there blind, so quick fits skip that."""
        enough = _PROMISING if self._is_slow else -math.inf
        return self._add_states("levels", "drifting", starts.with_fresh_rates, enough)

    def _add_states(
        self, name: str, value: Any, other_start: Callable[..., Tensor], enough: float
    ) -> bool:
        """A part with a hidden state for each node, from the better of two starts."""
        change, density = {name: value}, self.search.variant(self.best, **{name: value})
        if density.nominal_seconds > sizes.VERY_SLOW_GRADIENT:
            errors = self._errors()
            if errors is None or hypotheses.predictable_share(errors, name) < WORTH_A_FIT:
                reason = f"a fit would be slow, and no test promises {WORTH_A_FIT} nats a reading"
                self.choice.left_out[name] = reason
                return False
        elif density.information_kind is not None and enough > -math.inf:
            start = self.best.start_in(density)
            if hypotheses.variance_score(density, start, name, enough) < enough:
                return False
        pilots = [
            self.search.beside(self.best, name, start=start, is_rough=True, competes=True, **change)
            for start in (self.best.start_in, partial(other_start, self.best))
        ]
        better = max(filter(None, pilots), key=lambda trial: trial.evidence, default=None)
        return better is not None and self._add(name, start=better.start_in, **change)

    def _force_cycles(self) -> None:
        """Tries them in the forcing, if the fitted cycles look like the response to a few nodes."""
        best, names = self.best, self.best.problem.graph.node_names
        if self._is_slow or best.problem.observation_operator is not None or best.model.weights_by:
            return
        forcing = hypotheses.cycle_forcing(best.layout, best.position)
        power, order = forcing.square().sum(1).sort(descending=True)
        sources = order[: int((power.cumsum(0) < _OF_THE_FORCING * power.sum()).sum()) + 1]
        if len(sources) <= _FEW_SOURCES * len(names):
            start = partial(starts.with_forced_cycles, best, forcing[sources])
            self._add("cycle_sources", start=start, cycle_sources=[names[i] for i in sources])

    def _drop_weak(self) -> None:
        """The weakest goes first, or a part could stay only because it imitates a better one."""
        gains: dict[Any, float] = self.choice.gains
        kept, is_first = set[Any](), True
        while True:
            tested = {name: self._expected_gain(name) for name in self._present()}
            weak = {name: gain for name, gain in tested.items() if gain < CLEAR_GAIN}
            weak = {name: gain for name, gain in weak.items() if name not in kept}
            hopeless = [
                n for n, gain in weak.items() if -math.inf < gain < 0 and n in self.best.gains
            ]
            if is_first and len(hopeless) > 1:
                is_first = False
                trial = self.search.beside(
                    self.best, "fewer parts", competes=True, **self._without(*hopeless)
                )
                self.best = trial if trial and trial.evidence > self.best.evidence else self.best
            elif weak:
                name = min(weak, key=weak.__getitem__)
                penalty = self._penalty(name) if name in self.cycles else 0.0
                if not self._drop(name, penalty, **self._without(name)):
                    kept.add(name)
                elif name in self.cycles:
                    del self.cycles[name]
            else:
                gains |= {name: gain for name, gain in tested.items() if name not in kept}
                self.cycle_gains = {length: gains.pop(length) for length in self.cycles}
                gains["periods"] = float(sum(self.cycle_gains.values()))
                return

    def _present(self) -> list[Any]:
        """The open parts that the best model has, with each period by its length."""
        names = self.best.layout.structure.names
        return [*(n for n in self.parts if n in names and n != "periods"), *self.cycles]

    def _expected_gain(self, name: Any) -> float:
        """What a test says, or an earlier fit if that is clear and the test does not deny it."""
        if name in self.cycles:
            return self.cycle_gains.get(name, -math.inf) - self._penalty(name)
        tested, earlier = self.best.gains.get(name), self.choice.gains.get(name, -math.inf)
        if tested is None:
            return earlier
        is_confirmed = name in self.confirmed or (name not in _COUNTS and tested > MARGIN)
        return max(earlier, tested) if is_confirmed and earlier > CLEAR_GAIN else tested

    def _drop(self, name: Any, penalty: float = 0.0, **changes: Any) -> bool:
        # A part that has a penalty to pay may lose even to a model with less evidence.
        trial = self.search.beside(self.best, f"without {name}", competes=penalty <= 0, **changes)
        gain = math.inf if trial is None else self.best.evidence - trial.evidence - penalty
        if trial is not None and gain < trial.margin:
            self.best = trial
            self.confirmed.discard(name)
            return True
        self.choice.gains[name] = gain
        self.confirmed.add(name)
        return False

    def _add(self, name: str, **changes: Any) -> bool:
        trial = self.search.beside(self.best, name, competes=True, **changes)
        if trial is None or trial.evidence - self.best.evidence < self.best.margin:
            return False
        self.choice.gains[name], self.best = trial.evidence - self.best.evidence, trial
        self.confirmed.add(name)
        self._redraw(trial.problem)
        return True

    def _without(self, *names: Any) -> dict[str, Any]:
        model, changes = self.best.model, dict[str, Any]()
        for name in names:
            if name in PER_NODE:
                changes["per_node"] = [other for other in model.per_node if other not in names]
            elif name in self.cycles:
                others = {length: n for length, n in self.cycles.items() if length not in names}
                changes |= cycle_settings(self.choice.model, others)
            else:
                changes[name] = getattr(model, name) - 1 if name in _COUNTS else OPTIONAL[name]
        return changes


def first_parts(
    model: Model, parts: list[str], problem: Problem, signal: Tensor, periods: list[Period]
) -> dict[str, Any]:
    """The settings of the first trial model."""
    full: dict[str, Any] = {name: True for name in ("bursts", "local_forcing") if name in parts}
    if per_node := [name for name in PER_NODE if name in parts]:
        full["per_node"] = [*model.per_node, *per_node]
    if "drivers" in parts:
        full["drivers"] = min(max(len(screening.driver_evidence(problem, signal)), 1), 3)
    if "slow_drivers" in parts:
        full["slow_drivers"] = 1
    if "levels" in parts and 1 < len(problem.timeline.starts) <= _MOST_SERIES:
        full["levels"] = "per_series"
    if periods:
        counts = {period.length: max(screening.clear_harmonics(period), 1) for period in periods}
        full |= cycle_settings(model, counts)
    return full
