"""The information that a driven response holds about the rates that shape it.

A mean m(theta) has the information ``J' J``, where J holds the slopes of the whitened one-step
errors that m alone would cause. The slopes are taken by differences.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from bgrasp_pyg.linalg.arrowhead import DIFFERENCE_STEP
from bgrasp_pyg.model.given import series_lengths
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.statespace.innovations import Innovations

# The blocks, beside those of the parts that force, on which the response depends.
_RATES = (
    "x w_scale spread kappa decay_factor decay_spread capacity capacity_spread gain gain_spread "
    "edge_effect edge_network weight_change"
)
# The spectrum is taken as constant within bands whose ends have this ratio.
_BAND_RATIO = 1.15


def driven_information(
    problem: Problem, layout: Layout, position: Tensor, form: Innovations, channels: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates that move the response, and their information ``[count, count]``."""
    own = [b.name for p in layout.structure.at_seam("force") for b in p.blocks(layout.scales)]
    names = [name for name in (*_RATES.split(), *own) if name in layout.blocks]
    places = np.sort(np.r_[(slice(0), *(layout.blocks[name] for name in names))]).astype(int)
    only_delays = layout.model.delays and not layout.model.inputs
    method = by_frequency if only_delays and problem.graph.num_edges else by_time
    return places, method(problem, layout, position, form, channels, places)


def by_time(
    problem: Problem,
    layout: Layout,
    position: Tensor,
    form: Innovations,
    channels: Tensor,
    places: np.ndarray,
) -> np.ndarray:
    """For any driven model. It takes one response and one pass of the filter per coordinate."""
    structure, when = layout.structure, problem.when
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
    return (slopes @ slopes.T).numpy()


def by_frequency(
    problem: Problem,
    layout: Layout,
    position: Tensor,
    form: Innovations,
    channels: Tensor,
    places: np.ndarray,
) -> np.ndarray:
    """For delays with no inputs, where each weight, delay and rate moves a single node.

    With S the transforms of their slopes, n their nodes and P the inverse of the readings'
    spectrum, ``I[k, l] = sum over frequencies of conj(S[k]) P[n[k], n[l]] S[l] / rows``.
    """
    slopes, nodes = _slopes_of_delays(problem, layout, position)
    spectra, rows = torch.fft.rfft(slopes * _taper(problem)), slopes.size(1)
    frequencies = 2 * np.pi * np.arange(spectra.size(1)) / rows
    spectra[:, 1:] *= 2**0.5  # Each stands for a positive and a negative frequency.
    bands = (np.log(np.arange(len(frequencies)) + 0.5) / np.log(_BAND_RATIO)).round()
    read = torch.eye(problem.graph.num_nodes, dtype=spectra.dtype)[channels]
    natural = slopes.new_zeros(len(nodes), len(nodes))
    for band in np.unique(bands):
        own, whitener = spectra[:, bands == band], form.response(frequencies[bands == band].mean())
        precision = (whitener @ read).mH @ (whitener @ read)
        natural += (precision[nodes][:, nodes] * (own.conj() @ own.T)).real / rows
    moved = position + DIFFERENCE_STEP * torch.eye(len(position)).to(position)[places]
    logs = [
        torch.cat(list(_of_delays(layout.unpack(at)).values()), -1).log()
        for at in (moved, position)
    ]
    jacobian = (logs[0] - logs[1]) / DIFFERENCE_STEP
    return (jacobian @ natural @ jacobian.T).numpy()


def _taper(problem: Problem) -> Tensor:
    """``[rows]``: a Tukey window on each series' counted rows, with a mean square of 1 there.

    The transform joins the last row to the first, and a jump there would count as information.
    """
    taper = np.zeros(len(problem.y))
    for number in np.unique(problem.series):
        rows = (problem.series == number) & problem.is_past_warm_up.numpy()
        window = signal.windows.tukey(rows.sum() + 2, 2 / np.sqrt(rows.sum() + 2))[1:-1]
        taper[rows] = window * np.sqrt(len(window) / max(window @ window, 1e-300))
    return torch.from_numpy(taper)


def _of_delays(parameters: Parameters) -> dict[str, Tensor]:
    names = ("delay", "delay_shape", "response_rate")
    return {"weight": parameters.weights} | {name: parameters.values[name] for name in names}


def _slopes_of_delays(problem: Problem, layout: Layout, position: Tensor) -> tuple[Tensor, Tensor]:
    """``[count, rows]``, in the logarithms of `_of_delays`, and the node that each moves.

    Quantities of different nodes are nudged together, which saves most of the responses.
    """
    parameters, structure, when = layout.unpack(position), layout.structure, problem.when
    centre, targets = structure.driven_response(parameters, when), problem.graph.edges[1]
    gain, slopes, nodes = parameters.values.get("gain", 1.0), [], []
    for name, values in _of_delays(parameters).items():
        own = torch.arange(len(values)) if name == "response_rate" else targets
        turns = torch.tril(own[:, None] == own, -1).sum(1)
        found = centre.new_empty(len(own), len(centre))
        for turn in turns.unique():
            nudged = values * torch.exp(DIFFERENCE_STEP * (turns == turn).to(values))
            changes = {"values": parameters.values | {name: nudged}}
            moved = replace(parameters, **({"weights": nudged} if name == "weight" else changes))
            change = (structure.driven_response(moved, when) - centre) / gain / DIFFERENCE_STEP
            found[turns == turn] = change.T[own[turns == turn]]
        slopes.append(found)
        nodes.append(own)
    return torch.cat(slopes), torch.cat(nodes)
