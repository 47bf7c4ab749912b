# @package _global_
# Weekly new COVID-19 cases as counts, with each state's population as its exposure.
defaults:
  - override /data: covid
  - override /model: default
  - override /inference: laplace

name: covid_counts
data:
  series: counts
model:
  readings: counts
  drivers: 2
holdout: 0.25
