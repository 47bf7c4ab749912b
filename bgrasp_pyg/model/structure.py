"""Joins a model's parts, to map parameters to a process and a distribution of the readings."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.reactions import make_reaction
from bgrasp_pyg.dynamics.system import LinearSystem
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.given import series_lengths
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.parts import parts_of
from bgrasp_pyg.model.parts.changes import WeightChanges
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.rates import Rates
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.scales import Scales


class Structure(Movable):
    """Simulation, fitting, forecasts and checks all get the model from here."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, self.model, self.parts = problem, model, parts_of(problem, model)
        for part in self.at_seam("system"):
            part.require_exact_steps()
        # Levels given with the data set the ratios between channels.
        levels, self.correlation = problem.noise_std, None
        if problem.noise_cov is not None:
            levels = problem.noise_cov.diagonal().sqrt()
            self.correlation = problem.noise_cov / levels.outer(levels)
        ones = problem.y.new_ones(problem.y.size(1))
        self.relative_noise = ones if levels is None else levels / levels.mean()

    @property
    def names(self) -> list[str]:
        return [part.name for part in self.parts]

    def signal(self) -> Tensor:
        """The readings on the signal's scale."""
        y = self.problem.y
        for part in self.parts:
            y = part.as_signal(y)
        return y

    def scales(self) -> Scales:
        return Scales.of(self.problem, self.signal(), any(part.uneven for part in self.parts))

    def blocks(self, scales: Scales) -> dict[str, Block]:
        return {block.name: block for part in self.parts for block in part.blocks(scales)}

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        """Beyond the standard normal prior of the coordinates."""
        terms = [part.log_prior(parameters.values) for part in self.parts]
        return sum(term for term in terms if isinstance(term, Tensor))

    def process(self, parameters: Parameters) -> Process:
        process = make_process(self.problem.graph, self.model, parameters)
        for part in self.parts:
            process = part.process(process, parameters.values)
            if process.weights is not parameters.weights:
                raise SettingError(
                    f"The part {part.name} changes the weights in its process, where no table "
                    "would show it; do that in its method weights."
                )
        if self.at_seam("rates"):
            rates = self.rates(parameters)
            own: dict[str, Any] = {n: getattr(rates, n) for n in ("edges", "weights", "directed")}
            process = replace(process, kappa=1.0, decay_factor=rates.decay, **own)
        edits = [partial(part.system, values=parameters.values) for part in self.at_seam("system")]
        return replace(process, edits=tuple(edits)) if edits else process

    def rates(self, parameters: Parameters) -> Rates:
        """For alpha = 2. Leading dimensions carry through."""
        graph, weights, values = self.problem.graph, parameters.weights, parameters.values
        kappa, decay = (
            parameters.scalars["kappa"],
            weights.new_ones(*weights.shape[:-1], graph.num_nodes),
        )
        decay = decay * (kappa[..., None] if isinstance(kappa, Tensor) else kappa) ** 2
        decay = decay * values["decay_factor"] if "decay_factor" in values else decay
        rates = Rates(
            graph.edges, weights, decay, graph.directed, graph.edges[:, :0], weights[..., :0]
        )
        for part in self.at_seam("rates"):
            rates = part.rates(rates, values)
        return rates

    def system(self, rates: Rates, values: Values) -> LinearSystem:
        """The nodes' own system under these rates, for a run with no noise."""
        size, decay = self.problem.graph.num_nodes, rates.decay
        bare = Process(
            rates.edges, rates.weights, size, directed=rates.directed, decay_factor=decay
        )
        edits = [partial(part.system, values=values) for part in self.at_seam("system")]
        return replace(bare, edits=tuple(edits)).own_system()

    def force(self, rates: Rates, values: Values, when: When) -> Tensor:
        """``[rows, N]``: that of the boundary, the inputs and the delayed edges."""
        forces = [part.force(values, rates, when) for part in self.at_seam("force")]
        none = when.times.new_zeros(len(when.times), self.problem.graph.num_nodes)
        return sum((force for force in forces if force is not None), none)

    def driven_response(self, parameters: Parameters, when: When) -> Tensor:
        """``[rows, N]``: what the `force` adds to the readings. Each series starts from rest."""
        assert when.series is not None
        rates, values = self.rates(parameters), parameters.values
        response = self.system(rates, values).response(
            self.force(rates, values, when), self.problem.first_step, series_lengths(when.series)
        )
        return response * values["gain"] if "gain" in values else response

    def at_seam(self, seam: str) -> list[Part]:
        """The parts that act there."""
        return [part for part in self.parts if seam in part.seams()]

    def weights(self, weights: Tensor, values: Values) -> Tensor:
        for part in self.parts:
            weights = part.weights(weights, values)
        return weights

    @property
    def changes(self) -> WeightChanges | None:
        return next((part for part in self.parts if isinstance(part, WeightChanges)), None)

    def segments(self, problem: Problem) -> dict[int, np.ndarray]:
        """For each period that has any of the problem's rows, their mask."""
        if self.changes is None:
            return {0: np.ones(len(problem.y), dtype=bool)}
        numbers = self.changes.numbers(problem)
        return {int(number): numbers == number for number in np.unique(numbers)}

    def in_segment(self, parameters: Parameters, number: int) -> Parameters:
        return parameters if self.changes is None else self.changes.applied(parameters, number)

    def readings(self, parameters: Parameters, when: When) -> Readings:
        readings = self.undriven_readings(parameters, when)
        if not self.at_seam("force"):
            return readings
        mean = self.driven_response(parameters, when)
        mean = mean if readings.mean is None else mean + readings.mean
        if not self.model.boundary or self.problem.given is None or when.given is None:
            return replace(readings, mean=mean)
        is_modelled = (~self.problem.given.is_boundary).to(mean)
        mean = mean * is_modelled + when.given * (1 - is_modelled)
        return replace(readings, mean=mean, is_modelled=is_modelled)

    def undriven_readings(self, parameters: Parameters, when: When) -> Readings:
        """Their distribution without the `driven_response`."""
        mean = None
        for part in self.parts:
            if (term := part.mean(parameters.all_values, when)) is not None:
                mean = term if mean is None else mean + term
        noise = parameters.scalars["noise_std"] * self.relative_noise
        readings = Readings(noise, self.correlation, self.problem.observation_operator, mean)
        for part in self.parts:
            readings = part.readings(readings, parameters.values)
        return readings


def make_process(graph: Graph, model: Model, parameters: Parameters) -> Process:
    """The process before any part acts on it."""
    scalars = parameters.scalars
    reaction = "none" if model.beta == 0 else model.reaction
    return Process(
        graph.edges,
        parameters.weights,
        graph.num_nodes,
        model.normalization,
        scalars["kappa"],
        scalars["alpha"],
        make_reaction(reaction, scalars["beta"], scalars["psi"], scalars["gamma"]),
        scalars["forcing_scale"],
        scalars["forcing_kappa"],
        scalars["forcing_alpha"] if model.forcing == "whittle_matern" else 0.0,
        model.effective_scheme,
        model.clamp if isinstance(model.clamp, tuple) else None,
    )
