"""Anomalies, which are single readings, and alarms, which are episodes."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special, stats

from bgrasp_pyg._internal.checks import check_number
from bgrasp_pyg.results import detectors
from bgrasp_pyg.results.detectors import DETECTORS, WINDOW
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.filtering import require_filter
from bgrasp_pyg.results.healthy import healthy_of, judged
from bgrasp_pyg.results.original_units import original_readings, undo_paths
from bgrasp_pyg.results.surprises import Surprises
from bgrasp_pyg.results.tables import cell_labels

KINDS = {"spike": "spike", "step": "shift", "offset": "shift", "scatter": "noise", "stuck": "stuck"}
"""What an alarm is called, by the detector that raised it."""
# The filter turns away the readings that would be flagged if this many were.
_LIKELY_FLAGS = 30
# The chance of a false alarm in each row, over all nodes and detectors, if the model is right.
_FALSE_ALARMS = 2e-4
# No model is quite right, so a new reading must also pass the healthy ones' peak by this factor.
_MARGIN = 1.5
_ROWS_FOR_A_LEVEL = 7


def anomalies(estimate: Estimate, level: float) -> pd.DataFrame:
    check_number("level", level, above=0, below=1)
    require_filter(estimate, "Anomalies")
    problem = estimate.problem
    is_tested = ~problem.y.isnan().numpy() & (problem.columns >= 0)[:, None]
    is_tested &= problem.is_past_warm_up.numpy()[:, None]
    found = judged(estimate, level * min(_LIKELY_FLAGS / max(is_tested.sum(), 1), 0.02))[0]
    is_flagged = is_tested.copy()
    if is_tested.any():
        is_flagged[is_tested] = stats.false_discovery_control(found.p[is_tested]) <= level
    if problem.units and "difference" in problem.units.steps:
        is_flagged &= ~_returns_from_a_spike(problem.y.numpy() - found.expected, found.p < level)
    expected = torch.from_numpy(found.expected)
    expected = undo_paths(problem, expected[:, None], torch.arange(len(expected)) - 1)[:, 0]
    cells = np.nonzero(is_flagged)
    columns = {"reading": original_readings(problem).numpy(), "expected": expected.numpy()}
    columns["p"] = found.p
    return pd.DataFrame(cell_labels(problem, *cells) | {n: v[cells] for n, v in columns.items()})


def _returns_from_a_spike(errors: np.ndarray, is_odd: np.ndarray) -> np.ndarray:
    """One wild level makes two wild changes, of which the second only undoes the first."""
    earlier = np.roll(errors, 1, 0)
    return np.roll(is_odd, 1, 0) & (np.abs(errors + earlier) < np.abs(earlier) / 2)


def alarms(estimate: Estimate) -> pd.DataFrame:
    require_filter(estimate, "Alarms")
    return alarm_table(estimate, find_episodes(estimate, *judged(estimate, detectors.GATE)))


def alarm_table(estimate: Estimate, episodes: list[dict[str, Any]]) -> pd.DataFrame:
    problem, table = (
        estimate.problem,
        pd.DataFrame(episodes, columns=["first", "last", "node", "score", "kind"]),
    )
    first, last = (table[end].to_numpy(int) for end in ("first", "last"))
    starts, ends = problem.row_labels(first), problem.row_labels(last)
    clock = "time" if problem.dates is None else "date"
    columns = {"series": starts["series"], "start": starts[clock], "end": ends[clock]}
    columns["node"] = np.array(problem.channel_names, dtype=object)[table["node"].to_numpy(int)]
    columns |= {"score": table["score"].to_numpy(float), "kind": table["kind"].to_numpy(object)}
    return pd.DataFrame(columns | {"rows": last - first + 1})


def find_episodes(
    estimate: Estimate, found: Surprises, is_stuck: np.ndarray
) -> list[dict[str, Any]]:
    """Each one's ``first`` and ``last`` row, its ``node`` and ``kind``, and its ``score``: the
    largest statistic over its threshold."""
    problem, episodes = estimate.problem, []
    ratios = np.nan_to_num(
        np.abs(detectors.statistics(found, problem.series)) / _thresholds(estimate)
    )
    ratios = np.concatenate([ratios, 2.0 * is_stuck[None]])
    mean = estimate.readings(None, problem.when).mean
    rest = estimate.as_signal(problem.y) - (0 if mean is None else mean)
    for number in np.unique(problem.series):
        rows = np.flatnonzero(problem.series == number)
        own = ratios[:, rows]
        for first, last in _runs(_raised(own, rest.numpy()[rows])):
            # Errors spread along the edges, so the start says most about where the fault lies.
            early = own[:, first : min(last + 1, first + WINDOW)].max(1)
            detector, node = np.unravel_index(early.argmax(), early.shape)
            kind = KINDS[(*DETECTORS, "stuck")[detector]]
            shown = rows[first : last + 1][problem.columns[rows[first : last + 1]] >= 0]
            if len(shown):
                episode: dict[str, Any] = {
                    "first": int(shown[0]),
                    "last": int(shown[-1]),
                    "node": int(node),
                }
                episode["kind"] = "shift" if kind == "spike" and last - first > WINDOW / 2 else kind
                episodes.append(episode | {"score": float(own[:, first : last + 1].max())})
    return episodes


def _thresholds(estimate: Estimate) -> np.ndarray:
    """``[detectors, rows, channels]``. They come from the model and the fitted rows alone."""
    healthy = healthy_of(estimate)
    by_chance = -special.ndtri(_FALSE_ALARMS / healthy.peak.size / 2) * healthy.spread.clip(1.0)
    by_experience = _MARGIN * healthy.peak[:, None] * estimate.new_rows[:, None]
    return np.maximum(by_chance[:, None], by_experience)


def _raised(ratios: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """The mask of one series' rows in alarm. ``rest`` holds its readings less their fitted mean."""
    spike, step, offset, scatter, stuck = ratios > 1
    # The rows before a step see it coming, so only the statistic's peaks count.
    strength = pd.Series(ratios[:2].max((0, 2)))
    is_peak = (strength >= strength.rolling(WINDOW, center=True, min_periods=1).max()).to_numpy()
    is_onset = (step & is_peak[:, None]) | (spike & ~np.roll(spike, 1, 0))
    is_raised = (spike | offset | scatter | stuck | is_onset).any(1)
    levels = pd.DataFrame(rest).rolling(_ROWS_FOR_A_LEVEL, min_periods=1).median().to_numpy()
    until, last_jumps = np.zeros(rest.shape[1], dtype=int), np.zeros(rest.shape[1])
    for row in np.flatnonzero(is_onset[1:].any(1)) + 1:
        node = int((ratios[:2, row].max(0) * is_onset[row]).argmax())
        before = levels[row - 1, node]
        jump, is_open = rest[row, node] - before, is_raised[max(row - WINDOW, 0) : row].any()
        if is_open and jump * last_jumps[node] < 0:  # The readings return, which ends the fault.
            last_jumps[node] = 0.0
        elif row >= until[node]:
            until[node], last_jumps[node] = (
                row + _time_away(rest[row:, node], levels[row:, node], before),
                jump,
            )
            is_raised[row : until[node]] = True
    return is_raised


def _time_away(readings: np.ndarray, levels: np.ndarray, before: float) -> int:
    """For how many rows a jump lasts: until the readings' level is halfway back to ``before``.

    A filter soon follows a new level, so its errors cannot tell.
    """
    lag = _ROWS_FOR_A_LEVEL // 2
    jump, later = readings[0] - before, levels[min(_ROWS_FOR_A_LEVEL - 1, len(levels) - 1) :]
    is_back = (later - before) * np.sign(jump) < np.abs(jump) / 2
    if np.isnan(jump) or is_back[0]:
        return 1
    return int(is_back.argmax()) + lag if is_back.any() else len(readings)


def _runs(is_raised: np.ndarray) -> list[tuple[int, int]]:
    """The first and last row of each run. Those with less than half a window between are one."""
    rows = np.flatnonzero(is_raised)
    groups = np.split(rows, np.flatnonzero(np.diff(rows) > WINDOW // 2) + 1)
    return [(int(group[0]), int(group[-1])) for group in groups if len(group)]
