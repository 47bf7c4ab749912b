"""The reaction-diffusion process for given weights: reactions, time steps and solves."""
