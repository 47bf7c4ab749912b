import csv
import html
import re

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import bgrasp_pyg as bg
from bgrasp_pyg.reporting import explorer, page, rendering, weight_figures
from bgrasp_pyg.reporting.graph_drawing import GraphDrawing
from bgrasp_pyg.reporting.style import figure_style, save
from tests.problems import AWKWARD_NAMES


@pytest.fixture(scope="module")
def folder(posterior, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    posterior.save(folder)
    assert bg.write_report(posterior, folder) == []
    return folder


def test_the_page_opens_with_the_verdict_and_needs_no_network(folder, posterior):
    text = (folder / "report.html").read_text()
    above_the_first_section = html.unescape(text.partition("<h2>")[0])
    assert all(s in above_the_first_section for s in posterior.summary()["verdict"].values())
    assert not re.search(r"(src|href)=\"(?!data:)|url\(|@import", text)
    figures = {path.stem for path in (folder / "figures").iterdir()}
    released = {"weights", "information", "recovery", "traces", "signal", "forcing", "fit"}
    assert figures == released | {"variance", "response", "filled"}
    assert text.count("<img") == len(figures)


def test_names_stay_text_in_the_page(folder):
    text = (folder / "report.html").read_text()
    assert "<script>alert" not in text and "<b>" not in text
    assert all(html.escape(name) in text for name in AWKWARD_NAMES)


@pytest.mark.parametrize("file", ["edges.csv", "forecast.csv"])
def test_names_stay_text_in_a_spreadsheet(folder, file):
    cells = {cell for row in csv.reader((folder / file).read_text().splitlines()) for cell in row}
    assert {"'=1+1", "01001", "NA", "$x_1$"} <= cells and "=1+1" not in cells


def test_names_stay_text_in_figures(posterior):
    with figure_style():
        figure = weight_figures.weights(posterior, GraphDrawing(posterior.problem))
        figure.draw_without_rendering()
    labels = [text for text in figure.findobj(Text) if "$x_1$" in text.get_text()]
    assert labels and not any(text.get_parse_math() for text in labels)


def test_a_figure_that_fails_costs_only_itself(posterior, tmp_path, monkeypatch):
    monkeypatch.setitem(page._FIGURES, "traces", lambda *_: 1 / 0)
    (failure,) = bg.write_report(posterior, tmp_path)
    assert "traces" in failure and "division by zero" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("helper", ["forked", "fresh", "dying"])
def test_a_figure_is_the_same_whoever_renders_it(tmp_path, monkeypatch, helper):
    monkeypatch.setattr(rendering, "available_cores", lambda: 2)
    if helper != "forked":
        monkeypatch.setattr(rendering.Remote, "forked", lambda *_: None)
    if helper == "dying":
        monkeypatch.setattr(rendering, "_HELPER", "serve = lambda _, answers: answers.write(b'.')")
    paths = tmp_path / "helper.png", tmp_path / "own.png"
    with rendering.Renderer() as renderer, figure_style():
        figures = [Figure(), Figure()]
        for figure in figures:
            figure.subplots().set_title("$x_1$")
        save(figures[1], paths[1])
        renderer.add(figures[0], paths[0])
        renderer.waiting.put(None)
        renderer.is_spent.wait()
        assert paths[0].exists() == (helper != "dying")
        assert renderer.finish() == {}
    assert paths[0].read_bytes() == paths[1].read_bytes()


def test_a_large_graph_shows_its_strongest_edges(posterior, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_EDGES", 3)
    shown = explorer.explorer_data(posterior, GraphDrawing(posterior.problem), None)
    assert shown["weight"][::-1] == pytest.approx(
        posterior.edges()["mean"].nlargest(3).tolist(), rel=1e-3
    )
