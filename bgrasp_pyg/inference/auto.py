"""``inference=auto``: the most exact method that ends soon, chosen from the sizes alone."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from bgrasp_pyg._internal import sizes
from bgrasp_pyg.inference.curvature import has_hessian, uses_information
from bgrasp_pyg.inference.density import (
    LogDensity,
    geometry_of,
    has_modes,
    nominal_seconds,
)
from bgrasp_pyg.inference.langevin import Langevin
from bgrasp_pyg.inference.laplace import Laplace
from bgrasp_pyg.inference.method import Context, Draws, Method
from bgrasp_pyg.inference.nuts import NUTS

# A chain's gradients for each fourth root of the unknowns, and what each costs beside the model.
_GRADIENTS, _OVERHEAD = 2500, 2e-4
# Pooled blocks take about this many times as many, and so do sparse weights.
_HARDER = 3.0


class Chosen(NamedTuple):
    method: Method
    reason: str
    most_gradients: float | None = None


@dataclass(frozen=True)
class Auto(Method):
    """Chooses the most exact method that is expected to finish soon.

    That is NUTS for small problems. Larger ones get Laplace's method if their curvature fits in a
    matrix, and Langevin steps if it does not. `fit` also turns to Laplace's method if the chains
    show that they will not converge within their budget.
    """

    name = "auto"

    def choose(self, density: LogDensity, sampled: LogDensity | None = None) -> Chosen:
        """``sampled`` costs as much as the density that a sampler would move through."""
        sampled = sampled or density
        each = nominal_seconds(sampled) + _OVERHEAD
        harder = _HARDER ** (bool(geometry_of(density).scaled) + has_modes(density))
        seconds = _GRADIENTS * sampled.dim**0.25 * harder * each
        size = f"{density.num_parameters:,} unknowns"
        # Laplace's method is poor with two modes to a weight, and with states that are unknowns.
        is_gaussian = not has_modes(density) and "forcing" not in density.blocks
        budget = sizes.NUTS_SECONDS * (1 if is_gaussian else _HARDER**2)
        if seconds <= budget:
            reason = f"it is exact, and {size} on these data take it under a minute or so"
            return Chosen(NUTS(), reason, _HARDER * max(seconds, sizes.NUTS_SECONDS) / each)
        slow = f"NUTS would take {'hours' if seconds > 3600 else 'minutes'} on {size}"
        if suits_laplace(density):
            return Chosen(Laplace(), f"{slow}, and the curvature at the mode is at hand")
        return Chosen(Langevin(), f"{slow}, which are too many for a matrix")

    def run(self, density: LogDensity, mode: Tensor, context: Context) -> Draws:
        return self.choose(density).method.run(density, mode, context)

    def gradients_needed(self, density: LogDensity) -> float:
        return self.choose(density).method.gradients_needed(density)


def suits_laplace(density: LogDensity) -> bool:
    """Whether there is a curvature matrix to factor, with no states among its unknowns."""
    return uses_information(density, True) or (
        has_hessian(density) and "forcing" not in density.blocks
    )


def configured(**settings: Any) -> Method:
    """For Hydra: any setting of NUTS that is not null asks for NUTS."""
    given = {name: value for name, value in settings.items() if value is not None}
    return NUTS(**given) if given else Auto()
