import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smallarea as sa
from bench import workloads
from tests.support import TOLERANCE, all_draws, mcse, refused
from tests.unit_support import area_means, survey, unit_model

METHODS = ["efgl", "pseudo", "unweighted"]


def assert_same_posterior(first, second):
    gap = first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))
    assert np.abs(gap / np.hypot(mcse(first), mcse(second))).max() < TOLERANCE


def test_means_cells_and_units_describe_the_same_population():
    sample, cells = survey()
    options = {
        "formula": "y ~ x + C(region)",
        "effects": [sa.IID("area", slope="x")],
        "finite_population": False,
    }
    by_cells = unit_model(sample, cells, **options).fit(seed=1).estimates
    units = cells.loc[cells.index.repeat(cells["size"])].drop(columns="size")
    by_units = unit_model(
        sample, pl.from_pandas(units), population_kind="units", size=None, **options
    )
    by_means = unit_model(sample, area_means(cells)[::-1], population_kind="means", **options)
    for model, order in ((by_units, range(7)), (by_means, range(7)[::-1])):
        found = model.fit(seed=1).estimates
        assert list(found.areas.index) == list(order)
        np.testing.assert_allclose(found.draws, by_cells.draws[..., order], atol=1e-9)
        np.testing.assert_allclose(
            found.aggregate("region").draws, by_cells.aggregate("region").draws, atol=1e-9
        )


@pytest.mark.parametrize("options", [{}, {"family": "bernoulli"}, {"finite_population": True}])
def test_domains_add_up_with_the_areas(options):
    sample, cells = survey(binary=True)
    fit = unit_model(sample, cells, effects=[sa.IID("district")], **options).fit(seed=1)
    crossed = fit.domain(["area", "sex"])
    np.testing.assert_allclose(crossed.aggregate("area").draws, fit.estimates.draws, atol=1e-12)
    np.testing.assert_allclose(crossed.aggregate("sex").draws, fit.domain("sex").draws, atol=1e-12)


def test_direct_estimates_and_their_aggregates_are_the_designs():
    sample, cells = survey()
    design = sa.Design(sample.assign(psu=sample.index % 5), weight="w", psu="psu")
    estimates = unit_model(design, cells[cells["area"] < 6]).fit(seed=1).estimates
    direct, shares = (
        design.mean("y", by="area"),
        estimates.areas["size"] / estimates.areas["size"].sum(),
    )
    np.testing.assert_allclose(
        estimates.summary()[["direct", "direct_se"]], direct.table[["estimate", "se"]]
    )
    whole = estimates.aggregate().summary()
    assert whole["direct_se"].item() ** 2 == pytest.approx(shares @ direct.covariance @ shares)


@pytest.mark.long
@settings(max_examples=6)
@given(st.sampled_from(METHODS), st.floats(-6, 6), st.integers(0, 99))
def test_units_and_row_order_do_not_matter(method, power, seed):
    (sample, cells), factor = survey(seed), 10**power
    options = {"method": method, "effects": [sa.IID("area", slope="x")]}
    before = unit_model(sample, cells, **options).fit(seed=1).estimates.draws
    sample = sample.assign(
        y=factor * (sample["y"] + 100), x=sample["x"] / factor, w=sample["w"] * factor
    )
    cells = cells.assign(x=cells["x"] / factor, size=cells["size"] / 1000)[::-1]
    after = (
        unit_model(sample.sample(frac=1, random_state=1), cells, **options)
        .fit(seed=2)
        .estimates.draws
    )
    assert_same_posterior(before, after / factor - 100)


def test_transforms_keep_the_samples_centre_and_threads_change_nothing():
    sample, cells = survey()
    centred = unit_model(sample, cells, "y ~ center(x)").fit(seed=1, threads=1)
    plain = unit_model(sample, cells).fit(seed=1, threads=2)
    np.testing.assert_allclose(centred.estimates.draws, plain.estimates.draws, atol=1e-6)


@pytest.mark.parametrize("ignorable", [True, False])
def test_the_comparison_shows_an_informative_design(ignorable):
    sample, means = workloads.informative_sample(ignorable=ignorable, n_areas=30)
    design = sa.Design(sample, weight="weight", strata="stratum", fpc="fpc")
    options = {"area": "area", "population": means, "population_kind": "means"}
    comparison = sa.UnitModel("y ~ x", design, **options).compare_methods(seed=1)
    assert comparison.informative != ignorable
    assert ("INFORMATIVE" in repr(comparison)) != ignorable
    assert (comparison.summary.loc["unweighted", "shift"] < -3) != ignorable
    truth, summary = means["truth"], comparison.fits["efgl"].estimates.summary()
    assert np.abs((summary["estimate"] - truth) / summary["sd"]).max() < TOLERANCE
    if not ignorable:
        with pytest.warns(sa.DataWarning, match="design is informative"):
            sa.UnitModel("y ~ x", design, method="unweighted", **options).fit(seed=1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_diagnostics_find_an_outlying_area_and_survive_pickling(method, family):
    sample, cells = survey(areas=30, units=60, binary=family == "bernoulli")
    sample.loc[sample["area"] == 4, "y"] = 0 if family == "bernoulli" else sample["y"] - 5
    fit = pickle.loads(
        pickle.dumps(unit_model(sample, cells, method=method, family=family).fit(seed=1, chains=2))
    )
    diagnostics = fit.diagnostics()
    assert diagnostics.converged
    assert diagnostics.residuals.idxmin() == 4
    assert 0.3 < diagnostics.residuals.drop(4).std() < 1.2
    assert 0.05 < diagnostics.posterior_predictive_p < 0.95
    assert diagnostics.shrinkage[30] == 1 > 2 * diagnostics.shrinkage.median()
    assert len(fit.domain("sex")) == 2


def test_unit_estimates_run_through_to_two_stage_benchmarking():
    sample, cells = survey(areas=8, units=15, binary=True)
    sample = sample.sample(frac=1, random_state=0)
    priors = sa.Priors(variance=sa.InverseGamma(3, 1))
    fit = unit_model(
        sample, cells, family="bernoulli", method="unweighted", unit_effect=True, priors=priors
    ).fit(seed=1)
    assert fit.units.areas.index.equals(sample.index)
    means = (
        fit.units.summary()["estimate"].groupby([sample["area"], sample["x"], sample["y"]]).mean()
    )
    assert (means.unstack().dropna().diff(axis=1)[1] > 0).all()  # a unit's own outcome counts
    result = fit.units.benchmark_two_stage(0.5, by="area")
    assert np.average(result.units.summary()["estimate"], weights=sample["w"]) == pytest.approx(0.5)


def test_missing_outcomes_and_zero_weights_leave_the_fit_alike():
    sample, cells = survey()
    first = sample.index < 3
    weightless = unit_model(sample.assign(w=sample["w"] * ~first), cells).fit(seed=1)
    with pytest.warns(sa.DataWarning, match="Of 48 units, 3 lack 'y'"):
        missing = unit_model(sample.assign(y=sample["y"].mask(first)), cells).fit(seed=1)
    np.testing.assert_allclose(all_draws(weightless), all_draws(missing))
    assert missing.functions["n"][0] == 5


def test_yes_and_no_are_outcomes():
    sample, cells = survey(binary=True)
    words = unit_model(
        sample.assign(y=np.where(sample["y"], "Yes", "no")), cells, family="bernoulli"
    )
    assert "counting 'Yes'" in repr(words)
    numbers = unit_model(sample, cells, family="bernoulli")
    np.testing.assert_array_equal(all_draws(words.fit(seed=1)), all_draws(numbers.fit(seed=1)))


def changed(table, row, **values):
    table = table.astype(dict.fromkeys(values, object))
    table.loc[row, list(values)] = list(values.values())
    return table


def test_bad_tables_are_refused():
    sample, cells = survey(binary=True)
    for tables, options, fragments in [
        ((sample, cells[cells["area"] != 2]), {}, ["not in the population's 'area': 2"]),
        ((sample, cells.astype({"area": str})), {}, ["type (text against numbers)"]),
        (
            (changed(sample, 3, sex="F"), cells),
            {"formula": "y ~ sex"},
            ["'F' in the sample is 'f'"],
        ),
        (
            (sample, changed(cells, 3, sex="x")),
            {"formula": "y ~ sex"},
            ["'x' in the population", "IID('sex')"],
        ),
        ((sample, cells.assign(x="high")), {}, ["numbers in the sample, and categories"]),
        ((sample, cells.drop(columns="x")), {}, ["In the population", "'x'"]),
        ((changed(sample, 3, x=None), cells), {}, ["In the sample", "'x' is missing", "row 3"]),
        (
            (changed(sample, 3, y=2), cells),
            {"family": "bernoulli"},
            ["'y' must be 0 or 1", "is 2", "row 3"],
        ),
        ((changed(sample, 3, y="n/a"), cells), {}, ["'y' must hold numbers", "row 3"]),
        ((sample.assign(y=1), cells), {}, ["'y' is 1 in every unit"]),
        ((sample, changed(cells, 5, size=-1)), {}, ["'size' is negative", "row 5"]),
        ((sample, cells.assign(size=cells["area"])), {}, ["zero throughout area 0"]),
        (
            (sample, cells.assign(size=0.5)),
            {"finite_population": True},
            ["smaller than the sample"],
        ),
    ]:
        with refused(*fragments):
            unit_model(*tables, **options)


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        ({"family": "bernoulli"}, "logit link"),
        ({"formula": "y ~ I(x**2)"}, "'I(x ** 2)' does not follow"),
        ({"formula": "y ~ x:region"}, "'x:region' does not follow"),
        ({"formula": "y ~ sex"}, "'sex' varies within area 0"),
        ({"effects": [sa.IID("district")]}, "'district' varies within area 0"),
    ],
)
def test_area_means_are_refused_where_they_cannot_serve(options, fragment):
    sample, cells = survey(binary=True)
    with refused(fragment, "population_kind='cells'"):
        unit_model(sample, area_means(cells), population_kind="means", **options)


def test_bad_options_are_refused():
    sample, cells = survey(binary=True)
    for options, fragment in [
        ({"size": None}, "needs size="),
        ({"population_kind": "units"}, "takes no size="),
        ({"method": "EFGL"}, "'efgl'"),
        ({"collapse": 1}, "collapse"),
        ({"collapse": 5, "method": "pseudo"}, "method='efgl'"),
        ({"unit_effect": True}, "method='unweighted'"),
        ({"effects": [sa.IID("area")]}, "already has"),
        ({"formula": "log(y) ~ x"}, "Transform it in the table"),
        ({"formula": "y ~ y"}, "both sides"),
    ]:
        with refused(fragment):
            unit_model(sample, cells, **options)
    with refused("must be a Design"):
        sa.UnitModel(
            "y ~ x", pd.DataFrame(), area="area", population=cells, population_kind="units"
        )
    with refused("differs between the sample and the population", "area 0"):
        unit_model(
            sample,
            area_means(cells).assign(region=[1, 1, 0, 1, 0, 1, 0]),
            "y ~ C(region)",
            population_kind="means",
        )
