"""The method as the paper describes it: autograd through a Newton loop, and Pyro's own NUTS."""

import time

import pyro
import torch
from torch import Tensor

from scripts.benchmark.problems import GAMMA, PSI, Plain

TOLERANCE, ITERATIONS, HALVINGS = 1e-6, 20, 10
TIMED_DRAWS, TIMED_DEPTH = 3, 5


def potential(problem: Plain, position: Tensor) -> Tensor:
    (steps, size), count = problem.y.shape, problem.edges.shape[1]
    x, z = position[:count], position[count:].view(steps, size)
    identity = torch.eye(size, dtype=torch.float64)
    half = torch.zeros_like(identity).index_put(tuple(torch.from_numpy(problem.edges)), x.exp())
    degree = (half + half.T).sum(1)
    scale = torch.where(degree > 0, degree, 1).rsqrt()
    shifted = identity + (degree.diag() - half - half.T) * scale.outer(scale)
    matrix, rate = identity + problem.dt * shifted @ shifted, problem.dt * problem.beta

    def residual(state: Tensor, rhs: Tensor) -> Tensor:
        return matrix @ state - rate * ((PSI - GAMMA) * state - PSI * state**2) - rhs

    state, states = torch.from_numpy(problem.first), []
    for kick in problem.dt**0.5 * z:
        rhs = state + kick
        error = residual(state, rhs)
        for _ in range(ITERATIONS):
            if (size_before := error.detach().norm()) < TOLERANCE:
                break
            step = torch.linalg.solve(matrix - rate * (PSI - GAMMA - 2 * PSI * state).diag(), error)
            for _ in range(HALVINGS):
                error = residual(trial := state - step, rhs)
                if error.detach().norm() < size_before:
                    break
                step = step / 2
            state = trial
        states.append(state)
    misfit = (torch.stack(states) - torch.from_numpy(problem.y)) / problem.noise_std
    return (position @ position + misfit.square().sum()) / 2


def seconds_per_leapfrog(problem: Plain, start: Tensor, step_size: float) -> float:
    calls = 0

    def counted(point: dict[str, Tensor]) -> Tensor:
        nonlocal calls
        calls += 1
        return potential(problem, point["position"])

    kernel = pyro.infer.NUTS(
        potential_fn=counted, step_size=step_size, adapt_step_size=False, max_tree_depth=TIMED_DEPTH
    )
    started = time.perf_counter()
    pyro.infer.MCMC(kernel, TIMED_DRAWS, 0, {"position": start}, disable_progbar=True).run()
    return (time.perf_counter() - started) / calls
