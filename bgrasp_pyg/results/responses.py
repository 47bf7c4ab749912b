"""How a shock at one node reaches the others, and where each node's variance comes from."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_count, check_number
from bgrasp_pyg._internal.sizes import DENSE_STEPS_UP_TO
from bgrasp_pyg.dynamics.paths import make_stepper
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.reactions import PolynomialReaction
from bgrasp_pyg.dynamics.sparse_stepper import SparseStepper
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.physical import delays_of

SOURCES = ("own", "neighbours", "drivers", "cycles", "covariates", "noise", "slow")
_DRAWS, _DRAWS_IF_LARGE = 200, 20
_NODES_IF_LARGE = 20
_STEPS_PER_DOUBLING, _FIRST_STEP = 6, 1 / 64


def response(estimate: Estimate, node: str | int, steps: int, level: float) -> pd.DataFrame:
    check_count("steps", steps)
    check_number("level", level, above=0, below=1)
    problem, names = estimate.problem, estimate.problem.graph.node_names
    if problem.is_stationary:
        raise SettingError("Stationary snapshots have no time in which a shock could spread.")
    if str(node) not in names and not (isinstance(node, int) and 0 <= node < len(names)):
        raise SettingError(f"There is no node {node!r}; give a name such as {names[0]!r}.")
    shocked = names.index(str(node)) if str(node) in names else int(node)
    if names[shocked] in estimate.model.boundary:
        raise SettingError(f"{node!r} is a boundary, which takes no shock; use simulate(hold=...).")
    times, delays = estimate.step * np.arange(steps + 1), delays_of(estimate)
    timeline, paths = Timeline.of(times), []
    count = min(
        _DRAWS if len(names) <= DENSE_STEPS_UP_TO else _DRAWS_IF_LARGE, estimate.num_samples
    )
    for sample in np.linspace(0, estimate.num_samples - 1, count).round().astype(int).tolist():
        process = _undriven(estimate, sample)
        first = torch.zeros(1, process.state_size, dtype=torch.float64)
        first[0, shocked] = 1.0
        path = make_stepper(process, timeline).run(first, first.new_zeros(steps + 1, first.size(1)))
        path, parameters = path[:, : len(names)], estimate.parameters(sample)
        if "gain" in parameters.values and problem.observation_operator is None:
            path = path * parameters.values["gain"] / parameters.values["gain"][shocked]
        if delays:
            path = delays.fed_back(parameters.weights, parameters.values, path, 0 * path)
        paths.append(path.numpy())
    draws = np.stack(paths)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    summaries = {"mean": draws.mean(0), "low": low, "high": high}
    if not estimate.has_uncertainty:
        summaries |= dict.fromkeys(("low", "high"), np.nan * low)
    table = {"step": np.arange(steps + 1).repeat(len(names)), "time": times.repeat(len(names))}
    table["node"] = np.tile(np.array(names, dtype=object), steps + 1)
    return pd.DataFrame(table | {name: values.ravel() for name, values in summaries.items()})


def variance_shares(estimate: Estimate) -> pd.DataFrame:
    """Of each node's readings, by `SOURCES`, at the posterior mean and over the series' length.

    A source with the intensity S adds ``int exp(M t) S exp(M t)' dt``, by the trapezoid rule.
    """
    problem, graph = estimate.problem, estimate.problem.graph
    if problem.is_stationary or problem.observation_operator is not None:
        raise SettingError("The variance is split only for a series whose nodes are read directly.")
    nodes = np.arange(graph.num_nodes)
    if graph.num_nodes > DENSE_STEPS_UP_TO:
        nodes = np.argsort(-np.bincount(graph.edges.numpy().ravel()))[:_NODES_IF_LARGE]
    parameters, whole = estimate.parameters(None), estimate.process(None)
    process = dataclasses.replace(whole, hidden=())
    slope, span = _slope(estimate, process), float(np.ptp(problem.times))
    times, rows, alone = _impulses(process, slope, nodes, estimate.step, span)
    lingering = [1.0]
    if memory := process.memory:
        lingering = [float(memory.direct) ** 2, float(memory.scale) ** 2]
    own = torch.zeros(len(times), len(nodes), dtype=torch.float64)
    independent, total = own.clone(), own.clone()
    entry = process.own_system().input if process.edits else None
    direct, *later = rows.tensor_split([graph.num_nodes if entry is None else len(entry)], dim=2)
    blocks = [direct if entry is None else direct @ entry, *later]
    for weight, block in zip(lingering, blocks, strict=False):
        own += weight * block[:, np.arange(len(nodes)), nodes] ** 2 * alone[nodes]
        independent += weight * block**2 @ alone
        if process.extensions <= {"loadings"} and process.has_white_forcing:
            driven = 0 if process.loadings is None else (block @ process.loadings).square().sum(2)
            total += weight * (block**2 @ alone + driven)
        else:
            total += weight * ((block @ process.intensity) * block).sum(2)
    own, independent, total = (torch.trapezoid(v, times, dim=0) for v in (own, independent, total))

    readings = estimate.readings(None, problem.when)
    units = readings.inflation * (1.0 if readings.gain is None else readings.gain[nodes] ** 2)
    sources = {"own": own, "neighbours": independent - own, "drivers": total - independent}
    sources = {name: units * values.clamp_min(0) for name, values in sources.items()}
    sources["noise"] = units * readings.noise[nodes] ** 2
    for states in (states for states in whole.hidden if states.reads is not None):
        # About their mean, a random walk's readings have a sixth of the variance of its last.
        variance = states.step(torch.full((1, 1, 1), span / 6, dtype=torch.float64))[1][0]
        own = (states.reads @ variance * states.reads).sum(1)[nodes]  # type: ignore[operator]
        sources["slow"] = sources.get("slow", 0) + units * own
    for part in estimate.structure.parts:
        term = part.mean(parameters.all_values, problem.when)
        if term is not None and term.dim() == 2:
            name = {"periods": "cycles", "levels": "slow"}.get(part.name, "covariates")
            sources[name] = sources.get(name, 0) + term[:, nodes].var(0)
    if estimate.structure.at_seam("force"):
        driven = estimate.structure.driven_response(parameters, problem.when)
        sources["driven"] = driven[:, nodes].var(0)
    index = pd.Index([graph.node_names[node] for node in nodes], name="node")
    table = pd.DataFrame(sources, index).reindex(
        columns=[*SOURCES, *{"driven"} & {*sources}], fill_value=0.0
    )
    table = table.drop(list(estimate.model.boundary), errors="ignore")
    return table.div(table.sum(axis=1), axis=0)


def _impulses(
    process: Process, slope: float, nodes: Sequence[int] | np.ndarray, step: float, span: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Times that thin out up to ``span``, the nodes' rows of ``exp(M t)`` ``[times, nodes, n]``,
    and the intensity ``[N]`` of each node's own forcing."""
    size, lengths = process.num_nodes, [step * _FIRST_STEP] * _STEPS_PER_DOUBLING
    while sum(lengths) < span:
        lengths += [sum(lengths) / _STEPS_PER_DOUBLING] * _STEPS_PER_DOUBLING
    times = np.cumsum([0.0, *lengths])
    rows = torch.zeros(len(nodes), process.state_size, dtype=torch.float64)
    rows[np.arange(len(nodes)), nodes] = 1.0
    factor = (
        torch.ones(size, dtype=torch.float64)
        if process.forcing_factor is None
        else process.forcing_factor
    )
    alone = (float(process.forcing_scale) * factor) ** 2
    if (
        size > DENSE_STEPS_UP_TO
        and process.extensions <= {"loadings"}
        and process.has_white_forcing
    ):
        exact = dataclasses.replace(
            process, scheme="exact", reaction=PolynomialReaction(0.0, slope), clamp=None
        )
        stepper = SparseStepper(exact, Timeline.of(times[:2]), tolerance=1e-6)
        found = [rows]
        for length in lengths:
            is_spent = float(found[-1].abs().max()) < 1e-5
            found.append(0 * rows if is_spent else stepper.carried(found[-1], length))
        return torch.from_numpy(times), torch.stack(found), alone
    if not process.has_white_forcing:
        alone = dataclasses.replace(process, loadings=None, local_forcing=None).intensity.diagonal()
    if process.local_forcing is not None:  # What is left of each shock, given all the others.
        alone = alone / torch.linalg.inv(process.local_forcing).diagonal()
    drift, found = process.linear_system(slope)[0], [rows]
    steps = {length: torch.linalg.matrix_exp(drift * length) for length in set(lengths)}
    for length in lengths:
        found.append(found[-1] @ steps[length])
    return torch.from_numpy(times), torch.stack(found), alone


def _undriven(estimate: Estimate, sample: int) -> Process:
    """The process of a small difference between two paths that share their forcing."""
    process = estimate.process(sample)
    reaction = PolynomialReaction(0.0, _slope(estimate, process))
    unused: dict = dict.fromkeys(("clamp", "loadings", "local_forcing", "forcing_factor", "memory"))
    return dataclasses.replace(process, reaction=reaction, hidden=(), **unused)


def _slope(estimate: Estimate, process: Process) -> float:
    """The reaction's mean slope over the smoothed states."""
    if process.reaction.is_linear:
        return float(process.reaction.slope)  # type: ignore[union-attr]
    return float(process.reaction.derivative(torch.from_numpy(estimate.paths["state_mean"])).mean())
