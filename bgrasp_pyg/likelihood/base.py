"""What every likelihood shares."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.geometry import Geometry
from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg._internal.ranks import Ranks
from bgrasp_pyg._internal.replay import by_autograd
from bgrasp_pyg._internal.sizes import FLOPS
from bgrasp_pyg.errors import NumericalError, SettingError
from bgrasp_pyg.likelihood.distributed import Distributed, Share, led
from bgrasp_pyg.linalg.arrowhead import Arrowhead
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings

Record = dict[str, np.ndarray]


class NumpyForm(Protocol):
    """A likelihood's log posterior on the CPU, without autograd."""

    def value_and_grad(self, position: np.ndarray) -> tuple[float, np.ndarray]: ...


class Likelihood(Movable, ABC):
    """The log posterior of a position: the layout's unknowns, then any of the likelihood's own.

    It meets `bgrasp_pyg.inference.LogDensity`.
    """

    form: str
    """``"collapsed"``, ``"latent"`` or ``"stationary"``."""
    solver: str
    """How the form is computed."""
    parts: ClassVar[frozenset[str]] = frozenset()
    """The parts that it supports by name."""
    seams: ClassVar[frozenset[str]] = frozenset()
    """The seams at which it supports whatever a part does."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        if obstacle := self.obstacle(problem, layout):
            raise SettingError(f"The {self.solver} {self.form} solver cannot be used: {obstacle}.")
        self.problem, self.layout = problem, layout
        self.blocks = dict(layout.blocks)
        self.dim = self.num_parameters = layout.dim

    @classmethod
    def obstacle(cls, problem: Problem, layout: Layout) -> str | None:
        """Why this likelihood cannot serve the model, if it cannot."""
        if layout.has_segments and "weights_by" not in cls.parts:
            return "it does not support the part weights_by, which model.weights_by=null leaves out"
        for part in layout.structure.parts:
            if not cls._supports(part):
                return f"it does not support the part {part.name}, which {part.without} leaves out"
        return None

    @classmethod
    def supports_parts(cls, layout: Layout) -> bool:
        return all(map(cls._supports, layout.structure.parts))

    @classmethod
    def _supports(cls, part: Part) -> bool:
        return part.name in cls.parts or part.seams() <= cls.seams

    @classmethod
    def memory_needed(cls, problem: Problem, layout: Layout) -> float:
        """A rough peak, in bytes, for one gradient."""
        rows, size = len(problem.y), max(problem.graph.num_nodes, problem.y.size(1))
        return 8.0 * ((10 + 12 * len(problem.timeline.steps)) * size**2 + 20 * rows * size)

    @property
    def nominal_seconds(self) -> float:
        """Of a gradient on a typical core, from the sizes alone, so that a choice by it repeats."""
        rows, size = len(self.problem.y), self.problem.graph.num_nodes
        return 3e-4 + (40 * size**3 + 30 * rows * size**2) / FLOPS

    @property
    def loops_over_time(self) -> bool:
        """Whether the torch form takes the rows one by one, which suits no GPU."""
        return False

    def sampling_stand_in(self) -> "Likelihood":
        """A density that costs as much as `for_sampling`'s, for an estimate of the time."""
        return self

    def readings(self, parameters: Parameters) -> Readings:
        return self.layout.structure.readings(parameters, self.problem.when)

    @property
    def geometry(self) -> Geometry:
        return self.layout.geometry()

    def start(self) -> Tensor:
        """Where the search for the mode begins."""
        return torch.nn.functional.pad(self.layout.start(), (0, self.dim - self.num_parameters))

    def prepared(self, find_mode: "FindMode") -> tuple["Likelihood", Tensor, list[str]]:
        """The density whose mode is sought, a start, and the blocks to hold at that start."""
        return self, self.start(), []

    @abstractmethod
    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        """Everything but the prior of the layout's unknowns."""

    @abstractmethod
    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        """What goes with one draw: see `_record`, and ``log_weight`` where it is needed."""

    @property
    def needs_weights(self) -> bool:
        """Whether every draw needs its ``log_weight``."""
        return False

    @property
    def exponential_coordinate(self) -> tuple[int, float] | None:
        return None

    @property
    def map_kind(self) -> str:
        """Whether the mode is that of the parameters alone, or jointly with other unknowns."""
        return "marginal" if self.dim == self.num_parameters else "joint"

    def approximations(self, position: Tensor) -> list[dict[str, Any]]:
        """Each approximation in the density, with a measure of its error at ``position``."""
        return []

    def for_sampling(self, position: Tensor) -> tuple["Likelihood", Tensor]:
        """A density with the same posterior that is cheaper to sample, and a start in it."""
        return self, position

    def low_precision(self) -> "Likelihood | None":
        """Any cheaper form with fewer digits, for steps that an exact one will follow or check."""
        return None

    def rough(self) -> "Likelihood | None":
        """The released name of `low_precision`."""
        return self.low_precision()

    @property
    def information_kind(self) -> str | None:
        """See `LogDensity`."""
        return None

    def information(self, position: Tensor, is_precise: bool = True) -> Arrowhead:
        raise NotImplementedError

    def adjusted(self) -> "Likelihood | None":
        """Any form whose gradient has less bias, for a method that needs no values."""
        return None

    def split_obstacle(self, count: int) -> str | None:
        """Why ``count`` ranks cannot share the work, if they cannot, with a remedy."""
        if (series := len(self.problem.timeline.starts)) >= count:
            return None
        reason = f"the {self.solver} solver gives each rank whole series"
        if series == 1:
            return f"{reason}, and there is only one; use one process"
        return f"{reason}, and there are only {series:,}; use fewer ranks"

    def share(self, ranks: Ranks) -> Share:
        """One rank's series. Each goes, longest first, to the rank with the fewest rows."""
        labels, lengths = np.unique(self.problem.series, return_counts=True)
        loads, own = np.zeros(ranks.count), []
        for number in np.argsort(-lengths, kind="stable"):
            loads[rank := loads.argmin()] += lengths[number]
            own += [labels[number]] * int(rank == ranks.index)
        density, extra = self._with_series(np.isin(self.problem.series, own))
        if extra is None:
            return Share(density)
        is_taken = torch.cat([extra.new_ones(self.num_parameters), extra])
        return Share(density, is_taken.nonzero()[:, 0])

    def _with_series(self, rows: np.ndarray) -> tuple["Likelihood", Tensor | None]:
        """For the series of the mask ``rows``, with a mask of this likelihood's own unknowns."""
        return type(self)(self.problem.with_series(rows), self.layout), None

    def _distributed(self) -> Distributed | None:
        found = led()
        return found if found and not self.split_obstacle(found.ranks.count) else None

    def log_prob(self, position: Tensor) -> Tensor:
        head, extra = position[: self.num_parameters], position[self.num_parameters :]
        parameters = self.layout.unpack(head)
        prior = self.layout.structure.log_prior(parameters) - 0.5 * head.dot(head)
        return self.log_likelihood(parameters, extra) + prior

    def prior_value_and_grad(self, position: Tensor) -> tuple[float, Tensor]:
        """Of the layout's unknowns."""
        head, structure = position[: self.num_parameters], self.layout.structure
        if not any("log_prior" in part.seams() for part in structure.parts):
            return -float(head.dot(head)) / 2, -head
        return by_autograd(
            lambda v: structure.log_prior(self.layout.unpack(v)) - v.dot(v) / 2, head
        )

    def value_and_grad(self, position: Tensor) -> tuple[float, Tensor]:
        """Raises `NumericalError` rather than return a number that is not finite."""
        if distributed := self._distributed():
            return distributed.value_and_grad(self, position)
        try:
            with np.errstate(all="ignore"):
                if position.is_cpu and self.numpy_form is not None:
                    value, array = self.numpy_form.value_and_grad(position.numpy())
                    gradient, size = torch.from_numpy(array), array.dot(array)
                else:
                    value, gradient = self.by_autograd(position)
                    size = float(gradient.dot(gradient))
        except (
            torch.linalg.LinAlgError,
            np.linalg.LinAlgError,
            OverflowError,
            ZeroDivisionError,
        ) as error:
            raise NumericalError(f"The log density failed ({error}); narrow the priors.") from error
        if not math.isfinite(value + size):
            raise NumericalError(
                "The log density is not finite; check that the fixed scalars suit the data's "
                'units, or leave them at "auto".'
            )
        return value, gradient

    def by_autograd(self, position: Tensor) -> tuple[float, Tensor]:
        """The value and gradient of `log_prob`, on any device."""
        return by_autograd(self.log_prob, position)

    @cached_property
    def numpy_form(self) -> NumpyForm | None:
        """The faster way to a gradient on the CPU, where this model has one."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        # A copy may get another reference path or device, so it builds its own.
        return {name: value for name, value in vars(self).items() if name != "numpy_form"}

    def _add_block(self, name: str, size: int) -> None:
        if size:
            self.blocks[name] = slice(self.dim, self.dim + size)
            self.dim += size

    def _record(
        self, parameters: Parameters, states: Tensor, forcing: Tensor | None = None
    ) -> Record:
        """``state``; ``fitted``, the readings less their noise, if that differs; and for a
        series, ``forcing`` and each series' ``final_state``."""
        named = {"state": states}
        if (fitted := self.readings(parameters).expected(states)) is not states:
            named["fitted"] = fitted
        if forcing is not None:
            named |= {"forcing": forcing, "final_state": states[self.problem.timeline.ends]}
        return {name: values.detach().cpu().numpy() for name, values in named.items()}


FindMode = Callable[[Likelihood], Tensor]
MakeDensity = Callable[..., Likelihood]
"""It takes a problem and a layout, and perhaps ``samples`` as `make_likelihood` does."""
