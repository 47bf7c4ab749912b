# @package _global_
# stationary with the linearized reaction, from the supplement.
defaults:
  - stationary
  - override /model: paper_linear

name: stationary_linear
