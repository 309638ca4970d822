"""Spatial and temporal effects in unit, cell and block models, against dense references."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, log_expit

import smallarea as sa
from tests.block_support import block_model, block_tables
from tests.cell_support import cell_model, poll
from tests.reference import effects as reference
from tests.reference.blocks import normal_log_density
from tests.reference.effects import LinearModel, members_of, sobol_nodes
from tests.reference.exact import weighted_prior_draws
from tests.structure_support import (
    assert_follows_conditional,
    beside_parameters,
    parameter_draws,
    priors_of,
    sampled,
    sd_names,
    spatial,
)
from tests.support import assert_moments
from tests.unit_support import averaging, survey, unit_model

# The comparisons allow for their own Monte Carlo error, however few the effective draws.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not")

COEFFICIENTS = ["Intercept", "x"]
MEAN, SD, SCALE = np.zeros(2), np.ones(2), 1.0


def with_intercept(table):
    return np.column_stack([np.ones(len(table)), table["x"]])


def prior_draws(table, terms, count, mean=MEAN, sd=SD, scale=SCALE):
    """The rows' predictors, and the parameters by name."""
    rng = np.random.default_rng(0)
    parameters = reference.prior_parameters(terms, scale, lambda k: rng.random((count, k)))
    beta = rng.normal(mean, sd, (count, 2))
    predictor = beta @ with_intercept(table).T + reference.row_draws(terms, parameters, rng)
    return predictor, dict(zip(COEFFICIENTS, beta.T, strict=True)) | parameters


def cells_of(sample, population, columns):
    """The population's row for each of the sample's."""
    return population.set_index(columns).index.get_indexer(sample.set_index(columns).index)


def unit_problem(case, **options):
    """The population is cut to its first district of women; only it has the last year."""
    sample, cells = survey(areas=4, **options)
    cells = cells.drop_duplicates(["area", "x"]).reset_index(drop=True)
    cells["year"] = np.resize([2001, 2002, 2005], len(cells))
    cells.loc[len(cells) - 1, "year"] = 2007
    rows = cells_of(sample, cells, ["area", "x"])
    sample["year"] = cells["year"].to_numpy()[rows]
    own = reference.iid("area", members_of(cells["area"]))
    if case == "walk":
        effect, terms = sa.RandomWalk("year"), [own, reference.random_walk("year", cells["year"])]
    elif case == "order 2":
        effect = sa.RandomWalk("year", step=2, order=2)
        terms = [own, *reference.second_order_walk("year", cells["year"] / 2)]
    elif case == "smooth":
        knots = np.quantile(sample["x"].unique(), [0.3, 0.6])
        effect = sa.Smooth("x", knots=knots)
        terms = [own, reference.smooth("smooth(x)", cells["x"], sample["x"], knots)]
    elif case == "space-time":
        ids = np.unique(cells["area"])
        path = np.eye(len(ids), k=1) + np.eye(len(ids), k=-1)
        effect, areas = sa.SpaceTime("area", (path, ids), time="year"), members_of(cells["area"])
        terms = [own, *reference.space_time("area:year", areas, path, cells["year"].to_numpy())]
    else:
        effect, *terms = spatial(case, "area", cells)
    named = ["sd(unit)", *sd_names(terms)] if case == "order 2" else None
    model_options = {"effects": [effect], "priors": priors_of(MEAN, SD, SCALE, named)}
    return sample, cells, rows, terms, model_options


@pytest.mark.parametrize("case", ["SAR", "BYM2", "walk", "order 2", "smooth", "space-time"])
def test_unweighted_normal_units_match_quadrature(case):
    sample, cells, rows, terms, options = unit_problem(case, units=4)
    fit = sampled(unit_model(sample, cells, method="unweighted", **options))

    # The units' errors are one more effect, on rows that follow the cells'.
    count, size = len(sample), len(cells)
    unit = reference.iid("unit", np.eye(count + size, count, -size))
    terms = [term._replace(members=np.pad(term.members, [(0, count), (0, 0)])) for term in terms]
    parameters = reference.prior_parameters([unit, *terms], SCALE, sobol_nodes)
    x = np.pad(with_intercept(cells), [(0, count), (0, 0)])
    model = LinearModel(x, MEAN, SD, reference.row_covariance([unit, *terms], parameters))
    observing = np.hstack([np.eye(size)[rows], np.eye(count)])
    reporting = np.pad(averaging(cells), [(0, 0), (0, count)])
    expected = model.posterior(sample["y"].to_numpy(), observing, 0, reporting, parameters)
    names = [*COEFFICIENTS, *parameters]
    assert_moments(beside_parameters(fit, names, fit.estimates.draws), expected)


@pytest.mark.parametrize("case", ["SAR", "BYM2", "walk", "order 2", "smooth", "space-time"])
def test_weighted_normal_units_have_the_posterior_of_their_estimating_functions(case):
    sample, cells, rows, terms, options = unit_problem(case, units=12)
    model = unit_model(sample, cells, **options)
    fit, functions = sampled(model), model._observations(model._joined()).functions
    combinations = np.vstack([functions.local.toarray(), functions.overall.T])
    shared = np.pad(functions.shared_errors.toarray(), [(0, functions.overall.shape[1]), (0, 0)])
    # The combinations are of the scores of the sampler's own columns, in its own unit.
    own = np.column_stack(
        [model._sample.predictor.rows.columns, model._sample.predictor.rows.of_effects().toarray()]
    )
    instruments = combinations @ own.T * sample["w"].to_numpy() / model._sample.predictor.scale.unit

    parameters = reference.prior_parameters(terms, SCALE, sobol_nodes)
    effects = reference.row_covariance(terms, parameters)
    expected = LinearModel(with_intercept(cells), MEAN, SD, effects).posterior(
        instruments @ sample["y"].to_numpy(),
        instruments @ np.eye(len(cells))[rows],
        np.eye(len(shared)) + shared @ shared.T,
        averaging(cells),
        parameters,
    )
    found = beside_parameters(fit, [*COEFFICIENTS, *parameters, "sd(unit)"], fit.estimates.draws)
    assert_moments(found[..., :-1], expected)


def bernoulli_reference(predictor, parameters, rows, y, shares):
    return weighted_prior_draws(
        np.column_stack([expit(predictor) @ shares.T, *parameters.values()]),
        log_expit((2 * y.to_numpy() - 1) * predictor[:, rows]).sum(axis=1),
    )


def test_bernoulli_units_match_importance_sampling():
    sample, cells, rows, terms, options = unit_problem("BYM2", units=5, binary=True)
    fit = sampled(unit_model(sample, cells, family="bernoulli", method="unweighted", **options))
    predictor, parameters = prior_draws(cells, terms, 60_000)
    expected = bernoulli_reference(predictor, parameters, rows, sample["y"], averaging(cells))
    assert_moments(beside_parameters(fit, parameters, fit.estimates.draws), expected)


@pytest.mark.parametrize("case", ["SAR", "BYM2", "AR1 by area", "order 2 by area"])
def test_cells_match_importance_sampling(case):
    """An area, the third age and many cells are in the population alone."""
    ages = 4 if "order 2" in case else 3  # that walk needs data at three ages
    sample, cells = poll(areas=4, ages=ages, count=40)
    sample, cells = sample.query("sex == 'f' & age != 2"), cells.query("sex == 'f'")
    if case == "AR1 by area":
        effect = sa.AR1("age", by="area")
        terms = [
            reference.iid("area", members_of(cells["area"])),
            reference.ar1("area:age", cells["age"], cells["area"]),
        ]
    elif case == "order 2 by area":
        effect = sa.RandomWalk("age", by="area", order=2)
        terms = [
            reference.iid("area", members_of(cells["area"])),
            *reference.second_order_walk("area:age", cells["age"], cells["area"]),
        ]
    else:
        effect, *terms = spatial(case, "area", cells)
    terms.append(reference.iid("cell", np.eye(len(cells))))
    options = {"effects": [effect], "priors": priors_of(MEAN, SD, SCALE, sd_names(terms))}
    fit = sampled(cell_model(sample, cells, **options))

    predictor, parameters = prior_draws(cells, terms, 60_000 if ages == 3 else 400_000)
    rows = cells_of(sample, cells, ["area", "age"])
    expected = bernoulli_reference(predictor, parameters, rows, sample["y"], averaging(cells))
    assert_moments(beside_parameters(fit, parameters, fit.estimates.draws), expected)


BLOCK_PRIOR = [-2, 0.2], [0.2, 0.2], 0.4


def block_problem(case):
    """Six groups in two states, of which one is unsampled."""
    blocks, direct = block_tables(2, 1, 3, blocks=(1, 2), cv=0.35)
    direct.loc[2, ["direct", "se"]] = np.nan
    blocks["age"] = np.resize([0, 1, 3], len(blocks))
    effect, *terms = {
        "SAR on groups": lambda: spatial("SAR", "group", blocks),
        "BYM2 on groups": lambda: spatial("BYM2", "group", blocks),
        "BYM2 on blocks": lambda: spatial("smooth", "id", blocks, "BYM2 id"),
        "AR1 across groups": lambda: (sa.AR1("age"), reference.ar1("age", blocks["age"])),
        "smooth": lambda: (
            sa.Smooth("x", knots=[0]),
            reference.smooth("smooth(x)", blocks["x"], blocks["x"], [0]),
        ),
        "order 2": lambda: (
            sa.RandomWalk("age", step=2, order=2),
            *reference.second_order_walk("age", blocks["age"] / 2),
        ),
    }[case]()
    terms = [reference.iid("id", np.eye(len(blocks))), *terms]
    priors = priors_of(*BLOCK_PRIOR, sd_names(terms))
    return blocks, direct, terms, {"effects": [effect], "priors": priors, "domains": ["id"]}


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    ["SAR on groups", "BYM2 on groups", "BYM2 on blocks", "AR1 across groups", "order 2", "smooth"],
)
def test_blocks_match_importance_sampling(case):
    blocks, direct, terms, options = block_problem(case)
    fit = sampled(block_model(blocks, direct, levels=["group"], **options), 1000)

    predictor, parameters = prior_draws(blocks, terms, 60_000, *BLOCK_PRIOR)
    logs, seen = np.log(blocks["size"].to_numpy()) + predictor, direct.dropna()
    groups = np.exp(np.minimum(logs, 50)) @ members_of(blocks["group"], seen["group"])
    expected = weighted_prior_draws(
        np.column_stack([logs, *parameters.values()]),
        normal_log_density(seen["direct"].to_numpy() - groups, np.diag(seen["se"] ** 2)),
    )
    assert_moments(beside_parameters(fit, parameters, np.log(fit.domain("id").draws)), expected)


@pytest.mark.long
def test_an_update_of_a_second_order_walk_matches_importance_sampling():
    blocks, before, terms, options = block_problem("order 2")
    before["se"] *= 2  # or else two periods leave the reference too few effective draws
    after = before.assign(direct=before["direct"] * np.resize([1.3, 0.9], len(before)))
    first = sampled(block_model(blocks, before, levels=["group"], **options), 4)
    fit = first.update(
        blocks, after, priors=options["priors"], draws=1000, chains=2, seed=1, threads=1
    )

    (mean, sd, scale), rng, count = BLOCK_PRIOR, np.random.default_rng(0), 200_000
    effects, log_likelihood, added = 0, 0, []
    for seen in (before.dropna(), after.dropna()):
        added.append(reference.prior_parameters(terms, scale, lambda k: rng.random((count, k))))
        effects += reference.row_draws(terms, added[-1], rng)
        beta = rng.normal(mean, sd, (count, 2))
        logs = np.log(blocks["size"].to_numpy()) + beta @ with_intercept(blocks).T + effects
        groups = np.exp(logs) @ members_of(blocks["group"], seen["group"])
        errors = np.diag(seen["se"] ** 2)
        log_likelihood += normal_log_density(seen["direct"].to_numpy() - groups, errors)
    parameters = dict(zip(COEFFICIENTS, beta.T, strict=True))
    for name, change in added[1].items():
        parameters[name] = np.hypot(added[0][name], change)
        parameters[name.replace("(", "(change in ")] = change
    expected = weighted_prior_draws(np.column_stack([logs, *parameters.values()]), log_likelihood)
    assert_moments(beside_parameters(fit, parameters, np.log(fit.domain("id").draws)), expected)


@pytest.mark.long
@pytest.mark.parametrize("case", ["SAR on groups", "BYM2 on groups"])
def test_a_coarser_level_redraws_a_structured_effect(case):
    blocks, direct, terms, options = block_problem(case)
    fit = sampled(block_model(blocks, direct, levels=["state", "group"], **options), 300)
    names = [*COEFFICIENTS, *reference.prior_parameters(terms, 1, lambda k: np.zeros((1, k)))]
    rng, seen, states = np.random.default_rng(0), direct.dropna(), members_of(blocks["state"])
    to_seen = members_of(blocks["group"], seen["group"])
    adding = 1.0 * (to_seen.T @ states > 0)
    errors = np.diag(seen["se"] ** 2 @ adding)
    x, size, estimates = (
        with_intercept(blocks),
        blocks["size"].to_numpy(),
        seen["direct"].to_numpy(),
    )

    def candidates(parameters):
        named = dict(zip(names, parameters[:, None], strict=True))
        root = np.linalg.cholesky(reference.row_covariance(terms, named)[0])
        predictor = x @ parameters[:2] + rng.normal(size=(1000, len(x))) @ root.T
        totals = size * np.exp(np.minimum(predictor, 50))
        return totals @ states, normal_log_density((estimates - totals @ to_seen) @ adding, errors)

    assert_follows_conditional(fit.level("state").draws, parameter_draws(fit, names), candidates)


@pytest.mark.parametrize("kind", ["unit", "cell"])
def test_residuals_allow_for_what_the_neighbours_predict(kind):
    rng, ring = np.random.default_rng(0), np.roll(np.eye(60), 1, axis=0)
    field = np.linalg.solve(np.eye(60) - 0.95 * (ring + ring.T) / 2, rng.normal(size=60))
    sample = pd.DataFrame({"area": np.arange(60).repeat(10), "sex": [0, 1] * 300, "weight": 10.0})
    sample["y"] = rng.normal(field[sample["area"]])
    cells = sample[["area", "sex"]].drop_duplicates().assign(size=500)
    options = {"area": "area", "size": "size", "effects": [sa.SAR("area", (ring, range(60)))]}
    if kind == "unit":
        design = sa.Design(sample, weight="weight")
        model = sa.UnitModel(
            "y ~ sex", design, population=cells, population_kind="cells", **options
        )
    else:
        options |= {"cells": ["sex"], "family": "normal", "cell_effect": False}
        model = sa.CellModel("y ~ sex", sample, cells, **options)
    residuals = model.fit(draws=90, chains=2, seed=1).diagnostics().residuals
    assert 0.7 < np.sqrt(np.mean(residuals**2)) < 1.3
