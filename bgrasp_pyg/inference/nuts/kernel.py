"""Pyro's NUTS, with a cheaper leapfrog step."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc.nuts import NUTS, _TreeInfo
from torch import Tensor

from bgrasp_pyg.inference.density import WithGradient
from bgrasp_pyg.inference.nuts.plain_numbers import LogWeight, on_plain_numbers

SITE = "u"
_SITES = (SITE,)
Point = dict[Any, Any]


class WhitenedNUTS(NUTS):
    """For one vector with unit mass. With leapfrog's `lengths` and no margin, it is Pyro's own.

    Pyro builds the trees and picks the draws. The leaf takes the gradient from ``log_density``
    directly, where Pyro would go through autograd. Vectors are NumPy's, and scalars are floats.

    Args:
        margin: A path counts as turning once the cosine between it and a momentum at its ends
            falls to this function of the step size. Pyro's is 0, which doubles a path that is a
            hair short of a U-turn.

    Attributes:
        leapfrogs: The steps taken so far.
        accepted: The sum of their probabilities of acceptance, since `advance` was last called.
    """

    sample, _build_tree = map(on_plain_numbers, (NUTS.sample, NUTS._build_tree))

    def __init__(
        self,
        log_density: Callable[[np.ndarray], tuple[float, np.ndarray]],
        margin: Callable[[float], float] = lambda _: 0.0,
        **settings: Any,
    ) -> None:
        def potential_fn(point: Point) -> Tensor:
            value, gradient = log_density(point[SITE].detach().numpy())
            return -WithGradient.apply(point[SITE], value, torch.from_numpy(gradient))

        super().__init__(potential_fn=potential_fn, adapt_mass_matrix=False, **settings)
        self.log_density, self.margin = log_density, margin
        self.leapfrogs, self.accepted = 0, 0.0

    @staticmethod
    def lengths(step: float) -> tuple[float, float]:
        """Of each kick to the momentum, and of the drift between the two.

        Leapfrog's are ``step / 2`` and ``step``. These agree with them to second order, and on a
        standard normal they make an exact rotation (Paeth 1986). So only the posterior's departure
        from that normal costs energy. Any lengths keep a step reversible and its volume whole.
        """
        return math.tan(step / 2), math.sin(step)

    def start_at(self, u: Tensor) -> None:
        self.initial_params = {SITE: u}
        self.setup(0)
        _, potential, gradient = self._fetch_from_cache()
        self._cache({SITE: u.detach().numpy()}, float(potential), {SITE: gradient[SITE].numpy()})

    def use_step_size(self, size: float) -> float:
        self._adapter.step_size = size
        return size

    def advance(self) -> tuple[np.ndarray, float, np.ndarray]:
        """The next draw, with the potential and its gradient there."""
        self.accepted = 0.0
        # A diverging trajectory overflows, which its energy then shows.
        with np.errstate(all="ignore"):
            self.sample(self.initial_params)
        point, potential, gradient = self._fetch_from_cache()
        return point[SITE], potential, gradient[SITE]

    @property
    def divergence_count(self) -> int:
        return len(self._divergences)

    def _sample_r(self, name: str) -> tuple[Point, Point]:
        momentum = torch.randn_like(self.initial_params[SITE]).numpy()
        return {SITE: momentum}, {_SITES: momentum}

    def _kinetic_energy(self, r_unscaled: Point) -> float:
        return r_unscaled[_SITES].dot(r_unscaled[_SITES]) / 2

    def _build_basetree(
        self,
        z: Point,
        r: Point,
        z_grads: Point,
        log_slice: float,
        direction: int,
        energy_current: float,
    ) -> _TreeInfo:
        self.leapfrogs += 1
        kick, drift = self.lengths(self.step_size if direction == 1 else -self.step_size)
        momentum = r[SITE] - kick * z_grads[SITE]
        position = z[SITE] + drift * momentum
        value, gradient = self.log_density(position)
        momentum += kick * gradient

        error = momentum.dot(momentum) / 2 - value - energy_current
        if math.isnan(error):
            error = math.inf
        end = ({SITE: position}, {SITE: momentum}, {_SITES: momentum}, {SITE: -gradient})
        proposal = (end[0], -value, end[3])
        r_sum, weight = {_SITES: momentum}, LogWeight(-error)
        diverging, accept = error > self._max_sliced_energy, np.exp(-max(error, 0.0))
        self.accepted += accept
        return _TreeInfo(*end, *end, *proposal, r_sum, weight, False, diverging, accept, 1)

    def _is_turning(self, r_left_unscaled: Point, r_right_unscaled: Point, r_sum: Point) -> bool:
        left, right = r_left_unscaled[_SITES], r_right_unscaled[_SITES]
        path = r_sum[_SITES] - (left + right) / 2
        least = self.margin(self.step_size) ** 2 * path.dot(path)
        return any(r.dot(path) <= math.sqrt(least * r.dot(r)) for r in (left, right))
