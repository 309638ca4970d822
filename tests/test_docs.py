"""The Python examples of each page run, in order, in one namespace."""

import re

import pytest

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
