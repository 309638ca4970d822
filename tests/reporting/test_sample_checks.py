"""Each check of the sample fires where it should, names a cure that works, and is shared."""

import io
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from bench import surveys
from bench import verdict_surveys as kinds
from bench.verdict_surveys import AUTO, KNOWN, UNWEIGHTED, WITH_N, by_cell, by_unit, from_table
from bench.verdict_validation import LAX
from smallarea.jobs import in_keys
from tests.reporting.support import found, page_of, quick
from tests.storage.kinds import SAVED

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.DataWarning")

EVERY_MODEL = pytest.mark.parametrize("model_of", [AUTO, by_unit, by_cell])
FOLLOWING = "Errors that follow the estimates"


def reasons(fit):
    return {reason.split(":")[0]: reason for reason in fit.verdict(cv_limits=LAX).reasons}


def with_outcome(survey, y):
    return replace(survey, sample=survey.sample.assign(y=y))


@EVERY_MODEL
def test_nonresponse_is_judged_by_its_size_in_every_model(model_of, tmp_path):
    survey = kinds.scores(0, areas=20, n=50, spread=0)
    y = survey.sample["y"]
    with pytest.warns(sa.DataWarning, match="1 lack 'y'"):
        fit = quick(model_of(with_outcome(survey, y.mask(y.index == 0))))
    fit.save(tmp_path / "fit.nc", data=False)
    for each in (fit, sa.load(tmp_path / "fit.nc")):
        assert (found("Nonresponse", fit=each).result, reasons(each)) == ("note", {})
    many = y.index % 5 < 2
    said = reasons(quick(model_of(with_outcome(survey, y.mask(many)))))
    assert f"{many.sum()} of {len(y):,} sampled units (40.0%)" in said.pop("Nonresponse")
    assert not said


def test_variances_with_one_degree_of_freedom():
    survey = kinds.two_psus(0)
    reason = reasons(quick(KNOWN(survey)))["Degrees of freedom"]
    assert "as little as 70%" in reason
    assert "family='auto'" in reason
    assert 'model.family = "auto"' in in_keys(reason)
    assert found("Degrees of freedom", fit=quick(AUTO(survey))).result == "passed"


def test_a_table_betrays_its_few_degrees_of_freedom():
    fit = quick(from_table(kinds.two_psus(0)))
    assert "about 1 degree of" in reasons(fit)["Degrees of freedom"]


@pytest.mark.parametrize(("freedom", "result"), [(1, "caution"), (1000, "passed")])
def test_noisy_errors_show_in_the_residuals_of_a_bare_table(freedom, result):
    rng = np.random.default_rng(0)
    se = 3 * np.sqrt(rng.chisquare(freedom, 500) / freedom)
    table = pd.DataFrame({"id": range(500), "y": rng.normal(50, np.hypot(2, 3), 500), "se": se})
    fit = quick(sa.AreaModel("y ~ 1", table, area="id", se="se"))
    assert found("Noisy standard errors", fit=fit).result == result


@pytest.mark.parametrize("model_of", [by_unit, by_cell])
def test_a_share_alone_gives_the_residuals_no_trend(model_of):
    assert not reasons(quick(model_of(kinds.votes(0), family="bernoulli")))


@pytest.mark.parametrize("seed", range(3))
def test_an_areas_shared_effect_gives_its_periods_no_trend(seed):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"area": np.arange(12_000) % 40, "year": rng.integers(0, 4, 12_000)})
    people["y"] = rng.binomial(1, 0.12 * rng.lognormal(0, 0.3, 40)[people["area"]])
    direct = sa.Design(people).mean("y", by=["area", "year"])
    fit = quick(sa.AreaModel.from_direct("~ 1", direct, link="auto", time="year"))
    assert found("Trend of the residuals", fit=fit).result == "passed"


def test_small_areas_that_lie_above_the_rest():
    survey, check = kinds.high_small_areas(0), "Trend of the residuals"
    assert "lie above the model" in reasons(quick(AUTO(survey)))[check]
    direct = sa.Design(survey.sample, weight="weight").mean("y", by="area")
    assert not reasons(
        quick(sa.AreaModel.from_direct("~ x + log(n)", direct, survey.areas, link="auto"))
    )


@pytest.mark.parametrize("model_of", [AUTO, by_unit])
def test_too_few_psus_for_any_model(model_of):
    survey = kinds.in_clusters(0, psus=1)
    split = survey.sample["psu"] + 100 * ((survey.sample.index < 60) & (survey.sample.index % 2))
    fit = quick(model_of(replace(survey, sample=survey.sample.assign(psu=split))))
    assert "4 degrees of freedom in all" in reasons(fit)["Degrees of freedom"]


@pytest.mark.parametrize("model_of", [KNOWN, from_table, kinds.by_block])
def test_errors_that_follow_their_estimates(model_of):
    with pytest.warns(sa.DataWarning, match="rise with the estimates"):
        model = model_of(surveys.prevalence(0))
    assert "too low" in reasons(quick(model))[FOLLOWING]
    assert found(FOLLOWING, fit=quick(model_of(kinds.votes(0)))).result == "passed"


def test_the_cure_for_a_table_is_named_and_works():
    survey = surveys.prevalence(0)
    assert {"n", "family"} <= set(reasons(quick(from_table(survey)))[FOLLOWING].options)
    assert not reasons(quick(WITH_N(survey)))


def test_few_events_in_each_area_matter_only_to_known_variances():
    survey = surveys.rare(0)
    assert "too few for its own standard error" in reasons(quick(KNOWN(survey)))["Few events"]
    assert found("Few events", fit=quick(AUTO(survey))).result == "passed"


@pytest.mark.parametrize(
    "model_of", [AUTO, partial(by_unit, family="bernoulli"), partial(by_cell, family="bernoulli")]
)
def test_few_events_in_the_whole_sample(model_of):
    survey = kinds.scores(0, areas=20, n=30, spread=0)
    fit = quick(model_of(with_outcome(survey, 1 * (survey.sample.index % 100 == 0))))
    assert "is 6 in the whole sample" in reasons(fit)["Few events"]


@EVERY_MODEL
def test_a_code_for_refusal_among_yes_and_no(model_of, tmp_path):
    survey = kinds.votes(0, n=30)
    y = survey.sample["y"]
    quick(model_of(with_outcome(survey, y.mask(y.index % 100 == 0, 9)))).save(tmp_path / "fit.nc")
    assert "some are 9." in reasons(sa.load(tmp_path / "fit.nc"))["Stray codes"]


def test_pooled_errors_in_the_wrong_units():
    survey = kinds.votes(0)
    table = sa.Design(survey.sample, weight="weight").mean("y", by="area").table.reset_index()
    options = {"area": "area", "se": "se", "n": "n", "link": "auto"}
    fit = quick(sa.AreaModel("y ~ 1", table.assign(y=100 * table["estimate"]), **options))
    assert "Units of the errors" in reasons(fit)


def test_inflated_smoothed_errors_do_not_excuse_a_gap():
    fit = quick(AUTO(kinds.scores(0)))
    moved, direct = fit.estimates.benchmark(55), fit.estimates._direct
    moved._direct = replace(direct, modelled_covariance=100 * direct.modelled_covariance)
    assert found("Agreement with the survey", moved).result == "caution"


def test_skewness():
    assert "family='auto'" in reasons(quick(KNOWN(surveys.income(0))))["Skewness"]
    assert "Skewness" not in reasons(quick(AUTO(surveys.income(0))))
    assert found("Skewness", fit=quick(KNOWN(kinds.scores(0)))).result == "passed"


@pytest.mark.parametrize(
    ("ignoring", "using", "cure"),
    [(UNWEIGHTED, by_unit, "method"), (partial(by_cell, estimator="mrp"), by_cell, "estimator")],
)
def test_informative_weights(ignoring, using, cure):
    survey = kinds.informative(0)
    assert cure in reasons(quick(ignoring(survey)))["Informative weights"].options
    assert not reasons(quick(using(survey)))
    assert found("Informative weights", fit=quick(ignoring(kinds.scores(0)))).result == "passed"


def test_ignored_clusters():
    survey = kinds.in_clusters(0)
    assert "method='efgl'" in reasons(quick(UNWEIGHTED(survey)))["Clusters"]
    assert not reasons(quick(by_unit(survey)))
    unclustered = kinds.in_clusters(0, correlation=0)
    assert found("Clusters", fit=quick(UNWEIGHTED(unclustered))).result == "passed"


@pytest.mark.parametrize("model_of", [AUTO, by_unit])
def test_small_areas_that_vary_more(model_of):
    check = "Spread of the residuals"
    assert "effects" in reasons(quick(model_of(kinds.varied_small_areas(0))))[check].options
    assert found(check, fit=quick(model_of(kinds.scores(0, spread=1)))).result == "passed"


def test_student_effects_cure_outliers_and_name_them():
    survey = kinds.scores(0, areas=60)
    survey = with_outcome(survey, survey.sample["y"] + 40 * (survey.sample["area"] == 7))
    assert "area_effect='student'" in reasons(quick(AUTO(survey)))["Outlying areas"]
    fit = quick(AUTO(survey, area_effect="student"))
    assert not reasons(fit)
    assert "there: 7." in found("Unusual areas", fit=fit).text


def test_a_quantity_near_zero_is_not_judged_by_its_cvs():
    fit = quick(AUTO(kinds.scores(0, level=0)))
    assert (fit.estimates.summary()["cv"] > 0.3).mean() > 0.5
    assert fit.verdict().status == "fit"
    positive = quick(AUTO(kinds.scores(0)))
    assert positive.verdict(cv_limits=(0.001, 0.002)).status == "unfit"


def test_a_green_verdict_says_what_was_not_checked():
    survey = kinds.scores(0, areas=20)
    fit = quick(from_table(survey))
    verdict = fit.verdict()
    assert (verdict.status, verdict.reasons) == ("fit", ())
    assert {"errors of measurement", "nonresponse", "skewness"} <= set(verdict.unchecked)
    assert str(verdict) == f"{verdict.headline}\n{verdict.caveat}"
    for page in (page_of(fit), verdict._repr_html_()):
        assert "Not checked: whether the survey" in page
    assert not {"nonresponse", "skewness"} & set(quick(KNOWN(survey)).verdict().unchecked)
    assert "clustering" in quick(by_cell(survey)).verdict().unchecked
    workbook = io.BytesIO()
    fit.estimates.export(workbook, format="xlsx")
    pytest.importorskip("openpyxl")
    assert "errors of measurement" in pd.read_excel(workbook, "About").to_csv()


@pytest.mark.parametrize(
    ("draw", "model_of"),
    [(surveys.rare, KNOWN), (kinds.in_clusters, UNWEIGHTED), (surveys.prevalence, kinds.by_block)],
)
def test_a_loaded_fit_gives_the_same_cautions_in_a_jobs_words(draw, model_of, tmp_path):
    fit = quick(model_of(draw(0)))
    fit.save(tmp_path / "fit.nc", data=False)
    before, after = fit.verdict(), sa.load(tmp_path / "fit.nc").verdict()
    assert [*map(in_keys, after.reasons)] == [*map(in_keys, before.reasons)] != [*before.reasons]
    assert after.unchecked == before.unchecked


def test_a_released_file_says_that_its_sample_was_not_checked():
    assert "the sample itself" in sa.load(SAVED / "format-1" / "area.nc").verdict().caveat


def test_areas_that_are_known_exactly():
    rng, counts = np.random.default_rng(0), np.r_[[10] * 12, [200] * 18]
    people = pd.DataFrame({"area": np.arange(30).repeat(counts)})
    people["y"] = rng.normal(50 + rng.normal(0, 3, 30)[people["area"]], 10)
    design = sa.Design(people.groupby("area").head(10))
    options = {"population": people[["area"]], "population_kind": "units", "method": "unweighted"}
    fit = quick(sa.UnitModel("y ~ 1", design, area="area", **options))
    assert (fit.estimates.summary()["sd"][:12] < 1e-9).all()
    assert fit.report(io.BytesIO()).reasons == ()
