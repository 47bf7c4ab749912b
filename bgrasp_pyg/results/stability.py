"""Which weights can be trusted: those that the data inform, and that stay put under other fits."""

import numpy as np
import pandas as pd

from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.findings import shows_robust
from bgrasp_pyg.results.physical import strays_from_its_lag

STABLE_WITHIN = 2.0
"""The greatest estimate of a stable weight is less than this many times the least."""
# A weight that only the prior holds would not move either. So its own 95% interval, too, must
# reach no further than that factor.
_WIDEST_LOG_SD = float(np.log(STABLE_WITHIN)) / 1.96


def was_checked(estimate: Estimate) -> bool:
    return "weight_halves" in estimate.paths


def stability_columns(estimate: Estimate, edges: pd.DataFrame) -> pd.DataFrame:
    """``stable``, ``range_low`` and ``range_high``. Without a check, no edge is stable and the
    range is NaN."""
    if not was_checked(estimate):
        return pd.DataFrame(
            {"stable": False, "range_low": np.nan, "range_high": np.nan}, edges.index
        )
    names = ("weight_halves", "weight_competing")
    others = [estimate.paths[name] for name in names if name in estimate.paths]
    estimates = np.vstack([estimate.mode["weight"], *others])
    low, high = estimates.min(0), estimates.max(0)
    stable = (high < STABLE_WITHIN * low) & is_precise(estimate, edges) & ~edges["faster_than_step"]
    stable &= ~strays_from_its_lag(estimate)
    return pd.DataFrame({"stable": stable, "range_low": low, "range_high": high})


def is_precise(estimate: Estimate, edges: pd.DataFrame) -> np.ndarray:
    """The mask of the weights that the data fix to within the factor `STABLE_WITHIN`."""
    return log_sds(estimate, edges) <= _WIDEST_LOG_SD


def log_sds(estimate: Estimate, edges: pd.DataFrame) -> np.ndarray:
    """Of the weights' logarithms, as in the intervals that are shown. For a MAP, they come from
    the fits of the halves."""
    if not estimate.has_uncertainty and was_checked(estimate):
        return (estimate.paths["weight_halves_log_sd"][:, edges.index] ** -2.0).sum(0) ** -0.5
    widening = estimate.paths["robust_factor"][edges.index] if shows_robust(estimate) else 1.0
    return edges["log_sd"].to_numpy() * widening


def replication(estimate: Estimate, is_informed: np.ndarray) -> float | None:
    """The share of the informed weights on which the halves agree within two robust sds.

    The sds are those of the two fits, widened by the scatter within each half. The difference
    between the halves has no part in them, so it can be any number of sds.
    """
    if not was_checked(estimate) or not is_informed.any():
        return None
    paths = estimate.paths
    sds = np.hypot(*paths["weight_halves_log_sd"]) * paths.get("robust_within_halves", 1.0)
    differences = np.log(paths["weight_halves"][1] / paths["weight_halves"][0])
    return float((np.abs(differences) <= 2 * sds)[is_informed].mean())


def instability_causes(estimate: Estimate, edges: pd.DataFrame) -> dict[str, int]:
    """How many weights fail for each cause: ``imprecise``, else ``time``, else ``model``."""
    halves, precise = estimate.paths["weight_halves"], is_precise(estimate, edges)
    precise = precise & ~edges["faster_than_step"].to_numpy()
    moves = precise & (halves.max(0) >= STABLE_WITHIN * halves.min(0))
    rest = precise & ~moves & ~edges["stable"].to_numpy()
    return {"imprecise": int((~precise).sum()), "time": int(moves.sum()), "model": int(rest.sum())}


def describe_stability(estimate: Estimate, edges: pd.DataFrame) -> str:
    record = estimate.info.get("stability")
    if record is None or not was_checked(estimate):
        reason = (record and record["not_checked"]) or "this result has no fits of the halves"
        return f"Stability was not checked, as {reason}."
    count = len(record["competing"])
    models = f" and {count} competing model{'s' * (count > 1)}" if count else ""
    wording = {
        "imprecise": "the data do not fix {} that closely",
        "time": "the halves differ on {}",
        "model": "the choice of model moves {}",
    }
    causes = instability_causes(estimate, edges)
    failures = [wording[cause].format(f"{n:,}") for cause, n in causes.items() if n]
    stay = f"within a factor of {STABLE_WITHIN:g} across the two halves of the data{models}"
    if not (stable := int(edges["stable"].sum())):
        return f"No weight is stable, which would mean that it stays {stay}: {'; '.join(failures)}."
    others = f" Of the others, {'; '.join(failures)}." if failures else ""
    return f"{stable:,} of {len(edges):,} weights are stable: they stay {stay}.{others}"
