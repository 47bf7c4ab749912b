# @package _global_
# New COVID-19 cases with the parts that the data ask for.
defaults:
  - override /data: covid
  - override /model: auto
  - override /inference: auto

name: covid_calibrated
data:
  series: new_cases
holdout: 0.25
