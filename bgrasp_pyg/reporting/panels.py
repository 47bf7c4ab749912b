"""Where a figure of panels side by side can be cut, so that a narrow page can stack them."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread

# A legend below the panels may run across their gutters.
_ABOVE_LEGEND = 0.88
_REACH = 0.12


def panel_edges(figure: Figure, image: Path) -> list[float]:
    """The shares of the image's width at which each column of panels starts, and 1 for its end."""
    spec = figure.axes[0].get_subplotspec() if figure.axes else None
    if spec is None or (grid := spec.get_topmost_subplotspec().get_gridspec()).ncols < 2:
        return [0.0, 1.0]
    pixels = imread(image)
    is_blank = (pixels[: int(_ABOVE_LEGEND * len(pixels)), :, :3] > 0.99).all((0, 2))
    changes = np.flatnonzero(np.diff(is_blank, prepend=False, append=False)).reshape(-1, 2)
    middles, widths = changes.mean(1) / len(is_blank), np.ptp(changes, axis=1)
    ratios, cuts = np.cumsum(grid.get_width_ratios()), []
    for expected in ratios[:-1] / ratios[-1]:
        if (near := widths * (np.abs(middles - expected) < _REACH)).any():
            cuts.append(round(float(middles[near.argmax()]), 4))
    return [0.0, *sorted(set(cuts)), 1.0]
