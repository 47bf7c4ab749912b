"""The symmetric square root of a covariance that may be singular."""

import torch
from torch import Tensor


def square_root(covariance: Tensor) -> Tensor:
    """``[..., n, n]``. Unlike Cholesky's factor, it changes little when the covariance does."""
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt().unsqueeze(-2) @ vectors.mT
