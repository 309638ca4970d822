"""How an area model chooses its family and link, says so, and refuses what it cannot read."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from bench import surveys
from bench.survey_validation import direct_of, from_design
from tests.support import all_draws, refused

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
QUICK = {"seed": 1, "chains": 2, "draws": 200}


def people(kind):
    rng, area = np.random.default_rng(0), np.repeat(range(30), 40)
    event = rng.random(1200) < 0.05 + area / 200
    y = {
        "share": event,
        "percentage": 100.0 * event,
        "income": rng.lognormal(10, 1, 1200),
        "age": rng.uniform(18, 80, 1200),
        "spending": event * (area > 0) * rng.lognormal(8, 1, 1200),
        "change": rng.normal(size=1200),
    }
    return pd.DataFrame({"id": area, "y": y[kind], "w": rng.uniform(1, 3, 1200)})


def direct(kind):
    return sa.Design(people(kind), weight="w").mean("y", by="id")


def published(kind):
    return (
        direct(kind).table.rename(columns={"estimate": "y"}).reset_index()[["id", "y", "se", "n"]]
    )


def model_of(table, **options):
    return sa.AreaModel(
        "y ~ 1", table, area="id", **{"se": "se", "n": "n", "link": "auto"} | options
    )


@pytest.mark.parametrize(
    ("kind", "family", "link", "words"),
    [
        ("share", "binomial", "logit", "shares"),
        ("percentage", "binomial", "logit", "as percentages,"),
        ("income", "gamma", "log", "positive amounts"),
        ("age", "gamma", "log", "positive amounts"),
        ("spending", "poisson", "log", "some are zero"),
        ("change", "normal", "identity", "can be negative"),
    ],
)
def test_a_design_and_its_table_get_the_same_choice(kind, family, link, words):
    for model in (
        sa.AreaModel.from_direct("~ 1", direct(kind), link="auto"),
        model_of(published(kind)),
    ):
        assert (model.family, model.link) == (family, link)
        assert words in repr(model)


@pytest.mark.parametrize(
    ("options", "family", "link", "is_pooled"),
    [
        ({}, "normal", "identity", True),
        ({"link": "logit"}, "binomial", "logit", True),
        ({"link": "log"}, "poisson", "log", True),
        ({"family": "binomial"}, "binomial", "logit", True),
        ({"covariance": "diagonal", "link": "logit"}, "binomial", "logit", True),
        ({"family": "normal", "link": "auto"}, "normal", "logit", False),
        ({"covariance": "shrunk"}, "normal", "identity", False),
        ({"covariance": "full", "link": "logit"}, "normal", "logit", False),
        ({"variance_model": sa.SmoothedVariance("~ 1")}, "normal", "identity", False),
    ],
)
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_what_is_named_keeps_its_meaning(options, family, link, is_pooled):
    model = sa.AreaModel.from_direct("~ 1", direct("share"), **options)
    assert (model.family, model.link, "pooled" in repr(model)) == (family, link, is_pooled)


def test_percentages_are_shares_in_other_units():
    shares, percentages = (
        model_of(published(kind)).fit(**QUICK) for kind in ("share", "percentage")
    )
    np.testing.assert_allclose(percentages.estimates.draws, 100 * shares.estimates.draws, rtol=1e-5)
    first, second = (each.estimates.summary()["smoothed_se"] for each in (shares, percentages))
    np.testing.assert_allclose(second, 100 * first, rtol=1e-5)


def test_percentages_under_one_are_told_from_shares():
    table = pd.DataFrame({"id": range(20), "y": np.linspace(0.2, 0.9, 20), "n": 5000})
    table["se"] = np.sqrt(table["y"] * (100 - table["y"]) / table["n"])
    assert "as percentages" in repr(model_of(table))


def test_without_respondents_only_a_name_tells_percentages_from_amounts():
    table, options = published("percentage"), {"area": "id", "se": "se", "family": "auto"}
    with refused("percentages or amounts", "n="):
        sa.AreaModel("y ~ 1", table, link="auto", **options)
    assert "as the link implies" in repr(sa.AreaModel("y ~ 1", table, link="logit", **options))
    assert "perhaps percentages" in repr(sa.AreaModel("y ~ 1", table, **options))
    named = sa.AreaModel(
        "poor_pct ~ 1", table.rename(columns={"y": "poor_pct"}), link="auto", **options
    )
    assert named.link == "logit"


@pytest.mark.parametrize(
    ("column", "value", "options", "fragments"),
    [
        ("y", 1.3, {}, ["'y'", "outside 0 to 1"]),
        ("y", -0.1, {}, ["'y'", "outside 0 to 1"]),
        ("y", 1.3, {"link": "identity"}, ["'y'", "outside 0 to 1"]),
        ("y", 1.3, {"family": "binomial"}, ["'y'", "between 0 and 1"]),
        *(("n", value, {}, ["'n'", "under 1"]) for value in (0, 0.5, -9, np.nan)),
        ("n", 40, {"effective_n": "n"}, ["Both n='n' and effective_n='n'"]),
    ],
)
def test_bad_rows_are_refused_by_id(column, value, options, fragments):
    table = published("share").astype({"n": float})
    table.loc[3, column] = value
    with refused(*fragments, "3"):
        model_of(table, **options)


def test_options_that_contradict_each_other_are_refused():
    with refused("n= and variance_model="):
        model_of(published("share"), variance_model=sa.SmoothedVariance("~ 1"))
    with refused("n= comes from direct"):
        sa.AreaModel.from_direct("~ 1", direct("share"), n="n")


def test_effective_sizes_choose_a_family_only_where_it_is_plain():
    options = {"area": "id", "family": "auto", "effective_n": "n"}
    assert sa.AreaModel("y ~ 1", published("share"), **options).family == "binomial"
    assert sa.AreaModel("y ~ 1", published("income"), **options).family == "gamma"
    with refused("depends on the family"):
        sa.AreaModel("y ~ 1", published("spending"), **options)


def test_outcomes_of_different_kinds_share_a_link_that_holds_both():
    table = published("share").merge(published("income"), on=["id", "n"])
    options = {"area": "id", "se": ["se_x", "se_y"], "n": "n", "link": "auto"}
    model = sa.AreaModel("y_x + y_y ~ 1", table, **options)
    summary = (
        model.fit(**QUICK).estimates.summary().groupby("outcome")[["estimate", "direct"]].mean()
    )
    assert (model.family, model.link) == ("poisson", "log")
    np.testing.assert_allclose(summary["estimate"], summary["direct"], rtol=0.05)


@pytest.mark.parametrize("variance_model", [None, sa.SmoothedVariance("~ 1")])
@pytest.mark.filterwarnings("ignore:The covariance of")
def test_a_published_count_of_zero_gets_a_variance(variance_model):
    rng = np.random.default_rng(0)
    counts = np.append(0, rng.integers(50, 600, 19))
    table = pd.DataFrame(rng.normal(counts, 2 * np.sqrt(counts), (80, 20)).T).add_prefix("r")
    options = {"replicates": list(table), "replicate_method": "successive_difference"}
    given = sa.DomainEstimates.from_replicates(
        table.assign(id=range(20), y=counts), "y", area="id", **options
    )
    model = sa.AreaModel.from_direct("~ 1", given, link="log", variance_model=variance_model)
    zero = model.fit(**QUICK).estimates.summary().loc[0]
    assert zero["direct_se"] == 0 < zero["smoothed_se"]


def test_a_value_dependent_variance_drops_correlations_that_do_not_matter():
    sample = people("share").assign(stratum=np.arange(1200) % 3)
    given = sa.Design(sample, weight="w", strata="stratum").mean("y", by="id")
    smoothing = sa.ValueDependentVariance("~ 1")
    model = sa.AreaModel.from_direct("~ 1", given, link="logit", variance_model=smoothing)
    assert "too weakly correlated" in model.covariance_treatment


@pytest.mark.long
def test_the_choice_is_printed_saved_and_reported(tmp_path):
    survey = surveys.prevalence()
    fit = from_design(survey, link="auto").fit(**QUICK)
    fit.save(tmp_path / "fit.nc")
    loaded = sa.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(all_draws(loaded), all_draws(fit))
    pd.testing.assert_frame_equal(loaded.loo().pointwise, fit.loo().pointwise)
    np.testing.assert_allclose(
        loaded.estimates.summary()["direct_se"], direct_of(survey).table["se"]
    )
    loaded.report(tmp_path / "report.html")
    for text in (str(loaded), (tmp_path / "report.html").read_text()):
        assert "So the family is binomial, with the logit link." in text


@pytest.mark.parametrize(("spread", "family"), [(1.0, "gamma"), (None, "binomial")])
def test_how_errors_grow_tells_skewed_amounts_from_a_dense_samples_percentages(spread, family):
    """As percentages, the first have a design effect near one, and the second of a half."""
    y = np.linspace(25, 75, 40)
    se = y * spread if spread else np.sqrt(y * (100 - y) / 2)
    noise = np.random.default_rng(0).lognormal(0, 0.1, 40)
    table = pd.DataFrame({"id": range(40), "y": y, "se": noise * se / np.sqrt(200), "n": 200})
    assert model_of(table).family == family


@pytest.mark.parametrize("value", [104, -9])
def test_a_percentage_outside_its_range_is_refused(value):
    table = published("percentage")
    table.loc[3, "y"] = value
    with refused("'y'", "outside 0 to 100 for id 3"):
        model_of(table)
