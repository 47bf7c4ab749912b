"""What every likelihood shares."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.model.parameters import Layout, Parameters
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import expected_readings
from bgrasp_pyg.movable import Movable

LOG_TWO_PI = math.log(2 * math.pi)
Record = dict[str, np.ndarray]


class NumpyForm(Protocol):
    """A likelihood's log posterior on the CPU, with the chain rule written out."""

    def value_and_grad(self, position: np.ndarray) -> tuple[float, np.ndarray]: ...


class Likelihood(Movable, ABC):
    """The log posterior of a position: the layout's unknowns, then any of the likelihood's own.

    It meets `bgrasp_pyg.inference.LogDensity`.
    """

    form: str
    """``"collapsed"``, ``"latent"`` or ``"stationary"``."""
    solver: str
    """How the form is computed."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout = problem, layout
        self.blocks = dict(layout.blocks)
        self.dim = self.num_parameters = layout.dim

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

    def log_prob(self, position: Tensor) -> Tensor:
        head, extra = position[: self.num_parameters], position[self.num_parameters :]
        return self.log_likelihood(self.layout.unpack(head), extra) - 0.5 * head.dot(head)

    def value_and_grad(self, position: Tensor) -> tuple[float, Tensor]:
        """Raises `NumericalError` rather than return a number that is not finite."""
        try:
            if position.is_cpu and self.numpy_form is not None:
                with np.errstate(all="ignore"):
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
        with torch.enable_grad(), np.errstate(all="ignore"):
            point = position.detach().requires_grad_()
            value = self.log_prob(point)
            return value.item(), torch.autograd.grad(value, point)[0]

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
        if (fitted := expected_readings(self.problem, parameters, states)) is not states:
            named["fitted"] = fitted
        if forcing is not None:
            named |= {"forcing": forcing, "final_state": states[self.problem.timeline.ends]}
        return {name: values.detach().cpu().numpy() for name, values in named.items()}
