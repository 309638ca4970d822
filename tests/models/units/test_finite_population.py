"""The mean of an area's own units, and areas that were enumerated."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.reference.exact import Moments
from tests.reference.units import draw_outcomes, inverse_link
from tests.support import assert_moments, refused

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
    ("family", "kind"), [("normal", "means"), ("bernoulli", "cells"), ("poisson", "cells")]
)
def test_sizes_or_the_design_can_say_that_an_area_was_enumerated(family, kind):
    people, sample = census(family)
    areas = people.groupby("area", as_index=False)["n"].sum()
    options = {"kind": kind, "formula": "y ~ 1", "size": "n"}
    by_fpc = sa.Design(sample, strata="area", fpc="size")
    for design, sizes in [(sa.Design(sample), areas["n"]), (by_fpc, areas["n"] / 1000)]:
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
        for wanted in (None, False)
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
