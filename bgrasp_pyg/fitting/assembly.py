"""From an inference pass to named arrays, with the importance correction applied."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.stats import iqr
from torch import Tensor

from bgrasp_pyg.fitting.engine import Outcome
from bgrasp_pyg.inference.method import Draws
from bgrasp_pyg.inference.recorder import RECORDS_PER_FIT, Recorder
from bgrasp_pyg.model.parameters import Layout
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


def named_arrays(layout: Layout, positions: Tensor) -> dict[str, np.ndarray]:
    parameters = layout.unpack(positions)
    named = {
        "weight": parameters.weights,
        "x": positions[..., layout.blocks["x"]] if "x" in layout.blocks else None,
        **{name: parameters.scalars[name] for name in layout.priors},
        "baseline": parameters.baseline,
        "noise_factor": parameters.noise_factor,
    }
    return {name: v.numpy().copy() for name, v in named.items() if isinstance(v, torch.Tensor)}


def path_arrays(
    recorder: Recorder, records: np.ndarray, record_draws: np.ndarray, has_spread: bool
) -> dict[str, np.ndarray]:
    paths = {}
    for name, mean in recorder.means.items():
        paths[f"{name}_mean"] = mean
        paths[f"{name}_sd"] = np.sqrt(recorder.variances[name]) if has_spread else np.nan * mean
    for part in ("mean", "sd"):
        paths.setdefault(f"fitted_{part}", paths[f"state_{part}"])
    if "final_state" in recorder.kept:
        paths["final_state"] = np.array(recorder.kept["final_state"])[records]
        paths["final_draw"] = record_draws
    return paths


def approximations(outcome: Outcome, corrected: Corrected, method: str) -> list[dict[str, Any]]:
    """Every approximation behind the result, each with a measure of its error."""
    found = outcome.density.approximations(outcome.mode)
    if corrected.check:
        found.append(corrected.check)
    if method == "map" and "missing" in outcome.density.blocks:
        share = float(outcome.density.problem.gaps.double().mean())
        found.append({"name": "gaps_optimized", "missing_share": share})
    if (ratios := outcome.draws.log_ratios) is not None:
        finite = ratios[np.isfinite(ratios)]
        # A shift of d sds in each of n unknowns gives the log ratio a variance of n d^2.
        # Its quartiles give the sd of the bulk; Pareto k speaks for the tails.
        sd = float(iqr(finite, scale="normal")) if len(finite) > len(ratios) / 2 else np.inf
        error = sd / outcome.density.dim**0.5
        entry = {"name": method, "error_per_unknown": error, "pareto_k": pareto_smooth(ratios)[1]}
        found.append({**entry, "impossible_draws": 1 - len(finite) / len(ratios)})
    return found
