"""The report for the public: its figures, its words, and what it leaves out."""

import getpass
import html
import io
import re

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.reporting.support import (
    HOSTILE,
    exact,
    indicator,
    public_page,
    public_table,
    rates,
    shares,
    squares,
)
from tests.support import area_model, small_table


def words(page):
    body = page.split("<header>")[1].split("<script>")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", body)).split())


def chance_above(cell):
    number = int(re.search(r"(\d+)%", cell)[1]) / 100
    return number if cell.endswith("higher") else 1 - number


def test_the_table_agrees_with_the_draws():
    estimates = rates(12)
    table = public_table(public_page(estimates, unit="percent", target=0.2, level=0.9))
    draws = estimates.draws.reshape(-1, 12)
    overall = np.average(draws, axis=1, weights=estimates.areas["people"])
    ranks = (-draws).argsort(axis=1).argsort(axis=1) + 1
    for k, area in enumerate(estimates.areas.index):
        row, (low, high) = table.loc[area], 100 * np.quantile(draws[:, k], [0.05, 0.95])
        assert row["Estimate"] == f"{100 * draws[:, k].mean():.1f}% {low:.1f}% to {high:.1f}%"
        for column, threshold in (("the overall figure", overall), ("the target", 0.2)):
            cell, above = row[f"Compared with {column}"], np.mean(draws[:, k] > threshold)
            assert chance_above(cell) == pytest.approx(above, abs=0.0101)
            assert cell.startswith("Very likely higher") == (round(above, 2) >= 0.95)
        rank, *span = map(int, re.findall(r"\d+", row["Rank"]))
        assert rank == 1 + np.sum(draws.mean(axis=0) > draws.mean(axis=0)[k])
        first, last = span or (rank, rank)
        assert np.mean((ranks[:, k] >= first) & (ranks[:, k] <= last)) >= 0.9


def test_each_area_has_its_own_shape_and_the_colour_of_its_printed_figure():
    estimates = rates(12)
    page = public_page(estimates, geometry=squares(estimates.areas.index, "area"), unit=1000)
    figure, table = page.split("<figure>")[1], public_table(page)
    starts = dict(re.findall(r'<path id="(m0-\d+)" d="M(\d+)', page))
    legend = dict(re.findall(r'<rect class="(q\d)".*?</svg>(.*?)</li>', figure))
    seen = set()
    for style, uses in re.findall(r'<g class="(q\d)">(.*?)</g>', figure):
        low, high = map(float, legend[style].split(" to "))
        for shape in re.findall(r"#([\w-]+)", uses):
            seen.add(area := f"a{round(int(starts[shape]) * 12 / 2000)}")
            assert low <= float(table.loc[area, "Estimate"].split()[0]) <= high
    assert seen == set(table.index)


@pytest.mark.parametrize(
    ("options", "figure", "caption"),
    [
        ({}, "0.00123", "At a glance Higher"),
        ({"unit": "percent", "decimals": 2}, "0.12%", "At a glance Higher"),
        ({"unit": 100_000}, "123", "At a glance (per 100,000)"),
        ({"unit": "euros", "decimals": 4}, "0.0012", "At a glance (euros)"),
    ],
)
def test_units(options, figure, caption):
    page = public_page(exact([0.001234, 0.002], [1e-5, 1e-5]), overall=False, **options)
    assert public_table(page)["Estimate"].iloc[0].split()[0] == figure
    assert caption in words(page)


def test_totals_are_compared_with_the_average_area():
    page = public_page(exact([100, 200, 600], [5, 5, 5]))
    assert "The overall figure 900" in words(page)
    assert "The average area: 300" in words(page)
    standing = public_table(page)["Compared with the average area"]
    assert [cell.split()[2] for cell in standing] == ["lower", "lower", "higher"]


def test_the_trend_whatever_the_order_and_with_a_gap():
    whole = rates(5, 3)
    rows = np.delete(np.arange(15), 2)[::-1]  # The first area lacks the last year.
    draws = whole.draws.copy()
    draws[..., 5] -= 0.15
    estimates = sa.Estimates(draws[..., rows], whole.areas.iloc[rows], size="people", time="year")
    page = public_page(estimates, unit="percent")
    table, mean = public_table(page), 100 * whole.summary()["estimate"]
    assert "At a glance, 2022" in words(page)
    assert table.loc["a0", "Estimate"] == "No estimate"
    rise = mean["a3", 2022] - mean["a3", 2020]
    assert table.loc["a3", "Since 2020"] == f"Very likely rose +{rise:.1f} points"
    assert table.loc["a1", "Since 2020"].startswith("Very likely fell")
    history = public_table(page, kind="periods")
    assert list(history) == ["2020", "2021", "2022"]
    assert history.loc["a0", "2021"].startswith(f"{mean['a0', 2021]:.1f}%")


def test_comparisons_are_held_against_no_difference():
    for estimates, reference in [
        (rates(5, 2).change(), "No change: 0"),
        (rates(5).ratio("all"), "No difference: 1"),
    ]:
        assert reference in words(public_page(estimates))


def test_the_page_says_when_the_figures_are_not_plain_rates():
    plain = rates(4, 2)
    by_age = sa.Estimates(plain.draws, plain.areas.rename_axis(["area", "age"]), size="people")
    for estimates, heading, method in [
        (
            by_age.standardise({2020: 1, 2021: 3}),
            "standardised for age",
            "2020: 25.0%, 2021: 75.0%",
        ),
        (plain.change(), "change since 2020", "the change since 2020"),
        (
            plain.ratio("all"),
            "ratios: each estimate over the overall figure",
            "a ratio: each estimate over the overall figure",
        ),
    ]:
        page = public_page(estimates)
        assert f"<small>({heading})</small></h2>" in page
        assert method in words(page)
    assert "What the figures are" not in public_page(plain)


def test_categories_get_an_overview_with_the_chance_of_leading():
    estimates = shares(6)
    page = public_page(estimates, measure={"Red": "Red Party"})
    table = public_table(page, 0)
    assert list(table) == ["Largest share", "Red Party", "Blue", "Green"]
    ahead = estimates.draws.reshape(-1, 6, 3).argmax(axis=2)
    for k, cell in enumerate(table["Largest share"]):
        chances = np.bincount(ahead[:, k], minlength=3) / len(ahead)
        assert table.columns[1 + chances.argmax()] in cell
        assert int(re.search(r"(\d+)%", cell)[1]) == pytest.approx(100 * chances.max(), abs=1.01)
        assert cell.startswith("Too close") == (round(chances.max(), 2) < 0.8)


def test_indicators_have_their_own_units_and_verdict():
    both = sa.Indicators(
        headcount=indicator("headcount", [0.1, 0.2, 0.3], 0.01),
        gini=indicator("gini", [0.3, 0.4, 0.5], 0.01),
    )
    file = io.BytesIO()
    assert both.public_report(file, target={"headcount": 0.15}) == both.verdict()
    poor, unequal = (public_table(file.getvalue().decode(), view) for view in (1, 2))
    assert (poor.iloc[0, 0][:5], unequal.iloc[0, 0][:5]) == ("10.0%", "0.300")
    assert list(poor)[1:] == [
        "Compared with the overall figure",
        "Rank",
        "Compared with the target",
    ]
    assert list(unequal)[1:] == ["Compared with the average area", "Rank"]


def test_the_method_says_what_the_fit_did_and_no_more(poll, tmp_path):
    fit, sample = poll
    fit._name_sources({"sample": str(tmp_path / "secret.csv")})
    page = public_page(fit)
    text = words(page)
    assert f"a survey of {len(sample)} responses" in text
    assert "vary with other information (age)" in text
    assert "brought into line" not in text
    jargon = r"posterior|prior\b|Bayes|credible|logit|MCMC|draws|covariate|benchmark|\bCV\b|direct"
    assert not re.search(jargon, text, re.IGNORECASE)
    assert not re.search(rf"secret|{re.escape(str(tmp_path))}|/{getpass.getuser()}\b|http", text)
    adjusted = fit.estimates.benchmark(0.45)
    text = words(public_page(fit, estimates=adjusted, tables={"Ages": fit.domain("age")}))
    assert "already known for all areas together. Not all the further tables" in text
    assert "vary with how old people are." in words(
        public_page(fit, predictors="how old people are")
    )


def test_an_eblup_and_a_loaded_fit(poll, tmp_path):
    eblup = area_model(small_table(30)).eblup()
    file = io.BytesIO()
    assert eblup.public_report(file, cv_limits=(1, 2)) == eblup.verdict(cv_limits=(1, 2))
    assert "In about 95% of cases, the true figure lies" in words(file.getvalue().decode())
    poll[0].save(tmp_path / "fit.nc", data=False)
    rules = sa.Suppression(respondents=25)
    assert public_page(sa.load(tmp_path / "fit.nc"), suppress=rules) == public_page(
        poll[0], suppress=rules
    )


def test_a_failed_check_is_not_published_quietly():
    sound = rates(6)
    stuck = sa.Estimates(sound.draws + np.array([[[0]], [[0.05]]]), sound.areas, size="people")
    assert "notice" not in public_page(sound).split("</style>")[1]
    for allow_unfit, notice in [(False, "Draft: not for publication"), (True, "with caution")]:
        file = io.BytesIO()
        with pytest.warns(sa.DataWarning, match="not fit to publish, so the public report"):
            verdict = stuck.public_report(file, allow_unfit=allow_unfit)
        assert verdict.status == "unfit"
        assert notice in words(file.getvalue().decode())[:100]


def test_the_users_text_is_escaped():
    estimates, attack = rates(len(HOSTILE)), "<img src=x>\"'</script>"
    estimates.areas["name"] = HOSTILE
    named = ("title", "notes", "measure", "unit", "overall_label")
    tables = {attack: estimates.aggregate("region")}
    page = public_page(estimates, label="name", tables=tables, **dict.fromkeys(named, attack))
    assert "<img" not in page
    assert page.count("<script") == page.count("</script") == 1
    assert set(public_table(page).index) == set(HOSTILE)


def test_one_area_and_no_areas():
    assert list(public_table(public_page(rates(1)))) == ["Estimate"]
    assert "Over time" in words(public_page(rates(4, 3).aggregate()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"title": 5}, "title must be text"),
        ({"notes": ["a", 5]}, "notes must be text"),
        ({"unit": "percent", "target": 20}, "Did you mean 0.2"),
        ({"unit": 100_000, "target": 20_000}, "Did you mean 0.2"),
        ({"unit": 0}, "must be positive"),
        ({"decimals": 1.5}, "whole number"),
        ({"target": {"Pink": 0.1}}, "names 'Pink'"),
        ({"overall": 0.2}, "must be an Estimates"),
        ({"overall": rates(8).aggregate("region")}, "one row for each period"),
        ({"overall": rates(8, 2).aggregate()}, "one row for each period"),
        ({"tables": [rates(8)]}, "dict from headings"),
        ({"tables": {"Votes": shares(3)}}, "does not measure what the estimates do"),
        ({"tables": {"Others": rates(5)}}, "same fit"),
        ({"geometry": pd.DataFrame()}, "must be a GeoDataFrame"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sa.InputError, match=message):
        public_page(rates(8), **options)


@pytest.mark.long
def test_three_thousand_areas_make_a_modest_file():
    estimates = rates(3000)
    page = public_page(estimates, geometry=squares(estimates.areas.index, "area"))
    assert len(public_table(page)) == 3000
    assert len(page.encode()) < 1_300_000


def test_the_page_explains_its_flags_and_says_what_is_compared():
    assert "could well be out" not in words(public_page(exact([10, 20], [1, 1])))
    assert "out by more than about 29% of its own" in words(public_page(exact([10, 20], [2, 1])))
    ids = pd.MultiIndex.from_product([list("abc"), [2010, 2020]], names=["area", "year"])
    draws = np.random.default_rng(0).normal(10, 1, (2, 500, 6))
    both = sa.Estimates(draws, pd.DataFrame(index=ids))
    assert "(change since 2010" in words(public_page(both.change(time="year")))
    assert "(differences: 2020 minus 2010" in words(public_page(both.contrast(2020, 2010)))
