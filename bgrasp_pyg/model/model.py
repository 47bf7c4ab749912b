"""The model's description."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch

from bgrasp_pyg.checks import check_choice, check_number
from bgrasp_pyg.dynamics.process import SCHEMES
from bgrasp_pyg.dynamics.reactions import REACTIONS, ReactionFunction
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.priors import Prior, as_prior
from bgrasp_pyg.movable import Movable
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
    suit data in any units.

    Args:
        normalization: ``None`` for D - A, or ``"sym"``.
        reaction: ``"none"``, ``"sis"``, ``"linearized"``, or a componentwise function or module.
        forcing: ``"white"`` for ``Gamma = forcing_scale * I``, or ``"whittle_matern"`` for
            ``forcing_scale * (forcing_kappa^2 I + L)^(-forcing_alpha/2)``.
        scheme: ``"explicit"``, ``"semi_implicit"``, ``"implicit"`` or ``"exact"``. ``"auto"``
            is exact for a linear drift, and implicit otherwise.
        clamp: Bounds applied after each step; ``True`` means ``(0, 1)``.
        noise_per_node: Infer a factor on ``noise_std`` for each node.
        baseline: Infer a constant level for each node. ``"auto"`` does so unless the state's
            zero has a meaning: with a reaction, a clamp, a known first state or a source.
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

    def __post_init__(self) -> None:
        checked = {name: _checked_scalar(name, getattr(self, name)) for name in SCALARS}
        vars(self).update(
            checked, reaction=_checked_reaction(self.reaction), clamp=_checked_clamp(self.clamp)
        )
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
    def has_linear_drift(self) -> bool:
        return self.reaction in ("none", "linearized") or self.beta == 0

    @property
    def effective_scheme(self) -> str:
        if self.scheme != "auto":
            return self.scheme
        return "exact" if self.has_linear_drift else "implicit"

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `Model` accepts back. A user's reaction appears as ``"custom"``."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        plain.update({k: v.to_dict() for k, v in plain.items() if isinstance(v, Prior)})
        if callable(self.reaction):
            plain["reaction"] = "custom"
        if isinstance(self.clamp, tuple):
            plain["clamp"] = [bound if math.isfinite(bound) else None for bound in self.clamp]
        return plain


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
        return copy.deepcopy(reaction).double().eval().requires_grad_(False)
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
