"""The quantities of a physical network: travel times, steady gains and natural frequencies."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import signal

from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.parts.delays import Delays
from bgrasp_pyg.results.estimate import Estimate

DELAY_COLUMNS = ("travel_time", "travel_time_low", "travel_time_high", "steady_gain")
_MOST_DRAWS, _DRAWS_AT_ONCE = 1000, 50


def delays_of(estimate: Estimate) -> Delays | None:
    return next((part for part in estimate.structure.parts if isinstance(part, Delays)), None)


def delay_columns(estimate: Estimate) -> pd.DataFrame:
    """`DELAY_COLUMNS`: medians, and a central 95% interval. Without delays they are NaN."""
    table = pd.DataFrame(np.nan, range(estimate.problem.graph.num_edges), list(DELAY_COLUMNS))
    if not estimate.model.delays or (part := delays_of(estimate)) is None:
        return table
    times, gains = [], []
    for samples in np.array_split(_thinned(estimate), _MOST_DRAWS // _DRAWS_AT_ONCE):
        values = {
            name: torch.from_numpy(estimate.samples(name)[samples]) for name in estimate.draws
        }
        times.append(part.travel_times(values))
        gains.append(part.steady_gains(values["weight"], values))
    low, middle, high = np.nanquantile(torch.cat(times), [0.025, 0.5, 0.975], axis=0)
    table["travel_time"], table["steady_gain"] = middle, np.median(torch.cat(gains), axis=0)
    if estimate.has_uncertainty:
        table["travel_time_low"], table["travel_time_high"] = low, high
    return table


def strays_from_its_lag(estimate: Estimate) -> np.ndarray:
    """The mask of the edges whose delay is far from the lag at which their changes correlate most.

    A cycle gives the density a mode at each repeat, and every refit would stay in the same one.
    """
    graph, given = estimate.problem.graph, estimate.problem.given
    if "delay" not in estimate.mode or given is None or given.lags is None:
        return np.zeros(graph.num_edges, dtype=bool)
    lags = given.lags[tuple(graph.edges)].numpy()
    # A lag of 2 also stands for a correlation with no clear peak.
    return (lags > 2) & (estimate.mode["delay"] / estimate.step > 1.5 * lags + 2)


def natural_frequencies(estimate: Estimate) -> pd.DataFrame:
    """A row for each mode, slowest first, in cycles per unit of time.

    With the eigenvalue ``omega^2`` of K, the damping ratio is ``(a / omega + b omega) / 2``.
    """
    if not estimate.model.inertia:
        raise SettingError("This fit does not oscillate; set model.inertia=true.")
    structure, given, rows = estimate.structure, estimate.problem.given, []
    size = estimate.problem.graph.num_nodes
    inner = np.arange(size) if given is None else np.flatnonzero(~given.is_boundary.numpy())
    for sample in _thinned(estimate)[:: 1 + estimate.num_samples // 400].tolist():
        parameters = estimate.parameters(sample)
        values = parameters.values
        stiffness = -structure.system(structure.rates(parameters), values).drift[size:, :size]
        omega = np.sort(np.linalg.eigvals(stiffness.numpy()[np.ix_(inner, inner)]).real) ** 0.5
        ratio = (float(values["damping"]) / omega + float(values["viscous_damping"]) * omega) / 2
        rows.append((omega / (2 * math.pi), ratio))
    frequencies, ratios = np.array(rows).transpose(1, 0, 2)
    low, high = np.quantile(frequencies, [0.025, 0.975], axis=0)
    table = {"frequency": np.median(frequencies, 0), "low": low, "high": high}
    if not estimate.has_uncertainty:
        table["low"] = table["high"] = np.nan * low
    index = pd.RangeIndex(1, len(inner) + 1, name="mode")
    return pd.DataFrame(table | {"damping_ratio": np.median(ratios, 0)}, index)


def source_noise(estimate: Estimate) -> dict[str, Any] | None:
    """The approximation of taking readings as known: how much of what they pass on is noise.

    Measurement noise makes successive changes correlate negatively, which gives its variance. The
    share is that of the changes in a target's response, and it is the worst edge's.
    """
    if not (estimate.model.boundary or estimate.model.delays):
        return None
    problem, structure = estimate.fitted_problem, estimate.structure
    assert problem.when.given is not None
    parameters, part = estimate.parameters(None, np.median), delays_of(estimate)
    rates = structure.rates(parameters)
    (source, target), shares = rates.inflow_edges.numpy(), [0.0]
    changes = np.diff(problem.when.given.numpy(), axis=0)[np.diff(problem.series) == 0]
    noise = (-(changes[1:] * changes[:-1]).mean(0)).clip(0)
    taps = (
        part.taps(parameters.values).numpy() if part and len(source) else np.ones((len(source), 1))
    )
    kept = np.exp(-estimate.step * rates.decay.numpy()[target])
    impulse = np.r_[1.0, -1.0, np.zeros(len(changes))]
    for edge, node in enumerate(source):
        response, of_noise = (
            signal.lfilter(taps[edge], [1, -kept[edge]], each)
            for each in (changes[:, node], impulse)
        )
        shares.append(noise[node] * (of_noise**2).sum() / max(response.var(), 1e-300))
    return {"name": "sources_as_known", "noise_share": float(min(max(shares), 1.0))}


def _thinned(estimate: Estimate) -> np.ndarray:
    count = min(estimate.num_samples, _MOST_DRAWS)
    return np.linspace(0, estimate.num_samples - 1, count).round().astype(int)
