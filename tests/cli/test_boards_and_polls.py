"""The jobs that rank, compare, calibrate and publish give what the same calls give in Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import smallarea as sa
from tests.cli.support import (
    JOB,
    QUICK,
    assert_error,
    assert_published,
    examples,
    job,
    ran,
    smallarea,
    table,
)

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::smallarea.DataWarning"),
]
PREVALENCE, POLL = examples("publishing-jobs.md", "toml")
FIT = "[fit]\n" + "".join(f"{name} = {value}\n" for name, value in QUICK.items())
PARTIES = ["blue", "green", "red"]
CELLS = f"""\
version = 1
data = "people.csv"
population = "cells.csv"
{FIT}
[model]
type = "cell"
formula = "insured ~ age + sex"
area = "county"
cells = ["age", "sex"]
size = "people"

[output]
report = false
"""


def result(name):
    return table(f"job-results/{name}.csv")


def crossed(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)


def write_health_survey():
    rng, ids = np.random.default_rng(0), [f"{each:02d}" for each in range(1, 17)]
    districts = crossed(district=ids, urban=["no", "yes"])
    number = districts["district"].astype(int)
    districts["name"], districts["region"] = "District " + districts["district"], number % 2
    districts["people"] = rng.integers(5000, 90_000, len(districts))
    clusters = districts.merge(crossed(year=[2014, 2018, 2022], copy=range(2)), how="cross")
    clusters = clusters[(clusters["district"] != "16") | (clusters["year"] != 2022)]
    logit = rng.normal(-0.8, 0.4, 17)[clusters["district"].astype(int)]
    logit += rng.normal(0, 0.3, len(clusters)) - 0.04 * (clusters["year"] - 2018)
    people = clusters.assign(cluster=range(len(clusters)), risk=expit(logit))
    people = people.loc[people.index.repeat(15), ["district", "urban", "year", "cluster", "risk"]]
    people["anaemic"] = rng.binomial(1, people.pop("risk"))
    people.to_csv("respondents.csv", index=False)
    districts.to_csv("districts.csv", index=False)
    pd.DataFrame({"from": ids[:-1], "to": ids[1:]}).to_csv("borders.csv", index=False)


def write_poll():
    rng, seats = np.random.default_rng(1), [f"{each:02d}" for each in range(1, 13)]
    cells = crossed(seat=seats, age=["young", "old"], educ=["school", "degree"])
    cells["voters"] = rng.integers(5000, 20_000, len(cells))
    leaning = rng.normal(0, 0.3, (13, 3))[cells["seat"].astype(int)]
    shares = softmax(leaning + np.outer(cells["age"] == "young", [-0.4, 0.3, 0.2]), axis=1)
    votes = pd.DataFrame(shares * cells[["voters"]].to_numpy(), columns=PARTIES).round()
    votes.groupby(cells["seat"]).sum().to_csv("election.csv")
    for name in ("age", "educ"):
        cells.groupby(["seat", name])["voters"].sum().to_csv(f"seats-by-{name}.csv")
    poll = cells.sample(1200, replace=True, weights="voters", random_state=0)
    poll[["age", "educ"]].to_csv("microdata.csv", index=False)
    chosen = (shares[poll.index].cumsum(axis=1) < rng.random((1200, 1))).sum(axis=1)
    poll.drop(columns="voters").assign(vote=np.array(PARTIES)[chosen]).to_csv(
        "poll.csv", index=False
    )
    pd.DataFrame({"seat": seats, "region": list("NS") * 6}).to_csv("seats.csv", index=False)


def cell_fit():
    options = {"area": "county", "cells": ["age", "sex"], "size": "people"}
    model = sa.CellModel("insured ~ age + sex", table("people"), table("cells"), **options)
    return model.fit(**QUICK)


def test_a_prevalence_goes_from_files_to_both_reports():
    write_health_survey()
    ran(PREVALENCE + FIT)
    estimates = (
        sa.CellModel(
            "anaemic ~ urban",
            table("respondents"),
            table("districts"),
            area="district",
            time="year",
            cells="urban",
            size="people",
            family="beta_binomial",
            cluster="cluster",
            priors=sa.Priors(sd={"district": sa.PC(1, 0.01)}, share=sa.PC(0.5, 2 / 3)),
            effects=[sa.BYM2("district", table("borders")), sa.RandomWalk("year")],
        )
        .fit(**QUICK)
        .estimates
    )
    assert_published("estimates", estimates)
    assert_published("estimates-changes", estimates.change())
    assert_published("difference-from-all", estimates.difference("all"))
    ranks, chances = result("ranks"), result("exceedance")
    np.testing.assert_allclose(ranks[["rank_mean", "rank_lower", "rank_upper"]], estimates.ranks())
    np.testing.assert_allclose(ranks.groupby("year")["top(5)"].sum(), 5)
    np.testing.assert_allclose(chances["above(0.3)"], (estimates.draws > 0.3).mean(axis=(0, 1)))
    np.testing.assert_allclose(chances["above(region)"], estimates.exceedance("region"))
    assert ranks["name"].iloc[0] == "District 01"
    public = result("public").set_index(["district", "year"])["estimate"]
    assert np.isnan(public["16", 2022])
    assert public["01", 2014] == pytest.approx(result("estimates")["estimate"].iloc[0])
    assert "Women with anaemia" in Path("job-results/public.html").read_text()
    assert "District 07" in Path("job-results/report.html").read_text()


def test_a_poll_goes_from_margins_to_both_reports_and_agrees_with_the_election():
    write_poll()
    ran(POLL + FIT)
    votes = table("election").set_index("seat")
    wanted = votes.div(votes.sum(axis=1), axis=0).stack()
    np.testing.assert_allclose(result("estimates")["estimate"], wanted, atol=1e-8)
    sizes = result("population").groupby(["seat", "age"])["voters"].sum()
    np.testing.assert_allclose(sizes, table("seats-by-age")["voters"], rtol=1e-6)
    ages = result("by-seat-age").join(sizes, on=["seat", "age"])
    added = (ages["estimate"] * ages["voters"]).groupby([ages["seat"], ages["category"]]).sum()
    np.testing.assert_allclose(added.div(sizes.groupby("seat").sum(), level=0), wanted, atol=1e-8)
    national = result("by-age").set_index(["age", "category"])["estimate"]
    gaps = result("contrast-young-old-by-all")["estimate"]
    np.testing.assert_allclose(gaps, national["young"] - national["old"], atol=1e-10)
    assert gaps.iloc[0] < -0.05
    assert "Who voted for whom" in Path("job-results/public.html").read_text()
    assert "seats-by-age.csv" in Path("job-results/report.html").read_text()


def test_a_categorical_job_is_calibrated_unless_it_says_otherwise_and_names_its_leaders():
    write_poll()
    text = POLL.replace("calibrate = true\n", "").partition("[compare]")[0]
    table("election").assign(region=list("NS") * 6).groupby("region")[PARTIES].sum().add_prefix(
        "votes for "
    ).to_csv("regions.csv")
    columns = ", ".join(f'{each} = "votes for {each}"' for each in PARTIES)
    text = text.replace('["blue", "green", "red"]', f"{{ {columns} }}")
    text = text.replace("election.csv", "regions.csv").replace('by = "seat"', 'by = "region"')
    ran(f'{text}[compare]\nleader = true\n[output]\nreport = false\ndomains = "age"\n{FIT}')
    assert len(result("by-age")) == 6
    np.testing.assert_allclose(result("by-region")["sd"], 0, atol=1e-8)
    np.testing.assert_allclose(result("ranks").groupby("seat")["leader"].sum(), 1)


@pytest.mark.parametrize(
    ("keys", "arguments"),
    [
        ("target = 0.72", {"target": 0.72}),
        ("target = 0.72\ntarget_se = 0.01", {"target": 0.72, "target_se": 0.01}),
        ("target = 0.72\nper_draw = false", {"target": 0.72, "per_draw": False}),
        (
            'target = { f = 0.7, m = 0.74 }\nby = "sex"',
            {"target": pd.Series({"f": 0.7, "m": 0.74}), "by": "sex"},
        ),
        (
            'target = { East = 0.7 }\nby = "state"\npartial = true',
            {"target": pd.Series({"East": 0.7}), "by": "state", "partial": True},
        ),
    ],
)
def test_a_calibration_reaches_the_domains_and_the_saved_fit(keys, arguments):
    ran(f'{CELLS}domains = "age"\nsave = true\n[benchmark]\ncalibrate = true\n{keys}\n')
    fit = cell_fit().calibrate(**arguments)
    assert_published("estimates", fit.estimates)
    assert_published("by-age", fit.domain("age"))
    assert_published("estimates", sa.load("job-results/fit.nc").estimates)
    if by := arguments.get("by"):
        assert_published(f"by-{by}", fit.domain(by) if by == "sex" else fit.estimates.aggregate(by))


def test_the_surveys_own_figure_leaves_a_calibration_its_uncertainty():
    text = CELLS.replace("[output]", 'weight = "weight"\n[output]')
    ran(f'{text}[benchmark]\ncalibrate = true\ntarget = "direct"\n')
    people, overall = table("people"), result("overall").iloc[0]
    direct = np.average(people["insured"] == "yes", weights=people["weight"])
    assert overall["estimate"] == pytest.approx(direct)
    assert overall["sd"] > 0.01


def test_a_benchmark_that_misses_the_domains_points_to_the_calibration():
    said = ran(f'{CELLS}domains = "age"\n[benchmark]\ntarget = 0.72\nmethod = "logit"\n').out
    assert "calibrate = true" in said
    assert_published("estimates", cell_fit().estimates.benchmark(0.72, method="logit"))
    assert len(result("by-age-unbenchmarked")) == 2


def test_standardised_rates_are_ranked_and_compared_with_a_standardised_whole():
    pd.DataFrame({"age": ["old", "young"], "persons": [1, 3]}).to_csv("standard.csv", index=False)
    ran(
        f'{CELLS}[compare]\nranks = true\nratio = "all"\n'
        'standardise = { data = "standard.csv", standard = "persons" }\n'
        'contrast = [{ first = "f", second = "m", of = "sex" }, { first = "01", second = "02" }]\n'
        "[public_report]\nstandardised = true\n"
    )
    fit, standard = cell_fit(), {"old": 1, "young": 3}
    rates = fit.domain(["county", "age"]).standardise(standard)
    assert_published("standardised", rates)
    assert_published(
        "standardised-ratio-to-all", rates.ratio(fit.domain("age").standardise(standard))
    )
    np.testing.assert_allclose(result("standardised-ranks")["rank_mean"], rates.ranks()["mean"])
    assert_published("contrast-f-m", fit.domain(["county", "sex"]).contrast("f", "m", of="sex"))
    assert_published("contrast-01-02", fit.estimates.contrast("01", "02"))
    assert "standardised" in Path("job-results/public.html").read_text()


def test_an_earlier_jobs_fit_is_the_population_of_the_next():
    ran(f"{CELLS}save = true\nsave_data = true\n", "--out insured")
    text = CELLS.replace('"cells.csv"', '{ fit = "insured/fit.nc" }')
    text = text.replace('"people.csv"', '{ file = "people.csv", keep = { insured = "yes" } }')
    ran(
        text.replace("insured ~ age + sex", "earnings ~ age").replace(
            "[output]", 'family = "normal"\n[output]\naggregates = "state"'
        )
    )
    people = table("people").query("insured == 'yes'")
    options = {"area": "county", "cells": ["age", "sex"], "size": "people", "family": "normal"}
    model = sa.CellModel("earnings ~ age", people, cell_fit(), **options)
    fit = model.fit(**QUICK)
    assert_published("estimates", fit.estimates)
    assert_published("by-state", fit.domain("state"))  # which the first job never named


def test_a_poverty_map_is_calibrated_ranked_and_published():
    text = examples("jobs.md", "toml")[8].replace('"direct"', "{ N = 0.2, S = 0.3 }")
    ran(
        f'{text}calibrate = true\n[compare]\nranks = true\nexceedance = "region"\n'
        f"[public_report]\n[output]\nreport = false\n{FIT}"
    )
    regions = result("by-region").set_index("indicator")
    np.testing.assert_allclose(regions.loc["headcount", "estimate"], [0.2, 0.3], atol=0.005)
    np.testing.assert_allclose(result("ranks").groupby("indicator")["rank_mean"].mean(), 6.5)
    assert len(result("exceedance")) == 4 * 12
    assert Path("job-results/public.html").exists()


def test_a_smooth_term_and_an_interaction_are_effects_of_a_job():
    text = JOB.replace("counties.csv", "panel.csv").replace("log(income)", "C(year)")
    ran(
        f'{text}time = "year"\neffects = [{{ type = "Smooth", column = "income", knots = 5 }}, '
        '{ type = "SpaceTime", column = "county", time = "year", graph = "neighbours.csv" }]\n'
    )
    effects = [
        sa.Smooth("income", knots=5),
        sa.SpaceTime("county", table("neighbours"), time="year"),
    ]
    options = {"area": "county", "time": "year", "se": "poor_se"}
    model = sa.AreaModel("poor ~ C(year)", table("panel"), effects=effects, **options)
    assert_published("estimates", model.fit(**QUICK).estimates)


@pytest.mark.parametrize(
    ("keys", "fragments"),
    [
        ('[compare]\nexceedance = "regoin"', ["[compare]", "regoin"]),
        ("[compare]\nbelow = true", ["compare.below", "compare.exceedance"]),
        ("[compare]\nleader = true", ["compare.leader", "categories"]),
        ('[compare]\ncontrast = { first = "f", second = "x", of = "sex" }', ["'x'"]),
        ("[compare]\nstandardise.standard = { young = 1, elderly = 2 }", ["'elderly'"]),
        ('[public_report]\nsuppress.rows = ["77"]', ["[public_report]", "'77'"]),
        ("[public_report]\nstandardised = true", ["compare.standardise"]),
        ("[benchmark]\ncalibrate = true\ntarget = 1", ["1"]),
        ('[benchmark]\ncalibrate = true\ntarget = 0.7\nmethod = "ratio"', ["benchmark.method"]),
        ('[benchmark]\ncalibrate = true\ntarget = { f = 0.7 }\nby = "sex"', ["'m'"]),
        ("[benchmark]\ntarget = 0.7\npartial = true", ["calibrate = true"]),
        ("[benchmark]\ntarget = 0.7\nas_shares = true", ["categorical"]),
    ],
)
def test_a_check_finds_mistakes_before_the_fit(keys, fragments):
    assert_error(job("check", f"{CELLS}{keys}\n"), *fragments)


def test_margins_that_disagree_are_named_with_a_key_that_works():
    write_poll()
    ages = table("seats-by-age")
    ages.assign(voters=ages["voters"] + 900 * (ages["seat"] == "03")).to_csv(
        "seats-by-age.csv", index=False
    )
    assert_error(job("check", POLL), "'03'", "population.rescale = true")
    assert job("check", POLL.replace("[model]", "rescale = true\n[model]")).code == 0


@pytest.mark.parametrize(
    ("given", "mistaken", "named"),
    [
        ("target = 0.3", "target = 30", "public_report.target is in"),
        ('"all", "region"]', '"Region"]', "compare.exceedance names the column 'Region'"),
    ],
)
def test_a_mistake_is_blamed_on_the_key_of_its_own_section(given, mistaken, named):
    write_health_survey()
    assert_error(job("check", PREVALENCE.replace(given, mistaken)), named)


def test_init_finds_the_clusters_and_gives_each_period_a_level():
    write_health_survey()
    table("respondents").assign(weight=1).to_csv("weighted.csv", index=False)
    smallarea("init weighted.csv --estimate anaemic --area district --weight weight --time year")
    assert 'formula = "anaemic ~ C(year)"' in Path("weighted.toml").read_text()
    assert '\npsu = "cluster"' in Path("weighted.toml").read_text()
    panel = table("panel")
    panel.assign(poor=panel["poor"].where(panel["year"] < 2021)).to_csv("ahead.csv", index=False)
    smallarea("init ahead.csv --estimate poor --time year")
    assert 'formula = "poor ~ 1"' in Path("ahead.toml").read_text()


def test_a_check_notices_a_threshold_in_percent():
    assert "same units" in job("check", f"{CELLS}[compare]\nexceedance = 70\n").err
    assert job("check", f"{CELLS}[compare]\nexceedance = 0.7\n").err == ""


def test_a_known_result_far_from_an_areas_few_respondents_is_no_warning():
    people = table("people")
    is_first = people["county"] == "01"
    pd.concat([people[~is_first], people[is_first].head(2).assign(insured="no")]).to_csv(
        "people.csv", index=False
    )
    table("counties").assign(result=0.7).to_csv("results.csv", index=False)
    keys = 'calibrate = true\ndata = "results.csv"\ntarget = "result"\nby = "county"\n'
    checked = job("check", f"{CELLS}[benchmark]\n{keys}")
    assert (checked.code, checked.err) == (0, "")
