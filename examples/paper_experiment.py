"""The paper's experiment on heat conduction: a bump of heat spreads along a rod of 32 nodes.

The paper's model fixes every scalar, so only the weights are unknown.
"""

import bgrasp_pyg as bg

model = bg.Model(kappa=0, w_scale=1, forcing="whittle_matern", forcing_scale=1, scheme="explicit")
data = bg.datasets.Simulated(model, "path", 32, steps=100, dt=0.01, initial="bump", noise="paper")

posterior = bg.fit(data, model, bg.NUTS(target_accept=0.92))
print(posterior)
print(posterior.edges()[["source", "target", "truth", "mean", "hdi_low", "hdi_high"]].round(2))
