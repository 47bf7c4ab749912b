"""From x to K and back in NumPy, for the paper's kind of model."""

from collections.abc import Callable

import numpy as np

from bgrasp_pyg._internal.compiled import as_array
from bgrasp_pyg.dynamics.reactions import PolynomialReaction
from bgrasp_pyg.likelihood.compiled.laplacian_kernels import assemble, weight_gradient
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import LOG_TWO_PI


class NumpyModel:
    """What `NumpyLatent` and `NumpyStationary` share. Only x is unknown."""

    @staticmethod
    def covers(problem: Problem, layout: Layout) -> bool:
        """K is a product of matrices, the reaction is built in, and the noise is independent."""
        return (
            list(layout.blocks) == ["x"]
            and not any(part.seams() for part in layout.structure.parts)
            and layout.model.alpha in (2, 4)
            and not callable(layout.model.reaction)
            and problem.observation_operator is None
            and problem.noise_cov is None
        )

    def __init__(self, problem: Problem, layout: Layout) -> None:
        parameters = layout.unpack(problem.y.new_zeros(layout.dim))
        self.process, self.fixed = layout.process(parameters), layout.fixed
        reaction, factor = self.process.reaction, layout.edge_factor
        assert isinstance(reaction, PolynomialReaction)
        self.terms = np.array([reaction.constant, reaction.slope, reaction.curvature], dtype=float)
        self.edges, self.identity = as_array(problem.graph.edges), np.eye(problem.graph.num_nodes)
        self.edge_factor = np.ones(layout.dim) if factor is None else as_array(factor)

        levels, seen = layout.structure.readings(parameters, problem.when).noise, ~problem.y.isnan()
        self.y, self.precision = as_array(problem.y.nan_to_num()), as_array(seen / levels**2)
        self.constant = -float((seen * (levels.log() + LOG_TWO_PI / 2)).sum())

    def operator(self, x: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """K, and the function that takes a gradient in K to one in x."""
        fixed, normalized = self.fixed, self.process.normalization == "sym"
        weight_map = (fixed["w_mean"], fixed["w_scale"], fixed["spread"])
        units, weights, laplacian = assemble(
            x, self.edge_factor, *weight_map, self.edges, len(self.identity), normalized
        )
        shifted, squared = laplacian + fixed["kappa"] ** 2 * self.identity, fixed["alpha"] == 4

        def pull_back(grad_operator: np.ndarray) -> np.ndarray:
            factors = (
                2 * shifted if squared else self.identity,
                (grad_operator + grad_operator.T) / 2,
            )
            grad_weight = weight_gradient(*factors, self.edges, weights, normalized)
            return fixed["w_scale"] * fixed["spread"] * units * grad_weight

        return shifted @ shifted if squared else shifted, pull_back
