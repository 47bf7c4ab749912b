# @package _global_
# dynamic with the linearized reaction, from the supplement.
defaults:
  - dynamic
  - override /model: paper_linear

name: dynamic_linear
