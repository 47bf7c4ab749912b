# @package _global_
# Filling a year of PM2.5 readings in Beijing, a quarter of them blank.
defaults:
  - override /data: air_quality
  - override /model: auto
  - override /inference: auto

name: air_quality
