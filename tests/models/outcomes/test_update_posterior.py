"""A block model's update, against one joint fit of all its periods by brute force."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.block_support import block_model, quick_fit
from tests.outcome_support import (
    SD,
    direct_of,
    draws_of,
    formula_of,
    log_likelihood,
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
    priors_of,
)
from tests.support import assert_moments

# The comparisons allow for their own Monte Carlo error, however few the effective draws.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not")

GROUPS, STATES = list("qspr"), ["north", "south"]
SCALES = [0.5, 0.3, 0.2]  # of the priors of the sds, in each period
BY_GROUP = pd.Series([0.7, 0.3, -0.4, 0.6], index=GROUPS)


@dataclass
class Year:
    """Sizes, covariates and priors change. In each period, another block is empty."""

    number: int
    outcomes: list[str]
    cv: float

    def __post_init__(self):
        t, count = self.number, len(self.outcomes)
        self.blocks = small_blocks(seed=t)
        self.blocks.loc[t, "size"] = 0
        self.means = np.array([[-2 + 0.3 * t, 0.1], [-1, -0.1 * t]])[:count]
        rates = dict(zip(self.outcomes, np.exp(self.means[:, 0]), strict=True))
        self.direct = direct_of(self.blocks, rates, self.cv)
        for name in self.outcomes:
            self.direct[name] *= np.roll([1.25, 0.8, 1, 1.1], t)
        self.se = stacked(self.direct, self.outcomes, "se_")
        self.priors = priors_by_outcome(self.outcomes, self.means, SCALES[t])

    def tables(self):
        """Each period's rows come in another order."""
        return (
            table.sample(frac=1, random_state=self.number) for table in (self.blocks, self.direct)
        )

    def groups(self, predictor):
        totals = self.blocks["size"].to_numpy() * np.exp(predictor).reshape(-1, 7)
        return (totals @ members_of(self.blocks["group"], GROUPS)).reshape(len(predictor), -1)


def updated(years, options, links, draws):
    first = years[0]
    options = {"levels": ["state", "group"], "priors": first.priors} | options
    if "covariance" not in options:
        options["se"] = se_of(first.outcomes)
    fit = quick_fit(
        block_model(*first.tables(), formula_of(first.outcomes), **options), 4, 1, threads=1
    )
    for year, link in zip(years[1:], links, strict=True):
        settings = {
            "draws": draws if year is years[-1] else 4,
            "chains": 2,
            "seed": 1,
            "threads": 1,
        }
        fit = fit.update(*year.tables(), **{"priors": year.priors} | settings | link)
    return fit


def joint_errors(years, correlation):
    se = np.concatenate([year.se for year in years])
    return correlation * np.outer(se, se)


def joint_estimates(years):
    return np.concatenate([stacked(year.direct, year.outcomes) for year in years])


def two_years(cv=0.28):
    """A group is unsampled in each."""
    years, link = [Year(t, ["a"], cv) for t in range(2)], np.diag(BY_GROUP)
    years[0].direct.loc[0, "a"] = years[1].direct.loc[1, "a"] = np.nan
    correlation = np.block([[np.eye(4), link], [link, np.eye(4)]])
    return years, {}, [{"previous_correlation": BY_GROUP[::-1]}], correlation


def three_years():
    years = [Year(t, ["a"], 0.5) for t in range(3)]
    years[1].direct.loc[2, "a"] = np.nan
    links = [{"previous_correlation": value} for value in (0.7, 0.5)]
    return years, {}, links, np.kron([[1, 0.7, 0.35], [0.7, 1, 0.5], [0.35, 0.5, 1]], np.eye(4))


def full_covariance():
    """That between the periods is not symmetric."""
    years = [Year(t, ["a"], 0.3) for t in range(2)]
    gaps = np.abs(np.arange(4)[:, None] - np.arange(4))
    old, new = 0.5**gaps, (-0.3) ** gaps
    between = np.linalg.cholesky(new) @ (0.4 * np.eye(4) + 0.4 * np.eye(4, k=1))
    between = between @ np.linalg.cholesky(old).T
    correlation = np.block([[old, between.T], [between, new]])
    errors = pd.DataFrame(joint_errors(years, correlation), GROUPS * 2, GROUPS * 2)
    link = {"covariance": errors.iloc[4:, 4:], "previous_covariance": errors.iloc[4:, 3::-1]}
    return years, {"covariance": errors.iloc[:4, :4]}, [link], correlation


def shared_effect():
    years, _, links, correlation = two_years(0.4)
    return years, {"effects": [sa.IID("state")]}, links, correlation


def two_outcomes():
    years = [Year(t, ["b", "a"], 0.5) for t in range(2)]
    correlation = np.kron(np.kron([[1, 0.5], [0.5, 1]], [[1, 0.3], [0.3, 1]]), np.eye(4))
    return years, {"error_correlation": 0.3}, [{"previous_correlation": 0.5}], correlation


@pytest.mark.long
@pytest.mark.parametrize(
    "case", [two_years, three_years, full_covariance, shared_effect, two_outcomes]
)
def test_the_last_period_matches_a_joint_fit_of_all(case):
    years, options, links, correlation = case()
    fit, outcomes = updated(years, options | {"levels": ["group"]}, links, 1200), years[0].outcomes

    shared = ("state", members_of(years[0].blocks["state"])) if "effects" in options else None
    xs, means = [year.blocks["x"].to_numpy() for year in years], [year.means for year in years]
    predictors, parameters = reference.prior_predictors(
        np.random.default_rng(0), 120_000, outcomes, xs, means, SD, SCALES[: len(xs)], "id", shared
    )
    groups = [year.groups(each) for year, each in zip(years, predictors, strict=True)]
    expected = weighted_prior_draws(
        np.column_stack([np.log(groups[-1]), *parameters.values()]),
        log_likelihood(joint_estimates(years), np.hstack(groups), joint_errors(years, correlation)),
    )
    logs = np.log(draws_of(fit.level("group", hierarchical=False), GROUPS, outcomes))
    assert_moments(beside_parameters(fit, parameters, logs), expected)


@pytest.mark.long
def test_the_first_level_follows_its_conditional_given_both_periods():
    """The earlier coefficients are not reported, so their prior fixes them."""
    (years, _, links, correlation), rng = two_years(), np.random.default_rng(0)
    fit = updated(years, {"priors": priors_of(years[0].means[0], [1e-4] * 2, 0.5)}, links, 400)
    (old, new), direct, errors = years, joint_estimates(years), joint_errors(years, correlation)
    old_x, new_x = (year.blocks["x"].to_numpy() for year in years)
    to_states = 1.0 * (
        members_of(old.blocks["group"], GROUPS).T @ members_of(old.blocks["state"]) > 0
    )
    adding = np.kron(np.eye(2), to_states)

    def candidates(parameters):
        (intercept, slope, sd, change), noise = parameters, rng.normal(size=(2, 1500, 7))
        effects = np.sqrt(sd**2 - change**2) * noise[0]
        before = old.groups(old.means[0, 0] + old.means[0, 1] * old_x + effects)
        after = new.groups(intercept + slope * new_x + effects + change * noise[1])
        return after @ to_states, log_likelihood(direct, np.hstack([before, after]), errors, adding)

    parameters = parameter_draws(fit, ["Intercept", "x", "sd(id)", "sd(change in id)"])
    assert_follows_conditional(draws_of(fit.level("state"), STATES, ["a"]), parameters, candidates)


def test_a_list_of_correlations_starts_with_the_latest_period():
    years, _, links, _ = three_years()
    implied, listed, other = (
        updated(years, {"levels": ["group"]}, [links[0], {"previous_correlation": last}], 4)
        for last in (0.5, [0.5, 0.5 * 0.7], [0.5, 0.2])
    )
    np.testing.assert_array_equal(listed.estimates.draws, implied.estimates.draws)
    assert not np.array_equal(other.estimates.draws, implied.estimates.draws)


@pytest.mark.parametrize("periods", [1, 2])
def test_an_update_leaves_the_earlier_fit_as_it_was_and_can_be_made_again(periods):
    years, _, links, _ = three_years()
    earlier, untouched = (updated(years[:periods], {}, links[: periods - 1], 4) for _ in range(2))
    settings = {"previous_correlation": 0.5, "draws": 4, "chains": 1, "seed": 1, "threads": 1}
    once, again = (earlier.update(*years[2].tables(), **settings) for _ in range(2))
    for found, expected in ((earlier, untouched), (again, once)):
        for level in ("state", "group"):
            np.testing.assert_array_equal(found.level(level).draws, expected.level(level).draws)
        np.testing.assert_array_equal(found.parameters.draws, expected.parameters.draws)
        assert found.blocks.summary().equals(expected.blocks.summary())
        assert found.quasi_likelihood().equals(expected.quasi_likelihood())
    assert list(once.blocks.summary().query("estimate == 0").index) == ["g"]
