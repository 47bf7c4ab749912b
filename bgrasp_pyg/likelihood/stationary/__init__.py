"""The likelihood of stationary snapshots."""

from bgrasp_pyg.likelihood.stationary.solver import Stationary

__all__ = ["Stationary"]
