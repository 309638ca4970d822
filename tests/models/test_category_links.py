"""The multinomial and cumulative logits, below the models that read users' tables."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit, softmax

import smallarea as sa
from smallarea import _core, spec
from smallarea.data import DesignMatrix, Grouping
from smallarea.inference import Settings, sample
from smallarea.results import Part, Targets
from tests.reference.exact import Moments, weighted_prior_draws
from tests.support import assert_moments, mcse, refused

PARTIES = ["red", "green", "blue", "grey"]
AREAS = 3


def cumulative_shares(predictor, thresholds):
    below = expit(thresholds - predictor[..., None])
    return np.diff(below, axis=-1, prepend=0, append=1)


def predictor_for(chosen, count, ordered, priors=None, labels=PARTIES):
    """The rows take their areas in turn, and each area has two cells, whose x differ."""
    rows = np.arange(len(chosen))
    cell = rows % (2 * AREAS)
    values = np.column_stack([np.ones(len(rows)), np.linspace(-1, 1, 2 * AREAS)[cell]])
    effects = [
        spec.BoundEffect("area", Grouping.numbered(cell % AREAS)),
        spec.BoundEffect("cell", Grouping.numbered(cell)),
    ]
    return spec.category_predictor(
        DesignMatrix(values, ["Intercept", "x"], ["1", "x"], ["x"], {}),
        pd.Index(labels[:count]),
        np.bincount(chosen, minlength=count),
        ordered=ordered,
        effects=effects,
        priors=priors or sa.Priors(),
    )


@dataclass(frozen=True)
class CellShares(Targets):
    predictor: spec.CategoryPredictor

    @property
    def parts(self):
        return [Part(pd.RangeIndex(2 * AREAS * len(self.predictor.labels)))]

    def predict(self, draws, parts, threads, control):
        cells = sparse.eye_array(2 * AREAS, len(self.predictor.rows))
        return [self.predictor.means.sums(cells, draws, threads, control)]

    def results(self, run, threads):
        raise NotImplementedError


def posterior(predictor, chosen, power=None, draws=2000):
    """The draws of the cells' shares, and those of the parameters by name."""
    observations = spec.CategoryObservations(predictor, np.array(chosen), power)
    model = spec.Specification(predictor, observations, CellShares(predictor), len(chosen))
    run = sample(model, Settings.checked(draws, 2, 1, 1, False))
    return run.parts[0], predictor.parameters(run.draws.latent)


def arbitrary_draws(predictor, count=5):
    latent = np.random.default_rng(2).normal(0, 0.7, (2, count, len(predictor.layout)))
    sds = slice(-len(predictor.hyperparameters), None)
    latent[..., sds] = np.abs(latent[..., sds])
    return spec.Draws(predictor.layout, latent, seed=3)


def plain_shares(predictor, draw, errors=0):
    """The rows' shares in one draw, with `errors` added to their predictors."""
    design = predictor.design.toarray()
    if not predictor.ordered:
        unknowns = draw[: predictor.width].reshape(design.shape[1], -1)
        return softmax(design @ unknowns + errors, axis=-1)
    found = predictor.parameters(draw)
    thresholds = np.array([value for name, value in found.items() if "threshold" in name])
    effects = design[:, 2:] @ draw[2 : predictor.width]
    x = np.linspace(-1, 1, 2 * AREAS)[np.arange(len(design)) % (2 * AREAS)]
    return cumulative_shares(found["x"] * x + effects + errors, thresholds)


CHOSEN = np.array([0, 1, 2, 0, 0, 2, 0, 1, 1, 0, 2, 2, 0, 1])
EITHER = pytest.mark.parametrize("ordered", [False, True])


@EITHER
def test_the_likelihood_and_its_gradient_are_those_of_the_shares(ordered):
    rng = np.random.default_rng(0)
    chosen, power = rng.integers(0, 4, 600), rng.uniform(0.2, 2, 600)
    predictor = predictor_for(chosen, 4, ordered)
    rows, draw = predictor.rows, arbitrary_draws(predictor).latent[0, 0]
    design = _core.DesignMatrix(rows.columns, rows.of_effects(), with_gram=True)
    likelihood = predictor.likelihood(design, np.eye(4)[chosen] * power[:, None])

    def terms(at):
        return np.log(plain_shares(predictor, at)[np.arange(600), chosen])

    unknowns = len(predictor.start())
    value, gradient = likelihood.evaluate(draw[:unknowns], [])
    steps = 1e-5 * np.eye(len(draw))[:unknowns]
    assert value == pytest.approx(power @ terms(draw), rel=1e-12)
    slopes = [power @ (terms(draw + step) - terms(draw - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient, slopes, atol=1e-5)
    pointwise = spec.CategoryObservations(predictor, chosen).log_likelihood(draw, slice(5, 50))
    np.testing.assert_allclose(pointwise, terms(draw)[5:50])


def test_two_categories_have_the_bernoulli_likelihood():
    rng = np.random.default_rng(1)
    columns, yes = rng.normal(size=(300, 3)), rng.integers(0, 2, 300)
    design = _core.DesignMatrix(columns, sparse.csr_array((300, 0)), with_gram=True)
    x, counts, none = rng.normal(0, 3, (3, 2)), np.eye(2)[yes], np.zeros(0)
    bernoulli = _core.IndependentOutcomes("binomial", _core.UnitRows(design, yes, np.ones(300)))
    value, gradient = bernoulli.evaluate(x[:, 1] - x[:, 0], [])
    found = _core.UnorderedOutcomes(design, counts).evaluate(x.ravel(), [])
    np.testing.assert_allclose(np.hstack(found), [value, *np.outer(gradient, [-1, 1]).ravel()])
    found = _core.OrderedOutcomes(design, counts, none, none).evaluate(x[:, 1] - x[:, 0], [])
    np.testing.assert_allclose(np.hstack(found), [value, *gradient])


@EITHER
def test_the_posterior_is_that_of_weighted_draws_from_the_prior(ordered):
    coefficients = {"Intercept": sa.Normal(0, 0.6), "x": sa.Normal(0, 0.5)}
    sds = {"area": sa.HalfNormal(0.5), "cell": sa.HalfNormal(0.7)}
    if ordered:
        coefficients["log_gap"] = sa.Normal(0.2, 0.6)
    else:
        coefficients["x[green]"], sds["area[blue]"] = sa.Normal(0.4, 0.3), sa.HalfNormal(1)
    predictor = predictor_for(CHOSEN, 3, ordered, sa.Priors(coefficients=coefficients, sd=sds))
    power = np.linspace(0.2, 0.9, len(CHOSEN))
    shares, parameters = posterior(predictor, CHOSEN, power)

    rng, size, width = np.random.default_rng(4), 200_000, 1 if ordered else 3
    level = rng.normal(0, 0.6, (size, 1, width))
    slope = rng.normal([0, 0.4, 0][:width], [0.5, 0.3, 0.5][:width], (size, 1, width))
    area_sd = np.abs(rng.normal(0, [0.5, 0.5, 1][:width], (size, 1, width)))
    cell_sd = np.abs(rng.normal(0, 0.7, (size, 1, 1)))
    value = level + slope * np.linspace(-1, 1, 6)[:, None]
    value += np.tile(area_sd * rng.normal(size=(size, AREAS, width)), (2, 1))
    value += cell_sd * rng.normal(size=(size, 6, width))
    if ordered:
        thresholds = rng.lognormal(0.2, 0.6, (size, 1, 1)) * [-0.5, 0.5]
        expected, first = cumulative_shares(value[..., 0], thresholds), [thresholds - level, slope]
        names = ["threshold[red|green]", "threshold[green|blue]", "x", "sd(area)", "sd(cell)"]
    else:
        expected = softmax(value, axis=-1)
        first = [each - each.mean(axis=-1, keepdims=True) for each in (level, slope)]
        names = [
            f"{name}[{each}]" for name in ("Intercept", "x", "sd(area)") for each in PARTIES[:3]
        ]
        names.append("sd(cell)")
    drawn = np.hstack([each.reshape(size, -1) for each in (expected, *first, area_sd, cell_sd)])
    log_likelihood = np.log(expected[:, np.arange(len(CHOSEN)) % 6, CHOSEN]) @ power
    assert list(parameters) == names
    found = np.concatenate([shares, np.stack(list(parameters.values()), axis=-1)], axis=-1)
    assert_moments(found, weighted_prior_draws(drawn, log_likelihood))


def test_the_default_priors_do_not_depend_on_the_order_of_the_categories():
    forward = predictor_for(CHOSEN, 3, False)
    backward = predictor_for(2 - CHOSEN, 3, False, labels=PARTIES[2::-1])
    first = posterior(forward, CHOSEN, draws=500)[0]
    second = posterior(backward, 2 - CHOSEN, draws=500)[0]
    second = second.reshape(2, 500, -1, 3)[..., ::-1].reshape(first.shape)
    z = (first - second).mean(axis=(0, 1)) / np.hypot(mcse(first), mcse(second))
    assert np.abs(z).max() < 4


def test_flat_priors_give_the_observed_shares_a_dirichlet_posterior():
    chosen = np.repeat([0, 1, 2], [30, 12, 6])
    design = DesignMatrix(np.ones((48, 1)), ["Intercept"], ["1"], [], {})
    flat = sa.Priors(coefficients=sa.Flat())
    predictor = spec.category_predictor(
        design, pd.Index(PARTIES[:3]), np.bincount(chosen), ordered=False, effects=[], priors=flat
    )
    shares, mean = posterior(predictor, chosen)[0][..., :3], np.array([30, 12, 6]) / 48
    assert_moments(shares, Moments(mean, np.sqrt(mean * (1 - mean) / 49)))


@EITHER
@pytest.mark.parametrize("empty", [1, 3])
def test_a_category_that_nobody_chose_gets_a_small_share(ordered, empty):
    chosen = np.random.default_rng(5).choice(np.delete(np.arange(4), empty), 900)
    shares = posterior(predictor_for(chosen, 4, ordered), chosen, draws=90)[0]
    assert 0 < shares[..., empty::4].mean() < 3 / 900
    with refused("Nobody chose", PARTIES[empty]):
        predictor_for(chosen, 4, ordered, sa.Priors(coefficients=sa.Flat()))


def test_priors_that_would_do_nothing_are_refused():
    with refused("'x'", "every category", "x[red]"):
        predictor_for(CHOSEN, 3, False, sa.Priors(coefficients={"x": sa.Normal(1, 1)}))
    with refused("x[purple]"):
        predictor_for(CHOSEN, 3, False, sa.Priors(coefficients={"x[purple]": sa.Normal(1, 1)}))
    with refused("log_gap", "Normal"):
        predictor_for(CHOSEN, 3, True, sa.Priors(coefficients={"log_gap": sa.Flat()}))


@EITHER
def test_sums_are_weighted_shares(ordered):
    rng = np.random.default_rng(6)
    predictor = predictor_for(rng.integers(0, 4, 300), 4, ordered)
    draws, weights = arbitrary_draws(predictor, 9), rng.uniform(size=(2, 300))
    shares = np.array([[plain_shares(predictor, draw) for draw in each] for each in draws.latent])
    found = predictor.means.sums(sparse.csr_array(weights), draws, 2, _core.Control())
    np.testing.assert_allclose(found, (weights @ shares).reshape(2, 9, 8), atol=1e-10)


@EITHER
@pytest.mark.parametrize("sd", [0.05, 1, 3])
def test_shares_are_averaged_over_an_effect(ordered, sd):
    predictor = predictor_for(CHOSEN[:6], 3, ordered)
    draws = arbitrary_draws(predictor, 1).part(0, 1)
    draws.latent[..., :2] *= 4  # some shares are then small
    draws.latent[..., -1] = sd
    means = replace(predictor.means, averaged_sds=(len(predictor.layout) - 1,))
    found = means.sums(sparse.eye_array(6), draws, 1, _core.Control()).reshape(6, 3)
    grid = np.arange(-7, 7.1, 1 / 3)
    nodes = np.array(list(itertools.product(grid, repeat=1 if ordered else 3)))
    errors = sd * (nodes if ordered else nodes[:, None])
    shares = plain_shares(predictor, draws.latent[0, 0], errors)
    expected = np.average(shares, axis=0, weights=np.exp(-np.sum(nodes**2, axis=1) / 2))
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)
    np.testing.assert_allclose(found.sum(axis=1), 1, rtol=1e-14)


def test_fresh_levels_have_each_categorys_sd_however_the_draws_are_cut():
    predictor, count = predictor_for(CHOSEN, 3, False), 4000
    area = spec.BoundEffect("area", Grouping.numbered(AREAS + np.arange(count)))
    means = predictor.means_of(spec.Rows(np.zeros((count, 2)), [area]), fresh_levels=count)
    draws, each = arbitrary_draws(predictor, 2), sparse.eye_array(count)
    draws.latent[..., -4:-1] = 0, 0.5, 2
    whole = means.sums(each, draws, 1, _core.Control())
    np.testing.assert_array_equal(
        means.sums(each, draws.part(2, 4), 1, _core.Control())[0], whole[1]
    )
    logs = np.log(whole.reshape(-1, 3))
    np.testing.assert_allclose(
        np.cov((logs[:, 1:] - logs[:, :1]).T), np.diag([0.25, 4]), 0.05, 0.03
    )


@EITHER
def test_simulated_choices_have_the_draws_shares(ordered):
    chosen = np.arange(24_000) % 4
    predictor = predictor_for(chosen, 4, ordered)
    draw = arbitrary_draws(predictor).latent[0, 0]
    again = spec.CategoryObservations(predictor, chosen).simulate(np.random.default_rng(8), draw)
    expected = plain_shares(predictor, draw).sum(axis=0)
    assert np.abs((np.bincount(again) - expected) / np.sqrt(expected)).max() < 4


def test_leaving_out_an_independent_effect_gives_each_category_its_own_variance():
    predictor = predictor_for(CHOSEN, 3, False)
    draw, area = arbitrary_draws(predictor).latent[0, 0], predictor.rows.effects[0]
    np.testing.assert_allclose(
        predictor.leave_out(draw, area), np.tile(draw[-4:-1] ** 2, (AREAS, 1))
    )
    np.testing.assert_allclose(predictor.unknowns_of(draw, area), 0, atol=1e-12)


@pytest.mark.parametrize("covariate_sd", [0, 1])
def test_many_cells_keep_the_sampler_efficient(covariate_sd):
    """Their categories are rotated into the diagonal block, whether or not their rows differ."""
    rng, cell = np.random.default_rng(9), np.arange(3000) % 120
    x = rng.normal(size=120)[cell] + rng.normal(0, covariate_sd, 3000)
    values = rng.normal(0, 0.3, (12, 3))[cell % 12] + rng.normal(0, 0.5, (120, 3))[cell]
    chosen = np.argmax(values + np.outer(x, [0.5, 0, -0.5]) + rng.gumbel(size=(3000, 3)), axis=1)
    levels = {"area": cell % 12, "cell": cell}
    predictor = spec.category_predictor(
        DesignMatrix(np.column_stack([np.ones(3000), x]), ["Intercept", "x"], ["1", "x"], [], {}),
        pd.Index(PARTIES[:3]),
        np.bincount(chosen),
        ordered=False,
        effects=[spec.BoundEffect(name, Grouping.numbered(each)) for name, each in levels.items()],
        priors=sa.Priors(),
    )
    observations = spec.CategoryObservations(predictor, chosen)
    model = spec.Specification(predictor, observations, CellShares(predictor), len(chosen))
    chain = sample(model, Settings.checked(90, 1, 1, 1, False)).statistics.iloc[0]
    assert chain["hamiltonian_steps"] <= 2
    assert min(chain["hamiltonian_acceptance"], chain["hyperparameter_acceptance"]) > 0.6
