"""The public report as a reader meets it, in headless Chromium."""

import pytest

import smallarea as sa
from tests.reporting.support import HOSTILE, rates, shares, squares
from tests.reporting.test_browser import browser  # noqa: F401

pytestmark = pytest.mark.long
NAMES = ["Ynys Môn", "Łódź", "St. Mary’s", "W" * 60, *HOSTILE]  # noqa: RUF001
NAMES += [f"Ward {k}" for k in range(len(NAMES), 70)]


@pytest.fixture(scope="module")
def addresses(tmp_path_factory):
    folder, trend, poll = tmp_path_factory.mktemp("public"), rates(70, 3), shares(6)
    trend.areas["name"] = [name for name in NAMES for _ in range(3)]
    trend.public_report(
        folder / "trend.html",
        title=HOSTILE[0],
        label="name",
        geometry=squares(trend.areas.index.unique("area"), "area"),
        unit="percent",
        target=0.25,
        tables={"Regions": trend.aggregate("region")},
        suppress=sa.Suppression(rows=["a68", "a69"]),
    )
    poll.public_report(folder / "poll.html")
    return {name: (folder / f"{name}.html").as_uri() for name in ("trend", "poll")}


@pytest.fixture(scope="module")
def tab(browser):  # noqa: F811
    return browser.new_context(offline=True).new_page()


@pytest.fixture
def visit(tab, addresses):
    """Whatever a test does, the page asks for nothing and complains of nothing."""
    requests, complaints = [], []
    tab.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        tab.on(event, lambda message: complaints.append(str(message)))

    def opened(name):
        tab.goto(addresses[name])
        return tab

    yield opened
    assert {url for url in requests if not url.startswith("data:")} <= {*addresses.values()}
    assert complaints == []


def test_the_lookup_ignores_accents_and_case_and_marks_the_area(visit):
    page = visit("trend")
    assert page.title() == page.text_content("h1") == HOSTILE[0]
    for typed, name in [
        ("YNYS mon", NAMES[0]),
        ("st marys", NAMES[2]),
        ("onerror", HOSTILE[2]),
        ("lodz", NAMES[1]),
    ]:
        page.fill("#search", typed)
        assert page.text_content("#card h2").startswith(name)
    expected = rates(70, 3).summary().loc[("a1", 2022), "estimate"]
    assert page.text_content("#card dd").startswith(f"{100 * expected:.1f}%")
    assert page.get_attribute(".map .picked", "href") == "#m0-1"
    assert page.locator(".trend path.own").count() == page.locator(".many circle").count() == 1
    page.fill("#search", "ward 69")
    assert page.locator("#card dd").all_text_contents() == ["Not published"] * 4
    assert page.locator(".own").count() == 0
    page.fill("#search", "nowhere")
    assert (page.text_content("[role=status]"), page.text_content("#card")) == (
        "No area matches.",
        "",
    )


def test_the_keyboard_reaches_the_matches_and_sorts_the_table(visit):
    page = visit("trend")
    page.get_by_label("Find an area").fill("ward 2")
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    assert page.input_value("#search") == "Ward 21"
    page.locator(".areas").get_by_role("button", name="Rank").press("Enter")
    ranks = page.locator(".areas tbody td:nth-child(4)").all_text_contents()
    assert [cell.split(" ")[0] for cell in ranks] == [*map(str, range(1, 69)), "", ""]
    assert page.locator(".areas tbody tr:visible").count() == 20
    page.get_by_role("button", name="Show all").press("Enter")
    assert page.locator(".areas tbody tr:visible").count() == 70


def test_choosing_a_category_keeps_the_area(visit):
    page = visit("poll")
    page.fill("#search", "a5")
    assert page.text_content("#card dd").startswith("Red")
    page.get_by_role("link", name="Green").click()
    assert page.locator("article:visible h2").all_text_contents() == ["Green"]
    assert page.text_content("#card h2") == "a5 Green"


@pytest.mark.parametrize("name", ["trend", "poll"])
def test_no_width_scrolls_sideways_and_paper_has_every_row(visit, name):
    page = visit(name)
    page.fill("#search", "www")
    for width in (320, 700, 1280):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.emulate_media(media="print")
    assert not page.is_visible("#lookup")
    assert page.locator(".areas tbody tr:visible").count() == {"trend": 70, "poll": 6}[name]
    page.emulate_media(media="screen")


def test_without_scripts_everything_is_there(browser, addresses):  # noqa: F811
    page = browser.new_context(java_script_enabled=False, offline=True).new_page()
    page.goto(addresses["poll"])
    assert page.locator(".areas tbody tr:visible").count() == 4 * 6
    assert not page.is_visible("#search")
