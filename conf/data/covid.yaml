_target_: bgrasp_pyg.datasets.Covid
# paper, new_cases or counts
series: paper
root: null
url: null
dayfirst: null
decimal: null
encoding: null
