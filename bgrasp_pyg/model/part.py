"""What a part of the model may own. docs/extending.md shows how to add one."""

from functools import cache
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.system import LinearSystem
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.rates import Rates
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.scales import Scales

SEAMS = ("log_prior", "weights", "rates", "process", "system", "force", "mean", "readings")


class Part(Movable):
    """Its unknowns, and what they do at one or more of the `SEAMS`.

    Attributes:
        name: As in ``summary.json``'s ``structure``.
        example: Settings of a `Model` that has the part. The tests try it with every solver.
        without: The setting that switches it off, for messages.
        uneven: Whether it lets nodes differ in size.
    """

    name: ClassVar[str]
    example: ClassVar[dict[str, Any]] = {}
    without: ClassVar[str] = "model.parts=[]"
    uneven: ClassVar[bool] = False

    def __init__(self, problem: Problem, model: Model) -> None:
        """Raises `SettingError` if the part cannot go with this model or these data."""
        self.problem, self.model = problem, model

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return cls.name in model.parts

    @classmethod
    @cache
    def seams(cls) -> frozenset[str]:
        """Those that the part overrides, so that it cannot use one without saying so."""
        return frozenset(name for name in SEAMS if getattr(cls, name) is not getattr(Part, name))

    def blocks(self, scales: Scales) -> list[Block]:
        return []

    def log_prior(self, values: Values) -> Tensor | float:
        """What the part adds to the standard normal log prior of the coordinates."""
        return 0.0

    def weights(self, weights: Tensor, values: Values) -> Tensor:
        """``[..., E]``, with this part's change to them. Leading dimensions carry through."""
        return weights

    def rates(self, rates: Rates, values: Values) -> Rates:
        """The rates with this part's change to them. Leading dimensions carry through."""
        return rates

    def process(self, process: Process, values: Values) -> Process:
        """The process with this part's change to its drift, its forcing or its hidden states."""
        return process

    def system(self, system: LinearSystem, values: Values) -> LinearSystem:
        """The nodes' linear system with this part's change to it, which may add states."""
        return system

    def force(self, values: Values, rates: Rates, when: When) -> Tensor | None:
        """``[rows, N]``: a known force on the nodes, which is taken as linear between rows."""
        return None

    def mean(self, values: Values, when: When) -> Tensor | None:
        """What the part adds to the readings: ``[channels]`` or ``[rows, channels]``.

        Here ``values`` also holds the ``weight`` and the model's scalars.
        """
        return None

    def readings(self, readings: Readings, values: Values) -> Readings:
        """The readings' distribution, with this part's change to it."""
        return readings

    def as_signal(self, y: Tensor) -> Tensor:
        """The readings on the signal's scale, from which the priors' scales are taken."""
        return y

    def guess(self, rest: Tensor, blocks: dict[str, Block]) -> tuple[Values, Tensor]:
        """Coordinates to start a search from, and what they leave of ``rest [rows, channels]``."""
        return {}, rest

    def draw(self, values: Values, rng: np.random.Generator) -> Values:
        """Turns values of standard normal coordinates into a draw under `log_prior`."""
        return values

    def spoil(self, y: Tensor, rng: np.random.Generator) -> Tensor:
        """Simulated readings with the faults that a fit would first remove."""
        return y

    def derived(self, values: Values) -> Values:
        """Further quantities per node, to be tabled. Leading dimensions carry through."""
        return {}

    @property
    def nodes(self) -> dict[str, Any]:
        """The ``dims`` of a block with a value per node."""
        return {"node": self.problem.graph.node_names}

    @property
    def channels(self) -> dict[str, Any]:
        return {"channel": self.problem.channel_names}

    def require(self, condition: object, need: str) -> None:
        if not condition:
            raise SettingError(
                f"The part {self.name} needs {need}; change that, or set {self.without}."
            )

    def require_series(self) -> None:
        self.require(not self.problem.is_stationary, "a series in time, not snapshots")

    def require_exact_steps(self) -> None:
        self.require_series()
        is_exact = self.model.effective_scheme == "exact" and not self.model.clamp
        self.require(is_exact, 'a linear drift, scheme="exact" and no clamp')

    def require_plain_rates(self) -> None:
        """K must be a decay plus a plain Laplacian, so that each of its entries is a rate."""
        self.require_exact_steps()
        model = self.model
        self.require(
            model.alpha == 2 and model.normalization is None, "alpha=2 and no normalization"
        )
        self.require(model.reaction == "none", "no reaction")
        self.require(model.forcing == "white", 'forcing="white"')
        self.require(not model.cycle_sources, "no cycle_sources")
