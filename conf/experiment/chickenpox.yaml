# @package _global_
# Weekly chickenpox in Hungary with the parts that the data ask for.
defaults:
  - override /data: chickenpox
  - override /model: auto
  - override /inference: auto

name: chickenpox
holdout: 0.25
data:
  # The published series are weekly changes.
  transforms: [cumsum]
