"""Reading a categorical outcome."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.category_support import LABELS, QUICK, model, tables

POLL, POPULATION = tables(200)
CODES = POLL["y"].map({"low": 1, "mid": 2, "high": 10})
both = pytest.mark.parametrize("kind", ["cell", "unit"])


def described(y, family="ordinal", kind="cell", **options):
    return repr(model(kind, POLL.assign(y=y), POPULATION, family, **{"categories": None} | options))


@both
def test_an_order_is_never_guessed_from_text(kind):
    for y in (POLL["y"], POLL["y"].astype("category"), CODES.astype(str)):
        with pytest.raises(sa.InputError, match=r"order.*categories="):
            described(y, kind=kind)


def test_the_order_comes_from_the_option_the_type_or_the_numbers():
    stated = "('low' < 'mid' < 'high')"
    assert stated in described(POLL["y"], categories=np.array(LABELS))
    assert stated in described(pd.Categorical(POLL["y"], LABELS, ordered=True))
    assert "(1 < 2 < 3)" in described(CODES.clip(upper=3).astype(float))
    assert "('10' < '2' < '1')" in described(CODES, categories=["10", "2", "1"])
    assert "('high', 'low', 'mid')" in described(POLL["y"], "categorical")


@both
@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (POLL["y"], {"categories": ["low", "Mid", "high"]}, "'mid', which categories= lacks.*case"),
        (POLL["y"], {"categories": [*LABELS, "low"]}, "'low' twice"),
        (POLL["y"], {"categories": set(LABELS)}, "takes a list"),
        (POLL["y"], {"categories": [*LABELS, None]}, "none can be missing"),
        (POLL["y"], {"trials": "psu"}, "trials= is for"),
        ("low", {"categories": LABELS}, "'low' for everyone"),
        (None, {}, "missing throughout"),
        (np.arange(200) / 7, {}, "200 categories.*family='normal'"),
        ([["low", "mid"]] * 200, {}, "holds lists"),
    ],
)
def test_bad_outcomes_are_named(kind, y, options, message):
    with pytest.raises(sa.InputError, match=message):
        described(y, "categorical", kind, **options)


@both
def test_other_families_point_to_these(kind):
    for family in ("bernoulli", "normal"):
        with pytest.raises(sa.InputError, match="family='categorical' or 'ordinal'"):
            described(POLL["y"], family, kind)
    with pytest.raises(sa.InputError, match="categories= is for"):
        described(CODES, "normal", kind, categories=[1, 2, 10])


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("cell", {"rescale": False}, "would not add up"),
        ("unit", {"collapse": 5}, "collapse= does not go"),
        ("unit", {"unit_effect": True, "method": "unweighted"}, "unit_effect= does not go"),
        ("unit", {"transform": "log"}, "does not go"),
    ],
)
def test_options_that_need_one_mean_are_refused(kind, options, message):
    with pytest.raises(sa.InputError, match=message):
        described(POLL["y"], "categorical", kind, **options)


def test_area_means_are_too_little():
    means = pd.DataFrame({"area": range(8), "sex": 0.5, "size": 1000})
    with pytest.raises(sa.InputError, match="population_kind='cells'"):
        model("unit", POLL.assign(sex=1.0 * (POLL["sex"] == "m")), means, population_kind="means")


@pytest.mark.parametrize(
    ("y", "family", "message"),
    [
        (CODES, "ordinal", "runs from 1 to 2, and also has 10"),
        (POLL["y"].mask(POLL.index < 3, "Low "), "categorical", "'Low ', 'low'"),
        (POLL["y"].mask(POLL.index < 3, " "), "categorical", "3 lack 'y'"),
    ],
)
def test_doubtful_codes_get_a_warning(y, family, message):
    with pytest.warns(sa.DataWarning, match=message):
        described(y, family)


@pytest.mark.parametrize("family", ["categorical", "ordinal"])
def test_a_category_that_nobody_chose_is_small_and_named(family):
    with pytest.warns(sa.DataWarning, match="Nobody.*'never'"):
        built = model("cell", POLL, POPULATION, family, categories=["low", "never", *LABELS[1:]])
    fit = built.fit(**QUICK)
    share = fit.estimates.aggregate().summary().loc["never"]
    assert share["direct"] == 0 or np.isnan(share["direct"])
    assert 0 < share["estimate"] < 3 / len(POLL)  # the rule of three
    assert "'never'" in str(fit.verdict())


@pytest.mark.parametrize("family", ["categorical", "ordinal"])
def test_flat_priors_are_refused_where_a_covariate_separates_the_answers(family):
    priors = sa.Priors(coefficients=sa.Flat())
    described(POLL["y"], family, categories=LABELS, priors=priors)
    with pytest.raises(sa.InputError, match=r"perfect separation.*sex"):
        described(
            POLL["y"].mask(POLL["sex"] == "m", "low"), family, categories=LABELS, priors=priors
        )
