"""Area models with several outcomes, against dense references."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import smallarea as sa
from tests.outcome_support import (
    SD,
    draws_of,
    formula_of,
    labelled,
    log_likelihood,
    multinomial_covariance,
    priors_by_outcome,
    se_of,
    stacked,
)
from tests.reference import effects
from tests.reference import outcomes as reference
from tests.reference.effects import LinearModel, members_of
from tests.reference.exact import weighted_prior_draws
from tests.structure_support import beside_parameters, priors_of, sampled, spatial
from tests.support import assert_moments

# The comparisons allow for their own Monte Carlo error, however few the effective draws.
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The chains have not")]

UNITS = {"b": 100.0, "a": 1.0, "c": 0.01}  # not in alphabetical order, and far apart
ERRORS = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])


def linear_table(outcomes):
    """One area lacks its first estimate, and another lacks all."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": list("tqvpusr"), "x": rng.normal(1, 1, 7)})
    common = rng.normal(0, 1.5, 7)
    for name, loading in zip(outcomes, [1, -1, 0.5], strict=False):
        table[name] = UNITS[name] * (5 + loading * common + rng.normal(0, 0.5, 7))
        table[f"se_{name}"] = UNITS[name] * rng.uniform(0.5, 1, 7)
    table.loc[1, outcomes[0]] = table.loc[4, outcomes] = np.nan
    return table


def linear_problem(case):
    """(model, table, outcomes, the reference, its parameters, the sampling covariance)."""
    outcomes = list("bac" if case == "three" else "ba")
    table, count, units = linear_table(outcomes), len(outcomes), [UNITS[k] for k in outcomes]
    se, rows, terms = stacked(table, outcomes, "se_"), np.eye(7), []
    between = pd.DataFrame(ERRORS[:count, :count], index=outcomes, columns=outcomes)
    options = {"se": se_of(outcomes), "error_correlation": between.iloc[::-1]}
    if case == "covariance":
        rows = 0.5 ** np.abs(np.arange(7)[:, None] - np.arange(7))
    elif case == "BYM2":
        effect, *terms = spatial("smooth", "id", table, "BYM2 id")
        options["effects"] = [effect]
    elif case == "periods":
        table = table.assign(id=list("pppqqrr"), year=[1, 2, 4, 1, 4, 2, 4])
        rows = np.maximum(rows, 0.4 * members_of(table["id"]) @ members_of(table["id"]).T)
        options |= {"time": "year", "error_correlation": {"year": 0.4, "outcome": 0.6}}
        terms = [effects.iid("id", members_of(table["id"]))]
    errors = np.kron(between, rows) * np.outer(se, se)
    if case == "covariance":
        options = {"covariance": labelled(errors, table, "id", outcomes)}
    priors = {k: priors_of([5 * UNITS[k], 0], [UNITS[k]] * 2, 1.5 * UNITS[k]) for k in outcomes}
    model = sa.AreaModel(formula_of(outcomes), table, area="id", priors=priors, **options)

    pairs = count * (count - 1) // 2
    nodes = effects.sobol_nodes(pairs + count * (1 + len(terms)), 1024)
    correlation, log_mass = reference.correlation_nodes(nodes[:, :pairs], count)
    sds = effects.half_normal(
        nodes[:, pairs:].reshape(len(nodes), -1, count), 1.5 * np.array(units)
    )
    own = correlation * sds[:, 0, :, None] * sds[:, 0, None, :]
    parameters = reference.covariance_parameters(
        own, outcomes, "id:year" if "year" in table else "id"
    )
    covariance = np.kron(own, np.eye(7))
    for term in terms:
        kernel = term.members @ term.shape() @ term.members.T
        covariance += np.kron(sds[:, 1, :, None] ** 2 * np.eye(count), kernel)
        parameters |= {f"{name}: sd({term.name})": sds[:, 1, k] for k, name in enumerate(outcomes)}
    x = np.kron(np.eye(count), np.column_stack([np.ones(7), table["x"]]))
    exact = LinearModel(x, np.kron(units, [5, 0]), np.repeat(units, 2), covariance, log_mass)
    return model, table, outcomes, exact, parameters, errors


@pytest.mark.parametrize("case", ["covariance", "three", "BYM2", "periods"])
def test_the_identity_link_matches_quadrature(case):
    model, table, outcomes, exact, parameters, errors = linear_problem(case)
    fit, direct = sampled(model), stacked(table, outcomes)
    seen, identity = ~np.isnan(direct), np.eye(len(direct))
    # An area's contrast between two outcomes shows their joint posterior.
    contrasts = identity[:7] / UNITS["b"] - identity[7:14] / UNITS["a"]
    reporting = np.vstack([identity, contrasts])
    data = direct[seen], identity[seen], errors[np.ix_(seen, seen)]

    assert list(fit.estimates.areas.index.get_level_values("outcome")) == outcomes * 7
    assert list(fit.estimates.areas.index.get_level_values("id")[:: len(outcomes)]) == list(
        table["id"]
    )
    draws = fit.estimates.draws[..., np.arange(len(direct)).reshape(7, -1).T.ravel()]
    names = [f"{name}: {term}" for name in outcomes for term in ("Intercept", "x")]
    assert_moments(
        beside_parameters(fit, [*names, *parameters], draws @ reporting.T),
        exact.posterior(*data, reporting, parameters),
    )


def assert_matches_prior_draws(fit, table, outcomes, truth, parameters, direct, errors):
    truth = truth.reshape(len(truth), -1)
    expected = weighted_prior_draws(
        np.column_stack([np.log(truth), *parameters.values()]),
        log_likelihood(direct, truth, errors),
    )
    logs = np.log(draws_of(fit.estimates, table["id"], outcomes))
    assert_moments(beside_parameters(fit, parameters, logs), expected)


def rate_table():
    table = pd.DataFrame({"id": list("sqpr"), "x": [0.3, -1, 1.2, 0], "size": [900, 200, 500, 70]})
    return table.assign(state=[0, 1, 1, 0], workers=[300, 150, 100, 60])


@pytest.mark.parametrize("link", ["log", "logit"])
def test_nonlinear_links_match_importance_sampling(link):
    """The outcomes are totals with different sizes, and each has a state effect."""
    table, outcomes, means, scales = rate_table(), ["b", "a"], [[-1, 0], [-2, 0.1]], [0.5, 0.3]
    table = table.assign(b=table["size"] * [0.45, 0.15, np.nan, 0.3], se_b=0.1 * table["size"])
    table = table.assign(a=table["workers"] * [0.2, 0.07, 0.2, 0.1], se_a=0.04 * table["workers"])
    options = {"size": ["size", "workers"], "kind": "total", "effects": [sa.IID("state")]}
    options |= {"se": se_of(outcomes), "error_correlation": 0.6, "link": link}
    priors = priors_by_outcome(outcomes, means, scales)
    fit = sampled(sa.AreaModel("b + a ~ x", table, area="id", priors=priors, **options))

    rng, state = np.random.default_rng(0), ("state", members_of(table["state"]))
    (eta,), parameters = reference.prior_predictors(
        rng, 150_000, outcomes, [table["x"].to_numpy()], [means], SD, [scales], "id", state
    )
    truth = {"log": np.exp, "logit": expit}[link](eta) * table[["size", "workers"]].to_numpy().T
    se = stacked(table, outcomes, "se_")
    errors = np.kron(ERRORS[:2, :2], np.eye(4)) * np.outer(se, se)
    direct = stacked(table, outcomes)
    assert_matches_prior_draws(fit, table, outcomes, truth, parameters, direct, errors)


@pytest.mark.parametrize("closed", [False, True])
def test_categories_add_up_and_match_importance_sampling(closed):
    """Estimates that add up have a singular covariance, and any one of them is redundant."""
    table, outcomes, means = rate_table(), list("bac"), [[-0.7, 0], [0, 0], [-1.2, 0.1]]
    sizes = table["size"].to_numpy()
    observed = np.array([[0.4, 0.4, 0.2], [0.15, 0.75, 0.1], [np.nan] * 3, [0.3, 0.42, 0.28]])
    errors = multinomial_covariance([0.3, 0.5, 0.2], sizes, np.array([30, 20, 20, 25]))
    if closed:
        table[outcomes] = observed * sizes[:, None]
        options = {"covariance": labelled(errors, table, "id", outcomes)}
    else:
        table[outcomes] = observed * sizes[:, None] * [[1.1], [0.9], [1], [1.05]]
        table[se_of(outcomes)] = np.sqrt(np.diag(errors)).reshape(3, 4).T
        options, errors = {"se": se_of(outcomes)}, np.diag(np.diag(errors))
    options |= {"size": "size", "kind": "total", "link": "logit", "add_up": True}
    priors = priors_by_outcome(outcomes, means, [0.6, 9, 0.4]) | {"a": None}
    fit = sampled(sa.AreaModel("b + a + c ~ x", table, area="id", priors=priors, **options))
    sums = draws_of(fit.estimates, table["id"], outcomes).reshape(-1, 3, 4).sum(axis=1)
    np.testing.assert_allclose(sums / sizes, 1, rtol=1e-13)

    rng, x = np.random.default_rng(0), table["x"].to_numpy()
    (eta,), parameters = reference.prior_predictors(
        rng, 100_000, ["b", "c"], [x], [means[::2]], SD, [[0.6, 0.4]], "id"
    )
    direct = stacked(table.assign(c=np.nan) if closed else table, outcomes)
    truth = reference.shares(eta, 1) * sizes
    assert_matches_prior_draws(fit, table, outcomes, truth, parameters, direct, errors)
