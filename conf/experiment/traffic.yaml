# @package _global_
# Forecasting a week of road speeds in Los Angeles, 15 minutes ahead.
defaults:
  - override /data: traffic
  - override /model: auto
  - override /inference: auto

name: traffic
model:
  directed: true
  # The score is a squared error. Heavy tails would fit the usual speeds, and give up the jams.
  bursts: false
  outliers: false
# The published split: 1,612 steps to fit.
holdout: 0.2004
forecast: 3
