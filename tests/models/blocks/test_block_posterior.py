"""The group-level posterior, and each level's conditional, against brute force."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import smallarea as sa
from bench.cases import arizona_tables
from tests.block_support import LEVELS, block_model, block_tables, group_covariance
from tests.reference import blocks as reference
from tests.reference.exact import Moments, weighted_prior_draws
from tests.reference.published import ARIZONA
from tests.support import TOLERANCE, assert_moments, mcse, real_data

COEFFICIENTS = {"Intercept": sa.Normal(-2, 0.3), "x": sa.Normal(0.2, 0.3)}
PRIORS = sa.Priors(coefficients=COEFFICIENTS, sd=sa.HalfNormal(0.5, upper=1))
# The comparisons allow for their own Monte Carlo error, however few the effective draws.
pytestmark = pytest.mark.filterwarnings("ignore:The posterior of sd", "ignore:The chains have not")


@dataclass
class Problem:
    """Eight groups, of which one is unsampled."""

    case: str

    def __post_init__(self):
        self.blocks, self.direct = block_tables(cv=0.45)
        self.direct.loc[2, ["direct", "se"]] = np.nan
        self.seen = self.direct["direct"].notna().to_numpy()
        span = {"correlated": 4, "full": 8}.get(self.case, 1)
        self.covariance = group_covariance(self.direct, span)
        self.effects = {"state": ["state"], "crossed": ["sex", "county"]}.get(self.case, [])
        self.members = {
            name: reference.indicators(self.blocks[name]) for name in [*LEVELS, *self.effects]
        }
        self.to_groups = self.members["group"]
        self.x, self.size = self.blocks[["x", "size"]].to_numpy().T
        self.estimates = self.direct["direct"].to_numpy()

    def fit(self, levels, draws, **options):
        effects = [sa.IID(name) for name in self.effects]
        options |= {"priors": PRIORS, "levels": levels, "effects": effects}
        if self.case in ("correlated", "full"):
            options["covariance"] = self.covariance
        return block_model(self.blocks, self.direct, **options).fit(draws=draws, chains=2, seed=1)

    def prior_blocks(self, parameters, count, rng):
        """`parameters` is one row, or `count` of them."""
        intercept, slope, own, *others = np.atleast_2d(parameters).T[..., None]
        predictor = intercept + slope * self.x
        predictor = predictor + own * rng.normal(size=(count, len(self.blocks)))
        for name, sd in zip(self.effects, others, strict=True):
            members = self.members[name]
            predictor += sd * rng.normal(size=(count, len(members))) @ members
        return self.size * np.exp(predictor)

    def conditional(self, level, parameters, rng, count=1500):
        """Weighted draws of a level's totals, given its own sums of the sampled groups."""
        to_units = self.members[level]
        adding = (to_units @ self.to_groups.T > 0)[:, self.seen].astype(float)
        adding = adding[adding.any(axis=1)]
        blocks = self.prior_blocks(parameters, count, rng)
        errors = self.estimates - blocks @ self.to_groups.T
        covariance = adding @ self.covariance.to_numpy() @ adding.T
        log_weights = reference.normal_log_density(errors[:, self.seen] @ adding.T, covariance)
        weights = np.exp(log_weights - log_weights.max())
        return blocks @ to_units.T, weights / weights.sum()


def group_level_reference(problem, log_likelihood):
    rng, count = np.random.default_rng(0), 600_000
    sds = np.abs(rng.normal(0, 0.5, (count, 1 + len(problem.effects))))
    sds = sds[(sds < 1).all(axis=1)]
    parameters = np.hstack([rng.normal([-2, 0.2], 0.3, (len(sds), 2)), sds])
    blocks = problem.prior_blocks(parameters, len(sds), rng)
    groups = blocks @ problem.to_groups.T
    draws = np.hstack([np.log(groups), np.log(blocks), parameters])
    return weighted_prior_draws(draws, log_likelihood(groups[:, problem.seen]))


def group_level_draws(fit):
    positive = np.concatenate([fit.estimates.draws, fit.domain("id").draws], axis=-1)
    return np.concatenate([np.log(positive), fit.parameters.draws], axis=-1)


@cache
def normal_reference(case):
    problem = Problem(case)
    direct, covariance = problem.direct["direct"].dropna().to_numpy(), problem.covariance.to_numpy()
    return group_level_reference(
        problem, lambda groups: reference.normal_log_density(direct - groups, covariance)
    )


def assert_group_level(case):
    fit = Problem(case).fit(["group"], 2000, domains=["id"])
    assert_moments(group_level_draws(fit), normal_reference(case))


@pytest.mark.long
@pytest.mark.parametrize("case", ["correlated", "full", "state", "crossed"])
def test_groups_blocks_and_parameters_match_importance_sampling(case):
    assert_group_level(case)


@pytest.mark.long
def test_they_do_on_every_instruction_set(instruction_set):
    assert_group_level("independent")


@pytest.mark.long
def test_value_dependent_variances_match_importance_sampling():
    problem = Problem("independent")
    direct, se = problem.direct.dropna()[["direct", "se"]].to_numpy().T
    dispersion = se**2 / np.maximum(direct, se)

    def log_likelihood(groups):
        variance = dispersion * np.maximum(groups, dispersion / (2 * np.pi))
        return -0.5 * np.sum((direct - groups) ** 2 / variance + np.log(variance), axis=1)

    model = sa.ValueDependentVariance()
    fit = problem.fit(["group"], 2000, domains=["id"], variance_model=model)
    assert_moments(group_level_draws(fit), group_level_reference(problem, log_likelihood))


@pytest.mark.long
def test_an_outlier_with_a_mode_for_each_block_and_one_that_ignores_it():
    sizes, direct, se = np.array([100.0, 60, 30]), 620.0, 160.0
    blocks = pd.DataFrame({"id": range(5), "group": list("aaabc"), "size": [*sizes, 100, 100]})
    table = pd.DataFrame({"group": list("abc"), "direct": [direct, 10, 10], "se": [se, 1e6, 1e6]})
    priors = sa.Priors(
        coefficients=sa.Normal(np.log(0.1), 1e-4), variance=sa.InverseGamma(1e7, 1e7)
    )
    model = block_model(blocks, table, "~ 1", levels=["group"], domains=["id"], priors=priors)
    draws = model.fit(draws=10_000, chains=2, seed=1).domain("id").draws[..., :3]

    wide = np.random.default_rng(0).normal(0, 2.5, (2_000_000, 3))
    logs = np.log(0.1 * sizes) + wide
    log_weights = -0.5 * (1 - 2.5**-2) * np.sum(wide**2, axis=1)
    log_weights -= 0.5 * ((direct - np.exp(logs).sum(axis=1)) / se) ** 2
    expected = weighted_prior_draws(np.hstack([logs, logs > np.log(150)]), log_weights)
    assert 0.1 < expected.mean[3:].sum() < 0.9
    assert_moments(np.concatenate([np.log(draws), draws > 150], axis=-1), expected)


def assert_standard_normal_noise(scores, parameters):
    """The scores are N(0, 1) whatever the parameters are, and whatever the last ones were."""
    assert_moments(scores, Moments(0.0, 1.0))
    centred = parameters - parameters.mean(axis=(0, 1))
    change = np.diff(centred, axis=1) / centred.std(axis=(0, 1))
    for other in (change, scores[:, :-1]):
        products = (scores[:, 1:, :, None] * other[:, :, None, :]).reshape(*change.shape[:2], -1)
        assert np.abs(products.mean(axis=(0, 1)) / mcse(products)).max() < TOLERANCE


@pytest.mark.long
@pytest.mark.parametrize(
    ("level", "case"),
    [
        ("state", "independent"),
        ("county", "independent"),
        ("county", "correlated"),
        ("state", "full"),
        ("county", "state"),
        ("state", "crossed"),
    ],
)
def test_each_level_follows_its_conditional(level, case):
    problem, rng = Problem(case), np.random.default_rng(0)
    fit = problem.fit([level, "group"], 400)  # nothing adjusts the first level
    drawn, parameters = fit.level(level).draws, fit.parameters.draws
    ranks = np.empty_like(drawn)
    for place in np.ndindex(drawn.shape[:2]):
        totals, weights = problem.conditional(level, parameters[place], rng)
        ranks[place] = weights @ (totals < drawn[place])
    assert_standard_normal_noise(ndtri(ranks.clip(5e-4, 1 - 5e-4)), parameters)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_a_level_follows_its_conditional_with_very_many_crossed_effects():
    """With tiny effects the model is linear, and each conditional is normal."""
    rng, count = np.random.default_rng(0), 240
    blocks = pd.DataFrame({"id": range(count), "size": rng.uniform(50, 150, count)})
    blocks = blocks.assign(state=blocks["id"] // 120, group=blocks["id"], trade=blocks["id"] % 120)
    direct = pd.DataFrame({"group": range(count), "se": 0.01})
    direct["direct"] = 0.1 * blocks["size"] * rng.lognormal(0, 0.002, count)
    priors = sa.Priors(sd=sa.HalfNormal(0.001))
    options = {"levels": ["state", "group"], "effects": [sa.IID("trade")], "priors": priors}
    fit = block_model(blocks, direct, "~ 1", **options).fit(draws=300, chains=2, seed=1)

    adding = reference.indicators(blocks["state"])
    shared, errors = reference.indicators(blocks["trade"]), 120 * 0.01**2 * np.eye(2)
    scores = np.empty((2, 300, 2))
    for place in np.ndindex(2, 300):
        intercept, own, trade = fit.parameters.draws[place]
        kernel = own**2 * np.eye(count) + trade**2 * shared.T @ shared
        mean, prior = reference.lognormal_moments(
            np.log(blocks["size"].to_numpy()) + intercept, kernel
        )
        mean, prior = adding @ mean, adding @ prior @ adding.T
        gain = prior @ np.linalg.inv(prior + errors)
        gap = fit.level("state").draws[place] - mean - gain @ (adding @ direct["direct"] - mean)
        scores[place] = np.linalg.solve(np.linalg.cholesky(prior - gain @ prior), gap)
    assert_standard_normal_noise(scores, fit.parameters.draws)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_a_level_follows_its_conditional_when_a_crossed_effect_has_a_large_sd():
    """Two levels leave that sd to its prior. The reference is importance sampling."""
    (blocks, direct), rng = (
        block_tables(2, 4, 2, blocks=(2, 2), sd=0.25, cv=0.2),
        np.random.default_rng(0),
    )
    blocks["sex"] = np.resize(["f", "m"], len(blocks))
    model = block_model(blocks, direct, levels=["state", "group"], effects=[sa.IID("sex")])
    fit = model.fit(draws=400, chains=2, seed=1)
    drawn, parameters = fit.level("state").draws, fit.parameters.draws
    totals, se = fit.level("state").summary()[["direct", "direct_se"]].to_numpy().T
    adding, sign = reference.indicators(blocks["state"]), np.resize([1, -1], len(blocks))
    size, x = blocks[["size", "x"]].to_numpy().T
    ranks = np.empty_like(drawn)
    for place in np.ndindex(drawn.shape[:2]):
        intercept, slope, own, sex = parameters[place]
        effects = (
            own * rng.normal(size=(1500, len(x))) + sex / 2**0.5 * rng.normal(size=(1500, 1)) * sign
        )
        sums = (size * np.exp(intercept + slope * x + effects)) @ adding.T
        # Half of the candidates take the mean from its prior, and half from near the data.
        centre, spread = np.log(totals.sum() / sums.sum(axis=1)), np.array([[sex / 2**0.5], [0.08]])
        noise = rng.normal(size=1500)
        mean = np.where(np.arange(1500) % 2, centre + 0.08 * noise, spread[0] * noise)
        densities = np.exp(-0.5 * (np.array([mean, mean - centre]) / spread) ** 2) / spread
        sums *= np.exp(mean)[:, None]
        weights = (
            densities[0]
            / densities.sum(axis=0)
            * np.exp(-0.5 * np.sum(((totals - sums) / se) ** 2, axis=1))
        )
        ranks[place] = weights @ (sums < drawn[place]) / weights.sum()
    assert np.quantile(parameters[..., 3], 0.9) > 0.8
    assert np.abs((drawn - totals) / se).max() < 6
    assert_standard_normal_noise(ndtri(ranks.clip(5e-4, 1 - 5e-4)), parameters)


@pytest.mark.long
def test_the_whole_hierarchy_matches_brute_force():
    problem, rng = Problem("independent"), np.random.default_rng(0)
    fit = problem.fit(LEVELS, 500)
    totals = []
    for level in LEVELS[:-1]:
        picks = []
        for parameters in fit.parameters.draws.reshape(-1, 3):
            candidates, weights = problem.conditional(level, parameters, rng)
            picks.append(candidates[rng.choice(len(weights), p=weights)])
        totals.append(np.reshape(picks, (2, 500, -1)))
    totals.append(fit.level("group", hierarchical=False).draws)
    members = [problem.members[level] for level in LEVELS]
    parents = [members[0] @ members[1].T > 0, members[1] @ members[2].T > 0]
    expected = np.log(np.concatenate(reference.top_down(totals, parents), axis=-1))
    found = np.log(np.concatenate([fit.level(level).draws for level in LEVELS], axis=-1))
    centre = expected.mean(axis=(0, 1))
    for gap in (found - expected, (found - centre) ** 2 - (expected - centre) ** 2):
        assert np.abs(gap.mean(axis=(0, 1)) / mcse(gap)).max() < TOLERANCE


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_large_units_follow_their_conditional_even_when_one_block_takes_the_excess():
    """So many blocks get a single inner sweep, and the last state is 9 sd above its prior."""
    rng, states, count = np.random.default_rng(0), 4, 600
    blocks = pd.DataFrame({"id": range(states * count), "size": 100.0})
    blocks = blocks.assign(group=blocks["id"] // 3, state=blocks["id"] // count)
    truth = np.bincount(blocks["group"], rng.lognormal(np.log(10), 1, len(blocks)))
    direct = pd.DataFrame({"group": range(len(truth)), "se": 25.0})
    direct["direct"] = rng.normal(truth, 25) + 25 * (direct["group"] >= 600)
    fit = block_model(blocks, direct, "~ 1", levels=["state", "group"]).fit(
        draws=500, chains=2, seed=1
    )

    drawn, parameters = fit.level("state").draws, fit.parameters.draws
    totals, grid = (
        direct["direct"].to_numpy().reshape(states, -1).sum(axis=1),
        np.arange(8192) * 2.5,
    )
    ranks = np.empty_like(drawn)
    for place in np.ndindex(drawn.shape[:2]):
        intercept, sd = parameters[place]
        median, variance = 100 * np.exp(intercept), 200 * 25**2
        below = reference.total_distribution(median, sd, count, totals, variance, grid)
        ranks[place] = [np.interp(x, grid, row) for x, row in zip(drawn[place], below, strict=True)]
    assert_standard_normal_noise(ndtri(ranks), parameters)


@pytest.mark.long
def test_arizona_matches_nutpie_and_warns_of_its_low_total():
    real_data("acs_arizona_blockgroups/uninsured_by_age.csv.gz", nrows=1)
    priors = sa.Priors(coefficients=sa.Normal(0, 10), sd=sa.Flat())
    with pytest.warns(sa.DataWarning, match="rise with the estimates"):
        model = block_model(
            *arizona_tables(), "~ 0 + age", levels=["group"], block=None, priors=priors
        )
    with pytest.warns(sa.DataWarning, match="against 748306, or -20%"):
        draws = model.fit(draws=600, chains=2, seed=1).parameters.draws
    mean, sd, error = (np.array(ARIZONA[name]) for name in ("mean", "sd", "mcse"))
    assert_moments(draws, Moments(mean, sd, error, np.sqrt(2) * sd * error))


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning", "ignore::RuntimeWarning")
def test_totals_too_small_for_a_float_are_not_nan():
    blocks = pd.DataFrame({"group": np.repeat(range(12), 3), "size": 100.0})
    groups = pd.DataFrame({"group": range(12), "direct": np.linspace(1, 5, 12), "se": 30.0})
    priors = sa.Priors(coefficients=sa.Normal(-800, 1), sd=sa.HalfNormal(0.5))
    options = {"size": "size", "levels": ["group"], "se": "se", "priors": priors}
    fit = sa.BlockModel("direct ~ 1", blocks, groups, **options).fit(draws=90, seed=1)
    assert fit.estimates.draws.max() < 1e-200
    assert fit.blocks.summary()["estimate"].notna().all()
