# The most exact method that ends in minutes. Any of these settings of NUTS asks for NUTS.
_target_: bgrasp_pyg.inference.auto.configured
chains: null
warmup: ${oc.select:nuts.warmup,null}
draws: ${oc.select:nuts.draws,null}
target_accept: ${oc.select:nuts.target_accept,null}
max_tree_depth: null
processes: null
