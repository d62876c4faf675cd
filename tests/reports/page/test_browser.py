"""The report's page in a real browser, on a day with 25 hours and names that look like markup."""

import pytest

from tcr.reports.page.page import as_html
from tcr.reports.page.report import build_report
from tests.flows.serving import browser_page, chromium
from tests.reports.reading.archive import DEAR, DIRECT, NEAR

pytestmark = pytest.mark.servers


@pytest.fixture(scope="module")
def opened(archive, tmp_path_factory):
    """The page, its address, and whatever it should never do: fetch, raise, or open a dialog."""
    executable = chromium()
    path = tmp_path_factory.mktemp("page") / "report.html"
    path.write_text(as_html(build_report(archive.store, archive.second)), "utf-8")
    with browser_page(executable) as page:
        wrongs = []
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or wrongs.append(request.url))
        page.on("pageerror", wrongs.append)
        page.on("console", lambda message: wrongs.append(message.text))
        page.on("dialog", lambda dialog: wrongs.append(dialog.message) or dialog.dismiss())
        yield page, path.as_uri(), wrongs


@pytest.fixture
def page(opened):
    page, address, wrongs = opened
    page.set_viewport_size({"width": 1400, "height": 900})
    page.goto("about:blank")
    page.goto(f"{address}#2024-10-27T17:00")
    yield page
    assert wrongs == []


def shown(page):
    return page.locator(".hour:visible").inner_text(), page.locator(".layer:visible").text_content()


def test_the_map_follows_the_hour(page, archive):
    orders, labels = shown(page)
    assert orders.startswith("2024-10-27 17:00 repaired")
    assert f"line {DIRECT}: 100%" in labels

    page.get_by_role("button", name="Later").click()
    orders, labels = shown(page)
    assert orders.startswith("2024-10-27 18:00 infeasible")
    assert f"{DEAR}\t2\tat its maximum" in orders
    (rating_mw,) = archive.store.findings(archive.second)["calibrated"]
    assert f"line {DIRECT}: {96 / rating_mw:.0%}" in labels

    page.get_by_role("button", name="02:00+01:00").click()
    page.reload()
    assert shown(page)[0].startswith("2024-10-27 02:00+01:00")
    page.keyboard.press("ArrowLeft")
    assert shown(page)[0].startswith("2024-10-27 02:00+02:00")


def test_a_line_or_a_unit_is_found_on_the_map_and_in_the_hours(page):
    find, answer = page.get_by_label("Find a line or a unit"), page.get_by_role("status")
    find.fill(DIRECT)
    assert f"line {DIRECT} (100% in this hour)" in answer.inner_text()
    assert page.locator("path.sought").get_attribute("data-name") == DIRECT

    find.fill(DEAR)
    assert answer.get_by_role("button").count() == page.locator(".hour:not([data-status=unchanged])").count()
    assert DEAR in page.locator("tr.sought:visible").inner_text()

    find.fill(NEAR)
    assert "No order or binding limit names it" in answer.inner_text()


def test_every_figure_of_an_order_is_on_a_phones_screen(page):
    page.set_viewport_size({"width": 360, "height": 740})
    edges = page.locator(".hour:visible td").evaluate_all("cells => cells.map(c => c.getBoundingClientRect().right)")
    assert len(edges) > 10
    assert max(edges) <= 360
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
