"""The report as a reader meets it, in headless Chromium."""

import shutil

import numpy as np
import pytest

import smallarea as sa
from tests.reporting.support import HOSTILE, exact, indicator

pytestmark = pytest.mark.long
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MEANS = np.r_[np.random.default_rng(0).permutation(119) * 37.0 - 1000.5, 0]
NAMES = [*HOSTILE, *(f"Place {k}" for k in range(len(HOSTILE), 120))]


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture(scope="module")
def address(browser, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    estimates = exact(MEANS, [100] * 119 + [0], name=NAMES)
    estimates.report(path, title=HOSTILE[0], label="name")
    return path.as_uri()


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_context(offline=True).new_page()


@pytest.fixture
def page(tab, address):
    """Whatever a test does, the page asks for nothing and complains of nothing."""
    requests, complaints = [], []
    tab.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        tab.on(event, lambda message: complaints.append(str(message)))
    tab.goto(address)
    yield tab
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert complaints == []


def cells(page, place):
    return page.locator(f"#table tbody tr > :nth-child({place})").all_text_contents()


def test_text_stays_text_and_pictures_load(page):
    assert page.title() == page.text_content("h1") == HOSTILE[0]
    assert cells(page, 2)[: len(HOSTILE)] == HOSTILE
    pictures = page.evaluate(
        "[...document.images].map(i => i.naturalWidth > 0 && i.alt.length > 20)"
    )
    assert pictures == [True, True]


def test_sorting_covers_every_page_and_works_from_the_keyboard(page):
    page.get_by_role("button", name="Estimate", exact=True).focus()
    for key, order, expected in [
        ("Enter", "ascending", np.sort(MEANS)),
        ("Space", "descending", -np.sort(-MEANS)),
    ]:
        page.keyboard.press(key)
        assert page.text_content(f"th[aria-sort={order}]") == "Estimate"
        shown = [float(cell.replace(",", "")) for cell in cells(page, 3)]
        np.testing.assert_allclose(shown, expected[:50], atol=0.51)
    page.click("#next")
    page.click("#next")
    assert page.text_content("#status") == "Rows 101 to 120 of 120."
    assert page.is_disabled("#next")


def test_missing_values_sort_last_and_flags_by_their_gravity(page):
    page.select_option("#size", "500")
    for _ in range(2):
        page.get_by_role("button", name="CV", exact=True).click()
        assert cells(page, 1)[-1] == "00120"
    page.get_by_role("button", name="Reliability", exact=True).click()
    assert list(dict.fromkeys(cells(page, 4))) == ["reliable", "caution", "unreliable", "not rated"]


def test_filters(page):
    page.fill("#search", "ZURICH")
    assert cells(page, 1) == ["00008"]
    page.fill("#search", "place")
    page.select_option("#flag", "unreliable")
    wanted = [f"{k + 1:05d}" for k in range(len(HOSTILE), 119) if 100 / abs(MEANS[k]) > 0.3]
    assert cells(page, 1) == wanted
    assert page.text_content("#status").endswith(f"of {len(wanted)} that match, among 120.")
    page.fill("#search", "nowhere")
    assert page.text_content("#status") == "No row matches."


def test_a_narrow_screen_and_paper(page):
    page.set_viewport_size({"width": 340, "height": 600})
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    page.emulate_media(media="print")
    assert (page.is_visible("#controls"), page.is_visible("#status")) == (False, True)
    page.emulate_media(media="screen")


def test_without_scripts_the_first_rows_are_there(browser, address):
    page = browser.new_context(java_script_enabled=False, offline=True).new_page()
    page.goto(address)
    assert cells(page, 2) == NAMES[:50]
    assert "first 50 of 120" in page.text_content("#status")


def test_each_indicators_table_has_its_own_controls(browser, tmp_path):
    means = {"mean": np.arange(100.0, 170), HOSTILE[0]: np.arange(270.0, 200, -1)}
    both = sa.Indicators({name: indicator("mean", each, 10) for name, each in means.items()})
    both.report(tmp_path / "both.html")
    page = browser.new_context(offline=True, viewport={"width": 340, "height": 600}).new_page()
    page.goto((tmp_path / "both.html").as_uri())
    assert page.locator(".indicator h2").all_text_contents() == list(means)
    page.fill("#search-1", "00070")
    page.locator("#table-2").get_by_role("button", name="Estimate", exact=True).click()
    shown = [page.locator(f"#table-{k} tbody td:nth-child(2)").all_text_contents() for k in (1, 2)]
    assert [[*map(float, cells)] for cells in shown] == [[169], [*range(201, 221)]]
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
