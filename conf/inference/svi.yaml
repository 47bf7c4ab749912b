_target_: bgrasp_pyg.SVI
steps: null
rank: 8
learning_rate: 0.03
draws: null
