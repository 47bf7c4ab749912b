# Arguments of lightning.Trainer. An epoch is ten L-BFGS iterations.
accelerator: auto
devices: 1
max_epochs: 300
