"""Write a reaction as a torch module. Its parameters are inferred along with the weights."""

import torch

import bgrasp_pyg as bg


class Logistic(torch.nn.Module):
    """A population that grows toward a capacity of 1. It must act on each state alone."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate))

    def forward(self, state: torch.Tensor) -> torch.Tensor:
        return self.rate * state * (1 - state)


truth = bg.Model(reaction=Logistic(0.8), kappa=0.2, w_scale=0.1, forcing_scale=0.03, noise_std=0.01)
first = [0.02, 0.3, 0.05, 0.1, 0.02]
data = bg.simulate(bg.datasets.path_graph(5), truth, steps=100, dt=0.2, initial_state=first)

# The module's first value, 0.5, is the centre of the rate's prior.
posterior = bg.fit(data, bg.Model(reaction=Logistic(0.5)), "laplace")
print(posterior.scalars().loc["reaction.rate", ["mean", "hdi_low", "hdi_high"]])
