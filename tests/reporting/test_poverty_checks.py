"""The diagnostics, plots and verdicts of real poverty maps, sound and spoiled."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smallarea as sa
from smallarea.results import IncomeChecks, ModelChecks
from tests.income_support import census_and_sample, income_model
from tests.reporting.support import found, headings_of_plots, indicator, page_of, squares
from tests.support import real_data, refused

COVARIATES, SHAPE = "Survey against census", "Shape of the residuals"
REPLICATION = "Replication of the survey"


def tables(errors=None, back=np.exp):
    """Sixty areas of ten clusters. The survey has eight households from five clusters of each."""
    rng, count = np.random.default_rng(0), 24_000
    census = pd.DataFrame({"area": np.arange(count) // 400, "cluster": np.arange(count) // 40})
    census["region"] = census["area"] // 10
    census["x"], census["idle"] = rng.normal(size=(2, count))
    effects = rng.normal(0, 0.15, 60)[census["area"]] + rng.normal(0, 0.1, 600)[census["cluster"]]
    unit = rng.normal(size=count) if errors is None else errors(rng, count)
    income = back(9.5 + 0.2 * census["x"] + effects + 0.4 * unit)
    is_taken = (census.index % 5 == 0) & (census["cluster"] % 2 == 0)
    return census.assign(income=income, weight=10)[is_taken], census


def fitted(survey, census, transform="shifted_log", **options):
    model = sa.UnitModel(
        "income ~ x + idle",
        sa.Design(survey, weight="weight", psu="cluster"),
        area="area",
        population=census,
        population_kind="units",
        transform=transform,
        effects=[sa.IID("cluster")],
        **options,
    )
    return model.fit(chains=2, draws=500, seed=1)


@pytest.fixture(scope="module")
def sound():
    return fitted(*tables())


def test_the_residuals_moments_and_normal_plot():
    values = np.random.default_rng(0).gamma(4, size=3000)
    residuals = {"unit": values, "area": np.array([0.5, np.nan, -1])}
    checks = IncomeChecks.of(ModelChecks(0.5, pd.DataFrame()), pd.DataFrame(), residuals)
    assert checks.levels["n"].to_dict() == {"unit": 3000, "area": 2}
    expected = stats.skew(values, bias=False), stats.kurtosis(values, bias=False)
    np.testing.assert_allclose(checks.levels.loc["unit", ["skewness", "excess_kurtosis"]], expected)
    points = checks.quantiles.query("level == 'unit'")
    assert 100 < len(points) <= 200
    assert points["residual"].iloc[[0, -1]].tolist() == [values.min(), values.max()]
    below = (values < points[["residual"]].to_numpy()).sum(axis=1)
    np.testing.assert_allclose(points["expected"], stats.norm.ppf((below + 0.5) / 3000))


def test_a_sound_fit_is_green_for_every_indicator(sound):
    names = ["mean", "headcount", "gap", "severity", "gini", "ge0", "ge2", "qsr", "q10"]
    for each in sound.indicators(names, line=8000, by={"a": None, "r": "region"}).values():
        assert each.verdict().reasons == ()
    assert sound.verdict().status == "fit"


def test_the_diagnostics_and_their_plots(sound):
    survey, census = tables()
    diagnostics = sound.diagnostics()
    assert diagnostics.levels["n"].to_dict() == {"unit": 2400, "cluster": 300, "area": 60}
    assert "Residuals of level 'cluster'" in repr(diagnostics)
    of_normal = diagnostics.covariates["survey_sd"] / np.sqrt(2 * 2400)
    np.testing.assert_allclose(diagnostics.covariates["survey_sd_se"], of_normal, rtol=0.15)
    titles = [axes.get_title("left") for axes in sound.plot.levels().axes]
    assert titles == ["unit (2,400)", "cluster (300)", "area (60)"]
    left, right = (axes.lines[0].get_xdata() for axes in sound.plot.covariates().axes)
    ours, theirs = survey[["x", "idle"]], census[["x", "idle"]]
    np.testing.assert_allclose(left, (theirs.mean() - ours.mean()) / ours.std(), rtol=1e-3)
    np.testing.assert_allclose(right, theirs.std() / ours.std(), rtol=1e-3)


def test_other_fits_have_no_such_plots(fit):
    for plot in (fit.plot.levels, fit.plot.covariates):
        with refused("with a transform"):
            plot()


@pytest.mark.parametrize(
    ("name", "change", "result"),
    [
        ("x", lambda x: x + 0.5, "caution"),
        ("x", lambda x: x + 3, "failed"),
        ("x", lambda x: 1.5 * x, "caution"),
        ("idle", lambda x: x + 0.3, "note"),
    ],
)
@pytest.mark.filterwarnings("ignore:Column 'x' averages")
def test_a_covariate_that_differs_is_judged_by_its_effect(name, change, result):
    survey, census = tables()
    fit = fitted(survey, census.assign(**{name: change(census[name])}))
    finding = found(COVARIATES, fit=fit)
    assert finding.result == result
    assert f"1 covariate: \u201c{name}\u201d" in finding.text


def test_the_chance_spread_of_a_rare_amount_raises_no_alarm():
    survey, census = tables()
    rng = np.random.default_rng(1)
    census["idle"] = rng.exponential(size=len(census)) * (rng.random(len(census)) < 0.02)
    fit = fitted(survey.assign(idle=census["idle"]), census)
    assert found(COVARIATES, fit=fit).result == "passed"


@pytest.mark.filterwarnings("ignore:In the sample, 'income' is")
def test_a_wrong_transformation_fails_and_its_cure_works():
    survey, census = tables(back=lambda t: np.maximum(10_000 * (t - 8.2), 300))
    wrong = fitted(survey, census, "log")
    gini = wrong.indicators("gini")["gini"]
    for check, result in [(REPLICATION, "failed"), (SHAPE, "caution")]:
        finding = found(check, gini, wrong)
        assert finding.result == result
        assert "Estimate the transformation" in finding.text
    assert fitted(survey, census).indicators("gini").verdict().status == "fit"


def test_heavy_tails_get_a_caution():
    fit = fitted(*tables(lambda rng, count: 0.5 * rng.standard_t(3, count).clip(-12, 12)), "log")
    assert found(SHAPE, fit=fit).result == "caution"
    assert "level \u201cunit\u201d" in found(SHAPE, fit=fit).text


def test_the_checks_survive_a_file_without_the_data(sound, tmp_path):
    sound.save(tmp_path / "fit.nc", data=False)
    loaded = sa.load(tmp_path / "fit.nc")
    for name in ("covariates", "levels"):
        pd.testing.assert_frame_equal(*(getattr(f.diagnostics(), name) for f in (loaded, sound)))
    assert found(REPLICATION, fit=loaded) == found(REPLICATION, fit=sound)
    assert len(loaded.plot.levels().axes) == 3


def test_the_report_of_a_poverty_map(sound):
    indicators = sound.indicators(["headcount", "gini"], line=8000)
    page = page_of(indicators, geometry=squares(range(60), "area"))
    of_each = ["Map of the estimates", "Map of the standard errors", "Against the direct estimates"]
    assert headings_of_plots(page) == [
        "Covariates in the survey and the census",
        "Residuals at each level",
        "Residuals",
        "Traces of the simulation",
        *of_each * 2,
    ]
    assert page.count(f"<strong>{COVARIATES}</strong>") == 1
    assert page.count(f"<strong>{REPLICATION}</strong>") == 2
    assert "60 estimates of the poverty rate below 8,000, by area" in page


def test_one_indicator_and_a_selection_can_be_reported_alone(sound, no_pictures):
    gini = sound.indicators("gini")["gini"].select(area=[3, 4])
    page = page_of(sound, estimates=gini)
    assert "2 estimates of the Gini coefficient" in page
    assert "Covariates in the survey and the census" in page
    assert "Fit to publish" in page


LARGE, TREND = "Groups with a large sample", "Areas against their covariates"
SPREAD = "Spread within areas"


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_one_wild_covariate_in_the_census_fails_the_national_gini(sound):
    survey, census = tables()
    assert found(LARGE, sound.indicators("gini", by="all")["gini"], sound).result == "passed"
    census.loc[1, "x"] = 50
    fit = fitted(survey, census, "log")
    assert found(LARGE, fit.indicators("gini", by="all")["gini"], fit).result == "failed"


def test_effects_that_follow_the_covariates_are_found_and_cured(sound):
    assert found(TREND, fit=sound).result == "passed"
    survey, census = tables()
    means = np.random.default_rng(1).normal(size=60)
    for table in (survey, census):
        table["x"] += means[table["area"]]
    survey["income"] *= np.exp(0.4 * means[survey["area"]])
    finding = found(TREND, fit=fitted(survey, census, "log"))
    assert finding.result == "caution"
    assert "understates" in finding.text
    for table in (survey, census):
        table["idle"] = means[table["area"]]
    assert found(TREND, fit=fitted(survey, census, "log")).result == "passed"


def test_unequal_spread_is_a_caution_for_inequality_alone(tmp_path):
    def errors(rng, count):
        return rng.normal(size=count) * np.exp(rng.normal(0, 0.25, 60)).repeat(400)

    fit = fitted(*tables(errors), "log")
    indicators = fit.indicators(["mean", "gini"])
    (reason,) = (each for each in indicators.verdict().reasons if each.startswith(SPREAD))
    assert reason.startswith(f"{SPREAD} (gini):")
    assert "too narrow" in reason
    # The log sds of 60 areas have an sd of 0.25, which they show with an error of about 0.03.
    assert fit._data.checks.patterns["spread_variance"] ** 0.5 == pytest.approx(0.25, abs=0.09)
    fit.save(tmp_path / "fit.nc", data=False)
    assert sa.load(tmp_path / "fit.nc")._data.checks.patterns == fit._data.checks.patterns


def test_heavy_tails_are_not_unequal_spread_and_get_no_other_transformation():
    fit = fitted(*tables(lambda rng, count: 0.5 * rng.standard_t(3, count).clip(-12, 12)))
    assert found(SPREAD, fit.indicators("gini")["gini"], fit).result == "passed"
    assert "stray codes" in found(SHAPE, fit=fit).text
    assert "box_cox" not in found(SHAPE, fit=fit).text


def test_a_spread_that_cannot_be_tested_is_listed():
    survey, census = (table[table["area"] < 6] for table in tables())
    indicators = fitted(survey, census, "log").indicators(["mean", "gini"])
    assert "differ in their spread" in indicators.verdict().caveat
    assert "spread" not in sa.Indicators(mean=indicators["mean"]).verdict().caveat


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_a_few_clusters_with_hardly_any_poor_do_not_fail_a_headcount():
    sample, census = (real_data(f"api/{name}.csv") for name in ("apiclus1", "apipop"))
    fit = sa.UnitModel(
        "api00 ~ stype + meals + ell",
        sa.Design(sample, weight="pw", psu="dnum"),
        area="cname",
        population=census[["cname", "stype", "meals", "ell"]],
        population_kind="units",
        transform="shifted_log",
    ).fit(chains=2, draws=500, seed=1)
    headcount = fit.indicators("headcount", line=550)["headcount"]
    assert headcount._indicator.freedom == 4
    assert found("Agreement with the survey", headcount, fit).result in ("passed", "note")


def test_several_groupings_are_published_together(sound, no_pictures):
    levels = sound.indicators("gini", by={"regions": "region", "nation": "all"})
    assert levels.summary().groupby("indicator").size().to_dict() == {
        "gini [nation]": 1,
        "gini [regions]": 6,
    }
    assert levels.verdict().status == "fit"
    assert "gini [nation]" in page_of(levels, title="Inequality")
    levels.export(file := io.BytesIO(), format="csv")
    assert file.getvalue().count(b"\n") == 8
    with refused("by={'region': 'region', 'all': 'all'}"):
        sound.indicators("gini", by=["region", "all"])


def test_the_headline_says_how_many_points_are_not_shared():
    estimates = {name: indicator(name, [0.3] * 3, 0.01) for name in ("mean", "gini")}
    estimates["ge2"] = indicator("ge2", [0.3] * 3, 0.015, facts=(0.3, 0.001, 0.31, 0.001))
    assert "1 of them for only some indicators" in sa.Indicators(estimates).verdict().headline


def test_a_printed_map_leaves_out_the_estimating_functions():
    census, sample = census_and_sample()
    fit = income_model(census, sample).fit(chains=2, draws=500, seed=1)
    assert fit.covariance_treatment
    assert fit.covariance_treatment not in repr(fit)


@pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
def test_the_correlated_residuals_of_tiny_samples_are_not_unequal_spread():
    census, sample = census_and_sample(areas=1500, households=40, sampled=3)
    effects = np.random.default_rng(1).normal(0, 0.6, 1500)
    sample["income"] = (sample["income"] + 1000) * np.exp(effects[sample["area"]])
    fit = income_model(census, sample, transform="log", method="unweighted").fit(
        chains=2, draws=300, seed=1
    )
    assert fit._data.checks.patterns["spread_p"] > 0.005
