"""The numba loops of `NumpyPath`. ``terms`` are the reaction's polynomial coefficients."""

import numpy as np

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg.dynamics.newton import MAX_HALVINGS, MAX_ITERATIONS, TOLERANCE
from bgrasp_pyg.dynamics.schemes import EXPLICIT, IMPLICIT, SEMI_IMPLICIT

# The explicit and the exact scheme both multiply by one matrix.
MULTIPLY = EXPLICIT
# Iterating with one fixed inverse beats Newton while each round gains this factor.
_CHORD_RATE = 0.3


@compiled
def forward(
    mode: int,
    matrices: np.ndarray,
    inverses: np.ndarray | None,
    terms: np.ndarray,
    steps: np.ndarray,
    index: np.ndarray,
    keep: np.ndarray,
    inputs: np.ndarray,
    low: float,
    high: float,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """`MULTIPLY` has no ``inverses``, and numba then compiles none of the solvers."""
    rows, size = inputs.shape
    states, unclamped = np.empty((rows, size)), np.empty((rows, size))
    rhs, work = np.empty(size), np.empty(size)
    for t in range(rows):
        k, state = index[t], unclamped[t]
        if k == len(steps):
            for i in range(size):
                states[t, i] = state[i] = inputs[t, i]
            continue
        dt, before = steps[k], states[t - 1]
        if mode != IMPLICIT:
            carried = before
            if mode == MULTIPLY:
                carried = np.dot(before, matrices[k], work)
            target = state if mode == MULTIPLY else rhs
            for i in range(size):
                reaction = terms[0] + (terms[1] + terms[2] * before[i]) * before[i]
                target[i] = keep[t, i] * (carried[i] + dt * reaction) + inputs[t, i]
        if inverses is not None:
            if mode == SEMI_IMPLICIT:
                np.dot(inverses[k], rhs, state)
            else:
                for i in range(size):
                    rhs[i] = keep[t, i] * before[i] + inputs[t, i] + dt * terms[0]
                curvature = dt * terms[2]
                if not _chord(inverses[k], curvature, rhs, state, work) and not newton(
                    matrices[k], curvature, rhs, before, state
                ):
                    return states, unclamped, False
        for i in range(size):
            states[t, i] = low if state[i] < low else high if state[i] > high else state[i]
    return states, unclamped, True


@compiled
def _chord(
    inverse: np.ndarray, curvature: float, rhs: np.ndarray, state: np.ndarray, work: np.ndarray
) -> bool:
    """Iterates ``F = inverse @ (rhs + curvature F^2)``; False if that converges slowly."""
    goal, last = 0.0, np.inf
    for i in range(len(rhs)):
        work[i] = rhs[i] + curvature * rhs[i] ** 2
        goal += (TOLERANCE * rhs[i]) ** 2
    while True:
        np.dot(inverse, work, state)
        error = 0.0
        for i in range(len(rhs)):
            updated = rhs[i] + curvature * state[i] ** 2
            error += (updated - work[i]) ** 2
            work[i] = updated
        if not error < _CHORD_RATE**2 * last:
            return False
        if error <= goal:
            return True
        last = error


@compiled
def _residual(
    matrix: np.ndarray, curvature: float, rhs: np.ndarray, state: np.ndarray, out: np.ndarray
) -> float:
    np.dot(matrix, state, out)
    for i in range(len(rhs)):
        out[i] -= curvature * state[i] ** 2 + rhs[i]
    return np.sqrt(np.dot(out, out))


@compiled
def solve_jacobian(
    matrix: np.ndarray, curvature: float, state: np.ndarray, rhs: np.ndarray
) -> np.ndarray:
    jacobian = matrix.copy()
    for i in range(len(rhs)):
        jacobian[i, i] -= 2 * curvature * state[i]
    return np.linalg.solve(jacobian, rhs)


@compiled
def newton(
    matrix: np.ndarray, curvature: float, rhs: np.ndarray, start: np.ndarray, state: np.ndarray
) -> bool:
    """Solves ``matrix @ F - curvature F^2 = rhs`` into ``state``; False if it cannot."""
    error, trial = np.empty(len(rhs)), np.empty(len(rhs))
    for i in range(len(rhs)):
        state[i] = start[i]
    size = _residual(matrix, curvature, rhs, state, error)
    goal = TOLERANCE * (np.sqrt(np.dot(rhs, rhs)) + size)
    for _ in range(MAX_ITERATIONS):
        if size <= goal or not np.isfinite(size):
            break
        step, new_size = solve_jacobian(matrix, curvature, state, error), size
        for halvings in range(MAX_HALVINGS):
            for i in range(len(rhs)):
                trial[i] = state[i] - step[i] * 0.5**halvings
            new_size = _residual(matrix, curvature, rhs, trial, error)
            if new_size < size:
                break
        if not new_size < size:
            return False
        size = new_size
        for i in range(len(rhs)):
            state[i] = trial[i]
    return size <= goal < np.inf


@compiled
def backward(
    mode: int,
    matrices: np.ndarray,
    inverses: np.ndarray | None,
    terms: np.ndarray,
    steps: np.ndarray,
    index: np.ndarray,
    keep: np.ndarray,
    states: np.ndarray,
    unclamped: np.ndarray,
    grad: np.ndarray,
) -> np.ndarray:
    """The gradient with respect to each row's input."""
    rows, size = states.shape
    adjoint, carried = np.empty((rows, size)), np.zeros(size)
    total, work = np.empty(size), np.empty(size)
    for t in range(rows - 1, -1, -1):
        k, current = index[t], adjoint[t]
        for i in range(size):
            total[i] = grad[t, i] + carried[i] if states[t, i] == unclamped[t, i] else 0.0
            current[i], carried[i] = total[i], 0.0
        if k == len(steps):
            continue
        dt = steps[k]
        if inverses is not None:
            if mode == SEMI_IMPLICIT:
                np.dot(inverses[k], total, current)
            else:
                pair = matrices[k], inverses[k]
                _adjoint_solve(*pair, dt * terms[2], unclamped[t], total, current, work)
        for i in range(size):
            work[i] = carried[i] = keep[t, i] * current[i]
        if mode == MULTIPLY:
            np.dot(matrices[k], work, carried)
        if mode != IMPLICIT:
            for i in range(size):
                carried[i] += dt * (terms[1] + 2 * terms[2] * states[t - 1, i]) * work[i]
    return adjoint


@compiled
def _adjoint_solve(
    matrix: np.ndarray,
    inverse: np.ndarray,
    curvature: float,
    state: np.ndarray,
    rhs: np.ndarray,
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    goal, last = TOLERANCE**2 * np.dot(rhs, rhs), np.inf
    for i in range(len(rhs)):
        work[i] = rhs[i] * (1 + 2 * curvature * state[i])
    while True:
        np.dot(inverse, work, out)
        error = 0.0
        for i in range(len(rhs)):
            updated = rhs[i] + 2 * curvature * state[i] * out[i]
            error += (updated - work[i]) ** 2
            work[i] = updated
        if error <= goal or not np.isfinite(error):
            return
        if error > _CHORD_RATE**2 * last:
            break
        last = error
    solution = solve_jacobian(matrix, curvature, state, rhs)
    for i in range(len(rhs)):
        out[i] = solution[i]
