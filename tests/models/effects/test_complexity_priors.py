"""Penalised-complexity priors, against their definitions and against quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import smallarea as sa
from tests.block_support import quick_fit
from tests.models.effects.test_area_structures import (
    COEFFICIENTS,
    IDS,
    MEAN,
    SD,
    WEIGHTS,
    map_table,
    observed,
    on_graph,
    panel,
)
from tests.reference import effects as reference
from tests.structure_support import as_graph, beside_parameters, sampled
from tests.support import all_draws, area_model, assert_moments, refused

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not")

NORMALS = {name: sa.Normal(m, s) for name, m, s in zip(COEFFICIENTS, MEAN, SD, strict=True)}
UNIT_GRID = expit(np.linspace(-12, 12, 4801))  # the range that the manual gives
BYM2, AR1 = sa.BYM2("id", as_graph(WEIGHTS, IDS)), sa.AR1("year")


def share_distance(weights):
    excess = np.linalg.eigvalsh(reference.scaled_icar(weights)) - 1
    return lambda share: np.sqrt(
        np.sum(np.multiply.outer(share, excess) - np.log1p(np.multiply.outer(share, excess)), -1)
    )


def distribution(grid, distance, below, chance):
    """The distribution function on the grid, of a signed distance that is exponential."""

    def at(values, rate):
        def signed(x):
            return np.sign(distance(x)) * -np.expm1(-rate * np.abs(distance(x)))

        return (signed(values) - signed(grid[0])) / (signed(grid[-1]) - signed(grid[0]))

    return at(grid, brentq(lambda rate: at(below, rate) - chance, 1e-6, 100))


def rho_distribution(prior, lower=-1):
    grid = lower + (1 - lower) * UNIT_GRID
    if prior.base != 0:
        return grid, distribution(
            grid, lambda rho: np.sqrt(1 - rho), prior.limit, 1 - prior.probability
        )
    chance = 1 - prior.probability / (1 - lower)
    return grid, distribution(
        grid, lambda rho: np.sign(rho) * np.sqrt(-np.log1p(-(rho**2))), prior.limit, chance
    )


def in_time(years=(0, 1, 2, 4), **priors):
    priors = sa.Priors(coefficients=NORMALS, **priors)
    return area_model(panel(list(years)), time="year", effects=[AR1], priors=priors)


def on_map(**priors):
    return area_model(map_table(), effects=[BYM2], priors=sa.Priors(coefficients=NORMALS, **priors))


def parameter_of(model, name):
    return model._specification().predictor.hyperparameters[name]


def samplers_distribution(model, name):
    middles = np.linspace(-12, 12, 9601)[1::2]
    mass = np.exp(parameter_of(model, name).prior.for_sampler().log_density(middles))
    return np.append(0, mass.cumsum()) / mass.sum()


@pytest.mark.parametrize("side", [None, 14])
def test_the_share_has_the_prior_that_dense_eigenvalues_give(side):
    weights = WEIGHTS
    if side:
        row, column = np.divmod(np.arange(side**2), side)
        weights = 1.0 * (np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1)
        weights *= (row[:, None] < 4) == (row < 4)
        weights[100] = weights[:, 100] = 0
    table = pd.DataFrame({"id": range(len(weights)), "se": 1.0}).assign(y=lambda t: t["id"] % 3)
    effect, priors = sa.BYM2("id", (weights, table["id"])), sa.Priors(share=sa.PC(0.5, 2 / 3))
    model = area_model(table, "y ~ 1", effects=[effect], priors=priors)
    expected = distribution(UNIT_GRID, share_distance(weights), 0.5, 2 / 3)
    np.testing.assert_allclose(samplers_distribution(model, "share(id)"), expected, atol=2e-4)


@pytest.mark.parametrize("prior", [sa.PC(0.7, 0.9), sa.PC(0.5, 0.3, base=0)])
@pytest.mark.parametrize(("years", "lower"), [((0, 1, 2, 4), -1), ((0, 1, 2.5, 4), 0)])
def test_the_correlation_has_the_prior_of_its_definition(prior, years, lower):
    found = samplers_distribution(in_time(years, correlation=prior), "rho(year)")
    np.testing.assert_allclose(found, rho_distribution(prior, lower)[1], atol=1e-4)


@pytest.mark.parametrize(
    ("link", "upper", "largest"),
    [("log", None, 3), ("log", 5, 5), ("logit", None, np.inf), ("identity", None, np.inf)],
)
def test_the_statement_about_an_sd_holds_under_its_bound(link, upper, largest):
    table = map_table().assign(y=lambda t: t["y"] / 40, se=0.03)
    priors = sa.Priors(sd={"id": sa.PC(1, 0.4, upper=upper)})
    parameter = parameter_of(area_model(table, link=link, priors=priors), "sd(id)")
    prior, h = parameter.prior.for_sampler(parameter.unit), np.linspace(-20, 20, 200_001)
    mass, sds = np.exp(prior.log_density(h)), parameter.unit * prior.sd(h)
    assert mass[sds > 1].sum() / mass.sum() == pytest.approx(0.4, abs=1e-4)
    assert sds[-1] == pytest.approx(largest) if largest < np.inf else sds[-1] > 1e6


@pytest.mark.parametrize("case", ["share", "correlation"])
def test_the_posterior_matches_quadrature(case):
    sd = sa.PC(3, 0.1)
    if case == "share":
        table, model = map_table(), on_map(sd=sd, share={"id": sa.PC(0.3, 0.8)})
        terms, second = [on_graph("BYM2", "id", table)[1]], "share(id)"
        grid, chances = UNIT_GRID, distribution(UNIT_GRID, share_distance(WEIGHTS), 0.3, 0.8)
    else:
        table, model = panel([0, 1, 2, 4]), in_time(sd=sd, correlation=sa.PC(0.7, 0.8))
        terms = [reference.iid("id:year", np.eye(len(table))), reference.ar1("year", table["year"])]
        terms.append(reference.iid("id", reference.members_of(table["id"])))
        second, (grid, chances) = "rho(year)", rho_distribution(sa.PC(0.7, 0.8))
    first, *others = reference.sobol_nodes(len(terms) + 1).T
    parameters = {second: np.interp(first, chances, grid)}
    for term, uniform in zip(terms, others, strict=True):
        parameters[term.sd_name] = 3 * np.log(uniform) / np.log(0.1)
    x = np.column_stack([np.ones(len(table)), table["x"]])
    linear = reference.LinearModel(x, MEAN, SD, reference.row_covariance(terms, parameters))
    data = observed(table, np.diag(table["se"] ** 2))
    expected = linear.posterior(*data, np.eye(len(table)), parameters)
    fit = sampled(model)
    found = beside_parameters(fit, [*COEFFICIENTS, *parameters], fit.estimates.draws)
    assert_moments(found, expected)


def test_a_saved_fit_keeps_them(tmp_path):
    model = on_map(sd=sa.PC(3, 0.1, upper=9), share={"id": sa.PC(0.5, 2 / 3)})
    fit = quick_fit(model, 100)
    fit.save(tmp_path / "fit.nc")
    again = quick_fit(sa.load(tmp_path / "fit.nc")._data.source.model(), 100)
    np.testing.assert_array_equal(all_draws(again), all_draws(fit))


@pytest.mark.parametrize(
    ("build", "fragments"),
    [
        (lambda: sa.PC(0.01, 1), ["between 0 and 1", "limit comes first"]),
        (lambda: sa.PC(0.5, 0.5, base=2), ["0 or 1"]),
        (lambda: sa.Priors(sd=sa.PC(0, 0.1)), ["be positive"]),
        (lambda: sa.Priors(sd=sa.PC(1, 0.1, base=0)), ["only a correlation's"]),
        (lambda: sa.Priors(variance=sa.PC(1, 0.1)), ["Priors(sd=)"]),
        (lambda: sa.Priors(share=sa.PC(1, 0.5)), ["between 0 and 1"]),
        (lambda: sa.Priors(share=sa.HalfNormal(1)), ["PC(limit, probability)"]),
        (lambda: on_map(share=sa.PC(0.5, 0.1)), ["share(id)", "must be above 0."]),
        (lambda: on_map(share={"state": sa.PC(0.5, 0.7)}), ["'state'", "lacks"]),
        (lambda: on_map(correlation=sa.PC(0.7, 0.9)), ["no parameter", "AR1"]),
        (lambda: on_map(sd=sa.PC(2, 0.6, upper=4)), ["less than 0.5"]),
        (lambda: in_time(share=sa.PC(0.5, 0.7)), ["no parameter", "BYM2"]),
        (lambda: in_time(correlation=sa.PC(0.5, 0.4)), ["must be above 0.499"]),
        (lambda: in_time((0, 1, 2.5, 4), correlation=sa.PC(0, 0.9)), ["never negative"]),
        (
            lambda: area_model(map_table(), link="log", priors=sa.Priors(sd=sa.PC(3, 0.01))),
            ["at most 3", "larger upper"],
        ),
    ],
)
def test_a_statement_that_cannot_hold_is_refused(build, fragments):
    with refused(*fragments):
        build()
