"""A posterior in a notebook."""

import base64
import html
import io

from matplotlib.figure import Figure

from bgrasp_pyg.reporting import weight_figures
from bgrasp_pyg.reporting.graph_drawing import drawing_of
from bgrasp_pyg.reporting.style import figure_style
from bgrasp_pyg.results.posterior import Posterior


class _ShownFigure(Figure):
    """Shows itself in a notebook even where pyplot was never loaded."""

    def _repr_png_(self) -> bytes:
        with figure_style():
            self.savefig(image := io.BytesIO(), format="png", dpi=90)
        return image.getvalue()


def plot(posterior: Posterior) -> _ShownFigure:
    with figure_style():
        figure = weight_figures.weights(posterior, drawing_of(posterior), _ShownFigure)
        figure.draw_without_rendering()  # Makes the tick labels while names still count as text.
    assert isinstance(figure, _ShownFigure)
    return figure


def as_html(posterior: Posterior) -> str:
    heading, *sentences = (html.escape(line.strip()) for line in repr(posterior).splitlines())
    items = "".join(f"<li>{sentence}</li>" for sentence in sentences)
    image = base64.b64encode(plot(posterior)._repr_png_()).decode()
    # The classes keep Jupyter from typesetting a name such as $x$.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{heading}</strong><ul>{items}</ul>'
        f'<img alt="Edge weights" style="max-width:100%" src="data:image/png;base64,{image}"></div>'
    )
