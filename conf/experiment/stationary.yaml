# @package _global_
# One steady state under a source in Missouri.
defaults:
  - override /data: simulated
  - override /model: paper

name: stationary
data:
  source:
    Missouri: 2
  noise: paper
nuts:
  warmup: 400
  draws: auto
  target_accept: 0.9
