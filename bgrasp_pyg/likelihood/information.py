"""The expected curvature of the log posterior: Fisher's information plus the prior's precision.

`Whittle` gives the information in the process's own quantities, and the Jacobian of those in the
position carries it over. The mean's coefficients are independent of them, and those of different
frequencies of each other, so each frequency is a leaf of an `Arrowhead`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.reactions import PolynomialReaction
from bgrasp_pyg.likelihood.driven_information import driven_information
from bgrasp_pyg.likelihood.heavy_tails import Tails
from bgrasp_pyg.likelihood.mean_information import MeanInformation
from bgrasp_pyg.linalg.arrowhead import DIFFERENCE_STEP, Arrowhead
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.parts import BUILT_IN
from bgrasp_pyg.model.parts.local_forcing import LocalForcing
from bgrasp_pyg.model.parts.sparse_weights import odds_information
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.statespace.innovations import Innovations
from bgrasp_pyg.statespace.whittle import Whittle

_SCALARS = {"kappa", "w_mean", "w_scale", "spread", "forcing_scale", "noise_std"}
# These move the whole spectrum, which is no term of low rank.
_OF_THE_SPECTRUM = "memory_time memory_scale local_scale local_range level_scale slow_time"
_CLOSED_FORM = (
    "baseline levels periods covariates noise_per_node noise gain rounding decay forcing drivers "
    "local_forcing memory slow_drivers outliers bursts counts directed sparse_weights edge_model "
    "weights_by capacity boundary inputs delays"
)
_STRETCHES = 16


def has_closed_form(problem: Problem, layout: Layout) -> bool:
    """K and the forcing's covariance must be sums over the edges and the nodes."""
    model = layout.model
    is_plain = model.alpha == 2 and model.normalization is None and model.forcing == "white"
    is_exact = model.effective_scheme == "exact" and model.kappa != 0
    if layout.structure.at_seam("system"):
        return False
    return is_plain and is_exact and layout.priors.keys() <= _SCALARS and not problem.is_stationary


def has_information(part: Part) -> bool:
    """A new part has none until it is listed, and its rows are then taken by differences."""
    return type(part) in BUILT_IN and part.name in _CLOSED_FORM.split()


def own_places(layout: Layout) -> np.ndarray:
    """The coordinates of the parts that have no closed form here, such as a user's own."""
    parts = [part for part in layout.structure.parts if not has_information(part)]
    names = [block.name for part in parts for block in part.blocks(layout.scales)]
    return np.r_[(slice(0), *(layout.blocks[name] for name in names))].astype(int)


def has_own_states(layout: Layout) -> bool:
    """Whether a part from outside the package adds hidden states, which `Whittle` may not know."""
    if not layout.model.parts:
        return False
    process = layout.process(layout.unpack(layout.first_mean.new_zeros(layout.dim)))
    return len(process.hidden) > (layout.model.levels == "drifting") + bool(
        layout.model.slow_drivers
    )


def information(
    problem: Problem,
    layout: Layout,
    position: Tensor,
    has_value: Tensor,
    is_precise: bool = True,
    errors: Callable[[Innovations], Tensor] | None = None,
) -> tuple[Arrowhead, Tensor]:
    """The data's information about the unknowns, and the precision ``[channels]`` of one reading
    given all others. ``has_value`` marks the cells that count, and ``errors``
    gives a filter's one-step errors, where it can.

    Gaps, uneven steps and counts are approximated by as many complete, evenly spaced Gaussian rows.
    """
    structure, parameters = layout.structure, layout.unpack(position)
    readings = structure.readings(parameters, problem.when)
    is_seen = ~problem.y.isnan()
    channels = is_seen.any(0).nonzero()[:, 0]
    rows = float(has_value[problem.is_past_warm_up][:, channels].sum()) / len(channels)
    noise = readings.noise_covariance
    if not readings.is_gaussian_given_state:
        noise = torch.diag(1 / (1 / readings.as_gaussian(problem.y)[1]).nanmean(0))
    whittle, mixing = _whittle(problem, layout, position, channels, noise[channels][:, channels])
    tails = Tails.of(readings, len(channels), errors, whittle.form)
    found = whittle.information(is_precise)
    means = MeanInformation(problem, layout, whittle, channels, rows * tails.location, parameters)
    own = tails.information(found).mul_(rows)
    if whittle.slow is not None and problem.observation_operator is None:
        shown = readings.as_gaussian(problem.y)[0]
        end = len(own) - len(whittle.moved)
        places = slice(end - whittle.sizes["slow_loadings"], end)
        own[places, places] += rows * tails.location * _beyond_expected(whittle, shown)
    matrix = (torch.block_diag(own, rest) if len(rest := means.rest) else own).numpy()
    # A variance's slope is in its own part of the approximating noise only.
    inferred = readings.noise**2
    if "rounding" in structure.names and problem.resolution is not None:
        inferred = inferred - (problem.resolution / parameters.values.get("gain", 1.0)) ** 2 / 12
    noise_share = (inferred / noise.diagonal())[channels]

    def natural(points: np.ndarray) -> np.ndarray:
        at = layout.unpack(torch.from_numpy(points))
        named = _natural(problem, at, channels, mixing)
        if structure.at_seam("rates"):
            rates = structure.rates(at)
            named |= {"weights": rates.weights.log(), "decay": rates.decay.log()}
        named["noise"] = named["noise"] * noise_share
        columns = [named[name] for name, size in whittle.sizes.items() if size]
        if "burst_degrees" in at.values:
            columns.append(at.values["burst_degrees"][:, None])
        return torch.cat([*columns, *means.coefficients(at.all_values)], dim=1).numpy()

    leaves = means.leaves(len(matrix))
    size = len(matrix) + sum(len(leaf.places) for leaf in leaves)
    head = np.setdiff1d(np.arange(layout.dim), np.concatenate([[], *means.groups]))
    natural_matrix = Arrowhead(np.zeros(size), np.arange(len(matrix)), matrix, leaves=leaves)
    pulled = natural_matrix.pulled_back(natural, position.numpy(), head, means.groups)
    if structure.at_seam("force"):
        moving, driven = driven_information(problem, layout, position, whittle.form, channels)
        in_head = np.searchsorted(pulled.head, moving)
        pulled.matrix[np.ix_(in_head, in_head)] += tails.location * driven
    of_one = tails.location * whittle.form.precision_of_a_reading(len(problem.y)) / means.gain**2
    of_one = noise.new_zeros(len(noise)).index_copy(0, channels, of_one)
    return pulled, of_one


def _whittle(
    problem: Problem, layout: Layout, position: Tensor, channels: Tensor, noise: Tensor
) -> tuple[Whittle, Tensor | None]:
    """Also gives `LocalForcing.tie_derivatives`' second matrix, if the model has ties."""
    parameters, timeline = layout.unpack(position), problem.timeline
    process, values = layout.process(parameters), parameters.values
    assert isinstance(process.reaction, PolynomialReaction)
    step, slope = float(timeline.dt[timeline.dt > 0].median()), process.reaction.slope
    read = problem.observation_operator
    operator = (process.identity if read is None else read)[channels]
    decay, variance = process.transition([step], slope)
    is_direct = read is None and len(channels) == process.num_nodes
    state_operator = operator @ process.observation_matrix
    form = Innovations.of(decay[0], variance[0], state_operator, noise, is_direct)

    ties, mixing, moved = None, None, []
    if "nearness" in values:
        part = next(part for part in layout.structure.parts if isinstance(part, LocalForcing))
        factor, mixing = part.tie_derivatives(process, values)
        sds = replace(process, loadings=None, local_forcing=None).intensity.diagonal().sqrt()
        ties = sds[:, None] * factor, problem.graph.pairs
        mixing[-len(sds) :] *= sds[:, None] ** 2
    for name in _moved_names(values):
        nudged = {**values, name: values[name] * np.exp(DIFFERENCE_STEP)}
        moved.append((layout.process(replace(parameters, values=nudged)), DIFFERENCE_STEP))
    rates, own = process.operator - slope * process.identity, replace(process, loadings=None)
    length = len(timeline) / len(timeline.starts)
    slow = process.hidden[layout.model.levels == "drifting"] if layout.model.slow_drivers else None
    given = (rates, own.intensity, operator, noise, form, step, length)
    return Whittle(process, *given, "gain" in values, ties, moved, slow), mixing


def _beyond_expected(whittle: Whittle, y: Tensor) -> Tensor:
    """The further information per row about the slow loadings, where the drivers vary more than
    their model expects, as under a trend. It is that of a regression on their excess."""
    slow, process = whittle.slow, whittle.process
    assert slow is not None
    stretches = y.tensor_split(min(_STRETCHES, len(y)))
    means = torch.stack([stretch.nanmean(0) for stretch in stretches]).nan_to_num()
    drivers = slow.explaining(means - means.mean(0), process.node_variance / len(stretches[0]))
    # About its own mean, a random walk has a sixth of the variance of its whole change.
    expected = slow.step(y.new_full((1, 1, 1), whittle.step * len(y) / 6))[1][0]
    values, vectors = torch.linalg.eigh(drivers.T @ drivers / len(drivers) - expected)
    read = whittle.form.response(2 * np.pi / len(y)) @ (whittle.operator + 0j)
    excess = vectors * values.clamp_min(0) @ vectors.T
    return torch.kron((read.mH @ read).real.contiguous(), excess.contiguous())


def _moved_names(values: dict[str, Tensor]) -> list[str]:
    names = [name for name in _OF_THE_SPECTRUM.split() if name in values]
    return [name for name in names if name != "local_range" or "nearness" not in values]


def _natural(
    problem: Problem, parameters: Parameters, channels: Tensor, mixing: Tensor | None
) -> dict[str, Tensor]:
    """The coordinates of `Whittle` up to constants, for rows of parameters."""
    values, nodes = parameters.values, problem.graph.num_nodes

    def logs(scalar: str, power: int, factor: str, size: int) -> Tensor:
        level = torch.as_tensor(parameters.scalars[scalar], dtype=torch.float64).log().view(-1, 1)
        own = values[factor].log() if factor in values else level.new_zeros(())
        return (power * level + own).expand(len(parameters.weights), size)

    named = {
        "weights": parameters.weights.log(),
        "decay": logs("kappa", 2, "decay_factor", nodes),
        "forcing": logs("forcing_scale", 1, "forcing_factor", nodes),
        "noise": logs("noise_std", 1, "noise_factor", problem.y.size(1))[:, channels],
    }
    if "gain" in values:
        named["gain"] = values["gain"].log()[:, channels]
        if problem.noise_std is not None or problem.noise_cov is not None:
            named["noise"] = named["noise"] - named["gain"]
    named |= {name: values[name].flatten(1) for name in values if name.endswith("loadings")}
    if mixing is not None:
        ties = (values["local_range"][:, None] * values["nearness"]).log()
        named["pairs"] = ties * mixing.diagonal()
        forcing, named["diagonal"] = (ties @ mixing[-2 * nodes :].T).chunk(2, dim=1)
        named["forcing"] = named["forcing"] + forcing
    if names := _moved_names(values):
        named["moved"] = torch.stack([values[name].log() for name in names], dim=1)
    return named


def prior_precision(layout: Layout, position: Tensor, from_data: np.ndarray) -> np.ndarray:
    """It is 1, but for sparse weights and for spreads.

    With its values integrated out, a spread has twice the information that their Jacobian gives
    it (Harville 1977). So the other half is added, for each value as far as the data fix it.
    """
    precision, geometry = np.ones(layout.dim), layout.geometry()
    for weights in geometry.exponential:
        precision[weights.block] = weights.precision
    for of in geometry.scaled:
        known = from_data[of.block] / (1 + from_data[of.block])
        precision[of.scale] += of.rate**2 * known @ position.numpy()[of.block] ** 2
    if "edge_odds" in layout.blocks:
        values = layout.unpack(position).values
        given = values["x"], values["edge_odds"], layout.graph.prior_probability
        precision[layout.blocks["edge_odds"]] += odds_information(*given)
    return precision
