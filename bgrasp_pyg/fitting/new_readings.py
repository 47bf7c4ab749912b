"""New readings of a fit's nodes: read as the fit's were, and put on its graph and its clock.

Every method that takes new readings gets them here, and joins them to the fit's own rows with
`bgrasp_pyg.fitting.joining`.
"""

import copy
import dataclasses
import json
import math
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch_geometric.data import Data

from bgrasp_pyg.datasets.channels import each_channel
from bgrasp_pyg.datasets.convert import as_data
from bgrasp_pyg.datasets.files.read import read_again
from bgrasp_pyg.datasets.files.series import UNTIMED
from bgrasp_pyg.datasets.transforms import transform
from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.model.calendar import local, shown, universal
from bgrasp_pyg.model.covariate_table import Covariates
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.units import Units
from bgrasp_pyg.results.channels import ChannelPosterior
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.original_units import original_readings
from bgrasp_pyg.results.wording import first_few

_BY_NODE = ("y", "original_y", "true_readings", "initial_state", "covariates", "future_covariates")
_OF_THE_ROWS = (
    *_BY_NODE,
    *("t", "dates", "series", "series_names", "timezone", "initial_time", "covariate_names"),
    *("transforms_applied", "notes", "title", "source"),
)
# A stamp within this share of a step from the fit's grid is taken to lie on it.
_JITTER = 0.05


@dataclass
class NewReadings:
    """``problem`` has the fit's graph and times, and its transforms unless the readings are
    ``raw``. Their times are ``comparable`` with the fit's unless only one of the two has dates."""

    problem: Problem
    raw: bool
    comparable: bool


def as_new_data(fitted: Estimate, data: Any, **settings: Any) -> Data:
    """From tables, which are read with the fit's settings and these, or from what `fit` takes."""
    tables = data if isinstance(data, list | tuple) and data else [data]
    if not all(isinstance(t, str | PathLike | pd.DataFrame | np.ndarray | Tensor) for t in tables):
        return as_data(data)
    problem, covariates = fitted.problem, settings.pop("covariates", None)
    stored = json.loads(problem.text.get("read_settings", "{}"))
    if problem.zone not in (None, "UTC"):
        stored["timezone"] = problem.zone
    return read_again(tables, stored | settings, problem.channel_names, covariates)


def new_channels(fitted: ChannelPosterior, data: Any) -> dict[str, Data]:
    """The new readings of each of the fit's channels, by name where they have names."""
    given, wanted = as_new_data(fitted, data), list(fitted.channels)
    each = each_channel(given)
    if "channel_names" not in given and len(each) == len(wanted):
        return dict(zip(wanted, each.values(), strict=True))
    if not each.keys() >= set(wanted):
        raise DataError(f"The fit has the channels {first_few(wanted)}; give readings of each.")
    return each


def read_table(fitted: Estimate, file: Any) -> pd.DataFrame:
    """A file of readings, with a column per node and the dates or times as its index."""
    data = as_new_data(fitted, file, unmatched="drop")
    index = data.t.numpy()
    if "dates" in data:
        index = shown(np.array(data.dates, "datetime64[us]"), getattr(data, "timezone", None))
    return pd.DataFrame(data.y.T.numpy(), None if "row_numbers" in data else index, data.node_names)


def new_readings(fitted: Estimate, data: Any) -> NewReadings:
    old, given = fitted.problem, as_new_data(fitted, data)
    if old.is_stationary or fitted.model.clamp:
        what = "stationary snapshots" if old.is_stationary else "a clamped process"
        raise SettingError(f"A fit of {what} cannot be applied to other readings; fit them anew.")
    if "source" in given:
        raise DataError("The fit is of a series in time; give the new readings without sources.")
    own = Data(**{name: given[name] for name in _OF_THE_ROWS if name in given})
    if given.y is None or (np.ndim(given.y) > 2 and given.y.shape[2] > 1):
        raise DataError("The fit has one channel; give y as [nodes, times], or choose a channel.")
    own.y = torch.as_tensor(np.ma.filled(given.y, np.nan) if np.ma.isMA(given.y) else given.y)
    own.y = own.y.reshape(len(own.y), -1)
    notes = _align_nodes(own, given, old)
    own.edge_index, own.num_nodes = old.graph.edge_index, old.graph.num_nodes
    own.node_names, own.population = old.graph.node_names, old.population
    own.observation_operator = old.observation_operator
    wanted, done = (
        list(old.units.steps if old.units else ()),
        getattr(own, "transforms_applied", []),
    )
    if list(done) != wanted[: len(done)]:
        raise DataError(
            f"The new readings have the transforms {list(done)}, and the fit had {wanted}; give "
            "them as they came, and the fit's are applied."
        )
    transformed = transform(own, wanted[len(done) :])  # It refuses what a transform cannot take.
    new = Problem.of(transformed if done else own, may_be_one_row=True)
    is_untimed = "row_numbers" in given or not ("t" in given or "dates" in given)
    new, comparable = _on_the_clock(fitted, new, is_untimed)
    shared = ("graph", "noise_std", "noise_cov", "resolution", "capacity")
    text = {**old.text, **{key: value for key, value in new.text.items() if key == "title"}}
    new = dataclasses.replace(
        new,
        **{name: getattr(old, name) for name in shared},
        text=text,
        covariates=_covariates(old, new),
        notes=[*new.notes, *notes],
        units=new.units if done else Units(tuple(wanted), new.y) if wanted else None,
    )
    return NewReadings(new, not done, comparable)


def _align_nodes(data: Data, given: Data, old: Problem) -> list[str]:
    """Puts the rows of each array in the fit's order. It gives notes on what does not match."""
    names, count = old.channel_names, len(data.y)
    if "node_names" not in given or old.observation_operator is not None:
        if count != len(names):
            raise DataError(
                f"The new readings have {count:,} nodes and the fit {len(names):,}; give them "
                "node_names, by which they can be matched."
            )
        return _graph_note(given, old.graph)
    exact, folded = ({key(name): k for k, name in enumerate(names)} for key in (str, str.casefold))
    spelled = [str(name) for name in given.node_names]
    spelled = [name if name in exact else name.removeprefix("'") for name in spelled]
    places = [exact.get(name, folded.get(name.casefold())) for name in spelled]
    if unknown := [repr(n) for n, place in zip(spelled, places, strict=True) if place is None]:
        raise DataError(
            f"The fit has no node {first_few(unknown)}; leave it out, as data.unmatched=drop does, "
            f"or correct its name. The fit's nodes are {first_few([repr(name) for name in names])}."
        )
    if len(set(places)) < count:
        raise DataError("Two of the new nodes have the name of one of the fit's; rename one.")
    for key in (key for key in _BY_NODE if key in data):
        if "covariates" not in key or (np.ndim(data[key]) == 3 and len(data[key]) == count > 1):
            values = torch.as_tensor(data[key], dtype=torch.float64)
            blank = 0.0 if "covariates" in key else math.nan
            data[key] = values.new_full((len(names), *values.shape[1:]), blank)
            data[key][places] = values
    absent = [repr(name) for k, name in enumerate(names) if k not in set(places)]
    return [f"The new readings lack {first_few(absent)}, which counts as a gap."] if absent else []


def _graph_note(given: Data, graph: Graph) -> list[str]:
    def pairs(edge_index: Tensor) -> set[tuple[int, ...]]:
        return {tuple(sorted(pair)) for pair in edge_index.T.tolist() if pair[0] != pair[1]}

    is_listed = given.edge_index is not None and not graph.is_unknown
    if not is_listed or pairs(given.edge_index) == pairs(graph.edge_index):
        return []
    return [
        "The new readings come with another graph than the fit's. The fit's was used, with the "
        "nodes taken in its order; give node_names if their order differs."
    ]


def _on_the_clock(fitted: Estimate, new: Problem, is_untimed: bool) -> tuple[Problem, bool]:
    """With times that count from the fit's origin, so that cycles and periods keep their place."""
    old, calendar, step = fitted.problem, fitted.problem.calendar(), fitted.step
    times, dates, notes, last = new.times, new.dates, new.notes, float(old.times[-1])
    if is_untimed and new.series.max() == 0 and new.initial_state is None:
        times = step * (times - times[0]) + (old.times[0] if _repeats(old, new) else last + step)
        dates = calendar.dates_of(times) if calendar else None
        notes = [note for note in notes if UNTIMED not in note]
        if times[0] > last:
            notes.append("The new rows have no times, and were taken to follow the fit's last row.")
    elif is_untimed and not calendar:
        times = old.times[0] + step * times
    elif calendar and dates is not None:
        if old.zone is None and new.zone:  # The fit knows only the clock on the wall.
            dates = local(dates, new.zone)
        elif new.zone is None:
            dates = universal(dates, old.zone)
        is_dated = ~np.isnat(dates)
        found = calendar.times_of(np.where(is_dated, dates, calendar.origin))
        times = np.where(is_dated, found, times + (found - times)[is_dated][0])
    elif calendar or dates is not None:
        by_date = any(isinstance(start, str) for start in fitted.model.weights_by or ())
        if fitted.model.periods or (by_date and fitted.model.weights_by != "series"):
            kind, what = "dates" if calendar else "numbers", "periods" if by_date else "cycles"
            raise DataError(
                f"The fit's times were {kind}, which place its {what}; give {kind} again."
            )
    comparable = (calendar is None) == (dates is None)
    times = _on_the_grid(old, step, times, new.series, last if comparable else float(times[0]))
    return dataclasses.replace(new, times=times, dates=dates, notes=notes), comparable


def _repeats(old: Problem, new: Problem) -> bool:
    """Whether the new readings begin with the fit's own first rows."""
    count = min(len(old.y), len(new.y), 20)
    candidates = (old.shown_y, original_readings(old))
    return any(
        bool((own[:count] == new.y[shift : shift + count]).any(1).all())
        for own in candidates
        for shift in range(1 + (len(new.y) > count))
    )


def _on_the_grid(
    old: Problem, step: float, times: np.ndarray, series: np.ndarray, origin: float
) -> np.ndarray:
    """Where the fit's steps were even, stamps that are only a little off are moved onto them."""

    def share_of_whole_steps(lengths: np.ndarray) -> float:
        is_whole = np.abs(lengths / step - (lengths / step).round().clip(1)) <= _JITTER
        return float(is_whole.mean()) if len(lengths) else 1.0

    steps = np.diff(times)[np.diff(series) == 0]
    is_even = share_of_whole_steps(np.diff(old.times)[np.diff(old.series) == 0]) > 0.9
    if (steps <= 0).any() or (is_even and share_of_whole_steps(steps) < 0.5):
        unit = f" {old.text['time_unit']}s" if "time_unit" in old.text else ""
        raise DataError(
            f"The new readings have a time step of {np.median(steps):g}{unit}, and the fit "
            f"{step:g}; resample them to that step, or fit them anew."
        )
    if not is_even:
        return times
    snapped = copy.copy(times)
    for number in np.unique(series):
        own = times[series == number]
        for start in (origin, own[len(own) // 2]):  # A series may lie on a grid of its own.
            grid = start + step * ((own - start) / step).round()
            if (is_near := np.abs(grid - own) <= _JITTER * step).mean() >= 0.5:
                moved = np.where(is_near, grid, own)
                snapped[series == number] = moved if (np.diff(moved) > 0).all() else own
                break
    return snapped


def _covariates(old: Problem, new: Problem) -> Covariates | None:
    if old.covariates is None:
        return None
    if new.covariates is None or set(old.covariates.names) - set(new.covariates.names):
        raise DataError(
            f"The fit has the covariates {first_few(old.covariates.names)}; give them with the new "
            "readings too."
        )
    return new.covariates.with_columns(old.covariates.names).from_origin_of(old.covariates)
