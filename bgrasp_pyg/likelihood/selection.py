"""Choosing the fastest likelihood that is valid for a model and its data."""

from bgrasp_pyg.checks import check_choice
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.kalman import Kalman
from bgrasp_pyg.likelihood.latent import Latent
from bgrasp_pyg.likelihood.sparse import PROBES, Sparse
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.likelihood.stationary import Stationary
from bgrasp_pyg.limits import check_memory
from bgrasp_pyg.model.parameters import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import is_isotropic

FORMS = ("auto", "collapsed", "latent")
SOLVERS = ("auto", "dense", "sparse")
SPARSE_ABOVE_NODES = 600
# The largest rows x N^3 for which gaps get the filter: about a second a gradient.
_FILTER_BUDGET = 2e9


def make_likelihood(
    problem: Problem,
    layout: Layout,
    form: str = "auto",
    solver: str = "auto",
    probes: int = PROBES,
) -> Likelihood:
    check_choice("likelihood", form, FORMS)
    check_choice("solver", solver, SOLVERS)
    kind = _choose(problem, layout, form, solver)
    remedy = 'use solver="sparse"'
    if obstacle := _obstacle_to_sparse(problem, layout, form):
        remedy = f"the sparse path needs far less, but {obstacle}"
    if kind is Sparse:
        remedy = "fit a shorter period or a subgraph, or lower probes"
    task = f"The {kind.form} likelihood on {problem.graph.num_nodes:,} nodes"
    check_memory(memory_needed(kind, problem, probes), task, remedy)
    return Sparse(problem, layout, probes) if kind is Sparse else kind(problem, layout)


def memory_needed(kind: type[Likelihood], problem: Problem, probes: int) -> float:
    """A rough peak, in bytes, for one gradient."""
    rows, size = len(problem.y), max(problem.graph.num_nodes, problem.y.size(1))
    if kind is Sparse:
        return 8.0 * (size * (30 * rows + 12 * probes) + 60 * problem.graph.num_edges)
    if kind is Stationary:
        matrices = 10 + 3 * rows
    else:
        matrices = 10 + (4 if kind is Spectral else 12) * len(problem.timeline.steps)
        matrices += 3 * rows if kind is Kalman else 0
    return 8.0 * (matrices * size**2 + 20 * rows * size)


def _choose(problem: Problem, layout: Layout, form: str, solver: str) -> type[Likelihood]:
    model, size = layout.model, problem.graph.num_nodes
    obstacle = _obstacle_to_sparse(problem, layout, form)
    if solver == "sparse" and obstacle:
        raise SettingError(f'solver="sparse" cannot be used: {obstacle}. Use solver="dense".')
    if problem.is_stationary:
        if model.clamp:
            raise SettingError("clamp applies to time steps, and snapshots have none; remove it.")
        return Stationary
    if model.clamp and form == "collapsed":
        raise SettingError(
            'likelihood="collapsed" cannot integrate out a clamped process; use likelihood="auto" '
            'or "latent".'
        )
    if model.clamp or form == "latent":
        return Latent
    if not obstacle and (solver == "sparse" or (solver == "auto" and size > SPARSE_ABOVE_NODES)):
        return Sparse
    filter_is_cheap = len(problem.y) * size**3 <= _FILTER_BUDGET
    if not is_isotropic(problem, model) or (filter_is_cheap and problem.gaps.any()):
        return Kalman
    return Spectral


def _obstacle_to_sparse(problem: Problem, layout: Layout, form: str) -> str | None:
    model = layout.model
    if problem.is_stationary:
        return "it fits series, not stationary snapshots"
    if form == "latent" or model.clamp or not model.has_linear_drift:
        return 'it needs the collapsed likelihood, reaction "none" or "linearized", and no clamp'
    if not is_isotropic(problem, model):
        return "it needs one noise level for all nodes, and no observation operator"
    if len(problem.timeline.steps) > 1:
        return "it needs evenly spaced times (list a skipped time with blank cells)"
    return None
