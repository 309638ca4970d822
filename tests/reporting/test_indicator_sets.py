"""Several indicators in one table, one verdict and one report."""

import io
import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.reporting import ReportContext
from smallarea.reporting.figures import Shapes, _gallery
from tests.reporting.support import headings_of_plots, indicator, page_of, squares
from tests.support import refused

REGIONS = pd.Index([7, 8], name="region")


@pytest.fixture
def three():
    return sa.Indicators(
        mean=indicator("mean", [20_000, 30_000, 25_000], 900, [21_000, 29_000, np.nan], 2000),
        gini=indicator("gini", [0.3, 0.31, 0.32], 0.01, facts=(0.25, 0.005, 0.31, 0.005)),
        ge0=indicator("ge0", [0.2, 0.21, 0.22], 0.01, shares={"left_out": np.zeros(3)}),
    )


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(_gallery, "_picture", lambda *planned: _gallery.Picture(*planned[:3]))


def test_the_summary_stacks_the_indicators(three):
    summary = three.summary(0.8)
    assert summary.index.names == ["indicator", "area"]
    for name, each in three.items():
        own = each.summary(0.8)
        pd.testing.assert_frame_equal(summary.loc[name][own.columns], own, check_dtype=False)
    assert summary["sampled"].tolist() == [True, True, False, *[pd.NA] * 6]


def test_groupings_share_a_table(three):
    three["regions"] = indicator("gini", [0.4, 0.5], 0.01, ids=REGIONS)
    summary = three.summary()
    assert summary.index.names == ["indicator", "by", "group"]
    assert summary["estimate"]["regions", "region", "8"] == pytest.approx(0.5)
    assert summary["estimate"]["gini", "area", "00002"] == pytest.approx(0.31)


def test_ids_without_a_name_are_headed_as_in_any_export():
    whole = sa.Indicators(gini=indicator("gini", [0.4], 0.01, ids=pd.Index(["all"])))
    whole.export(file := io.BytesIO(), format="csv")
    assert file.getvalue().startswith(b'"indicator","id","estimate"')


def test_it_displays_a_line_for_each_and_pickles(three):
    assert re.search(r"mean +area +3 +20,000 +30,000 +900", repr(three))
    assert "<th>gini</th>" in three._repr_html_()
    assert repr(pickle.loads(pickle.dumps(three))) == repr(three)
    assert "0 indicators" in repr(sa.Indicators())


def test_the_verdict_is_the_worst_and_names_its_indicator(three):
    verdict = three.verdict()
    assert verdict.headline == "Not fit to publish (gini): 1 check failed."
    assert verdict.reasons[0].startswith("Replication of the survey (gini): ")
    assert sum(reason.startswith("The model: ") for reason in verdict.reasons) == 1
    del three["gini"]
    assert three.verdict().status == "caution"
    assert three.verdict().headline.startswith("Publish with caution (every indicator): ")


@pytest.mark.parametrize("format", ["csv", "parquet", "xlsx"])
def test_an_export_holds_every_row(three, format, tmp_path):
    three["mean"] = three["mean"].benchmark(25_500)
    three.export(path := tmp_path / f"all.{format}", label="name", cv_limits=(0.04, 0.5))
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": pd.read_excel}[format]
    table, summary = read(path), three.summary()
    assert list(table)[:4] == ["indicator", "area", "name", "estimate"]
    assert table["indicator"].tolist() == summary.index.get_level_values(0).tolist()
    for name in ("estimate", "upper", "direct", "unbenchmarked", "left_out"):
        np.testing.assert_allclose(table[name], summary[name])
    assert table["sampled"].isna().tolist() == [False] * 3 + [True] * 6
    assert ((table["reliability"] == "caution") == (summary["cv"].to_numpy() > 0.04)).all()


def test_a_workbook_gives_each_indicator_its_decimals_and_the_verdict(three):
    openpyxl = pytest.importorskip("openpyxl")
    three.export(file := io.BytesIO(), format="xlsx")
    book = openpyxl.load_workbook(file)
    formats = [book["Estimates"].cell(row, 3).number_format for row in (2, 5)]
    assert formats == ["#,##0", "#,##0.000"]
    notes = dict(book["About"].values)
    assert notes["Verdict"] == three.verdict().headline
    assert notes["Indicator: gini"] == "the gini index"


def test_one_report_has_the_model_once_and_a_section_for_each(three, undrawn):
    three["mean"] = three["mean"].benchmark(25_500)
    file = io.BytesIO()
    assert three.report(file) == three.verdict()
    page = file.getvalue().decode()
    assert page.count("<h2>Model</h2>") == 1
    assert len(ids := re.findall(r' id="([^"]+)"', page)) == len(set(ids))
    assert set(re.findall(r'href="#([^"]+)"', page)) <= set(ids)
    sections = page.split('class="indicator"')[1:]
    for section, (name, each) in zip(sections, three.items(), strict=True):
        assert f"<h2>{name}</h2>" in section
        cells = json.loads(re.search(r'application/json">(.*?)</script>', section)[1])
        shown = [float(cell.replace(",", "")) for cell in cells[1]]
        np.testing.assert_allclose(shown, each.summary()["estimate"], rtol=2e-3)
        assert ("verdict unfit" in section) == (name == "gini")
        assert ("Targets: " in section) == (name == "mean")
        assert (">Left out<" in section) == (name == "ge0")


def test_a_grouping_is_mapped_if_the_shapes_have_its_column(three, undrawn):
    both = sa.Indicators(
        regions=indicator("gini", [0.4, 0.5], 0.01, ids=REGIONS), mean=three["mean"]
    )
    shapes = squares(three["mean"].areas.index, "area")
    maps = ["Map of the estimates", "Map of the standard errors"]
    of_mean = [*maps, "Against the direct estimates"]
    page = page_of(both, geometry=shapes)
    assert headings_of_plots(page) == ["Estimates and their intervals", *of_mean]
    shapes["region"] = pd.Series([7, 8, 8])
    assert headings_of_plots(page_of(both, geometry=shapes)) == [*maps, *of_mean]
    context = ReportContext.of(both["regions"], None, 0.95, (0.1, 0.2), None)
    extents = [path.get_extents().intervalx.tolist() for path in Shapes.of(shapes, context).paths]
    assert extents == [[0, 1], [1, 3]]
    with refused("00003"):
        page_of(both, geometry=shapes.iloc[1:])


def test_what_is_not_one_fits_estimates_is_refused(three):
    with refused("no indicators"):
        sa.Indicators().summary()
    with refused("'areas' must be an Estimates"):
        sa.Indicators(areas=three).verdict()
    with refused("'colour'"):
        three.export(io.BytesIO(), format="csv", label="colour")
    three["gini"]._provenance = replace(three["gini"]._provenance, origin="another")
    with refused("'gini' do not come from the same fit"):
        page_of(three)
