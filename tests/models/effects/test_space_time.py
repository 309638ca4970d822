"""The interaction of space and time, against dense generalised inverses."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.block_support import quick_fit
from tests.models.effects.test_area_structures import (
    COEFFICIENTS,
    IDS,
    MEAN,
    SCALE,
    SD,
    WEIGHTS,
    linear_model,
    observed,
    own_terms,
)
from tests.reference import effects as reference
from tests.structure_support import as_graph, beside_parameters, priors_of, sampled, sd_names
from tests.support import area_model, assert_moments, refused

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not")

GRAPH, NAME = as_graph(WEIGHTS, IDS), "SpaceTime id:year"


def panel(ids=IDS, years=(2000, 2002, 2004, 2010)):
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([ids, years], names=["id", "year"]).to_frame(index=False)
    table = table.assign(x=rng.normal(size=len(table)), se=rng.uniform(0.5, 1, len(table)))
    drift = np.cos(pd.factorize(table["id"])[0]) * (table["year"] - 2004) / 2
    return table.assign(y=rng.normal(10 + table["x"] + drift, 1))


def model_of(table, priors=None, graph=GRAPH, **options):
    effect = sa.SpaceTime("id", graph, time="year", **options)
    return area_model(table, time="year", effects=[effect], priors=priors)


@pytest.mark.parametrize("order", [1, 2])
def test_it_matches_quadrature(order):
    """There are two pieces and an island, areas and cells without rows, and an unsampled row."""
    table = panel(list("abfik")).drop([1, 11]).sample(frac=1, random_state=0)
    table.loc[6, "y"] = np.nan
    areas, steps = reference.members_of(table["id"], IDS), table["year"].to_numpy() / 2
    terms = [*own_terms(table), *reference.space_time(NAME, areas, WEIGHTS, steps, order)]
    fit = sampled(model_of(table, priors_of(MEAN, SD, SCALE, sd_names(terms)), order=order), 600)
    model, parameters = linear_model(table, terms)
    data = observed(table, np.diag(table["se"] ** 2))
    expected = model.posterior(*data, np.eye(len(table)), parameters)
    names = [*COEFFICIENTS, *parameters]
    assert_moments(beside_parameters(fit, names, fit.estimates.draws), expected)


@pytest.mark.parametrize("order", [1, 2])
def test_it_adds_up_to_zero_both_ways_and_a_saved_fit_keeps_it(order, tmp_path):
    fit = quick_fit(model_of(panel(), order=order), 20)
    draws = fit.effects[NAME].draws.reshape(-1, len(IDS), 4)
    for sums in (draws.sum(axis=2), draws[:, :8].sum(axis=1), draws[:, 8:10].sum(axis=1)):
        np.testing.assert_allclose(sums, 0, atol=1e-9)
    assert draws[:, 10].std() > 0.1  # the island
    fit.save(tmp_path / "fit.nc")
    rebuilt, saved = sa.load(tmp_path / "fit.nc")._specified.posterior
    found = rebuilt.predictor.effects(saved.latent)[NAME][0]
    np.testing.assert_array_equal(found, fit.effects[NAME].draws)


def test_the_second_order_carries_each_areas_own_trend_on():
    table = panel(years=range(2000, 2006))
    slopes = np.array([3, 3, 2, 1, -1, -2, -3, -3, 1, -1, 2])
    truth = slopes.repeat(6) * (table["year"] - 2002)
    table["y"] = np.random.default_rng(0).normal(truth.where(table["year"] < 2005), table["se"])
    rises = quick_fit(model_of(table, order=2), 200).estimates.change(2004, 2005).summary()
    assert np.abs((rises["estimate"] - slopes) / rises["sd"]).max() < 3
    assert rises["sd"].max() < slopes.std() / 2


def test_a_factor_with_long_columns_gives_the_dense_posterior():
    """Its columns are long enough for supernodes. The priors hold the sds all but fixed."""
    row, column = np.divmod(np.arange(25), 5)
    weights = 1.0 * (np.maximum(abs(row[:, None] - row), abs(column[:, None] - column)) == 1)
    table = panel(range(25), range(2000, 2009))
    priors = priors_of(MEAN, SD, SCALE)
    priors = sa.Priors(coefficients=priors.coefficients, variance=sa.InverseGamma(1e6, 1e6))
    fit = sampled(model_of(table, priors, (weights, range(25))), 400)
    areas, steps = reference.members_of(table["id"]), table["year"].to_numpy()
    terms = [*own_terms(table), *reference.space_time(NAME, areas, weights, steps)]
    ones = dict.fromkeys(sd_names(terms), np.ones(reference.REPLICATES))
    x = np.column_stack([np.ones(len(table)), table["x"]])
    model = reference.LinearModel(x, MEAN, SD, reference.row_covariance(terms, ones))
    some = np.arange(0, len(table), 11)
    data = observed(table, np.diag(table["se"] ** 2))
    expected = model.posterior(*data, np.eye(len(table))[some], {})
    assert_moments(
        np.dstack([fit.estimates.draws[..., some], fit.parameters.draws[..., :2]]), expected
    )


@pytest.mark.parametrize(
    ("build", "fragments"),
    [
        (lambda: sa.SpaceTime("id", GRAPH, time="id"), ["column of periods"]),
        (lambda: sa.SpaceTime("id", GRAPH, time="year", order=3), ["order"]),
        (lambda: model_of(panel(years=[2000])), ["at least 2 periods", "Remove it"]),
        (lambda: model_of(panel(years=[2000, 2001]), order=2), ["at least 3 periods", "order=1"]),
        (
            lambda: model_of(panel().assign(y=lambda t: t["y"].where(t["year"] < 2003)), order=2),
            ["data in at least 3 periods"],
        ),
        (lambda: model_of(panel([*IDS, "z"])), ["'z'", "islands"]),
        (lambda: model_of(panel(), sa.Priors(sd=sa.Flat())), [f"sd({NAME})", "proper prior"]),
    ],
)
def test_what_it_cannot_fit_is_refused(build, fragments):
    with refused(*fragments):
        build()
