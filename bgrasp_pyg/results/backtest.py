"""The errors of forecasts from earlier rows, each made with only the readings up to its origin."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_count
from bgrasp_pyg.dynamics.paths import make_stepper
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.likelihood.general.count_check import as_gaussian
from bgrasp_pyg.linalg.square_root import square_root
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.filtering import Period, periods, require_filter
from bgrasp_pyg.results.original_units import original_readings, undo_paths
from bgrasp_pyg.results.physical import delays_of
from bgrasp_pyg.statespace.robust import filtered_means

_LEAD_IN = 200
_PAIRS_OF_PATHS = 50


def backtest(estimate: Estimate, steps: int) -> pd.DataFrame:
    """From every held-out row, or else from every row, the errors of the next ``steps``."""
    check_count("steps", steps)
    require_filter(estimate, "Forecast errors")
    whole = estimate.problem
    is_scored = estimate.new_rows if estimate.new_rows.any() else np.ones(len(whole.y), bool)
    may_skip = len(whole.timeline.starts) == 1 and whole.initial_state is None and not whole.given
    may_skip = may_skip and "applied" not in estimate.info
    used = np.arange(len(whole.y)) >= (int(is_scored.argmax()) - _LEAD_IN) * may_skip
    each = [
        _errors(estimate, own, is_scored[own.rows], steps) for own in periods(estimate, whole, used)
    ]
    errors = torch.cat([whole.y.new_zeros(0, steps, whole.y.size(1)), *each])
    if not len(errors):
        raise SettingError(f"No series has {steps} rows to score in a row; ask for fewer steps.")
    if whole.given:
        errors = errors.masked_fill(whole.given.is_boundary, torch.nan)
    table = {
        "rmse": errors.square().nanmean((0, 2)).sqrt(),
        "mae": errors.abs().nanmean((0, 2)),
        "readings": (~errors.isnan()).sum((0, 2)),
    }
    return pd.DataFrame(table, pd.RangeIndex(1, steps + 1, name="step"))


def _errors(estimate: Estimate, period: Period, is_scored: np.ndarray, steps: int) -> Tensor:
    """``[origins, steps, channels]``, in the original units."""
    problem, system, readings = period.problem, period.system, period.readings
    origins = np.arange(max(len(problem.y) - steps, 0))
    is_within = problem.series[origins] == problem.series[origins + steps]
    is_wanted = is_within & is_scored[origins + 1] & problem.is_past_warm_up.numpy()[origins]
    first = torch.from_numpy(origins[is_wanted])
    if not len(first):
        return problem.y.new_zeros(0, steps, problem.y.size(1))
    targets, are_counts = first[:, None] + 1 + torch.arange(steps), system.counts is not None
    is_curved = are_counts or bool(problem.units and {"sqrt", "log1p"} & {*problem.units.steps})
    size, covariances = system.decay.size(1), list[Tensor]() if is_curved else None
    states = filtered_means(as_gaussian(system) if are_counts else system, None, covariances)[
        :, :size
    ]
    signal = _mean_paths(estimate, period, states[first], targets) @ system.operator.T
    offset = readings.restored(torch.zeros_like(problem.y))
    gain = readings.restored(torch.ones_like(problem.y))[0] - offset[0]
    forecasts = offset[targets] + gain * signal
    if (delays := delays_of(estimate)) and problem.when.given is not None:
        # So far the sources' later readings were taken as known. Their forecasts replace them.
        weights, values = period.parameters.weights, period.parameters.values
        forecasts = delays.fed_back(weights, values, forecasts, problem.when.given[targets])
    filtered = readings.restored(states @ system.operator.T)

    def undone(paths: Tensor) -> Tensor:
        return undo_paths(problem, paths.exp() if are_counts else paths, first, filtered)

    if covariances is None:
        return undone(forecasts) - original_readings(problem)[targets]
    # Undoing a logarithm or a root moves the mean, by an amount that depends on the spread.
    roots = square_root(torch.stack([covariances[row][:size, :size] for row in first]))
    rng, shocks, total = np.random.default_rng(0), square_root(system.variance), 0 * forecasts
    for _ in range(_PAIRS_OF_PATHS):
        error = gain * _drawn_errors(period, roots, shocks, targets, rng)
        total += undone(forecasts + error) + undone(forecasts - error)
    return total / (2 * _PAIRS_OF_PATHS) - original_readings(problem)[targets]


def _mean_paths(estimate: Estimate, period: Period, states: Tensor, targets: Tensor) -> Tensor:
    """``[origins, steps, n]``: the ``states`` at the origins, run on with no forcing."""
    system, (count, steps) = period.system, targets.shape
    if not estimate.model.has_linear_drift:
        rows = torch.cat([targets[:, :1] - 1, targets], dim=1).flatten().numpy()
        timeline = Timeline.of(period.problem.times[rows], np.arange(count).repeat(steps + 1))
        stepper = make_stepper(estimate.structure.process(period.parameters), timeline)
        paths = stepper.run(states, states.new_zeros(len(rows), states.size(1)))
        return paths.view(count, steps + 1, -1)[:, 1:]
    found = []
    for rows in targets.T:
        found.append(states := _stepped(period, system.decay, states, rows) + system.pushes[rows])
    return torch.stack(found, dim=1)


def _drawn_errors(
    period: Period, roots: Tensor, shocks: Tensor, targets: Tensor, rng: np.random.Generator
) -> Tensor:
    """``[origins, steps, channels]``: a draw of the forecasts' errors, in the state's units."""
    system, found = period.system, []
    state = (roots @ torch.from_numpy(rng.standard_normal((*roots.shape[:2], 1))))[..., 0]
    for rows in targets.T:
        normal = torch.from_numpy(rng.standard_normal(state.shape))
        state = _stepped(period, system.decay, state, rows) + _stepped(period, shocks, normal, rows)
        found.append(state @ system.operator.T + period.readings.errors(len(rows), rng))
    return torch.stack(found, dim=1)


def _stepped(period: Period, matrices: Tensor, states: Tensor, rows: Tensor) -> Tensor:
    """Each state times the matrix of the step that leads to its row."""
    steps, result = period.system.timeline.index[rows], torch.empty_like(states)
    for step in steps.unique():
        result[steps == step] = states[steps == step] @ matrices[step].T
    return result
