"""Errors whose message names a cause and a remedy. The command line shows them as one line."""


class BgraspError(Exception):
    """Base of every error that the package raises on purpose."""


class GraphError(BgraspError, ValueError):
    """The graph is not a valid undirected, non-negatively weighted graph."""


class DirectionError(GraphError):
    """An edge of an undirected graph lacks its reverse, or has another weight than that."""


class DataError(BgraspError, ValueError):
    """The readings are missing, unreadable or ambiguous."""


class SettingError(BgraspError, ValueError):
    """A setting is impossible, alone or together with another."""


class LimitError(BgraspError):
    """The problem is past a stated limit, or past the machine's memory."""


class StorageError(BgraspError):
    """A result or checkpoint cannot be written or read."""


class WorkerError(BgraspError):
    """A process that ran chains failed or died."""


class NumericalError(BgraspError, ArithmeticError):
    """A computation failed. Samplers count this as a divergence."""


class UnstableStepError(NumericalError):
    """An explicit step is too long for the operator."""


class ConvergenceError(NumericalError):
    """An iterative solver did not reach its tolerance."""


class ConvergenceWarning(UserWarning):
    """A fit ended without converging. Its summary says why."""
