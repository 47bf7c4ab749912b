"""The parameters of a user's own reaction."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.reactions import CustomReaction, ReactionFunction
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales


class ReactionParameters(Part):
    """Each entry of a module's parameters that require a gradient is an inferred scalar.

    It is called ``reaction.<name>``. Its prior is normal about its first value, with an sd of that
    value's size or 1, whichever is larger. In a matrix, the sd is one over the root of the inputs.
    """

    name = "reaction"
    without = "requires_grad=False on the reaction's parameters"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.first = {name: value.detach() for name, value in _free(model).items()}
        self.entries = {
            name: [
                f"reaction.{name}" + f"[{k}]" * (value.numel() > 1) for k in range(value.numel())
            ]
            for name, value in self.first.items()
        }

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(_free(model)) and model.beta != 0

    def blocks(self, scales: Scales) -> list[Block]:
        return [
            Block(
                entry,
                centre=first,
                scale=value[0].numel() ** -0.5 if value.dim() > 1 else max(abs(first), 1.0),
            )
            for name, value in self.first.items()
            for entry, first in zip(self.entries[name], value.flatten().tolist(), strict=True)
        ]

    def process(self, process: Process, values: Values) -> Process:
        assert isinstance(process.reaction, CustomReaction)
        named = {
            name: torch.stack([values[entry] for entry in self.entries[name]]).view_as(first)
            for name, first in self.first.items()
        }
        function = partial(functional_call, self.model.reaction, named)  # type: ignore[arg-type]
        return replace(process, reaction=CustomReaction(function, process.reaction.beta))

    def draw(self, values: Values, rng: np.random.Generator) -> Values:
        """A simulation uses the module as it is."""
        own = {
            e: v
            for n, first in self.first.items()
            for e, v in zip(self.entries[n], first.flatten(), strict=True)
        }
        return values | own


def _free(model: Model) -> dict[str, Tensor]:
    module = model.reaction
    every = module.named_parameters() if isinstance(module, torch.nn.Module) else ()
    return {name: value for name, value in every if value.requires_grad}


def check_componentwise(reaction: ReactionFunction, num_nodes: int) -> None:
    """Raises if changing some states changes the reaction at the others."""
    rng = np.random.default_rng(0)
    states, others = torch.from_numpy(rng.uniform(0.1, 0.9, (2, 3, num_nodes)))
    with torch.no_grad():
        before = reaction(states)
        for _ in range(12):
            is_kept = torch.from_numpy(rng.random(states.shape) < 0.5)
            after = reaction(torch.where(is_kept, states, others))
            is_same = after.shape == states.shape and torch.allclose(
                after[is_kept], before[is_kept], rtol=1e-9, atol=1e-12, equal_nan=True
            )
            if not is_same:
                raise SettingError(
                    "The reaction mixes nodes or times, but it must act on each state alone, as "
                    "only the edges couple the nodes; give a function that keeps its input's shape "
                    "and works entry by entry."
                )
