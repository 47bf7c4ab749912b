"""Symmetric block arrowhead matrices, which hold the curvature of a log density.

A dense head is joined to each of some dense leaves through a few of its coordinates, the border.
The leaves are not joined to each other. Any other coordinate has a diagonal entry only.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

DIFFERENCE_STEP = 1e-6
# A slope this small is the rounding error of a difference.
_LEAST_SLOPE = 1e-8
_ENTRIES_AT_ONCE, _MANY_ENTRIES = 2**18, 30


class Leaf(NamedTuple):
    """The coordinates ``places [n]``, their ``matrix [n, n]``, and ``cross [n, border]``."""

    places: np.ndarray
    matrix: np.ndarray
    cross: np.ndarray


def _none() -> np.ndarray:
    return np.zeros(0, dtype=int)


@dataclass(frozen=True)
class Arrowhead:
    """Attributes:
    diagonal: ``[dim]``. It counts only at the coordinates in neither the head nor a leaf.
    head, matrix: The head's coordinates ``[P]``, and its matrix ``[P, P]``.
    border: Places in ``head``.
    """

    diagonal: np.ndarray
    head: np.ndarray = field(default_factory=_none)
    matrix: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    border: np.ndarray = field(default_factory=_none)
    leaves: Sequence[Leaf] = ()

    @property
    def joined(self) -> np.ndarray:
        """The coordinates of the head and the leaves, in order."""
        return np.sort(np.concatenate([self.head, *(leaf.places for leaf in self.leaves)]))

    def entries(self) -> np.ndarray:
        """The whole diagonal."""
        entries = self.diagonal.copy()
        for places, matrix, *_ in [(self.head, self.matrix), *self.leaves]:
            entries[places] = matrix.diagonal()
        return entries

    def plus(self, diagonal: np.ndarray) -> "Arrowhead":
        def raised(matrix: np.ndarray, places: np.ndarray) -> np.ndarray:
            matrix = matrix.copy()
            matrix.flat[:: len(matrix) + 1] += diagonal[places]
            return matrix

        leaves = [leaf._replace(matrix=raised(leaf.matrix, leaf.places)) for leaf in self.leaves]
        matrix = raised(self.matrix, self.head)
        return replace(self, diagonal=self.diagonal + diagonal, matrix=matrix, leaves=leaves)

    def with_rows(self, places: np.ndarray, rows: np.ndarray) -> "Arrowhead":
        """With ``rows [count, dim]`` for the head's ``places``, which join the border."""
        own, matrix = np.searchsorted(self.head, places), self.matrix.copy()
        matrix[own], matrix[:, own] = rows[:, self.head], rows[:, self.head].T
        matrix[np.ix_(own, own)] = (rows[:, places] + rows[:, places].T) / 2
        leaves = [
            leaf._replace(cross=np.hstack([leaf.cross, rows[:, leaf.places].T]))
            for leaf in self.leaves
        ]
        return replace(self, matrix=matrix, border=np.append(self.border, own), leaves=leaves)

    def without_leaves(self) -> "Arrowhead":
        """The same matrix with one dense head, whose coordinates are in order."""
        joined = self.joined
        head, matrix = np.searchsorted(joined, self.head), np.zeros((len(joined),) * 2)
        matrix[np.ix_(head, head)] = self.matrix
        for leaf in self.leaves:
            own, border = np.searchsorted(joined, leaf.places), head[self.border]
            matrix[np.ix_(own, own)] = leaf.matrix
            matrix[np.ix_(own, border)], matrix[np.ix_(border, own)] = leaf.cross, leaf.cross.T
        return Arrowhead(self.diagonal, joined, matrix)

    def pulled_back(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        point: np.ndarray,
        head: np.ndarray,
        groups: Sequence[np.ndarray],
    ) -> "Arrowhead":
        """``J' M J``, for the Jacobian J at ``point`` of a map into this matrix's coordinates.

        ``function`` takes rows of points. Each of ``groups`` must move its own leaf alone, so that
        one difference serves a coordinate of every group. Other coordinates get a zero diagonal.
        """
        slopes = _slopes(function, point, head[:, None])
        width = max(map(len, groups), default=0)
        together = np.array([np.pad(g, (0, width - len(g)), "edge") for g in groups], dtype=int).T
        of_groups, to_head = _slopes(function, point, together), slopes[:, self.head]
        matrix = _times(to_head, np.ascontiguousarray(_times(to_head, self.matrix).T))
        reached = np.concatenate([self.head[self.border], *(leaf.places for leaf in self.leaves)])
        border = np.unique(slopes[:, reached].nonzero()[0])
        of_border, leaves = slopes[border], []
        to_border, corner = of_border[:, self.head[self.border]], np.zeros((len(border),) * 2)
        for leaf, places in zip(self.leaves, groups, strict=True):
            own, side = of_groups[: len(places)][:, leaf.places], of_border[:, leaf.places]
            through = (to_border @ leaf.cross.T).T
            cross = (side @ leaf.matrix).T + through
            corner += side @ cross + (side @ through).T
            leaves.append(Leaf(places, own @ (own @ leaf.matrix).T, own @ cross))
        matrix[np.ix_(border, border)] += corner
        return Arrowhead(np.zeros(len(point)), head, matrix, border, leaves)


def _times(matrix: sparse.csc_array, dense: np.ndarray) -> np.ndarray:
    """The rows with many entries, but not all, form dense blocks, for which BLAS is far faster."""
    rows = matrix.tocsr()
    counts = np.diff(rows.indptr)
    is_full = (counts > _MANY_ENTRIES) & (counts < rows.shape[1] / 4)
    product, full = (rows * ~is_full[:, None]).tocsr(), rows[np.flatnonzero(is_full)]
    product.eliminate_zeros()
    product, used = product @ dense, np.unique(full.indices)
    product[is_full] = full[:, used].toarray() @ dense[used]
    return product


def _slopes(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, moves: np.ndarray
) -> sparse.csc_array:
    """A row of the function's slopes for each row of coordinates in ``moves``."""
    value, count = function(point[None].copy()), max(_ENTRIES_AT_ONCE // len(point), 1)
    least, found = _LEAST_SLOPE * DIFFERENCE_STEP * np.abs(value), []
    for first in range(0, len(moves), count):
        chosen = moves[first : first + count]
        points = np.repeat(point[None], len(chosen), axis=0)
        points[np.arange(len(chosen))[:, None], chosen] += DIFFERENCE_STEP
        changes = function(points) - value
        rows, columns = np.nonzero(np.abs(changes) > least)
        found.append((changes[rows, columns] / DIFFERENCE_STEP, first + rows, columns))
    data, rows, columns = map(
        np.concatenate, zip((np.zeros(0), _none(), _none()), *found, strict=True)
    )
    return sparse.csc_array((data, (rows, columns)), shape=(len(moves), value.shape[1]))
