"""An estimate of a fit's time and memory, before it starts."""

import logging
import time

import torch

from bgrasp_pyg._internal.limits import check_memory
from bgrasp_pyg.inference.curvature import fits_in_matrix
from bgrasp_pyg.inference.langevin import Langevin
from bgrasp_pyg.inference.laplace import Laplace
from bgrasp_pyg.inference.map import MAP
from bgrasp_pyg.inference.method import Method
from bgrasp_pyg.inference.svi import SVI
from bgrasp_pyg.likelihood.base import Likelihood

LONG_SECONDS = 120.0
_HOURS = 3600.0
_MAP_GRADIENTS, _HESSIANS_TO_POOL, _HESSIANS_TO_CHART = 150, 3, 2
_SAMPLER_OVERHEAD = 2e-4
_PROCESS_BYTES = 6e8

logger = logging.getLogger("bgrasp_pyg")


def announce_cost(density: Likelihood, method: Method) -> None:
    """Refuses a fit that will not fit in memory, and logs an estimate for a long one."""
    memory = density.memory_needed(density.problem, density.layout) + method.bytes_needed(density)
    check_memory(
        memory, f"inference={method.name}", "lower inference.draws, or use inference=laplace or map"
    )
    gradient = sampled = _gradient_seconds(density, density.start())
    if method.samples and (stand_in := density.sampling_stand_in()) is not density:
        sampled = _gradient_seconds(stand_in, stand_in.start())

    size = density.num_parameters
    hessian = size * gradient * fits_in_matrix(density, size)
    search = _MAP_GRADIENTS * gradient + _HESSIANS_TO_POOL * hessian * bool(density.geometry.scaled)

    def seconds(candidate: Method) -> float:
        each = sampled + _SAMPLER_OVERHEAD if candidate.samples else gradient
        charts = 0 if isinstance(candidate, MAP) else _HESSIANS_TO_CHART * hessian
        return search + charts + candidate.gradients_needed(density) * each

    if seconds(method) < LONG_SECONDS:
        return
    cheaper = [
        other
        for other in (Langevin(), SVI(), Laplace(), MAP())
        if seconds(other) < seconds(method) / 2
    ]
    advice = ", ".join(f"inference={other.name} {_duration(seconds(other))}" for other in cheaper)
    if seconds(method) > _HOURS and cheaper[:1] == [Langevin()] and density.form == "collapsed":
        advice += ". Of these, langevin has the best intervals on a large graph"
    logger.warning(
        "Estimate for inference=%s: about %s on the CPU, and %.1f GB.%s",
        method.name,
        _duration(seconds(method)),
        (memory + _PROCESS_BYTES) / 1e9,
        f" Cheaper: {advice}." if advice else "",
    )


def _gradient_seconds(density: Likelihood, position: torch.Tensor) -> float:
    # The first call may compile, so the better of two counts.
    timings = []
    for _ in range(2):
        started = time.perf_counter()
        density.value_and_grad(position)
        timings.append(time.perf_counter() - started)
    return min(timings)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.0f} h"
