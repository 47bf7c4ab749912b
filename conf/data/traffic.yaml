_target_: bgrasp_pyg.datasets.Traffic
root: null
url: null
