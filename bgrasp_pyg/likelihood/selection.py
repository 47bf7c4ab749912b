"""Choosing the fastest likelihood that is valid for a model and its data."""

from bgrasp_pyg._internal import sizes
from bgrasp_pyg._internal.checks import check_choice
from bgrasp_pyg._internal.limits import check_memory
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.likelihood.gaps import are_few, choose_treatment, guess_from_neighbours
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.general.pointwise import Pointwise
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.segmented import Segmented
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
    samples: bool = False,
    states_per_node: int | None = None,
) -> Likelihood:
    """The last three arguments are as for `choose_treatment`."""
    kind = choose(problem, layout, form, solver)
    remedy = 'use solver="sparse"'
    if obstacle := Sparse.obstacle(problem, layout):
        remedy = f"the sparse path needs far less, but {obstacle}"
    if kind is Sparse:
        remedy = "fit a shorter period or a subgraph, or lower probes"
    task = f"The {kind.form} likelihood on {problem.graph.num_nodes:,} nodes"
    check_memory(kind.memory_needed(problem, layout), task, remedy)
    if kind not in (Sparse, General):
        return kind(problem, layout)
    if kind is Sparse:
        sparse = Sparse(problem, layout, probes)
        imputes = problem.gaps.any() and not (samples or exact_gaps or are_few(problem.gaps))
        return Completed(sparse) if imputes else sparse
    treatment = choose_treatment(problem, layout, samples, exact_gaps, states_per_node)
    if treatment not in ("unknowns", "impute"):
        return General(problem, layout)
    guess = guess_from_neighbours(problem, layout.scales)
    if treatment == "unknowns" and not Spectral.obstacle(problem, layout):
        return Spectral(problem, layout, gap_guess=guess)
    joint = General(problem, layout, gap_guess=guess)
    return Completed(joint) if treatment == "impute" else joint


def choose(problem: Problem, layout: Layout, form: str, solver: str) -> type[Likelihood]:
    """The first of `KINDS` that the settings allow, that is valid, and that pays at this size."""
    check_choice("likelihood", form, FORMS)
    check_choice("solver", solver, SOLVERS)
    if layout.has_segments and form != "latent" and solver != "sparse":
        return Segmented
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
    if problem.given is not None:  # Only the general solver leaves out a warm-up.
        unwanted |= {Sparse, Spectral}
    if solver == "dense" or size <= (
        sizes.SPECTRAL_UP_TO if is_plain else dense_up_to(problem, layout)
    ):
        unwanted.add(Sparse)
    # The general solver treats gaps, unless it would have to filter them at a size that it cannot.
    is_dear = len(problem.y) * size**3 > sizes.FILTER_BUDGET
    if problem.gaps.any() and not (is_dear and choose_treatment(problem, layout) == "filter"):
        unwanted.add(Spectral)
    if (
        form != "latent"
        and Pointwise.suits(problem, layout)
        and not General.obstacle(problem, layout)
    ):
        return Pointwise
    for kind in allowed:
        if kind not in unwanted and not (obstacle := kind.obstacle(problem, layout)):
            return kind
    others = [kind.form for kind in KINDS if not kind.obstacle(problem, layout)]
    remedy = f' Use likelihood="auto" or "{others[0]}".' if others else ""
    raise SettingError(f"The {allowed[-1].form} likelihood cannot be used: {obstacle}.{remedy}")


def dense_up_to(problem: Problem, layout: Layout) -> int:
    """The most nodes for which the general solver pays on these data."""
    is_filtered = not problem.is_stationary and choose_treatment(problem, layout) == "filter"
    return min(sizes.GENERAL_UP_TO, sizes.FILTER_UP_TO) if is_filtered else sizes.GENERAL_UP_TO
