# An experiment tunes these under `nuts`, so that it still composes with another method.
_target_: bgrasp_pyg.NUTS
chains: 2
warmup: ${oc.select:nuts.warmup,250}
draws: ${oc.select:nuts.draws,auto}
target_accept: ${oc.select:nuts.target_accept,0.8}
max_tree_depth: 10
processes: null
