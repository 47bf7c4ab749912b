"""A root R of a curvature's inverse, ``R R' = M^-1``: the step ``R u`` has the curvature I in u."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack

from bgrasp_pyg.linalg.arrowhead import Arrowhead, Leaf

LEAST_CURVATURE = 0.25
"""A quarter of the prior's. Away from a clean mode, a Hessian's eigenvalues are raised to it."""
_HELD = 1e20


@dataclass(frozen=True)
class Preconditioner:
    """The leaves of an `Arrowhead` are eliminated first::

        x[head] = factor @ u[head]
        x[leaf] = leaf.matrix @ u[leaf] + leaf.cross @ x[border]
        x[other] = scale * u[other]

    Attributes:
        log_determinant: Of M.
        is_positive: Whether M was positive definite as it came.
    """

    scale: np.ndarray
    head: np.ndarray
    factor: np.ndarray
    border: np.ndarray
    leaves: Sequence[Leaf] = ()
    log_determinant: float = 0.0
    is_positive: bool = True

    @classmethod
    def of(
        cls, curvature: Arrowhead, least: float = 0.0, held: Sequence[int] | np.ndarray = ()
    ) -> "Preconditioner":
        """Eigenvalues under ``least`` are raised to it, and the ``held`` coordinates never move."""
        if len(held):
            curvature = curvature.plus(_HELD * np.isin(np.arange(len(curvature.diagonal)), held))
        matrix, border, leaves = curvature.matrix.copy(), curvature.border, []
        corner, found = np.zeros((len(border),) * 2), []
        for leaf in curvature.leaves:
            found.append(_inverse_root(leaf.matrix, 0.0))
            whitened = found[-1][0].T @ leaf.cross
            leaves.append(Leaf(leaf.places, found[-1][0], -found[-1][0] @ whitened))
            corner += whitened.T @ whitened
        np.subtract.at(matrix, np.ix_(border, border), corner)
        found.append(_inverse_root(matrix, least))
        scale = curvature.diagonal.copy()
        scale[curvature.joined] = 1.0
        log_determinant = float(np.log(scale).sum()) + sum(each[1] for each in found)
        checks = log_determinant, all(each[2] for each in found)
        return cls(scale**-0.5, curvature.head, found[-1][0], border, leaves, *checks)

    @cached_property
    def is_leading(self) -> bool:
        """Whether the head is the first coordinates, in order, with no leaf."""
        return not self.leaves and np.array_equal(self.head, np.arange(len(self.head)))

    def apply(self, u: np.ndarray) -> np.ndarray:
        """``R u``, along the last dimension."""
        if self.is_leading and len(self.head) == u.shape[-1]:  # Leapfrog steps on short vectors.
            return u.dot(self.factor.T)
        x = self.scale * u
        x[..., self.head] = u[..., self.head].dot(self.factor.T)
        for places, matrix, cross in self.leaves:
            x[..., places] = u[..., places] @ matrix.T + x[..., self.head[self.border]] @ cross.T
        return x

    def transposed(self, gradient: np.ndarray) -> np.ndarray:
        """``R' gradient``."""
        if self.is_leading and len(self.head) == len(gradient):
            return gradient.dot(self.factor)
        u, head = self.scale * gradient, gradient[self.head]
        for places, matrix, cross in self.leaves:
            u[places] = gradient[places] @ matrix
            np.add.at(head, self.border, gradient[places] @ cross)
        u[self.head] = head.dot(self.factor)
        return u

    def solve(self, x: np.ndarray) -> np.ndarray:
        """The u with ``R u = x``."""
        u = x / self.scale
        u[self.head] = np.linalg.solve(self.factor, x[self.head])
        for places, matrix, cross in self.leaves:
            u[places] = np.linalg.solve(matrix, x[places] - cross @ x[self.head[self.border]])
        return u

    def newton_step(self, gradient: np.ndarray) -> np.ndarray:
        return self.apply(self.transposed(gradient))

    def variances(self) -> np.ndarray:
        """The diagonal of ``M^-1``."""
        found = self.scale**2
        found[self.head] = np.einsum("ij,ij->i", self.factor, self.factor)
        for places, matrix, cross in self.leaves:
            found[places] = (matrix**2).sum(1) + (cross @ self._of_border * cross).sum(1)
        return found

    def covariance(self, places: np.ndarray) -> np.ndarray:
        """A block of ``M^-1``, within the head, one leaf or the other coordinates."""
        for leaf in self.leaves:
            if places[0] in leaf.places:
                order = np.argsort(leaf.places)
                own = order[np.searchsorted(leaf.places, places, sorter=order)]
                matrix, cross = leaf.matrix[own], leaf.cross[own]
                return matrix @ matrix.T + cross @ self._of_border @ cross.T
        if places[0] not in self.head:
            return np.diag(self.scale[places] ** 2)
        rows = self.factor[np.searchsorted(self.head, places)]
        return rows @ rows.T

    def extended(self, count: int) -> "Preconditioner":
        """With further coordinates, which are taken as whitened already."""
        return replace(self, scale=np.append(self.scale, np.ones(count)))

    @cached_property
    def _of_border(self) -> np.ndarray:
        return self.factor[self.border] @ self.factor[self.border].T

    def state_dict(self) -> dict[str, Any]:
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        state["leaves"] = [[*map(torch.from_numpy, leaf)] for leaf in self.leaves]
        return {
            k: torch.from_numpy(v) if isinstance(v, np.ndarray) else v for k, v in state.items()
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Preconditioner":
        given: Any = {k: v.numpy() if isinstance(v, torch.Tensor) else v for k, v in state.items()}
        given["leaves"] = [Leaf(*(x.numpy() for x in leaf)) for leaf in state["leaves"]]
        return cls(**given)


def _inverse_root(matrix: np.ndarray, least: float) -> tuple[np.ndarray, float, bool]:
    """A root of the inverse, the log-determinant, and whether the matrix is positive definite."""
    if not least and len(matrix):
        lower, failed = lapack.dpotrf(matrix, lower=True)
        if not failed:
            log_determinant = 2 * float(np.log(lower.diagonal()).sum())
            return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T, log_determinant, True
    # A held coordinate would swamp the other eigenvalues with its rounding error.
    is_held = matrix.diagonal() >= _HELD / 2
    free = np.where(is_held | is_held[:, None], np.eye(len(matrix)), matrix)
    values, vectors = np.linalg.eigh(free)
    raised = np.abs(values).clip(least or LEAST_CURVATURE)
    root = (vectors * raised**-0.5) @ vectors.T * np.where(is_held, _HELD**-0.5, 1)
    return root, float(np.log(raised).sum()), bool((values > 0).all())
