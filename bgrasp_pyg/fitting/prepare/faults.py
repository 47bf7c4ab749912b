"""Faults in the readings that a fit would take for coupling, found without a model."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bgrasp_pyg.fitting.prepare import patterns, repeats
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import changes_of, relative_sizes
from bgrasp_pyg.results.wording import first_few

# In robust sds: against the two readings beside it, and against the median of five.
_LONE_SPIKE, _ANY_SPIKE = 4.5, 5.5
# Gaussian readings of any practical number have none this far out.
CLEAR_SPIKE = 7.0
_FEWEST_TIMES = 12
# A node with more held runs than this is filled forward, and one with fewer has stuck.
_MOST_STUCK_RUNS = 20
_WILD_SCALE = 5.0
_OTHER_SCALE = 20.0


@dataclass
class Spikes:
    """``cells [rows, channels]`` marks them. ``sizes`` is each cell's distance in robust sds."""

    cells: np.ndarray
    sizes: np.ndarray
    sd: np.ndarray

    def log_densities(self, share: float) -> np.ndarray:
        """Per cell, of its being wild and where it lies: Cauchy about the readings beside it."""
        scale = _WILD_SCALE * self.sd
        wild = -np.log(np.pi * scale * (1 + (self.sizes / _WILD_SCALE) ** 2))
        return np.where(self.cells, np.log(share) + wild, np.log1p(-share))


@dataclass
class DataFaults:
    """``useless [channels]`` marks constant nodes and copies, and ``stuck`` the cells that hold
    no new reading: those of a stuck sensor, those filled forward, and zeros for outages.

    ``outages`` marks the last of those alone, and ``resolution [channels]`` is the step to which
    each channel is rounded, or 0.
    """

    useless: np.ndarray
    stuck: np.ndarray
    spikes: Spikes
    sentences: dict[str, str] = field(default_factory=dict)
    outages: np.ndarray = field(default_factory=lambda: np.array(False))
    resolution: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def with_remedies(self) -> list[str]:
        return [
            f"{sentence}. {patterns.REMEDIES[kind]}."
            if kind in patterns.REMEDIES
            else f"{sentence}."
            for kind, sentence in self.sentences.items()
        ]

    def cells(self, with_spikes: bool) -> Tensor:
        return torch.from_numpy(self.useless | self.stuck | (self.spikes.cells & with_spikes))

    def counts(self, cells: np.ndarray) -> dict[str, int]:
        """How many of the mask ``cells`` have each cause. A cell counts under its first."""
        causes = {
            "at a constant or copied node": self.useless,
            "zeros of an outage": self.outages,
            "held or stuck": self.stuck,
            "spikes": self.spikes.cells,
        }
        found = {}
        for cause, mask in causes.items():
            found[cause], cells = int((cells & mask).sum()), cells & ~mask
        return {cause: count for cause, count in found.items() if count}


def find_faults(problem: Problem, are_counts: bool = False) -> DataFaults:
    """Small counts repeat, stay at zero and spike by nature, so none is found in those."""
    y, names = problem.y.numpy(), problem.channel_names
    nothing = np.zeros(y.shape, dtype=bool)
    faults = DataFaults(
        nothing[0].copy(), nothing, Spikes(nothing, np.zeros(y.shape), y[0] * 0 + 1)
    )
    if are_counts or problem.is_stationary or len(y) < _FEWEST_TIMES:
        return faults
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Nodes without readings.
        constant = (np.nanmax(y, 0) == np.nanmin(y, 0)) & ((~np.isnan(y)).sum(0) >= _FEWEST_TIMES)
        copies = _copies(y, constant)
    if constant.all():
        return faults  # The priors say so, with a remedy.
    faults.useless = constant | (copies >= 0)
    usable = np.where(faults.useless, np.nan, y)
    is_inflated = _name_patterns(problem, usable, faults)
    # Beside many zeros, every real event would look like a spike.
    faults.spikes = find_spikes(problem, faults.useless | faults.stuck | is_inflated)

    sizes = relative_sizes(changes_of(problem, problem.without_cells(faults.cells(True)).y))[1]
    if (odd := np.flatnonzero((sizes / sizes.median()).log().abs() > np.log(_OTHER_SCALE))).size:
        listed = first_few([repr(names[i]) for i in odd])
        faults.sentences["scales"] = f"The readings are on another scale at {listed}"
    if constant.any():
        listed = first_few([repr(names[i]) for i in np.flatnonzero(constant)])
        faults.sentences["constant"] = f"The readings never change at {listed}"
    if (copies >= 0).any():
        pairs = [f"{names[i]!r} of {names[copies[i]]!r}" for i in np.flatnonzero(copies >= 0)]
        faults.sentences["copies"] = f"Some nodes' readings are copies: {first_few(pairs)}"
    if (faults.spikes.sizes[faults.spikes.cells] > CLEAR_SPIKE).any():
        cells = np.argwhere(faults.spikes.cells)
        largest = cells[np.argsort(-faults.spikes.sizes[faults.spikes.cells])[:9]]
        spikes = [f"{y[t, i]:g} at {names[i]!r}, {problem.time_label(t)}" for t, i in largest]
        listed = first_few(spikes, len(cells), most=3, separator="; ")
        faults.sentences["spikes"] = f"Single readings spike: {listed}"
    return faults


def _name_patterns(problem: Problem, y: np.ndarray, faults: DataFaults) -> np.ndarray:
    """Adds each pattern to ``faults``, and returns the mask of the zero-inflated channels."""
    sentences = faults.sentences

    def listed(channels: np.ndarray) -> str:
        return first_few([repr(problem.channel_names[i]) for i in channels[:9]], len(channels))

    changes = changes_of(problem, torch.from_numpy(y)).numpy()
    held, outages = repeats.held_cells(y, changes), patterns.outage_cells(y, changes)
    faults.stuck, faults.outages = held | outages, outages
    y = np.where(faults.stuck, np.nan, y)
    faults.resolution = repeats.resolutions(y, np.where(faults.stuck, np.nan, changes))
    is_inflated = patterns.zero_inflated(y)
    is_filled = (held & ~np.roll(held, 1, 0)).sum(0) > _MOST_STUCK_RUNS
    if is_filled.any():
        where = listed(np.flatnonzero(is_filled))
        sentences["held"] = f"Readings seem held or filled forward at {where}"
    if (stuck := held & ~is_filled).any():
        sentences["stuck"] = f"Sensors stick at one value: {_runs(problem, stuck)}"
    if outages.any():
        sentences["outages"] = f"Readings drop to zeros and jump back: {_runs(problem, outages)}"
    if is_inflated.any():
        share, where = (y[:, is_inflated] == 0).mean(), listed(np.flatnonzero(is_inflated))
        sentences["zeros"] = f"The readings are zero-inflated at {where}: {share:.0%} are zeros"
    if (carry := patterns.lag_one_correlation(y, changes)) < -max(0.1, 3 / len(y) ** 0.5):
        sentences["differenced"] = (
            f"The series seem differenced already: their lag-one correlation is {carry:.2f}"
        )
    for start, end in zip(
        problem.timeline.starts.tolist(), problem.timeline.ends.tolist(), strict=True
    ):
        if shift := patterns.level_shift(y[start : end + 1]):
            when = problem.time_label(start + shift.row)
            sentences["shift"] = f"The level shifts at {listed(shift.channels)}, from {when} on"
            break
    return is_inflated


def _runs(problem: Problem, cells: np.ndarray) -> str:
    starts, names = np.argwhere(cells & ~np.roll(cells, 1, 0)), problem.channel_names
    runs = [f"{names[i]!r} from {problem.time_label(t)}" for t, i in starts[:9]]
    return first_few(runs, len(starts))


def find_spikes(problem: Problem, left_out: np.ndarray) -> Spikes:
    """Readings far from those before and after them (Hampel's filter), which no neighbour follows.

    A step that lasts is no spike, and nor is a row in which every node moves more than usual.
    """
    y = np.where(left_out, np.nan, problem.y.numpy())
    frame, series = pd.DataFrame(y), problem.series
    filled = frame.ffill().bfill().to_numpy() if np.isnan(y).any() else y
    rows = np.arange(len(y))

    def beside(offset: int) -> np.ndarray:
        """Mirrored at a series' ends."""
        ahead, behind = (rows + offset).clip(0, len(y) - 1), (rows - offset).clip(0, len(y) - 1)
        return filled[np.where((ahead == rows + offset) & (series[ahead] == series), ahead, behind)]

    before, after = beside(-1), beside(1)
    bend = y - (before + after) / 2
    sd = _robust_sd(bend)
    # The middle two of the four readings around, between which the median of five lies.
    far = beside(-2), beside(2)
    lows, highs = (np.stack([pick(before, after), pick(*far)]) for pick in (np.minimum, np.maximum))
    middle = np.sort([lows.max(0), highs.min(0)], axis=0)
    scores = np.nan_to_num(bend / sd)
    lone = np.nan_to_num((y - y.clip(np.minimum(before, after), np.maximum(before, after))) / sd)
    wide = np.nan_to_num((y - y.clip(*middle)) / sd)

    calm = np.ones(len(y))
    if y.shape[1] > 2 and not np.isnan(y).all():
        typical = 1.48 * np.median(np.abs(scores[:, ~np.isnan(y).all(0)]), axis=1)
        nearby = pd.Series(typical).rolling(9, center=True, min_periods=1).median().to_numpy()
        calm = np.maximum(np.maximum(typical, nearby), 1.0)
    limit = calm[:, None]
    is_lone = (np.abs(scores) > _LONE_SPIKE * limit) & (np.abs(lone) > 0.5 * np.abs(scores))
    cells = (is_lone & (np.abs(wide) > 0.5 * np.abs(lone))) | (np.abs(wide) > _ANY_SPIKE * limit)
    if problem.observation_operator is None and not problem.graph.is_unknown and cells.any():
        ends = problem.graph.pairs.numpy()
        ends = np.concatenate([ends, ends[::-1]], axis=1)
        neighbours = pd.Series(ends[1]).groupby(ends[0]).indices
        for t, i in np.argwhere(cells):
            others = wide[t, ends[1, neighbours[i]]] / wide[t, i] if i in neighbours else []
            cells[t, i] = len(others) < 2 or np.quantile(others, 0.5, method="lower") < 0.4
    return Spikes(cells, np.maximum(np.abs(wide), np.abs(scores) * is_lone), sd)


def _robust_sd(values: np.ndarray) -> np.ndarray:
    """From the 80th centile of each column's sizes, as coarse readings' median change is 0."""
    sizes = np.sort(np.abs(values), axis=0)
    counts = (~np.isnan(sizes)).sum(0)
    sd = np.take_along_axis(sizes, (0.8 * (counts - 1)).clip(0).astype(int)[None], 0)[0] / 1.28
    return np.where(sd > 0, sd, np.inf)


def _copies(y: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """For each channel, an earlier one that it equals up to a scale and a shift; else -1."""
    centred = np.nan_to_num(y - np.nanmean(y, 0))
    unit = centred / np.linalg.norm(centred, axis=0).clip(1e-300)
    # Copies have the same projection on any vector, so they are neighbours once sorted by it.
    keys = np.abs(np.random.default_rng(0).standard_normal(len(y)) @ unit)
    order, original = np.argsort(keys, kind="stable"), np.full(y.shape[1], -1)
    is_usable = ~constant & ((centred != 0).sum(0) >= _FEWEST_TIMES)
    order = order[is_usable[order]]
    same = np.abs(np.einsum("ti,ti->i", unit[:, order[:-1]], unit[:, order[1:]])) > 1 - 1e-9
    for group in np.split(order, np.flatnonzero(~same) + 1) if same.any() else []:
        original[np.sort(group)[1:]] = group.min()
    return original
