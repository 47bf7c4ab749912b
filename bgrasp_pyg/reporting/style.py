"""What every figure shares: colours, text handling and saving."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bgrasp_pyg._internal.atomic import atomic_path

# From Okabe and Ito's palette, which is safe for colour-blind readers.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#666666"
RED = "#D55E00"
# Viridis without its palest yellow, in which a thin line would vanish.
SEQUENTIAL = ListedColormap(matplotlib.colormaps["viridis"](range(225, -1, -1)))
DIVERGING = "PuOr_r"
_LONGEST_LABEL = 38
_SETTINGS: dict[Any, Any] = {
    # A name such as $x_1$ is text, not a formula.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "font.size": 9.5,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


@contextmanager
def figure_style() -> Iterator[None]:
    """Covers both drawing and saving, as tick labels are made when a figure is saved."""
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        yield


def save(figure: Figure, path: Path) -> list[float]:
    """It returns the figure's `panel_edges`."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=120, pil_kwargs={"compress_level": 3})
    return panel_edges(figure)


def panel_edges(figure: Figure) -> list[float]:
    """The shares of a drawn figure's width at which each column of panels starts, and 1 for its
    end. A narrow page cuts the image there, and stacks the pieces."""
    starts: dict[int, float] = {}
    for axes in figure.axes:
        spec = axes.get_subplotspec()
        if spec and spec.colspan.start and len(axes.get_shared_y_axes().get_siblings(axes)) == 1:
            box, column = axes.get_tightbbox(), spec.colspan.start
            starts[column] = min(
                starts.get(column, 1.0), box.x0 / figure.bbox.width if box else 1.0
            )
    return [0.0, *(round(float(start) - 0.002, 4) for _, start in sorted(starts.items())), 1.0]


def label(text: str, longest: int = _LONGEST_LABEL) -> str:
    return text if len(text) <= longest else text[: longest - 1] + "\u2026"


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Matplotlib's own log labels are formulas, which are switched off."""
    ratio = high / low
    steps = (1, 1.5, 2, 3, 4, 5, 6, 8) if ratio < 5 else (1, 2, 5) if ratio < 200 else (1,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def clock_of(table: pd.DataFrame) -> np.ndarray:
    """A table's dates as its own zone's clocks show them, or else its times."""
    column = table["date" if "date" in table else "time"]
    return (column.dt.tz_localize(None) if column.dtype.kind == "M" else column).to_numpy()


def label_dates(axes: Axes, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
