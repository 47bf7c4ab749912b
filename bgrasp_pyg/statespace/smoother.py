"""The states given all readings, from a filter's gradient (Durbin and Koopman 2002).

The gradient r[t] of the log likelihood in a row's input gives its smoothed noise, ``Q r[t]``.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.compiled import as_array
from bgrasp_pyg.statespace.kernels import propagate
from bgrasp_pyg.statespace.system import Filtered, StateSpace


def smooth(
    system: StateSpace,
    run_filter: Callable[[StateSpace], Filtered],
    rng: np.random.Generator | None = None,
) -> Tensor:
    """``[rows, n]``: an exact draw of the states, or without ``rng`` their mean."""
    timeline, pushes, y = system.timeline, system.pushes, system.y
    variances = torch.cat([system.variance, system.first_variance[None]])

    def by_own(matrices: Tensor, rows: Tensor) -> Tensor:
        firsts = rows[timeline.starts] @ matrices[-1]
        return timeline.multiply(matrices[:-1], rows).index_copy(0, timeline.starts, firsts)

    if rng is not None:
        # A draw from the prior, plus the smoothed mean of what it leaves unexplained.
        values, vectors = torch.linalg.eigh(variances)
        roots = values.clamp_min(0).sqrt()[..., None] * vectors.mT
        pushes = pushes + by_own(roots, y.new_tensor(rng.standard_normal(tuple(pushes.shape))))
        errors = y.new_tensor(rng.standard_normal(tuple(y.shape)))
        if system.correlation is not None:
            errors = errors @ torch.linalg.cholesky(system.correlation).T
        y = y - errors * system.noise.sqrt()
    with torch.enable_grad():
        point = pushes.detach().requires_grad_()
        offsets, first = point.index_fill(0, timeline.starts, 0), point[timeline.starts]
        filtered = run_filter(replace(system, offsets=offsets, first_mean=first, y=y))
        (pulls,) = torch.autograd.grad(filtered.rest - filtered.squares.sum() / 2, point)
    arrays = map(as_array, (system.decay, timeline.index, pushes + by_own(variances, pulls)))
    return y.new_tensor(propagate(*arrays))
