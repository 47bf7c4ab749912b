"""The posterior over the weights and the forcing together."""

from bgrasp_pyg.likelihood.latent.solver import Latent

__all__ = ["Latent"]
