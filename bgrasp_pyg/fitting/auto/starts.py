"""Where a trial model's search starts, if the last mode is a poor guide to its own."""

import math

from torch import Tensor

from bgrasp_pyg.fitting.auto.search import Trial
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.model.priors import LogNormal

# A model that lacks some slow structure bends these to imitate it.
_RATES = ("x", "kappa", "w_scale", "forcing_scale", "noise_std", "decay_factor", "memory_scale")


def with_slow_memory(known: Trial, density: Likelihood) -> Tensor:
    """The memory fades as the nodes did, and the nodes within a step."""
    layout, start, step = density.layout, known.start_in(density), density.layout.scales.time
    process = known.layout.process(known.layout.unpack(known.position))
    time = max(1 / float(process.decay.median().clamp_min(1e-9)), 4 * step)
    wanted = {"memory_time": time, "memory_scale": time / step / 2, "kappa": step**-0.5}
    priors = layout.priors | {name: block.prior for name, block in layout.part_blocks.items()}
    for name, value in wanted.items():
        if isinstance(prior := priors.get(name), LogNormal):
            start[layout.blocks[name]] = min(math.log(value / prior.median) / prior.sigma, 3.0)
    return start


def with_fresh_rates(known: Trial, density: Likelihood) -> Tensor:
    """The rates go back to their priors' centres, and leave what is slow to the slow parts."""
    start, blocks = known.start_in(density), density.layout.blocks
    for name in blocks.keys() & _RATES:
        start[blocks[name]] = 0.0
    if "level_scale" in blocks:
        start[blocks["level_scale"]] = 1.0
    return start


def with_forced_cycles(known: Trial, forcing: Tensor, density: Likelihood) -> Tensor:
    """``forcing`` at the sources explains all, and no node departs from it."""
    layout, start = density.layout, known.start_in(density)
    for name in (name for name in layout.blocks if "cycle" in name):
        start[layout.blocks[name]] = 0.0
    block = layout.part_blocks["forced_cycle"]
    start[layout.blocks[block.name]] = block.normal({block.name: forcing})
    return start
