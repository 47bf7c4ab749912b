"""From a model with parts left to ``"auto"`` to one with every part decided."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from bgrasp_pyg._internal.sizes import VERY_SLOW_GRADIENT
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.fitting.auto import screening
from bgrasp_pyg.fitting.auto.driven import undriven_signal, without_carried
from bgrasp_pyg.fitting.auto.elimination import Choice, Elimination, cycle_settings, first_parts
from bgrasp_pyg.fitting.auto.periods import Period, candidate_periods
from bgrasp_pyg.fitting.auto.search import Search
from bgrasp_pyg.fitting.collect.quantities import carried_over
from bgrasp_pyg.fitting.prepare.candidates import with_likeliest_pairs
from bgrasp_pyg.fitting.prepare.faults import CLEAR_SPIKE, DataFaults
from bgrasp_pyg.inference.method import Context
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.likelihood.base import MakeDensity
from bgrasp_pyg.likelihood.selection import dense_up_to
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import OPTIONAL, PER_NODE, Model
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.structure import Structure

_ON_LARGE_GRAPHS = ("gain", "drivers", "periods", "outliers", "levels")
_FEWEST_TIMES = 20
# Past this many candidate edges, parts are chosen with each node's likeliest partners only.
_MOST_CANDIDATES, _PARTNERS = 300, 6
# The filter for counts is never steady, so past this many a search on it takes minutes.
_MOST_COUNTS = 4000
Announce = Callable[[Problem, Model, Model], None]
"""It takes the data, the first trial model, and a guess at the last."""


def choose_model(
    problem: Problem,
    model: Model,
    faults: DataFaults,
    make_density: MakeDensity,
    context: Context,
    announce: Announce = lambda *_: None,
) -> Choice:
    """``problem`` holds the training rows only. ``announce`` is called before any search."""
    if not model.undecided:
        return Choice(model, with_spikes=bool(model.outliers))
    base = model.with_parts_off()
    make_density(problem, Layout(problem, base))  # The user's own settings must stand alone.
    most_nodes = dense_up_to(problem, Layout(problem, base))
    is_large = problem.graph.num_nodes > most_nodes
    if model.rounding == "auto" and problem.resolution is not None and not is_large:
        base = _if_supported(problem, base, make_density, rounding=True)
    choice = Choice(base, with_spikes=bool(base.outliers))
    open_parts = _open_parts(problem, model, choice, make_density, most_nodes)
    if "outliers" in open_parts:
        choice.with_spikes = bool((faults.spikes.sizes[faults.spikes.cells] > CLEAR_SPIKE).any())
    cleans = "outliers" in open_parts or bool(base.outliers)
    whole = problem
    if (
        problem.graph.is_unknown
        and problem.graph.num_edges > _MOST_CANDIDATES
        and not (is_large or base.delays)
    ):
        problem = with_likeliest_pairs(problem, _PARTNERS) if open_parts else problem
    clean = problem.without_cells(faults.cells(choice.with_spikes) if cleans else None)
    if open_parts:
        pilot, signal = None, Structure(clean, base).signal()
        if base.is_driven:
            search = Search(make_density, checkpoint=context.checkpoint.child("driven"))
            pilot, signal = undriven_signal(clean, replace(model, rounding=base.rounding), search)
        periods = candidate_periods(clean, signal) if "periods" in open_parts else []
        periods = without_carried(periods, clean, base) if base.is_driven else periods
        if is_large:
            _screen(choice, clean, signal, open_parts, periods)
        else:
            first = replace(base, **first_parts(base, open_parts, clean, signal, periods))
            lingers = "memory" in open_parts and screening.may_linger(clean, signal)
            last = replace(first, memory=lingers or base.memory)
            is_dear = make_density(clean, Layout(clean, last)).nominal_seconds > VERY_SLOW_GRADIENT
            announce(clean, first, first if is_dear else last)
            with progress_bar("Choosing the model", "fits", show=context.progress, delay=1) as bar:

                def on_trial(label: str) -> None:
                    bar.set_postfix_str(label, refresh=False)
                    bar.update()

                search = Search(make_density, on_trial, context.checkpoint)
                if base.readings == "counts" and clean.y.numel() > _MOST_COUNTS:
                    _search_logarithms(choice, clean, faults, signal, search, open_parts, periods)
                else:
                    Elimination(choice, search, open_parts, periods, pilot).run(
                        problem, clean, faults, signal
                    )
    if choice.start is not None and problem is not whole:
        searched, layout = (Layout(each, choice.model) for each in (problem, whole))
        choice.start, choice.has_sparse_start = carried_over(searched, choice.start, layout), False
        choice.competing = []  # Their weights are of other edges.
    if "outliers" in open_parts and faults.cells(choice.with_spikes).any():
        choice.model = replace(choice.model, outliers=True)
    return choice


def _if_supported(problem: Problem, model: Model, make: MakeDensity, **changes: Any) -> Model:
    """The model with the changes, unless they would take it off the collapsed likelihood."""
    changed = replace(model, **changes)
    try:
        return changed if make(problem, Layout(problem, changed)).form == "collapsed" else model
    except SettingError:
        return model


def _open_parts(
    problem: Problem, model: Model, choice: Choice, make: MakeDensity, most_nodes: int
) -> list[str]:
    """The undecided parts that this model, these data and the solver allow."""
    base = choice.model
    wanted: dict[str, dict[str, Any]] = {}
    for name in model.undecided:
        if name == "per_node":
            wanted |= {part: {"per_node": [part]} for part in PER_NODE}
            if base.delays:  # Each node has a rate of its own already.
                del wanted["decay"]
        elif name == "periods":
            wanted[name] = {
                "periods": [8 * max(problem.timeline.steps, default=1.0)],
                "harmonics": 1,
            }
        elif name == "cycle_sources":
            has_own_rates = base.is_driven or base.inertia or problem.capacity is not None
            if (
                base.reaction == "none"
                and not has_own_rates
                and problem.graph.num_nodes <= most_nodes
            ):
                period = [8 * max(problem.timeline.steps, default=1.0)]
                wanted[name] = {
                    "periods": period,
                    "harmonics": 1,
                    name: problem.graph.node_names[:1],
                }
        elif name in ("rounding", "delays"):
            continue  # These are settled before the search.
        elif name == "levels":
            wanted[name] = {
                name: "per_series" if problem.graph.num_nodes > most_nodes else "drifting"
            }
        else:
            wanted[name] = {name: 1 if name.endswith("drivers") else True}
    for name, setting in wanted.items():
        try:
            if problem.is_stationary or base.clamp or not base.has_linear_drift:
                raise SettingError("parts are chosen only for a series with a linear drift")
            if int((~problem.y.isnan()).any(1).sum()) < _FEWEST_TIMES:
                raise SettingError(f"it takes {_FEWEST_TIMES} times to choose parts")
            if problem.graph.num_nodes > most_nodes and name not in _ON_LARGE_GRAPHS:
                raise SettingError(f"the sparse path, for over {most_nodes} nodes, lacks it")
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
    if "levels" in parts and (gained := screening.level_evidence(problem, signal)):
        changes["levels"], choice.gains["levels"] = "per_series", gained
    if counts := {p: count for p in periods if (count := screening.clear_harmonics(p))}:
        changes |= cycle_settings(choice.model, {p.length: count for p, count in counts.items()})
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
    faults: DataFaults,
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
    others = [name for name in parts if name not in ("noise", "levels", "cycle_sources")]
    Elimination(choice, search, others, periods).run(logs, logs, faults, signal)
    kept = {name: getattr(choice.model, name) for name in (*OPTIONAL, "harmonics")}
    for settings in (kept, choice.rival_parts):
        wanted = {*settings.get("per_node", ()), *given.per_node} - {"gain"}
        settings["per_node"] = [name for name in PER_NODE if name in wanted]
    choice.competing = []  # They model the log counts, whose weights are shrunk.
    searched, choice.model = Layout(logs, choice.model), replace(given, **kept)
    if "noise" in parts:
        choice.left_out["noise"] = "the log counts cannot show it"
    if "levels" in parts:
        choice.left_out["levels"] = "drifting levels would make the filter for counts too slow"
    if choice.start is not None:
        choice.start = carried_over(searched, choice.start, Layout(problem, choice.model))
        choice.chosen_by, choice.has_sparse_start = "Laplace evidence on the log counts", False
