"""The readings with their gaps filled."""

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from bgrasp_pyg._internal.checks import check_number
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.original_units import original_readings, undo_gaps
from bgrasp_pyg.results.tables import cell_labels

_CRPS_LEVELS = np.arange(1, 20) / 20


def filled(estimate: Estimate, tails: list[float]) -> tuple[Tensor, list[Tensor]]:
    """Each reading's mean ``[rows, channels]``, and its quantiles at ``tails``, in the original
    units. A cell that was read has its reading for all of them."""
    problem, paths = estimate.problem, estimate.paths
    readings = estimate.readings(None, problem.when)
    mean, variance = (torch.tensor(paths[f"fitted_{part}"]) for part in ("mean", "sd"))
    variance, given = variance**2, original_readings(problem)
    if estimate.model.readings == "counts":  # The negative binomial with the counts' two moments.
        excess = ((variance + mean**2) * torch.exp(readings.noise**2) - mean**2).clamp_min(
            1e-9 * mean
        )
        counts = stats.nbinom(mean**2 / excess, mean / (mean + excess))
        quantiles = [torch.from_numpy(counts.ppf(tail)) for tail in tails]
    else:
        noise = readings.noise * (1 if readings.gain is None else readings.gain)
        sd = ((variance + noise**2) * readings.inflation).sqrt()
        if "filled_mean" in paths:  # It leaves out the nodes that have no reading at all.
            is_drawn = torch.from_numpy(paths["filled_sd"] > 0)
            mean = torch.where(is_drawn, torch.tensor(paths["filled_mean"]), mean)
            sd = torch.where(is_drawn, torch.tensor(paths["filled_sd"]), sd)
        is_read = ~problem.shown_y.isnan()
        mean, sd = torch.where(is_read, problem.shown_y, mean), sd.masked_fill(is_read, 0)
        # The sd is itself an estimate, from this many paths.
        count = max(len(paths.get("final_draw", [])), 10)
        mean, quantiles = undo_gaps(problem, mean, sd, stats.t.ppf(tails, count).tolist())
    mean, *quantiles = (torch.where(given.isnan(), each, given) for each in (mean, *quantiles))
    return mean, quantiles


def imputed_table(estimate: Estimate, level: float) -> pd.DataFrame:
    check_number("level", level, above=0, below=1)
    problem = estimate.problem
    mean, (low, high) = filled(estimate, [(1 - level) / 2, (1 + level) / 2])
    cells = np.nonzero(np.broadcast_to((problem.columns >= 0)[:, None], mean.shape))
    columns = {
        "mean": mean,
        "low": low,
        "high": high,
        "observed": ~original_readings(problem).isnan(),
    }
    return pd.DataFrame(
        cell_labels(problem, *cells) | {n: v.numpy()[cells] for n, v in columns.items()}
    )


def wide_table(estimate: Estimate) -> pd.DataFrame:
    """The table of ``filled.csv``: a row per time, and a column per node."""
    problem = estimate.problem
    rows = problem.columns >= 0
    table = pd.DataFrame(filled(estimate, [])[0].numpy()[rows], columns=problem.channel_names)
    labels, clock = problem.row_labels(rows), "time" if problem.dates is None else "date"
    for name in (clock, "series")[: 1 + (len(problem.timeline.starts) > 1)]:
        table.insert(0, name, labels[name], allow_duplicates=True)
    return table


def filling_scores(estimate: Estimate) -> dict[str, float] | None:
    """Against ``true_readings``. The CRPS is the mean quantile loss over the sum of those."""
    known, gaps = estimate.problem.true_readings, original_readings(estimate.problem).isnan()
    if known is None or not (cells := ~known.isnan() & gaps).any():
        return None
    mean, quantiles = filled(estimate, _CRPS_LEVELS.tolist())
    truth, found = known[cells].numpy(), np.stack([each[cells].numpy() for each in quantiles])
    losses = 2 * (found - truth) * ((truth <= found) - _CRPS_LEVELS[:, None])
    return {
        "cells": len(truth),
        "mae": float(np.abs(mean[cells].numpy() - truth).mean()),
        "crps": float(losses.mean(0).sum() / np.abs(truth).sum()),
        "coverage_90": float(((found[0] <= truth) & (truth <= found[-1])).mean()),
    }
