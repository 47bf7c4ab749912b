"""`fit`: from data and a model to a posterior."""

import dataclasses
import logging
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bgrasp_pyg import __version__
from bgrasp_pyg._internal.checks import check_choice, check_count
from bgrasp_pyg._internal.compiled import announcing_compilation
from bgrasp_pyg._internal.machine import limited_threads, threads_for
from bgrasp_pyg._internal.workers import early_workers
from bgrasp_pyg.datasets.channels import each_channel
from bgrasp_pyg.datasets.convert import as_data
from bgrasp_pyg.errors import ConvergenceWarning, NumericalError, SettingError
from bgrasp_pyg.fitting import ddp
from bgrasp_pyg.fitting.channels import fit_channels, prepare_channels
from bgrasp_pyg.fitting.collect.assembly import assemble
from bgrasp_pyg.fitting.engine import Engine, Outcome
from bgrasp_pyg.fitting.plan import plan_fit
from bgrasp_pyg.fitting.prepare import fingerprint
from bgrasp_pyg.fitting.prepare.cost import Estimator
from bgrasp_pyg.fitting.prepare.preparation import Prepared
from bgrasp_pyg.inference.auto import Auto, suits_laplace
from bgrasp_pyg.inference.langevin import Langevin
from bgrasp_pyg.inference.laplace import Laplace
from bgrasp_pyg.inference.map import MAP
from bgrasp_pyg.inference.method import Context, Method
from bgrasp_pyg.inference.nuts import NUTS
from bgrasp_pyg.inference.running.checkpoints import PREFIX, Checkpoint
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.inference.svi import SVI
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.distributed import led
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.likelihood.sparse import PROBES
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.posterior import Posterior
from bgrasp_pyg.results.verdict import MAX_PARETO_K

METHODS = {method.name: method for method in (Auto, NUTS, MAP, Laplace, SVI, Langevin)}
# In nominal seconds. A choice of parts on such gradients is over before it needs an estimate.
_QUICK_GRADIENT = 2e-3

logger = logging.getLogger("bgrasp_pyg")


def fit(
    data: Any,
    model: Model | Mapping[str, Any] | None = None,
    inference: Method | str = "auto",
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

    >>> import bgrasp_pyg as bg
    >>> truth = bg.Model(kappa=0.4, w_scale=0.2, forcing_scale=1, noise_std=0.2)
    >>> data = bg.simulate(bg.datasets.path_graph(4), truth, steps=400)
    >>> bg.fit(data, bg.Model(), "laplace", progress=False).summary()["coupled"]
    True

    Args:
        data: Anything that `as_data` accepts, such as the result of `read` or `simulate`.
        model: A `Model`, or its arguments. The default is `Model.auto`.
        inference: ``"nuts"``, ``"map"``, ``"laplace"``, ``"svi"`` or ``"langevin"``, or an
            object with settings, such as ``NUTS(draws=500)``. ``"auto"`` chooses by the sizes.
        seed: Seeds the inference. The same inputs and seed give the same result on one machine.
        likelihood: ``"collapsed"``, ``"latent"``, or ``"auto"`` for the fastest valid one.
        solver: ``"dense"``, ``"sparse"``, or ``"auto"`` to choose by the graph's size.
        probes: The number of vectors in the sparse solver's log-determinant.
        holdout: The share at the end of each series to leave out of the fit and score instead.
        trainer: Arguments of ``lightning.Trainer``, such as ``accelerator`` or ``logger``.
            ``{"strategy": "ddp", "devices": 2}`` spreads the fit over ranks, each of which runs
            the calling script and gets the result. Only rank 0's other arguments count.
        progress: Whether to show progress bars.
        checkpoint_dir: Where to save progress.
        resume: Whether to continue from the progress saved in ``checkpoint_dir``.

    Returns:
        The posterior. Printing it gives the verdict. If it has not converged, a
        ``ConvergenceWarning`` is issued as well.
    """
    check_count("seed", seed, least=0)
    check_count("probes", probes, least=2)
    if not isinstance(model, Model):
        model = Model.auto() if model is None else Model(**model)
    inference = as_method(inference)
    is_on_cpu = torch.get_default_device().type == "cpu"
    with (
        nullcontext() if is_on_cpu else torch.device("cpu"),
        torch.inference_mode(False),
        ddp.launched(trainer or {}) as distributed,
    ):
        if distributed and distributed.ranks.index:
            if isinstance(result := ddp.follow(distributed), Exception):
                raise result
            return result
        given = as_data(data, edge_features=bool(model.edge_model))
        each = each_channel(given)
        problems = {
            n: Problem.of(own, model.directed, bool(model.edge_model)) for n, own in each.items()
        }
        settings = (likelihood, solver, probes)
        if len(problems) > 1:
            prepared = prepare_channels(problems, model, holdout, *settings)
        else:
            prepared = {"": Prepared.of(problems[""], model, holdout, *settings)}
        arguments = (*settings, holdout or 0, inference.settings())
        context = fit_context(prepared, arguments, seed, checkpoint_dir, resume)
        context = dataclasses.replace(context, progress=progress, replaces_paths=bool(holdout))
        engine = Engine(ddp.in_one_process(inference), context, ddp.on_one_device(trainer or {}))
        posterior = fit_prepared(prepared, engine, seed)
        if working := led():
            posterior.info["inference"]["ranks"] = working.ranks.count
        if distributed:
            distributed.stop(posterior)
    warn_unless_converged(posterior)
    return posterior


def as_method(inference: Method | str) -> Method:
    if isinstance(inference, Method):
        return inference
    check_choice("inference", inference, METHODS)
    return METHODS[inference]()


def fit_prepared(channels: Mapping[str, Prepared], engine: Engine, seed: int) -> Posterior:
    """Chooses the parts, finds the mode, draws, and checks the result."""
    if len(channels) > 1:
        if led():
            raise SettingError(
                "A fit of several channels runs in one process; leave out trainer=ddp."
            )
        return fit_channels(channels, engine, seed)
    (prepared,) = channels.values()
    ddp.check_split(prepared)
    progress = engine.context.progress
    with (
        early_workers(engine.method.workers),
        limited_threads(threads_for(prepared.whole.graph.num_nodes)),
        announcing_compilation(progress),
    ):
        costs = Estimator(engine.method, bool(prepared.split))
        with progress_bar("Preparing", "", show=progress, delay=2):
            prepared.decide(engine.context, partial(_announce, costs, prepared))
        engine, outcome = _run(engine, prepared, costs, prepared.make_density.form == "auto")
        return assemble(outcome, engine, prepared, seed)


def warn_unless_converged(posterior: Posterior) -> None:
    summary = posterior.summary()
    if not summary["converged"]:
        warnings.warn(summary["verdict"]["convergence"], ConvergenceWarning, stacklevel=3)


def fit_context(
    channels: Mapping[str, Prepared],
    arguments: tuple,
    seed: int,
    folder: str | PathLike[str] | None,
    resume: bool,
) -> Context:
    """The random streams, which follow from the inputs, and the checkpoints."""
    settings, prepared = repr(arguments), next(iter(channels.values()))
    model = fingerprint.model_digest(prepared.choice.model, prepared.whole.graph.num_nodes)
    training = "".join(
        fingerprint.data_digest(own.training, np.float32) for own in channels.values()
    )
    context = Context(fingerprint.root_seed(seed, training, model, settings))
    if folder is None:
        if resume:
            raise SettingError("resume needs the checkpoint_dir of the fit that was interrupted.")
        return context
    manifest = {
        "data": "".join(fingerprint.data_digest(own.whole) for own in channels.values()),
        "model": model,
    }
    manifest |= {"settings": settings, "seed": str(seed), "release": __version__}
    fingerprint.claim_checkpoints(Path(folder), manifest, resume)
    return dataclasses.replace(context, checkpoint=Checkpoint(Path(folder) / PREFIX))


def _announce(costs: Estimator, prepared: Prepared, problem: Problem, *models: Model) -> None:
    first, last = (prepared.make_density(problem, Layout(problem, model)) for model in models)
    if last.nominal_seconds > _QUICK_GRADIENT:
        costs.before_choice(first, last)


def _settled(
    engine: Engine, prepared: Prepared, costs: Estimator, make: Callable[..., Likelihood]
) -> tuple[Engine, Likelihood]:
    """The method that ``"auto"`` stands for, and its density, once the cost has been announced."""
    density = make()
    sampled = make(samples=True) if density.problem.gaps.any() else density
    plan, method, density = plan_fit(engine.method, density, sampled)
    prepared.plan, prepared.reason = plan, plan.reason
    logger.info("%s", plan)
    context = dataclasses.replace(engine.context, most_gradients=plan.most_gradients)
    engine = dataclasses.replace(engine, method=ddp.in_one_process(method), context=context)
    with progress_bar("Timing a gradient", "", show=engine.context.progress, delay=2):
        costs.before_fit(density, method, prepared.choice.start is not None)
    return engine, density


def _run(
    engine: Engine, prepared: Prepared, costs: Estimator, may_switch: bool
) -> tuple[Engine, Outcome]:
    """Runs the engine, and goes over to the latent likelihood if a surrogate proves unreliable."""
    problem = prepared.training
    layout = Layout(problem, prepared.choice.model)
    if layout.dim == 0:
        raise SettingError("spread=0 with every scalar fixed leaves nothing to infer; free one.")
    make = partial(prepared.make_density, problem, layout)
    may_switch = may_switch and not layout.model.has_linear_drift and make().needs_weights
    try:
        settled, density = _settled(engine, prepared, costs, make)
        solvers = None if prepared.choice.has_sparse_start else prepared.make_density
        outcome = settled.run(density, prepared.choice.start, solvers)
        if outcome.draws.details.get("out_of_budget") and suits_laplace(density):
            settled, outcome = _by_laplace(engine, prepared, costs, make, outcome)
        check = outcome.corrected.check
        if not (may_switch and check and check["pareto_k"] > MAX_PARETO_K):
            return settled, outcome
        reason = f"its correction had Pareto k = {check['pareto_k']:.2f}, above {MAX_PARETO_K}"
    except NumericalError:
        if not may_switch:
            raise
        reason = "its linear surrogate failed"
    prepared.notices.append(f"The collapsed likelihood gave way to the latent one, as {reason}.")
    logger.warning(prepared.notices[-1])
    make = partial(make_likelihood, problem, layout, "latent")
    settled, latent = _settled(engine, prepared, costs, make)
    return settled, dataclasses.replace(settled, context=settled.context.child("latent")).run(
        latent
    )


def _by_laplace(
    engine: Engine,
    prepared: Prepared,
    costs: Estimator,
    make: Callable[..., Likelihood],
    abandoned: Outcome,
) -> tuple[Engine, Outcome]:
    """For ``inference=auto``, once its chains have shown that they will not converge in time."""
    engine = dataclasses.replace(engine, method=Laplace(), context=engine.context.child("laplace"))
    settled, density = _settled(engine, prepared, costs, make)
    prepared.reason = "a pilot run showed that NUTS would not converge within its budget"
    assert prepared.plan is not None
    prepared.plan = dataclasses.replace(prepared.plan, reason=prepared.reason)
    outcome = settled.run(density, abandoned.mode[: density.num_parameters])
    outcome.seconds["pilot"] = sum(abandoned.seconds.values())
    return settled, outcome
