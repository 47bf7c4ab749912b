# Drawn from the model that is then fitted, which must have no scalar left at auto.
_target_: bgrasp_pyg.datasets.Simulated
title: "Simulated data: ${name}"
model: ${model}
# us, path or planar
graph: us
num_nodes: 32
steps: 100
dt: 1.0
# bump, uniform, or null for an unknown first state
initial: null
# Node names and their sources, for a stationary snapshot.
source: null
# paper (1% of the signal's 2-norm), rms (1% of its RMS), or null for the model's noise_std
noise: null
seed: 0
