"""Differentiable functions of a graph Laplacian."""

from bgrasp_pyg.nn.laplacian import dense_laplacian, sparse_laplacian
from bgrasp_pyg.nn.spectrum import Spectrum
from bgrasp_pyg.nn.whittle_matern import WhittleMatern, whittle_matern

__all__ = ["Spectrum", "WhittleMatern", "dense_laplacian", "sparse_laplacian", "whittle_matern"]
