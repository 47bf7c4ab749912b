"""The drivers' shocks on the sparse path, integrated out by Woodbury's identity per frequency."""

import numpy as np
import torch
from torch import Tensor


class DriverShocks:
    """Each frequency's residual is ``r = U' f + N(0, V)``, with standard normal shocks f.

    Args:
        directions: U, ``[rank, N]``.
        information: ``U V^-1 U'``, ``[frequencies, rank, rank]``.
        pulls: ``U V^-1 r``, ``[frequencies, rank]``.
    """

    def __init__(self, directions: Tensor, information: Tensor, pulls: Tensor) -> None:
        identity = torch.eye(len(directions), dtype=pulls.dtype, device=pulls.device)
        self.directions, self.root = directions, torch.linalg.cholesky(identity + information)
        self.whitened = torch.linalg.solve_triangular(self.root, pulls[..., None], upper=False)

    def log_ratio(self) -> Tensor:
        """The log likelihood with the drivers, less that without."""
        return self.whitened.square().sum() / 2 - self.root.diagonal(dim1=1, dim2=2).log().sum()

    def kicks(self, rng: np.random.Generator | None) -> Tensor:
        """``[frequencies, N]``: a draw of the drivers' shocks given the readings, or their mean."""
        whitened = self.whitened
        if rng is not None:
            whitened = whitened + whitened.new_tensor(rng.standard_normal(tuple(whitened.shape)))
        shocks = torch.linalg.solve_triangular(self.root.mT, whitened, upper=True)[..., 0]
        return shocks @ self.directions
