# Runs side by side on this machine, as many as it has cores or GPUs.
defaults:
  - joblib

n_jobs: -1
batch_size: 1
