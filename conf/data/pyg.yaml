# Any importable function or class that gives a PyG Data or dataset, a PyG Temporal signal or a
# NetworkX graph. Add its arguments with a plus, as in +data.root=datasets.
defaults:
  - _self_
  - override /model@_global_.model: auto
  - override /inference@_global_.inference: auto

_target_: ???
