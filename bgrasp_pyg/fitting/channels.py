"""A fit of several channels with shared weights.

Each channel gets its own parts, chosen as if it stood alone. One search and one set of draws then
serve all, and each channel's paths and checks are found at those draws.
"""

import dataclasses
import logging
from collections.abc import Mapping

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from bgrasp_pyg._internal.compiled import announcing_compilation
from bgrasp_pyg._internal.machine import limited_threads, threads_for
from bgrasp_pyg.errors import BgraspError, SettingError
from bgrasp_pyg.fitting.auto import Choice
from bgrasp_pyg.fitting.auto.search import Search, Trial
from bgrasp_pyg.fitting.collect.assembly import approximations, assemble
from bgrasp_pyg.fitting.collect.correction import Corrected
from bgrasp_pyg.fitting.collect.paths import smooth_paths
from bgrasp_pyg.fitting.engine import Engine, Outcome
from bgrasp_pyg.fitting.evaluate.stability import check_stability
from bgrasp_pyg.fitting.plan import plan_fit
from bgrasp_pyg.fitting.prepare.cost import announce_cost
from bgrasp_pyg.fitting.prepare.preparation import Prepared
from bgrasp_pyg.fitting.prepare.sparse_start import sparse_start
from bgrasp_pyg.inference.auto import Auto, suits_laplace
from bgrasp_pyg.inference.laplace import Laplace
from bgrasp_pyg.inference.method import Context, Draws
from bgrasp_pyg.likelihood.channel_sum import ChannelSum
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.channels import ChannelPosterior
from bgrasp_pyg.results.posterior import Posterior

# The chance with which channels that do share their weights are said not to.
_LEVEL = 0.001

logger = logging.getLogger("bgrasp_pyg")


def prepare_channels(
    problems: Mapping[str, Problem], model: Model, holdout: float | None, *settings: str | int
) -> dict[str, Prepared]:
    """``settings`` are the last arguments of `Prepared.of`. With no edge list, the first channel
    chooses the candidates."""
    first = next(iter(problems.values()))
    unsupported = {
        "stationary snapshots": first.is_stationary,
        "a nonlinear reaction or a clamp": not model.has_linear_drift or model.clamp,
        "delays": model.delays is True,
        "a module as edge_model": isinstance(model.edge_model, torch.nn.Module),
        "likelihood=latent": settings[0] == "latent",
    }
    if named := [name for name, is_used in unsupported.items() if is_used]:
        raise SettingError(
            f"Several channels cannot be fitted with {named[0]}; leave that out, or choose one "
            "channel, as with channel=0."
        )
    model, prepared = dataclasses.replace(model, delays=False), dict[str, Prepared]()
    for name, problem in problems.items():
        if prepared:
            graph = next(iter(prepared.values())).whole.graph
            problem = dataclasses.replace(
                problem, graph=dataclasses.replace(graph, is_unknown=False)
            )
        prepared[name] = Prepared.of(problem, model, holdout, *settings)  # type: ignore[arg-type]
        prepared[name].update_problems(graph=next(iter(prepared.values())).whole.graph)
    return prepared


def fit_channels(prepared: Mapping[str, Prepared], engine: Engine, seed: int) -> ChannelPosterior:
    first, context = next(iter(prepared.values())), engine.context
    with (
        limited_threads(threads_for(first.whole.graph.num_nodes)),
        announcing_compilation(context.progress),
    ):
        alone = [
            _fitted_alone(own, context.child(f"channel{number}"))
            for number, own in enumerate(prepared.values())
        ]
        engine, outcome = _run(engine, list(prepared.values()), alone)
        joint = outcome.density
        assert isinstance(joint, ChannelSum)
        channels = {
            name: _assembled(own, number, engine, outcome, seed)
            for number, (name, own) in enumerate(prepared.items())
        }
        posterior = ChannelPosterior.of(channels)
        posterior.info["approximations"] += approximations(outcome, engine.method)
        _check_weights(posterior, joint, outcome, alone, first, context)
    return posterior


def _fitted_alone(prepared: Prepared, context: Context) -> Trial:
    prepared.decide(context)
    choice, make = prepared.choice, prepared.make_density
    density = make(prepared.training, Layout(prepared.training, choice.model))
    start = (
        choice.start
        if choice.has_sparse_start
        else sparse_start(density, choice.start, make, context)
    )
    point = density.start() if start is None else torch.cat([start, density.start()[len(start) :]])
    search = Search(make, checkpoint=context.checkpoint.child("alone"))
    return search.fitted(density, point, 0.0, redraws=True, is_rough=False)


def _run(engine: Engine, prepared: list[Prepared], alone: list[Trial]) -> tuple[Engine, Outcome]:
    density = sampled = ChannelSum.of([trial.density for trial in alone])
    if any(trial.problem.gaps.any() for trial in alone):
        pairs = zip(prepared, alone, strict=True)
        sampled = ChannelSum.of(
            [own.make_density(t.problem, t.layout, samples=True) for own, t in pairs]
        )
    is_quick = isinstance(engine.method, Auto) and suits_laplace(density)
    plan, method, chosen = plan_fit(Laplace() if is_quick else engine.method, density, sampled)
    logger.info("%s", plan)
    for own in prepared:
        own.plan, own.reason = (
            plan,
            "several channels multiply a sampler's work" if is_quick else plan.reason,
        )
    context = dataclasses.replace(engine.context, most_gradients=plan.most_gradients)
    engine = dataclasses.replace(engine, method=method, context=context)
    announce_cost(chosen, method)
    start = density.joined([trial.point for trial in alone])[: density.num_parameters]
    return engine, engine.run(chosen, start)


def _assembled(
    prepared: Prepared, number: int, engine: Engine, outcome: Outcome, seed: int
) -> Posterior:
    """One channel's result, at the joint draws."""
    joint, solvers = outcome.density, prepared.make_density
    assert isinstance(joint, ChannelSum)
    density, mode = joint.each(outcome.mode)[number]
    positions = outcome.corrected.positions[..., joint.places[number][: density.num_parameters]]
    given = (
        positions.flatten(0, 1),
        engine.context.stream(3, number),
        solvers.solver,
        solvers.probes,
    )
    recorder, draws = smooth_paths(density.problem, density.layout, *given)
    own = dataclasses.replace(
        outcome,
        density=density,
        mode=mode,
        draws=Draws(positions, recorder, details=outcome.draws.details),
        corrected=Corrected(positions, outcome.corrected.stats, np.arange(len(draws)), draws),
        seconds=dict(outcome.seconds) if number == 0 else {},
        log_evidence=np.nan,
    )
    engine = dataclasses.replace(engine, context=engine.context.child(f"channel{number}"))
    return assemble(own, engine, prepared, seed, checks_weights=False)


def _check_weights(
    posterior: ChannelPosterior,
    joint: ChannelSum,
    outcome: Outcome,
    alone: list[Trial],
    prepared: Prepared,
    context: Context,
) -> None:
    """Their stability. If the channels disagree, each one's own weights count as a further fit."""
    choice = Choice(posterior.model)
    if (p := _agreement(joint, outcome.mode, alone)) < _LEVEL:
        posterior.info["notices"].append(
            f"The channels do not seem to share their weights (p = {p:.1g}), so these are a "
            "compromise; fit each by itself, as with channel=0."
        )
        pairs = zip(posterior.channels, alone, strict=True)
        choice.competing = [
            (f"channel {name} alone", trial.weights.tolist()) for name, trial in pairs
        ]
    search = Search(prepared.make_density, checkpoint=context.checkpoint.child("halves"))
    try:
        record, estimates = check_stability(joint, outcome.mode, choice, search)
    except BgraspError as error:
        record, estimates = {"not_checked": f"the halves failed ({error})", "competing": []}, {}
    posterior.share_stability(record, estimates)


def _agreement(joint: ChannelSum, mode: Tensor, alone: list[Trial]) -> float:
    """The p-value of the likelihood-ratio test that the channels share their weights."""
    gain = 0.0
    for (_, at), trial in zip(joint.each(mode), alone, strict=True):
        shared = torch.cat([at[: trial.layout.dim], trial.point[trial.layout.dim :]])
        gain += (
            trial.density.value_and_grad(trial.point)[0] - trial.density.value_and_grad(shared)[0]
        )
    return float(stats.chi2.sf(2 * gain, joint.problem.graph.num_edges * (len(alone) - 1)))
