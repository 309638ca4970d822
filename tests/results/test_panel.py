"""Estimates with periods and outcomes, against the same sums on a plain array."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import smallarea as sa
from smallarea.results._arviz import to_arviz
from smallarea.results._diagnostics import Diagnostics, ModelChecks
from smallarea.results._direct import DirectEstimates
from smallarea.survey._replication import Replicated
from tests.support import refused

YEARS, OUTCOMES = [2019, 2020, 2022], ["poor", "near"]
IDS = pd.MultiIndex.from_product([list("abcd"), YEARS, OUTCOMES], names=["id", "year", "outcome"])
RNG = np.random.default_rng(0)
CUBE = RNG.normal(RNG.uniform(9, 11, (4, 3, 2)), 0.5, (2, 100, 4, 3, 2))
DIRECT = RNG.uniform(9, 11, 24)
ROOT = RNG.normal(size=(24, 30)) / 9
COVARIANCE = ROOT @ ROOT.T
POP = np.arange(10.0, 22).reshape(4, 3)
close = np.testing.assert_allclose


def panel(kind="total", rows=slice(None)):
    table = pd.DataFrame(
        {"state": np.repeat(["n", "s"], 12), "coast": np.tile(np.repeat([0, 1], 6), 2)}, index=IDS
    ).assign(pop=POP.repeat(2))
    direct = DirectEstimates(DIRECT[rows], sparse.csr_array(COVARIANCE[rows][:, rows]), None)
    return sa.Estimates._trusted(
        CUBE.reshape(2, 100, 24)[..., rows],
        table.iloc[rows],
        kind=kind,
        size="pop",
        limits=np.outer([0, 20], np.ones(24))[:, rows],
        direct=direct,
        time="year",
        outcome="outcome",
    )


def means(estimates):
    return estimates.summary()["estimate"]


def series(periods):
    table = pd.DataFrame(index=pd.MultiIndex.from_product([["a"], periods], names=["id", "t"]))
    return sa.Estimates(CUBE[:, :, 0, :, 0], table, time="t")


def test_aggregates_keep_periods_and_outcomes_apart():
    states = panel().aggregate("state")
    assert (states.time, states.outcome) == ("year", "outcome")
    close(states.select(state="s", outcome="poor").draws, CUBE[:, :, 2:, :, 0].sum(axis=2))
    overall = panel("mean").aggregate().select(outcome="near")
    close(overall.draws, (CUBE[..., 1] * POP).sum(axis=2) / POP.sum(axis=0))
    assert panel().aggregate(["year", "state"]).areas.index.names == ["year", "state", "outcome"]


def test_a_column_does_not_hide_a_level():
    estimates = panel()
    estimates.areas["outcome"] = "same"
    assert len(estimates.aggregate()) == 6


def test_pooling_counts_people_once_per_period():
    added = panel().aggregate(pool="outcome")
    close(added.draws, CUBE.sum(axis=(2, 4)))
    close(added.areas["pop"], POP.sum(axis=0))
    assert added.outcome is None
    close(panel().aggregate(pool=["year", "outcome"]).areas["pop"], POP.sum())
    unclear = panel()
    unclear.areas["pop"] = np.arange(24)
    assert unclear.aggregate(pool="outcome")._size is None
    with pytest.warns(sa.DataWarning, match="lack a year"):
        panel(rows=slice(2, None)).aggregate("id", pool="year")


@pytest.mark.parametrize("kind", ["total", "mean"])
def test_benchmarks_meet_a_target_per_period_and_outcome(kind):
    estimates = panel(kind)
    state, coast = (1.02 * means(estimates.aggregate(by)) for by in ("state", "coast"))
    total = 1.02 * means(estimates.aggregate())
    margins = sa.Margins({"state": state, "coast": coast})
    for result in (
        estimates.benchmark(state[::-1].swaplevel(), by="state"),
        estimates.benchmark(total),
        estimates.benchmark(margins),
        estimates.benchmark(sa.TopDown({"state": state / 1.01}, total=total)),
    ):
        close(means(result.aggregate("state")), state)
    with refused("effective draws", "for 24"):  # so target_se was read under the user's keys
        estimates.benchmark(margins, target_se={"state": state / 9, "coast": coast / 9})
    assert len(estimates.compare_benchmarks(total).overall) == 3
    with refused("contradict", "year by outcome (2022, 'poor')"):
        estimates.benchmark(sa.Margins({"state": state, "coast": coast + (np.arange(12) == 11)}))


def test_a_pooled_benchmark_and_a_single_period_take_a_number():
    assert means(panel().benchmark(240, pool=["year", "outcome"])).sum() == pytest.approx(240)
    one = panel().select(year=[2020], outcome="poor")
    assert means(one.benchmark(40)).sum() == pytest.approx(40)


@pytest.mark.parametrize("chosen", [{"year": 2020}, {"outcome": "poor"}])
def test_two_stages_keep_the_remaining_level_apart(chosen):
    estimates = panel("mean").select(**chosen)
    target = 1.01 * means(estimates.aggregate())
    result = estimates.benchmark_two_stage(target, by="state")
    for stage in result.units, result.areas:
        assert (stage.time, stage.outcome) == (estimates.time, estimates.outcome)
        close(means(stage.aggregate()), target)
    estimates.compare_two_stage(target, by="state")


def test_selection_keeps_every_column_of_the_summary():
    estimates = panel().benchmark(1.02 * means(panel().aggregate()))
    table = estimates.summary()
    pd.testing.assert_frame_equal(
        estimates.select(year=2020).summary(), table.xs(2020, level="year")
    )
    assert estimates.select(year=[2020]).time == "year"
    assert estimates.select(id="a", year=2020, outcome="poor").areas.index.tolist() == ["a"]


@settings(max_examples=6)
@given(st.permutations(range(24)))
def test_changes_are_differences_whatever_the_row_order(rows):
    changes = panel(rows=rows).change()
    later = [row for row in rows if IDS[row][1] != 2019]
    assert changes.areas.index.equals(IDS[later])
    contrast = np.eye(24)[later] - np.eye(24)[np.subtract(later, 2)]
    close(changes.draws, CUBE.reshape(2, 100, 24) @ contrast.T)
    close(changes.summary()["direct"], contrast @ DIRECT)
    close(changes.summary()["direct_se"] ** 2, np.diag(contrast @ COVARIANCE @ contrast.T))
    close(changes._limits.T, [[-20, 20]] * 16)


def test_changes_of_benchmarked_totals_aggregate_and_carry_the_pmse():
    target = means(panel().aggregate()) * np.linspace(0.98, 1.02, 6)
    estimates = panel().benchmark(target)
    table = estimates.change(2019, 2022).aggregate().summary()
    pd.testing.assert_frame_equal(table, estimates.aggregate().change(2019, 2022).summary())
    row, plain = table.loc[2022, "poor"], (CUBE[..., 2, 0] - CUBE[..., 0, 0]).sum(axis=2)
    assert row["estimate"] == pytest.approx(target[2022, "poor"] - target[2019, "poor"])
    assert row["sd"] ** 2 == pytest.approx(np.mean((plain - row["estimate"]) ** 2), rel=0.01)

    row = estimates.aggregate().change(2019, 2022, relative=True).summary().loc[2022, "poor"]
    plain = CUBE[..., 2, 0].sum(axis=2) / CUBE[..., 0, 0].sum(axis=2) - 1
    wanted = target[2022, "poor"] / target[2019, "poor"] - 1
    assert row["estimate"] == pytest.approx(wanted, abs=0.002)
    assert row["sd"] ** 2 == pytest.approx(np.mean((plain - row["estimate"]) ** 2), rel=0.01)


def test_relative_changes_are_ratios_with_a_delta_method_error():
    changes = panel().change(relative=True)
    close(changes.draws, (CUBE[..., 1:, :] / CUBE[..., :-1, :] - 1).reshape(2, 100, 16))
    slope = np.array([-DIRECT[2] / DIRECT[0] ** 2, 0, 1 / DIRECT[0]])
    close(
        changes.summary()[["direct", "direct_se"]].iloc[0],
        [DIRECT[2] / DIRECT[0] - 1, np.sqrt(slope @ COVARIANCE[:3, :3] @ slope)],
    )
    assert "16 relative changes" in repr(changes)


def test_a_mean_of_changes_warns_when_the_sizes_moved():
    changes = panel("mean").change()
    with pytest.warns(sa.DataWarning, match="not the change in the mean"):
        changes.aggregate()
    changes.aggregate(weights="pop")


def test_an_area_without_a_period_is_reported_and_not_bridged():
    estimates = panel(rows=np.delete(np.arange(24), [8, 9])).select(outcome="poor")
    with pytest.warns(sa.DataWarning, match="missing for id 'b'"):
        assert estimates.change().areas.index.unique("id").tolist() == list("acd")
    assert len(estimates.change(2019, 2022)) == 4


@pytest.mark.parametrize(
    "periods",
    [
        pd.date_range("2020-01-01", periods=3),
        pd.period_range("2020Q3", periods=3, freq="Q"),
        pd.CategoricalIndex(["may", "june", "july"], ["may", "june", "july"], ordered=True),
    ],
)
def test_kinds_of_period(periods):
    estimates, text = series(periods), periods.astype(str)
    close(estimates.change().draws, np.diff(estimates.draws))
    close(estimates.change(text[0], periods[2]).draws, np.diff(estimates.draws[..., ::2]))
    assert estimates.select(t=text[1]).time is None


@pytest.mark.parametrize(
    ("call", "fragments"),
    [
        (lambda e: sa.Estimates(e.draws, e.areas, time="state"), ["time", "level"]),
        (lambda e: sa.Estimates(e.draws, e.areas, time="year", outcome="year"), ["both"]),
        (lambda e: e.aggregate(pool="state"), ["pool", "'state'"]),
        (lambda e: e.aggregate("year", pool="year"), ["both"]),
        (lambda e: panel("mean").aggregate(pool="outcome"), ["means"]),
        (lambda e: e.benchmark(40), ["each year and outcome", "select"]),
        (lambda e: e.benchmark(pd.Series({"n": 1, "s": 1}), by="state"), ["state by year"]),
        (lambda e: e.benchmark(sa.TopDown({"state": 1}, total=40)), ["each year"]),
        (lambda e: e.benchmark_two_stage(40, by="state"), ["select(year="]),
        (lambda e: e.select(year=2020).benchmark_two_stage(40, by="state"), ["each outcome"]),
        (lambda e: e.select(year="2020"), ["text against numbers"]),
        (lambda e: e.select(yaer=2020), ["'year'"]),
        (lambda e: e.select(year=[]), ["No row"]),
        (lambda e: e.select(year=2020).change(), ["no periods"]),
        (lambda e: e.select(year=[2020]).change(), ["No area has both"]),
        (lambda e: e.change(2019), ["both"]),
        (lambda e: e.change(2020, 2019), ["before"]),
        (lambda e: e.change(2019, 2021), ["2021"]),
        (lambda e: series(["9", "10", "11"]).change(), ["order"]),
        (lambda e: e.change().change(relative=True), ["zero or less", "id by year by outcome ("]),
        (lambda e: e.change(relative=True).select(year=2020).aggregate(), ["first"]),
        (lambda e: e.change(relative=True).benchmark(sa.Constraints(None, None)), ["first"]),
    ],
)
def test_refusals(call, fragments):
    with refused(*fragments):
        call(panel())


def test_stacking_restores_what_selection_took_apart():
    whole = panel()
    parts = {name: whole.select(outcome=name) for name in OUTCOMES}
    stack = sa.Estimates._stacked(whole.draws, parts, sparse.csr_array(COVARIANCE))
    assert stack.draws is whole.draws
    pd.testing.assert_frame_equal(stack.areas, whole.areas)
    pd.testing.assert_frame_equal(
        stack.aggregate(pool="outcome").summary(), whole.aggregate(pool="outcome").summary()
    )
    parts["poor"]._direct = DirectEstimates(DIRECT[::2], Replicated(ROOT[::2]), None)
    independent = sa.Estimates._stacked(whole.draws, parts).aggregate(pool=["year", "outcome"])
    variance = COVARIANCE[::2, ::2].sum() + COVARIANCE[1::2, 1::2].sum()
    close(independent.summary()["direct_se"] ** 2, variance)


def test_stacking_gathers_sizes_and_keeps_correlations_of_smoothed_errors():
    whole = panel()
    parts = {name: whole.select(outcome=name) for name in OUTCOMES}
    near = parts["near"]
    near.areas["size"], near._size = 7, "size"
    near._direct = DirectEstimates(
        DIRECT[1::2], near._direct.covariance, 4 * near._direct.covariance
    )
    stack = sa.Estimates._stacked(whole.draws, parts, sparse.csr_array(COVARIANCE))
    close(stack.areas[["size", "size_"]][:2], [[np.nan, 10], [7, 7]])
    scale = np.tile([1, 2], 12)
    pooled = stack.aggregate(pool=["year", "outcome"]).summary()
    close(pooled["smoothed_se"] ** 2, scale @ COVARIANCE @ scale)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_and_diagnostics_take_several_levels(fit):
    xarray = pytest.importorskip("xarray")
    coords = {"id": list("abcd"), "year": YEARS, "outcome": OUTCOMES}
    data = xarray.Dataset({"y": (("chain", "draw", *coords), CUBE)}, coords)
    areas = panel().areas.swaplevel()
    estimates = sa.Estimates.from_arviz(data, "y", areas, time="year", outcome="outcome")
    close(estimates.draws, panel().draws)
    parameters = sa.Estimates(fit.parameters.draws[:2, :100], fit.parameters.areas)
    posterior = to_arviz(
        {"estimate": panel(), "parameter": parameters}, parameters._provenance
    ).posterior
    close(posterior["estimate"].sel(id_year_outcome="b, 2020, near"), CUBE[:, :, 1, 1, 1])

    checks = ModelChecks(0.5, pd.DataFrame({"residual": DIRECT - 10, "shrinkage": 0.5}, index=IDS))
    diagnostics = Diagnostics(panel(), parameters, checks, pd.DataFrame(), 1)
    assert "('a', 2020, 'poor')" in repr(diagnostics)
    path = {"a": ["b"], "b": ["c"], "c": ["d"]}
    with refused("outcome=", "'poor'"):
        diagnostics.moran(path)
    z = DIRECT[1::2].reshape(4, 3).sum(axis=1) - DIRECT[1::2].sum() / 4
    lag = [z[1], (z[0] + z[2]) / 2, (z[1] + z[3]) / 2, z[2]]
    close(diagnostics.moran(path, outcome="near").statistic, z @ lag / (z @ z))


def test_a_report_names_the_period_that_was_selected():
    panel().select(year=2020, outcome="poor").report(file := io.BytesIO())
    assert re.search(r"selected year\W+(\w+\W+){1,4}2020", file.getvalue().decode())
