# @package _global_
# Heat conduction along a rod.
defaults:
  - override /data: simulated
  - override /model: heat

name: heat1d
data:
  graph: path
  num_nodes: 32
  steps: 100
  dt: 0.01
  initial: bump
  noise: paper
nuts:
  target_accept: 0.92
