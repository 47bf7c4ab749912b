"""Pyro's NUTS, with a cheaper leapfrog step."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro.infer.mcmc.nuts import NUTS, _TreeInfo
from torch import Tensor

from bgrasp_pyg.inference.density import WithGradient

SITE = "u"
_SITES = (SITE,)
Point = dict[Any, Tensor]


class WhitenedNUTS(NUTS):
    """For one vector with unit mass. It draws what Pyro's own class draws from the same seed.

    Pyro builds the trees, picks the draws and adapts the step size. Only the leaf differs: it
    takes the gradient from ``potential`` directly, where Pyro would go through autograd.

    Attributes:
        leapfrogs: The steps taken so far.
    """

    def __init__(
        self, potential: Callable[[Tensor], tuple[float, Tensor]], **settings: Any
    ) -> None:
        def potential_fn(point: Point) -> Tensor:
            return WithGradient.apply(point[SITE], *potential(point[SITE].detach()))

        super().__init__(potential_fn=potential_fn, adapt_mass_matrix=False, **settings)
        self.potential = potential
        self.leapfrogs = 0

    @property
    def last_potential(self) -> tuple[float, Tensor]:
        """The potential and its gradient at the latest draw."""
        _, value, gradient = self._fetch_from_cache()
        return float(value), gradient[SITE]

    @property
    def divergence_count(self) -> int:
        return len(self._divergences)

    def _build_basetree(
        self,
        z: Point,
        r: Point,
        z_grads: Point,
        log_slice: Tensor,
        direction: int,
        energy_current: Tensor,
    ) -> _TreeInfo:
        self.leapfrogs += 1
        step = self.step_size if direction == 1 else -self.step_size
        momentum = torch.add(r[SITE], z_grads[SITE], alpha=-step / 2)
        position = torch.add(z[SITE], momentum, alpha=step)
        potential, gradient = self.potential(position)
        momentum.add_(gradient, alpha=-step / 2)

        error = potential + float(momentum.dot(momentum)) / 2 - float(energy_current)
        if math.isnan(error):
            error = math.inf
        accept = math.exp(-max(error, 0.0))
        scalars = position.new_tensor([potential, -error, accept]).unbind()
        end = ({SITE: position}, {SITE: momentum}, {_SITES: momentum}, {SITE: gradient})
        proposal = (end[0], scalars[0], end[3])
        diverging = error > self._max_sliced_energy
        return _TreeInfo(*end, *end, *proposal, end[2], scalars[1], False, diverging, scalars[2], 1)

    def _is_turning(self, r_left_unscaled: Point, r_right_unscaled: Point, r_sum: Point) -> bool:
        left, right = r_left_unscaled[_SITES], r_right_unscaled[_SITES]
        path = torch.add(r_sum[_SITES], left + right, alpha=-0.5)
        return float(left.dot(path)) <= 0 or float(right.dot(path)) <= 0
