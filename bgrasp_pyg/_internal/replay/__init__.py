"""Repeats a torch function's value and gradient from one recording of its operations.

On a graph of tens of nodes, autograd's bookkeeping takes longer than the arithmetic. A recording
keeps the mathematics written once, in torch. It holds the operations of `rules` and of `kernel`
only, with no branch on a value; any other function is refused, and stays with autograd.
"""

from bgrasp_pyg._internal.replay.recording import ValueAndGrad, by_autograd, kernel, record
from bgrasp_pyg._internal.replay.tape import NotReplayableError

__all__ = ["NotReplayableError", "ValueAndGrad", "by_autograd", "kernel", "record"]
