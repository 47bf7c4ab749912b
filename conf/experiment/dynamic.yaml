# @package _global_
# A simulated series, clamped to [0, 1] after each step.
defaults:
  - override /data: simulated
  - override /model: paper

name: dynamic
data:
  steps: 500
  dt: 0.01
  initial: uniform
  noise: paper
model:
  clamp: true
nuts:
  warmup: 200
  draws: 1500
  target_accept: 0.7
