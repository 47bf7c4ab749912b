"""The slow, obvious likelihood: one dense Gaussian over every state and reading."""

import numpy as np
from scipy import linalg, stats


def drift_and_intensity(process, slope):
    """Of ``dx = drift x dt + N(0, intensity dt)``, and the operator, from the process's fields."""
    size = process.num_nodes
    identity, laplacian = np.eye(size), process.laplacian.numpy()

    def power(shift, alpha):
        return linalg.fractional_matrix_power(shift + laplacian, float(alpha) / 2).real

    decay = 1.0 if process.decay_factor is None else process.decay_factor.numpy()
    operator = power(float(process.kappa) ** 2 * decay * identity, process.alpha)
    shape = power(float(process.forcing_kappa) ** 2 * identity, -process.forcing_alpha)
    local = identity if process.local_forcing is None else process.local_forcing.numpy()
    intensity = shape @ local @ shape.T
    own = np.ones(size) if process.forcing_factor is None else process.forcing_factor.numpy()
    intensity = float(process.forcing_scale) ** 2 * np.outer(own, own) * intensity
    if process.loadings is not None:
        intensity = intensity + (process.loadings @ process.loadings.T).numpy()
    return slope * identity - operator, intensity, operator


def with_hidden(process, matrix, own):
    """The block diagonal of ``matrix`` and ``own(states)``, and the map to what the nodes show."""
    whole = linalg.block_diag(matrix, *(own(states) for states in process.hidden))
    basis = np.eye(len(whole))
    if process.hidden:
        reads = np.hstack([states.reads.numpy() for states in process.hidden])
        basis[: len(reads), len(matrix) :] = reads
    return whole, basis


def with_velocities(process, drift, intensity):
    """F'' + (a + b K) F' + K F = forcing, with the damping of the part that edits the process."""
    values, one = process.edits[0].keywords["values"], np.eye(len(drift))
    friction = float(values["damping"]) * one - float(values["viscous_damping"]) * drift
    return np.block([[0 * one, one], [drift, -friction]]), linalg.block_diag(0 * one, intensity)


def first_law(process, variance, slope=0.0):
    matrix = np.eye(process.num_nodes) * variance
    if process.edits:
        matrix = linalg.block_diag(
            matrix, matrix / process.edits[0].func.__self__.problem.first_step ** 2
        )
    if process.memory is not None:
        time, lingering, _ = map(float, process.memory)
        settled = lingering**2 / (2 * time) * drift_and_intensity(process, slope)[1]
        matrix = linalg.block_diag(matrix, settled)

    def own(states):
        if states.is_diffuse:
            return variance * np.eye(len(states.rates))
        return linalg.solve_continuous_lyapunov(np.diag(states.rates), states.intensity)

    matrix, basis = with_hidden(process, matrix, own)
    return basis @ matrix @ basis.T


def step_matrices(process, dt, slope):
    drift, intensity, operator = drift_and_intensity(process, slope)
    one, forcing = np.eye(len(drift)), intensity
    if process.edits:
        drift, intensity = with_velocities(process, drift, intensity)
    if process.memory is not None:
        time, lingering, direct = map(float, process.memory)
        drift = linalg.block_diag(drift, -one / time)
        drift[-2 * len(one) : -len(one), -len(one) :] = one
        intensity = linalg.block_diag(direct**2 * intensity, (lingering / time) ** 2 * forcing)
    drift, basis = with_hidden(process, drift, lambda states: -np.diag(states.rates))
    intensity = with_hidden(process, intensity, lambda states: states.intensity)[0]
    drift, intensity = basis @ drift @ np.linalg.inv(basis), basis @ intensity @ basis.T
    identity = np.eye(len(drift))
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


def path_law(problem, layout, process, slope=0.0, offsets=None, first_variance=None):
    """The mean and covariance of all states, row after row."""
    rows, nodes, size = len(problem.y), process.num_nodes, process.state_size
    offsets = np.broadcast_to(0.0 if offsets is None else offsets.numpy(), (rows, size))
    recursion, shift, variances = np.eye(rows * size), np.zeros((rows, size)), []
    known = problem.initial_state
    if first_variance is None:
        first_variance = first_law(process, layout.first_sd**2 if known is None else 0, slope)
    for t, dt in enumerate(problem.timeline.dt[:, 0].tolist()):
        if dt == 0:
            shift[t, :nodes] = layout.first_mean if known is None else known[problem.series[t]]
            variances.append(first_variance)
        else:
            decay, gain, variance = step_matrices(process, dt, float(slope))
            recursion[t * size : (t + 1) * size, (t - 1) * size : t * size] = -decay
            shift[t] = gain @ offsets[t]
            variances.append(variance)
    unroll = np.linalg.inv(recursion)
    return unroll @ shift.ravel(), unroll @ linalg.block_diag(*variances) @ unroll.T


def reading_law(problem, readings, size):
    """``y = shift + observe @ states + N(0, noise)``, for all cells row after row."""
    rows, nodes = len(problem.y), problem.graph.num_nodes
    operator = np.eye(nodes) if readings.operator is None else readings.operator.numpy()
    gain = np.eye(len(operator)) * (1.0 if readings.gain is None else readings.gain.numpy())
    shift = np.broadcast_to(
        0.0 if readings.mean is None else readings.mean.numpy(), problem.y.shape
    )
    return (
        shift.ravel(),
        np.kron(np.eye(rows), gain @ operator @ np.eye(nodes, size)),
        np.kron(np.eye(rows), gain @ readings.noise_covariance.numpy() @ gain),
    )


def joint_gaussian(likelihood, position):
    """log p(y), and the mean and sd of the states given y."""
    problem, layout = likelihood.problem, likelihood.layout
    parameters = layout.unpack(position)
    process = layout.process(parameters)
    mean, covariance = path_law(problem, layout, process, *likelihood.linear_reaction(process))
    shift, observe, noise = reading_law(
        problem, likelihood.readings(parameters), process.state_size
    )

    y = problem.y.numpy().ravel()
    seen = ~np.isnan(y)
    observe = observe[seen]
    total = observe @ covariance @ observe.T + noise[seen][:, seen]
    error = (y - shift)[seen] - observe @ mean
    gain = np.linalg.solve(total, observe @ covariance).T
    sd = np.sqrt(np.diag(covariance - gain @ observe @ covariance).clip(0))
    value = stats.multivariate_normal(cov=total).logpdf(error)
    by_row = (
        v.reshape(len(problem.y), -1)[:, : process.num_nodes] for v in (mean + gain @ error, sd)
    )
    return value, *by_row
