_target_: bgrasp_pyg.read
edges: ???
series: ???
nodes: null
sources: null
# Any of difference, per_capita, per_100k, clip, sqrt and log1p, in order.
transforms: []
# The rest settle what a file leaves ambiguous.
columns: null
encoding: null
decimal: null
dayfirst: null
missing: []
repeated: error
unmatched: error
match_case: false
