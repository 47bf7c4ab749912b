"""The report in Chromium, by mouse, touch and keyboard."""

import itertools
import re
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

import bgrasp_pyg as bg
from tests.cli.commands import wait_until
from tests.fitting.test_new_readings import world
from tests.problems import AWKWARD_NAMES, quiet_fit

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
_NO_NETWORK = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking"]

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")


@pytest.fixture(scope="module")
def opened():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_NO_NETWORK)

        @contextmanager
        def open_report(folder, **device):
            page, errors = browser.new_page(**device), []
            page.on("pageerror", lambda error: errors.append(error))
            page.on("dialog", lambda dialog: errors.append(dialog))
            page.goto((folder / "report.html").as_uri())
            page.evaluate("document.getElementById('graph').scrollIntoView({block: 'center'})")
            yield page
            page.close()
            assert not errors

        yield open_report


@pytest.fixture(scope="module")
def folder(posterior, tmp_path_factory):
    bg.write_report(posterior, folder := tmp_path_factory.mktemp("report"))
    return folder


@pytest.fixture(scope="module")
def applied(tmp_path_factory):
    """A fit with no edge list, on new readings with a spike at the node c."""
    table = world(rows=400)[1]
    table.loc[350, "c"] += 25
    posterior = quiet_fit(bg.read(None, table[:300]), bg.Model(), bg.Laplace(draws=50), checks=True)
    bg.write_report(posterior.apply(table[300:]), folder := tmp_path_factory.mktemp("applied"))
    return folder


def place(page, *nodes):
    """The mean of these nodes' places in the window."""
    box = page.locator("#graph").bounding_box()
    places = [page.evaluate(f"document.getElementById('graph').placeOf({n})") for n in nodes]
    return [box[axis] + sum(p[k] for p in places) / len(nodes) for k, axis in enumerate("xy")]


def distance(page):
    return abs(complex(*place(page, 0)) - complex(*place(page, 1)))


def strongest(posterior):
    edge = posterior.edges().nlargest(1, "mean").iloc[0]
    return edge, [AWKWARD_NAMES.index(edge[end]) for end in ("source", "target")]


def shown(page):
    return int(re.match(r"Showing (\d+)", page.inner_text("#graph-count"))[1])


def drag(page, *fingers):
    """Each finger is a start and an end."""
    session = page.context.new_cdp_session(page)
    for k, kind in enumerate(["touchStart", *["touchMove"] * 10]):
        points = [
            {"id": n, "x": a[0] + (b[0] - a[0]) * k / 10, "y": a[1] + (b[1] - a[1]) * k / 10}
            for n, (a, b) in enumerate(fingers)
        ]
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def test_the_mouse_shows_an_edge_as_the_table_does_and_selects_a_node(opened, folder, posterior):
    edge, ends = strongest(posterior)
    with opened(folder) as page:
        page.mouse.move(*place(page, *ends))
        cell = page.text_content(
            f"#edges tr[data-row='{edge.name}'] td[data-value='{edge['mean']}']"
        )
        expect(page.locator("#graph-tip")).to_contain_text(f"weight {cell} per unit of time")
        page.mouse.click(*place(page, 0))
        expect(page.locator("#node-title")).to_contain_text(AWKWARD_NAMES[0])
        listed = page.locator("#edges tbody tr:visible").all_inner_texts()
        assert listed and all(AWKWARD_NAMES[0] in row for row in listed)


def test_the_wheel_scrolls_the_page_unless_ctrl_is_held(opened, folder):
    with opened(folder) as page:
        before, top = distance(page), page.evaluate("scrollY")
        page.mouse.move(*place(page, 0, 1))
        page.mouse.wheel(0, 60)
        page.wait_for_function(f"() => scrollY > {top}")
        assert distance(page) == pytest.approx(before)
        page.mouse.move(*place(page, *range(6)))
        page.keyboard.down("Control")
        page.mouse.wheel(0, -100)
        wait_until(lambda: distance(page) > 1.1 * before, seconds=20)


def test_a_tap_selects_a_pinch_zooms_and_a_swipe_scrolls(opened, folder, posterior):
    edge, ends = strongest(posterior)
    with opened(folder, **PHONE) as page:
        page.touchscreen.tap(*place(page, *ends))
        expect(page.locator("#graph-tip")).to_contain_text(edge["target"])
        before, top = distance(page), page.evaluate("scrollY")
        drag(page, [(170, 400), (95, 400)], [(220, 400), (295, 400)])
        assert distance(page) > 2 * before
        drag(page, [(200, 500), (200, 300)])
        page.wait_for_function(f"() => scrollY > {top + 50}")


def test_a_phone_keeps_the_names_in_view_and_stacks_the_panels(opened, folder):
    with opened(folder, **PHONE) as page:
        page.evaluate("document.getElementById('edges').parentElement.scrollLeft = 400")
        assert page.locator("#edges tbody td").first.bounding_box()["x"] >= 0
        assert page.locator("figure.stacked .panel:visible").count() >= 2
        assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_the_keyboard_reaches_a_nodes_edges_and_sorts_and_resets(opened, folder, posterior):
    with opened(folder) as page:
        before = distance(page)
        page.locator("#find-node").press_sequentially("0100")
        page.locator("#edges tbody tr:visible").first.press("Enter")
        expect(page.locator("#graph-tip")).to_contain_text("01001")
        node = place(page, 4)[0]
        page.locator("#graph").press("+")
        assert distance(page) == pytest.approx(1.6 * before)
        assert place(page, 4)[0] == pytest.approx(node)
        page.locator("#least-weight").press("End")
        assert shown(page) == 1
        page.locator("#zoom-reset").press("Enter")
        assert shown(page) == len(posterior.edges()) and page.input_value("#least-weight") == "0"
        column = page.locator("#edges th").all_inner_texts().index("mean per unit of time")
        page.locator("#edges th button").nth(column).press("Enter")
        means = page.locator(f"#edges td:nth-child({column + 1})").all_inner_texts()
        assert [*map(float, means)] == sorted(map(float, means))


def test_after_going_back_the_controls_and_the_graph_agree(opened, folder, posterior):
    with opened(folder) as page:
        page.locator("#least-weight").press("End")
        page.goto("about:blank")
        page.go_back()
        count = 1 if page.input_value("#least-weight") == "100" else len(posterior.edges())
        expect(page.locator("#graph-count")).to_contain_text(f"Showing {count} of")


def test_with_no_edge_list_the_slider_hides_edges_steadily(opened, applied):
    with opened(applied) as page:
        page.click("#zoom-reset")
        counts = []
        for value in range(0, 101, 10):
            page.fill("#least-weight", str(value))
            counts.append(shown(page))
    assert counts[0] == 6 and counts[-1] == 1 and all(a >= b for a, b in itertools.pairwise(counts))


def test_a_planted_anomaly_leads_the_report_of_new_readings(opened, applied):
    with opened(applied) as page:
        assert "'c'" in page.inner_text("#headline")
        assert page.locator("h2").first.inner_text() == "Alarms"
        assert "c" in page.locator("#alarms tbody tr").first.locator("td").all_inner_texts()
