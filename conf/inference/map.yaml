_target_: bgrasp_pyg.MAP
