"""What is suppressed is nowhere in the file, and cannot be worked out from what is."""

import io
import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import smallarea as sa
from smallarea.reporting._suppression import _protected
from tests.reporting.support import public_page, public_table, rates, shares, squares

S = sa.Suppression
WITHHELD = "Not published"


def gaps(page, view=1):
    table = public_table(page, view)
    return set(table.index[table["Estimate"] == WITHHELD])


def altered(estimates, rows, change):
    draws = estimates.draws.copy()
    draws[..., rows] = change(draws[..., rows])
    return sa.Estimates(
        draws, estimates.areas, size="people", time=estimates.time, outcome=estimates.outcome
    )


@pytest.mark.parametrize(("count", "years"), [(8, None), (70, None), (8, 3), (70, 2)])
def test_the_file_does_not_depend_on_a_suppressed_area(count, years):
    estimates = rates(count, years)
    rows = estimates.areas.index.get_level_values("area") == "a3"
    options = {
        "geometry": squares(estimates.areas.index.unique("area"), "area"),
        "suppress": S(rows=["a3"]),
        "target": 0.2,
        "overall": False,
    }
    page = public_page(estimates, **options)
    for change in (lambda x: x / 50, lambda x: 1e4 * x, lambda x: -(x[:, ::-1] ** 3)):
        assert public_page(altered(estimates, rows, change), **options) == page
    assert public_page(altered(estimates, ~rows, lambda x: 1.01 * x), **options) != page


def test_it_depends_on_suppressed_areas_only_through_the_overall_figure():
    estimates = rates(9, 2)
    area, people = estimates.areas.index.get_level_values("area"), estimates.areas["people"]
    one, other = area == "a2", area == "a6"
    moved = altered(estimates, one, lambda x: x + 500 / people[one].to_numpy())
    moved = altered(moved, other, lambda x: x - 500 / people[other].to_numpy())
    options = {"suppress": S(rows=["a2", "a6"]), "geometry": squares(area.unique(), "area")}
    assert public_page(moved, **options) == public_page(estimates, **options)
    shifted = public_page(altered(estimates, one, lambda x: 3 * x), **options)
    before, after = public_table(public_page(estimates, **options)), public_table(shifted)
    assert [name for name in before if not before[name].equals(after[name])] == [
        "Compared with the overall figure"
    ]


def test_a_suppressed_category_leaves_no_trace():
    estimates = shares(6)
    row = estimates.areas.index == ("a2", "Red")
    options = {"suppress": S(rows=[("a2", "Red")]), "overall": False}
    page = public_page(estimates, **options)
    assert public_page(altered(estimates, row, lambda x: x / 9), **options) == page
    assert [gaps(page, view) for view in (1, 2, 3)] == [{"a2"}, set(), {"a2"}]
    assert public_table(page, 0).loc["a2", "Largest share"] == ""


def test_a_leader_is_named_only_if_what_is_suppressed_could_not_lead():
    estimates = shares(6)
    page = public_page(estimates, suppress=S(rows=[("a5", "Green")], secondary=False))
    assert public_table(page, 0).loc["a5", "Largest share"].startswith("Red")
    page = public_page(estimates, suppress=S(rows=[("a5", "Red")], secondary=False))
    assert public_table(page, 0).loc["a5", "Largest share"] == ""


def test_ranks_have_no_gaps():
    table = public_table(public_page(rates(8), suppress=S(rows=["a4", "a5"])))
    assert sorted(int(cell.split()[0]) for cell in table["Rank"] if cell) == [1, 2, 3, 4, 5, 6]


def test_one_area_under_a_total_takes_the_smallest_with_it():
    estimates = rates(8)
    assert gaps(public_page(estimates, suppress=S(rows=["a5"]))) == {"a0", "a5"}
    assert gaps(public_page(estimates, suppress=S(rows=["a5"]), overall=False)) == {"a5"}
    assert gaps(public_page(estimates, suppress=S(rows="a5", secondary=False))) == {"a5"}


def test_published_regions_and_a_benchmarks_regions_are_totals_too():
    estimates, rules = rates(8), S(rows=["a2", "a7"])
    assert gaps(public_page(estimates, suppress=rules)) == {"a2", "a7"}
    regions = estimates.aggregate("region")
    page = public_page(estimates, suppress=rules, tables={"Regions": regions})
    assert gaps(page) == {"a0", "a2", "a4", "a7"}
    benchmarked = estimates.benchmark(regions.summary()["estimate"] * 1.01, by="region")
    assert gaps(public_page(benchmarked, suppress=rules)) == {"a0", "a2", "a4", "a7"}


def test_an_export_allows_for_the_tables_that_are_published_with_it(tmp_path):
    estimates = rates(8)
    tables = {"Regions": estimates.aggregate("region")}
    rules = S(rows=["a2", "a7"], published_with=tables)
    estimates.export(tmp_path / "table.csv", suppress=rules)
    blank = set(pd.read_csv(tmp_path / "table.csv").query("estimate.isna()")["area"])
    assert blank == gaps(public_page(estimates, suppress=rules, tables=tables))
    assert blank == {"a0", "a2", "a4", "a7"}


def test_a_row_that_is_a_target_itself_does_not_take_the_others_with_it():
    estimates = rates(5)
    benchmarked = estimates.benchmark(pd.Series({"r0": 0.2, "r1": 0.24}), by="region")
    assert len(gaps(public_page(benchmarked, suppress=S(rows=["a4"])))) <= 3


def test_a_calibrated_fit(poll):
    fit = poll[0].calibrate(0.5)
    page = public_page(fit, suppress=S(respondents=15), tables={"Ages": fit.domain("age")})
    assert gaps(page) == {"a0", "a1"}
    assert "<strong>50.0%</strong>" in page
    assert "figures that were already known for all areas together.</p>" in page


def test_a_region_of_one_suppressed_area_is_suppressed():
    estimates = rates(5)
    tables = {"Regions": estimates.aggregate("region")}
    page = public_page(estimates, suppress=S(rows=["a4"]), tables=tables)
    assert page.split('class="plot further"')[1].split("</table>")[0].count(WITHHELD) == 2


def test_a_category_under_both_sums_needs_a_rectangle():
    page = public_page(shares(6), suppress=S(rows=[("a3", "Blue")]))
    assert [gaps(page, view) for view in (1, 2, 3)] == [set(), {"a0", "a3"}, {"a0", "a3"}]


def test_no_hidden_cell_of_a_table_with_margins_can_be_solved_for():
    cells = np.arange(42).reshape(6, 7)
    sums = np.array([np.isin(cells.ravel(), line) for line in [*cells, *cells.T]], dtype=float)
    # Two squares and a cell between them: no row or column has just one hidden cell.
    bridged = np.zeros((6, 7), dtype=bool)
    bridged[:2, :2] = bridged[2:4, 2:4] = bridged[1, 2] = True
    rng = np.random.default_rng(0)
    for start in [bridged.ravel(), *(rng.random((20, 42)) < 0.15)]:
        hidden = _protected(sparse.csr_array(sums), start, rng.random(42))
        assert hidden[start].all()
        assert hidden.sum() <= 2 * start.sum() + 2
        known = sums[:, hidden]
        for unit in np.eye(hidden.sum()):
            assert np.linalg.matrix_rank(np.vstack([known, unit])) > np.linalg.matrix_rank(known)


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (S(population=3000), {"a0", "a1"}),
        (S(respondents=40, respondents_column="asked"), {"a0", "a1", "a2"}),
        (S(cases=3, cases_column="ill"), {"a6", "a7"}),
        (S(rows=[{"region": "r1"}]), {"a4", "a5", "a6", "a7"}),
    ],
)
def test_each_rule(rules, expected):
    estimates = rates(8)
    estimates.areas["asked"] = [np.nan, *range(20, 90, 10)]
    estimates.areas["ill"] = range(8, 0, -1)
    assert gaps(public_page(estimates, suppress=rules)) == expected


def test_unreliable_rows_follow_the_flags_and_do_not_count_against_the_verdict():
    estimates = altered(rates(8), slice(0, 6), lambda x: x + 30 * (x - x.mean(axis=(0, 1))))
    file = io.BytesIO()
    verdict = estimates.public_report(file, suppress=True)
    assert gaps(file.getvalue().decode()) == {f"a{k}" for k in range(6)}
    assert verdict == estimates.select(area=["a6", "a7"]).public_report(io.BytesIO())


def test_a_fit_counts_its_own_respondents_and_cases(poll):
    fit, sample = poll
    asked, agreed = (getattr(sample.groupby("area")["yes"], how)() for how in ("size", "sum"))
    for rules, small in [(S(respondents=25), asked < 25), (S(cases=12), agreed < 12)]:
        assert 1 < small.sum() < len(small)
        assert gaps(public_page(fit, suppress=rules)) == set(small.index[small])
    rules = S(respondents=25, secondary=False)
    page = public_page(fit, suppress=rules, tables={"Ages": fit.domain("age")})
    ages = page.split('class="plot further"')[1].split("</table>")[0]
    assert (sample["age"].value_counts() < 25).to_dict() == {
        "young": False,
        "mid": False,
        "old": True,
    }
    assert re.findall(r'"row">(\w+)</th><td class="drawing"></td>', ages) == ["old"]


def test_a_table_whose_counts_are_unknown_is_not_passed_over_quietly():
    estimates = rates(8)
    other = sa.Estimates(estimates.draws, estimates.areas.rename_axis("sort")[["people"]])
    with pytest.warns(sa.DataWarning, match="population of each row of the table 'Sorts'"):
        public_page(estimates, suppress=S(population=2500), tables={"Sorts": other})


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (lambda: S(rows=["a1", "Atlantis"]), "include 'Atlantis', which the estimates do not"),
        (lambda: S(rows=[True, False]), "must list ids"),
        (lambda: S(respondents=5), "name it in respondents_column"),
        (lambda: S(cases=5, cases_column="il"), "no column 'il'"),
        (lambda: S(cases_column="people"), "cases_column needs cases"),
        (lambda: S(population=-1), "must be positive"),
        (lambda: S(population=1e9), "Every row is suppressed"),
        (lambda: ["a1"], "must be True, for the unreliable rows, or a Suppression"),
    ],
)
def test_rules_that_cannot_be_kept_are_refused(rules, message, tmp_path):
    with pytest.raises(sa.InputError, match=message):
        rates(8).public_report(tmp_path / "page.html", suppress=rules())
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(("format", "is_set"), [*itertools.product(["csv", "xlsx"], [False, True])])
def test_an_export_does_not_depend_on_a_suppressed_row(format, is_set):
    def exported(estimates):
        file, subject = io.BytesIO(), sa.Indicators(rate=estimates) if is_set else estimates
        subject.export(file, format=format, suppress=S(rows=["a5"]))
        return file.getvalue()

    moved = altered(rates(8), 5, lambda x: 7 * x)
    moved._provenance = rates(8)._provenance
    assert exported(moved) == exported(rates(8))


def test_an_export_withholds_the_same_rows_and_the_direct_estimates(poll, tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    estimates, rules = poll[0].estimates, S(rows=["a5"])
    estimates.export(tmp_path / "table.parquet", suppress=rules)
    table = pd.read_parquet(tmp_path / "table.parquet").set_index("area")
    assert list(table) == ["estimate", "sd", "cv", "lower", "upper", "reliability"]
    hidden = table["reliability"] == "suppressed"
    assert set(table.index[hidden]) == gaps(public_page(estimates, suppress=rules))
    assert table[hidden].iloc[:, :5].isna().all(axis=None)
    pd.testing.assert_series_equal(table["sd"][~hidden], estimates.summary()["sd"][~hidden])
    notes = json.loads(parquet.read_schema(tmp_path / "table.parquet").metadata[b"smallarea"])
    assert "Flag: suppressed" in dict(notes)
