"""Three rooms, driven by the weather and a heater. What would insulating the hall change?"""

import numpy as np
import pandas as pd

import bgrasp_pyg as bg

# Simulate 600 hours in steps of six minutes. Each wall has a rate per hour.
rng = np.random.default_rng(0)
walls = {("outside", "hall"): 0.2, ("hall", "study"): 0.3, ("study", "attic"): 0.1}
walls["outside", "attic"] = 0.05
heater = rng.integers(0, 2, 61).repeat(10)[:600]
weather = 5 + 4 * np.sin(np.arange(600) / 4) + 0.3 * rng.standard_normal(600).cumsum()
now, rows = {"outside": 5.0, "hall": 7.0, "study": 8.0, "attic": 7.0}, []
for hour in np.arange(0, 600, 0.1):
    now["outside"] = np.interp(hour, range(600), weather)
    rows.append(dict(now))
    now["study"] += 0.1 * np.interp(hour, range(600), heater)
    for (a, b), rate in walls.items():
        flow = 0.1 * rate * (rows[-1][a] - rows[-1][b])
        now[a], now[b] = now[a] - flow, now[b] + flow
    now = {room: value + 0.03 * rng.standard_normal() for room, value in now.items()}
readings = pd.DataFrame(rows[::10]) + 0.02 * rng.standard_normal((600, 4))

data = bg.read(
    pd.DataFrame(list(walls), columns=["source", "target"]),
    readings.rename_axis("time").reset_index(),
    covariates=pd.DataFrame({"time": range(600), "heater": heater}),
)
posterior = bg.fit(data, bg.Model(boundary=["outside"], inputs={"heater": ["study"]}), "laplace")
print(posterior.edges()[["source", "target", "mean", "stable"]].assign(truth=walls.values()))

insulated = posterior.simulate(scale={("outside", "hall"): 0.25}).query("node == 'hall'")
print(f"The hall's sd falls from {insulated['reading'].std():.1f} to {insulated['mean'].std():.1f}")

cold = posterior.simulate(hold={"outside": weather - 10}).groupby("node").last()
print(cold[["change", "change_low", "change_high"]].round(1))
