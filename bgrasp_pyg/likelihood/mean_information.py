"""The information about the mean's coefficients.

A mean ``Re(c exp(i w t))`` over T rows has the information ``T c* S(w)^-1 c / 2``, or twice that
at w = 0. A covariate is split into its least-squares fit by the baseline and the cycles, which adds
to their coefficients, and a remainder, whose periodogram weighs ``S^-1`` band by band.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.linalg.arrowhead import Leaf
from bgrasp_pyg.model.blocks import Values
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.parts.baseline import Baseline
from bgrasp_pyg.model.parts.covariates import CovariateEffects
from bgrasp_pyg.model.parts.cycles import Cycles
from bgrasp_pyg.model.parts.levels import SeriesLevels
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.statespace.whittle import Whittle

# Of the bands of a covariate's periodogram, the ratio of each one's ends.
_BAND_RATIO = 1.3


class MeanInformation:
    """``rows`` is T. Only the ``channels`` that are read count.

    Attributes:
        groups: For each leaf, the coordinates of the position that move it alone.
    """

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        whittle: Whittle,
        channels: Tensor,
        rows: float,
        parameters: Parameters,
    ) -> None:
        self.problem, self.layout, self.whittle = problem, layout, whittle
        self.channels, self.rows = channels, rows
        gain = parameters.values.get("gain")
        self.gain = problem.y.new_ones(len(channels)) if gain is None else gain[channels]
        parts = layout.structure.parts
        # Each series' level takes the baseline into its own leaf.
        constant = SeriesLevels if layout.model.levels == "per_series" else Baseline
        self.parts = [part for part in parts if isinstance(part, constant | Cycles)]
        self.covariates = next((p for p in parts if isinstance(p, CovariateEffects)), None)
        designs = [part.design(problem.when)[:, 0] for part in self.parts]
        self.design = torch.cat([problem.y[:, :0], *designs], dim=1)
        self.groups: list[np.ndarray] = []
        # Each leaf's frequency in radians a step, and its columns of the design.
        self.waves: list[tuple[float, list[int]]] = []
        for part in self.parts:
            if isinstance(part, Cycles):
                self._add_cycles(part, first=len(self.waves))
            else:
                places = np.r_[layout.blocks["level" if constant is SeriesLevels else "baseline"]]
                self.groups += list(places.reshape(-1, problem.y.size(1)))
                self.waves += [(0.0, [column]) for column in range(len(self.groups))]

    def coefficients(self, values: Values) -> list[Tensor]:
        """For rows of values: the coordinates of `rest`, and then those of each leaf."""
        found = [part.coefficients(values)[:, self.channels] for part in self.parts]
        if "level" in values and "baseline" in values:
            found[0] = found[0] + values["baseline"][:, self.channels, None]
        every, first = torch.cat(found, dim=2) if found else None, []
        if self.covariates is not None:
            effects = values["effect"][:, self.channels]
            first = [effects.flatten(1)]
            if every is not None:
                every = every + (self._split[0] * effects[:, :, None]).sum(3)
        if every is None:
            return first
        return [*first, every.mT[:, [c for _, columns in self.waves for c in columns]].flatten(1)]

    def leaves(self, first: int) -> list[Leaf]:
        """Their coordinates are numbered from ``first``."""
        leaves = []
        for frequency, columns in self.waves:
            precision = self.rows * self._precision(frequency)
            if frequency:
                real, imaginary = precision.real, precision.imag
                matrix = torch.cat(
                    [torch.cat([real, -imaginary], 1), torch.cat([imaginary, real], 1)]
                )
                # A sine vanishes where its period is two steps.
                sizes = self.design[:, columns].square().mean(0).sqrt()
                sizes = sizes.repeat_interleave(len(real))
                matrix = matrix * torch.outer(sizes, sizes)
            else:  # However slow the process, its first state has a prior about the baseline.
                own = self.design[:, columns[0]]
                starts = own[self.problem.timeline.starts].sum()
                first_state = torch.diag(starts / (self.layout.first_sd * self.gain) ** 2)
                matrix = own.mean() * precision.real + first_state + self._of_first_levels()
            places = first + np.arange(len(matrix))
            leaves.append(Leaf(places, matrix.numpy(), np.zeros((len(matrix), 0))))
            first += len(matrix)
        return leaves

    @property
    def rest(self) -> Tensor:
        """The information about the covariates' effects that the leaves do not hold."""
        if self.covariates is None:
            return self.design.new_zeros(0, 0)
        remainder = self._split[1]
        length, _, count = remainder.shape
        spectrum = torch.fft.rfft(remainder, dim=0) / length
        spectrum[1 : (length + 1) // 2] *= 2**0.5
        bands = (np.log(np.arange(len(spectrum)) + 0.5) / math.log(_BAND_RATIO)).round()
        total = self.design.new_zeros(len(self.channels), count, len(self.channels), count)
        for band in np.unique(bands):
            places = np.flatnonzero(bands == band)
            own = spectrum[places].flatten(1)
            power = (own.mH @ own).view(remainder.size(1), count, remainder.size(1), count)
            precision = self._precision(2 * math.pi * float(places.mean()) / length)
            total += (precision[:, None, :, None] * power).real
        return self.rows * total.flatten(2).flatten(0, 1)

    def _of_first_levels(self) -> Tensor | float:
        """Where the baseline is the drifting levels' first value, what the filter learns of it."""
        model, size = self.layout.model, self.problem.graph.num_nodes
        if not model.bursts or model.levels != "drifting" or len(self.problem.timeline.starts) > 1:
            return 0.0
        places = self.channels + size * (1 + bool(model.memory))
        known = self.whittle.form.observability(len(self.problem.y))[places][:, places]
        return self.rows / len(self.problem.y) * known / torch.outer(self.gain, self.gain)

    def _precision(self, frequency: float) -> Tensor:
        whitener = self.whittle.form.response(frequency) / self.gain
        return whitener.mH @ whitener

    @cached_property
    def _split(self) -> tuple[Tensor, Tensor]:
        """The fit ``[channels or 1, terms, count]``, and the remainder by row."""
        assert self.covariates is not None
        given = self.covariates.design(self.problem.when)
        given = given if given.size(1) == 1 else given[:, self.channels]
        fitted = torch.linalg.pinv(self.design) @ given.flatten(1)
        remainder = given - (self.design @ fitted).view_as(given)
        return fitted.view(-1, *given.shape[1:]).transpose(0, 1), remainder

    def _add_cycles(self, cycles: Cycles, first: int) -> None:
        blocks, count = self.layout.blocks, len(cycles.waves)
        own = [
            np.r_[blocks[cycles.named("own_cycle", period)]].reshape(-1, len(columns))
            for period, columns in cycles.columns.items()
        ]
        shared = [np.r_[blocks["shared_cycle"]]] if "shared_cycle" in blocks else []
        places = np.vstack([*shared, np.hstack(own)[:, cycles.order.numpy()]])
        for k, frequency in enumerate(cycles.frequencies):
            self.groups.append(places[:, [k, count + k]].T.ravel())
            self.waves.append((frequency * self.whittle.step, [first + k, first + count + k]))
