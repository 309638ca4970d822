"""Families and second-order walks, from files to the report, against the same calls in Python."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.cli.support import QUICK, assert_error, assert_published, job, ran, smallarea, table

pytestmark = [
    pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::smallarea.DataWarning"),
]
MEANS = {"area": "county", "kind": "mean", "size": "people"}
FIT = "version = 1\nfit = { draws = 100, chains = 2, seed = 3 }\n"
FROM_DESIGN = f"""{FIT}data = "people.csv"
population = "counties.csv"
design = {{ weight = "weight", value = "no" }}
[model]
formula = "insured ~ log(income)"
area = "county"
kind = "mean"
family = "binomial"
"""


@pytest.fixture(autouse=True)
def counts(folder):
    """Adds a share that is mostly zero to the counties, and counts to the respondents."""
    rng, counties, people = np.random.default_rng(1), table("counties"), table("people")
    counties["n_eff"] = rng.uniform(8, 25, len(counties)).round(1)
    counties["rare"] = rng.binomial(counties["n_eff"].astype(int), 0.03) / counties["n_eff"]
    assert (counties["rare"] == 0).mean() > 0.5
    counties.round(6).to_csv("counties.csv", index=False)
    people["months"] = rng.integers(1, 13, len(people))
    people["visits"] = rng.binomial(people["months"], 0.2)
    people.to_csv("people.csv", index=False)


def run_drafted(flags):
    drafted = smallarea(f"init {flags} --job job.toml")
    assert drafted.code == 0, drafted.err
    text = Path("job.toml").read_text()
    ran(text.replace("seed = 1", "seed = 3\ndraws = 100\nchains = 2"))
    return text


@pytest.mark.parametrize(
    ("family", "outcome"), [("binomial", "rare"), ("poisson", "rare"), ("gamma", "poor")]
)
def test_a_drafted_area_model_of_a_family_publishes_what_python_gives(family, outcome):
    flags = f"--estimate {outcome} --covariate income --family {family} --effective-n n_eff"
    text = run_drafted(f"counties.csv {flags} --kind mean --size people --target direct")
    assert "link =" not in text
    assert "se" not in tomllib.loads(text)["model"]
    assert "effective sample sizes" in text
    data = table("counties")
    model = sa.AreaModel(f"{outcome} ~ income", data, family=family, effective_n="n_eff", **MEANS)
    target = np.average(data[outcome], weights=data["people"])
    assert_published("estimates", model.fit(**QUICK).estimates.benchmark(target))
    report = Path("job-results/report.html").read_text()
    assert "as given" not in report + model.covariance_treatment
    assert f"by the {family} distribution" in report
    assert ("log-odds scale" if family == "binomial" else "log scale") in report
    assert "Units of the errors" not in report
    assert "Judging by the direct estimates" not in report + smallarea("check job.toml").err


def test_fit_takes_a_family():
    flags = "--area county --estimate rare --family binomial --effective-n n_eff --draws 100"
    assert smallarea(f"fit counties.csv {flags} --out job-results").code in (0, 3)
    options = {"area": "county", "family": "binomial", "effective_n": "n_eff"}
    fit = sa.AreaModel("rare ~ 1", table("counties"), **options).fit(draws=100, seed=1)
    assert_published("estimates", fit.estimates)


@pytest.mark.parametrize(
    ("flags", "asked"),
    [
        ("--kind mean --family binomial", set()),
        ("--kind mean --effective-n n_eff", {"family"}),
        ("--kind total --family binomial", {"size"}),
    ],
)
def test_init_asks_for_what_a_family_needs(flags, asked):
    assert smallarea(f"init counties.csv --estimate poor {flags}").code == 0
    model = tomllib.loads(Path("counties.toml").read_text())["model"]
    assert {name for name, value in model.items() if value == "?"} == asked
    assert ("se" in model) != ("effective_n" in model)


@pytest.mark.parametrize(
    ("command", "flags", "fragment"),
    [
        ("init", "--family binomial --n n_eff --link log", "Say --link logit"),
        ("init", "--effective-n n_eff --se poor_se", "Give one of --se and --effective-n"),
        ("init", "--family gamma --effective-n n_eff --link logit", "Say --link log"),
        ("init", "--family gamma --effective-n neff", "--effective-n names the column 'neff'"),
        ("fit", "--family binomial", "--family binomial needs the standard errors in --se"),
        ("fit", "--effective-n n_eff", "--effective-n needs --family binomial or"),
    ],
)
def test_flags_that_do_not_suit_a_family_are_refused(command, flags, fragment):
    result = smallarea(f"{command} counties.csv --area county --estimate poor {flags}")
    assert_error(result, fragment)
    assert not Path("counties.toml").exists()


def test_an_indicators_effective_sizes_replace_the_shared_errors():
    ran(
        f"""{FIT}data = "counties.csv"
        output.report = false
        model = {{ formula = "{{name}} ~ 1", area = "county", se = "poor_se" }}
        [[indicators]]
        name = "rare"
        model = {{ family = "binomial", effective_n = "n_eff" }}"""
    )
    options = {"area": "county", "family": "binomial", "effective_n": "n_eff"}
    fit = sa.AreaModel("rare ~ 1", table("counties"), **options).fit(**QUICK)
    assert_published("rare/estimates", fit.estimates)


@pytest.mark.parametrize("sizes", ["n_eff", "n"])
def test_a_design_gives_the_estimates_and_a_column_their_effective_sizes(sizes):
    ran(f'{FROM_DESIGN}effective_n = "{sizes}"')
    people, counties = table("people"), table("counties")
    people["insured"] = people["insured"] == "no"
    direct = sa.Design(people, weight="weight").mean("insured", by="county")
    options = {"family": "binomial", "effective_n": sizes}
    model = sa.AreaModel.from_direct("insured ~ log(income)", direct, counties, **options)
    assert f"{sizes!r}. Its variances and covariances are not used" in model.covariance_treatment
    assert_published("estimates", model.fit(**QUICK).estimates)

    groups = people.assign(counted=people["insured"] * people["weight"]).groupby("county")
    shares = {"insured": groups["counted"].sum() / groups["weight"].sum(), "n": groups.size()}
    by_hand = counties.join(pd.DataFrame(shares), on="county")
    plain = sa.AreaModel("insured ~ log(income)", by_hand, area="county", **options)
    assert_published("estimates", plain.fit(**QUICK).estimates)


def test_a_design_with_a_family_is_pooled_and_takes_no_covariance():
    assert "pooled over the areas" in job("check", FROM_DESIGN).out
    text = FROM_DESIGN.replace('value = "no"', 'value = "no", covariance = "full"')
    assert_error(job("check", f'{text}effective_n = "n"'), 'design.covariance = "full" has no use')


@pytest.mark.parametrize(("family", "amount"), [("binomial", "trials"), ("poisson", "exposure")])
def test_a_drafted_unit_model_of_counts_publishes_what_python_gives(family, amount):
    run_drafted(
        "people.csv --model unit --population cells.csv --population-kind cells --size people "
        f"--estimate visits --covariate age --family {family} --{amount} months"
    )
    model = sa.UnitModel(
        "visits ~ age",
        sa.Design(table("people"), weight="weight"),
        population=table("cells"),
        area="county",
        population_kind="cells",
        size="people",
        family=family,
        **{amount: "months"},
    )
    assert_published("estimates", model.fit(**QUICK).estimates)
    assert Path("job-results/report.html").exists()


def test_a_job_takes_a_walk_of_the_second_order():
    rng = np.random.default_rng(2)
    years = table("counties").merge(pd.DataFrame({"year": range(2018, 2022)}), how="cross")
    years["poor"] = (years["poor"] * rng.lognormal(0, 0.08, len(years))).round(4)
    years.to_csv("years.csv", index=False)
    ran(
        f"""{FIT}data = "years.csv"
        [model]
        formula = "poor ~ 1"
        area = "county"
        time = "year"
        se = "poor_se"
        effects = [{{ type = "RandomWalk", column = "year", order = 2 }}]"""
    )
    options = {"area": "county", "time": "year", "se": "poor_se"}
    walk = sa.RandomWalk("year", order=2)
    fit = sa.AreaModel("poor ~ 1", table("years"), effects=[walk], **options).fit(**QUICK)
    assert_published("estimates", fit.estimates)
    assert "order=2" in Path("job-results/report.html").read_text()


def test_a_design_by_area_and_period_meets_each_periods_direct_figure():
    people = table("people")
    people = people.assign(year=2020 + people.index % 2)
    people.to_csv("people.csv", index=False)
    text = FROM_DESIGN.replace('family = "binomial"', 'link = "auto"')
    ran(f'{text}time = "year"\nsize = "people"\n[benchmark]\ntarget = "direct"\nby = "year"')
    found = pd.read_csv("job-results/estimates.csv", dtype={"county": str})
    found = found.merge(table("counties")[["county", "people"]])
    for year, rows in found.groupby("year"):
        own = people[people["year"] == year]
        expected = np.average(own["insured"] == "no", weights=own["weight"])
        assert np.average(rows["estimate"], weights=rows["people"]) == pytest.approx(expected)
