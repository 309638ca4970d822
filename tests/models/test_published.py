"""Real data, against the paper and against other software."""

import numpy as np
import pytest

import smallarea as sa
from tests.reference import published
from tests.reference.exact import Moments
from tests.support import assert_moments, real_data, refused

pytestmark = pytest.mark.long


@pytest.mark.parametrize("year", [1991, 1996])
def test_canadian_undercoverage(year):
    data = sa.datasets.canada_undercoverage(year)
    known = {name: np.array(values) for name, values in published.CANADA[year].items()}
    priors = sa.Priors(coefficients=sa.Flat(), variance=sa.InverseGamma(0.01, 0.01))
    options = {"area": "province", "se": "se", "link": "undercount", "size": "census"}
    fit = sa.AreaModel("direct ~ log(census)", data, priors=priors, **options).fit(
        draws=5000, seed=1
    )

    # The stated grid error of 0.1% is taken as three standard errors.
    errors = known["mean"] * 0.001 / 3, known["sd"] ** 2 * 0.002 / 3
    assert_moments(fit.estimates.draws, Moments(known["mean"], known["sd"], *errors))
    plain = fit.estimates.summary()
    benchmarked = fit.estimates.benchmark(data["direct"].sum()).summary()
    assert (abs(plain["estimate"] - known["hb"]) < 0.15 * plain["sd"]).all()
    assert (abs(plain["sd"] - known["hb_sd"]) < 0.15 * plain["sd"]).all()
    assert (abs(benchmarked["estimate"] - known["benchmarked"]) < 0.15 * plain["sd"]).all()
    assert benchmarked["estimate"].sum() == pytest.approx(data["direct"].sum(), rel=1e-10)
    assert fit.diagnostics().posterior_predictive_p == pytest.approx(known["p"], abs=0.02)

    # The paper prints no rates, so they are worked out from its counts.
    rates = fit.estimates.benchmark(data["direct"].sum()).rate().summary()
    for column, counts in (("unbenchmarked", known["hb"]), ("estimate", known["benchmarked"])):
        implied = counts / (counts + data["census"].to_numpy())
        assert (abs(rates[column] - implied) < 0.15 * rates["sd"]).all()


def test_milk():
    priors = sa.Priors(coefficients=sa.Flat(), variance=sa.Flat())
    model = sa.AreaModel(
        "yi ~ C(MajorArea)", real_data("milk/milk.csv"), area="SmallArea", se="SD", priors=priors
    )
    expected = Moments(np.array(published.MILK_MEAN), np.array(published.MILK_SD))
    assert_moments(model.fit(draws=10_000, seed=1).estimates.draws, expected)


@pytest.fixture
def counties():
    table = real_data("acs_county/poverty_2023.csv", dtype={"fips": str})
    return table.assign(state=table["fips"].str[:2])


def poverty_model(table, **options):
    errors = {"moe": "poverty_moe", "moe_level": 0.9}
    formula = "poverty ~ log(snap_2022) + log(pop_2023)"
    return sa.AreaModel(formula, table, area="fips", link="log", kind="total", **errors, **options)


def test_county_poverty_matches_nutpie(counties):
    priors = sa.Priors(coefficients=sa.Flat(), sd=sa.Flat())
    fit = poverty_model(counties.dropna(subset="snap_2022"), priors=priors).fit(seed=1)
    mean, sd, error = (np.array(published.POVERTY[key]) for key in ("mean", "sd", "mcse"))
    # A normal variance's standard error is sqrt(2) sd times that of the mean.
    assert_moments(fit.parameters.draws, Moments(mean, sd, error, np.sqrt(2) * sd * error))


def test_county_poverty_benchmarks_to_the_states(counties):
    with refused("'snap_2022' is missing", "'15005'", "Kalawao"):
        poverty_model(counties)
    fit = poverty_model(counties[counties["fips"] != "15005"]).fit(seed=1)
    assert fit.diagnostics().converged

    states = real_data("acs_state/poverty_totals_5yr.csv", dtype={"state_fips": str})
    target = states[states["year"] == 2023].set_index("state_fips")["poverty"]
    with refused("In the target but not in column 'state': '72'", "no areas"):
        fit.estimates.benchmark(target, by="state")
    target = target.drop("72")
    target["15"] -= 13
    totals = fit.estimates.benchmark(target, by="state").aggregate("state").summary()["estimate"]
    assert len(totals) == 51
    np.testing.assert_allclose(totals, target[totals.index], rtol=1e-10)
