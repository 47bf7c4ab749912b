"""The collapsed likelihood in the Laplacian's eigenbasis."""

from bgrasp_pyg.likelihood.spectral.solver import Spectral

__all__ = ["Spectral"]
