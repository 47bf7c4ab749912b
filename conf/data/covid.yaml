_target_: bgrasp_pyg.datasets.Covid
# paper or new_cases
series: paper
root: null
url: null
dayfirst: null
decimal: null
encoding: null
