"""A stored fit with further rows. It keeps its parts, and its search starts from its mode."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.checks import check_count
from bgrasp_pyg.errors import DataError, SettingError
from bgrasp_pyg.fitting.auto import Choice
from bgrasp_pyg.fitting.collect.quantities import named_arrays
from bgrasp_pyg.fitting.engine import Engine
from bgrasp_pyg.fitting.fit import (
    METHODS,
    as_method,
    fit_context,
    fit_prepared,
    warn_unless_converged,
)
from bgrasp_pyg.fitting.joining import with_all_rows
from bgrasp_pyg.fitting.new_readings import new_channels, new_readings
from bgrasp_pyg.fitting.plan import Solvers
from bgrasp_pyg.fitting.prepare.preparation import Prepared
from bgrasp_pyg.inference.method import Method
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.results.channels import ChannelPosterior
from bgrasp_pyg.results.original_units import original_readings
from bgrasp_pyg.results.posterior import Posterior


def update(fitted: Posterior, data: Any, inference: Method | str | None, seed: int) -> Posterior:
    check_count("seed", seed, least=0)
    method = as_method(inference or same_method(fitted))
    stored = fitted.by_channel()
    given = new_channels(fitted, data) if isinstance(fitted, ChannelPosterior) else {"": data}
    prepared = {name: prepared_update(own, given[name]) for name, own in stored.items()}
    if all(_count(prepared[name].whole) == _count(own.problem) for name, own in stored.items()):
        raise DataError("The fit has all of these readings already; give some that are new.")
    context = fit_context(prepared, ("update", method.settings()), seed, None, False)
    with torch.inference_mode(False):
        updated = fit_prepared(prepared, Engine(method, context), seed)
    note_changes(fitted, updated)
    warn_unless_converged(updated)
    return updated


def _count(problem: Problem) -> int:
    return int((~original_readings(problem).isnan()).sum())


def prepared_update(fitted: Posterior, data: Any) -> Prepared:
    """All the rows, with the fit's choices already made."""
    if "applied" in fitted.info:
        raise SettingError(
            "This result holds only the readings that a fit was applied to; update that fit."
        )
    whole, info = with_all_rows(fitted, new_readings(fitted, data)), fitted.info
    names = info.get("stability", {}).get("competing", [])
    choice = Choice(
        fitted.model,
        with_spikes=info.get("spikes_set_aside", bool(fitted.model.outliers)),
        chosen_by=info.get("selection", {}).get("chosen_by"),
        start=_start(fitted, whole),
        has_sparse_start=True,
        competing=list(
            zip(names, fitted.paths.get("weight_competing", np.zeros(0)).tolist(), strict=False)
        ),
    )
    solver = "sparse" if info["likelihood"]["solver"] == "sparse" else "auto"
    form = "latent" if info["likelihood"]["form"] == "latent" else "auto"
    return Prepared(whole, whole, None, Solvers(form, solver), choice, earlier=info)


def note_changes(fitted: Posterior, updated: Posterior) -> None:
    """Gives ``updated`` the earlier weights, and the edges that have left their intervals."""
    before, centre = fitted.edges(), updated.samples("weight").mean(0)
    updated.paths["previous_weight"] = before["mean"].fillna(before["map"]).to_numpy()
    has_moved = (centre < before["hdi_low"]) | (centre > before["hdi_high"])
    rows = [
        int((~original_readings(own.problem).isnan()).any(1).sum()) for own in (updated, fitted)
    ]
    updated.info["update"] = {
        "rows_added": rows[0] - rows[1],
        "moved": np.flatnonzero(has_moved).tolist(),
    }
    vars(updated).pop("_edges", None)


def same_method(fitted: Posterior) -> Method:
    settings = fitted.info["inference"]
    if settings["method"] == "nuts" and "reason" in settings and fitted.model.has_linear_drift:
        return METHODS["laplace"]()
    if (kind := METHODS.get(settings["method"])) is None:
        raise SettingError("This fit used a method of your own; pass it as inference.")
    names = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: settings[name] for name in names & settings.keys()})


def _start(fitted: Posterior, problem: Problem) -> Tensor:
    """The fit's mode, among the new rows' priors. A new series' own unknowns get a guess."""
    layout = Layout(problem, fitted.model)
    values = named_arrays(layout, layout.start())
    values |= {
        n: v for n, v in fitted.mode.items() if n in values and np.shape(v) == values[n].shape
    }
    return layout.pack({name: torch.tensor(value) for name, value in values.items()})
