import gc
import html
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.reporting.support import exact, headings_of_plots, page_of, squares, table_in
from tests.support import area_model, refused

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def numbers(cells):
    return pd.to_numeric(cells.str.replace(r"[,%]", "", regex=True), errors="coerce")


def test_the_report_records_how_its_figures_were_made(fit, no_pictures, tmp_path):
    published = fit.estimates.benchmark(0.19)
    verdict = fit.report(tmp_path / "r.html", estimates=published, title="Rates", level=0.9)
    page = html.unescape((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert verdict == fit.verdict(published)
    assert page.index(verdict.headline) < page.index("<h2>Model")
    for text in (
        "<h1>Rates</h1>",
        "12 benchmarked means, by id, with 90% intervals",
        f"<dd>{fit.fingerprint}</dd>",
        f"smallarea {fit.version}",
        "<dt>Seed</dt><dd>1</dd>",
        "<dt>link</dt><dd>logit</dd>",
        "ratio method to the overall figure 0.19",
        "root posterior mean squared error",
    ):
        assert text in page
    assert page_of(published, title="Rates", level=0.9) == page_of(
        fit, estimates=published, title="Rates", level=0.9
    )


def test_the_table_holds_the_published_figures(fit, no_pictures):
    published = fit.estimates.benchmark(0.19)
    table = table_in(page_of(fit, estimates=published, level=0.8, label="state")).set_index("id")
    summary = published.summary(0.8)
    shown = {"Estimate": "estimate", "Lower": "lower", "Upper": "upper", "SE": "sd"}
    shown |= {"Before benchmark": "unbenchmarked", "Direct": "direct", "Direct SE": "direct_se"}
    for heading, name in shown.items():
        np.testing.assert_allclose(numbers(table[heading]), summary[name], atol=5e-4, rtol=0)
    np.testing.assert_allclose(numbers(table["CV"]), 100 * summary["cv"], atol=0.05, rtol=0)
    assert table["state"].to_dict() == published.areas["state"].to_dict()
    assert table["Remarks"][table["Remarks"] != ""].to_dict() == {"004": "no direct estimate"}


@pytest.mark.parametrize(
    ("mean", "sd", "shown"),
    [
        (1234567.8, 5000, "1,234,568"),
        (0.123456, 0.0007, "0.12346"),
        (2e-12, 1e-13, "2.000e-12"),
        (0, 0, "0"),
    ],
)
def test_digits_follow_the_precision(mean, sd, shown, no_pictures):
    assert table_in(page_of(exact([mean], sd)))["Estimate"][0] == shown


def test_relative_changes_are_percentages_without_cvs(panel_fit, no_pictures):
    changes = (
        panel_fit.estimates.select(outcome="z")
        .aggregate()
        .benchmark(pd.Series({2020: 200, 2021: 210}))
    )
    changes = changes.change(relative=True)
    table = table_in(page_of(changes))
    assert "CV" not in table
    assert table["Estimate"][0].endswith("%")
    assert numbers(table["Estimate"])[0] == pytest.approx(
        100 * changes.summary()["estimate"].item(), abs=0.05
    )


def test_a_report_without_its_fit_says_what_it_could_not_check(table, no_pictures):
    estimates = area_model(table).fit(seed=1).estimates
    gc.collect()
    page = page_of(estimates)
    assert "Publish with caution" in page
    assert "was not at hand, so these checks could not be made" in page
    assert "<dt>Seed</dt><dd>1</dd>" in page


def test_a_block_models_report(block_fit):
    page = page_of(block_fit, estimates=block_fit.level("county"))
    assert "Hierarchical Bayes against quasi-likelihood" in headings_of_plots(page)
    assert "derived from the model's own 36 estimates" in page
    assert list(table_in(page)["county"]) == list(block_fit.level("county").areas.index)


def test_periods_outcomes_and_maps(panel_fit):
    estimates = panel_fit.estimates.change()
    shapes = squares([f"00{k}" for k in range(1, 7)], "id")
    estimates._provenance = sa.Estimates(
        estimates.draws, estimates.areas
    )._provenance  # fewer plots
    page = page_of(estimates, geometry=shapes)
    assert headings_of_plots(page) == [
        "Estimates and their intervals",
        "Map of the estimates",
        "Shrinkage",
    ]
    assert [len(cell.partition(".")[2]) for cell in table_in(page)["Estimate"][:2]] == [5, 1]


def test_threads_write_the_same_bytes_and_leave_matplotlib_alone():
    estimates, before = exact([5, 0, 900], [1, 0, 0]), dict(matplotlib.rcParams.copy())
    with ThreadPoolExecutor(3) as pool:
        pages = list(pool.map(page_of, [estimates] * 3))
    assert len(set(pages)) == 1
    assert pages[0].count('<img alt="Plot of') == 2
    assert dict(matplotlib.rcParams.copy()) == before


def test_heavy_libraries_load_late_and_pyplot_never():
    code = (
        "import sys, smallarea, smallarea.reporting._checks, smallarea.reporting._export\n"
        "assert not {'matplotlib', 'jinja2', 'xlsxwriter'} & set(sys.modules)\n"
        "import smallarea.reporting._report, smallarea.reporting._plots\n"
        "assert not {'matplotlib.pyplot', 'geopandas', 'shapely'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_refused_report_leaves_the_earlier_one(fit, tmp_path):
    path = tmp_path / "r.html"
    path.write_text("earlier")
    for options, fragment in [({"geometry": "a.shp"}, "read_file"), ({"title": 3}, "title must")]:
        with refused(fragment):
            fit.report(path, **options)
    assert path.read_text() == "earlier"
