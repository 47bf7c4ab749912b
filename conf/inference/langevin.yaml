_target_: bgrasp_pyg.Langevin
steps: 750
step_size: 0.5
draws: null
rough: true
