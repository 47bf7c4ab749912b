import csv
import html
import os
import re
import shutil
import subprocess

import pytest
from matplotlib.text import Text

import bgrasp_pyg as bg
from bgrasp_pyg.reporting import page, weight_figures
from bgrasp_pyg.reporting.graph_drawing import GraphDrawing
from bgrasp_pyg.reporting.style import figure_style
from tests.problems import AWKWARD_NAMES

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# Appended to the page: sorts by the mean, twice, and writes down what the browser then shows.
PROBE = """<script>
const table = document.querySelector("#edges");
const column = (i) => [...table.tBodies[0].rows].map((r) => r.cells[i]);
const means = () => {
  table.querySelectorAll("button")[3].click();
  return column(3).map((c) => +c.dataset.value);
};
const rising = means(), falling = means();
document.title = JSON.stringify([
  rising.every((v, i) => !i || v >= rising[i - 1]), falling[0] === rising.at(-1),
  [...document.images].every((image) => image.src.startsWith("data:")), document.scripts.length,
  [...column(0), ...column(1)].some((c) => c.textContent === "<script>alert(1)</" + "script>")]);
</script>"""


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
    assert figures == released | {"variance", "response"}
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


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_table_sorts_in_a_browser(folder, tmp_path):
    probed = tmp_path / "probed.html"
    probed.write_text((folder / "report.html").read_text().replace("</body>", PROBE + "</body>"))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *flags, "--dump-dom", probed.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>[true,true,true,2,true]</title>" in shown
