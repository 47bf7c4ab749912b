"""Travel times along a river, and the answer downstream to a larger release from the dam."""

import numpy as np
import pandas as pd
from scipy import signal

import bgrasp_pyg as bg

rng = np.random.default_rng(0)


def reach(upstream: np.ndarray, delay: int) -> np.ndarray:
    """Water arrives after ``delay`` hours, and takes 3 more on average to pass the gauge."""
    rain = 0.3 * rng.standard_normal(len(upstream))
    return signal.lfilter([0] * delay + [0.25], [1, -0.75], upstream + rain)


dam = signal.lfilter([1], [1, -0.9], rng.standard_normal(1200))
bridge = reach(dam, 5)
flows = pd.DataFrame({"dam": dam, "bridge": bridge, "mouth": reach(bridge, 14)})[200:]
flows += 100 + 0.02 * rng.standard_normal(flows.shape)

reaches = pd.DataFrame({"source": ["dam", "bridge"], "target": ["bridge", "mouth"]})
data = bg.read(reaches, flows.rename_axis("time").reset_index())
posterior = bg.fit(data, bg.Model.auto(directed="listed", boundary=["dam"]), "laplace")
columns = ["source", "target", "travel_time", "travel_time_low", "travel_time_high", "steady_gain"]
print(posterior.edges()[columns].assign(true_time=[8, 17]).round(2))

release = posterior.simulate(hold={"dam": flows["dam"].to_numpy() + 20 * (flows.index >= 700)})
print(release.query("node == 'mouth' and 705 <= time <= 735")[["time", "change"]][::5].round(1))
