"""Stochastic EM (Celeux and Diebolt 1985): when a search for the mode draws its gaps anew."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from bgrasp_pyg.inference.density import Imputing

_SECONDS, _ROUNDS_PER_SHARE = 10.0, 60


@dataclass
class StochasticEM:
    """It draws the gaps before each round of a search, until the mode has stopped following them.

    Attributes:
        is_active: Whether the next round gets a new draw.
        last_shift: The nats that the last draw gave the search to gain.
    """

    gaps: Imputing
    is_active: bool = True
    last_shift: float = math.inf

    def impute(self, position: Tensor, seed: int | list[int]) -> None:
        if self.is_active:
            self.gaps.redraw(position, np.random.default_rng(seed))

    def observe(self, shift: float, negligible: float) -> None:
        """Stops once a draw's ``shift`` is Monte Carlo noise, or has stopped shrinking."""
        # A new draw moves each unknown by about its share of missing information.
        noise = self.gaps.missing_share * self.gaps.dim
        self.is_active = max(noise, negligible) < shift < self.last_shift / 2
        self.last_shift = shift

    def rounds_for_final_mode(self, seconds_per_round: float) -> float:
        """EM creeps where much is missing, by steps smaller than its noise, so it needs more."""
        affordable = _SECONDS / (seconds_per_round + self.gaps.redraw_seconds)
        return min(_ROUNDS_PER_SHARE * self.gaps.missing_share, affordable)
