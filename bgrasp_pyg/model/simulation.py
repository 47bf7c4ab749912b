"""Seeded data sets with a known truth."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from bgrasp_pyg._internal.checks import check_choice, check_count, check_number
from bgrasp_pyg._internal.limits import check_cell_count
from bgrasp_pyg.dynamics.reactions import Scalar
from bgrasp_pyg.dynamics.stationary import stationary_state
from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.model.blocks import Values
from bgrasp_pyg.model.model import SCALARS, Model
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.parts.reaction import check_componentwise
from bgrasp_pyg.model.priors import Prior
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Path
from bgrasp_pyg.model.scales import Scales
from bgrasp_pyg.model.structure import Structure
from bgrasp_pyg.model.weights import weights_of
from bgrasp_pyg.nn.power import as_float

NOISE_RULES = ("paper", "rms")
_COPIED = ("edge_index", "edge_weight", "edge_listed", "node_names", "pos", "outline", "capacity")
_FEATURES = ("edge_attr", "edge_attr_names", "x")


def noise_by_rule(rule: str, signal: Tensor) -> float:
    """1% of the signal's 2-norm (``"paper"``) or of its root mean square (``"rms"``)."""
    check_choice("noise", rule, NOISE_RULES)
    return 0.01 * float(signal.norm()) / (signal.numel() ** 0.5 if rule == "rms" else 1)


def simulate(
    graph: Data,
    model: Model,
    *,
    steps: int = 100,
    dt: float = 1.0,
    times: Any = None,
    initial_state: Any = None,
    source: Any = None,
    weights: Any = None,
    noise: str | None = None,
    seed: int = 0,
    covariates: Any = None,
    values: Mapping[str, Any] | None = None,
) -> Data:
    """Draws weights, a path and readings from ``model``.

    >>> from bgrasp_pyg.datasets import path_graph
    >>> model = Model(kappa=0.3, w_scale=0.1, forcing_scale=1, noise_std=0.2, drivers=1)
    >>> simulate(path_graph(4), model, steps=50, values={"loadings": 1.0}).y.shape
    torch.Size([4, 50])

    Args:
        graph: A ``Data`` with ``edge_index`` and ``num_nodes``.
        model: Its scalars must be numbers or priors; those with priors are drawn.
        steps: The number of readings, which are at ``dt, 2 dt, ...``.
        dt: The time between readings.
        times: Increasing positive times, in place of ``steps`` and ``dt``.
        initial_state: ``[N]``, the state at time 0, which the result then states as known.
            Without it the path starts from zero, and the result does not say so.
        source: ``[N]`` or ``[N, snapshots]``, for stationary snapshots instead of a series.
        weights: The true weights, aligned with ``edge_index``; by default a draw from the prior.
        noise: ``"paper"`` or ``"rms"`` sets the noise from the signal (see `noise_by_rule`), and
            the result states it as known. By default it is the model's ``noise_std``.
        seed: Seeds every draw.
        covariates: ``[times, count]`` or ``[nodes, times, count]``, known series.
        values: True values of the parts' unknowns by name, such as ``"gain"`` or ``"loadings"``.
            The others are drawn from priors that the model's own scalars scale.

    Returns:
        A ``Data`` for `fit`, with ``true_weight``, ``true_state``, ``true_scalars``,
        ``true_values`` and, for a series, ``true_forcing``.
    """
    check_count("seed", seed, least=0)
    rng = np.random.default_rng(seed)
    size = graph.num_nodes
    if callable(model.reaction):
        check_componentwise(model.reaction, size)
    copied = _COPIED + (_FEATURES if model.edge_model else ())
    data = Data(num_nodes=size, **{name: graph[name] for name in copied if name in graph})
    if source is not None:
        data.source = _per_node("source", source, size)
    else:
        data.t = torch.from_numpy(_times(steps, dt, times))
        check_cell_count(size, len(data.t))
        if initial_state is not None:
            data.initial_state = _per_node("initial_state", initial_state, size)[:, 0]
            data.initial_time = 0.0
    if model.readings == "counts" and "population" in graph:
        data.population = graph.population
    data.covariates = covariates
    # A baseline is simulated only on request: by default the readings vary about zero.
    structure = Structure(
        _design(data, model), dataclasses.replace(model, baseline=model.baseline is True)
    )
    edges = structure.problem.graph

    x = torch.from_numpy(rng.standard_normal(edges.num_edges))
    needless = {"noise_std": noise, "forcing_scale": source, "w_scale": weights}
    scalars = {name: _draw(model, name, rng, needless.get(name) is None) for name in SCALARS}
    own_rng = np.random.default_rng([seed, 2])
    drawn = draw_values(structure, _scales(structure.problem, scalars), x, own_rng, values or {})
    truth = structure.weights(weights_of(drawn["x"], scalars, edges.prior_weight), drawn)
    if weights is not None:
        truth = edges.per_edge(weights, is_truth=edges.directed)
    parameters = Parameters(truth, scalars, drawn)
    if noise is not None:
        signal = draw_path(structure, parameters, copy.deepcopy(rng)).states
        data.noise_std = scalars["noise_std"] = noise_by_rule(noise, signal)

    y, states, forcing = draw_path(structure, parameters, rng)
    for part in structure.parts:
        y = part.spoil(y, own_rng)
    data.y, data.true_state = y.T, states.T
    data.true_forcing = None if forcing is None else forcing.T
    data.true_weight, data.true_scalars = edges.per_column(truth), scalars
    data.true_values = {name: value for name, value in drawn.items() if name != "x"} or None
    if edges.directed and len(edges.edge_of[edges.edge_of >= 0].unique()) < edges.num_edges:
        # The input lists one direction only, and the truth has both.
        data.edge_index, data.true_weight, data.edge_weight = edges.edges, truth, edges.prior_weight
    return data


def draw_values(
    structure: Structure,
    scales: Scales,
    x: Tensor,
    rng: np.random.Generator,
    given: Mapping[str, Any],
) -> Values:
    """The parts' unknowns from their priors, but for those that are ``given``."""
    blocks, values = structure.blocks(scales), {"x": x}
    for name in given:
        check_choice("Each key of values", name, blocks)
    for name, block in blocks.items():
        values[name] = block.value(torch.from_numpy(rng.standard_normal(block.size)), values)
        if name in given:
            value = torch.as_tensor(given[name], dtype=torch.float64)
            if value.numel() not in (1, block.size):
                raise SettingError(
                    f"values[{name!r}] needs shape {list(block.shape)}; got {list(value.shape)}."
                )
            values[name] = value.flatten().expand(block.size).reshape(block.shape).clone()
    for part in structure.parts:
        values = part.draw(values, rng)
    return values


def draw_path(structure: Structure, parameters: Parameters, rng: np.random.Generator) -> Path:
    """Readings, states and forcing ``[columns, ...]`` for a problem from `_design`."""
    problem, process = structure.problem, structure.process(parameters)
    readings, size = structure.readings(parameters, problem.when), process.num_nodes
    if problem.source is not None:
        states = stationary_state(process, problem.source)
        return Path(readings.sample(states, rng), states, None)
    assert problem.initial_state is not None
    first = torch.nn.functional.pad(problem.initial_state, (0, process.state_size - size))
    if structure.changes is None:
        y, states, forcing = readings.simulate(process, problem.timeline, first, rng)
    else:
        (y, states), forcing = _by_periods(structure, parameters, first, rng), None
    return Path(y[1:], states[1:, :size], None if forcing is None else forcing[1:, :size])


def _by_periods(
    structure: Structure, parameters: Parameters, first: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Readings and states. Each period goes on from the last row of the one before."""
    problem, found = structure.problem, list[tuple[Tensor, Tensor]]()
    for number, rows in structure.segments(problem).items():
        own = problem.with_rows(rows | np.append(rows[1:], False))
        at = structure.in_segment(parameters, number)
        path = structure.readings(at, own.when).simulate(
            structure.process(at), own.timeline, first, rng
        )
        found.append((path.y[bool(found) :], path.states[bool(found) :]))
        first = path.states[-1:]
    return torch.cat([y for y, _ in found]), torch.cat([states for _, states in found])


def _design(data: Data, model: Model) -> Problem:
    """The problem before it has readings. A series starts at time 0, from zero by default."""
    design, size = copy.copy(data), data.num_nodes
    columns = data.source.size(1) if "source" in data else len(data.t)
    design.y = torch.zeros(size, columns, dtype=torch.float64)
    if "source" not in data and "initial_state" not in data:
        design.initial_state, design.initial_time = design.y[:, 0], 0.0
    return Problem.of(design, model.directed, bool(model.edge_model))


def _scales(problem: Problem, scalars: dict[str, Scalar]) -> Scales:
    """What the data's scales will roughly be, for the priors of the parts."""
    time = 1.0 if problem.is_stationary else float(problem.timeline.dt[1:].median())
    change = as_float(scalars["forcing_scale"]) * time**0.5
    zeros = problem.y.new_zeros(problem.y.size(1))
    return Scales(zeros, 2 * change, change, time, zeros + 1)


def _draw(model: Model, name: str, rng: np.random.Generator, needed: bool) -> Scalar:
    setting = getattr(model, name)
    if isinstance(setting, Prior):
        return setting.value_and_slope(rng.standard_normal())[0]
    if setting != "auto":
        return setting
    if needed and not (name == "w_scale" and model.normalization == "sym"):
        raise SettingError(
            f'{name}="auto" takes its scale from data, so it cannot be simulated; give {name} a '
            "number or a prior."
        )
    return 1.0


def _times(steps: int, dt: float, times: Any) -> np.ndarray:
    if times is None:
        check_count("steps", steps)
        check_number("dt", dt, above=0)
        return dt * np.arange(1.0, steps + 1)
    times = np.array(torch.as_tensor(times, dtype=torch.float64).numpy())
    if times.ndim != 1 or not len(times) or not (np.diff(times, prepend=0) > 0).all():
        raise SettingError("times must be positive and increasing, as the path starts at time 0.")
    return times


def _per_node(name: str, values: Any, size: int) -> Tensor:
    values = torch.as_tensor(values, dtype=torch.float64)
    if values.dim() not in (1, 2) or len(values) != size or not values.isfinite().all():
        raise DataError(
            f"{name} must be finite, with a row for each of the {size} nodes; got shape "
            f"{list(values.shape)}."
        )
    return values.reshape(size, -1)
