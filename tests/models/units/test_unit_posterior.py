import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, log_expit

import smallarea as sa
from bench import workloads
from smallarea import _core
from tests.reference import published
from tests.reference.exact import Moments, midpoints, weighted_prior_draws
from tests.reference.units import efgl_gibbs, gaussian_quadrature, indicators
from tests.support import TOLERANCE, all_draws, assert_moments, mcse, real_data
from tests.unit_support import PRIORS, averaging, survey, unit_model

EFFECTS = {
    "none": [],
    "nested": [sa.IID("district")],
    "crossed": [sa.IID("sex")],
    "slope": [sa.IID("area", slope="x")],
}


def design_of(table, cells, effect):
    """The columns of the coefficients and effects, and how many each effect has."""
    parts = [indicators(table["area"], range(cells["area"].max() + 1))]
    if effect == "slope":
        parts.append(parts[0] * table[["x"]].to_numpy())
    elif effect != "none":
        name = EFFECTS[effect][0].column
        parts.append(indicators(table[name], np.unique(cells[name])))
    return np.column_stack([np.ones(len(table)), table["x"], *parts]), [
        part.shape[1] for part in parts
    ]


def outputs_of(cells, effect):
    columns, _ = design_of(cells, cells, effect)
    return np.vstack([averaging(cells) @ columns, np.eye(2, columns.shape[1])])


def functions_of(model, width):
    """The standardised functions, as combinations of the scores, and the errors that they share."""
    functions = model._observations(model._joined()).functions
    combinations = np.vstack([functions.local.toarray(), functions.overall.T])
    shared = np.pad(functions.shared_errors.toarray(), [(0, functions.overall.shape[1]), (0, 0)])
    assert combinations.shape[1] == width
    return combinations, np.eye(len(shared)) + shared @ shared.T


@pytest.mark.parametrize("effect", EFFECTS)
def test_the_unweighted_normal_model_matches_quadrature(effect):
    sample, cells = survey(units=5)
    fit = unit_model(
        sample, cells, method="unweighted", effects=EFFECTS[effect], priors=PRIORS
    ).fit(seed=1)
    columns, counts = design_of(sample, cells, effect)
    expected = gaussian_quadrature(
        sample["y"].to_numpy(),
        columns,
        lambda unit, *_: unit**2 * np.eye(len(sample)),
        lambda _, *sds: np.repeat([1, *sds], [2, *counts]),
        outputs_of(cells, effect),
        [midpoints(0.3, 1.7, 14), *[midpoints(0, 3.6, 24)] * len(counts)],
    )
    assert_moments(all_draws(fit), expected)


def clustered(sample):
    sample = sample.assign(psu=np.arange(len(sample)) % 8)
    sample["y"] += np.random.default_rng(1).normal(size=8)[sample["psu"]]
    return sample, sa.Design(sample, weight="w", psu="psu")


@pytest.mark.parametrize("case", [*EFFECTS, "clusters", "collapsed"])
def test_the_normal_posterior_is_that_of_its_estimating_functions(case):
    (sample, cells), effect = survey(units=16), case if case in EFFECTS else "none"
    sample, design = clustered(sample) if case == "clusters" else (sample, sample)
    collapse = "region" if case == "collapsed" else None
    model = unit_model(design, cells, effects=EFFECTS[effect], collapse=collapse, priors=PRIORS)
    columns, counts = design_of(sample, cells, effect)
    combinations, covariance = functions_of(model, columns.shape[1])
    assert (case == "clusters") == (covariance[0, 1] > 0.1)

    # The combinations are of the scores of the sampler's own columns, in its own unit.
    rows, unit = model._sample.predictor.rows, model._sample.predictor.scale.unit
    own = np.column_stack([rows.columns, rows.of_effects().toarray()])
    instruments = combinations @ own.T * sample["w"].to_numpy() / unit
    common = unit * model._observations(model._joined()).functions.common_sd * instruments.sum(1)
    expected = gaussian_quadrature(
        instruments @ sample["y"],
        instruments @ columns,
        lambda *_: covariance + np.outer(common, common),
        lambda *sds: np.repeat([1, *sds], [2, *counts]),
        outputs_of(cells, effect),
        [midpoints(0, 4, 40)] * len(counts),
    )
    assert_moments(np.delete(all_draws(model.fit(seed=1)), 9, axis=-1), expected)


@pytest.mark.parametrize("method", ["unweighted", "pseudo", "efgl", "unit effect"])
def test_bernoulli_models_match_weighted_draws_from_the_prior(method):
    sample, cells = survey(areas=3, units=5, binary=True)
    has_own = method == "unit effect"
    options = {"method": "unweighted" if has_own else method, "unit_effect": has_own}
    model = unit_model(sample, cells, family="bernoulli", priors=PRIORS, **options)
    model._scales_all_weights = True  # Folsom's second step is tested against his own sampler

    rng, count = np.random.default_rng(0), 150_000
    sds = np.abs(rng.normal(size=(count, 1 + has_own)))
    unknowns = rng.normal(size=(count, 6))
    unknowns[:, 2:] *= sds[:, :1]
    predictor = unknowns @ design_of(sample, cells, "none")[0].T
    distinct = cells.groupby(["area", "x"], as_index=False)["size"].sum()
    in_cells = unknowns @ design_of(distinct, cells, "none")[0].T
    means, y, w = expit(in_cells), sample["y"].to_numpy(), sample["w"]
    if has_own:
        predictor += sds[:, 1:] * rng.normal(size=predictor.shape)
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        means = sum(
            p * expit(in_cells + z * sds[:, 1:])
            for z, p in zip(nodes, weights / weights.sum(), strict=True)
        )
    log_likelihood = log_expit((2 * y - 1) * predictor).sum(axis=1)
    if method == "pseudo":
        scaled = w * w.groupby(sample["area"]).transform(lambda w: w.sum() / (w @ w))
        log_likelihood = log_expit((2 * y - 1) * predictor) @ scaled.to_numpy()
    if method == "efgl":
        rows, weighted = (
            model._sample.predictor.rows,
            indicators(sample["area"]) * sample[["w"]].to_numpy(),
        )
        scores = np.column_stack([rows.columns, rows.of_effects().toarray()]).T * w.to_numpy()
        slope_function = (y - expit(predictor)) @ (functions_of(model, 6)[0] @ scores)[-1]
        functions = model._observations(np.full(4, -1)).functions
        fitted, unit = functions.outcomes.fitted, functions.standard_errors
        observed, mean = (v @ weighted / weighted.sum(axis=0) for v in (y, expit(predictor)))
        of_shares = observed * np.log(mean) + (1 - observed) * np.log1p(
            -np.minimum(mean, 1 - 1e-16)
        )
        log_likelihood = of_shares @ (fitted * (1 - fitted) / unit**2) - slope_function**2 / 2
    wanted = np.column_stack([means @ averaging(distinct).T, unknowns[:, :2], sds])
    assert_moments(all_draws(model.fit(seed=1)), weighted_prior_draws(wanted, log_likelihood))


@pytest.mark.long
def test_with_many_units_efgl_is_the_papers_gibbs_sampler():
    rng, count = np.random.default_rng(0), 12 * 3000
    area, x = np.arange(count) % 12, rng.normal(size=count)
    error = rng.normal(size=count) * (1 + area % 3)
    high = error + x > 0.7
    sample = pd.DataFrame(
        {"area": area, "x": x, "stratum": 2 * area + high, "weight": 1 + 2 * high}
    )
    sample = sample.assign(y=x + rng.normal(0, 0.05, 12)[area] + error, fpc=10**7)
    means = pd.DataFrame({"area": range(12), "x": rng.normal(size=12)})
    chains = np.array(
        [
            efgl_gibbs(sample, means["x"].to_numpy(), draws=4000, warm_up=200, rng=rng)
            for _ in range(2)
        ]
    )
    mean = chains.mean(axis=(0, 1))
    expected = Moments(mean, chains.std(axis=(0, 1)), mcse(chains), mcse((chains - mean) ** 2))

    priors = sa.Priors(coefficients=sa.Flat(), variance={"area": sa.InverseGamma(1e-3, 1e-3)})
    design = sa.Design(sample, weight="weight", strata="stratum", fpc="fpc")
    model = sa.UnitModel(
        "y ~ x", design, area="area", population=means, population_kind="means", priors=priors
    )
    assert_moments(np.delete(all_draws(model.fit(seed=1)), -2, axis=-1), expected)


def test_the_unit_variance_follows_its_estimating_function():
    sample, means = workloads.informative_sample(n_areas=20)
    design = sa.Design(sample, weight="weight", strata="stratum")
    fit = sa.UnitModel("y ~ x", design, area="area", population=means, population_kind="means").fit(
        seed=1
    )
    beta = fit.parameters.draws
    fitted = (
        beta[..., :1]
        + beta[..., 1:2] * sample["x"].to_numpy()
        + fit.effects["area"].draws[..., sample["area"]]
    )
    squares = (sample["y"].to_numpy() - fitted) ** 2
    centres = np.average(squares, weights=sample["weight"], axis=-1)
    at_mean = sample.assign(square=(sample["y"] - fitted.mean(axis=(0, 1))) ** 2)
    se = sa.Design(at_mean, weight="weight", strata="stratum").mean("square").table["se"].item()
    assert_moments(
        (beta[..., 2:3] ** 2 - centres[..., None]) / se,
        Moments(np.zeros(1), np.ones(1), 0.01, 0.01),
    )


def test_a_finite_population_adds_the_mean_error_of_its_unsampled_units():
    sample, cells = survey(units=8)
    cells["size"] = 2
    options = {"method": "unweighted", "priors": PRIORS}
    finite, infinite = (
        unit_model(sample, cells, finite_population=wanted, **options).fit(seed=1)
        for wanted in (True, False)
    )
    residuals = (sample["y"].to_numpy() - infinite.units.draws) @ indicators(
        sample["area"], range(7)
    )
    explained = np.array([8] * 6 + [0]) / 24
    gap = finite.estimates.draws - infinite.estimates.draws - residuals * explained / 8
    z = gap / finite.parameters.draws[..., 2:3] / np.sqrt((1 - explained) / 24)
    assert_moments(z, Moments(np.zeros(7), np.ones(7)))


def test_corn_matches_hbsae():
    segments, counties = (
        real_data("cornsoybean/segments.csv"),
        real_data("cornsoybean/county_means.csv"),
    )
    names = {
        "CountyIndex": "County",
        "MeanCornPixPerSeg": "CornPix",
        "MeanSoyBeansPixPerSeg": "SoyBeansPix",
    }
    priors = sa.Priors(
        coefficients=sa.Flat(), variance={"County": sa.Flat(), "unit": sa.InverseGamma(1, 1e-9)}
    )
    options = {
        "population": counties.rename(columns=names),
        "population_kind": "means",
        "priors": priors,
    }
    model = sa.UnitModel(
        "CornHec ~ CornPix + SoyBeansPix",
        sa.Design(segments),
        area="County",
        method="unweighted",
        **options,
    )
    expected = Moments(np.array(published.CORN_MEAN), np.array(published.CORN_SD))
    assert_moments(model.fit(seed=1, draws=5000).estimates.draws, expected)


@pytest.mark.parametrize("link", ["identity", "logit"])
def test_the_gradient_of_estimating_functions_matches_differences(link):
    rng = np.random.default_rng(0)
    design = _core.DesignMatrix(
        rng.normal(size=(300, 2)), indicators(rng.integers(0, 4, 300)), with_gram=True
    )
    rows = _core.UnitRows(design, rng.random(300), rng.random(300))
    unit, spread, shares = np.array([1e-3, 2e-3]), np.array([0.01, 0.2]), None
    if link != "identity":
        shares = _core.GroupMeans("binomial", [0.3, 0.6], unit, [1, 1], 1, spread / unit**2, spread)
    parts = rng.normal(size=(3, 6)), rng.normal(size=(3, 6)), rng.normal(size=(6, 2))
    likelihood, x = (
        _core.EstimatingFunctions(getattr(_core.Link, link), rows, *parts, shares),
        rng.normal(size=6),
    )
    differences = [
        (likelihood.evaluate(x + step, [])[0] - likelihood.evaluate(x - step, [])[0]) / 2e-4
        for step in 1e-4 * np.eye(6)
    ]
    np.testing.assert_allclose(likelihood.evaluate(x, [])[1], differences, rtol=1e-6)


def test_a_flat_prior_serves_a_covariate_that_is_balanced_across_areas():
    sample, cells = survey(units=40)
    sample = sample.assign(w=1, x=np.tile([-1.0, 1.0], 120))
    priors = sa.Priors(coefficients=sa.Flat())
    slope = (
        unit_model(sample, cells, priors=priors, method="pseudo")
        .fit(seed=1)
        .parameters.draws[..., 1:2]
    )
    assert abs(slope.mean() - (sample["x"] * sample["y"]).mean()) < TOLERANCE * mcse(slope)
