"""Fit healthy readings, raise alarms on later ones, and add the sound ones to the fit."""

import pandas as pd

import bgrasp_pyg as bg

graph = bg.datasets.planar_graph(6)
truth = bg.Model(kappa=0.4, w_scale=0.15, forcing_scale=1, noise_std=0.2)
table = pd.DataFrame(bg.simulate(graph, truth, steps=1300).y.T.numpy()).add_prefix("pump ")
table["date"] = pd.date_range("2025-03-01", periods=len(table), freq="h")
pipes = pd.DataFrame(graph.edge_index.T.numpy(), columns=["source", "target"]).map("pump {}".format)

posterior = bg.fit(bg.read(pipes, table[:800]), bg.Model(), "laplace")

later = table[800:].copy()
later.loc[1000:1079, "pump 2"] += 8  # An offset that lasts 80 hours.
later.loc[1200:1239, "pump 4"] = later.loc[1199, "pump 4"]  # A sensor that sticks.
checked = posterior.apply(later)
print(checked.summary()["verdict"]["headline"])
print(checked.alarms())

updated = posterior.update(later[:150])
print(updated.summary()["verdict"]["update"])
