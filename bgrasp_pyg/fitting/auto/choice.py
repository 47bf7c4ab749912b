"""From a model with parts left to ``"auto"`` to one with every part decided."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from bgrasp_pyg._internal.sizes import GENERAL_UP_TO
from bgrasp_pyg.errors import NumericalError, SettingError
from bgrasp_pyg.fitting.auto import screening
from bgrasp_pyg.fitting.auto.periods import Period, candidate_periods
from bgrasp_pyg.fitting.auto.search import CLEAR_GAIN, MARGIN, MakeDensity, Search
from bgrasp_pyg.fitting.candidates import with_likeliest_pairs
from bgrasp_pyg.fitting.quantities import carried_over
from bgrasp_pyg.fitting.trouble import CLEAR_SPIKE, Trouble
from bgrasp_pyg.inference.method import Context
from bgrasp_pyg.inference.progress import progress_bar
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import OPTIONAL, PER_NODE, Model
from bgrasp_pyg.model.parts.sparse_weights import SparseWeights
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.structure import Structure

_FLAGS = ("bursts", "local_forcing")
_ON_LARGE_GRAPHS = ("gain", "drivers", "periods", "outliers")
# In the search, a wide log-normal prior stands in for the sparse one, whose modes are many.
_WIDE_SPREAD = 2.0
_FEWEST_TIMES = 20
# A further harmonic is worth a fit only if its power is this many times that nearby.
_FAINT_HARMONIC = 1.5
# Past this many candidate edges, parts are chosen with each node's likeliest partners only.
_MOST_CANDIDATES, _PARTNERS = 300, 6
# The filter for counts is never steady, so past this many a search on it takes minutes.
_MOST_COUNTS = 4000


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


def choose_model(
    problem: Problem, model: Model, trouble: Trouble, make_density: MakeDensity, context: Context
) -> Choice:
    """``problem`` holds the training rows only."""
    if not model.undecided:
        return Choice(model, with_spikes=bool(model.outliers))
    base = replace(model, **{name: OPTIONAL[name] for name in model.undecided})
    make_density(problem, Layout(problem, base))  # The user's own settings must stand alone.
    is_large = problem.graph.num_nodes > GENERAL_UP_TO
    choice = Choice(base, with_spikes=bool(base.outliers))
    open_parts = _open_parts(problem, model, choice, make_density)
    if "outliers" in open_parts:
        choice.with_spikes = bool((trouble.spikes.sizes[trouble.spikes.cells] > CLEAR_SPIKE).any())
    cleans = "outliers" in open_parts or bool(base.outliers)
    whole = problem
    if problem.graph.is_unknown and problem.graph.num_edges > _MOST_CANDIDATES and not is_large:
        problem = with_likeliest_pairs(problem, _PARTNERS) if open_parts else problem
    clean = problem.without_cells(trouble.cells(choice.with_spikes) if cleans else None)
    if open_parts:
        signal = Structure(clean, base).signal()
        periods = candidate_periods(clean, signal) if "periods" in open_parts else []
        if is_large:
            _screen(choice, clean, signal, open_parts, periods)
        else:
            with progress_bar("Choosing the model", "fits", show=context.progress, delay=1) as bar:

                def on_trial(label: str) -> None:
                    bar.set_postfix_str(label, refresh=False)
                    bar.update()

                search = Search(make_density, on_trial, context.checkpoint)
                if base.readings == "counts" and clean.y.numel() > _MOST_COUNTS:
                    _search_logarithms(choice, clean, trouble, signal, search, open_parts, periods)
                else:
                    _Elimination(choice, search, open_parts, periods).run(
                        problem, clean, trouble, signal
                    )
    if choice.start is not None and problem is not whole:
        searched, layout = (Layout(each, choice.model) for each in (problem, whole))
        choice.start = carried_over(searched, choice.start, layout)
    if "outliers" in open_parts and trouble.cells(choice.with_spikes).any():
        choice.model = replace(choice.model, outliers=True)
    return choice


def _open_parts(problem: Problem, model: Model, choice: Choice, make: MakeDensity) -> list[str]:
    """The undecided parts that this model, these data and the solver allow."""
    base = choice.model
    wanted: dict[str, dict[str, Any]] = {}
    for name in model.undecided:
        if name == "per_node":
            wanted |= {part: {"per_node": [part]} for part in PER_NODE}
        elif name == "periods":
            wanted[name] = {
                "periods": [8 * max(problem.timeline.steps, default=1.0)],
                "harmonics": 1,
            }
        else:
            wanted[name] = {name: 1 if name == "drivers" else True}
    for name, setting in wanted.items():
        try:
            if problem.is_stationary or base.clamp or not base.has_linear_drift:
                raise SettingError("parts are chosen only for a series with a linear drift")
            if int((~problem.y.isnan()).any(1).sum()) < _FEWEST_TIMES:
                raise SettingError(f"it takes {_FEWEST_TIMES} times to choose parts")
            if problem.graph.num_nodes > GENERAL_UP_TO and name not in _ON_LARGE_GRAPHS:
                raise SettingError(f"the sparse path, for over {GENERAL_UP_TO} nodes, lacks it")
            if name == "noise" and (problem.noise_std is not None or problem.noise_cov is not None):
                raise SettingError("the data state their noise")
            if make(problem, Layout(problem, replace(base, **setting))).form != "collapsed":
                raise SettingError("parts are chosen only under the collapsed likelihood")
        except SettingError as error:
            choice.left_out[name] = str(error).partition("; ")[0].rstrip(".")
    return [name for name in wanted if name not in choice.left_out]


def _screen(
    choice: Choice, problem: Problem, signal: Tensor, parts: list[str], periods: list[Period]
) -> None:
    choice.chosen_by = "statistics of the changes"
    changes: dict[str, Any] = {}
    if counts := {p: count for p in periods if (count := screening.clear_harmonics(p))}:
        changes |= _cycle_settings(choice.model, {p.length: count for p, count in counts.items()})
        choice.gains["periods"] = sum(screening.cycle_evidence(p, signal.size(1)) for p in counts)
        layout = Layout(problem, replace(choice.model, **changes))
        cycles = next(part for part in layout.structure.parts if part.name == "periods")
        signal = cycles.guess(signal - layout.scales.level, layout.part_blocks)[1]
    if "gain" in parts and (gained := screening.gain_evidence(problem, signal)):
        changes["per_node"], choice.gains["gain"] = ["gain"], gained
    if "drivers" in parts and (each := screening.driver_evidence(problem, signal)):
        changes["drivers"], choice.gains["drivers"] = len(each), sum(each)
    choice.model = replace(choice.model, **changes)


def _search_logarithms(
    choice: Choice,
    problem: Problem,
    trouble: Trouble,
    signal: Tensor,
    search: Search,
    parts: list[str],
    periods: list[Period],
) -> None:
    """Chooses on the log counts as Gaussian readings.

    A node with small counts has more noise and a shrunken signal, so each has its own of both.
    """
    given, logs = choice.model, replace(problem, y=signal, population=None)
    per_node = ["gain", *(name for name in given.per_node if name != "noise")]
    choice.model = replace(given, readings="gaussian", per_node=per_node, noise_per_node=True)
    others = [name for name in parts if name != "noise"]
    _Elimination(choice, search, others, periods).run(logs, logs, trouble, signal)
    kept = {name: getattr(choice.model, name) for name in (*OPTIONAL, "harmonics")}
    kept["per_node"] = [n for n in PER_NODE if n in {*kept["per_node"], *given.per_node} - {"gain"}]
    searched, choice.model = Layout(logs, choice.model), replace(given, **kept)
    if "noise" in parts:
        choice.left_out["noise"] = "the log counts cannot show it"
    if choice.start is not None:
        choice.start = carried_over(searched, choice.start, Layout(problem, choice.model))
        choice.chosen_by = "Laplace evidence on the log counts"


def _cycle_settings(model: Model, counts: dict[float, int]) -> dict[str, Any]:
    harmonics = model.harmonics if isinstance(model.harmonics, int) else list(counts.values())
    return {"periods": list(counts), "harmonics": harmonics or None}


@dataclass
class _Elimination:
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
            full |= _cycle_settings(choice.model, self.cycles)
        stand_in: dict[str, Any] = {}
        if SparseWeights.is_in(clean, choice.model):
            stand_in = {"weights": "lognormal", "spread": _WIDE_SPREAD}
        extra = 0.0
        if choice.with_spikes and trouble.spikes.cells.any():
            cells = trouble.spikes.log_densities(trouble.spikes.cells.mean())
            extra = float(cells[~problem.y.isnan().numpy() & ~trouble.cells(False).numpy()].sum())
        try:
            self.best = self.search.first(clean, replace(choice.model, **full, **stand_in), extra)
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
        self._settle_per_node()
        self._settle_shared_forcing()

        kept = {name: getattr(self.best.model, name) for name in (*OPTIONAL, "harmonics")}
        choice.model, choice.chosen_by = replace(choice.model, **kept), "Laplace evidence"
        layout = Layout(self.best.problem, choice.model)
        choice.start = carried_over(self.best.layout, self.best.position, layout)
        for name in ("x", "w_scale") if stand_in else ():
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

    def _drop_flag(self, name: str) -> None:
        if name in self.parts:
            self._drop(name, **{name: False})

    def _settle_per_node(self) -> None:
        """The weakest goes first, or a part could stay only to stand in for a better one."""

        def without(name: str) -> dict[str, Any]:
            return {"per_node": [other for other in self.best.model.per_node if other != name]}

        gains = {}
        for name in (name for name in PER_NODE if name in self.parts):
            trial = self.search.beside(self.best, name, is_rough=True, **without(name))
            gains[name] = math.inf if trial is None else self.best.evidence - trial.evidence
        for name in sorted(gains, key=gains.__getitem__):
            if gains[name] > 2 * CLEAR_GAIN:
                self.choice.gains[name] = gains[name]
            else:
                self._drop(name, **without(name))

    def _settle_cycles(self) -> None:
        model, may_change = self.choice.model, self.choice.model.harmonics is None
        for period in self.periods:
            others = {length: n for length, n in self.cycles.items() if length != period.length}
            # A period from the spectrum had about as many chances as there are rows.
            penalty = 0.0 if period.is_calendar else float(np.log(len(self.best.problem.y))) + 2
            if self._drop("periods", penalty, **_cycle_settings(model, others)):
                self.cycles = others
                continue
            while may_change and self.cycles[period.length] < len(period.strengths):
                if period.strengths[self.cycles[period.length]] < _FAINT_HARMONIC:
                    break
                more = {**self.cycles, period.length: self.cycles[period.length] + 1}
                if not self._add("periods", **_cycle_settings(model, more)):
                    break
                self.cycles = more

    def _settle_shared_forcing(self) -> None:
        """Drivers and local forcing can stand in for each other, so drivers get a second turn."""
        has_drivers, dropped = "drivers" in self.parts, False
        while has_drivers and (count := int(self.best.model.drivers)):
            if not self._drop("drivers", drivers=count - 1):
                break
            dropped = True
        had_local = self.best.model.local_forcing
        self._drop_flag("local_forcing")
        most = min(screening.MOST_DRIVERS, self.best.problem.graph.num_nodes // 3)
        may_add = has_drivers and (not dropped or had_local != self.best.model.local_forcing)
        while may_add and (count := int(self.best.model.drivers)) < most:
            may_add = self._add("drivers", drivers=count + 1)
