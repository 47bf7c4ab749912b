import pytest
import torch
from scipy.fft import dst
from torch.testing import assert_close

from bgrasp_pyg.linalg.sine_transform import first_column, sine_transform


@pytest.mark.parametrize("length", [1, 7, 300, 301, 512])
def test_value_and_gradient_are_scipys(length):
    def expected(rows):
        return torch.from_numpy(dst(rows.detach().numpy(), type=1, norm="ortho", axis=0))

    rows, weights = torch.randn(2, length, 3).double()
    transformed = sine_transform(rows.requires_grad_())
    assert_close(transformed, expected(rows), atol=1e-11, rtol=0)
    assert_close(torch.autograd.grad(transformed, rows, weights)[0], expected(weights))
    assert_close(first_column(length, rows), expected(torch.eye(length).double())[0])
