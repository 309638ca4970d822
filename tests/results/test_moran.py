"""Moran's I, against a dense formula, every permutation, and simulated fits."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smallarea as sa
from smallarea.results._moran import moran
from tests.block_support import block_model, block_tables, quick_fit
from tests.cell_support import cell_model, poll
from tests.support import refused
from tests.unit_support import survey, unit_model


def of_values(values, graph, **options):
    table = pd.DataFrame(index=pd.RangeIndex(len(values), name="id"))
    estimates = sa.Estimates(np.zeros((1, 2, len(values))), table)
    return moran(estimates, pd.Series(values), graph, None, None, options.get("islands", False))


def dense(values, weights):
    z = values - values.mean(axis=-1, keepdims=True)
    return np.sum(z * (z @ (weights / weights.sum(1, keepdims=True)).T), -1) / np.sum(z**2, -1)


def path(count):
    return np.eye(count, k=1) + np.eye(count, k=-1)


@given(st.integers(0, 10**6), st.integers(4, 6))
def test_moments_are_those_of_all_permutations(seed, count):
    rng = np.random.default_rng(seed)
    values, weights = rng.exponential(size=count), path(count) * rng.uniform(1, 3, (count, count))
    result = of_values(values, (weights, range(count)))
    every = dense(np.array(list(permutations(values))), weights)
    assert result.statistic == pytest.approx(every[0])
    assert result.expected == pytest.approx(every.mean())
    assert result.z == pytest.approx((every[0] - every.mean()) / every.std())


def test_p_value_is_near_that_of_a_permutation_test():
    rng = np.random.default_rng(3)
    values = rng.normal(size=100) + 0.5 * np.sin(np.arange(100) / 5)
    result = of_values(values, (path(100), range(100)))
    shuffled = dense(rng.permuted(np.tile(values, (10_000, 1)), axis=1), path(100))
    assert result.p_value == pytest.approx(np.mean(shuffled >= result.statistic), abs=0.015)


def test_unsampled_and_isolated_areas_are_left_out():
    values = np.array([1, np.nan, 3, 1, 4, 1, 5, 9])
    result = of_values(values, (path(7), range(7)), islands=[7])
    assert (result.n, result.isolated) == (5, 2)
    assert result.statistic == pytest.approx(dense(values[2:7], path(5)))
    assert "leaving out 2" in repr(result)
    with refused("islands=", "7"):
        of_values(values, (path(7), range(7)))
    with refused("at least 4"):
        of_values(values[:4], (path(7), range(7)))
    with refused("every other"):
        of_values(values, (1 - np.eye(8), range(8)))


def test_size_and_power_on_fits():
    rng, graph = np.random.default_rng(0), (path(80), range(80))

    def tested(wave):
        x = rng.normal(size=80)
        y = x + wave * np.sin(np.arange(80) / 4) + rng.normal(size=80)
        table = pd.DataFrame({"id": range(80), "x": x, "y": y, "se": 0.7})
        return (
            quick_fit(sa.AreaModel("y ~ x", table, area="id", se="se")).diagnostics().moran(graph)
        )

    z = np.array([tested(0).z for _ in range(20)])
    assert abs(z.mean()) < 3 / np.sqrt(20)
    assert 0.55 < z.std() < 1.45
    assert all("BYM2('id', graph)" in tested(2).verdict for _ in range(3))


@pytest.mark.parametrize(
    ("model", "by"),
    [
        (lambda: unit_model(*survey()[:2]), None),
        (lambda: cell_model(*poll()[:2]), None),
        (lambda: block_model(*block_tables(counties=3)[:2]), "county"),
    ],
)
def test_every_kind_of_fit(model, by):
    fit = quick_fit(model())
    residuals = fit.diagnostics().residuals.dropna()
    grouped = residuals.groupby(residuals.index if by is None else fit.estimates.areas[by])
    values = grouped.sum() / np.sqrt(grouped.size())
    result = fit.diagnostics().moran((path(len(values)), values.index), by=by)
    assert result.statistic == pytest.approx(dense(values.to_numpy(), path(len(values))))
