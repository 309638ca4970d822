import gc
import html
import io
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.reporting.support import exact, headings_of_plots, page_of, quick, squares, table_in
from tests.support import area_model, refused, small_table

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


@pytest.mark.parametrize("derive", [lambda own: own, lambda own: own.benchmark(0.2, weights="pop")])
def test_a_report_does_not_depend_on_whether_its_fit_is_kept(derive, table, no_pictures):
    def outputs(estimates):
        file = io.BytesIO()
        estimates.export(file, format="csv")
        return re.sub(r"\d\d:\d\d", "", page_of(estimates)), file.getvalue()

    fit = area_model(table).fit(seed=1)
    alone = derive(area_model(table).fit(seed=1).estimates)
    gc.collect()
    assert outputs(alone) == outputs(derive(fit.estimates))
    assert "could not be made" not in outputs(alone)[0]


def test_estimates_saved_alone_say_what_could_not_be_checked(table, no_pictures, tmp_path):
    area_model(table).fit(seed=1).estimates.save(tmp_path / "alone.nc")
    page = page_of(sa.load(tmp_path / "alone.nc"))
    assert "Publish with caution" in page
    assert "were stored without their fit, so these checks could not be made" in page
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
        "import sys, smallarea, smallarea.reporting\n"
        "assert not {'matplotlib', 'jinja2', 'xlsxwriter'} & set(sys.modules)\n"
        "import smallarea.reporting.figures\n"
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


def targets_in(page):
    body = page.split('aria-label="Targets: ')[1].split("<tbody>")[1].split("</tbody>")[0]
    return [re.findall(r">([^<>]+)</t[hd]>", row) for row in body.strip().splitlines()]


def test_a_benchmark_by_groups_shows_its_targets(fit, no_pictures, tmp_path):
    states = fit.estimates.aggregate("state").summary()
    targets = states["estimate"] * [1.02, 0.9, 1]
    fit.estimates.benchmark(targets, by="state").save(tmp_path / "published.nc")
    rows = targets_in(page_of(sa.load(tmp_path / "published.nc")))
    assert [(row[0], row[4]) for row in rows] == [("02", "-10.0%"), ("01", "2.0%"), ("03", "0.0%")]
    expected = [*states.loc["02", ["direct", "estimate"]], targets["02"]]
    np.testing.assert_allclose([*map(float, rows[0][1:4])], expected, atol=1e-4)
    assert rows[1][1] == "partly sampled"


def test_each_grouping_of_a_benchmark_has_its_table(panel_fit, no_pictures):
    estimates = panel_fit.estimates
    states, whole = (estimates.aggregate(by).summary()["estimate"] for by in ("state", None))
    for target, options, count in [
        (sa.TopDown({"state": states}, total=whole), {"per_draw": True, "method": "difference"}, 2),
        (sa.Margins({"state": states}), {}, 1),
        (states, {"by": "state", "target_se": 0.1 * states}, 1),
    ]:
        page = page_of(estimates.benchmark(target, **options))
        assert page.count("<h3>Targets: ") == count
        assert ">01, 2020, y</th>" in page


def test_only_the_most_adjusted_targets_are_listed(no_pictures):
    targets = pd.Series(100 + np.arange(70) / 10)
    page = page_of(exact([100] * 70, 10, group=range(70)).benchmark(targets, by="group"))
    assert [row[0] for row in targets_in(page)] == [str(k) for k in range(69, 9, -1)]
    assert "60 most adjusted of 70" in page


def test_a_group_with_one_unsampled_area_is_partly_sampled(fit, no_pictures, tmp_path):
    fit.estimates.aggregate("state").save(tmp_path / "states.nc")
    states = sa.load(tmp_path / "states.nc")
    assert list(states.summary()["sampled"]) == [False, True, True]
    assert list(table_in(page_of(states))["Remarks"]) == ["partly sampled", "", ""]
    assert list(table_in(page_of(states.aggregate()))["Remarks"]) == ["partly sampled"]


def test_a_selected_period_keeps_its_outlying_areas(no_pictures):
    years = pd.to_datetime(["2021", "2020"])
    table = pd.concat([small_table(40, k).assign(year=year) for k, year in enumerate(years)])
    table.iloc[45, table.columns.get_loc("y")] += 1
    fit = quick(area_model(table, time="year"))
    for year in ("2020-01-01", years[1], [years[1]]):
        shown = table_in(page_of(fit, estimates=fit.estimates.select(year=year)))
        assert list(shown["id"][shown["Remarks"] == "outlying"]) == ["006"]
    assert "Remarks" not in table_in(page_of(fit, estimates=fit.estimates.select(year=years[0])))


def test_a_reader_is_told_the_model_and_led_to_the_table(fit, no_pictures):
    page = html.unescape(page_of(fit))
    assert page.index('href="#estimates"') < page.index('id="verdict"')
    assert "An area-level model of \u201cy\u201d" in page
    assert "prediction from \u201cx\u201d" in page
    assert "Exported tables call it sd" in page


@pytest.mark.parametrize(("count", "shown"), [(60, 60), (61, 50)])
def test_a_short_table_is_not_paged(count, shown, no_pictures):
    page = page_of(exact([100] * count, 1))
    assert page.split('<table id="table">')[1].count('scope="row"') == shown
    assert f"<option>{shown}</option>" in page
