import csv
import html
import json
import os
import re
import shutil
import subprocess

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import bgrasp_pyg as bg
from bgrasp_pyg.reporting import explorer, page, rendering, weight_figures
from bgrasp_pyg.reporting.graph_drawing import GraphDrawing
from bgrasp_pyg.reporting.style import figure_style, save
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


def in_a_browser(folder, scratch, probe):
    """What the script ``probe``, appended to the page, writes into the title."""
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    probed = scratch / "probed.html"
    probed.write_text((folder / "report.html").read_text().replace("</body>", probe + "</body>"))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={scratch / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *flags, "--dump-dom", probed.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", shown)[1]))


def test_the_table_sorts_in_a_browser(folder, tmp_path):
    assert in_a_browser(folder, tmp_path, PROBE) == [True, True, True, 4, True]


GRAPH_PROBE = """<script>{
const get = (id) => document.getElementById(id), canvas = get("graph"), seen = {};
const point = (kind, [x, y]) => {
  const box = canvas.getBoundingClientRect();
  canvas.dispatchEvent(new PointerEvent(kind, { clientX: box.left + x, clientY: box.top + y }));
  return get("graph-tip").textContent;
};
const enter = (id, value) => { get(id).value = value; get(id).dispatchEvent(new Event("input")); };
const ends = JSON.parse(get("graph-data").textContent).ends.map((end) => end.at(-1));
const length = () => Math.hypot(...[0, 1].map((i) => canvas.placeOf(0)[i] - canvas.placeOf(1)[i]));
seen.node = point("pointermove", canvas.placeOf(0));
const [a, b] = ends.map(canvas.placeOf);
seen.edge = point("pointermove", [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2]);
point("pointerup", canvas.placeOf(0));
seen.clicked = !get("node-panel").hidden && get("node-title").textContent;
enter("find-node", "0100");
seen.found = get("node-title").textContent;
enter("least-weight", 100);
seen.strong = get("graph-count").textContent;
enter("least-certainty", 100);
seen.certain = get("graph-count").textContent;
const before = length();
get("zoom-in").click();
seen.zoom = length() / before;
document.title = JSON.stringify(seen);
}</script>"""


def test_the_graph_answers_the_pointer_and_the_controls(folder, tmp_path, posterior):
    seen, edges = in_a_browser(folder, tmp_path, GRAPH_PROBE), posterior.edges()
    strongest = edges.loc[edges["mean"].idxmax()]
    assert seen["node"].startswith(AWKWARD_NAMES[0]) and "interval" in seen["node"]
    assert all(strongest[end] in seen["edge"] for end in ("source", "target"))
    low = re.search("HDI (.*) to", seen["edge"])[1]
    assert float(low) == pytest.approx(strongest["hdi_low"], rel=0.01)
    assert seen["clicked"].startswith(AWKWARD_NAMES[0]) and "forecast" in seen["clicked"]
    assert seen["found"].startswith("01001") and seen["zoom"] == pytest.approx(1.6)
    assert seen["strong"].startswith("Showing 1 of") and seen["certain"].startswith("Showing 0 of")


def test_a_large_graph_shows_its_strongest_edges(posterior, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_EDGES", 3)
    shown = explorer.explorer_data(posterior, GraphDrawing(posterior.problem), None)
    assert shown["weight"][::-1] == pytest.approx(
        posterior.edges()["mean"].nlargest(3).tolist(), rel=1e-3
    )
