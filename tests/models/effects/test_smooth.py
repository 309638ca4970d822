"""Smooth terms, against a dense spline in another basis, and in each kind of model."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr

import smallarea as sa
from tests.block_support import quick_fit
from tests.income_support import census_and_sample, income_model
from tests.models.effects.test_area_structures import (
    COEFFICIENTS,
    MEAN,
    SCALE,
    SD,
    linear_model,
    observed,
)
from tests.reference import effects as reference
from tests.structure_support import beside_parameters, priors_of, sampled, sd_names
from tests.support import TOLERANCE, area_model, assert_moments, mcse, refused

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not")

SMOOTH = [sa.Smooth("x")]


def areas(count=24):
    """Three areas are unsampled: one among the others, and one beyond each end."""
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(-2, 2, count - 3), [0.1, -2.5, 2.6])
    table = pd.DataFrame({"id": range(count), "x": x, "se": 0.5, "kind": np.arange(count) % 2})
    table["y"] = rng.normal(10 + x + 2 * np.cos(1.5 * x), 0.6)
    return table.assign(y=table["y"].where(table.index < count - 3))


def assert_alike(first, second):
    gaps = (first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) / np.hypot(
        *map(mcse, (first, second))
    )
    assert np.abs(gaps).max() < TOLERANCE
    np.testing.assert_allclose(first.std(axis=(0, 1)), second.std(axis=(0, 1)), rtol=0.15)


@pytest.mark.parametrize("by", [None, "kind"])
def test_it_matches_quadrature(by):
    table, name = areas(), "smooth(x)" if by is None else "smooth(x|kind)"
    seen, effects = table.dropna()["x"], [sa.Smooth("x", by=by)]
    knots = np.quantile(seen, np.arange(1, 16) / 16)
    terms = [reference.iid("id", np.eye(len(table)))]
    terms.append(reference.smooth(name, table["x"], seen, knots, by and table[by]))
    if by:
        effects.append(sa.IID(by))
        kinds = reference.members_of(table[by])
        lines = kinds * ((table[["x"]].to_numpy() - seen.mean()) / seen.std(ddof=0))
        terms += [reference.iid(by, kinds), reference.iid(name, lines)._replace(first="trend_sd")]
    priors = priors_of(MEAN, SD, SCALE, sd_names(terms))
    fit = sampled(area_model(table, effects=effects, priors=priors))
    model, parameters = linear_model(table, terms)
    data = observed(table, np.diag(table["se"] ** 2))
    expected = model.posterior(*data, np.eye(len(table)), parameters)
    names = [*COEFFICIENTS, *parameters]
    assert_moments(beside_parameters(fit, names, fit.estimates.draws), expected)


def test_neither_the_formulas_line_nor_the_units_change_the_curve():
    table = areas()
    other = table.assign(x=1e6 + 1e3 * table["x"], y=1e4 * table["y"], se=1e4 * table["se"])
    first = sampled(area_model(table, "y ~ x", effects=SMOOTH))
    second = sampled(area_model(other, "y ~ 1", effects=SMOOTH))
    assert_alike(first.estimates.draws, second.estimates.draws / 1e4)
    curves = first.effects["smooth(x)"], second.effects["smooth(x)"]
    assert_alike(curves[0].draws, curves[1].draws / 1e4)
    grid, seen = curves[0].areas.index.to_numpy(), table.dropna()["x"]
    np.testing.assert_allclose(grid, np.linspace(seen.min(), seen.max(), 101))
    truth = grid + 2 * np.cos(1.5 * grid) - np.mean(seen + 2 * np.cos(1.5 * seen))
    summary = curves[0].summary()
    assert np.abs((summary["estimate"] - truth) / summary["sd"]).max() < 3


def test_a_curve_beside_other_terms_of_its_column_is_named_so():
    fit = quick_fit(area_model(areas(), "y ~ x + I(x**2)", effects=SMOOTH))
    assert list(fit.effects) == ["smooth(x) beyond the formula"]


def people(count=3000):
    """The chance of a yes has a hump in age. The sample has nobody over 70."""
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(12), range(18, 80)], names=["area", "age"])
    cells = cells.to_frame(index=False).assign(size=lambda t: rng.integers(50, 150, len(t)))
    cells["chance"] = expit(1 - ((cells["age"] - 45) / 20) ** 2)
    sample = cells.query("age <= 70").sample(count, replace=True, weights="size", random_state=0)
    sample["y"] = rng.random(count) < sample["chance"]
    return sample.reset_index(drop=True), cells


def respondents_model(kind, sample, cells, /, **options):
    options = {"area": "area", "size": "size", "effects": [sa.Smooth("age")]} | options
    if kind == "cell":
        return sa.CellModel("y ~ 1", sample, cells, **{"cells": ["age"]} | options)
    options = {"family": "bernoulli", "population_kind": "cells"} | options
    return sa.UnitModel("y ~ 1", sa.Design(sample), population=cells, **options)


@pytest.mark.parametrize("kind", ["cell", "unit"])
def test_respondents_give_the_curve_at_values_that_they_lack(kind, tmp_path):
    sample, cells = people()
    fit = quick_fit(respondents_model(kind, sample, cells), 200)
    ages, truth = fit.domain("age").summary(), cells.groupby("age")["chance"].mean()
    assert np.abs((ages["estimate"] - truth) / ages["sd"]).max() < 3
    assert ages["sd"][:53].max() < truth.std() / 4
    assert list(fit.effects["smooth(age)"].areas.index) == list(range(18, 71))
    fit.save(tmp_path / "fit.nc")
    loaded = sa.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.domain("age").draws, fit.domain("age").draws)
    assert len(loaded.plot.smooths().axes[0].lines[0].get_xdata()) == 53


@pytest.mark.parametrize("family", ["categorical", "ordinal"])
def test_categories_take_curves(family):
    sample, cells = people(1500)
    third = np.arange(len(sample)) % 2
    sample["y"] = pd.Categorical(np.where(sample["y"], 2, third), ordered=family == "ordinal")
    fit = quick_fit(respondents_model("cell", sample, cells, family=family), 100)
    curve = fit.effects["smooth(age)"].summary()["estimate"]
    curve = curve[2] - curve[0] if family == "categorical" else curve
    assert np.corrcoef(curve, -((curve.index - 45) ** 2))[0, 1] > 0.95
    assert len(fit.plot.smooths().axes[0].collections) == (3 if family == "categorical" else 1)
    fit.diagnostics()


def test_beyond_the_data_it_is_straight_and_ever_less_certain():
    sample, cells = people(500)
    sample = sample.query("age <= 50").assign(y=lambda t: t["y"] * 1.0)
    with pytest.warns(sa.DataWarning, match="'age' runs from 18 to 50 .* from 18 to 79"):
        model = respondents_model("unit", sample, cells.assign(size=1000), family="normal")
    draws = quick_fit(model, 100).domain("age").draws[..., 51 - 18 :]
    np.testing.assert_allclose(np.diff(draws, 2), 0, atol=1e-9)
    assert (np.diff(draws.std(axis=(0, 1))) > 0).all()


@pytest.mark.parametrize("by", [None, "region"])
def test_a_poverty_map_follows_the_curve(by):
    census, _ = census_and_sample()
    rng = np.random.default_rng(0)
    census["x"] = rng.uniform(-1, 1, len(census)) + (census["area"] - 6) / 4
    mean = 9 + 0.5 * np.cos(1.5 * census["x"])
    census["income"] = np.exp(rng.normal(mean, 0.2))
    sample = census.groupby("area").sample(30, random_state=0).assign(weight=200 / 30)
    effects = [sa.Smooth("x", by=by, knots=6)]
    model = income_model(census, sample, "income ~ C(region)", transform="log", effects=effects)
    fit = quick_fit(model, 100)
    found = fit.indicators(["headcount"], line=np.exp(9))["headcount"].summary()
    truth = pd.Series(ndtr((9 - mean) / 0.2)).groupby(census["area"]).mean()
    assert np.abs((found["estimate"] - truth) / found["sd"].clip(0.01)).max() < 3
    assert found["sd"].max() < 0.07


def test_the_verdict_sees_a_census_whose_smoothed_covariate_differs():
    census, sample = census_and_sample()
    model = income_model(
        census.assign(x=0.5 * census["x"] + 0.7),
        sample,
        "income ~ 1",
        effects=SMOOTH,
        transform="log",
    )
    assert re.search(r"Survey against census.*\bx\b", str(quick_fit(model, 100).verdict()))


def test_a_covariate_that_varies_within_cells_gets_a_warning():
    sample, cells = people(500)
    sample, cells = (each.assign(band=each["age"] // 20) for each in (sample, cells))
    cells = cells.groupby(["area", "band"], as_index=False).agg({"age": "mean", "size": "sum"})
    with pytest.warns(sa.DataWarning, match="'age' varies within cells.*biased"):
        respondents_model("cell", sample, cells, cells=["band"])


def test_area_means_take_a_curve_only_in_what_an_areas_units_share():
    sample, cells = people(500)
    sample["y"] *= 1.0
    means = cells.groupby("area", as_index=False).agg({"age": "mean", "size": "sum"})
    options = {"family": "normal", "population_kind": "means"}
    with refused("'age' has a Smooth", "varies within area", "cells or units"):
        respondents_model("unit", sample, means, **options)
    sample, means = (each.assign(age=each["area"] ** 2) for each in (sample, means))
    assert np.isfinite(
        quick_fit(respondents_model("unit", sample, means, **options)).estimates.draws
    ).all()


def test_curves_by_a_column_that_has_no_levels_get_a_warning():
    effects = [sa.Smooth("x", by="kind")]
    with pytest.warns(sa.DataWarning, match="each kind a level of its own"):
        area_model(areas(), effects=effects)
    fit = quick_fit(area_model(areas(), "y ~ C(kind) * x", effects=effects))
    assert "trend_sd(smooth(x|kind))" not in fit.parameters.areas.index
    assert [text.get_text() for text in fit.plot.smooths().axes[0].get_legend().texts] == ["0", "1"]


@pytest.mark.parametrize(
    ("build", "fragments"),
    [
        (lambda: sa.Smooth(["x", "y"]), ["name of a column"]),
        (lambda: sa.Smooth("x", by="x"), ["also be its by"]),
        (lambda: sa.Smooth("x", knots=0), ["knots"]),
        (lambda: sa.Smooth("x", knots=[0, "a"]), ["list of at most"]),
        (lambda: area_model(areas(), effects=[sa.Smooth("kind")]), ["three distinct", "formula"]),
        (lambda: area_model(areas(), effects=[sa.Smooth("y")]), ["'y' is missing", "21"]),
        (lambda: area_model(areas(), effects=[sa.Smooth("x", knots=[0, 2.4])]), ["2.4", "range"]),
        (lambda: area_model(areas(), effects=SMOOTH * 2), ["twice"]),
        (lambda: quick_fit(area_model(areas())).plot.smooths(), ["no smooth term"]),
        (
            lambda: respondents_model("unit", people(99)[0], people(99)[1].drop(columns="age")),
            ["population", "'age'"],
        ),
    ],
)
def test_what_it_cannot_fit_is_refused(build, fragments):
    with refused(*fragments):
        build()


@pytest.mark.parametrize("kind", ["cell", "unit"])
def test_weights_that_a_curve_explains_are_not_informative(kind):
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(8), range(20, 80)], names=["area", "age"])
    cells = cells.to_frame(index=False).assign(n=1000)
    sample = cells.sample(3000, replace=True, weights="age", random_state=0, ignore_index=True)
    sample["w"] = 1e4 / sample["age"]
    sample["y"] = rng.binomial(1, expit((sample["age"] - 50) / 15))

    def score(effects):
        options = {"area": "area", "size": "n", "effects": effects, "family": "bernoulli"}
        if kind == "cell":
            model = sa.CellModel("y ~ 1", sample, cells, cells="age", weight="w", **options)
        else:
            options |= {"population": cells, "population_kind": "cells", "method": "unweighted"}
            model = sa.UnitModel("y ~ 1", sa.Design(sample, weight="w"), **options)
        return abs(model._sample_facts()[0].weight_z)

    with warnings.catch_warnings(action="ignore"):
        assert score([sa.Smooth("age")]) < 3 < score([])
