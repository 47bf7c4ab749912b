"""From one vector with a standard normal prior to the model's parameters."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from bgrasp_pyg._internal.geometry import Exponential, Geometry, Rotating, Saturating, Scaled
from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.reactions import Scalar
from bgrasp_pyg.model.automatic import first_state_prior, scalar_priors
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.parts.sparse_weights import ABSENT_SD
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales
from bgrasp_pyg.model.structure import Structure
from bgrasp_pyg.model.weights import given_weights, weights_of


class Layout(Movable):
    """Lays a model's unknowns out in a position: ``x``, the inferred scalars, the parts' blocks.

    Args:
        scales: Those of the priors; by default the data's own.

    Attributes:
        blocks: Where each unknown sits.
        part_blocks: The `Block` of each unknown that a part owns.
        first_mean, first_sd: The prior of a first state that is not known.
    """

    def __init__(self, problem: Problem, model: Model, scales: Scales | None = None) -> None:
        self.graph, self.model = problem.graph, model
        self.segment: int | None = None
        self.edge_factor = given_weights(problem.graph)
        self.structure = Structure(problem, model)
        self.scales = scales or self.structure.scales()
        settled = scalar_priors(self.structure, self.scales)
        self.priors, self.fixed, self.time_powers = (
            settled.priors,
            settled.fixed,
            settled.time_powers,
        )
        self.first_mean, self.first_sd = first_state_prior(self.structure, self.scales)
        self.part_blocks = self.structure.blocks(self.scales)

        sizes = {
            "x": 0 if model.spread == 0 else problem.graph.num_edges,
            **dict.fromkeys(self.priors, 1),
            **{name: block.size for name, block in self.part_blocks.items()},
        }
        self.blocks: dict[str, slice] = {}
        self.dim = 0
        for name, size in sizes.items():
            if size:
                self.blocks[name] = slice(self.dim, self.dim + size)
                self.dim += size

    def unpack(self, position: Tensor) -> Parameters:
        """The parameters at ``position [..., dim]``. Leading dimensions carry through."""
        blocks = self.blocks
        scalars: dict[str, Scalar] = dict(self.fixed)
        for name, prior in self.priors.items():
            scalars[name] = prior.value(position[..., blocks[name].start])
        for name, power in self.time_powers.items():
            scalars[name] = scalars[name] * self.scales.time ** (-power / scalars["alpha"])
        values: Values = {}
        if "x" in blocks:
            x = values["x"] = position[..., blocks["x"]]
        else:
            x = position.new_zeros(*position.shape[:-1], self.graph.num_edges)
        for name, block in self.part_blocks.items():
            values[name] = block.value(position[..., blocks[name]], values)
        weights = self.structure.weights(weights_of(x, scalars, self.edge_factor), values)
        parameters = Parameters(weights, scalars, values)
        return self.structure.in_segment(parameters, self.segment) if self.segment else parameters

    def in_segment(self, number: int) -> "Layout":
        """The same positions, unpacked to the parameters of one period of ``weights_by``."""
        other = copy.copy(self)
        other.segment = number
        return other

    @property
    def has_segments(self) -> bool:
        return self.segment is None and self.structure.changes is not None

    def pack(self, values: Values) -> Tensor:
        """The inverse of `unpack`, from ``x``, the inferred scalars and the parts' blocks."""
        coordinates = {"x": values.get("x")}
        for name, prior in self.priors.items():
            alpha = values.get("alpha", 1.0)
            value = values[name] * self.scales.time ** (self.time_powers.get(name, 0) / alpha)
            coordinates[name] = prior.normal(value)[..., None]
        coordinates |= {name: block.normal(values) for name, block in self.part_blocks.items()}
        return torch.cat([coordinates[name] for name in self.blocks], dim=-1)  # type: ignore[misc]

    def counterparts(self, other: "Layout") -> dict[str, str]:
        """For each block that ``other`` has too, its name there."""
        theirs = {other._role(name): name for name in other.blocks}
        return {name: theirs[role] for name in self.blocks if (role := self._role(name)) in theirs}

    def process(self, parameters: Parameters) -> Process:
        return self.structure.process(parameters)

    def start(self) -> Tensor:
        """Where a search begins: the prior's centre, but for the parts' own guesses."""
        position = self.first_mean.new_zeros(self.dim)
        rest = self.structure.signal() - self.scales.level
        for part in self.structure.parts:
            guessed, rest = part.guess(rest, self.part_blocks)
            for name, normal in guessed.items():
                position[self.blocks[name]] = normal.flatten()
        return position

    def geometry(self) -> Geometry:
        scaled, rotating, exponential = [], [], []
        for name, block in self.part_blocks.items():
            if block.spread is not None:
                prior = self.part_blocks[block.spread].prior
                assert isinstance(prior, LogNormal)
                scaled.append(
                    Scaled(self.blocks[name], self.blocks[block.spread].start, prior.sigma)
                )
            if block.rotates:
                rotating.append(Rotating(self.blocks[name], block.shape[-1]))
        prior = self.priors.get("spread")
        if (
            "x" in self.blocks
            and "edge_model" in self.structure.names
            and isinstance(prior, LogNormal)
        ):
            scaled.append(Scaled(self.blocks["x"], self.blocks["spread"].start, prior.sigma))
        # Under "sym" the data see only ratios of weights, which are linear in x already.
        # So is a delayed edge's steady gain, unless the edge may be absent.
        is_linear = self.model.normalization or (
            self.model.delays and "sparse_weights" not in self.structure.names
        )
        if "x" in self.blocks and "spread" in self.fixed and not is_linear:
            scale: tuple[int | None, float] = (None, 0.0)
            if isinstance(prior := self.priors.get("w_scale"), LogNormal):
                scale = (self.blocks["w_scale"].start, prior.sigma)
            has_modes = "sparse_weights" in self.structure.names
            precision = ABSENT_SD**-2 if has_modes else 1.0
            exponential.append(
                Exponential(self.blocks["x"], self.fixed["spread"], *scale, has_modes, precision)
            )
        sizes = tuple(self._saturating(b) for b in self.part_blocks.values() if b.linear_in)
        return Geometry(
            tuple(scaled), tuple(rotating), tuple(exponential), self._prior_gradient, sizes
        )

    def _role(self, name: str) -> str:
        return (name in self.part_blocks and self.part_blocks[name].role) or name

    def _saturating(self, block: Block) -> Saturating:
        assert block.linear_in
        level, power = block.linear_in
        sd = block.prior.sigma if isinstance(block.prior, LogNormal) else float(block.scale)
        found = Saturating(self.blocks[block.name], power * sd)
        if level and isinstance(prior := self.priors.get(level), LogNormal):
            found = replace(found, level=self.blocks[level].start, level_rate=2 * prior.sigma)
        if block.spread and isinstance(prior := self.part_blocks[block.spread].prior, LogNormal):
            spread, place = found.spread * prior.median, self.blocks[block.spread].start
            found = replace(found, spread=spread, scale=place, rate=prior.sigma)
        return found

    def _prior_gradient(self, position: Tensor) -> Tensor:
        with torch.enable_grad():
            point = position.detach().to(self.first_mean.device).requires_grad_()
            value = self.structure.log_prior(self.unpack(point)) - point.dot(point) / 2
            return torch.autograd.grad(value, point)[0].cpu()
