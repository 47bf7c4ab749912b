"""The log density of held-out rows given the rows before them, from any collapsed solver."""

import math

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from bgrasp_pyg._internal.sizes import DENSE_STEPS_UP_TO
from bgrasp_pyg.inference.curvature import block_scales
from bgrasp_pyg.inference.density import Evaluator
from bgrasp_pyg.inference.mode import Mode
from bgrasp_pyg.inference.optimize import maximize
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.surrogate import latest_readings
from bgrasp_pyg.linalg.arrowhead import Arrowhead

_MOST_DRAWS, _FEWEST_DRAWS = 100, 20
_SECONDS = 1.5
# A solver that gives totals only has its rows scored in this many blocks.
_BLOCKS = 8


class Scorer:
    """Scores ``density`` and the null models in the same blocks of rows, by as many draws."""

    def __init__(self, held: np.ndarray, density: Collapsed) -> None:
        self.held, self.density = held, density
        self.by_rows = density.scores_rows and "missing" not in density.blocks
        count = int(held.sum())
        self.blocks = np.array_split(
            np.arange(count), count if self.by_rows else min(_BLOCKS, count)
        )
        # A pass takes about half a gradient. Where few are affordable, the mode alone is scored.
        affordable = int(2 * _SECONDS / density.nominal_seconds)
        self.draws = min(affordable, _MOST_DRAWS) if affordable >= _FEWEST_DRAWS else 1

    def by_block(self, rows: np.ndarray) -> np.ndarray:
        """Sums values of the held-out rows."""
        return np.array([rows[block].sum() for block in self.blocks])

    def scores(self, density: Collapsed, positions: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
        """Averaged over draws: each block's log density, and each cell's own if that is known."""
        count = min(self.draws, len(positions))
        positions = positions[np.linspace(0, len(positions) - 1, count).round().astype(int)]
        if not density.scores_rows or "missing" in density.blocks:
            totals = np.stack([self._by_prefixes(density, position) for position in positions])
            return logsumexp(totals, axis=0) - math.log(count), None
        is_small = density.problem.graph.num_nodes <= DENSE_STEPS_UP_TO
        if density is self.density and is_small and density.solver != "general":
            density = General(density.problem, density.layout)  # It scores single cells too.
        if density.needs_weights:
            path = latest_readings(
                density.problem,
                density.layout,
                density.readings(density.layout.unpack(positions.mean(0))),
            )
            density = density.linearized_about(path, slope_at=path[~self.held])
        rows, cells = [], None
        for position in positions:
            own_rows, own_cells = density.one_step_scores(position)
            rows.append(self.by_block(own_rows[self.held]))
            if own_cells is not None:
                own_cells = own_cells[self.held] - math.log(count)
                with np.errstate(invalid="ignore"):
                    cells = own_cells if cells is None else np.logaddexp(cells, own_cells)
        return logsumexp(rows, axis=0) - math.log(count), cells

    def _by_prefixes(self, density: Collapsed, position: Tensor) -> np.ndarray:
        """Differences of the likelihood of ever more rows. Gaps take their most probable values,
        and each then gives back the density that it gained by that."""
        problem, (gaps, widths) = density.problem, gaps_filled(density, position)
        volumes = torch.zeros(problem.y.numel(), dtype=problem.y.dtype)
        volumes[density.gap_cells] = (density.gap_sd * widths * math.sqrt(2 * math.pi)).log()
        filled = problem.with_readings(
            density.filled(gaps).masked_fill(~density.has_value, torch.nan)
        )
        included, rows, totals = ~self.held, np.flatnonzero(self.held), []
        for block in [rows[:0], *self.blocks]:
            included[rows[block]] = True
            totals.append(float(density.on(filled.with_rows(included)).log_prob(position)))
        return np.diff(totals) + self.by_block(volumes.view_as(problem.y).sum(1).numpy()[self.held])


def gaps_filled(density: Collapsed, position: Tensor) -> tuple[Tensor, Tensor]:
    """The most probable coordinates of the gaps that are unknowns, and their width."""
    size = density.num_parameters
    if density.dim == size:
        return position[:0], position[:0]
    mode = Mode.at(density, torch.nn.functional.pad(position, (0, density.dim - size)))
    widths = block_scales(Evaluator(density), mode.point)[size:]
    mode.curvature = Arrowhead(np.append(np.ones(size), widths**-2))
    maximize(mode, epochs=3, held=range(size))
    return mode.point[size:], widths
