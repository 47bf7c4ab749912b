defaults:
  - _self_
  - override /model@_global_.model: auto
  - override /inference@_global_.inference: auto

_target_: bgrasp_pyg.read
# With no edge list, every pair of nodes is a candidate.
edges: null
series: ???
nodes: null
sources: null
covariates: null
# Any of difference, cumsum, per_capita, per_100k, clip, sqrt and log1p, in order.
transforms: []
# The rest settle what a file leaves ambiguous.
columns: null
encoding: null
decimal: null
dayfirst: null
yearfirst: null
missing: []
repeated: error
unmatched: error
match_case: false
# A step such as 15min or 1h, for sensors whose stamps do not line up.
resample: null
# iso or epi, for week numbers; a name such as Europe/Berlin, for times that state no zone.
weeks: null
timezone: null
# The first year of the hundred that two-digit years lie in.
century: null
# What an edge's number is: weight, distance or ignore.
edge_values: auto
# For a pair whose weights differ by direction: error, average, ignore, or keep for a directed model.
directions: error
# Whether the pairs that the edge list lacks are absent or candidates.
unlisted: absent
# The array or group to read from an npz or HDF5 file.
key: null
# An array's axes, such as [run,time,node], and the one channel to fit, or all.
axes: null
channel: null
# Columns of the edge list, for model.edge_model=linear.
edge_features: []
