"""Differentiable functions of a graph Laplacian."""

import importlib
from typing import TYPE_CHECKING, Any

from bgrasp_pyg.nn.laplacian import dense_laplacian, sparse_laplacian
from bgrasp_pyg.nn.spectrum import Spectrum
from bgrasp_pyg.nn.whittle_matern import whittle_matern

if TYPE_CHECKING:
    from bgrasp_pyg.nn.layer import WhittleMatern

__all__ = ["Spectrum", "WhittleMatern", "dense_laplacian", "sparse_laplacian", "whittle_matern"]


def __getattr__(name: str) -> Any:
    """The layer needs PyG, which takes seconds to load, and which chain workers seldom need."""
    if name != "WhittleMatern":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.layer").WhittleMatern
