_target_: bgrasp_pyg.Laplace
draws: null
