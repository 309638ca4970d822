"""The nested-error EBLUP and the pseudo-EBLUP, against R, dense matrices and known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import smallarea as sa
from tests.reference.units import indicators
from tests.support import TOLERANCE, real_data, refused
from tests.unit_support import area_means, averaging, survey, unit_model

each_method = pytest.mark.parametrize("method", ["reml", "ml"])


def figures(eblup):
    table = eblup.estimates.summary()
    return table["estimate"].to_numpy(), table["sd"].to_numpy() ** 2


def corn_model(case, **options):
    outcome, count = case.split("_")
    segments = real_data("cornsoybean/segments.csv")
    names = {
        "CountyIndex": "County",
        "MeanCornPixPerSeg": "CornPix",
        "MeanSoyBeansPixPerSeg": "SoyBeansPix",
    }
    return sa.UnitModel(
        f"{outcome} ~ CornPix + SoyBeansPix",
        sa.Design(segments if count == "37" else segments.drop(index=32)),
        area="County",
        population=real_data("cornsoybean/county_means.csv").rename(columns=names),
        population_kind="means",
        size="PopnSegments",
        **options,
    )


@pytest.mark.parametrize("case", ["CornHec_37", "CornHec_36", "SoyBeansHec_37", "SoyBeansHec_36"])
def test_the_corn_data_give_the_figures_of_rs_sae(case):
    areas, stated = (
        real_data(f"../reference/bhf_corn_{name}.csv").query(f"case == '{case}'")
        for name in ("estimates", "parameters")
    )
    model = corn_model(case, finite_population=True)
    finite, plain = model.eblup(), corn_model(case).eblup()
    np.testing.assert_allclose(figures(finite)[0], areas["eblup"], rtol=1e-6)
    np.testing.assert_allclose(figures(plain)[0], areas["eblup_no_fpc"], rtol=1e-6)
    table = finite.coefficients
    found = [*table["estimate"], *finite.variances.values(), finite.restricted_log_likelihood]
    np.testing.assert_allclose(found, stated["value"], rtol=1e-6)
    np.testing.assert_allclose(table["se"], stated["se"][:3], rtol=1e-6)
    means = model._population.table[["CornPix", "SoyBeansPix"]].to_numpy()
    effects = figures(plain)[0] - means @ found[1:3] - found[0]
    np.testing.assert_allclose(effects, areas["effect"], rtol=1e-6)
    if case.startswith("Corn"):
        ratios = figures(model.eblup(bootstrap=1000, seed=1))[1] / areas["bootstrap_mse"]
        assert np.abs(np.log(ratios)).max() < TOLERANCE * np.sqrt(2 * 2 / 1000)
        assert abs(np.log(ratios).mean()) < TOLERANCE * np.sqrt(2 * 2 / 1000 / 12)


class Dense:
    """The model with its n-by-n covariance, and derivatives by differences."""

    def __init__(self, sample, cells, method):
        self.y, self.x = sample["y"].to_numpy(), np.column_stack([sample["x"] ** 0, sample["x"]])
        self.z = indicators(sample["area"], np.unique(cells["area"]))
        self.means = averaging(cells) @ np.column_stack([cells["x"] ** 0, cells["x"]])
        self.parts, self.method = np.array([self.z @ self.z.T, np.eye(len(sample))]), method
        options = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-13}}
        self.variances = np.exp(optimize.minimize(self.misfit, [-1, -1], **options).x)

    def least_squares(self, variances):
        v = np.tensordot(variances, self.parts, 1)
        weighted = np.linalg.solve(v, self.x)
        covariance = np.linalg.inv(self.x.T @ weighted)
        return v, covariance, covariance @ weighted.T

    def log_likelihood(self, variances):
        v, _, solving = self.least_squares(variances)
        return stats.multivariate_normal.logpdf(self.y, self.x @ solving @ self.y, v)

    def misfit(self, logs):
        extra = np.linalg.slogdet(self.least_squares(np.exp(logs))[1])[1] / 2
        return -self.log_likelihood(np.exp(logs)) - extra * (self.method == "reml")

    def slopes(self, function):
        return np.array(
            [
                (function(self.variances + h) - function(self.variances - h)) / 2e-6
                for h in 1e-6 * np.eye(2)
            ]
        )

    def predictions(self, weight):
        """The coefficients, their covariance, the estimates and their MSEs."""
        v, of_gls, _ = self.least_squares(self.variances)
        shares = self.z.T * weight / np.maximum(weight @ self.z, 1e-300)[:, None]

        def gains(variances):
            gamma = variances[0] / (variances[0] + variances[1] * np.sum(shares**2, axis=1))
            return gamma[:, None] * shares

        def g1(variances):
            gain, v = gains(variances), np.tensordot(variances, self.parts, 1)
            return np.diag(gain @ v @ gain.T) + variances[0] * (1 - 2 * np.diag(gain @ self.z))

        gain = gains(self.variances)
        instruments = (self.x - self.z @ gain @ self.x).T * weight
        solving = np.linalg.solve(instruments @ self.x, instruments)
        beta, covariance, gaps = (
            solving @ self.y,
            solving @ v @ solving.T,
            self.means - gain @ self.x,
        )
        relative = np.linalg.solve(v, self.parts)
        errors = np.linalg.inv(np.einsum("aij,bji->ab", relative, relative) / 2)
        moving = self.slopes(gains)
        g3 = np.einsum("aij,bij,ab->i", moving @ v, moving, errors)
        mse = g1(self.variances) + np.diag(gaps @ covariance @ gaps.T) + 2 * g3
        if self.method == "ml":
            inner = self.x.T @ relative @ np.linalg.solve(v, self.x)
            mse += errors @ np.einsum("ij,aji->a", of_gls, inner) / 2 @ self.slopes(g1)
        return beta, covariance, gaps @ beta + gain @ self.y, mse


@pytest.mark.parametrize("weighting", ["unweighted", "pseudo", "efgl"])
@each_method
def test_the_figures_are_those_of_dense_matrices(method, weighting):
    sample, cells = survey(areas=12, units=8)
    sample = sample.sample(60, random_state=0)
    found = unit_model(
        sa.Design(sample, weight="w"), cells, method=weighting, finite_population=False
    ).eblup(method)
    dense, w = Dense(sample, cells, method), sample["w"].to_numpy()
    beta, covariance, *expected = dense.predictions(w ** (weighting != "unweighted"))
    np.testing.assert_allclose([*found.variances.values()], dense.variances, rtol=1e-5)
    np.testing.assert_allclose(figures(found), expected, rtol=1e-5)
    np.testing.assert_allclose(found.coefficients["estimate"], beta, rtol=1e-5)
    np.testing.assert_allclose(found.coefficients["se"] ** 2, np.diag(covariance), rtol=1e-5)
    assert found.log_likelihood == pytest.approx(dense.log_likelihood(dense.variances))
    assert found.aic == pytest.approx(8 - 2 * found.log_likelihood)
    assert found.bic == pytest.approx(4 * np.log(60) - 2 * found.log_likelihood)


@pytest.mark.parametrize("weighting", ["unweighted", "pseudo"])
@each_method
@pytest.mark.long
def test_both_mses_are_the_squared_errors_of_small_populations(method, weighting):
    """Areas of 20 units have samples of 0, 2, 6 or 15."""
    rng, area = np.random.default_rng(0), np.repeat(np.arange(60), 20)
    units = pd.DataFrame({"area": area, "x": rng.normal(size=1200), "w": rng.uniform(1, 6, 1200)})
    is_sampled = np.arange(1200) % 20 < np.array([0, 2, 6, 15])[area % 4]
    options = {"population_kind": "units", "size": None, "finite_population": True}
    excess = []
    for seed in range(40):
        y = 2 * units["x"] + rng.normal(0, 0.7, 60)[area] + rng.normal(size=1200)
        design = sa.Design(units.assign(y=y)[is_sampled], weight="w")
        model = unit_model(design, units, method=weighting, **options)
        estimates, analytic = figures(model.eblup(method))
        squares = (estimates - y.groupby(area).mean().to_numpy()) ** 2
        drawn = figures(model.eblup(method, bootstrap=10, seed=seed))[1]
        excess.append(
            np.reshape([analytic - squares, drawn - squares, drawn - analytic], (3, 15, 4)).mean(
                axis=1
            )
        )
    assert np.abs(stats.ttest_1samp(excess, 0).statistic).max() < TOLERANCE


def test_the_pseudo_eblup_adds_up_to_the_regression_estimate():
    sample, cells = survey(areas=12)
    means = area_means(cells)[:12]
    w = sample["w"] * (means["size"] / sample.groupby("area")["w"].sum())[sample["area"]].to_numpy()
    options = {"population_kind": "means", "finite_population": False}
    found = unit_model(sample.assign(w=w), means, **options).eblup()
    slope = found.coefficients.loc["x", "estimate"]
    total = w @ sample["y"] + slope * (means["size"] @ means["x"] - w @ sample["x"])
    assert means["size"] @ figures(found)[0] == pytest.approx(total, rel=1e-10)


def test_the_three_kinds_of_population_agree_in_any_order():
    sample, cells = survey(areas=12)
    units = cells.loc[cells.index.repeat(cells["size"])].drop(columns="size")
    expected = figures(unit_model(sample, cells, finite_population=True).eblup())
    for kind, population in {"means": area_means(cells), "units": units}.items():
        options = {"population_kind": kind, "size": "size" if kind == "means" else None}
        found = unit_model(
            sample[::-1], population[::-1], finite_population=True, **options
        ).eblup()
        table = found.estimates.summary().sort_index()
        np.testing.assert_allclose([table["estimate"], table["sd"] ** 2], expected, rtol=1e-9)
        assert found.diagnostics().shrinkage[12] == 1 > found.diagnostics().shrinkage[0]


@pytest.mark.parametrize("factor", [1e-6, 1e7])
@pytest.mark.parametrize("mse", ["analytic", "bootstrap"])
def test_units_change_nothing_else(mse, factor):
    sample, cells = survey(areas=12)
    before = unit_model(sample, cells, finite_population=False).eblup(mse=mse)
    sample = sample.assign(
        y=sample["y"] * factor, x=(sample["x"] + 2000) / factor, w=sample["w"] * factor
    )
    cells = cells.assign(x=(cells["x"] + 2000) / factor)
    after = unit_model(sample, cells, finite_population=False).eblup(mse=mse)
    np.testing.assert_allclose(
        figures(after), figures(before) * np.array([[factor], [factor**2]]), rtol=1e-7
    )
    assert after.log_likelihood == pytest.approx(before.log_likelihood - 96 * np.log(factor))


@pytest.mark.parametrize("mse", ["analytic", "bootstrap"])
def test_an_enumerated_area_is_exact(mse):
    sample, _ = survey(areas=12)
    units = pd.concat([sample, *[sample[sample["area"] > 0]] * 3])
    options = {"population_kind": "units", "size": None, "finite_population": True}
    estimates, mses = figures(unit_model(sample, units, **options).eblup(mse=mse))
    assert estimates[0] == pytest.approx(sample["y"][:8].mean(), rel=1e-12)
    assert mses[0] == 0 < mses[1:].min()


def test_a_zero_variance_is_warned_of_and_leaves_least_squares():
    sample, cells = survey(areas=12)
    sample["y"] -= sample.groupby("area")["y"].transform("mean")
    with pytest.warns(sa.DataWarning, match="estimated as zero"):
        found = unit_model(sa.Design(sample), cells, "y ~ 1", finite_population=False).eblup()
    assert found.variances == {"area": 0, "unit": pytest.approx(sample["y"].var())}
    np.testing.assert_allclose(figures(found)[0], 0, atol=1e-12)


def test_clusters_are_warned_of_unless_they_are_the_areas():
    sample, cells = survey(areas=12)
    unit_model(sa.Design(sample, weight="w", psu="area"), cells).eblup()
    with pytest.warns(sa.DataWarning, match="clusters, which the EBLUP ignores"):
        found = unit_model(sa.Design(sample, weight="w", psu="district"), cells).eblup()
    assert "clusters" in str(found.warnings)


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
@pytest.mark.parametrize(
    ("options", "part"),
    [
        ({"family": "gamma"}, "family='gamma'"),
        ({"transform": "log"}, "transform='log'"),
        ({"collapse": "region"}, "collapse='region'"),
        ({"effects": [sa.IID("district")]}, "'district'"),
        ({"effects": [sa.IID("area", slope="x")]}, "slope='x'"),
        ({"effects": [sa.AR1("area")]}, "AR1"),
        ({"priors": sa.Priors(sd=sa.HalfNormal(1))}, "priors"),
    ],
)
def test_a_model_without_an_eblup_names_the_part_in_the_way(options, part):
    sample, cells = survey()
    model = unit_model(sample.assign(y=np.exp(sample["y"])), cells, **options)
    with refused("no EBLUP", part):
        model.eblup()


def test_bad_settings_and_variances_that_cannot_be_estimated_are_refused():
    sample, cells = survey()
    for options, fragment in [
        ({"method": "moments"}, "reml"),
        ({"mse": "jackknife"}, "analytic"),
        ({"bootstrap": 0}, "bootstrap"),
        ({"mse": "analytic", "bootstrap": 50}, "has none"),
    ]:
        with refused(fragment):
            unit_model(sample, cells).eblup(**options)
    for some, population, formula, fragment in [
        (sample[::8], cells, "y ~ 1", "No area has two"),
        (sample.assign(y=sample["area"] ** 2 + sample["x"]), cells, "y ~ x", "no variation within"),
        (sample, cells[:72], "y ~ C(area)", "no difference between areas"),
    ]:
        with refused(fragment):
            unit_model(sa.Design(some), population, formula).eblup()


def test_it_is_saved_reported_benchmarked_and_compared(tmp_path):
    model = unit_model(*survey(areas=12))
    found = model.eblup(bootstrap=20, seed=3)
    np.testing.assert_array_equal(figures(found), figures(model.eblup(bootstrap=20, seed=3)))
    assert not np.any(figures(found)[1] == figures(model.eblup(bootstrap=20, seed=4))[1])
    found.save(tmp_path / "eblup.nc")
    loaded = sa.load(tmp_path / "eblup.nc")
    np.testing.assert_array_equal(figures(loaded), figures(found))
    assert (loaded.seed, loaded.restricted_log_likelihood) == (3, found.restricted_log_likelihood)
    loaded.report(tmp_path / "report.html")
    assert "pseudo-EBLUP" in (tmp_path / "report.html").read_text(encoding="utf-8")
    whole = found.estimates.benchmark(0.5).aggregate().summary()
    assert whole["estimate"].item() == pytest.approx(0.5)
    assert len(found.compare(model.fit(seed=1, chains=2)).areas) == 13
