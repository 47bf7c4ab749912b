"""Choosing the fastest likelihood that is valid for a model and its data."""

from bgrasp_pyg._internal import sizes
from bgrasp_pyg._internal.checks import check_choice
from bgrasp_pyg._internal.limits import check_memory
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.gaps import FEW_GAPS
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.sparse import PROBES, Sparse
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.likelihood.stationary import Stationary
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem

FORMS = ("auto", "collapsed", "latent")
SOLVERS = ("auto", "dense", "sparse")
KINDS: tuple[type[Likelihood], ...] = (Stationary, Sparse, Spectral, General, Latent)


def make_likelihood(
    problem: Problem,
    layout: Layout,
    form: str = "auto",
    solver: str = "auto",
    probes: int = PROBES,
    exact_gaps: bool = False,
) -> Likelihood:
    """``exact_gaps`` has gaps integrated out wherever the graph's size allows it."""
    kind = choose(problem, layout, form, solver)
    remedy = 'use solver="sparse"'
    if obstacle := Sparse.obstacle(problem, layout):
        remedy = f"the sparse path needs far less, but {obstacle}"
    if kind is Sparse:
        remedy = "fit a shorter period or a subgraph, or lower probes"
    task = f"The {kind.form} likelihood on {problem.graph.num_nodes:,} nodes"
    check_memory(kind.memory_needed(problem, layout), task, remedy)
    if kind is Sparse:
        return Sparse(problem, layout, probes)
    if kind is not General:
        return kind(problem, layout)
    general = General(problem, layout)
    # A few gaps would cost a model with parts its steady filter, which is ten times as fast.
    are_few = float(problem.gaps[:, general.channels].double().mean()) <= FEW_GAPS
    may_impute = are_few and not exact_gaps and not Spectral.supports_parts(layout)
    return general.imputing() if may_impute and general.can_impute() else general


def choose(problem: Problem, layout: Layout, form: str, solver: str) -> type[Likelihood]:
    """The first of `KINDS` that the settings allow, that is valid, and that pays at this size."""
    check_choice("likelihood", form, FORMS)
    check_choice("solver", solver, SOLVERS)
    if solver == "sparse":
        needs = "it is a collapsed likelihood" if form == "latent" else None
        if obstacle := needs or Sparse.obstacle(problem, layout):
            raise SettingError(f'solver="sparse" cannot be used: {obstacle}. Use solver="dense".')
        return Sparse
    allowed = [kind for kind in KINDS if kind.form in (form, "stationary") or form == "auto"]
    if problem.is_stationary:
        allowed = [Stationary]
    size, is_plain = problem.graph.num_nodes, not Spectral.obstacle(problem, layout)
    unwanted: set[type[Likelihood]] = set()
    if solver == "dense" or size <= (sizes.SPECTRAL_UP_TO if is_plain else sizes.GENERAL_UP_TO):
        unwanted.add(Sparse)
    if problem.gaps.any() and len(problem.y) * size**3 <= sizes.FILTER_BUDGET:
        unwanted.add(Spectral)
    for kind in allowed:
        if kind not in unwanted and not (obstacle := kind.obstacle(problem, layout)):
            return kind
    others = [kind.form for kind in KINDS if not kind.obstacle(problem, layout)]
    remedy = f' Use likelihood="auto" or "{others[0]}".' if others else ""
    raise SettingError(f"The {allowed[-1].form} likelihood cannot be used: {obstacle}.{remedy}")
