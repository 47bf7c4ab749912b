"""Seeded data sets with a known truth."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from bgrasp_pyg.checks import check_choice, check_count, check_number
from bgrasp_pyg.dynamics.paths import make_stepper
from bgrasp_pyg.dynamics.reactions import Scalar
from bgrasp_pyg.dynamics.stationary import stationary_state
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.limits import check_cell_count
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.model import SCALARS, Model
from bgrasp_pyg.model.parameters import Parameters, make_process
from bgrasp_pyg.model.priors import Prior

NOISE_RULES = ("paper", "rms")
_COPIED = ("edge_index", "edge_weight", "node_names", "pos", "outline")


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
) -> Data:
    """Draws weights, a path and readings from ``model``.

    Args:
        graph: A ``Data`` with ``edge_index`` and ``num_nodes``.
        model: Its scalars must be numbers or priors; those with priors are drawn.
        steps, dt: Readings at ``dt, 2 dt, ...``. Or give increasing positive ``times``.
        initial_state: ``[N]``, the state at time 0, which the result then states as known.
            Without it the path starts from zero, and the result does not say so.
        source: ``[N]`` or ``[N, snapshots]``, for stationary snapshots instead of a series.
        weights: The true weights, aligned with ``edge_index``; by default a draw from the prior.
        noise: ``"paper"`` or ``"rms"`` sets the noise from the signal (see `noise_by_rule`), and
            the result states it as known. By default it is the model's ``noise_std``.

    Returns:
        A ``Data`` for `fit`, with ``true_weight``, ``true_state``, ``true_scalars`` and, for a
        series, ``true_forcing``.
    """
    check_count("seed", seed, least=0)
    rng = np.random.default_rng(seed)
    structure = Graph.of(graph, graph.num_nodes)
    size = structure.num_nodes
    x = torch.from_numpy(rng.standard_normal(structure.num_edges))
    needless = {"noise_std": noise, "forcing_scale": source, "w_scale": weights}
    scalars = {name: _draw(model, name, rng, needless.get(name) is None) for name in SCALARS}
    if weights is None:
        factor = 1.0 if structure.prior_weight is None else structure.prior_weight
        truth = scalars["w_mean"] + scalars["w_scale"] * factor * torch.exp(scalars["spread"] * x)
    else:
        truth = structure.per_edge(weights)
    process = make_process(structure, model, Parameters(truth, scalars))
    data = Data(num_nodes=size, **{name: graph[name] for name in _COPIED if name in graph})

    if source is not None:
        data.source = _per_node("source", source, size)
        states = stationary_state(process, data.source.T)
    else:
        data.t = torch.from_numpy(_times(steps, dt, times))
        check_cell_count(size, len(data.t))
        first = torch.zeros(1, size, dtype=torch.float64)
        if initial_state is not None:
            first = _per_node("initial_state", initial_state, size).T[:1]
            data.initial_state, data.initial_time = first[0], 0.0
        forcing = torch.from_numpy(rng.standard_normal((len(data.t) + 1, size)))
        timeline = Timeline.of(np.append(0.0, data.t.numpy()))
        states = make_stepper(process, timeline).run(first, forcing)[1:]
        data.true_forcing = forcing[1:].T

    if noise is not None:
        data.noise_std = scalars["noise_std"] = noise_by_rule(noise, states)
    errors = scalars["noise_std"] * torch.from_numpy(rng.standard_normal(tuple(states.shape)))
    data.y, data.true_state = (states + errors).T, states.T
    data.true_weight, data.true_scalars = structure.per_column(truth), scalars
    return data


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
