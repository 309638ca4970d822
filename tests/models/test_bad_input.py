"""Each refusal names the column, the ids and the remedy."""

import numpy as np
import pytest

import smallarea as sa
from tests.support import area_model, refused, small_table


@pytest.mark.parametrize(
    ("column", "value", "fragments"),
    [
        ("id", "001", ["'id' has duplicate ids: '001'", "Keep one row"]),
        ("id", None, ["'id' has missing ids, in rows 4", "Give each row an id"]),
        ("id", " ", ["'id' has missing ids, in rows 4"]),
        ("x", np.nan, ["covariate 'x' is missing", "'005'", "fill it in"]),
        ("x", np.inf, ["'x' is infinite", "'005'"]),
        ("x", "n/a", ["'x' must hold numbers", "'n/a'", "'005'", "C(x)"]),
        ("y", "1,200", ["'y' must hold numbers", "'1,200'", "'005'", "to_numeric"]),
        ("y", -np.inf, ["'y' is infinite", "'005'"]),
        ("y", 1e200, ["'y'", "too large or small", "'005'"]),
        ("se", -1.0, ["'se' is negative", "'005'", "SmoothedVariance"]),
        ("se", 0.0, ["'se' is zero", "'005'", "SmoothedVariance"]),
        ("se", np.nan, ["'se' is missing", "'005'", "SmoothedVariance"]),
        ("se", "*****", ["'se' must hold numbers", "'005'"]),
        ("se", 1e-200, ["too large or small", "'005'"]),
        ("pop", np.nan, ["'pop' is missing", "'005'"]),
        ("pop", -5, ["'pop' is negative", "'005'"]),
        ("pop", 0, ["'pop' is zero", "'005'", "leave those rows out"]),
        ("state", None, ["'state' is missing", "'005'"]),
    ],
)
def test_a_bad_cell(table, column, value, fragments):
    table[column] = [value if row == 4 else old for row, old in enumerate(table[column])]
    with refused(*fragments):
        area_model(table, size="pop", kind="total", effects=[sa.IID("state")])


@pytest.mark.parametrize(
    ("options", "fragments"),
    [
        ({"link": "probit"}, ["link='probit'", "'logit'"]),
        ({"link": "undercount"}, ["size="]),
        ({"size": "pop"}, ["kind='total'", "kind='mean'"]),
        ({"kind": "sum"}, ["kind='sum'"]),
        ({"se": None}, ["exactly one", "none"]),
        ({"se": "se", "variance": "se"}, ["se and variance"]),
        ({"se": "SE"}, ["'SE'", "Did you mean 'se'"]),
        ({"se": np.ones(12)}, ["name of a column"]),
        ({"moe": "se"}, ["moe_level=0.90"]),
        ({"moe": "se", "moe_level": 90}, ["between 0 and 1"]),
        ({"effects": ["state"]}, ["IID('state')"]),
        ({"effects": [sa.IID("id")]}, ["already has", "'id'"]),
        ({"effects": [sa.IID("county")]}, ["'county'", "lacks"]),
        ({"priors": sa.Flat()}, ["Priors("]),
        ({"priors": sa.Priors(coefficients={"z": sa.Flat()})}, ["'z'", "'Intercept', 'x'"]),
        ({"priors": sa.Priors(sd={"state": sa.Flat()})}, ["'state'", "lacks"]),
        ({"priors": sa.Priors(sd={"id": sa.Flat()}, variance={"sd(id)": sa.Flat()})}, ["twice"]),
        ({"variance_model": "gvf"}, ["SmoothedVariance"]),
        ({"variance_model": sa.ValueDependentVariance()}, ["log, logit or undercount"]),
    ],
)
def test_a_bad_option(table, options, fragments):
    with refused(*fragments):
        area_model(table, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sa.Normal(0, 0),
        lambda: sa.Normal(np.nan, 1),
        lambda: sa.HalfNormal(-1),
        lambda: sa.HalfCauchy(1, upper=0),
        lambda: sa.InverseGamma(0, 1),
        lambda: sa.Priors(sd=sa.Normal(0, 1)),
        lambda: sa.Priors(sd=sa.Flat),
        lambda: sa.Priors(sd={"id": None}),
        lambda: sa.Priors(coefficients={"x": sa.HalfNormal(1)}),
        lambda: sa.Priors(sd=sa.Flat(), variance=sa.Flat()),
        lambda: sa.ValueDependentVariance(power=3),
        lambda: sa.SmoothedVariance("se ~ n"),
        lambda: sa.datasets.canada_undercoverage(2001),
    ],
)
def test_a_bad_specification(make):
    with pytest.raises(sa.InputError):
        make()


@pytest.mark.parametrize(
    "options",
    [{"draws": 0}, {"draws": 2.5}, {"chains": 0}, {"seed": -1}, {"threads": 0}, {"progress": "no"}],
)
def test_a_bad_setting(table, options):
    with refused(*options):
        area_model(table).fit(**options)


def test_more_draws_than_memory(table):
    with refused("GB", "Lower draws="):
        area_model(table).fit(draws=2_000_000_000, chains=1000)


def test_not_a_table(table):
    with refused("pandas, Polars or Arrow", "str"):
        area_model("counties.csv")
    with refused("no rows"):
        area_model(table[:0])
    with refused("more than one column named 'x'"):
        area_model(table.rename(columns={"n": "x"}))
    with refused("'y' is missing throughout"):
        area_model(table.assign(y=np.nan))


@pytest.mark.parametrize(("argument", "needed"), [("sd", 4), ("variance", 5)])
def test_too_few_areas_for_flat_priors(argument, needed):
    priors = sa.Priors(coefficients=sa.Flat(), **{argument: sa.Flat()})
    area_model(small_table(needed), priors=priors)
    area_model(small_table(needed - 1))
    with refused("too few areas for the priors", f"at least {needed} areas", "HalfNormal"):
        area_model(small_table(needed - 1), priors=priors)


def test_too_few_levels_for_a_flat_prior(table):
    options = {"effects": [sa.IID("state")]}
    area_model(table, priors=sa.Priors(coefficients=sa.Flat(), sd=sa.Flat()), **options)
    with refused("sd(state)", "at least 4 values of 'state'", "there are 3"):
        area_model(table, priors=sa.Priors(coefficients=sa.Flat(), variance=sa.Flat()), **options)


def test_nested_effects_share_their_levels(table):
    table = table.assign(state=np.arange(12) % 5, region=np.arange(12) % 5 % 4)
    priors = sa.Priors(coefficients=sa.Flat(), variance=sa.Flat())
    with refused("sd(state) and sd(region)", "at least 6"):
        area_model(table, "y ~ 1", effects=[sa.IID("state"), sa.IID("region")], priors=priors)


def test_percentages_under_the_logit_link(table):
    with refused("proportions", "'y'", "Divide percentages"):
        area_model(table.eval("y = 100 * y \n se = 100 * se"), link="logit")


@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_code_for_missing_warns(table, link):
    table.loc[4, "y"] = -999
    with pytest.warns(sa.DataWarning, match="'y'.*outside the range.*'005'") as caught:
        area_model(table, link=link)
    assert caught[0].filename.endswith("support.py")


@pytest.mark.parametrize("link", ["identity", "log", "logit", "undercount"])
def test_zero_and_negative_estimates_are_valid(table, link):
    table.loc[:1, "y"], table.loc[:1, "se"] = [0, -0.05], 0.1
    fit = area_model(table.assign(one=1), link=link, size="one", kind="total").fit(seed=1)
    assert (fit.estimates.summary()["estimate"] > 0).all()
    assert fit.diagnostics().converged
