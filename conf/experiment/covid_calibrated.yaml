# @package _global_
# New COVID-19 cases under the default model.
defaults:
  - override /data: covid
  - override /model: default

name: covid_calibrated
data:
  series: new_cases
holdout: 0.25
