# A series that informs the weights. The fit is told none of these values.
_target_: bgrasp_pyg.datasets.Simulated
title: "Demo: simulated diffusion"
graph: us
steps: 600
dt: 1.0
seed: 0
model:
  kappa: 0.4
  w_scale: 0.1
  forcing_scale: 1.0
  noise_std: 0.2
