"""The information that a driven response holds about the rates that shape it.

A mean m(theta) has the information ``J' J``, where J holds the slopes of the whitened one-step
errors that m alone would cause. The slopes are taken by differences.
"""

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.linalg.arrowhead import DIFFERENCE_STEP
from bgrasp_pyg.model.given import series_lengths
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.statespace.innovations import Innovations

# The blocks, beside those of the parts that force, on which the response depends.
_RATES = (
    "x w_scale spread kappa decay_factor decay_spread capacity capacity_spread gain gain_spread "
    "edge_effect edge_network weight_change"
)


def driven_information(
    problem: Problem, layout: Layout, position: Tensor, form: Innovations, channels: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates that move the response, and their information ``[count, count]``."""
    structure, when = layout.structure, problem.when
    own = [b.name for part in structure.at_seam("force") for b in part.blocks(layout.scales)]
    names = [name for name in (*_RATES.split(), *own) if name in layout.blocks]
    places = np.sort(np.r_[(slice(0), *(layout.blocks[name] for name in names))]).astype(int)
    gain = layout.unpack(position).values.get("gain", position.new_ones(problem.y.size(1)))

    def response(point: Tensor) -> Tensor:
        return (structure.driven_response(layout.unpack(point), when) / gain)[:, channels]

    centre, lengths = response(position), series_lengths(problem.series)
    slopes, rest = position.new_empty(len(places), centre.numel()), 0 * form.closed[:1]
    for row, place in zip(slopes, places, strict=True):
        nudged = position.clone()
        nudged[place] += DIFFERENCE_STEP
        change = (response(nudged) - centre) / DIFFERENCE_STEP
        errors = torch.cat([form.errors(rest, own[None])[0] for own in change.split(lengths)])
        row[:] = (errors @ form.whitener.T * problem.is_past_warm_up[:, None]).flatten()
    return places, (slopes @ slopes.T).numpy()
