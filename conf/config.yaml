defaults:
  - _self_
  # These two come first, so that a user's own data can choose auto for both.
  - model: default
  - inference: nuts
  - data: demo
  - trainer: default
  - logger: wandb
  - experiment: null
  - override hydra/help: bgrasp
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# Names the default output folder and the W&B run.
name: ${hydra:runtime.choices.data}
seed: 0
# The share at the end of each series that is left out of the fit, to test its predictions.
holdout: 0
# collapsed integrates the states out, and latent samples them. auto takes the fastest valid one.
likelihood: auto
# dense, sparse, or auto to choose by the size of the graph.
solver: auto
# The number of random vectors with which the sparse solver estimates a log-determinant.
probes: 64
# Steps to forecast, for the report and forecast.csv.
forecast: 8
# A file with the values that a boundary takes during the forecast.
future_boundary: null

# By default a new folder, outputs/<name>.
output_dir: null
resume: false
overwrite: false
report: true
progress: true
# The GPUs that a sweep's jobs share on one machine: auto, or a list such as [0,2].
gpus: auto

hydra:
  output_subdir: null
  run:
    dir: .
  job:
    name: bgrasp
    chdir: false
