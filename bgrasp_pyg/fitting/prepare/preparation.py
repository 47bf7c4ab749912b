"""Everything that is settled before the fit: the candidates, the cells set aside and the model."""

import dataclasses
import json
import logging
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import SLOW_GRADIENT
from bgrasp_pyg.errors import DataError, GraphError, SettingError
from bgrasp_pyg.fitting.auto import Choice, choose_model
from bgrasp_pyg.fitting.auto.choice import Announce
from bgrasp_pyg.fitting.auto.driven import gain_from_delays
from bgrasp_pyg.fitting.auto.search import WORTH_A_FIT, Search
from bgrasp_pyg.fitting.evaluate.holdout import Holdout
from bgrasp_pyg.fitting.plan import Plan, Solvers
from bgrasp_pyg.fitting.prepare.candidates import with_candidates
from bgrasp_pyg.fitting.prepare.driving import with_given
from bgrasp_pyg.fitting.prepare.faults import DataFaults, find_faults
from bgrasp_pyg.fitting.prepare.lags import Lags, with_lags
from bgrasp_pyg.fitting.prepare.network import train_network
from bgrasp_pyg.fitting.prepare.patterns import REMEDIES, SET_ASIDE
from bgrasp_pyg.inference.method import Context
from bgrasp_pyg.inference.running.progress import progress_bar
from bgrasp_pyg.likelihood.gaps import on_common_grid
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import OPTIONAL, Model
from bgrasp_pyg.model.parts.reaction import check_componentwise
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.structure import Structure
from bgrasp_pyg.results.records import RunInfo, Selection

_SMALL_COUNT = 20

logger = logging.getLogger("bgrasp_pyg")


@dataclass
class Prepared:
    """``whole`` has every reading, and ``training`` those that the fit sees.

    ``reason`` says why ``inference=auto`` chose its method, and ``causes`` counts the training
    readings that were set aside, by their cause. ``earlier`` describes any fit that this one
    updates.
    """

    whole: Problem
    training: Problem
    split: Holdout | None
    make_density: Solvers
    choice: Choice
    set_aside: Tensor | None = None
    notices: list[str] = dataclasses.field(default_factory=list)
    seconds: float = 0.0
    reason: str | None = None
    network_sds: np.ndarray | None = None
    considered: list[str] = dataclasses.field(default_factory=list)
    plan: Plan | None = None
    earlier: RunInfo | None = None
    causes: dict[str, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        whole: Problem,
        model: Model,
        holdout: float | None,
        form: str,
        solver: str,
        probes: int,
    ) -> "Prepared":
        if callable(model.reaction):
            check_componentwise(model.reaction, whole.graph.num_nodes)
        whole = on_common_grid(whole, model)
        split = Holdout.of(whole, model, holdout, solver, probes) if holdout else None
        whole = with_candidates(whole, split.training if split else whole, model.directed)
        if whole.graph.num_edges == 0:
            raise GraphError(
                "The graph has no edge between two different nodes, so no weight to infer."
            )
        if model.is_driven:
            whole = _driven(whole, model, split)
        # The held-out rows must suit the model too.
        if changes := Structure(whole, model.with_parts_off()).changes:
            counts = np.bincount(changes.numbers(split.training if split else whole))
            if len(counts) <= len(changes.labels) or counts.min() < 2:
                raise SettingError(
                    "weights_by leaves a period with under two times to fit; give times within "
                    f"the data's, from {whole.time_label(0)} on, and before any that are held out."
                )
        split = split and dataclasses.replace(split, problem=whole)
        make = Solvers(form, solver, probes)
        return cls(whole, split.training if split else whole, split, make, Choice(model))

    def decide(self, context: Context, announce: Announce = lambda *_: None) -> None:
        """Names any faults in the training rows, and settles the parts left to ``"auto"``."""
        started, model = time.perf_counter(), self.choice.model
        self.considered = model.undecided
        faults = find_faults(self.training, model.readings == "counts")
        for sentence in faults.with_remedies:
            logger.warning("%s", sentence)
        if model.rounding and faults.resolution.any() and not self.earlier:
            self.update_problems(resolution=torch.from_numpy(faults.resolution))
        gain = self._try_delays(model, context) if model.delays == "auto" else None
        model = dataclasses.replace(model, delays=model.delays is True or gain is not None)
        checkpoint = context.checkpoint.child("choice")
        if self.earlier:
            pass  # An update keeps the parts that it was given.
        elif saved := checkpoint.load():
            settings = json.loads(saved["settings"])
            decided = dataclasses.replace(model, **settings.pop("model"))
            self.choice = Choice(decided, start=saved["start"], **settings)
        else:
            self.choice = choose_model(
                self.training,
                model,
                faults,
                self.make_density.comparing(model),
                context.child("search"),
                announce,
            )
            if self.choice.chosen_by:
                settings = {**vars(self.choice), "model": _part_settings(self.choice.model)}
                checkpoint.save({"start": settings.pop("start"), "settings": json.dumps(settings)})
        if gain is not None:
            self.choice.gains["delays"] = gain
            self.choice.chosen_by = self.choice.chosen_by or "Laplace evidence"
        self._set_aside(faults)
        if isinstance(self.choice.model.edge_model, torch.nn.Module):
            self._train_network(context)
        self._suggest_counts()
        self.seconds = time.perf_counter() - started

    def _try_delays(self, model: Model, context: Context) -> float | None:
        """If the changes point to delays and a fit confirms them: their gain in evidence."""
        training = self.training
        if not training.graph.directed or not (lags := Lags.of(training)).is_delayed.any():
            return None
        plain = self.make_density(training, Layout(training, model.with_parts_off()))
        is_slow = plain.nominal_seconds > SLOW_GRADIENT
        if is_slow and lags.promised_gain < WORTH_A_FIT * training.y.numel():
            self.notices.append(
                f"Delays were not tried, as a fit would be slow and only {lags.is_delayed.sum():,} "
                f"of the {len(lags.steps):,} edges show one; model.delays=true fits them."
            )
            return None
        delayed = dataclasses.replace(model, delays=True)
        search = Search(
            self.make_density.comparing(model), checkpoint=context.checkpoint.child("delays")
        )
        try:
            whole = self.whole
            whole = (
                with_lags(whole, self.training)
                if whole.given
                else _driven(whole, delayed, self.split)
            )
            training = whole.with_rows(~self.split.held) if self.split else whole
            with progress_bar("Trying delays", "", show=context.progress, delay=2):
                gain = gain_from_delays(training, model, search)
        except (SettingError, DataError) as error:
            self.notices.append(f"The nodes seem to follow each other with delays. {error}")
            return None
        if gain is not None:
            self.whole, self.training = whole, training
            if self.split:
                self.split.problem = whole
        return gain

    def selection(self) -> Selection | None:
        choice = self.choice
        if self.earlier:
            return self.earlier.get("selection")
        if not (choice.chosen_by or choice.left_out):
            return None
        settings = _part_settings(choice.model)
        used = {key: value for key, value in settings.items() if value and value != "fixed"}
        return {
            "chosen_by": choice.chosen_by,
            "gains": choice.gains,
            "left_out": choice.left_out,
            "settings": settings,
            "considered": self.considered,
            "repeat": " ".join(
                ["model=default", *(f"model.{k}={_override(v)}" for k, v in used.items())]
            ),
        }

    def _set_aside(self, faults: DataFaults) -> None:
        model, with_spikes = self.choice.model, self.choice.with_spikes
        cleans = bool(model.outliers)
        for kind, sentence in faults.sentences.items():
            if kind == "scales":
                if "gain" not in self.choice.model.per_node:
                    self.notices.append(f"{sentence}. model.per_node=[gain] allows for that.")
            elif kind == "shift" and (model.slow_drivers or model.levels == "drifting"):
                self.notices.append(f"{sentence}. The model's slow parts allow for that.")
            elif kind in REMEDIES and not (cleans and kind in SET_ASIDE):
                self.notices.append(f"{sentence}. {REMEDIES[kind]}.")
            elif cleans and (with_spikes or kind != "spikes"):
                self.notices.append(f"{sentence}. Those readings were set aside.")
            elif (
                kind == "spikes"
                and self.choice.chosen_by
                and "outliers" not in self.choice.left_out
            ):
                continue  # The search found that the model explains them.
            else:
                self.notices.append(
                    f"{sentence}. That can pass for coupling; model.outliers=true sets them aside."
                )
        if not cleans:
            return
        self.set_aside = faults.cells(with_spikes) & ~self.training.y.isnan()
        self.causes = faults.counts(self.set_aside.numpy())
        self.training = self.training.without_cells(self.set_aside)
        if self.split:
            self.split.extend_set_aside(faults, with_spikes)
            self.set_aside = self.split.set_aside

    def _train_network(self, context: Context) -> None:
        choice, checkpoint = self.choice, context.checkpoint.child("network")
        choice.model, graph, choice.start, self.network_sds = train_network(
            self.training, choice.model, choice.start, self.make_density, checkpoint
        )
        self.update_problems(graph=graph)

    def update_problems(self, **changes: Any) -> None:
        self.whole, self.training = (
            dataclasses.replace(p, **changes) for p in (self.whole, self.training)
        )
        if self.split:
            self.split.problem = self.whole

    def _suggest_counts(self) -> None:
        y = self.training.y[~self.training.y.isnan()]
        are_counts = bool(((y >= 0) & (y % 1 == 0)).all()) and float(y.median()) < _SMALL_COUNT
        if are_counts and self.choice.model.readings == "gaussian":
            self.notices.append(
                "The readings are small whole numbers, which Gaussian noise describes badly; if "
                "they are counts, set model.readings=counts."
            )


def _driven(whole: Problem, model: Model, split: Holdout | None) -> Problem:
    rows = ~split.held if split else np.ones(len(whole.y), dtype=bool)
    whole = with_given(whole, model, rows)
    has_lags = model.delays is True and whole.given and whole.graph.directed
    return with_lags(whole, whole.with_rows(rows)) if has_lags else whole


def _part_settings(model: Model) -> dict[str, Any]:
    described = model.to_dict()
    return {name: described[name] for name in (*OPTIONAL, "harmonics")}


def _override(value: Any) -> str:
    text = json.dumps(value, separators=(",", ":")).replace('"', "")
    return f"'{text}'" if isinstance(value, list) else text
