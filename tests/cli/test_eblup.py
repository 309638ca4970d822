"""A job's EBLUP, in place of the Bayesian fit or beside it."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.cli.support import JOB, QUICK, assert_error, assert_published, job, ran, smallarea, table

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::smallarea.DataWarning"),
]
EBLUP = JOB.replace("draws = 100, chains = 2, ", "") + "[eblup]\n"
FLAGS = "counties.csv --area county --estimate poor --covariate income --se poor_se"


def model(name="poor"):
    options = {"area": "county", "se": f"{name}_se", "kind": "mean", "size": "people"}
    return sa.AreaModel(f"{name} ~ log(income)", table("counties"), **options)


def result(name):
    return pd.read_csv(f"job-results/{name}.csv", index_col=0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "moments"},
        {"method": "ml", "transform": "log", "backtransform": "crude"},
        {"transform": "arcsine", "bootstrap": 60},
    ],
)
def test_the_options_reach_the_eblup(options):
    ran(EBLUP + "".join(f"{name} = {value!r}\n" for name, value in options.items()))
    wanted = model().eblup(**options, seed=3)
    assert_published("estimates", wanted.estimates)
    pd.testing.assert_frame_equal(result("coefficients"), wanted.coefficients, check_names=False)
    likelihood = result("likelihood").loc[wanted.method]
    assert likelihood["variance(county)"] == pytest.approx(wanted.variance)
    assert likelihood["bic"] == pytest.approx(wanted.bic)


def test_it_is_benchmarked_aggregated_reported_and_saved():
    outputs = 'aggregates = "state"\nsave = true\nformat = ["csv", "xlsx"]'
    ran(EBLUP.replace("report = false", outputs) + "[benchmark]\ntarget = 0.16\n")
    eblup = model().eblup()
    published = eblup.estimates.benchmark(0.16)
    assert_published("estimates", published)
    assert_published("by-state", published.aggregate("state"))
    assert_published("estimates", sa.load("job-results/estimates.nc"))
    assert sa.load("job-results/fit.nc").aic == eblup.aic
    assert "REML" in Path("job-results/report.html").read_text()
    assert Path("job-results/estimates.xlsx").exists()


def test_the_bayesian_fit_beside_it_changes_none_of_its_files():
    ran(EBLUP)
    alone = Path("job-results/estimates.csv").read_bytes()
    printed = ran(JOB + "[eblup]\ncompare = true\n").out
    assert Path("job-results/estimates.csv").read_bytes() == alone
    fit = model().fit(**QUICK)
    assert_published("bayes-estimates", fit.estimates)
    wanted = model().eblup().compare(fit).areas
    np.testing.assert_allclose(result("comparison")[wanted.columns], wanted, rtol=1e-7)
    assert "The Bayesian fit's own verdict" in printed
    assert "(unchanged)" not in ran(JOB + '[eblup]\ncompare = true\nmethod = "ml"\n').out


def test_a_run_is_reused_only_for_the_same_eblup():
    ran(EBLUP)
    assert "(unchanged)" in ran(EBLUP).out
    assert "(unchanged)" not in ran(EBLUP + 'method = "ml"\n').out
    assert_published("estimates", model().eblup("ml").estimates)


def test_each_indicator_has_its_own_method():
    entries = '[[indicators]]\nname = ["poor", "jobless"]\n'
    entries += '[[indicators]]\nname = "jobless"\neblup.method = "amrl"\n'
    entries += '[[indicators]]\nname = "bayes"\neblup = false\nfit = { draws = 100, chains = 2 }\n'
    entries += 'model = { formula = "poor ~ log(income)", se = "poor_se" }\n'
    ran(EBLUP.replace("poor", "{name}") + entries)
    assert_published("poor/estimates", model().eblup().estimates)
    assert_published("jobless/estimates", model("jobless").eblup("amrl").estimates)
    assert_published("bayes/estimates", model().fit(**QUICK).estimates)
    assert result("overview").loc["jobless", "model"].startswith("EBLUP by amrl")


@pytest.mark.parametrize(
    ("text", "fragments"),
    [
        (JOB + "[eblup]\n", ["fit.draws", "compare = true"]),
        (EBLUP + 'method = "relm"\n', ["eblup.method", 'Did you mean "reml"']),
        (EBLUP + 'backtransform = "naive"\n', ['eblup.backtransform = "naive"', "eblup.transform"]),
        (EBLUP + 'mse = "bootstrap"\n', ["eblup.mse is for a unit model", "eblup.bootstrap"]),
        (EBLUP + 'variances = "smoothed"\n', ['eblup.variances = "smoothed"', "model.n"]),
        (EBLUP.replace("[eblup]", 'area_effect = "student"\n[eblup]'), ["model.area_effect"]),
        (
            EBLUP.replace("poor", "uninsured") + 'transform = "logit"\n',
            ['eblup.transform = "logit"', 'eblup.transform = "identity"'],
        ),
    ],
)
def test_check_refuses_in_the_jobs_own_keys(text, fragments):
    assert_error(job("check", text), *fragments)


def test_check_warns_of_a_variance_of_zero():
    table("counties").assign(poor_se=0.2).to_csv("counties.csv", index=False)
    checked = job("check", EBLUP)
    assert checked.code == 0
    assert 'eblup.method = "amrl_yl"' in checked.err
    assert "--eblup amrl_yl" in "".join(
        vars(smallarea(f"fit {FLAGS} --eblup reml"))[k] for k in ("out", "err")
    )


def test_a_result_may_not_replace_an_input():
    table("counties").to_csv("coefficients.csv", index=False)
    text = JOB.replace("counties", "coefficients").replace("[output]", '[output]\ndirectory = "."')
    assert job("check", text).code == 0
    assert_error(job("check", text + "[eblup]\ncompare = true\n"), "coefficients.csv")


def test_the_flags():
    plain = sa.AreaModel("poor ~ income", table("counties"), area="county", se="poor_se")
    assert smallarea(f"init {FLAGS} --kind mean --eblup ml --job job.toml").code == 0
    text = Path("job.toml").read_text()
    assert tomllib.loads(text)["eblup"] == {"method": "ml"}
    ran(text.replace("[output]", "[output]\nreport = false"))
    assert_published("estimates", plain.eblup("ml").estimates)

    printed = smallarea(f"fit {FLAGS} --eblup reml --eblup-transform log").out
    first = plain.eblup(transform="log").estimates.summary()["estimate"].iloc[0]
    assert "EBLUP by reml" in printed
    assert f"{first:.3f}" in printed
    assert_error(smallarea(f"fit {FLAGS} --eblup reml --draws 100"), "--draws")


def test_fit_many(tmp_path):
    models = {name: model(name) for name in ("poor", "jobless")}
    options = {"transform": "arcsine", "bootstrap": 20}
    run = {"directory": tmp_path / "many", "keep": "fit", "benchmark": {"poor": {"target": 0.16}}}
    fits = sa.fit_many(models, eblup=options, **run)
    wanted = models["poor"].eblup(**options, seed=fits["poor"].seed)
    pd.testing.assert_frame_equal(
        fits["poor"].summary(), wanted.estimates.benchmark(0.16).summary()
    )
    assert fits["poor"].load().aic == pytest.approx(wanted.aic)
    assert set(sa.fit_many(models, eblup=options, **run).table["status"]) == {"reused"}
    assert sa.fit_many(models, eblup="ml", **run)["poor"].load().method == "ml"
    with pytest.raises(sa.InputError, match="seed is fit_many's own"):
        sa.fit_many(models, eblup={"seed": 1})
