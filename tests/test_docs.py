"""The pages' examples run, each page's in one namespace, and their lists leave nothing out."""

import re

import pytest

import smallarea as sa
from bench import DATA
from tests.support import ROOT, real_data

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.long
def test_examples_run(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in re.findall(r'read_csv\(\s*"([^"]+)"', page.read_text()):
        real_data(name, nrows=1)  # skips if it is absent
        monkeypatch.chdir(DATA)
    namespace = {}
    for example in EXAMPLE.findall(page.read_text()):
        exec(compile(example, page.name, "exec"), namespace)


def test_links_between_pages_resolve():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([\w/-]+\.md)?(?:#([\w-]+))?\)", page.read_text()):
            text = (page.parent / name if name else page).read_text()
            headings = [line.strip("# ").lower() for line in text.splitlines() if line[:1] == "#"]
            anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert anchor in ["", *anchors], page.name


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    listed = re.findall(r"^::: smallarea\.(\w+)$", page, re.MULTILINE)
    assert sorted([*listed, "__version__"]) == sorted(sa.__all__)


def test_the_home_page_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\((.*?)\)", (ROOT / "docs" / "index.md").read_text(), re.M)
    assert sorted([*listed, "index.md", "README.md"]) == sorted(page.name for page in PAGES)
