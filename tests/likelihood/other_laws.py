"""Slow densities for readings that are not Gaussian, from the dense law of all cells."""

import numpy as np
from scipy import linalg, stats

from tests.likelihood.joint_gaussian import path_law, reading_law, step_matrices


def student(likelihood, position):
    """The dense Cholesky factor gives each row's one-step error and its covariance."""
    problem, layout = likelihood.problem, likelihood.layout
    parameters = layout.unpack(position)
    process, readings = layout.process(parameters), likelihood.readings(parameters)
    size, nodes = process.state_size, process.num_nodes
    decay, _, variance = step_matrices(process, problem.timeline.steps[0], 0.0)
    read, noise = np.eye(nodes, size), readings.noise_covariance.numpy()
    ahead = linalg.solve_discrete_are(decay.T, read.T, variance, noise)
    settled = ahead - ahead @ read.T @ np.linalg.solve(read @ ahead @ read.T + noise, read @ ahead)
    y = readings.normalized(problem.y).numpy()
    covariance = path_law(problem, layout, process, first_variance=settled)[1][size:, size:]
    first = process.starting_at(readings.normalized(problem.y)[:1], layout.first_mean, True)[
        0
    ].numpy()
    first = first if process.hidden else read.T @ y[0]
    mean = [read @ np.linalg.matrix_power(decay, t) @ first for t in range(1, len(y))]
    every = np.eye(len(y) - 1)
    root = np.linalg.cholesky(
        np.kron(every, read) @ covariance @ np.kron(every, read).T + np.kron(every, noise)
    )
    white = np.linalg.solve(root, (y[1:] - mean).ravel())
    first_sd = np.sqrt(layout.first_sd**2 + np.diag(noise))
    total = stats.norm(layout.first_mean.numpy(), first_sd).logpdf(y[0]).sum()
    row_law = stats.multivariate_t(np.zeros(nodes), df=float(readings.degrees))
    if readings.by_cell:  # The whitener is the symmetric root of the inverse correlation.
        own, row_law = root[:nodes, :nodes], stats.t(float(readings.degrees))
        sd = np.linalg.norm(own, axis=1)
        whitener = np.linalg.inv(linalg.sqrtm(own @ own.T / np.outer(sd, sd))) / sd
        white = white.reshape(-1, nodes) @ (whitener @ own).T
    total += row_law.logpdf(white.reshape(-1, nodes)).sum() - np.log(np.diag(root)).sum()
    return total - (0 if readings.gain is None else len(y) * float(readings.gain.log().sum()))


def tilted(count, centre, variance):
    """The log mass, mean and variance of ``Poisson(count | exp(u)) N(u | centre, variance)``."""
    sd = np.sqrt(variance)
    u = np.linspace(min(centre, 0) - 12 * sd, max(centre, np.log1p(count)) + 12 * sd, 8001)
    logs = stats.poisson.logpmf(count, np.exp(u)) + stats.norm.logpdf(u, centre, sd)
    density = np.exp(logs - logs.max())
    mean = np.average(u, weights=density)
    return (
        logs.max() + np.log(density.sum() * (u[1] - u[0])),
        mean,
        np.average((u - mean) ** 2, weights=density),
    )


def matched_counts(likelihood, position):
    """Conditions the dense Gaussian of all log-rates on one count at a time, by its moments."""
    problem, layout = likelihood.problem, likelihood.layout
    parameters = layout.unpack(position)
    process = layout.process(parameters)
    mean, covariance = path_law(problem, layout, process)
    shift, read, noise = reading_law(problem, likelihood.readings(parameters), process.state_size)
    mean, covariance, total = shift + read @ mean, read @ covariance @ read.T + noise, 0.0
    for cell, count in enumerate(problem.y.numpy().ravel()):
        if not np.isnan(count):
            centre, variance = mean[cell], covariance[cell, cell]
            mass, new_centre, new_variance = tilted(count, centre, variance)
            slopes = covariance[cell] / variance
            mean = mean + slopes * (new_centre - centre)
            covariance = covariance + np.outer(slopes, slopes) * (new_variance - variance)
            total += mass
    return total


def given_states(problem, readings, states):
    """log p(y | states)."""
    shift, read, noise = reading_law(problem, readings, states.shape[1])
    y, centre = problem.y.numpy().ravel(), shift + read @ states.ravel()
    cells = zip(y, centre, np.diag(noise), strict=True)
    if readings.is_gaussian_given_state:
        return np.nansum(stats.norm.logpdf(y, centre, np.sqrt(np.diag(noise))))
    return sum(tilted(*cell)[0] for cell in cells if not np.isnan(cell[0]))
