_target_: bgrasp_pyg.datasets.AirQuality
root: null
url: null
transforms: [sqrt]
