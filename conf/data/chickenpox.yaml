_target_: bgrasp_pyg.datasets.Chickenpox
root: null
url: null
transforms: []
