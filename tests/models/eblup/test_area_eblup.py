"""Area models' EBLUPs against dense algebra, quadrature and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import smallarea as sa
from smallarea.inference import TRANSFORMS, IndependentAreas, SpatialAreas, fit_fay_herriot, log_mse
from tests.reference import likelihood as dense
from tests.support import TOLERANCE, area_model, small_table

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
METHODS = ["reml", "ml", "moments", "amrl", "ampl", "amrl_yl", "ampl_yl"]


@pytest.fixture
def areas():
    table = small_table(40)
    table.loc[[3, 17, 30], ["y", "se"]] = np.nan
    return table


def arrays(table):
    x = np.column_stack([np.ones(len(table)), table["x"]])
    return table["y"].to_numpy(), x, table["se"].to_numpy() ** 2, table["y"].notna().to_numpy()


def ring(ids):
    """Each area borders the next, and every third the fifth next too."""
    weights = np.roll(np.eye(len(ids)), 1, axis=1)
    weights[::3] += np.roll(np.eye(len(ids)), 5, axis=1)[::3]
    return weights + weights.T, list(ids)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_maximises_its_objective(areas, method):
    y, x, psi, seen = arrays(areas)
    eblup = area_model(areas).eblup(method)
    assert eblup.variance == pytest.approx(
        dense.variance_by(method, y[seen], x[seen], psi[seen]), 2e-6
    )
    total = np.diag(eblup.variance + psi[seen])
    beta, covariance = dense.gls(y[seen], x[seen], total)
    z = beta / np.sqrt(np.diag(covariance))
    wanted = np.column_stack([beta, beta / z, z, 2 * stats.norm.sf(abs(z))])
    assert_allclose(eblup.coefficients[["estimate", "se", "z", "p"]], wanted, 1e-9)
    assert eblup.log_likelihood == pytest.approx(dense.log_likelihood(y[seen], x[seen], total))
    assert eblup.bic == pytest.approx(3 * np.log(37) - 2 * eblup.log_likelihood)
    weights = dense.blup_weights(x, seen, psi, eblup.variance * np.eye(40))
    assert_allclose(eblup.estimates.summary()["estimate"], weights @ y[seen], 1e-10)


@pytest.mark.parametrize(("far", "is_high"), [(6, False), (12, True)])
def test_the_highest_of_two_maxima_is_found(far, is_high):
    """Precise areas that hardly differ, and imprecise ones that differ widely."""
    y = np.array([0.1, -0.1] * 6 + [far, -far])
    psi, x = np.array([1e-3] * 12 + [1, 1]), np.ones((14, 1))
    wanted = dense.variance_by("ml", y, x, psi)
    assert (wanted > 1) == is_high
    assert fit_fay_herriot(y, psi, x).variance == pytest.approx(wanted, 1e-6)


@pytest.mark.parametrize("count", [3, 4, 5, 40, 3001])
def test_residuals_and_their_chi_squared_test(count):
    table = small_table(count)
    y, x, psi, _ = arrays(table)
    eblup = area_model(table).eblup("ml")
    residuals = (y - x @ eblup.coefficients["estimate"]) / np.sqrt(eblup.variance + psi)
    assert_allclose(eblup.diagnostics().residuals, residuals, atol=1e-10)
    assert eblup.diagnostics().p_value == pytest.approx(stats.chi2.sf(sum(residuals**2), count - 2))


def test_a_start_changes_nothing(areas):
    y, x, psi, seen = arrays(areas)
    plain = fit_fay_herriot(y[seen], psi[seen], x[seen])
    for factor in (0, 1e-3, 1.3, 1e3):
        started = fit_fay_herriot(y[seen], psi[seen], x[seen], start=factor * plain.variance)
        assert started.aic == pytest.approx(plain.aic, 1e-12)
        assert started.variance == pytest.approx(plain.variance, 1e-10)


def assert_unbiased(excess, relative_to):
    """`excess` has a row per replicate. The second-order remainder is allowed 2%."""
    mean, se = excess.mean(axis=0), excess.std(axis=0) / np.sqrt(len(excess))
    assert np.all(np.abs(mean) < TOLERANCE * se + 0.02 * relative_to)


@pytest.mark.parametrize("method", METHODS)
def test_the_mse_is_nearly_unbiased_in_sampled_and_unsampled_areas(method):
    rng, seen = np.random.default_rng(1), np.arange(36) < 30
    psi = np.tile([0.2, 0.4, 0.8], 12)
    x = np.column_stack([np.ones(36), rng.normal(size=(36, 2))])
    model, excess = IndependentAreas(psi, x, seen, method), []
    best = dense.blup_weights(x, seen, psi, np.eye(36))
    least = np.diag(dense.blup_error_covariance(x, seen, psi, np.eye(36)))
    for y in rng.normal(0, np.sqrt(1 + psi), (800, 36)):
        fit = model.predict(y)
        errors = model.errors(y, fit)
        # The EBLUP's distance from the BLUP is independent of the BLUP's own error.
        actual = least + (fit.estimate - best @ y[seen]) ** 2
        ratio = (errors.plain_mse + errors.correction) / least - actual / least
        excess.append([ratio[seen].mean(), ratio[~seen].mean()])
    assert_unbiased(np.array(excess), 1)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_mse_under_the_log_is_nearly_unbiased(method):
    rng, seen, psi = np.random.default_rng(2), np.arange(66) < 60, np.tile([0.1, 0.2, 0.4], 22)
    x = np.column_stack([np.ones(66), rng.normal(size=66)])
    model, excess = IndependentAreas(psi, x, seen, method), []
    gamma = seen * 0.3 / (0.3 + psi)
    least = np.exp(0.6) * -np.expm1(-0.3 * (1 - gamma))
    for y in rng.normal(0, np.sqrt(0.3 + psi), (1000, 66)):
        fit = model.predict(y)
        best = np.exp(gamma * y + 0.15 * (1 - gamma))
        actual = least + (TRANSFORMS["log"].back(fit, "slud_maiti", seen) - best) ** 2
        ratio = (sum(log_mse(model, fit, model.errors(y, fit))) - actual) / least
        excess.append([ratio[seen].mean(), ratio[~seen].mean()])
    assert_unbiased(np.array(excess), 1)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_sar_with_unsampled_areas_and_a_larger_graph(areas, method):
    weights, ids = ring(areas["id"])
    areas["y"] += 0.05 * np.sin(np.arange(40) / 3)
    areas.loc[39, ["y", "se"]] = np.nan
    y, x, psi, seen = arrays(areas)
    eblup = area_model(areas[:39], effects=[sa.SAR("id", (weights, ids))]).eblup(method)
    sd, rho = eblup.parameters.summary()["estimate"][["sd(id)", "rho(id)"]]

    def total(at):
        return dense.sar_covariance(weights, at[0] ** 2, at[1])[np.ix_(seen, seen)] + np.diag(
            psi[seen]
        )

    def loss(at):
        return -dense.log_likelihood(y[seen], x[seen], total(at), method == "reml")

    found = optimize.minimize(loss, [0.05, 0], method="Nelder-Mead", tol=1e-10).x
    assert_allclose([sd, rho], found, 1e-5)
    assert eblup.aic == pytest.approx(
        8 - 2 * dense.log_likelihood(y[seen], x[seen], total([sd, rho]))
    )
    table, effects = eblup.estimates.summary(), dense.sar_covariance(weights, sd**2, rho)
    assert_allclose(table["estimate"], (dense.blup_weights(x, seen, psi, effects) @ y[seen])[:39])
    mse = dense.sar_mse(x, seen, psi, weights, np.array([sd**2, rho]), method == "reml")
    assert_allclose(table["sd"] ** 2, mse[:39], 1e-5)
    # A total's error has the BLUP's covariances, and each area's own MSE.
    covariance = dense.blup_error_covariance(x, seen, psi, effects)[:39, :39]
    assert np.all(mse[:39] > covariance.diagonal())
    np.fill_diagonal(covariance, mse[:39])
    share = areas["pop"][:39] / areas["pop"][:39].sum()
    whole = eblup.estimates.aggregate(weights="pop").summary()
    assert whole["sd"].item() ** 2 == pytest.approx(share @ covariance @ share, 1e-5)


def test_simulated_sar_effects_have_the_models_covariance(areas):
    weights, ids = ring(areas["id"])
    problem = area_model(areas, effects=[sa.SAR("id", (weights, ids))])._likelihood_problem()
    model = problem.model("reml")
    assert isinstance(model, SpatialAreas)
    fit = model.predict(problem.outcome)

    class Units:
        columns = iter(np.eye(40))

        def standard_normal(self, size):
            return next(self.columns)

    root = np.column_stack([model.effects(fit, Units()) for _ in range(40)])
    assert_allclose(root @ root.T, dense.sar_covariance(weights, fit.variance, fit.rho), atol=1e-15)


BY_HAND = {
    "log": (np.log, np.exp, lambda y: y**2),
    "logit": (special.logit, special.expit, lambda y: (y * (1 - y)) ** 2),
    "arcsine": (lambda y: np.arcsin(y**0.5), lambda t: np.sin(t) ** 2, lambda y: 4 * y * (1 - y)),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_back_transformations_against_quadrature(areas, name):
    forward, inverse, spread = BY_HAND[name]
    moved = areas.assign(y=forward(areas["y"]), se=areas["se"] / spread(areas["y"]) ** 0.5)
    plain, model = area_model(moved).eblup(), area_model(areas)
    theta = plain.estimates.summary()["estimate"].to_numpy()
    sd = np.sqrt(1 / (1 / plain.variance + (moved["se"] ** -2).fillna(0))).to_numpy()
    mean = integrate.quad_vec(lambda z: inverse(theta + sd * z) * stats.norm.pdf(z), -12, 12)[0]
    partly = np.where(areas["y"].isna(), inverse(theta), mean)
    for how, wanted in {
        None: mean,
        "naive": inverse(theta),
        "corrected_if_sampled": partly,
    }.items():
        eblup = model.eblup(transform=name, backtransform=how, bootstrap=2)
        assert_allclose(eblup.estimates.summary()["estimate"], wanted, 1e-8)


def test_the_arcsine_takes_shares_of_zero_and_one_with_effective_sizes(areas):
    areas.loc[[0, 1], "y"] = 0, 1
    model = sa.AreaModel("y ~ x", areas, area="id", family="binomial", effective_n="n")
    eblup = model.eblup(transform="arcsine", bootstrap=20)
    moved = areas.assign(y=np.arcsin(areas["y"] ** 0.5), se=0.5 / areas["n"] ** 0.5)
    assert eblup.variance == pytest.approx(area_model(moved).eblup().variance, 1e-10)
    assert eblup.estimates.summary()["estimate"].iloc[1] > 0.9


@pytest.mark.parametrize("transform", ["identity", "log"])
def test_the_bootstrap_agrees_with_the_formula_and_follows_its_seed(transform):
    model = area_model(small_table(300))
    formula = model.eblup(transform=transform)
    first, again, other = (
        model.eblup(transform=transform, bootstrap=100, seed=s) for s in (0, None, 1)
    )
    ratio = (first.estimates.summary()["sd"] / formula.estimates.summary()["sd"]) ** 2
    assert abs(ratio.mean() - 1) < TOLERANCE * ratio.std() / np.sqrt(300) + 0.01
    assert first.estimates.summary().equals(again.estimates.summary())
    assert not first.estimates.summary().equals(other.estimates.summary())
    assert (formula.seed, other.seed) == (None, 1)


@pytest.mark.parametrize("unit", [1e-6, 1e7])
@pytest.mark.parametrize("case", [*METHODS, "log", "sar"])
def test_units_and_the_order_of_rows_change_nothing(areas, case, unit):
    given = {"effects": [sa.SAR("id", ring(areas["id"]))]} if case == "sar" else {}
    options = {"log": {"transform": "log"}, "sar": {}}.get(case, {"method": case})
    other = areas.assign(y=areas["y"] * unit, se=areas["se"] * unit, x=areas["x"] / unit)
    other = other.sample(frac=1, random_state=0)
    ours, theirs = (
        area_model(each, **given).eblup(**options).estimates.summary() for each in (areas, other)
    )
    assert list(theirs.index) == list(other["id"])
    columns = ["estimate", "sd", "lower", "upper", "direct"]
    assert_allclose(theirs.loc[ours.index, columns] / unit, ours[columns], 1e-6 if given else 1e-9)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_totals_are_sizes_times_the_eblups_of_rates(areas, link):
    counts = areas.assign(y=areas["y"] * areas["pop"], se=areas["se"] * areas["pop"])
    totals = area_model(counts, size="pop", kind="total", link=link).eblup().estimates
    rates = area_model(areas, link=link).eblup().estimates.summary()[["estimate", "sd"]]
    assert_allclose(
        totals.summary()[["estimate", "sd"]], rates.mul(areas["pop"].to_numpy(), axis=0)
    )
    assert totals.kind == "total"


def test_a_model_that_pools_still_gives_the_eblup_of_the_stated_variances(areas):
    pooled, wanted = area_model(areas, n="n"), area_model(areas).eblup().estimates.summary()
    pd.testing.assert_frame_equal(pooled.eblup().estimates.summary(), wanted)
    assert "the stated ones" in repr(pooled.eblup())
    smoothed = pooled.eblup(variances="smoothed")
    table = smoothed.estimates.summary()
    assert not np.allclose(table["smoothed_se"], table["direct_se"], equal_nan=True)
    by_hand = area_model(areas.assign(se=table["smoothed_se"].to_numpy())).eblup()
    assert smoothed.variance == pytest.approx(by_hand.variance, 1e-10)
    assert "smoothed ones" in repr(smoothed)


@pytest.mark.parametrize("kind", ["mean", "total"])
def test_from_direct_takes_the_designs_own_figures(kind):
    rng, area = np.random.default_rng(3), np.repeat(np.arange(30), 40)
    units = pd.DataFrame({"id": area, "w": rng.uniform(9, 11, 1200)})
    units["y"] = rng.normal(rng.normal(5, 1, 30)[area], 2)
    direct = getattr(sa.Design(units, weight="w", strata="id"), kind)("y", by="id")
    table = pd.DataFrame({"id": range(30), "x": rng.normal(size=30), "pop": 400})
    eblup = sa.AreaModel.from_direct("~ x", direct, table, size="pop").eblup()
    own = direct.table
    table = table.assign(y=own["estimate"].to_numpy(), se=own["se"].to_numpy())
    wanted = area_model(table, size="pop", kind=kind).eblup()
    assert_allclose(
        eblup.estimates.summary().astype(float), wanted.estimates.summary().astype(float)
    )
