"""Pyro's NUTS: the method, one chain, the kernel and the worker processes."""

from bgrasp_pyg.inference.nuts.method import NUTS

__all__ = ["NUTS"]
