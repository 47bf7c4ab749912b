# @package _global_
# Weekly chickenpox in Hungary under the default model.
defaults:
  - override /data: chickenpox
  - override /model: default

name: chickenpox
holdout: 0.25
