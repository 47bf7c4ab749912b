"""The frequencies of the sine transform over several series, or one rank's share of them."""

import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.linalg.sine_transform import first_column, sine_transform


class Frequencies(Movable):
    """Each series has as many frequencies as its span has rows. F of them are held here.

    Args:
        spans: The rows of each series that are transformed.
        starts: The first row of each series, which has no row before it.
        index, count: Which of how many even shares to hold.

    Attributes:
        lengths: The distinct lengths of the spans, with the number of series of each.
        series: ``[F]``, the series of each frequency.
        columns: ``[F]``, its place among the frequencies of all ``lengths``, laid end to end.
        first: ``[F, 1]``, the transform of a unit in the first row of each span.
    """

    def __init__(self, spans: list[slice], starts: Tensor, index: int = 0, count: int = 1) -> None:
        sizes = torch.tensor([span.stop - span.start for span in spans])
        lengths, kinds, counts = sizes.unique(return_inverse=True, return_counts=True)
        series = torch.arange(len(spans)).repeat_interleave(sizes)
        orders = torch.arange(len(series)) - (sizes.cumsum(0) - sizes)[series]
        series, orders = series.tensor_split(count)[index], orders.tensor_split(count)[index]
        columns = (lengths.cumsum(0) - lengths)[kinds[series]] + orders
        like = torch.zeros((), dtype=torch.float64)
        first = torch.cat([first_column(length, like) for length in lengths.tolist()])

        self.lengths = dict(zip(lengths.tolist(), counts.tolist(), strict=True))
        self.starts, device = starts, starts.device
        self.series, self.columns = series.to(device), columns.to(device)
        self.kinds, self.first = kinds.to(device), first[columns, None].to(device)
        numbers, held = series.unique_consecutive(return_counts=True)
        self.pieces = [
            (spans[number], slice(int(own[0]), int(own[-1]) + 1))
            for number, own in zip(numbers.tolist(), orders.split(held.tolist()), strict=True)
        ]

    def transform(self, rows: Tensor) -> Tensor:
        """From ``[rows, C]`` in time to ``[F, C]``."""
        found = [sine_transform(_rows(rows, span), own) for span, own in self.pieces]
        return found[0] if len(found) == 1 else torch.cat([rows[:0], *found])

    def with_lag(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The transforms of the rows, and of the row before each within its series."""
        return self.transform(rows), self.transform(rows.roll(1, 0).index_fill_(0, self.starts, 0))

    def inverse(self, transformed: Tensor, like: Tensor) -> Tensor:
        """Back in time, with zeros outside the spans. It needs every frequency."""
        rows = torch.zeros_like(like)
        sizes = [own.stop for _, own in self.pieces]
        for (span, _), own in zip(self.pieces, transformed.split(sizes), strict=True):
            rows[span] = sine_transform(own)
        return rows

    def first_rows(self, transformed: Tensor) -> Tensor:
        """``[series, C]``: these frequencies' terms of the first row in time of each span."""
        if len(self.starts) == 1:
            return self.first.T @ transformed
        total = transformed.new_zeros(len(self.starts), transformed.size(1))
        return total.index_add(0, self.series, self.first * transformed)

    def plus_first_rows(self, transformed: Tensor, rows: Tensor) -> Tensor:
        """Adds ``rows [series, C]`` to the first row in time of each span."""
        if len(self.starts) == 1:
            return transformed.addmm(self.first, rows)
        return transformed.addcmul(self.first, rows[self.series])


def _rows(values: Tensor, span: slice) -> Tensor:
    """A slice's gradient is a copy, so the whole is not sliced."""
    return values if span.stop - span.start == len(values) else values[span]
