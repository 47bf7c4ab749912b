"""Coordinates in which the posterior of the weights, and of other sizes, is close to a Gaussian."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
from torch import Tensor

from bgrasp_pyg._internal.geometry import Exponential
from bgrasp_pyg._internal.sizes import VERY_SLOW_GRADIENT
from bgrasp_pyg.inference.curvature import DIFFERENCE_STEP, fits_in_matrix, uses_information
from bgrasp_pyg.inference.density import Evaluator, LogDensity, geometry_of
from bgrasp_pyg.inference.mode import Mode
from bgrasp_pyg.inference.optimize import maximize
from bgrasp_pyg.inference.transforms.base import Transform, Transformed
from bgrasp_pyg.inference.transforms.pooling import PartialCentring
from bgrasp_pyg.inference.transforms.quantiles import Quantiles
from bgrasp_pyg.inference.transforms.shear import scalar_places
from bgrasp_pyg.inference.transforms.variances import Saturation, ShortTail
from bgrasp_pyg.inference.transforms.weights import Softplus, log_sizes

# A knee is this many of the likelihood's sds of its weight, with the other unknowns held.
_KNEE = 1.5
_LEAST_INFORMATION = 1e-4
# A guess that is too wide does less harm than one that is too narrow.
_WIDENING = 1.15
# An estimate this many sds above zero is an edge.
_CLEAR = 2.5
# In nats.
_EVIDENCE_ERROR = 3.0
_REVERSED_POWERS = (-0.5, -1.0)
_X_GRID = np.linspace(-14, 10, 121)
PriorGradient = Callable[[Tensor], Tensor]


def reparameterized(
    density: LogDensity, mode: Tensor, device: str = "cpu", climbs: bool = True
) -> tuple[LogDensity, Tensor]:
    """The density with its weights in `Softplus` or `Quantiles` coordinates, and its mode there."""
    geometry = geometry_of(density)
    if not (geometry.exponential or geometry.saturating) or geometry.prior_gradient is None:
        return density, mode
    found = Mode.at(density, mode)
    found.update_curvature(device)
    transforms: list[Transform] = []
    scales: dict[int, float] = {}
    for of in geometry.exponential:
        if of.has_modes and _is_dense(found):
            transform, centre = _quantiles(found, of, geometry.prior_gradient, device)
            transforms.append(transform)
            scales |= {} if of.scale is None else {of.scale: centre / of.rate}
        else:
            transforms.append(_softplus(found, of, geometry.prior_gradient))
    found.reparameterize([*transforms, *found.density.transforms])
    if has_moved := any(isinstance(transform, Quantiles) for transform in transforms):
        for of in geometry.exponential:  # The medians, as the old mode chose a side for each edge.
            found.point[of.block] = 0.0
    for place, value in scales.items():
        found.point[place] = value
    if climbs and not has_moved and _is_dense(found) and uses_information(density, False):
        _climb_by_evidence(found, device)
    elif climbs:
        if has_moved or not _is_dense(found):
            found.update_curvature(device)
        # With every absent edge at its median, the joint mode would call all edges absent and
        # raise their scale to match. So the scale keeps its value.
        maximize(found, device, held=list(scales))
    if geometry.saturating and _is_dense(found):
        if fits_in_matrix(density, density.num_parameters):
            _saturate(found, device)
        else:
            _shorten_tails(found)
    return found.density, found.point


def _climb_by_evidence(mode: Mode, device: str) -> None:
    """Goes to the mode in these coordinates, unless that costs evidence.

    `Softplus` draws the mode toward small weights. Where they trade off against the scalars, the
    ridge can narrow that way faster than the density rises, and its highest point then holds next
    to none of the mass. So the mode is drawn the other way, for as long as the evidence grows.
    """
    if mode.density.nominal_seconds > VERY_SLOW_GRADIENT:
        # The marginal likelihood is expensive, and with the scalars fixed no ridge needs checking.
        maximize(mode, device, 2, held=scalar_places(mode.density))
        return
    mode.value = Evaluator(mode.density, device)(mode.point)[0]
    least = mode.log_evidence - _EVIDENCE_ERROR
    if _steps_up(mode, 1.0, 1, least, device):
        _steps_up(mode, 1.0, 14, least, device)
        return
    for power in _REVERSED_POWERS:
        if not _steps_up(mode, power, 3, mode.log_evidence + _EVIDENCE_ERROR / 3, device):
            return


def _steps_up(mode: Mode, power: float, epochs: int, least: float, device: str) -> bool:
    """With the Jacobian of `Softplus` to a ``power``. It stays if the evidence is too low."""
    own, trial = mode.density, copy.copy(mode)
    tempered = [replace(t, power=power) if isinstance(t, Softplus) else t for t in own.transforms]
    trial.density = Transformed(own.density, tempered)
    maximize(trial, device, epochs)
    trial.density, trial.value = own, Evaluator(own, device)(trial.point)[0]
    trial.update_curvature(device)
    if is_taken := trial.log_evidence >= least:
        vars(mode).update(vars(trial))
    return is_taken


def _is_dense(mode: Mode) -> bool:
    return mode.curvature is not None and len(mode.curvature.head) > 0


def _saturate(mode: Mode, device: str) -> None:
    """Puts `Saturation` in the place of those blocks' `PartialCentring`."""
    # An inverse power has its plateau among the large values, and says nothing of small ones.
    every = mode.density.geometry.saturating
    if not (sizes := [of for of in every if of.spread > 0 or mode.point[of.block].min() > 1]):
        return
    blocks, transforms = [of.block for of in sizes], mode.density.transforms
    others = [
        t for t in transforms if not (isinstance(t, PartialCentring) and t.of.block in blocks)
    ]
    mode.update_curvature(device, is_precise=True)
    mode.reparameterize(others)
    assert mode.curvature is not None
    gradient = Evaluator(mode.density, device)(mode.point)[1].numpy()
    given = (mode.point, gradient, mode.curvature.matrix, uses_information(mode.density, True))
    mode.curvature = None
    mode.reparameterize([Saturation.at(sizes, *given), *others])


def _shorten_tails(mode: Mode) -> None:
    assert mode.curvature is not None
    own, curvature = mode.density, mode.curvature.entries().copy()
    for centring in (t for t in own.transforms if isinstance(t, PartialCentring)):
        curvature[centring.of.block] *= centring.precisions(mode.point)[1].numpy()
    if sizes := [of for of in own.geometry.saturating if of.spread > 0]:
        tail = ShortTail.at(sizes, mode.position, curvature)
        mode.density = Transformed(own.density, [*own.transforms, tail])


def _softplus(mode: Mode, of: Exponential, prior_gradient: PriorGradient) -> Softplus:
    assert mode.curvature is not None
    position, curvature = mode.position[: mode.density.num_parameters], mode.curvature.entries()
    slope, bend = _prior_derivatives(position, of, prior_gradient)
    # With l = spread * x = log w, minus the likelihood's l'' is (w / sd)^2 - l'. At the mode, its
    # slope is minus the prior's.
    information = (curvature[of.block] - bend) / of.spread**2 - slope / of.spread
    if uses_information(mode.density, False):
        information = (curvature[of.block] - of.precision) / of.spread**2
    logs = log_sizes(of, position.numpy())
    if not _is_dense(mode):  # That diagonal is an estimate, so its errors are pooled.
        information = _pooled(information, np.exp(logs))
    return Softplus(of, logs + np.log(_KNEE / np.sqrt(information.clip(_LEAST_INFORMATION))))


def _quantiles(
    mode: Mode, of: Exponential, prior_gradient: PriorGradient, device: str
) -> tuple[Quantiles, float]:
    """Each weight's likelihood is a Gaussian, with the edges that are clearly there left free.

    Also gives the typical log size of an edge that is there.
    """
    assert mode.curvature is not None
    position = mode.position[: mode.density.num_parameters]
    slope, bend = _prior_derivatives(position, of, prior_gradient)
    pull = (Evaluator(mode.density, device)(mode.point)[1].numpy()[of.block] - slope) / of.spread
    # The likelihood's information about each w / its present value.
    places = np.searchsorted(mode.curvature.head, np.r_[of.block])
    block = mode.curvature.matrix[np.ix_(places, places)]
    if uses_information(mode.density, False):
        information = (block - of.precision * np.eye(len(block))) / of.spread**2
    else:
        information = (block - np.diag(bend)) / of.spread**2 + np.diag(pull)
    own, logs = information.diagonal(), log_sizes(of, position.numpy())
    marginal = 1 / np.linalg.pinv(information + np.eye(len(own))).diagonal() - 1
    marginal = np.where(own > 0, marginal.clip(own / 10, own), 0).clip(_LEAST_INFORMATION**2)
    weights = np.exp(logs)
    estimates = weights * (1 + (pull / marginal).clip(-6 * marginal**-0.5, 6 * marginal**-0.5))

    # The joint mode may call every edge absent, at a scale to match. The clear edges know better.
    centre, is_clear = (
        logs[0] - of.spread * float(position[of.block.start]),
        estimates > _CLEAR * weights / np.sqrt(marginal),
    )
    if of.scale is not None and is_clear.sum() >= 3:
        centre = float(np.log(estimates[is_clear]).mean())
    slopes, moved = [], position * 0
    for x in _X_GRID:
        moved[of.block] = x
        slopes.append(prior_gradient(moved)[of.block].numpy())
    grid, sds = of.spread * _X_GRID + centre, _WIDENING * weights / np.sqrt(marginal)
    log_prior = scipy.integrate.cumulative_trapezoid(np.transpose(slopes), _X_GRID, initial=0)
    return Quantiles.fitted(of, grid, log_prior, estimates, sds), centre


def _prior_derivatives(
    position: Tensor, of: Exponential, prior_gradient: PriorGradient
) -> tuple[np.ndarray, np.ndarray]:
    """The log prior's slope in each x, and minus its second derivative."""
    nudged = position.clone()
    nudged[of.block] += DIFFERENCE_STEP
    slope, later = (prior_gradient(p)[of.block].numpy() for p in (position, nudged))
    return slope, (slope - later) / DIFFERENCE_STEP


def _pooled(information: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``(w / sd)^2``, with one sd for the weights of each twentieth by size."""
    pooled = np.empty_like(information)
    for group in np.array_split(np.argsort(weights), min(20, len(weights))):
        pooled[group] = weights[group] ** 2 * information[group].sum() / (weights[group] ** 2).sum()
    return pooled
