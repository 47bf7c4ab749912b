"""Two runs of a fitted linear system that share their parameters and their random forcing.

One has an intervention. Both are stacked into one system, whose shocks are ``R dW`` for each run's
own root R of its intensity and one W, so that a single exact step serves both.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.system import LinearSystem
from bgrasp_pyg.linalg.recursion import recur
from bgrasp_pyg.linalg.square_root import square_root
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.readings.student import Student
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.physical import delays_of

# Per step. It makes the drift invertible where nothing decays, and changes no run.
_LEAST_DECAY = 1e-9


class Intervention(NamedTuple):
    """``factors [E]`` multiply the weights. ``held`` has some nodes' readings ``[rows]``."""

    factors: Tensor
    held: dict[int, Tensor]


class _Run(NamedTuple):
    """``dx = (drift x + force) dt + root dW`` from ``x = first``. The nodes show ``offset + x``."""

    drift: Tensor
    root: Tensor
    force: Tensor
    first: Tensor
    readings: Readings


def paired_runs(
    estimate: Estimate,
    problem: Problem,
    rows: np.ndarray,
    period: int,
    action: Intervention,
    samples: np.ndarray,
    rng: np.random.Generator,
) -> Tensor:
    """``[2, 2 samples, rows, N]``: the readings without the intervention, and with it.

    ``rows`` lie in one series and one period. Each draw gives a path and its mirror image, so that
    the paths' mean is free of Monte Carlo error.
    """
    size, step = problem.graph.num_nodes, problem.timeline.steps[0]
    actions = (Intervention(torch.ones_like(action.factors), {}), action)
    first = _first_row(estimate, problem, int(rows[0]))
    drives = [_given_only(problem, rows, first, own.held) for own in actions]
    whens = [_last_rows(drive, len(rows)) for drive in drives]
    offset, draws, paths = _slow_offset(estimate, problem.times[rows]), [], []
    for sample in samples.tolist():
        at = estimate.structure.in_segment(estimate.parameters(sample), period)
        draws.append(at)
        runs = [
            _run(estimate, at, own, drive, len(rows), first, offset, step)
            for own, drive in zip(actions, drives, strict=True)
        ]
        mean, noise = _states(runs, step, rng)
        errors = runs[0].readings.errors(len(rows), rng)
        noise = noise[..., :size] + errors
        shown = offset + mean[:, None, :, :size] + torch.stack([noise, -noise], dim=1)
        paths.append(
            torch.stack([run.readings.restored(x) for run, x in zip(runs, shown, strict=True)])
        )
    y = torch.stack(paths, dim=2)  # [run, sign, sample, rows, N]
    for run, (own, when) in enumerate(zip(actions, whens, strict=True)):
        is_free = (
            torch.ones(size, dtype=torch.bool)
            if problem.given is None
            else ~problem.given.is_boundary
        )
        if when.given is not None:
            y[run][..., ~is_free] = when.given[:, ~is_free]
        for node, path in own.held.items():
            y[run][..., node], is_free[node] = path, False
        if (delays := delays_of(estimate)) and when.given is not None:
            values = {
                name: torch.stack([at.values[name] for at in draws]) for name in draws[0].values
            }
            weights = own.factors * torch.stack([at.weights for at in draws])
            y[run] = delays.fed_back(weights, values, y[run], when.given, is_free)
    y = y.flatten(1, 2)
    return y.exp() if estimate.model.readings == "counts" else y


def _run(
    estimate: Estimate,
    parameters: Parameters,
    action: Intervention,
    drive: When,
    rows: int,
    first: Tensor,
    offset: Tensor,
    step: float,
) -> _Run:
    structure, size, when = estimate.structure, len(first), _last_rows(drive, rows)
    parameters = replace(parameters, weights=parameters.weights * action.factors)
    process, readings = structure.process(parameters), structure.undriven_readings(parameters, when)
    system = process.system(process.reaction.slope)  # type: ignore[union-attr]
    force = first.new_zeros(len(when.times), size) + process.reaction.constant  # type: ignore[union-attr]
    if structure.at_seam("force"):
        force = (
            force + structure.force(structure.rates(parameters), parameters.values, drive)[-rows:]
        )
    targets = first.repeat(len(when.times), 1)
    for node, path in action.held.items():
        targets[:, node] = path
    targets = (readings.normalized(targets) - offset).nan_to_num()
    # A held node is taken as given (a Dirichlet condition): its column of the drift is a force.
    known, nodes = first.new_zeros(len(targets), len(system.drift)), list(action.held)
    known[:, nodes] = targets[:, nodes]
    is_free = torch.ones_like(known[0]).index_fill(0, torch.tensor(nodes, dtype=torch.long), 0.0)
    if estimate.model.inertia and len(known) > 1:
        known[:, size : 2 * size] = torch.gradient(known[:, :size], spacing=step, dim=0)[0]
        is_free[size : 2 * size] = is_free[:size]
    decay = (1 - is_free + _LEAST_DECAY) / step
    return _Run(
        system.drift * torch.outer(is_free, is_free) - decay.diag(),
        square_root(system.intensity) * is_free[:, None],
        (force @ system.input.T + known @ system.drift.T) * is_free,
        torch.nn.functional.pad(targets[0], (0, len(is_free) - size)) * is_free,
        readings,
    )


def _states(runs: list[_Run], step: float, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """``[runs, rows, n]``: the states with no random forcing, and what that forcing adds."""
    root, force = torch.cat([run.root for run in runs]), torch.cat([run.force for run in runs], 1)
    identity = torch.eye(len(root), dtype=root.dtype)
    system = LinearSystem(torch.block_diag(*(run.drift for run in runs)), identity, root @ root.T)
    (decay,), (variance,) = system.transition([step])
    inputs = force.new_zeros(2, *force.shape)
    inputs[0, 0] = torch.cat([run.first for run in runs])
    inputs[1, 1:] = torch.from_numpy(rng.standard_normal(force[1:].shape)) @ square_root(variance)
    if isinstance(readings := runs[0].readings, Student):
        degrees = float(readings.degrees)
        inputs[1] *= torch.from_numpy(np.sqrt(degrees / rng.chisquare(degrees, (len(force), 1))))
    start, noise = recur(decay, inputs)
    mean = start + system.response(force, step, [len(force)])
    return torch.stack(mean.chunk(len(runs), 1)), torch.stack(noise.chunk(len(runs), 1))


def _first_row(estimate: Estimate, problem: Problem, row: int) -> Tensor:
    """The readings from which the run starts. A gap takes the row before, where there is one."""
    y = problem.shown_y
    is_following = row > 0 and problem.series[row - 1] == problem.series[row]
    first = torch.where(y[row].isnan(), y[row - 1], y[row]) if is_following else y[row]
    return (first + 0.5).log() if estimate.model.readings == "counts" else first


def _given_only(problem: Problem, rows: np.ndarray, first: Tensor, held: dict[int, Tensor]) -> When:
    """The rows' `When`, in which only a boundary's readings and the held values are known.

    It starts with the fit's earlier rows whose effects are still on their way, if there are any.
    """
    earlier = np.arange(max(rows[0] - (problem.given.window if problem.given else 0), 0), rows[0])
    both = np.append(earlier[problem.series[earlier] == problem.series[rows[0]]], rows)
    when = When(*(None if values is None else values[both] for values in problem.when))  # type: ignore[arg-type]
    if when.given is None or problem.given is None:
        return when
    start, own = torch.where(first.isnan(), problem.given.centre, first), when.given[-len(rows) :]
    own[:] = torch.where(problem.given.is_boundary, own, start)
    for node, path in held.items():
        own[:, node] = path
    return when


def _last_rows(when: When, count: int) -> When:
    return When(*(None if values is None else values[-count:] for values in when))  # type: ignore[arg-type]


def _slow_offset(estimate: Estimate, times: np.ndarray) -> Tensor:
    """``[N]``: where any slow parts stood in the fitted rows that are nearest to these times."""
    states, model = estimate.paths["state_mean"], estimate.model
    if model.levels != "drifting" and not model.slow_drivers:
        return torch.zeros(states.shape[1], dtype=torch.float64)
    own = estimate.problem.times[estimate.fitted_rows]
    distances = np.abs(own - own.clip(times[0], times[-1]))
    nearest = states[estimate.fitted_rows][distances <= np.quantile(distances, 0.1)]
    return torch.from_numpy(nearest.mean(0))
