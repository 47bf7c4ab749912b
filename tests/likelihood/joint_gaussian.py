"""The slow, obvious likelihood: one dense Gaussian over every state and reading."""

import numpy as np
from scipy import linalg, stats

from bgrasp_pyg.model.readings import noise_covariance


def step_matrices(process, dt, slope):
    size = process.num_nodes
    identity, laplacian = np.eye(size), process.laplacian.numpy()

    def power(kappa, alpha):
        shifted = float(kappa) ** 2 * identity + laplacian
        return linalg.fractional_matrix_power(shifted, float(alpha) / 2).real

    operator = power(process.kappa, process.alpha)
    gamma = float(process.forcing_scale) * power(process.forcing_kappa, -process.forcing_alpha)
    drift, intensity = slope * identity - operator, gamma @ gamma.T
    if process.scheme == "exact":
        decay = linalg.expm(dt * drift)
        limit = linalg.solve_continuous_lyapunov(drift, -intensity)
        return decay, np.linalg.solve(drift, decay - identity), limit - decay @ limit @ decay.T
    if process.scheme == "explicit":
        return identity + dt * drift, dt * identity, dt * intensity
    implicit = process.scheme == "implicit"
    inverse = np.linalg.inv(identity - dt * drift if implicit else identity + dt * operator)
    decay = inverse if implicit else inverse * (1 + dt * slope)
    return decay, dt * inverse, dt * inverse @ intensity @ inverse.T


def joint_gaussian(likelihood, position):
    """log p(y), and the mean and sd of the states given y."""
    problem, layout = likelihood.problem, likelihood.layout
    parameters = layout.unpack(position)
    process = layout.process(parameters)
    slope, offsets = likelihood.linear_reaction(process)
    rows, size = len(problem.y), process.num_nodes
    offsets = np.broadcast_to(0.0 if offsets is None else offsets.numpy(), (rows, size))

    recursion, shift = np.eye(rows * size), np.zeros((rows, size))
    variances = []
    for t, dt in enumerate(problem.timeline.dt[:, 0].tolist()):
        if dt == 0:
            known = problem.initial_state
            shift[t] = (layout.first_mean if known is None else known[problem.series[t]]).numpy()
            variances.append(np.eye(size) * (layout.first_sd**2 if known is None else 0))
        else:
            decay, gain, variance = step_matrices(process, dt, float(slope))
            recursion[t * size : (t + 1) * size, (t - 1) * size : t * size] = -decay
            shift[t] = gain @ offsets[t]
            variances.append(variance)
    unroll = np.linalg.inv(recursion)
    mean, covariance = unroll @ shift.ravel(), unroll @ linalg.block_diag(*variances) @ unroll.T

    y = problem.y if parameters.baseline is None else problem.y - parameters.baseline
    seen = ~np.isnan(y.numpy().ravel())
    operator = problem.observation_operator
    observe = np.kron(np.eye(rows), np.eye(size) if operator is None else operator.numpy())[seen]
    noise = np.kron(np.eye(rows), noise_covariance(problem, parameters).numpy())[seen][:, seen]
    total, error = (
        observe @ covariance @ observe.T + noise,
        y.numpy().ravel()[seen] - observe @ mean,
    )
    gain = np.linalg.solve(total, observe @ covariance).T
    sd = np.sqrt(np.diag(covariance - gain @ observe @ covariance).clip(0))
    value = stats.multivariate_normal(cov=total).logpdf(error)
    return value, (mean + gain @ error).reshape(rows, size), sd.reshape(rows, size)
