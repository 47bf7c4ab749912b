"""The collapsed likelihood of a large graph."""

from bgrasp_pyg.likelihood.sparse.solver import PROBES, TOLERANCE, Sparse

__all__ = ["PROBES", "TOLERANCE", "Sparse"]
