# @package _global_
# Forecasting a week of road speeds in Los Angeles, 15 minutes ahead.
defaults:
  - override /data: traffic
  - override /model: auto
  - override /inference: auto

name: traffic
model:
  directed: true
# The published split: 1,612 steps to fit.
holdout: 0.2004
forecast: 3
