"""The test that the one-step errors are white, at each node and between neighbours.

For one pair and lag, the products ``e[t, i] e[t - lag, j]`` are a martingale's increments under the
model. So their sum over the root of their squares is standard normal, whatever the tails, and so is
that of their sums over all pairs, whatever the errors of one row share.
"""

import numpy as np
from scipy.special import ndtr

from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.advice import LAST_RESORT, Advice
from bgrasp_pyg.results.records import Misfit

LAGS = 12
_FEWEST_ROWS, _MOST_PRODUCTS = 20, 10_000_000
# For each of four families of tests, after Bonferroni's correction.
_LEVEL = 0.001
# The least correlation that matters: of one pair, and on average over all.
_EFFECTS = (0.15, 0.04)
_CLIP = 4.0


def check_whiteness(
    problem: Problem, errors: np.ndarray, first_lag: int, advice: Advice
) -> tuple[dict[str, float] | None, list[Misfit]]:
    """The corrected p-values and the failures. The first is ``None`` if the rows are too few."""
    is_seen = ~np.isnan(errors)
    lags = range(first_lag, min(LAGS, int(is_seen.any(1).sum()) // 5) + 1)
    if is_seen.sum(0).max() < _FEWEST_ROWS or not lags:
        return None, []

    def standardized(values: np.ndarray) -> np.ndarray:
        return values / np.sqrt(np.square(values).sum(0) / is_seen.sum(0).clip(1)).clip(1e-300)

    errors = standardized(standardized(np.nan_to_num(errors)).clip(-_CLIP, _CLIP))
    families = {"autocorrelation": np.tile(np.arange(errors.shape[1]), (2, 1))}
    if problem.observation_operator is None:
        pairs = problem.graph.pairs.numpy()
        families["cross_correlation"] = np.concatenate([pairs, pairs[::-1]], axis=1)
    found: dict[str, float] = {"first_lag": first_lag, "last_lag": lags[-1]}
    misfits = []
    for name, ends in families.items():
        ends = ends[:, :: 1 + ends.shape[1] * len(errors) // _MOST_PRODUCTS]
        scores, sizes = _scores(problem, errors, is_seen, ends, lags)
        tests = len(lags) * np.append(np.full(ends.shape[1], ends.shape[1]), 1)
        p = 2 * tests * ndtr(-np.abs(scores))
        found[f"{name}_p"] = min(2 * float(p.min()), 1.0)
        effects = np.append(np.full(ends.shape[1], _EFFECTS[0]), _EFFECTS[1])
        if (fails := (p < _LEVEL) & (np.abs(sizes) > effects)).any():
            place = int((np.abs(scores) * fails).max(1).argmax())
            own = scores[place, :-1] * fails[place, :-1]
            # Where only the average fails, no single pair is named.
            pair = int(np.abs(own).argmax()) if own.any() else -1
            names = [problem.channel_names[end] for end in ends[:, pair]] if pair >= 0 else None
            oscillates = name == "autocorrelation" and _oscillates(
                sizes[:, -1] * (p[:, -1] < _LEVEL)
            )
            misfits.append(_misfit(name, names, lags[place], sizes[place, pair], advice))
            if oscillates and (remedy := advice.first_of("inertia")) != LAST_RESORT:
                sentence = f"the errors oscillate, which this model cannot express; try {remedy}"
                misfits[-1] |= {"remedy": remedy, "sentence": sentence}
            misfits[-1]["size"] = float(abs(sizes[place, pair]) / effects[pair])
    return found, misfits


def _oscillates(correlations: np.ndarray) -> bool:
    """Whether the nodes' mean autocorrelation swings clearly to both sides."""
    signs = np.sign(correlations[np.abs(correlations) > _EFFECTS[0]])
    return int((np.diff(signs) != 0).sum()) >= 1 and bool((signs < 0).sum() > 1)


def _scores(
    problem: Problem, errors: np.ndarray, is_seen: np.ndarray, ends: np.ndarray, lags: range
) -> np.ndarray:
    """``[2, lags, pairs + 1]``: scores and correlations, with those of all pairs together last."""
    (earlier, later), seen, found = (
        (errors[:, end] for end in ends),
        [is_seen[:, e] for e in ends],
        [],
    )
    for lag in lags:
        is_same = (problem.series[lag:] == problem.series[:-lag])[:, None]
        products, counts = earlier[:-lag] * later[lag:] * is_same, seen[0][:-lag] & seen[1][lag:]
        counts, by_row = (counts & is_same).sum(0), products.sum(1)
        sums, counts = np.append(products.sum(0), by_row.sum()), np.append(counts, counts.sum())
        squares = np.append(np.einsum("tp,tp->p", products, products), by_row @ by_row)
        found.append([sums / np.sqrt(squares).clip(1e-300), sums / counts.clip(1)])
    return np.array(found).transpose(1, 0, 2)


def _misfit(name: str, names: list[str] | None, lag: int, size: float, advice: Advice) -> Misfit:
    is_own, ending = name == "autocorrelation", "s" * bool(names)
    verb = f"follow{ending}" if size > 0 else f"move{ending} against"
    if names:
        where = f"{names[1]!r} {verb} {'itself' if is_own else repr(names[0])}"
    else:
        where = f"the nodes {verb} {'themselves' if is_own else 'their neighbours'}"
    where += f" after {lag} step{'s' * (lag > 1)}"
    if is_own:
        remedy = advice.first_of("memory", "levels", "per_node")
    elif lag > 2 and size > 0:
        remedy = advice.first_of("delays")
        remedy = (
            f"means of {lag} or more steps as the readings" if remedy == LAST_RESORT else remedy
        )
    else:
        remedy = advice.first_of("directed", "slow_drivers", "local_forcing")
    sentence = f"{where} (correlation {size:+.2f}), which this model cannot express; try {remedy}"
    what = "white one-step errors"
    return Misfit(name=name, what=what, where=where, remedy=remedy, sentence=sentence)
