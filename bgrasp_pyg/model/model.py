"""The model's description."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch

from bgrasp_pyg._internal.checks import check_choice, check_count, check_number
from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.dynamics.process import SCHEMES
from bgrasp_pyg.dynamics.reactions import REACTIONS, ReactionFunction
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.edge_network import Trained
from bgrasp_pyg.model.priors import Prior, as_prior
from bgrasp_pyg.nn.validation import NORMALIZATIONS

Setting = float | Prior | str
"""A fixed number, a prior, or ``"auto"`` for a weak prior scaled to the data."""

SCALARS = (
    "kappa",
    "alpha",
    "w_mean",
    "w_scale",
    "spread",
    "beta",
    "psi",
    "gamma",
    "forcing_scale",
    "forcing_kappa",
    "forcing_alpha",
    "noise_std",
)
_MAY_BE_AUTO = ("kappa", "w_scale", "forcing_scale", "noise_std")
PER_NODE = ("decay", "forcing", "noise", "gain")
"""Those that ``per_node="auto"`` tries. A capacity would change what a weight means."""
_MAY_DIFFER = (*PER_NODE, "capacity")
# The fields that take "auto", and their values when switched off.
OPTIONAL: dict[str, Any] = {
    "per_node": (),
    "drivers": 0,
    "periods": (),
    **dict.fromkeys(("local_forcing", "memory", "bursts", "outliers"), False),
    "levels": "fixed",
    "slow_drivers": 0,
    "cycle_sources": (),
    "rounding": False,
    "delays": False,
}
_POSITIVE = ("alpha", "w_scale", "psi", "forcing_scale", "forcing_kappa")


@dataclass(frozen=True, kw_only=True)
class Model(Movable):
    """A stochastic reaction-diffusion process on a graph with unknown edge weights.

    ::

        x ~ N(0, I)          w = w_mean + w_scale * exp(spread * x)
        K = (kappa^2 I + L(w))^(alpha/2)
        series:    dF = -K F dt + beta R(F) dt + Gamma dW
        snapshots: K F = beta R(F) + source
        y = F + baseline + N(0, noise_std^2)

    Every scalar takes a number, which fixes it, or a prior, which has it inferred. The defaults
    suit data in any units. The parts from ``per_node`` to ``delays`` are off by default,
    and each takes ``"auto"`` to be kept only if the data ask for it; see `auto`.

    >>> Model(per_node=["gain"], drivers=1, periods=[24]).per_node
    ('gain',)

    Args:
        normalization: ``None`` for the Laplacian D - A, or ``"sym"`` for its symmetric form.
        kappa: Its square is each node's rate of decay, per unit of time, where alpha is 2.
        alpha: The smoothness of the operator.
        w_mean: A floor that is added to every weight.
        w_scale: The median weight, per unit of time.
        spread: The prior sd of the log-weights.
        beta: The strength of the reaction.
        psi: The SIS reaction's rate of infection.
        gamma: Its rate of recovery.
        forcing_scale: The sd of the random forcing, in units of the readings per root of time.
        forcing_kappa: The inverse range of Whittle-Matern forcing.
        forcing_alpha: Its smoothness.
        noise_std: The sd of the measurement noise, in units of the readings.
        reaction: ``"none"``, ``"sis"``, ``"linearized"``, or a function or module that acts
            on each state alone. A module's parameters that require a gradient are inferred.
        forcing: ``"white"`` for ``Gamma = forcing_scale * I``, or ``"whittle_matern"`` for
            ``forcing_scale * (forcing_kappa^2 I + L)^(-forcing_alpha/2)``.
        scheme: ``"explicit"``, ``"semi_implicit"``, ``"implicit"`` or ``"exact"``. ``"auto"``
            is exact for a linear drift, and implicit otherwise.
        clamp: Bounds applied after each step; ``True`` means ``(0, 1)``.
        noise_per_node: Infer a factor on ``noise_std`` for each node, with a fixed prior spread.
            ``per_node=["unpooled_noise"]`` is another way to say so.
        baseline: Infer a constant level for each node. ``"auto"`` does so unless the state's
            zero has a meaning: with a reaction, a clamp, a known first state or a source.
        per_node: Those of ``"decay"``, ``"forcing"``, ``"noise"``, ``"gain"`` and
            ``"capacity"`` that differ by node, each with an inferred spread.
        drivers: The number of common shocks, which reach many nodes at once as in a factor model.
        local_forcing: The shocks of nearby nodes are correlated, whatever the weights.
        memory: Part of the forcing is autocorrelated in time.
        bursts: Heavy tails: each row's one-step errors are Student-t. With
            ``"per_node"``, each cell's is so on its own.
        outliers: Spikes, stuck sensors and held readings are treated as gaps.
        periods: Of cycles in the readings, in the data's unit of time.
        levels: Each node's level is ``"fixed"``, differs ``"per_series"``, or is ``"drifting"``.
        slow_drivers: The number of slow signals that many nodes read, such as a trend.
        cycle_sources: The nodes through whose forcing the cycles enter, to travel along the
            edges. With none, all nodes share a cycle in their means.
        rounding: Each node's resolution is estimated, and its noise is at least that of rounding.
        delays: Each directed edge has a distribution of travel times, and a free steady gain.
        harmonics: The sinusoids per period. By default 2, or with ``periods="auto"`` as many as
            the data support.
        directed: ``True`` gives each direction of a pair its own weight, and ``"listed"`` keeps
            only the directions that the input lists.
        weights: ``"lognormal"``, or ``"sparse"`` for a prior under which most edges are absent.
            ``"auto"`` is sparse when there is no edge list.
        readings: ``"gaussian"``, or ``"counts"`` for Poisson readings of a log-rate.
        edge_model: ``"linear"``, or a module from the edges' features to log-weights, called as
            ``f(edge_attr)`` or ``f(x, edge_index, edge_attr)``. A ``spread`` of 1 is then inferred.
        weights_by: ``"series"``, or the times or dates at which a new segment starts. Each has its
            own weights and level of forcing.
        boundary: The nodes whose readings are given, such as the outdoors of a house.
        inputs: For each covariate that forces nodes, such as a heater's power, their names.
        inertia: Second-order dynamics with inferred damping, for networks that oscillate.
        parts: The names of your own registered parts.
    """

    normalization: str | None = None
    kappa: Setting = "auto"
    alpha: Setting = 2.0
    w_mean: Setting = 0.0
    w_scale: Setting = "auto"
    spread: Setting = 1.0
    reaction: str | ReactionFunction = "none"
    beta: Setting = 1.0
    psi: Setting = 2.5
    gamma: Setting = 1.0
    forcing: str = "white"
    forcing_scale: Setting = "auto"
    forcing_kappa: Setting = 1.0
    forcing_alpha: Setting = 4.0
    scheme: str = "auto"
    clamp: tuple[float, float] | bool | None = None
    noise_std: Setting = "auto"
    noise_per_node: bool = False
    baseline: bool | str = "auto"
    per_node: Sequence[str] | str = ()
    drivers: int | str = 0
    local_forcing: bool | str = False
    memory: bool | str = False
    bursts: bool | str = False
    outliers: bool | str = False
    periods: Sequence[float] | str = ()
    levels: str = "fixed"
    slow_drivers: int | str = 0
    cycle_sources: Sequence[str] | str = ()
    rounding: bool | str = False
    delays: bool | str = False
    harmonics: int | Sequence[int] | None = None
    directed: bool | str = False
    weights: str = "auto"
    readings: str = "gaussian"
    edge_model: str | torch.nn.Module | Trained | None = None
    weights_by: str | Sequence[float | str] | None = None
    boundary: Sequence[str] = ()
    inputs: Mapping[str, Sequence[str]] = field(default_factory=dict, hash=False)
    inertia: bool = False
    parts: Sequence[str] = ()

    @classmethod
    def auto(cls, **overrides: Any) -> "Model":
        """The model whose parts `fit` chooses from the data, except those in ``overrides``.

        >>> Model.auto(memory=False).undecided[:6]
        ['per_node', 'drivers', 'periods', 'local_forcing', 'bursts', 'outliers']
        """
        return cls(**{**dict.fromkeys(OPTIONAL, "auto"), **overrides})

    def __post_init__(self) -> None:
        checked = {name: _checked_scalar(name, getattr(self, name)) for name in SCALARS}
        vars(self).update(
            checked, reaction=_checked_reaction(self.reaction), clamp=_checked_clamp(self.clamp)
        )
        vars(self).update(_checked_parts(self))
        check_choice("normalization", self.normalization, NORMALIZATIONS)
        check_choice("forcing", self.forcing, ("white", "whittle_matern"))
        check_choice("scheme", self.scheme, ("auto", *SCHEMES))
        check_choice("baseline", self.baseline, ("auto", True, False))
        check_choice("noise_per_node", self.noise_per_node, (True, False))
        if self.scheme == "exact" and not self.has_linear_drift:
            raise SettingError(
                f'scheme="exact" needs a linear drift, but the reaction is {self.reaction!r}; '
                'use scheme="implicit".'
            )
        if self.kappa == 0 and not (isinstance(self.alpha, float) and self.alpha % 2 == 0):
            raise SettingError(
                f"kappa=0 has no finite gradient with alpha={self.alpha}; use kappa > 0, or "
                "alpha=2 or 4."
            )
        psi, gamma = self.psi, self.gamma
        dies_out = isinstance(psi, float) and isinstance(gamma, float) and psi <= gamma
        if self.reaction == "linearized" and dies_out:
            raise SettingError(
                f"The linearized reaction needs an endemic equilibrium, so psi > gamma; got "
                f"psi={psi} and gamma={gamma}."
            )

    @property
    def undecided(self) -> list[str]:
        """The parts that are left to ``"auto"``."""
        return [name for name in OPTIONAL if getattr(self, name) == "auto"]

    def with_parts_off(self) -> "Model":
        """Without the parts that are left to ``"auto"``."""
        return replace(self, **{name: OPTIONAL[name] for name in self.undecided})

    @property
    def states_per_node(self) -> int:
        """The node's own, and any for its velocity, its memory and its drifting level."""
        return 1 + self.inertia + bool(self.memory) + (self.levels == "drifting")

    @property
    def is_driven(self) -> bool:
        """Whether known values force the nodes."""
        return bool(self.boundary or self.inputs or self.delays is True)

    @property
    def has_linear_drift(self) -> bool:
        return self.reaction in ("none", "linearized") or self.beta == 0

    @property
    def effective_scheme(self) -> str:
        if self.scheme != "auto":
            return self.scheme
        return "exact" if self.has_linear_drift else "implicit"

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `Model` accepts back. A user's code appears as ``"custom"``."""
        plain = {each.name: getattr(self, each.name) for each in fields(self)}
        plain.update({k: v.to_dict() for k, v in plain.items() if isinstance(v, Prior)})
        plain.update({k: list(v) for k, v in plain.items() if isinstance(v, tuple)})
        plain["inputs"] = {name: list(nodes) for name, nodes in self.inputs.items()}
        if callable(self.reaction):
            plain["reaction"] = "custom"
        if not isinstance(self.edge_model, str | None):
            plain["edge_model"] = "custom"
        if isinstance(self.clamp, tuple):
            plain["clamp"] = [bound if math.isfinite(bound) else None for bound in self.clamp]
        return plain


def _checked_parts(model: Model) -> dict[str, Any]:
    """Checks the fields that switch parts on, and gives their lists as tuples."""
    for name in ("local_forcing", "memory", "outliers", "rounding", "delays"):
        check_choice(name, getattr(model, name), (True, False, "auto"))
    check_choice("bursts", model.bursts, (True, False, "per_node", "auto"))
    check_choice("directed", model.directed, (True, False, "listed"))
    check_choice("weights", model.weights, ("auto", "lognormal", "sparse"))
    check_choice("readings", model.readings, ("gaussian", "counts"))
    check_choice("levels", model.levels, ("fixed", "per_series", "drifting", "auto"))
    for name in ("drivers", "slow_drivers"):
        if getattr(model, name) != "auto":
            check_count(name, getattr(model, name), least=0)
    check_choice("inertia", model.inertia, (True, False))
    if not isinstance(model.inputs or {}, Mapping):
        raise SettingError(
            "inputs must give each covariate's nodes, as in {heater: [kitchen]}; got "
            f"{model.inputs!r}."
        )
    lists: dict[str, Any] = {
        "parts": _listed(model.parts),
        "boundary": _names(model.boundary),
        "inputs": {str(k): _names(v) for k, v in (model.inputs or {}).items() if _names(v)},
    }
    if isinstance(model.edge_model, torch.nn.Module):
        lists["edge_model"] = copy.deepcopy(model.edge_model).cpu().double().eval()
    elif not isinstance(model.edge_model, Trained):
        check_choice("edge_model", model.edge_model or None, (None, "linear"))
    if not (isinstance(model.weights_by, str) and model.weights_by == "series"):
        starts = [s if isinstance(s, int | float) else str(s) for s in _listed(model.weights_by)]
        lists["weights_by"] = tuple(starts) or None
    if model.cycle_sources != "auto":
        lists["cycle_sources"] = _names(model.cycle_sources)
        if lists["cycle_sources"] and model.periods in ((), [], "auto"):
            raise SettingError("cycle_sources needs cycles; give their lengths as periods.")
    if (per_node := _listed(model.per_node)) != ("auto",):
        for name in per_node:
            check_choice("Each of per_node", name, (*_MAY_DIFFER, "unpooled_noise"))
        lists["noise_per_node"] = model.noise_per_node or "unpooled_noise" in per_node
        lists["per_node"] = tuple(name for name in _MAY_DIFFER if name in per_node)
    if (periods := _listed(model.periods)) != ("auto",):
        for period in periods:
            check_number("Each of periods", period, above=0)
        if len(set(periods)) < len(periods):
            raise SettingError(f"periods must all differ; got {list(periods)}.")
        lists["periods"] = tuple(map(float, periods))
    for count in (harmonics := _listed(model.harmonics)):
        check_count("harmonics", count)
    if len(harmonics) > 1 and len(harmonics) != len(periods):
        raise SettingError(
            f"harmonics must be one count, or one for each period; got {list(harmonics)}."
        )
    lists["harmonics"] = harmonics if len(harmonics) > 1 else (*harmonics, None)[0]
    return {"per_node": "auto", "periods": "auto", **lists}


def _names(value: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(str, _listed(value))))


def _listed(value: Any) -> tuple:
    if value is None or value is False:
        return ()
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _checked_scalar(name: str, value: Any) -> Setting:
    if isinstance(value, Mapping | torch.distributions.Distribution):
        value = as_prior(name, value)
    if isinstance(value, Prior):
        return value
    if isinstance(value, str) and value == "auto" and name in _MAY_BE_AUTO:
        return value
    check_number(name, value, least=0, above=0 if name in _POSITIVE else -math.inf)
    return float(value)


def _checked_reaction(reaction: Any) -> str | ReactionFunction:
    if isinstance(reaction, torch.nn.Module):
        return copy.deepcopy(reaction).cpu().double().eval()
    if not callable(reaction):
        reaction = "none" if reaction is None else reaction
        check_choice("reaction", reaction, REACTIONS)
    return reaction


def _checked_clamp(clamp: Any) -> tuple[float, float] | None:
    if clamp is None or isinstance(clamp, bool):
        return (0.0, 1.0) if clamp else None
    try:
        low, high = clamp
        bounds = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        bounds = (math.nan, math.nan)
    if not bounds[0] < bounds[1]:
        raise SettingError(f"clamp must be true, false or [low, high], low < high; got {clamp!r}.")
    return bounds
