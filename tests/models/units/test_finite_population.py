"""The mean of an area's own units, and areas that were enumerated."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.reference.exact import Moments
from tests.reference.units import draw_outcomes, inverse_link
from tests.support import TOLERANCE, assert_moments, refused

QUICK = {"seed": 1, "chains": 2}
AMOUNTS = {
    "normal": {},
    "bernoulli": {},
    "gamma": {},
    "binomial": {"trials": "n"},
    "poisson": {"exposure": "n"},
    "negative_binomial": {"exposure": "n"},
}


def census(family, sizes=(10, 8, *[60] * 10), taken=10):
    """(population, sample). The first two areas, which make up a region, are enumerated."""
    rng, area = np.random.default_rng(0), np.repeat(range(len(sizes)), sizes)
    people = pd.DataFrame({"area": area, "region": area // 2, "x": rng.normal(size=len(area))})
    people["sex"] = np.resize(["f", "m"], len(area))
    people["n"] = rng.integers(1, 4, len(area)) if AMOUNTS[family] else 1
    predictor = rng.normal(0, 0.3, len(sizes))[area]
    if family == "normal":
        people["y"] = rng.normal(predictor)
    else:
        drawn = "binomial" if family == "bernoulli" else family
        people["y"] = draw_outcomes(rng, drawn, inverse_link(drawn, predictor), people["n"])
    sample = people.groupby("area").head(taken).assign(size=lambda t: np.take(sizes, t["area"]))
    return people, sample.assign(w=np.maximum(sample["size"] / taken, 1))


def fitted(family, design, population, kind="units", formula="y ~ x", **options):
    options = {"area": "area", "population": population, "population_kind": kind} | options
    options.setdefault("finite_population", True if AMOUNTS[family] else None)
    return sa.UnitModel(formula, design, family=family, **AMOUNTS[family], **options).fit(**QUICK)


def assert_known(estimates, people, by, count):
    totals = people.groupby(by)[["y", "n"]].sum()
    summary = estimates.summary()
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(summary[column][:count], (totals["y"] / totals["n"])[:count])
    assert summary["sd"][:count].max() < 1e-12
    assert summary["sd"][count:].min() > 1e-3


@pytest.mark.parametrize("method", ["efgl", "pseudo", "unweighted"])
@pytest.mark.parametrize("family", AMOUNTS)
def test_an_enumerated_area_is_known_in_every_grouping(family, method):
    people, sample = census(family)
    fit = fitted(family, sa.Design(sample, weight="w"), people, method=method)
    crossed = fit.domain(["area", "sex"])
    assert_known(fit.estimates, people, "area", 2)
    assert_known(fit.estimates.aggregate("region"), people, "region", 1)
    assert_known(fit.domain("region"), people, "region", 1)
    assert_known(crossed, people, ["area", "sex"], 4)
    np.testing.assert_allclose(crossed.aggregate("area").draws, fit.estimates.draws, atol=1e-12)
    np.testing.assert_allclose(crossed.aggregate("sex").draws, fit.domain("sex").draws, atol=1e-12)
    assert family == "normal" or crossed.draws.min() >= 0
    assert family not in ("bernoulli", "binomial") or crossed.draws.max() <= 1 + 1e-12


@pytest.mark.parametrize(
    ("family", "kind"), [("normal", "means"), ("bernoulli", "cells"), ("gamma", "cells")]
)
def test_sizes_or_the_design_can_say_that_an_area_was_enumerated(family, kind):
    people, sample = census(family)
    areas = people.groupby("area", as_index=False)["n"].sum()
    options = {"kind": kind, "formula": "y ~ 1", "size": "n"}
    by_fpc = sa.Design(sample, strata="area", fpc="size")
    for design, sizes in [(sa.Design(sample, weight="w"), areas["n"]), (by_fpc, areas["n"] / 1000)]:
        fit = fitted(family, design, areas.assign(n=sizes), **options)
        assert_known(fit.estimates, people, "area", 2)
    modelled = fitted(family, by_fpc, areas, finite_population=False, **options)
    assert modelled.estimates.summary()["sd"].min() > 0.01


def test_an_area_is_not_known_if_an_answer_is_missing_or_it_may_have_units_elsewhere():
    people, sample = census("normal")
    means = people.groupby("area", as_index=False)["x"].mean()
    gap = sa.Design(sample.assign(y=sample["y"].mask(sample.index == 0)), strata="area", fpc="size")
    for population, kind in [(people, "units"), (means, "means")]:
        with pytest.warns(sa.DataWarning, match="1 lack 'y'"):
            sds = fitted("normal", gap, population, kind).estimates.summary()["sd"]
        assert sds[0] > 0.01 > sds[1]
    certain = sample.assign(f=np.where(sample["area"] < 2, 1, 0.1))
    fit = fitted("normal", sa.Design(certain, strata="f", fpc="f"), means, "means")
    assert fit.estimates.summary()["sd"].min() > 0.01


def test_a_part_of_an_enumerated_area_is_not_known_unless_the_sample_names_it():
    people, sample = census("gamma")
    fit = fitted("gamma", sa.Design(sample.drop(columns="sex"), weight="w"), people)
    crossed = fit.domain(["area", "sex"])
    assert crossed.summary()["sd"].min() > 1e-4
    assert_known(crossed.aggregate("area"), people, "area", 2)


def test_checks_files_and_benchmarks_cope_with_known_areas(tmp_path):
    people, sample = census("bernoulli")
    fit = fitted("bernoulli", sa.Design(sample, weight="w"), people)
    assert fit.diagnostics().converged
    assert fit.report(tmp_path / "report.html").status != "unfit"
    fit.save(tmp_path / "fit.nc")
    assert_known(sa.load(tmp_path / "fit.nc").domain("region"), people, "region", 1)
    for options in ({"method": "inverse_variance"}, {"target_se": 0.01}):
        assert_known(fit.estimates.benchmark(0.5, **options), people, "area", 2)


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "poisson"])
def test_the_unsampled_units_add_a_count_from_the_family(family):
    people, sample = census(family, sizes=[25] * 30)
    own, modelled = (
        fitted(family, sa.Design(sample), people, formula="y ~ 1", finite_population=wanted)
        for wanted in (True, False)
    )
    whole, seen = (table.groupby("area")["n"].sum().to_numpy() for table in (people, sample))
    rest = own.estimates.draws * whole - sample.groupby("area")["y"].sum().to_numpy()
    np.testing.assert_allclose(rest, rest.round(), atol=1e-9)
    mean = modelled.estimates.draws
    variance = (whole - seen) * mean * (1 if family == "poisson" else 1 - mean)
    z = (rest - (whole - seen) * mean) / np.sqrt(variance)
    assert_moments(z[..., :3], Moments(np.zeros(3), np.ones(3)))


def test_sizes_that_do_not_count_the_sampled_units_give_model_means():
    people, sample = census("gamma")
    options = {"area": "area", "family": "gamma", "population_kind": "cells", "size": "n"}
    for weight, size, is_finite in [(1, 1, True), (1, 0.5, False), (100, 1, False)]:
        design = sa.Design(sample.assign(w=weight * sample["w"]), weight="w")
        model = sa.UnitModel("y ~ x", design, population=people.assign(n=size), **options)
        assert ("finite" in repr(model)) == is_finite
    assert "finite" not in repr(
        sa.UnitModel("y ~ x", sa.Design(sample), population=sample, **options)
    )
    means = people.groupby("area", as_index=False)["x"].mean()
    with refused("finite_population=True needs size="):
        fitted("normal", sa.Design(sample), means, "means", finite_population=True)


@pytest.mark.parametrize(("psus", "units"), [(6, 20), (9, 20), (9, 10)])
def test_unsampled_units_are_alike_within_their_psus(psus, units):
    """Areas have 12 PSUs of 20. With little shrinkage, the error is that of a two-stage mean."""
    rng, count = np.random.default_rng(0), 300
    psu = np.repeat(np.arange(12 * count), 20)
    y = rng.normal(0, 5, count)[psu // 12] + rng.normal(0, 0.6, 12 * count)[psu]
    people = pd.DataFrame({"area": psu // 12, "psu": psu, "y": rng.normal(y), "psus": 12})
    sample = people[psu % 12 < psus].groupby("psu").head(units).assign(w=240 / psus / units)
    design = sa.Design(sample, weight="w", strata="area", psu="psu", fpc="psus")
    areas = pd.DataFrame({"area": range(count), "n": 240})
    summary = fitted("normal", design, areas, "means", "y ~ 1", size="n").estimates.summary()
    variance = 0.36 * (1 / psus - 1 / 12) + 1 / (psus * units) - 1 / 240
    error = np.sqrt(2 / (count * (psus - 1)))  # of the variance between PSUs, relative to it
    assert np.mean(summary["sd"] ** 2) == pytest.approx(variance, rel=TOLERANCE * error)
    z = (summary["estimate"] - people.groupby("area")["y"].mean()) / summary["sd"]
    assert np.mean(z**2) == pytest.approx(1, abs=TOLERANCE * np.sqrt(2 / count))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("kept", ["area > 0", "index > 0", "age > 0"])
def test_events_over_whole_populations_are_smoothed_unless_the_user_says_otherwise(family, kept):
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"area": np.arange(80) // 4, "age": np.arange(80) % 4, "n": 400, "f": 1})
    cells["y"] = rng.poisson(4 * rng.lognormal(0, 0.2, 20)[cells["area"]])
    design = sa.Design(cells.query(kept), strata="area", fpc="f")
    default, modelled, own = (
        fitted(family, design, cells, "cells", "y ~ 1", size="n", finite_population=wanted)
        for wanted in (None, False, True)
    )
    np.testing.assert_array_equal(default.estimates.draws, modelled.estimates.draws)
    assert (own.estimates.summary()["sd"].iloc[1:].max() < 1e-12) == (kept != "age > 0")


@pytest.mark.parametrize("case", ["larger sample", "thousands", "subsampled PSUs"])
def test_an_area_is_not_known_by_a_coincidence(case):
    people, sample = census("normal")
    sample = sample.assign(w=1000 * sample["w"], one=1, psu=sample.index // 5 * 20 + sample["area"])
    areas = people.groupby("area", as_index=False)["n"].sum()
    if case == "larger sample":
        given = sa.Design(sample, weight="w"), people, "units"
    elif case == "thousands":
        given = sa.Design(sample.assign(w=sample["w"] / sample["w"].mean()), weight="w"), areas
        given += ("means",)
    else:
        given = sa.Design(sample, weight="one", strata="area", psu="psu", fpc="one"), areas, "means"
    size = "n" if case == "thousands" else None
    default, modelled = (
        fitted("normal", *given, "y ~ 1", size=size, finite_population=wanted).estimates.draws
        for wanted in (None, False)
    )
    np.testing.assert_array_equal(default, modelled)


@pytest.mark.parametrize(("size", "is_known"), [(2, True), (10, False)])
def test_only_a_tiny_area_is_drawn_whole_by_chance(size, is_known):
    people, sample = census("normal", sizes=(size, *[100] * 10))
    fit = fitted("normal", sa.Design(sample.assign(w=10), weight="w"), people)
    assert (fit.estimates.summary()["sd"][0] < 1e-12) == is_known
