"""How a fit is computed. It follows from the sizes alone, so the same inputs get the same plan."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from bgrasp_pyg.inference.auto import Auto
from bgrasp_pyg.inference.curvature import has_hessian, uses_information
from bgrasp_pyg.inference.method import Method
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.likelihood.sparse import PROBES
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem


@dataclass(frozen=True)
class Solvers:
    """Makes the log density of any model on any rows, under the user's settings.

    Attributes:
        states_per_node: Replaces each model's own count when gaps are treated. Models that
            are compared must treat them alike, or their evidences would be of different data.
    """

    form: str = "auto"
    solver: str = "auto"
    probes: int = PROBES
    states_per_node: int | None = None

    def __call__(self, problem: Problem, layout: Layout, samples: bool = False) -> Likelihood:
        settings = (self.form, self.solver, self.probes)
        return make_likelihood(problem, layout, *settings, False, samples, self.states_per_node)

    def comparing(self, model: Model) -> "Solvers":
        """For variants of ``model``, with any of the parts that it leaves to ``"auto"``."""
        may_grow = "auto" in (model.memory, model.levels)
        count = max(model.with_parts_off().states_per_node, 1 + may_grow)
        return replace(self, states_per_node=count)


@dataclass(frozen=True)
class Plan:
    """The record of one fit's route, which ``summary.json`` holds as ``plan``.

    Attributes:
        gaps: ``"none"``, ``"filtered"``, ``"unknowns"`` or ``"imputed"``; see `likelihood.gaps`.
        curvature: What the draws take it from: ``"information"``, ``"hessian"`` or ``"diagonal"``.
        most_gradients: The budget of each chain under ``inference=auto``.
        reason: Why ``inference=auto`` chose its method.
    """

    likelihood: str
    solver: str
    gaps: str
    curvature: str
    method: str
    unknowns: int
    most_gradients: float | None = None
    reason: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        gaps = "" if self.gaps == "none" else f", with the gaps {_GAP_WORDS[self.gaps]}"
        return (
            f"Plan: inference={self.method} for {self.unknowns:,} unknowns, on the {self.solver} "
            f"solver of the {self.likelihood} likelihood{gaps}."
        )


_GAP_WORDS = {"filtered": "integrated out", "unknowns": "as unknowns", "imputed": "imputed"}


def plan_fit(
    method: Method, density: Likelihood, sampled: Likelihood
) -> tuple[Plan, Method, Likelihood]:
    """The plan, with the method and the density that it names.

    ``sampled`` has the same posterior as ``density``, with the gaps treated to suit a sampler.
    """
    reason, most_gradients = None, None
    if isinstance(method, Auto):
        method, reason, most_gradients = method.choose(density, sampled.sampling_stand_in())
    density = density if method.stays_at_mode else sampled
    curvature = "hessian" if has_hessian(density) else "diagonal"
    plan = Plan(
        likelihood=density.form,
        solver=density.solver,
        gaps=_gap_treatment(density),
        curvature="information" if uses_information(density, True) else curvature,
        method=method.name,
        unknowns=density.dim,
        most_gradients=most_gradients,
        reason=reason,
    )
    return plan, method, density


def _gap_treatment(density: Likelihood) -> str:
    if isinstance(density, Completed):
        return "imputed"
    if "missing" in density.blocks:
        return "unknowns"
    return "filtered" if density.problem.gaps.any() else "none"
