"""The rates of a job's totals, and the loss weights of a two-stage benchmark's areas."""

import numpy as np
import pytest

import smallarea as sa
from tests.cli.support import JOB, QUICK, assert_error, assert_published, job, ran, table

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::smallarea.DataWarning"),
]
TOTALS = JOB.replace("poor", "uninsured").replace('"mean"', '"total"')
RATES = TOTALS.replace("[output]", "[output]\nrates = true")
TWO_STAGE = '[benchmark]\ntarget = 0.16\nby = "state"\ntwo_stage = true\n'


def published(name):
    return table(f"job-results/{name}.csv")["estimate"].to_numpy()


def test_undercoverage_rates_before_and_after_the_benchmark():
    ran(RATES + 'link = "undercount"\n[benchmark]\ntarget = 80000\n')
    counties, missed = table("counties"), published("estimates")
    np.testing.assert_allclose(published("estimates-rates"), missed / (missed + counties["people"]))
    assert published("overall-rates") == pytest.approx(80000 / (80000 + counties["people"].sum()))
    options = {"area": "county", "se": "uninsured_se", "size": "people", "link": "undercount"}
    fit = sa.AreaModel("uninsured ~ log(income)", counties, **options).fit(**QUICK)
    assert_published("estimates-rates-unbenchmarked", fit.estimates.rate())
    assert_published("overall-rates-unbenchmarked", fit.estimates.aggregate().rate())


def test_other_rates_are_per_size():
    ran(RATES)
    people = table("counties")["people"]
    np.testing.assert_allclose(published("estimates-rates"), published("estimates") / people)


def test_a_block_models_levels_and_domains_have_rates():
    text = RATES.replace('area = "county"', 'type = "block"\nlevels = ["state", "county"]')
    text = text.replace('kind = "total"', "").replace("log(income)", "age")
    text = text.replace("[output]", '[population]\nfile = "cells.csv"\n[output]\ndomains = "sex"')
    ran(text)
    for by in ("state", "sex"):
        people = table("cells").groupby(by)["people"].sum()
        np.testing.assert_allclose(published(f"by-{by}-rates"), published(f"by-{by}") / people)


def test_area_loss_weights_come_from_a_column():
    counties = table("counties")
    counties["care"] = counties["state"].map({"East": 1, "North": 5, "South": 20})
    counties.to_csv("counties.csv", index=False)
    ran(JOB + TWO_STAGE + 'area_loss = "care"\nspread = "posterior"\n')
    options = {"area": "county", "se": "poor_se", "kind": "mean", "size": "people"}
    fit = sa.AreaModel("poor ~ log(income)", counties, **options).fit(**QUICK)
    loss = sa.TwoStage(None, "care")
    wanted = fit.estimates.benchmark_two_stage(0.16, by="state", loss=loss, spread="posterior")
    assert_published("estimates", wanted.units)


@pytest.mark.parametrize(
    ("text", "fragment"),
    [
        (JOB.replace("[output]", "[output]\nrates = true"), "output.rates is for totals"),
        (RATES.replace('size = "people"', ""), "model.size"),
        (JOB + '[benchmark]\ntarget = 0.16\narea_loss = "people"\n', "two_stage = true"),
        (JOB + TWO_STAGE + 'area_loss = "people"\nloss = "raked"\n', "Keep one"),
        (JOB + TWO_STAGE + 'area_loss = "income"\n', "benchmark.area_loss"),
        (JOB + TWO_STAGE + 'area_loss = "absent"\n', "benchmark.area_loss"),
        (JOB + TWO_STAGE + 'spread = "posterior"\n', "benchmark.area_loss"),
    ],
)
def test_check_refuses(text, fragment):
    assert_error(job("check", text), fragment)
