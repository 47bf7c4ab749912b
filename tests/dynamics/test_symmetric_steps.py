import pytest
import torch
from torch.testing import assert_close

from bgrasp_pyg.dynamics.process import Memory, Process

EDGES = torch.triu_indices(4, 4, 1)


@pytest.mark.parametrize("with_memory", [False, True])
@pytest.mark.parametrize(
    ("weights", "kappa"),
    [
        ([0.1, 0.5, 0.02, 1.0, 0.3, 0.7], 0.3),
        ([0.2] * 6, 0.3),  # A triple eigenvalue.
        ([0.0] * 6, 0.5),
        ([300.0, 0.5, 0.02, 1.0, 0.3, 0.7], 0.01),
        ([0.1, 0.5, 0.02, 1.0, 0.3, 0.7], 0.0),
    ],
)
def test_the_eigenbasis_gives_what_doubling_gives(weights, kappa, with_memory):
    def results(compiled):
        given = [weights, kappa, [1.0, 2.0, 0.5, 1.0], [3.0, 2.0, 0.7]]
        leaves = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in given]
        memory = Memory(*leaves[3]) if with_memory else None
        settings = {"scheme": "exact", "forcing_factor": leaves[2], "memory": memory}
        process = Process(EDGES, leaves[0], 4, kappa=leaves[1], **settings)
        matrices = torch.stack(process.transition([0.01, 1.0, 7.0], 0.0, compiled))
        probe = torch.arange(matrices.numel()).double().sin().view(matrices.shape)
        return matrices, *torch.autograd.grad((matrices * probe).sum(), leaves[: 3 + with_memory])

    assert_close(results(True), results(False), rtol=1e-5, atol=1e-6)
