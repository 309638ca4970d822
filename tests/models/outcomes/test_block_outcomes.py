"""Block models with several outcomes: the group-level posterior and the hierarchy above it."""

from functools import cache

import numpy as np
import pytest

import smallarea as sa
from tests.block_support import block_model
from tests.outcome_support import (
    SD,
    direct_of,
    draws_of,
    formula_of,
    labelled,
    log_likelihood,
    multinomial_covariance,
    priors_by_outcome,
    se_of,
    small_blocks,
    stacked,
)
from tests.reference import outcomes as reference
from tests.reference.effects import members_of
from tests.reference.exact import weighted_prior_draws
from tests.structure_support import (
    assert_follows_conditional,
    beside_parameters,
    parameter_draws,
    sampled,
)
from tests.support import assert_moments

# The comparisons allow for their own Monte Carlo error, however few the effective draws.
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The chains have not")]

CASES = ["shared effect", "categories", "closed categories"]
STATES = ["north", "south"]


class Problem:
    def __init__(self, case):
        self.blocks = blocks = small_blocks().assign(sex=list("fmmfmff"))
        self.add_up, self.shared = "categories" in case, None
        options = {"levels": ["state", "group"], "domains": ["id"], "add_up": self.add_up}
        if self.add_up:
            self.outcomes, self.modelled = list("bac"), ["b", "c"]
            self.means, self.scales = [[-0.7, 0], [-1.2, 0.1]], [0.7, 0.5]
            options |= self._categories(closed="closed" in case)
        else:
            self.outcomes = self.modelled = ["b", "a"]
            self.means, self.scales = [[-1, 0], [-3, 0.1]], [0.5, 0.3]
            options |= self._two_outcomes()
        if case == "shared effect":
            self.shared, options["effects"] = ("sex", members_of(blocks["sex"])), [sa.IID("sex")]
        priors = dict.fromkeys(self.outcomes) | priors_by_outcome(
            self.modelled, self.means, self.scales
        )
        formula = formula_of(self.outcomes)
        self.fit = sampled(
            block_model(blocks, self.direct, formula, priors=priors, **options), 1000
        )
        self.to_groups = members_of(blocks["group"], self.direct["group"])
        self.to_states = members_of(blocks["state"], STATES)

    def _two_outcomes(self):
        self.direct = direct_of(self.blocks, {"b": 0.37, "a": 0.05}, 0.3)
        self.direct.loc[1, "a"] = np.nan
        se = stacked(self.direct, self.outcomes, "se_")
        self.errors = np.kron([[1, 0.6], [0.6, 1]], np.eye(4)) * np.outer(se, se)
        self.used = stacked(self.direct, self.outcomes)
        return {"se": se_of(self.outcomes), "error_correlation": 0.6}

    def _categories(self, closed):
        self.direct = direct = direct_of(self.blocks, {}, 0)
        sizes = self.blocks.groupby("group")["size"].sum()[direct["group"]].to_numpy()
        observed = np.array([[0.4, 0.4, 0.2], [np.nan] * 3, [0.15, 0.75, 0.1], [0.3, 0.42, 0.28]])
        self.errors = multinomial_covariance([0.3, 0.5, 0.2], sizes, np.array([30, 20, 20, 25]))
        direct[self.outcomes] = observed * sizes[:, None]
        if closed:  # so that any one of a group's estimates is redundant
            self.used = stacked(direct.assign(c=np.nan), self.outcomes)
            return {"covariance": labelled(self.errors, direct, "group", self.outcomes)}
        direct[self.outcomes] *= np.array([[1.1], [1], [0.9], [1.05]])
        direct[se_of(self.outcomes)] = np.sqrt(np.diag(self.errors)).reshape(3, 4).T
        self.used, self.errors = stacked(direct, self.outcomes), np.diag(np.diag(self.errors))
        return {"se": se_of(self.outcomes)}

    def totals(self, predictors):
        rates = reference.shares(predictors, 1) if self.add_up else np.exp(predictors)
        return rates * self.blocks["size"].to_numpy()

    def draws(self, estimates, ids):
        """(chain, draw, outcome, unit)."""
        return draws_of(estimates, ids, self.outcomes).reshape(2, -1, len(self.outcomes), len(ids))


problem_of = cache(Problem)


@pytest.mark.parametrize("case", CASES)
def test_groups_and_parameters_match_importance_sampling(case):
    problem, rng = problem_of(case), np.random.default_rng(0)
    prior = [problem.blocks["x"].to_numpy()], [problem.means], SD, [problem.scales]
    (eta,), parameters = reference.prior_predictors(
        rng, 80_000, problem.modelled, *prior, "id", problem.shared
    )
    groups = (problem.totals(eta) @ problem.to_groups).reshape(len(eta), -1)
    expected = weighted_prior_draws(
        np.column_stack([np.log(groups), *parameters.values()]),
        log_likelihood(problem.used, groups, problem.errors),
    )
    plain = problem.fit.level("group", hierarchical=False)
    logs = np.log(draws_of(plain, problem.direct["group"], problem.outcomes))
    assert_moments(beside_parameters(problem.fit, parameters, logs), expected)


@pytest.mark.parametrize("case", CASES)
def test_the_first_level_follows_its_conditional(case):
    problem, rng = problem_of(case), np.random.default_rng(0)
    names, x = list(problem.fit.parameters.areas.index), problem.blocks["x"].to_numpy()
    adding = np.kron(np.eye(len(problem.outcomes)), problem.to_groups.T @ problem.to_states > 0)

    def candidates(values, count=800):
        named = dict(zip(names, values, strict=True))

        def each(name):
            return np.array([[named[f"{outcome}: {name}"]] for outcome in problem.modelled])

        rho = named["corr({}, {})".format(*problem.modelled)]
        root = each("sd(id)") * np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]])
        eta = each("Intercept") + each("x") * x + root @ rng.normal(size=(count, 2, len(x)))
        if problem.shared:
            eta += each("sd(sex)") * rng.normal(size=(count, 2, 2)) @ problem.shared[1].T
        totals = problem.totals(eta).reshape(-1, len(x))
        groups = (totals @ problem.to_groups).reshape(count, -1)
        return groups @ adding, log_likelihood(problem.used, groups, problem.errors, adding)

    drawn = draws_of(problem.fit.level("state"), STATES, problem.outcomes)
    parameters = parameter_draws(problem.fit, names)
    assert_follows_conditional(drawn[:, :300], parameters[:, :300], candidates)


@pytest.mark.parametrize("case", ["shared effect", "categories"])
def test_groups_are_adjusted_to_their_state_in_every_draw(case):
    problem = problem_of(case)
    fit, ids, sizes = problem.fit, problem.direct["group"], problem.blocks["size"].to_numpy()
    states, groups = problem.draws(fit.level("state"), STATES), problem.draws(fit.estimates, ids)
    plain = problem.draws(fit.level("group", hierarchical=False), ids)
    for k, within in enumerate(problem.to_states.T @ problem.to_groups > 0):
        expected = (
            plain[..., within] * (states[..., k] / plain[..., within].sum(axis=-1))[..., None]
        )
        if problem.add_up:
            expected = reference.raked(
                expected, states[..., k], sizes @ problem.to_groups[:, within]
            )
        np.testing.assert_allclose(groups[..., within], expected, rtol=1e-8)

    blocks = problem.draws(fit.domain("id"), problem.blocks["id"])
    np.testing.assert_allclose(blocks @ problem.to_groups, groups, rtol=1e-10)
    np.testing.assert_allclose(blocks @ problem.to_states, states, rtol=1e-10)
    if problem.add_up:
        np.testing.assert_allclose(blocks.sum(axis=2) / sizes, 1, rtol=1e-10)
        np.testing.assert_allclose(plain.sum(axis=2) / (sizes @ problem.to_groups), 1, rtol=1e-12)
