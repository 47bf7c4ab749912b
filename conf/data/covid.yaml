_target_: bgrasp_pyg.datasets.Covid
# paper or new_cases
series: paper
root: null
url: null
dayfirst: null
encoding: null
