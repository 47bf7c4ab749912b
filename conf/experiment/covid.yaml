# @package _global_
# The paper's COVID-19 experiment.
defaults:
  - override /data: covid
  - override /model: paper

name: covid
nuts:
  target_accept: 0.7
