"""Applying the importance weights of a surrogate's draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from bgrasp_pyg.inference.method import Draws
from bgrasp_pyg.inference.running.recorder import RECORDS_PER_FIT
from bgrasp_pyg.results.diagnostics import pareto_smooth


@dataclass
class Corrected:
    """Draws that need no weights. ``records`` picks from the recorder, for ``record_draws``."""

    positions: Tensor
    stats: dict[str, np.ndarray]
    records: np.ndarray
    record_draws: np.ndarray
    check: dict[str, Any] | None = None


def correct(draws: Draws) -> Corrected:
    """Resamples each chain in order by its Pareto-smoothed weights, so ESS shows what they cost."""
    chains, length, _ = draws.positions.shape
    recorded = np.array(draws.recorder.kept.get("draw", []), dtype=int)
    is_mode_only = chains * length == 1
    if "log_weight" not in draws.recorder.kept:
        records = np.arange(len(recorded))
        return Corrected(draws.positions, draws.stats, records, recorded * (not is_mode_only))

    log_weights = np.full(recorded.max() + 1 if is_mode_only else chains * length, -np.inf)
    log_weights[recorded] = draws.recorder.kept["log_weight"]
    weights, pareto_k = pareto_smooth(log_weights)
    check = {
        "name": "linearized_reaction",
        "pareto_k": pareto_k,
        "log_weight_sd": float(np.std(log_weights[np.isfinite(log_weights)].tolist() or 0.0)),
        "corrected": not is_mode_only,
    }
    per_chain = weights.reshape(chains, -1)
    chosen = np.concatenate([_systematic(w) + c * len(w) for c, w in enumerate(per_chain)])
    thinned = np.arange(0, len(chosen), max(len(chosen) // RECORDS_PER_FIT, 1))
    records = np.searchsorted(recorded, chosen[thinned]).clip(max=len(recorded) - 1)
    if is_mode_only:
        return Corrected(draws.positions, draws.stats, records, 0 * thinned, check)

    stats = {
        name: values.ravel()[chosen].reshape(chains, -1) for name, values in draws.stats.items()
    }
    if "diverging" in stats:  # Resampling must not hide a divergence.
        stats["diverging"] = draws.stats["diverging"]
    stats["raw_log_weight"] = log_weights.reshape(chains, -1)
    positions = draws.positions.flatten(0, 1)[chosen].view_as(draws.positions)
    return Corrected(positions, stats, records, thinned, check)


def _systematic(weights: np.ndarray) -> np.ndarray:
    cumulative = np.cumsum(weights)
    points = (np.arange(len(weights)) + 0.5) / len(weights) * cumulative[-1]
    return np.searchsorted(cumulative, points)
