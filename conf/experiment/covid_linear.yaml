# @package _global_
# covid with the linearized reaction, from the supplement.
defaults:
  - covid
  - override /model: paper_linear

name: covid_linear
