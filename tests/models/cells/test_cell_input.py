import numpy as np
import pandas as pd
import polars as pl
import pytest

import smallarea as sa
from tests.block_support import quick_fit
from tests.cell_support import cell_model, poll
from tests.support import refused

SAMPLE, POPULATION = poll()


def changed(table, column, value, row=2):
    values = table[column].astype(object)
    values.iloc[row] = value
    return table.assign(**{column: values.infer_objects()})


@pytest.mark.parametrize(
    ("sample", "fragments"),
    [
        (changed(SAMPLE, "area", "zz"), ["'zz'", "'area'", "must cover"]),
        (changed(SAMPLE, "area", "A01 "), ["'A01 '", "'a01'", "case or spaces"]),
        (changed(SAMPLE, "sex", "F"), ["'F'", "'f'", "'sex'"]),
        (SAMPLE.astype({"age": str}), ["'age'", "text against numbers"]),
        (changed(SAMPLE, "sex", None), ["In the sample", "'sex' is missing", "row 2"]),
        (changed(SAMPLE, "x", np.nan), ["In the sample", "'x' is missing", "row 2"]),
        (changed(SAMPLE, "y", 2), ["'y' must be 0 or 1", "row 2"]),
        (changed(SAMPLE, "w", -1), ["'w' is negative", "row 2"]),
        (changed(SAMPLE, "w", np.nan), ["'w' is missing", "row 2"]),
        (SAMPLE.assign(w=0), ["'w' is zero throughout"]),
        (SAMPLE.assign(w=3), ["'w' is constant", "weight_term=None"]),
        (SAMPLE.assign(y=np.nan), ["'y' is missing throughout"]),
    ],
)
def test_a_bad_sample_is_refused(sample, fragments):
    with refused(*fragments):
        cell_model(sample, POPULATION, weight="w")


@pytest.mark.parametrize(
    ("population", "fragments"),
    [
        (pd.concat([POPULATION, POPULATION[1:2]]), ["duplicate cells", "('a00', 'f', 1)"]),
        (changed(POPULATION, "size", -5), ["In the population", "'size' is negative", "row 2"]),
        (changed(POPULATION, "size", np.nan), ["'size' is missing", "row 2"]),
        (
            POPULATION.assign(size=POPULATION["size"] * (POPULATION["area"] != "a04")),
            ["'a04'", "zero throughout"],
        ),
        (
            POPULATION.rename(columns={"x": "X"}),
            ["'mrp'", "'x'", "Did you mean 'X'", "'synthetic'"],
        ),
        (changed(POPULATION, "x", np.nan), ["In the population", "'x' is missing", "row 2"]),
        (POPULATION.drop(columns="sex"), ["In the population", "'sex'"]),
    ],
)
def test_a_bad_population_is_refused(population, fragments):
    with refused(*fragments):
        cell_model(SAMPLE, population)


@pytest.mark.parametrize(
    ("family", "column", "value", "fragment"),
    [
        ("gamma", "y", 0, "must be positive"),
        ("poisson", "y", -1, "but is -1"),
        ("negative_binomial", "y", 1.5, "but is 1.5"),
        ("binomial", "y", 9, "at most its trials"),
        ("binomial", "amount", 7.5, "not a whole number"),
        ("poisson", "amount", -1, "'amount' is negative"),
        ("normal", "y", "high", "'high'"),
        ("normal", "y", 1e200, "small enough"),
    ],
)
def test_an_outcome_outside_its_family_is_refused(family, column, value, fragment):
    sample, population = poll(family)
    with refused(fragment, "row 2"):
        cell_model(changed(sample, column, value), population, family=family)


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        ({"formula": "y ~ log(w)", "weight": "w"}, "both in the formula and in weight="),
        ({"formula": "y ~ y"}, "both sides"),
        ({"estimator": "bias_corrected"}, "needs the survey weights"),
        ({"weight_term": "log"}, "needs the survey weights"),
        ({"estimator": "weighted"}, "needs the survey weights"),
        ({"within_cells": "median"}, "'spread'"),
        ({"enumerated": "no"}, "True or False"),
        ({"estimator": "best"}, "'synthetic'"),
        ({"family": "logistic"}, "'bernoulli'"),
        ({"trials": "amount"}, "family='binomial'"),
        ({"exposure": "amount"}, "family='poisson'"),
        ({"area": ["area", "region"]}, "name of one column"),
        ({"cells": []}, "cells takes the names"),
        ({"cells": ["area", "sex"]}, "or the area's"),
        ({"cells": "sex"}, "duplicate cells"),
        ({"size": "age"}, "defines the cells"),
        ({"rescale": "no"}, "True or False"),
        ({"effects": [sa.IID(["sex", "age", "area"])]}, "already has"),
        ({"effects": [sa.IID("amount")]}, "needs the column 'amount'"),
        ({"formula": "y ~ w"}, "needs the column 'w'"),
    ],
)
def test_a_bad_option_is_refused(options, fragment):
    with refused(fragment):
        cell_model(SAMPLE, POPULATION, **options)


def test_a_zero_weight_is_valid_unless_its_logarithm_is_needed():
    sample = SAMPLE.assign(w=SAMPLE["w"] * (SAMPLE["area"] != "a00"))
    summary = quick_fit(cell_model(sample, POPULATION, weight="w")).estimates.summary()
    assert summary.loc["a00", "share_sampled"] == 0 < summary.loc["a00", "estimate"]
    with refused("needs positive weights"):
        cell_model(sample, POPULATION, weight="w", weight_term="log")


def test_the_synthetic_estimator_needs_no_covariate_of_the_population():
    options = {"estimator": "synthetic", "effects": [sa.IID("region")]}
    full, bare = (
        quick_fit(cell_model(SAMPLE, table, "y ~ x + w", **options)).estimates.draws
        for table in (POPULATION, POPULATION.drop(columns=["x", "region"]))
    )
    np.testing.assert_array_equal(full, bare)


def test_empty_cells_are_valid_and_absent_ones_count_as_empty():
    is_empty = POPULATION["age"] == 0
    listed = POPULATION.assign(
        size=POPULATION["size"] * ~is_empty, x=POPULATION["x"].mask(is_empty)
    )
    assert (
        len(quick_fit(cell_model(SAMPLE, listed, "y ~ x + C(age)", estimator="mrp")).domain("age"))
        == 2
    )
    is_first = (POPULATION[["area", "sex", "age"]] == SAMPLE.loc[0, ["area", "sex", "age"]]).all(
        axis=1
    )
    zero = quick_fit(cell_model(SAMPLE, POPULATION.assign(size=POPULATION["size"] * ~is_first)))
    with pytest.warns(sa.DataWarning, match="has no row for area by sex by age"):
        absent = quick_fit(cell_model(SAMPLE, POPULATION[~is_first]))
    np.testing.assert_array_equal(zero.estimates.draws, absent.estimates.draws)


@pytest.mark.parametrize(("values", "counted"), [(["No", "Yes"], "'Yes'"), ([False, True], "True")])
def test_words_and_booleans_are_outcomes(values, counted):
    worded = SAMPLE.assign(y=np.array(values)[SAMPLE["y"]])
    fit = quick_fit(cell_model(pl.from_pandas(worded), pl.from_pandas(POPULATION)))
    np.testing.assert_array_equal(
        fit.estimates.draws, quick_fit(cell_model(SAMPLE, POPULATION)).estimates.draws
    )
    assert fit.counted == counted
    assert f"counting {counted}" in repr(fit)


def test_respondents_without_an_outcome_are_counted():
    with pytest.warns(sa.DataWarning, match="Of 150 respondents, 1 lack 'y'"):
        model = cell_model(changed(SAMPLE, "y", np.nan), POPULATION)
    assert "149 respondents" in repr(model)


def test_a_column_named_cell_can_have_an_effect():
    sample, population = (table.rename(columns={"age": "cell"}) for table in (SAMPLE, POPULATION))
    fit = quick_fit(cell_model(sample, population, cells=["sex", "cell"], effects=[sa.IID("cell")]))
    assert list(fit.effects) == ["area", "cell", "area:sex:cell"]


def test_an_area_covariate_on_two_scales_is_a_warning():
    with pytest.warns(sa.DataWarning, match="'region' has one value in the sample.*'a01', 'a03'"):
        cell_model(SAMPLE, POPULATION.assign(region=100 * POPULATION["region"]), "y ~ region")


@pytest.mark.parametrize(
    ("family", "formula", "outcome", "term"),
    [
        ("bernoulli", "y ~ x", lambda table: table["x"] > 0.5, "'x'"),
        (
            "bernoulli",
            "y ~ sex + x",
            lambda table: table["y"] * (table["sex"] == "f"),
            r"'sex\[T.m\]' can",
        ),
        ("bernoulli", "y ~ 1", 0, "'Intercept'"),
        (
            "poisson",
            "y ~ sex + x",
            lambda table: table["y"] * (table["sex"] == "f"),
            r"'sex\[T.m\]' can",
        ),
    ],
)
def test_separation_gives_a_finite_fit_and_a_warning(family, formula, outcome, term):
    sample, population = poll(family)
    arguments = sample.assign(y=outcome), population, formula, family
    with pytest.warns(sa.DataWarning, match=f"perfect separation: .*{term}"):
        fit = cell_model(*arguments).fit(seed=1)
    assert fit.parameters.summary()["estimate"].abs().max() < 20
    with refused("separation", "Flat()"):
        cell_model(*arguments, priors=sa.Priors(coefficients=sa.Flat())).fit(seed=1)


def test_overdispersed_counts_are_a_warning_under_the_poisson():
    with pytest.warns(sa.DataWarning, match="negative_binomial"):
        quick_fit(cell_model(*poll("negative_binomial"), family="poisson"))


def test_the_intraclass_correlation_needs_weights():
    with refused("weights that vary"):
        cell_model(SAMPLE, POPULATION).weight_icc()


def test_overdispersed_successes_are_a_warning():
    rng = np.random.default_rng(0)
    sample = SAMPLE.assign(amount=100, y=rng.binomial(100, rng.beta(8, 8, len(SAMPLE))))
    with pytest.warns(sa.DataWarning, match="as much as family='binomial' allows"):
        quick_fit(cell_model(sample, POPULATION, family="binomial"))


def test_a_term_that_depends_on_other_rows_is_refused():
    with refused("x.mean()", "center(x)"):
        cell_model(SAMPLE, POPULATION, "y ~ I(x - x.mean())")
    plain, centred = (
        quick_fit(cell_model(SAMPLE, POPULATION, formula), draws=4).estimates.draws
        for formula in ("y ~ x", "y ~ center(x)")
    )
    np.testing.assert_allclose(plain, centred, rtol=1e-4)


@pytest.mark.parametrize("options", [{"formula": "y ~ C(region)"}, {"effects": [sa.IID("region")]}])
def test_categories_that_the_tables_swap_are_a_warning(options):
    with pytest.warns(sa.DataWarning, match="'region' has one value in the sample"):
        cell_model(SAMPLE.assign(region=1 - SAMPLE["region"]), POPULATION, **options)


def test_a_respondents_covariate_is_a_warning_where_its_mean_does_not_serve():
    rng, (sample, population) = np.random.default_rng(0), poll(count=1000)
    owns = rng.random(1000) < 0.3
    tables = (
        sample.assign(owns=1.0 * owns, y=rng.random(1000) < np.where(owns, 0.3, 0.02)),
        population.assign(owns=0.3),
    )
    with pytest.warns(sa.DataWarning, match="predicting at their means biases"):
        quick_fit(cell_model(*tables, "y ~ owns", within_cells="mean"))
    quick_fit(cell_model(*tables, "y ~ owns"))
    with pytest.warns(sa.DataWarning, match=r"'log1p\(owns\)' varies within cells"):
        cell_model(*tables, "y ~ log1p(owns)", family="normal")
    quick_fit(cell_model(*tables, "y ~ sex * owns", family="normal"))
