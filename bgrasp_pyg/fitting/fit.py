"""`fit`, the library's front door."""

import dataclasses
import logging
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bgrasp_pyg import __version__
from bgrasp_pyg.checks import check_choice, check_count
from bgrasp_pyg.datasets.convert import as_data
from bgrasp_pyg.errors import ConvergenceWarning, GraphError, NumericalError, SettingError
from bgrasp_pyg.fitting import fingerprint
from bgrasp_pyg.fitting.assembly import assemble
from bgrasp_pyg.fitting.cost import announce_cost
from bgrasp_pyg.fitting.engine import Engine, Outcome
from bgrasp_pyg.fitting.holdout import Holdout
from bgrasp_pyg.inference.checkpoints import PREFIX, Checkpoint
from bgrasp_pyg.inference.laplace import Laplace
from bgrasp_pyg.inference.map import MAP
from bgrasp_pyg.inference.method import Context, Method
from bgrasp_pyg.inference.nuts import NUTS
from bgrasp_pyg.inference.svi import SVI
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.likelihood.sparse import PROBES
from bgrasp_pyg.machine import available_cores, limited_threads
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parameters import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.verdict import MAX_PARETO_K

METHODS = {method.name: method for method in (NUTS, MAP, Laplace, SVI)}
_THREADS_FROM_NODES = 200

logger = logging.getLogger("bgrasp_pyg")


def fit(
    data: Any,
    model: Model | Mapping[str, Any] | None = None,
    inference: Method | str = "nuts",
    seed: int = 0,
    *,
    likelihood: str = "auto",
    solver: str = "auto",
    probes: int = PROBES,
    holdout: float | None = None,
    trainer: Mapping[str, Any] | None = None,
    progress: bool = True,
    checkpoint_dir: str | PathLike[str] | None = None,
    resume: bool = False,
) -> Posterior:
    """Infers the edge weights of a graph from readings on its nodes.

    Args:
        data: Anything that `as_data` accepts, such as the result of `read` or `simulate`.
        model: A `Model`, or its arguments. The default infers what it needs from the data.
        inference: ``"nuts"``, ``"map"``, ``"laplace"`` or ``"svi"``, or an object with settings,
            such as ``NUTS(draws=500)``.
        likelihood: ``"collapsed"``, ``"latent"``, or ``"auto"`` for the fastest valid one.
        solver: ``"dense"``, ``"sparse"``, or ``"auto"`` to choose by the graph's size.
        probes: The number of vectors in the sparse solver's log-determinant.
        holdout: The share at the end of each series to leave out of the fit and score instead.
        trainer: Arguments of ``lightning.Trainer``, such as ``accelerator`` or ``logger``.
        checkpoint_dir: Where to save progress. With ``resume``, the fit goes on from there.
    """
    check_count("seed", seed, least=0)
    check_count("probes", probes, least=2)
    model = model if isinstance(model, Model) else Model(**(model or {}))
    if not isinstance(inference, Method):
        check_choice("inference", inference, METHODS)
        inference = METHODS[inference]()
    whole = Problem.of(as_data(data))
    if whole.graph.num_edges == 0:
        raise GraphError(
            "The graph has no edge between two different nodes, so no weight to infer."
        )
    split = Holdout.of(whole, model, holdout, solver, probes) if holdout else None
    problem = split.training if split else whole
    layout = Layout(problem, model)
    if layout.dim == 0:
        raise SettingError("spread=0 with every scalar fixed leaves nothing to infer; free one.")
    density = make_likelihood(problem, layout, likelihood, solver, probes)

    settings = repr((likelihood, solver, probes, holdout or 0, inference.settings()))
    digests = (
        fingerprint.data_digest(problem, precision=np.float32),
        fingerprint.model_digest(model),
    )
    context = Context(fingerprint.root_seed(seed, *digests, settings), progress=progress)
    if checkpoint_dir is not None:
        manifest = {
            "data": fingerprint.data_digest(whole),
            "model": digests[1],
            "settings": settings,
        }
        manifest |= {"seed": str(seed), "release": __version__}
        fingerprint.claim_checkpoints(Path(checkpoint_dir), manifest, resume)
        context = dataclasses.replace(context, checkpoint=Checkpoint(Path(checkpoint_dir) / PREFIX))
    elif resume:
        raise SettingError("resume needs the checkpoint_dir of the fit that was interrupted.")

    engine = Engine(inference, context, trainer or {})
    is_large = problem.graph.num_nodes >= _THREADS_FROM_NODES
    with limited_threads(available_cores() if is_large else 1):
        outcome, notices = _run(engine, density, may_switch=likelihood == "auto")
        posterior = assemble(outcome, engine, split, seed, notices)
    summary = posterior.summary()
    if not summary["converged"]:
        warnings.warn(summary["verdict"]["convergence"], ConvergenceWarning, stacklevel=2)
    return posterior


def _run(engine: Engine, density: Likelihood, may_switch: bool) -> tuple[Outcome, list[str]]:
    """Runs the engine, and goes over to the latent likelihood if a surrogate proves unreliable."""
    may_switch = may_switch and density.needs_weights
    try:
        announce_cost(density, engine.method)
        outcome = engine.run(density)
        check = outcome.corrected.check
        if not (may_switch and check and check["pareto_k"] > MAX_PARETO_K):
            return outcome, []
        reason = f"its correction had Pareto k = {check['pareto_k']:.2f}, above {MAX_PARETO_K}"
    except NumericalError:
        if not may_switch:
            raise
        reason = "its linear surrogate failed"
    notice = f"The collapsed likelihood gave way to the latent one, as {reason}."
    logger.warning(notice)
    latent = make_likelihood(density.problem, density.layout, "latent")
    announce_cost(latent, engine.method)
    return dataclasses.replace(engine, context=engine.context.child("latent")).run(latent), [notice]
