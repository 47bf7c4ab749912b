"""From one vector with a standard normal prior to the model's parameters."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.reactions import Scalar, make_reaction
from bgrasp_pyg.errors import DataError, GraphError, SettingError
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.model import SCALARS, Model
from bgrasp_pyg.model.priors import LogNormal, Prior
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales
from bgrasp_pyg.movable import Movable

NOISE_FACTOR_SIGMA = 0.7
# Prior sds, in units of the signal's size.
BASELINE_SD = 2.0
FIRST_STATE_SD = 3.0


@dataclass(frozen=True)
class Parameters:
    """One value of everything. ``baseline`` and ``noise_factor`` are per channel."""

    weights: Tensor
    scalars: dict[str, Scalar]
    baseline: Tensor | None = None
    noise_factor: Tensor | None = None


def make_process(graph: Graph, model: Model, parameters: Parameters) -> Process:
    scalars = parameters.scalars
    reaction = "none" if model.beta == 0 else model.reaction
    return Process(
        graph.edges,
        parameters.weights,
        graph.num_nodes,
        model.normalization,
        scalars["kappa"],
        scalars["alpha"],
        make_reaction(reaction, scalars["beta"], scalars["psi"], scalars["gamma"]),
        scalars["forcing_scale"],
        scalars["forcing_kappa"],
        scalars["forcing_alpha"] if model.forcing == "whittle_matern" else 0.0,
        model.effective_scheme,
        model.clamp if isinstance(model.clamp, tuple) else None,
    )


class Layout(Movable):
    """Lays a model's unknowns out in a position vector, and settles its ``"auto"`` settings.

    Attributes:
        blocks: Where each unknown sits: ``x``, the inferred scalars, ``baseline`` and
            ``noise_factor``.
        time_powers: For the automatic priors that hold a rate, the p in the factor
            ``time^(-p / alpha)`` still to be applied. Empty unless alpha is inferred.
        first_mean, first_sd: The prior of a first state that is not known.
    """

    def __init__(self, problem: Problem, model: Model) -> None:
        self.graph, self.model = problem.graph, model
        self.scales = scales = Scales.of(problem)
        self.edge_factor = _edge_factor(problem.graph)
        self.has_baseline = _has_baseline(problem, model)
        self.time_powers: dict[str, float] = {}
        if model.noise_std == 0:
            raise SettingError("noise_std=0 can be simulated but not fitted; use a small number.")

        settings = {name: self._settle(name, problem) for name in SCALARS}
        unused = _unused_scalars(problem, model)
        self.priors = {
            name: value
            for name, value in settings.items()
            if isinstance(value, Prior) and name not in unused
        }
        self.fixed = {
            name: value.value_and_slope(0.0)[0] if isinstance(value, Prior) else value
            for name, value in settings.items()
            if name not in self.priors
        }

        channels = problem.y.size(1)
        sizes = {
            "x": 0 if model.spread == 0 else problem.graph.num_edges,
            **dict.fromkeys(self.priors, 1),
            "baseline": channels * self.has_baseline,
            "noise_factor": channels * model.noise_per_node,
        }
        self.blocks: dict[str, slice] = {}
        self.dim = 0
        for name, size in sizes.items():
            if size:
                self.blocks[name] = slice(self.dim, self.dim + size)
                self.dim += size

        # The level of a node without readings may lie anywhere among the others'.
        unobserved = problem.y.isnan().all(0) * scales.level.std(correction=0)
        self.baseline_sd = BASELINE_SD * (scales.signal + unobserved)
        self.first_mean = problem.y.new_zeros(problem.graph.num_nodes)
        self.first_sd = FIRST_STATE_SD * scales.signal
        if problem.observation_operator is not None:
            gain = float(problem.observation_operator.norm(dim=1).mean())
            offset = 0.0 if self.has_baseline else float(scales.level.abs().max())
            self.first_sd = (self.first_sd + offset) / gain
        elif not self.has_baseline:
            self.first_mean = scales.level
            self.first_sd += float(unobserved.max())

    def unpack(self, position: Tensor) -> Parameters:
        """The parameters at ``position [..., dim]``. Leading dimensions carry through."""
        blocks = self.blocks
        scalars: dict[str, Scalar] = dict(self.fixed)
        for name, prior in self.priors.items():
            scalars[name] = prior.value(position[..., blocks[name].start])
        for name, power in self.time_powers.items():
            scalars[name] = scalars[name] * self.scales.time ** (-power / scalars["alpha"])

        if "x" in blocks:
            weights = _affine(0.0, scalars["spread"], position[..., blocks["x"]]).exp()
        else:
            weights = position.new_ones(*position.shape[:-1], self.graph.num_edges)
        if self.edge_factor is not None:
            weights = weights * self.edge_factor
        baseline = noise_factor = None
        if "baseline" in blocks:
            baseline = self.scales.level + self.baseline_sd * position[..., blocks["baseline"]]
        if "noise_factor" in blocks:
            noise_factor = torch.exp(NOISE_FACTOR_SIGMA * position[..., blocks["noise_factor"]])
        weights = _affine(scalars["w_mean"], scalars["w_scale"], weights)
        return Parameters(weights, scalars, baseline, noise_factor)

    def process(self, parameters: Parameters) -> Process:
        return make_process(self.graph, self.model, parameters)

    def _settle(self, name: str, problem: Problem) -> float | Prior:
        setting = getattr(self.model, name)
        if not isinstance(setting, str):
            return setting
        scales = self.scales
        if name == "noise_std":
            if problem.noise_std is not None:
                return float(problem.noise_std.mean())
            if problem.noise_cov is not None:
                return float(problem.noise_cov.diagonal().sqrt().mean())
            if not (
                problem.is_stationary
                or ((problem.y - scales.level).abs() > 1e-14 * scales.level.abs()).any()
            ):
                raise DataError(
                    "No node's readings ever change, so their noise cannot be inferred; check the "
                    "series, or give noise_std a number."
                )
            return LogNormal(0.25 * scales.change, 1.0)
        if name == "forcing_scale":
            return LogNormal(scales.change / math.sqrt(scales.time), 1.5)
        if name == "kappa":
            return self._rate_prior(name, 0.3, 1.0, power=1)
        if self.model.normalization == "sym" or self.graph.num_edges == 0:
            return 1.0
        total = self.graph.num_edges if self.edge_factor is None else float(self.edge_factor.sum())
        return self._rate_prior(name, 0.4 * self.graph.num_nodes / (2 * total), 2.0, power=2)

    def _rate_prior(self, name: str, median: float, sigma: float, power: int) -> Prior:
        """K is a rate, so kappa^2 and the weights scale as time^(-2 / alpha)."""
        if isinstance(self.model.alpha, float):
            return LogNormal(median * self.scales.time ** (-power / self.model.alpha), sigma)
        self.time_powers[name] = power
        return LogNormal(median, sigma)


def _affine(shift: Scalar, scale: Scalar, values: Tensor) -> Tensor:
    """``shift + scale * values`` along the last dimension, skipping what would do nothing."""
    if isinstance(scale, Tensor):
        values = values * scale[..., None]
    elif scale != 1:
        values = values * scale
    if isinstance(shift, Tensor):
        return values + shift[..., None]
    return values + shift if shift else values


def _edge_factor(graph: Graph) -> Tensor | None:
    weight = graph.prior_weight
    if weight is not None and (weight == 0).any():
        name = graph.edge_names()[int((weight == 0).nonzero()[0])]
        raise GraphError(
            f"Edge {name!r} has weight 0, which cannot centre a prior; give it a small positive "
            "weight or remove it."
        )
    return weight


def _has_baseline(problem: Problem, model: Model) -> bool:
    if model.baseline != "auto":
        return bool(model.baseline)
    anchored = problem.is_stationary or problem.initial_state is not None
    return not (anchored or model.clamp or model.reaction != "none")


def _unused_scalars(problem: Problem, model: Model) -> set[str]:
    unused = set()
    if model.reaction == "none":
        unused |= {"beta"}
    if model.reaction not in ("sis", "linearized"):
        unused |= {"psi", "gamma"}
    if model.forcing == "white" or problem.is_stationary:
        unused |= {"forcing_kappa", "forcing_alpha"}
    if problem.is_stationary:
        unused |= {"forcing_scale"}
    if problem.graph.num_edges == 0:
        unused |= {"w_mean", "w_scale", "spread"}
    return unused
