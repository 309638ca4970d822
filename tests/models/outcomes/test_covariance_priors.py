"""The inverse-Wishart and flat priors of the effects' covariance, against Gibbs and weighting."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import invwishart

import smallarea as sa
from tests.block_support import block_model, quick_fit
from tests.outcome_support import direct_of, se_of, small_blocks
from tests.reference.effects import members_of
from tests.support import TOLERANCE, mcse, refused

NAMES = ["b", "a", "c"]
UNITS = np.array([1, 1e3, 1e-2])
SCALE = np.array([[2, 1, -0.5], [1, 3, 0], [-0.5, 0, 1]]) * np.outer(UNITS, UNITS)
WISHART = sa.Priors(covariance=sa.InverseWishart(4, 0.3))


def areas(count=20):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(count), "x": rng.normal(size=count)})
    se = rng.uniform(0.3, 0.6, (count, 3))
    table[NAMES] = UNITS * rng.normal(rng.normal(size=(count, 3)) + rng.normal(size=(count, 1)), se)
    table[se_of(NAMES)] = UNITS * se
    return table


def area_model(table, priors, **options):
    return sa.AreaModel(
        "b + a + c ~ x", table, area="id", se=se_of(NAMES), priors=priors, **options
    )


def features(covariance):
    """The logs of the sds, and the correlations above the diagonal."""
    sds = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    i, j = np.triu_indices(sds.shape[-1], 1)
    return np.concatenate([np.log(sds), covariance[..., i, j] / sds[..., i] / sds[..., j]], axis=-1)


def features_of(fit, outcomes):
    pairs = zip(*np.triu_indices(len(outcomes), 1), strict=True)
    names = [f"{name}: sd(id)" for name in outcomes]
    names += [f"corr({outcomes[i]}, {outcomes[j]})" for i, j in pairs]
    draws = fit.parameters.draws[..., [fit.parameters.areas.index.get_loc(name) for name in names]]
    return np.dstack([np.log(draws[..., : len(outcomes)]), draws[..., len(outcomes) :]])


def gibbs(table, df, scale, chains=20, draws=600):
    """The conjugate sampler under flat coefficients. It works in units of `UNITS`."""
    rng, design = np.random.default_rng(0), np.column_stack([np.ones(len(table)), table["x"]])
    direct, weight = table[NAMES].to_numpy() / UNITS, (table[se_of(NAMES)].to_numpy() / UNITS) ** -2
    basis, truth, kept = np.linalg.qr(design)[0], np.tile(direct, (chains, 1, 1)), []
    for _ in range(draws + 50):
        fitted = basis @ basis.T @ truth
        squares = scale / np.outer(UNITS, UNITS) + (truth - fitted).swapaxes(1, 2) @ (
            truth - fitted
        )
        normals = rng.normal(size=(chains, 3, df + len(table) - 2))
        root = np.linalg.cholesky(np.linalg.inv(squares)) @ normals
        precision = root @ root.swapaxes(1, 2)
        covariance = np.linalg.inv(precision)
        mean = fitted + basis @ rng.normal(size=(chains, 2, 3)) @ np.linalg.cholesky(
            covariance
        ).swapaxes(1, 2)
        spread = np.linalg.inv(precision[:, None] + weight[..., None] * np.eye(3))
        truth = spread @ (mean @ precision + weight * direct)[..., None]
        truth = (truth + np.linalg.cholesky(spread) @ rng.normal(size=truth.shape))[..., 0]
        kept.append(np.hstack([features(covariance * np.outer(UNITS, UNITS)), truth[:, 0] * UNITS]))
    return np.stack(kept[50:], axis=1)


@pytest.mark.parametrize(
    ("prior", "df", "scale"), [(sa.InverseWishart(5, SCALE), 5, SCALE), (sa.Flat(), -4, 0 * SCALE)]
)
def test_an_area_model_agrees_with_the_conjugate_gibbs_sampler(prior, df, scale):
    table = areas()
    model = area_model(table, sa.Priors(coefficients=sa.Flat(), covariance=prior))
    fit, expected = model.fit(seed=1, chains=2, draws=2500), gibbs(table, df, scale)
    found, centre = (
        np.dstack([features_of(fit, NAMES), fit.estimates.draws[..., :3]]),
        expected.mean((0, 1)),
    )
    found, expected = (np.dstack([each, (each - centre) ** 2]) for each in (found, expected))
    z = (found.mean((0, 1)) - expected.mean((0, 1))) / np.hypot(mcse(found), mcse(expected))
    assert np.abs(z).max() < TOLERANCE, z.round(1)


def test_a_block_model_agrees_with_importance_sampling():
    rng, count, outcomes = np.random.default_rng(0), 200_000, ["b", "a"]
    blocks, scale = small_blocks(), np.array([[0.5, -0.2], [-0.2, 0.3]])
    direct = direct_of(blocks, {"b": 0.3, "a": 0.3}, 0.4)
    priors = sa.Priors(coefficients=sa.Normal(-1.2, 0.2), covariance=sa.InverseWishart(6, scale))
    model = block_model(
        blocks, direct, "b + a ~ 1", levels=["group"], se=se_of(outcomes), priors=priors
    )
    found = features_of(model.fit(seed=1, chains=2, draws=3000), outcomes)

    covariance = invwishart(6, scale).rvs(count, random_state=rng)
    effects = np.linalg.cholesky(covariance) @ rng.normal(size=(count, 2, len(blocks)))
    totals = blocks["size"].to_numpy() * np.exp(rng.normal(-1.2, 0.2, (count, 2, 1)) + effects)
    errors = totals @ members_of(blocks["group"], direct["group"]) - direct[outcomes].to_numpy().T
    weight = np.exp(
        -0.5 * np.sum((errors / direct[se_of(outcomes)].to_numpy().T) ** 2, axis=(1, 2))
    )
    weight *= (covariance[:, [0, 1], [0, 1]] < 3**2).all(axis=1)
    weight, values = weight / weight.sum(), features(covariance)
    centre = weight @ values
    found, values = (
        np.concatenate([each, (each - centre) ** 2], axis=-1) for each in (found, values)
    )
    error = np.sqrt(weight**2 @ (values - weight @ values) ** 2)
    z = (found.mean((0, 1)) - weight @ values) / np.hypot(mcse(found), error)
    assert np.abs(z).max() < TOLERANCE, z.round(1)


def test_a_labelled_scale_is_matched_by_outcome_and_saved(tmp_path):
    labelled = pd.DataFrame(SCALE, index=NAMES, columns=NAMES).loc[["c", "b", "a"], ["a", "c", "b"]]
    fit, by_position = (
        quick_fit(area_model(areas(), sa.Priors(covariance=sa.InverseWishart(5, scale))))
        for scale in (labelled, SCALE)
    )
    np.testing.assert_array_equal(fit.estimates.draws, by_position.estimates.draws)
    fit.save(tmp_path / "fit.nc")
    again = quick_fit(sa.load(tmp_path / "fit.nc")._data.source.model())
    np.testing.assert_array_equal(again.estimates.draws, fit.estimates.draws)


@pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
def test_an_update_takes_a_prior_for_the_covariance_of_its_changes():
    blocks, outcomes = small_blocks(), ["b", "a"]
    direct = direct_of(blocks, {"b": 0.3, "a": 0.3}, 0.4)
    fit = quick_fit(
        block_model(
            blocks, direct, "b + a ~ 1", levels=["group"], se=se_of(outcomes), priors=WISHART
        )
    )
    tight = sa.Priors(covariance=sa.InverseWishart(1000, {"a": 40, "b": 10}))
    later = fit.update(blocks, direct, priors=tight, draws=200, chains=1, seed=1)
    sds = later.parameters.summary().loc[["b: sd(change in id)", "a: sd(change in id)"], "estimate"]
    np.testing.assert_allclose(sds, [0.1, 0.2], rtol=0.02)


def test_a_flat_prior_needs_more_residual_freedom_than_twice_the_outcomes():
    flat = sa.Priors(coefficients=sa.Flat(), covariance=sa.Flat())
    area_model(areas(9), flat)
    with refused("flat prior for the covariance", "at least 9", "there are 8", "InverseWishart"):
        area_model(areas(8), flat)


@pytest.mark.parametrize(
    ("priors", "fragment"),
    [
        (lambda: sa.Priors(covariance=sa.HalfNormal(1)), "takes Flat() or InverseWishart"),
        (lambda: sa.InverseWishart(4, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: sa.InverseWishart(4, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: sa.InverseWishart(4, "one"), "positive number"),
        (lambda: sa.InverseWishart(4, -1), "positive number"),
        (lambda: sa.Priors(covariance=sa.InverseWishart(2, 1)), "must be above 2"),
        (lambda: sa.Priors(covariance=sa.InverseWishart(4, [1, 2])), "a row for each of"),
        (lambda: sa.Priors(covariance=sa.InverseWishart(4, dict.fromkeys("abd", 1))), "a row for"),
        (lambda: sa.Priors(covariance=sa.Flat(), sd=sa.HalfNormal(1)), "prior of sd(id) too"),
        (lambda: sa.Priors(covariance=sa.Flat(), variance={"id": sa.Flat()}), "sd(id) too"),
        (lambda: [WISHART, None, sa.Priors(covariance=sa.Flat())], "have one covariance"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(priors, fragment):
    with refused(fragment):
        area_model(areas(), priors())


def test_one_outcome_has_no_covariance():
    with refused("several outcomes", "InverseGamma"):
        sa.AreaModel("a ~ x", areas(), area="id", se="se_a", priors=WISHART)
