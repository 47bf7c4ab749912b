"""A recording against autograd, at a point other than its own."""

import numpy as np
import pytest
import torch

from bgrasp_pyg._internal.replay import NotReplayableError, by_autograd, record
from bgrasp_pyg.linalg.inverse import invert

INDEX = torch.tensor([3, 0, 3])
TALL = torch.linspace(0.1, 1, 400).double()[:, None]
FUNCTIONS = {
    "broadcasts": lambda m: (m[:, None] / (2 + m.T[:, :1]) - (1 - m[0]) * m[1, 2]).transpose(0, 1),
    "powers": lambda m: m**2 + m.sqrt() + m.rsqrt() + m**-1.5 + 1 / -m,
    "functions": lambda m: m.expm1() + m.log1p() + m.T.sigmoid() + m.lgamma() + m.logaddexp(m[0]),
    "long arrays": lambda m: (TALL * m[0]).T.exp().log1p(),
    "sums": lambda m: m.sum(0) * m.mean(-1, keepdim=True) + m.view(2, 2, 4).sum((0, 1)) * m.sum(),
    "products": lambda m: (m.T @ m @ m.T)[::2] @ m[0] + m[1].dot(m[:, 1]) + (m.T @ m.T)[0, 0],
    "batches": lambda m: m.view(2, 2, 4).mT @ m.view(2, 2, 4),
    "diagonals": lambda m: m.diagonal().diag() * m + (m == m[0, 0]),
    "indices": lambda m: m.index_add(1, INDEX, m.index_select(0, INDEX).T).roll(1, 0),
    "replacements": lambda m: m.index_copy(0, INDEX[:2], m[1:3] ** 2).index_fill(1, INDEX, 2.0),
    "joins": lambda m: torch.stack([torch.cat([m[:0], m.T, m[1:]]), m[:1].expand(7, 4)]),
    "kernels": lambda m: invert(m.T @ m + m.sum(0).diag())[0] * invert(m @ m.T)[1],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_value_and_gradient(name):
    def function(point):
        values = FUNCTIONS[name](point.view(4, 4)) ** 2
        return (values * torch.arange(values.numel()).double().cos().view(values.shape)).sum()

    first, *others = 0.2 + torch.rand(3, 16).double()
    recording = record(function, first)
    for point in others:
        (value, gradient), expected = recording(point.numpy()), by_autograd(function, point)
        assert value == pytest.approx(expected[0], rel=1e-11)
        np.testing.assert_allclose(gradient, expected[1], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sum() * (1 if x[0] > 0 else 2),
        lambda x: x.sin().sum(),
        lambda x: (2 * x).add_(1).sum(),
    ],
)
def test_what_cannot_be_repeated_is_refused(function):
    with pytest.raises(NotReplayableError):
        record(function, torch.ones(3).double())
