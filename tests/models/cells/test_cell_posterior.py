import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from bench import cases
from smallarea import _core
from tests.cell_support import FAMILIES, cell_model, poll
from tests.reference import cells as reference
from tests.reference import published
from tests.reference.exact import Moments, midpoints, mixture
from tests.reference.units import indicators
from tests.support import TOLERANCE, all_draws, assert_moments, mcse, real_data

PRIORS = sa.Priors(coefficients=sa.Normal(0, 1), sd=sa.HalfNormal(0.5))


def cell_names(table):
    return table["area"] + table["sex"] + table["age"].astype(str)


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_matches_an_independent_sampler(family):
    sample, population = poll(family, areas=3, ages=2, count=24)
    fit = cell_model(sample, population, family=family, priors=PRIORS).fit(
        seed=1, chains=2, draws=2000
    )
    area, cell = pd.factorize(population["area"])[0], cell_names(population)
    row = pd.Index(cell).get_indexer(cell_names(sample))
    seen, level = np.unique(row, return_inverse=True)
    sds = 3 if "sd(unit)" in fit.parameters.areas.index else 2
    x, rng = population["x"].to_numpy(), np.random.default_rng(0)
    y, amount = sample[["y", "amount"]].to_numpy().T

    shares = reference.poststratified(np.eye(len(x)), population, "area")

    def shared(state):
        return state[:, :1] + state[:, 1:2] * x + np.abs(state[:, -2:-1]) / 2 * state[:, 2 + area]

    def log_posterior(state):
        """Every unknown is standard normal, and an sd is half the absolute value of one."""
        predictor = shared(state)[:, row] + np.abs(state[:, -1:]) / 2 * state[:, 5 + level]
        terms = reference.log_density(family, y, amount, predictor, np.abs(state[:, -3:-2]) / 2)
        return np.where(
            (state[:, -sds:] > 0).all(axis=1),
            terms.sum(axis=1) - np.sum(state**2, axis=1) / 2,
            -np.inf,
        )

    def outputs(state):
        effects = rng.normal(size=(len(state), len(x)))
        effects[:, seen] = state[:, 5 : 5 + len(seen)]
        means = reference.inverse_link(family, shared(state) + state[:, -1:] / 2 * effects)
        return np.column_stack([means @ shares, state[:, :2], state[:, -sds:] / 2])

    start = rng.normal(0, 0.3, (120, 5 + len(seen) + sds))
    start[:, -sds:] = np.abs(start[:, -sds:]) + 0.5
    expected = reference.ensemble_walk(log_posterior, outputs, start, rng)
    # The unsampled area's mean is log-normal, and too skewed for a test of its variance.
    kept = np.delete(
        np.arange(5 + sds), [2] if family in ("poisson", "gamma", "negative_binomial") else []
    )
    assert_moments(all_draws(fit)[..., kept], Moments(*(part[kept] for part in expected)))


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "bernoulli"])
def test_a_likelihood_and_its_gradient_match_scipy(family, instruction_set):
    from scipy import sparse

    sample = poll(family, count=300)[0]
    columns, (y, amount) = (
        np.column_stack([np.ones(300), sample["x"]]),
        sample[["y", "amount"]].to_numpy(float).T,
    )
    design = _core.DesignMatrix(columns, sparse.csr_array((300, 0)), with_gram=True)
    likelihood = _core.IndependentOutcomes(family, _core.UnitRows(design, y / amount, amount))

    def exact(x, sd):
        return reference.log_density(family, y, amount, columns @ x, sd).sum()

    points = [(np.array([0.1, 0.3]), 0.7), (np.array([-0.5, 0.9]), 0.05), (np.array([1, -0.2]), 4)]
    gaps = [likelihood.evaluate(*point)[0] - exact(*point) for point in points]
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-7)
    x, sd = points[0]
    slopes = [(exact(x + step, sd) - exact(x - step, sd)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(likelihood.evaluate(x, sd)[1], slopes, rtol=1e-6)


def test_the_normal_case_matches_the_closed_form():
    """Section 2.5 of Das and Lahiri: the best predictor, where all the parameters are known."""
    sample, population = poll("normal", count=60)
    beta, sds = {"Intercept": 0.2, "x": 0.4, "w": -0.1}, {"unit": 0.8, "area": 0.4, "cell": 0.3}
    priors = sa.Priors(
        coefficients={name: sa.Normal(value, 1e-5) for name, value in beta.items()},
        variance={name: sa.InverseGamma(1e6, 1e6 * sd**2) for name, sd in sds.items()},
    )
    model = cell_model(
        sample, population, family="normal", weight="w", estimator="synthetic", priors=priors
    )
    draws = model.fit(seed=1, draws=4000).estimates.draws

    fixed = beta["Intercept"] + beta["x"] * sample["x"] + beta["w"] * sample["w"]
    cells = (
        (sample["y"] - fixed).groupby([sample["area"], cell_names(sample)]).agg(["mean", "size"])
    )
    precision = 1 / (sds["cell"] ** 2 + sds["unit"] ** 2 / cells["size"])
    of_areas = (precision * cells["mean"]).groupby("area").sum() / (
        precision.groupby("area").sum() + sds["area"] ** -2
    )
    kept = sds["cell"] ** 2 * precision
    effects = (kept * cells["mean"] + (1 - kept).mul(of_areas, level="area")).droplevel("area")
    fitted = (fixed.to_numpy() + effects[cell_names(sample)].to_numpy())[None]
    expected = reference.poststratified(
        reference.cell_values(sample, population, fitted), population, "area"
    )[0]
    assert np.abs((draws.mean(axis=(0, 1)) - expected) / mcse(draws)).max() < TOLERANCE


def test_the_intraclass_correlation_of_the_weights_matches_quadrature():
    sample, population = poll(count=40)
    sample["w"] += 2 * (sample["age"] == 1)
    draws = cell_model(sample, population, weight="w").weight_icc(seed=1).draws
    weight, columns = (
        (sample["w"] - sample["w"].mean()) / sample["w"].std(ddof=0),
        indicators(cell_names(sample)),
    )
    within, between = np.meshgrid(midpoints(0.1, 1.3, 40), midpoints(0, 2.5, 50))
    heights = []
    for own, shared in zip(within.ravel(), between.ravel(), strict=True):
        covariance = 100 + shared**2 * columns @ columns.T + own**2 * np.eye(len(sample))
        misfit = np.linalg.slogdet(covariance)[1] + weight @ np.linalg.solve(covariance, weight)
        heights.append(-(misfit + own**2 + shared**2) / 2)
    share = (between**2 / (between**2 + within**2)).reshape(-1, 1)
    assert_moments(draws, mixture(np.array(heights), share, share**2))


def test_weights_that_the_cells_determine_have_a_correlation_of_one():
    sample, population = poll()
    model = cell_model(sample.assign(w=1.0 + sample["age"] ** 2), population, weight="w")
    assert model.weight_icc(seed=1).summary().loc["icc", "estimate"] == 1


@pytest.mark.long
def test_the_cces_parameters_match_nutpie():
    real_data("mrp_cces_2018/respondents.csv.gz", nrows=1)
    draws = cases.cell_case("cces").fit(chains=4).parameters
    expected = pd.DataFrame(published.CCES, ["mean", "sd", "mcse"]).T.loc[draws.areas.index]
    # nutpie's error in a variance follows from its effective sample size.
    errors = expected["mcse"], 2 * expected["sd"] * expected["mcse"]
    assert_moments(
        draws.draws,
        Moments(*(column.to_numpy() for column in (expected["mean"], expected["sd"], *errors))),
    )
