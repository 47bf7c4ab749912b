import re

import numba
import numpy as np

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg.likelihood import laplacian_kernels


def test_a_kernel_holds_its_own_copy_of_those_it_calls(tmp_path, monkeypatch):
    """A shared copy would round differently after a compilation than after a cache hit."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    callee = compiled(laplacian_kernels.weight_gradient.py_func)

    @compiled
    def caller(matrix, edges, weights, normalized):
        return callee(matrix, matrix, edges, weights, normalized)

    assert caller(np.eye(2), np.array([[0], [1]]), np.ones(1), False) == [2.0]
    code = caller.inspect_llvm(caller.signatures[0])
    assert not re.search(r"call .*@_ZN\w*weight_gradient", code)
