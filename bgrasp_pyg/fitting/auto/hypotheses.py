"""Tests of parts from one fit: Wald's for a part that is in the model, Rao's for one that is not.

Each gives about the log Bayes factor that a further fit would find. For coordinates z with a
standard normal prior and a Gaussian posterior N(m, C), that factor against z = 0 is
``m' C^-1 m / 2 + log det C / 2`` (Dickey 1971).
"""

import math

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from bgrasp_pyg.inference.curvature import uses_information
from bgrasp_pyg.inference.mode import Mode
from bgrasp_pyg.inference.preconditioner import Preconditioner
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parts.cycles import Cycles
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.readings.student import student_log_density
from bgrasp_pyg.statespace.update import gaussian_log_density

_POOLED = {
    "decay": "decay_factor",
    "forcing": "forcing_factor",
    "noise": "noise_factor",
    "gain": "gain",
    "levels": "level",
}
# Each of these scalars squared is a variance that is zero without its part.
_VARIANCES = {"local_forcing": "local_scale", "memory": "memory_scale", "levels": "level_scale"}
# In the prior's sds: a variance too faint to move the mode, and the times at which memory is tried.
_FAINT, _MEMORY_TIMES = -3.0, (0.0, 2.0)
_WINDOWS = {"memory": (1, 2, 4, 8, 16), "levels": (16, 64, 256)}


def wald_gains(layout: Layout, mode: Mode) -> dict[str, float]:
    """That of drivers is the weakest one's. With no information matrix there are none."""
    if not uses_information(mode.density, False):
        return {}
    root, position = mode.conditional or mode.preconditioner(), mode.position.numpy()
    names, gains = layout.structure.names, {}
    for name, block in _POOLED.items():
        if name in names and block in layout.blocks:
            places, spread = np.r_[layout.blocks[block]], position[layout.blocks[f"{name}_spread"]]
            # Each series' levels are a leaf of their own.
            leaves = places.reshape(-1, layout.part_blocks[block].shape[-1])
            own = sum(_bayes_factor(position[leaf], root.covariance(leaf)) for leaf in leaves)
            gains[name] = own - float(spread @ spread) / 2
    for name in {"drivers", "slow_drivers"} & set(names):
        block = name.replace("drivers", "loadings")
        places = np.r_[layout.blocks[block]].reshape(layout.part_blocks[block].shape)
        left, sizes, right = np.linalg.svd(position[places], full_matrices=False)
        weakest = np.kron(np.eye(len(places)), right[-1])
        covariance = weakest @ root.covariance(places.ravel()) @ weakest.T
        # The data see the square of a loading, which is half as many sds from zero.
        gains[name] = _bayes_factor(left[:, -1] * sizes[-1] / 2, covariance)
    for name, scalar in _VARIANCES.items():
        if scalar in layout.blocks:
            variance = root.variances()[layout.blocks[scalar].start]
            information = max(1 / variance - 1, 0) / (2 * _sigma(layout, scalar)) ** 2
            gains[name] = float(information + math.log(variance)) / 2
    return gains


def harmonic_gains(density: Likelihood, point: Tensor) -> dict[float, np.ndarray]:
    """For each period, what each of its harmonics gains. ``point`` need not be their mode."""
    cycles = next(part for part in density.layout.structure.parts if isinstance(part, Cycles))
    leaves = density.information(point, False).leaves[-len(cycles.waves) :]
    gradient = density.value_and_grad(point)[1].numpy()
    gains: dict[float, dict[int, float]] = {}
    for (period, order), (places, matrix, _) in zip(cycles.waves.values(), leaves, strict=True):
        covariance = np.linalg.inv(matrix)
        mean = point.numpy()[places] + covariance @ gradient[places]
        own = gains.setdefault(period, {})
        own[order] = _bayes_factor(mean, covariance)
    return {
        period: np.array([own.get(order, 0.0) for order in range(1, max(own) + 1)])
        for period, own in gains.items()
    }


def variance_score(density: Likelihood, point: Tensor, part: str, enough: float) -> float:
    """The largest standard score for a part's variance at zero, or the first that is enough."""
    layout, best, name = density.layout, -math.inf, _VARIANCES[part]
    scale, times = layout.blocks[name].start, [layout.blocks.get(f"{part}_time")]
    held = [time.start for time in times if time is not None]
    rate, point = 2 * _sigma(layout, name), point.clone()
    for value in _MEMORY_TIMES[: 1 + len(held)]:
        point[scale], point[held] = _FAINT, value
        gradient, flat = density.value_and_grad(point)[1].numpy(), np.zeros(len(point))
        gradient[scale], flat[scale] = gradient[scale] + _FAINT, 1e-6 - 1
        spreads = [of.scale for of in density.geometry.scaled]
        root = Preconditioner.of(density.information(point, False).plus(flat), held=held + spreads)
        estimate = 1 + rate * root.newton_step(gradient)[scale]
        best = max(best, estimate / (rate * math.sqrt(root.variances()[scale])))
        if best > enough:
            break
    return best


def predictable_share(errors: Tensor, part: str) -> float:
    """About the nats a reading that a second time scale at each node could gain: half the share of
    the whitened errors' variance that their own past explains, over that ``part``'s windows."""
    values = errors.clamp(-3 * errors.std(), 3 * errors.std()).numpy()
    sums, rows = np.cumsum(np.vstack([0 * values[:1], values[:-1]]), axis=0), np.arange(len(values))
    past = np.stack([(sums - sums[(rows - window).clip(0)]).ravel() for window in _WINDOWS[part]])
    pulls = past @ values.ravel()
    return float(pulls @ np.linalg.lstsq(past @ past.T, pulls)[0] / np.square(values).sum()) / 2


def cycle_forcing(layout: Layout, position: Tensor) -> Tensor:
    """``[N, 2 waves]``: the forcing to which the nodes' fitted cycles would be the response."""
    cycles = next(part for part in layout.structure.parts if isinstance(part, Cycles))
    parameters = layout.unpack(position)
    coefficients = cycles.coefficients(parameters.all_values)
    if "gain" in parameters.values:
        coefficients = coefficients / parameters.values["gain"][:, None]
    return cycles.forcing_for(layout.process(parameters).operator, coefficients)


def tail_gains(errors: Tensor) -> dict[bool | str, float]:
    """For each value of ``bursts``, from whitened one-step errors ``[rows, channels]``."""
    squares, cells = errors**2, errors.numel()
    gaussian = float(gaussian_log_density(float(cells), cells * math.log(squares.mean()), cells))

    def gain(groups: Tensor, size: int) -> float:
        def loss(logs: np.ndarray) -> float:
            degrees, variance = torch.from_numpy(np.exp(logs))
            each = student_log_density(2 + degrees, groups / variance, groups.new_tensor(size))
            return cells * logs[1] / 2 - float(each.sum()) + (logs[0] - math.log(6)) ** 2 / 2

        found = optimize.minimize(
            loss, [2.0, 0.0], method="Nelder-Mead", options={"fatol": 0.1, "xatol": 0.1}
        )
        return -float(found.fun) - gaussian

    return {False: 0.0, True: gain(squares.sum(1), errors.size(1)), "per_node": gain(squares, 1)}


def further_drivers(errors: Tensor) -> list[float]:
    """About the gain of each eigenvalue of the whitened errors' correlation that lies past the edge
    of white noise's (Marchenko and Pastur 1967). Clipping keeps a single error from making one."""
    clipped, (rows, size) = errors.clamp(-3 * errors.std(), 3 * errors.std()).numpy(), errors.shape
    values = np.linalg.eigvalsh(clipped.T @ clipped)[::-1]
    ratios = values[values > (1 + math.sqrt(size / rows)) ** 2 * values.mean()] / values.mean()
    return (rows / 2 * (ratios - 1 - np.log(ratios)) - size).tolist()


def _bayes_factor(mean: np.ndarray, covariance: np.ndarray) -> float:
    return float(mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1]) / 2


def _sigma(layout: Layout, name: str) -> float:
    prior = layout.part_blocks[name].prior
    assert isinstance(prior, LogNormal)
    return prior.sigma
