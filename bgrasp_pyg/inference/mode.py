"""A point at or near a density's mode, with the curvature there.

A spread and the values that it pools have no useful joint mode. Under `PartialCentring`, with the
shares that the curvature gives, the spread's mode solves MacKay's (1992) equation, and so stands
for its marginal mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor

from bgrasp_pyg.inference.curvature import curvature_at, in_coordinates, uses_information
from bgrasp_pyg.inference.density import Evaluator, LogDensity
from bgrasp_pyg.inference.preconditioner import LEAST_CURVATURE, Preconditioner
from bgrasp_pyg.inference.transforms.base import Transform, Transformed
from bgrasp_pyg.inference.transforms.pooling import PartialCentring, Positive, pooling_transforms
from bgrasp_pyg.linalg.arrowhead import Arrowhead


@dataclass
class Mode:
    """``point`` and ``curvature`` are in the coordinates of ``density``.

    Attributes:
        value: The log density at ``point``.
        conditional: Where it was found on the way, the preconditioner in the model's own
            coordinates with the spreads held.
    """

    density: Transformed
    point: Tensor
    value: float = 0.0
    curvature: Arrowhead | None = None
    conditional: Preconditioner | None = None

    @classmethod
    def at(cls, density: LogDensity, point: Tensor) -> "Mode":
        return cls(Transformed(density), point)

    @property
    def position(self) -> Tensor:
        return self.density.position(self.point)

    @property
    def spreads(self) -> list[int]:
        return [of.scale for of in self.density.geometry.scaled]

    @property
    def log_evidence(self) -> float:
        """By Laplace's method, up to a constant for each coordinate whose prior is not normal."""
        return self.value - self.preconditioner().log_determinant / 2

    def preconditioner(
        self, held: Sequence[int] | np.ndarray = (), damping: np.ndarray | None = None
    ) -> Preconditioner:
        assert self.curvature is not None
        least = 0.0 if uses_information(self.density, False) else LEAST_CURVATURE
        curvature = self.curvature if damping is None else self.curvature.plus(damping)
        return Preconditioner.of(curvature, least, held)

    def update_curvature(self, device: str = "cpu", is_precise: bool = False) -> None:
        self.curvature = curvature_at(Evaluator(self.density, device), self.point, is_precise)

    def reparameterize(self, transforms: Sequence[Transform]) -> None:
        """The same position in other coordinates. The curvature follows to first order."""
        old, new = self.density, self.density.with_transforms(transforms)
        self.density, self.point = new, new.coordinates(self.position)
        if self.curvature is not None:
            self.curvature = in_coordinates(self.curvature, old, new, self.point)

    def recentre(self, device: str = "cpu", relaxation: float = 1.0) -> None:
        """Renews the curvature, and from it the coordinates of the pooled and rotating blocks.

        The log odds of their shares go ``relaxation`` of the way from their present values.
        """
        geometry, self.curvature, self.conditional = self.density.geometry, None, None
        centrings = [t for t in self.density.transforms if isinstance(t, PartialCentring)]
        before = [torch.div(*each.precisions(self.point)).numpy() for each in centrings]
        if uses_information(self.density, False):
            self.reparameterize([])
        self.update_curvature(device)
        if geometry.scaled or geometry.rotating:
            root = self.preconditioner(self.spreads)
            self.conditional = None if self.density.transforms else root
            shares = self._shares(root)
            if before and relaxation < 1:
                old, new = (
                    [logit(each.clip(1e-6, 1 - 1e-9)) for each in own] for own in (before, shares)
                )
                shares = [expit(a + relaxation * (b - a)) for a, b in zip(old, new, strict=True)]
            self.reparameterize(pooling_transforms(geometry, self.position.numpy(), shares))

    def _shares(self, root: Preconditioner) -> list[np.ndarray]:
        """One less the posterior variance of each pooled value about its block's mean.

        The mean is left out as it trades off against a shared level, however well the data know
        each value.
        """
        geometry, point = self.density.geometry, self.point.numpy()
        slopes, shares = np.ones(len(point)), []
        for transform in self.density.transforms:
            if isinstance(transform, Positive):
                slopes[transform.places] *= np.exp(point[transform.places])
            elif isinstance(transform, PartialCentring):
                slopes[transform.of.block] /= transform.precisions(self.point)[1].sqrt().numpy()
        variances = slopes**2 * root.variances()
        for of in geometry.scaled:
            own, mean = variances[of.block], np.zeros(len(point))
            if len(own) > 1 and of.block not in [each.block for each in geometry.rotating]:
                mean[of.block] = slopes[of.block] / len(own)
                with_mean = (slopes * root.newton_step(mean))[of.block]
                own = (own - 2 * with_mean + with_mean.mean()) * len(own) / (len(own) - 1)
            shares.append((1 - own).clip(0, 1 - 1e-9))
        return shares
