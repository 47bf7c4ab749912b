# Chooses the most exact method that is expected to finish soon. Setting any key below asks for NUTS.
_target_: bgrasp_pyg.inference.auto.configured
chains: null
warmup: ${oc.select:nuts.warmup,null}
draws: ${oc.select:nuts.draws,null}
target_accept: ${oc.select:nuts.target_accept,null}
max_tree_depth: null
processes: null
