import logging
import os
import sys
import tempfile

import pytest

# Set before anything imports wandb, and inherited by every process that a test starts.
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
os.environ["BGRASP_CACHE"] = tempfile.mkdtemp(prefix="bgrasp-test-cache-")
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
_WITH_FEW_PATHS = (
    "auto",
    "end_to_end",
    "known_faults",
    "coordinates",
    "lightning",
    "calibration",
    "inputs",
    "devices",
    "parts",
    "misleading",
    "structured",
    "pipeline",
    "curvature",
    "networks",
    "stability",
    "channels",
    "reaction",
    "rounding",
    "routes",
    "scenarios",
    "alarms",
)


@pytest.fixture(autouse=True)
def seeded():
    import torch

    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def usual_log_level():
    """A command that a test runs in this process may silence the package's logger."""
    yield
    logging.getLogger("bgrasp_pyg").setLevel(logging.NOTSET)


@pytest.fixture(autouse=True)
def few_paths(request, monkeypatch):
    """Paths for 1,000 draws take most of a small fit's time, and few tests look at them."""
    if request.module.__name__.endswith(_WITH_FEW_PATHS):
        for module in ("inference.method", "inference.nuts.method"):
            monkeypatch.setattr(f"bgrasp_pyg.{module}.RECORDS_PER_FIT", 30)
        monkeypatch.setattr("bgrasp_pyg.inference.map._RECORDS", 10)


@pytest.fixture(scope="session")
def posterior():
    """A short default fit with awkward node names, dates, gaps and a holdout. Read only."""
    import numpy as np

    from tests.problems import AWKWARD_NAMES, diffusion, quiet_fit, short_nuts

    data = diffusion()
    data.node_names, data.title = AWKWARD_NAMES, "<b>A title</b>"
    data.dates = (np.datetime64("2024-01-01") + np.arange(200)).astype(str).tolist()
    data.y[2, 50] = np.nan
    return quiet_fit(data, inference=short_nuts(), holdout=0.2, checks=True)
