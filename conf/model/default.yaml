# A scalar takes a number, or a prior such as {prior: lognormal, median: 1, sigma: 0.5}.
# auto is a weak prior scaled to the data.
_target_: bgrasp_pyg.Model
normalization: null
kappa: auto
alpha: 2
w_mean: 0
w_scale: auto
spread: 1
reaction: none
beta: 1
psi: 2.5
gamma: 1
forcing: white
forcing_scale: auto
forcing_kappa: 1
forcing_alpha: 4
scheme: auto
clamp: false
noise_std: auto
noise_per_node: false
baseline: auto
