"""`tilted_moments` in numba, with the derivatives that the filter's adjoint needs."""

import math

import numpy as np

from bgrasp_pyg._internal.compiled import compiled

# The trapezoid rule's error is then below 1e-8, as is the mass that it leaves out.
_SPACING_IN_SDS, _LARGEST_SPACING, _LEAST_LOG_WEIGHT = 0.7, 0.35, -19.0
_MOST_NODES, _MOST_NEWTON_STEPS = 2000, 50


@compiled
def poisson_site(count: float, centre: float, variance: float, site: np.ndarray) -> float:
    """``l(c) = log int Poisson(count | exp(u)) N(u | c, variance) du`` at ``c = centre``.

    ``site[2:]`` gets l', -l'', l''' and l'''', which are the integrand's cumulants, rescaled.
    """
    mode = min(centre + count * variance, max(centre, math.log(count + 0.5)))
    mode = min(mode, math.log(count + 1 + max(centre, 0.0) / variance))
    precision = 1 / variance
    for _ in range(_MOST_NEWTON_STEPS):
        rate = math.exp(mode)
        step = (count - rate - (mode - centre) * precision) / (rate + precision)
        mode += step
        if not step * step * (rate + precision) > 0.01:
            break
    rate, lead = math.exp(mode), count - (mode - centre) * precision
    spacing = min(_SPACING_IN_SDS / math.sqrt(rate + precision), _LARGEST_SPACING)
    mass, first, second, third, fourth = 1.0, 0.0, 0.0, 0.0, 0.0
    for stride in (spacing, -spacing):
        growth, own_rate = math.exp(stride), rate
        for node in range(1, _MOST_NODES):
            own_rate *= growth
            d = node * stride
            log_weight = d * (lead - d * precision / 2) - (own_rate - rate)
            if not log_weight > _LEAST_LOG_WEIGHT:
                break
            weight = math.exp(log_weight)
            mass, first, second = mass + weight, first + weight * d, second + weight * d * d
            third, fourth = third + weight * d**3, fourth + weight * d**4
    mean, second, third, fourth = first / mass, second / mass, third / mass, fourth / mass
    spread = second - mean**2
    site[2] = (mode + mean - centre) * precision
    site[3] = (1 - spread * precision) * precision
    site[4] = (third - 3 * mean * second + 2 * mean**3) * precision**3
    central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    site[5] = (central - 3 * spread**2) * precision**4
    peak = count * mode - rate - math.lgamma(count + 1) - (mode - centre) ** 2 * precision / 2
    return peak + math.log(mass * spacing / math.sqrt(2 * math.pi * variance))
