"""What Student-t one-step errors do to the information (Lange, Little and Taylor 1989).

For a group of p errors with v degrees of freedom, whose covariance moves by the whitened M::

    F[a, b] = k tr(M_a M_b) / 2 - tr(M_a) tr(M_b) / (2 (v + p + 2))       k = (v + p) / (v + p + 2)
    F[a, v] = -tr(M_a) / ((v + p) (v + p + 2))

A group is a row, or under ``bursts=per_node`` a cell.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.readings.student import Student
from bgrasp_pyg.statespace.innovations import Innovations
from bgrasp_pyg.statespace.whittle import Information


@dataclass(frozen=True)
class Tails:
    """``degrees`` is ``None`` for Gaussian errors.

    Attributes:
        size: p.
        leverage: How much more one error tells of its effect on others than a Gaussian one would.
            Large errors tell more, unless the next one is large too. So for cells it is measured.
            For rows it is 1, which holds where storms last, and is otherwise a lower bound.
    """

    degrees: Tensor | None = None
    size: int = 1
    leverage: float = 1.0

    @classmethod
    def of(
        cls,
        readings: Readings,
        channels: int,
        errors: Callable[[Innovations], Tensor] | None,
        form: Innovations,
    ) -> "Tails":
        if not isinstance(readings, Student):
            return cls()
        if not readings.by_cell or errors is None:
            return cls(readings.degrees, 1 if readings.by_cell else channels)
        squares, degrees = (errors(form) @ form.whitener.T) ** 2, readings.degrees
        leverage = float((squares[:-1] * (degrees + 1) / (degrees + squares[1:])).mean())
        return cls(degrees, 1, max(leverage, 1.0))

    @property
    def location(self) -> float:
        """k, the factor on the information about the mean."""
        return 1.0 if self.degrees is None else float(1 - 2 / (self.degrees + self.size + 2))

    def information(self, gaussian: Information) -> Tensor:
        """Per row. With heavy tails it has a last coordinate, the degrees of freedom.

        It overwrites ``gaussian``.
        """
        if self.degrees is None:
            return gaussian.matrix
        v, p, k, slopes = self.degrees, self.size, self.location, gaussian.variances
        traces = slopes.unflatten(0, (-1, p)).sum(1)
        # The leverage does not count for an error's own variance. With one, p is 1.
        scalar = 1 / (2 * (v + p + 2)) + k * (self.leverage - 1) / 2
        matrix = gaussian.matrix.addmm_(
            traces.T, traces, beta=k * self.leverage, alpha=-float(scalar)
        )
        own = (torch.polygamma(1, v / 2) - torch.polygamma(1, (v + p) / 2)) / 4
        own = own - p * (v + p + 4) / (2 * v * (v + p) * (v + p + 2))
        matrix = torch.block_diag(matrix, len(traces) * own)
        matrix[-1, :-1] = matrix[:-1, -1] = -traces.sum(0) / ((v + p) * (v + p + 2))
        return matrix
