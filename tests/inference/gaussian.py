import numpy as np
import torch

from bgrasp_pyg.errors import NumericalError


class Gaussian:
    """A correlated, badly scaled density with known moments. It fails where x[0] > ``wall``."""

    needs_weights = False
    exponential_coordinate = None

    def __init__(self, dim=6, wall=np.inf):
        rng = np.random.default_rng(0)
        root = (np.eye(dim) + 0.3 * rng.standard_normal((dim, dim)) / dim**0.5) * np.geomspace(
            0.1, 1, dim
        )[:, None]
        self.mean = torch.from_numpy(np.append(0, rng.standard_normal(dim - 1)))
        self.covariance = torch.from_numpy(root @ root.T)
        self.sd, self.precision = self.covariance.diag().sqrt(), self.covariance.inverse()
        self.dim = self.num_parameters = dim
        self.blocks, self.wall = {"head": slice(0, dim // 2), "tail": slice(dim // 2, dim)}, wall

    def value_and_grad(self, position):
        if position[0] > self.wall:
            raise NumericalError("Past the wall.")
        gradient = self.precision @ (self.mean - position)
        return float(gradient @ (position - self.mean)) / 2, gradient

    def record(self, position, rng):
        return {"state": position.numpy()}

    def for_sampling(self, position):
        return self, position
