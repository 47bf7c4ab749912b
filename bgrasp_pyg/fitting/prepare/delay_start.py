"""A start for a model with delays, whose density has a mode for each repeat of a cycle.

The delays start at the measured lags, which lie in the right mode. But while everything else is
far from fitted, the search takes long steps, and can jump to a delay that is a day longer. So the
other unknowns are fitted first.
"""

import numpy as np
from torch import Tensor

from bgrasp_pyg.inference.optimize import find_mode
from bgrasp_pyg.likelihood.base import Likelihood

_ROUNDS = 5


def delay_start(density: Likelihood) -> Tensor:
    """The density's own start, improved with any delays held where they are."""
    start = density.start()
    if "delay" not in density.blocks:
        return start
    held = np.arange(density.dim)[density.blocks["delay"]]
    return find_mode(density, start, most_rounds=_ROUNDS, held=held).mode.position
