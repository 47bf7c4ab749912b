"""The likelihood of several channels that share their weights.

Given the parameters the channels are independent, so it is a sum. Each has a density of its own,
with its own parts and solver. A position holds the first channel's parameters, then the others'
parameters that are not shared, and then any gaps that are unknowns.
"""

import copy
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.geometry import Geometry
from bgrasp_pyg.likelihood.base import Likelihood, Record
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.likelihood.information import prior_precision
from bgrasp_pyg.linalg.arrowhead import Arrowhead
from bgrasp_pyg.model.parameters import Parameters

SHARED = (
    *("x", "w_mean", "w_scale", "spread", "alpha", "edge_odds", "edge_effect", "weight_change"),
    *("capacity", "capacity_spread"),
)
"""The unknowns that make up the weights, or that set what a weight means."""


class ChannelSum(Likelihood):
    """Attributes:
    places: For each channel, where its density's coordinates lie in a position.
    """

    form = "collapsed"

    def __init__(self, channels: Sequence[Likelihood]) -> None:
        first = channels[0]
        self.channels, self.problem, self.solver = list(channels), first.problem, first.solver
        self.blocks, self.dim = dict(first.layout.blocks), first.layout.dim
        for number, own in enumerate(channels):
            for name, block in own.layout.blocks.items():
                if number and name not in SHARED:
                    self._add_block(_named(name, number), block.stop - block.start)
        self.layout = copy.copy(first.layout)
        self.layout.blocks, self.layout.dim = dict(self.blocks), self.dim
        self.num_parameters, self.places = self.dim, []
        for number, own in enumerate(channels):
            heads = [self.blocks[_named(name, number)] for name in own.layout.blocks]
            tail = slice(self.dim, self.dim + own.dim - own.num_parameters)
            self.places.append(torch.from_numpy(np.r_[(*heads, tail)]))
            self.dim = tail.stop
        if self.dim > self.num_parameters:
            self.blocks["missing"] = slice(self.num_parameters, self.dim)
            self.gap_sd = torch.cat(
                [getattr(own, "gap_sd", first.problem.y[0, :0]) for own in channels]
            )
        self.is_shared = torch.zeros(first.num_parameters, dtype=torch.float64)
        for name in first.layout.blocks.keys() & SHARED:
            self.is_shared[self.blocks[name]] = 1.0

    @staticmethod
    def of(channels: Sequence[Likelihood]) -> "ChannelSum":
        imputes = any(isinstance(own, Completed) for own in channels)
        return (ImputingSum if imputes else ChannelSum)(channels)

    def each(self, position: Tensor) -> list[tuple[Likelihood, Tensor]]:
        """Each channel's density, and its own position."""
        pairs = zip(self.channels, self.places, strict=True)
        return [(own, position[places]) for own, places in pairs]

    def joined(self, positions: Sequence[Tensor]) -> Tensor:
        """One position from each channel's own. The shared coordinates get their mean."""
        places, values = torch.cat(self.places), torch.cat(list(positions))
        return values.new_zeros(self.dim).index_add(0, places, values) / torch.bincount(places)

    def start(self) -> Tensor:
        return self.joined([own.start() for own in self.channels])

    def value_and_grad(self, position: Tensor) -> tuple[float, Tensor]:
        """Each channel's density has the prior of the shared unknowns, which must count once."""
        size, spare = len(self.is_shared), len(self.channels) - 1
        prior, slope = self.channels[0].prior_value_and_grad(position[:size] * self.is_shared)
        total, gradient = -spare * prior, torch.zeros_like(position)
        gradient[:size] = -spare * slope * self.is_shared
        for (own, at), places in zip(self.each(position), self.places, strict=True):
            value, slope = own.value_and_grad(at)
            total, gradient = total + value, gradient.index_add(0, places, slope)
        return total, gradient

    def log_prob(self, position: Tensor) -> Tensor:
        shared = position[: len(self.is_shared)] * self.is_shared
        prior = (
            self.layout.structure.log_prior(self.channels[0].layout.unpack(shared))
            - shared.dot(shared) / 2
        )
        total = torch.stack([own.log_prob(at) for own, at in self.each(position)]).sum()
        return total - (len(self.channels) - 1) * prior

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        raise NotImplementedError("Each channel has parameters of its own; use log_prob.")

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        """Each channel's paths are drawn after the fit."""
        return {}

    @property
    def information_kind(self) -> str | None:
        kinds = {own.information_kind for own in self.channels}
        return None if None in kinds else "fisher" if kinds == {"fisher"} else "stand_in"

    def information(self, position: Tensor, is_precise: bool = True) -> Arrowhead:
        size, diagonal = self.num_parameters, np.zeros(self.dim)
        matrix = np.zeros((size, size))
        for (own, at), places in zip(self.each(position), self.places, strict=True):
            found, where = own.information(at, is_precise).without_leaves(), places.numpy()
            matrix[np.ix_(where[found.head], where[found.head])] += found.matrix
            diagonal[where] = found.diagonal
        first = self.channels[0].layout
        shared = np.flatnonzero(self.is_shared)
        prior = prior_precision(first, position[: first.dim], np.zeros(first.dim))
        matrix[shared, shared] -= (len(self.channels) - 1) * prior[shared]
        return Arrowhead(diagonal, np.arange(size), matrix)

    @property
    def geometry(self) -> Geometry:
        found = self.channels[0].geometry
        for own, places in zip(self.channels[1:], self.places[1:], strict=True):
            more = {
                name: getattr(found, name)
                + _moved(getattr(own.geometry, name), places, len(self.is_shared))
                for name in ("scaled", "rotating", "saturating")
            }
            found = replace(found, **more)
        return found

    @property
    def nominal_seconds(self) -> float:
        return sum(own.nominal_seconds for own in self.channels)

    @property
    def loops_over_time(self) -> bool:
        return any(own.loops_over_time for own in self.channels)

    def memory_needed(self, *_: Any) -> float:  # type: ignore[override]
        return sum(own.memory_needed(own.problem, own.layout) for own in self.channels)

    def approximations(self, position: Tensor) -> list[dict[str, Any]]:
        return [entry for own, at in self.each(position) for entry in own.approximations(at)]

    def split_obstacle(self, count: int) -> str | None:
        return "a fit of several channels runs in one process; leave out trainer=ddp"


class ImputingSum(ChannelSum):
    """Some channels are `Completed`, and their gaps are drawn anew together."""

    @property
    def _imputing(self) -> list[Completed]:
        return [own for own in self.channels if isinstance(own, Completed)]

    @property
    def gaps(self) -> Tensor:
        return torch.cat([own.gaps for own in self._imputing])

    @gaps.setter
    def gaps(self, values: Tensor) -> None:
        pieces = values.split([len(own.gaps) for own in self._imputing])
        for own, piece in zip(self._imputing, pieces, strict=True):
            own.gaps = piece

    @property
    def missing_share(self) -> float:
        return max(own.missing_share for own in self._imputing)

    @property
    def redraw_seconds(self) -> float:
        return sum(own.redraw_seconds for own in self._imputing)

    def redraw(self, position: Tensor, rng: np.random.Generator) -> None:
        for own, at in self.each(position):
            if isinstance(own, Completed):
                own.redraw(at, rng)

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        self.redraw(position, rng)
        return {}


def _named(name: str, number: int) -> str:
    return name if name in SHARED or not number else f"{name} of channel {number}"


def _moved(shapes: tuple, places: Tensor, first_own: int) -> tuple:
    """A channel's entries of `Geometry` at their places in the whole, but for the shared ones."""

    def moved(shape: Any) -> Any:
        start, changes = int(places[shape.block.start]), dict[str, Any]()
        changes["block"] = slice(start, start + shape.block.stop - shape.block.start)
        for name in {"scale", "level"} & {field.name for field in fields(shape)}:
            index = getattr(shape, name)
            changes[name] = None if index is None else int(places[index])
        return replace(shape, **changes)

    return tuple(moved(shape) for shape in shapes if places[shape.block.start] >= first_own)
