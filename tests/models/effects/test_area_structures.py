"""Spatial and temporal effects in an area model, against dense references."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.reference import effects as reference
from tests.reference.blocks import normal_log_density
from tests.reference.effects import LinearModel, members_of, sobol_nodes
from tests.reference.exact import weighted_prior_draws
from tests.structure_support import (
    as_graph,
    beside_parameters,
    priors_of,
    sampled,
    sd_names,
    spatial,
    weight_matrix,
)
from tests.support import TOLERANCE, area_model, assert_moments, block_covariance, mcse

# The comparisons allow for their own Monte Carlo error, however few the effective draws.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not")

MEAN, SD, SCALE = np.array([10.0, 0]), np.array([2.0, 3]), 2.0
COEFFICIENTS = ["Intercept", "x"]
# A triangle with a long tail, a pair, and an island. Area 4, in the tail, has no row.
IDS = list("abcdefghijk")
EDGES = [(0, 1, 1), (0, 2, 3), (1, 2, 1), (2, 3, 0.5), (3, 4, 2), (4, 5, 1), (5, 6, 4), (6, 7, 1)]
WEIGHTS = weight_matrix([*EDGES, (8, 9, 1)], len(IDS))
# No rescaling of its rows makes this symmetric.
SKEWED = WEIGHTS * np.where(np.roll(np.eye(len(IDS)), 1, axis=1), 8, 1)


def map_table():
    """Area 'g' is unsampled."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": IDS, "x": rng.normal(1, 1, 11), "se": rng.uniform(0.6, 1.4, 11)})
    table["y"] = 10 + table["x"] + [3, 2, 3.5, 1, 0, -2, np.nan, -3, 1.5, -1, 2]
    return table.assign(state=np.arange(11) % 3).drop(4).sample(frac=1, random_state=0)


def linear_model(table, terms, nodes=512):
    parameters = reference.prior_parameters(terms, SCALE, lambda k: sobol_nodes(k, nodes))
    x = np.column_stack([np.ones(len(table)), table["x"]])
    return LinearModel(x, MEAN, SD, reference.row_covariance(terms, parameters)), parameters


def observed(table, errors):
    seen = table["y"].notna().to_numpy()
    return table["y"].to_numpy()[seen], np.eye(len(table))[seen], errors[np.ix_(seen, seen)]


def on_graph(kind, column, table, weights=WEIGHTS, ids=IDS):
    """The model's effect, and the reference's."""
    term = {"SAR": reference.sar, "BYM2": reference.bym2}[kind]
    effect = getattr(sa, kind)(column, as_graph(weights, ids))
    return effect, term(column, members_of(table[column], ids), weights)


@pytest.mark.parametrize(
    ("kind", "case"),
    [
        *[(kind, case) for kind in ("SAR", "BYM2") for case in ("plain", "correlated", "added")],
        ("SAR", "skewed"),
    ],
)
def test_spatial_effects_match_quadrature(kind, case):
    table = map_table()
    column, own = "id", []
    if case == "added":
        table = pd.concat([table, table[:4].assign(y=table["y"][:4] + 1.5)], ignore_index=True)
        table = table.assign(district=table["id"], id=range(len(table)))
        column, own = "district", [reference.iid("id", np.eye(len(table)))]
    effect, term = on_graph(kind, column, table, SKEWED if case == "skewed" else WEIGHTS)
    covariance = block_covariance(table, 0.7 * (case == "correlated"))
    options = {"covariance": covariance} if case == "correlated" else {}
    fit = sampled(area_model(table, effects=[effect], priors=priors_of(MEAN, SD, SCALE), **options))

    model, parameters = linear_model(table, [*own, term])
    data = observed(table, covariance.to_numpy())
    expected = model.posterior(*data, np.eye(len(table)), parameters)
    names = [*COEFFICIENTS, *parameters]
    assert_moments(beside_parameters(fit, names, fit.estimates.draws), expected)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Cross-validation is unreliable")
@pytest.mark.parametrize("kind", ["SAR", "BYM2"])
def test_leave_one_out_matches_quadrature(kind, monkeypatch):
    monkeypatch.setattr("smallarea.inference._loo._MOST_AREAS_TO_REFIT", 0)  # as if it were large
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(36), 6)
    weights = 1.0 * (np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1)
    weights[7] = weights[:, 7] = 0
    table = pd.DataFrame({"id": range(36), "x": rng.uniform(-1, 1, 36), "se": 1.0})
    table["y"] = 10 + table["x"] + np.sin(row) + np.cos(column) + rng.uniform(-2, 2, 36)
    table.loc[20, "y"] = np.nan
    table = table.drop(15).sample(frac=1, random_state=0)
    effect, term = on_graph(kind, "id", table, weights, range(36))
    fit = sampled(area_model(table, effects=[effect], priors=priors_of(MEAN, SD, SCALE)), 1500)
    pointwise = fit.loo().pointwise.loc[table.dropna()["id"]]
    reliable = pointwise["pareto_k"] < 0.7
    assert reliable.mean() > 0.7

    model = linear_model(table, [term], 128)[0]
    exact, spread = model.left_out(*observed(table, np.eye(len(table))))
    # Importance sampling is taken to be twice as noisy as averaging the density over a refit.
    draws = fit.parameters.draws
    error = 2 * spread * np.max(mcse(draws) / draws.std(axis=(0, 1)))
    assert np.abs((pointwise["elpd_loo"] - exact) / error)[reliable].max() < TOLERANCE


def panel(years):
    """Area 'b' starts late, 'c' lacks a row in the middle, and 'a' has an unsampled period."""
    rng = np.random.default_rng(1)
    area, period = (codes.ravel() for codes in np.indices((3, len(years))))
    table = pd.DataFrame({"id": np.array(IDS)[area], "year": np.array(years)[period]})
    table = table.assign(x=rng.normal(1, 1, len(area)), se=rng.uniform(0.5, 1, len(area)))
    table["y"] = 9 + table["x"] + np.array([-2, 0, 1, 4])[period] * np.array([1, 1.5, 0.2])[area]
    table.loc[1, "y"] = np.nan
    return table.drop([4, 10]).sample(frac=1, random_state=0)


def error_covariance(table, correlation_at):
    area, year, se = (table[name].to_numpy() for name in ("id", "year", "se"))
    gap = np.abs(year[:, None] - year)
    return (area[:, None] == area) * np.where(gap, correlation_at(gap), 1) * np.outer(se, se)


def own_terms(table):
    return reference.iid("id:year", np.eye(len(table))), reference.iid(
        "id", members_of(table["id"])
    )


@cache
def temporal(case):
    """(table, the model's effects, the reference's terms)."""
    table = panel(
        {
            "AR1 over fractions of a step": [2000, 2002, 2005, 2011],
            "order 2 over even gaps": [2000, 2002, 2004, 2006],
        }.get(case, [2000, 2002, 2004, 2010])
    )
    (row, area), ids, steps = own_terms(table), table["id"], table["year"].to_numpy() / 2
    weights = weight_matrix([(0, 1, 1), (1, 2, 1), (2, 3, 1)], 4)
    smooth, smooth_term = on_graph("BYM2", "id", table, weights, IDS[:4])
    cases = {
        "common walk": ([sa.RandomWalk("year")], [row, area, reference.random_walk("year", steps)]),
        "walk by area": (
            [sa.RandomWalk("year", by="id", step=4)],
            [row, area, reference.random_walk("RandomWalk id:year", steps / 2, ids)],
        ),
        "order 2 over even gaps": (
            [sa.RandomWalk("year", order=2)],
            [row, area, *reference.second_order_walk("year", steps)],
        ),
        "order 2 by area": (
            [sa.RandomWalk("year", by="id", step=4, order=2)],
            [row, area, *reference.second_order_walk("RandomWalk id:year", steps / 2, ids)],
        ),
        "common AR1": ([sa.AR1("year")], [row, area, reference.ar1("year", steps)]),
        "Rao-Yu": ([sa.AR1("year", by="id")], [area, reference.ar1("id:year", steps, ids)]),
        "AR1 over fractions of a step": (
            [sa.AR1("year", by="id")],
            [area, reference.ar1("id:year", steps, ids, lowest=0)],
        ),
        "space and time": (
            [smooth, sa.AR1("year", by="id")],
            [smooth_term, reference.ar1("id:year", steps, ids)],
        ),
    }
    return table, *cases[case]


def falling(gap):
    return 0.85**gap


@pytest.mark.filterwarnings("ignore:.*lacks? a period")
@pytest.mark.parametrize(
    ("case", "correlation"),
    [
        ("common walk", None),
        ("walk by area", falling),
        ("order 2 over even gaps", None),
        ("order 2 by area", falling),
        ("common AR1", 0.6),
        ("Rao-Yu", falling),
        ("AR1 over fractions of a step", None),
        ("space and time", falling),
    ],
)
def test_temporal_effects_and_changes_match_quadrature(case, correlation):
    table, effects, terms = temporal(case)
    options = {"effects": effects, "error_correlation": correlation, "time": "year"}
    fit = sampled(area_model(table, priors=priors_of(MEAN, SD, SCALE, sd_names(terms)), **options))
    start, end = np.unique(table["year"])[[1, -1]]
    change = fit.estimates.change(start, end)
    areas = change.areas.index.get_level_values("id")
    assert sorted(areas) == IDS[:3]

    year = table["year"].to_numpy()
    differences = members_of(table["id"], areas).T * (1.0 * (year == end) - (year == start))
    errors = error_covariance(
        table, correlation if callable(correlation) else lambda _: correlation or 0
    )
    model, parameters = linear_model(table, terms, 1024)
    reporting = np.vstack([np.eye(len(table)), differences])
    expected = model.posterior(*observed(table, errors), reporting, parameters)
    names = [*COEFFICIENTS, *parameters]
    assert_moments(beside_parameters(fit, names, fit.estimates.draws, change.draws), expected)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A few draws dominate")
@pytest.mark.parametrize("case", ["SAR", "BYM2", "Rao-Yu"])
def test_the_log_link_matches_importance_sampling(case):
    if case in ("SAR", "BYM2"):
        table = map_table().query("id in ['a', 'b', 'c', 'd', 'f', 'g', 'k']")
        effect, term = spatial(case, "id", table)
        options, terms = {"effects": [effect]}, [term]
    else:
        table, effects, terms = temporal(case)
        options = {"effects": effects, "time": "year", "error_correlation": falling}
    table = table.assign(y=np.exp((table["y"] - table["x"] - 10) / 5 - 1.6), x=table["x"] - 1)
    table["se"] = (0.5 if "time" in options else 0.3) * table["y"]
    errors = error_covariance(table, falling) if "time" in options else np.diag(table["se"] ** 2)
    mean, sd, scale = [-1.6, 0], [0.2, 0.1], 0.3
    fit = sampled(area_model(table, link="log", priors=priors_of(mean, sd, scale), **options))

    rng, count = np.random.default_rng(0), 100_000
    parameters = reference.prior_parameters(terms, scale, lambda k: rng.random((count, k)))
    beta = rng.normal(mean, sd, (count, 2))
    eta = beta[:, :1] + beta[:, 1:] * table["x"].to_numpy()
    eta += reference.row_draws(terms, parameters, rng)
    y, observing, errors = observed(table, errors)
    expected = weighted_prior_draws(
        np.column_stack([eta, beta, *parameters.values()]),
        normal_log_density(y - np.exp(np.minimum(eta, 50)) @ observing.T, errors),
    )
    names = [*COEFFICIENTS, *parameters]
    assert_moments(beside_parameters(fit, names, np.log(fit.estimates.draws)), expected)


@pytest.mark.parametrize("seed", range(4))
def test_a_chain_does_not_stick_where_an_ar1_stands_in_for_the_areas_effects(seed):
    rng = np.random.default_rng(seed)
    table = pd.merge(
        pd.Series(range(100), name="area"), pd.Series([0, 1, 2, 5], name="year"), how="cross"
    )
    truth = rng.normal(0, 3, (100, 1)) + rng.normal(size=(100, 4)).cumsum(axis=1)
    table = table.assign(direct=rng.normal(truth.ravel(), 1.5), se=1.5)
    effect = sa.AR1("year", by="area")
    model = sa.AreaModel("direct ~ 1", table, area="area", time="year", se="se", effects=effect)
    assert (model.fit(seed=1).diagnostics().sampler["sweeps_per_draw"] == 1).all()
