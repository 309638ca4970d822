"""`benchmark(method="logit")`, against root finding by SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logit, softmax

import smallarea as sa
from tests.support import refused

RNG = np.random.default_rng(0)
AREAS = pd.DataFrame(
    {"region": [*"aaabbbcc"], "kind": [*"uvuvuvuv"], "size": RNG.integers(100, 900, 8)}
).rename_axis("area")
DRAWS = expit(RNG.normal(np.linspace(-2, 3, 8), 0.4, (2, 1000, 8)))
SHARES = sa.Estimates(DRAWS, AREAS, size="size")
TARGET = pd.Series({"c": 0.99, "a": 0.25, "b": 0.7})


def by_root_finding(values, target):
    shifted = np.empty(8)
    for region, wanted in target.items():
        rows = (AREAS["region"] == region).to_numpy()

        def gap(shift, rows=rows, wanted=wanted):
            return (
                np.average(expit(logit(values[rows]) + shift), weights=AREAS["size"][rows]) - wanted
            )

        shifted[rows] = expit(logit(values[rows]) + brentq(gap, -20, 20, xtol=1e-14))
    return shifted


def test_the_logits_of_a_group_move_together():
    result = SHARES.benchmark(TARGET, by="region", method="logit").summary()
    assert np.allclose(result["estimate"], by_root_finding(DRAWS.mean(axis=(0, 1)), TARGET), 1e-9)
    moved = result["estimate"] - result["unbenchmarked"]
    assert np.allclose(result["sd"], np.hypot(SHARES.summary()["sd"], moved))
    assert result["upper"].max() <= 1
    each = SHARES.benchmark(TARGET, by="region", method="logit", per_draw=True)
    assert np.allclose(each.draws[1, 7], by_root_finding(DRAWS[1, 7], TARGET), rtol=1e-9)
    assert np.abs(each.aggregate("region").draws - TARGET.sort_index().to_numpy()).max() < 1e-10


def test_totals_and_percentages_move_as_their_shares_do():
    sizes = AREAS["size"].to_numpy()
    expected = by_root_finding(DRAWS.mean(axis=(0, 1)), TARGET)
    totals = sa.Estimates(DRAWS * sizes, AREAS, kind="total", size="size")
    wanted = TARGET * AREAS.groupby("region")["size"].sum()
    found = totals.benchmark(wanted, by="region", method="logit").summary()["estimate"]
    assert np.allclose(found, expected * sizes, rtol=1e-9)
    percent = sa.Estimates(100 * DRAWS, AREAS, size="size")
    found = percent.benchmark(100 * TARGET, by="region", method="logit", bounds=(0, 100))
    assert np.allclose(found.summary()["estimate"], 100 * expected, rtol=1e-9)
    with refused("is for shares", "bounds"):
        percent.benchmark(60, method="logit")
    with refused("out of"):
        sa.Estimates(DRAWS, AREAS, kind="total").benchmark(5, method="logit")


def test_several_sets_of_targets():
    truth = sa.Estimates(np.tile(DRAWS[0, 0], (1, 2, 1)), AREAS, size="size")
    margins = {by: truth.aggregate(by).summary()["estimate"] for by in ("region", "kind")}
    result = SHARES.benchmark(sa.Margins(margins), method="logit", per_draw=True)
    for by, wanted in margins.items():
        assert np.abs(result.aggregate(by).draws - wanted.to_numpy()).max() < 1e-10
    shifts = logit(result.draws[0, 5]) - logit(DRAWS[0, 5])
    design = pd.get_dummies(AREAS[["region", "kind"]]).to_numpy(float)
    assert np.allclose(design @ np.linalg.lstsq(design, shifts)[0], shifts)
    with refused("contradict", "by region", "by kind"):
        SHARES.benchmark(sa.Margins(margins | {"kind": margins["kind"] * 0.9}), method="logit")

    down = SHARES.benchmark(sa.TopDown({"region": TARGET}, total=0.5), method="logit")
    assert down.aggregate().summary()["estimate"].item() == pytest.approx(0.5, abs=1e-10)
    assert np.ptp(logit(down.aggregate("region").summary()["estimate"]) - logit(TARGET)) < 1e-7
    costs = SHARES.compare_benchmarks(0.5, methods=["difference", "logit"])
    assert [*costs.overall.index] == ["difference", "logit"]


@pytest.mark.parametrize("target", [0.0, 0.1])
def test_a_target_with_an_error_gives_the_posterior(target):
    rare = expit(np.random.default_rng(1).normal(-3, 0.4, (4, 2500, 1)))
    one = sa.Estimates(rare, AREAS.iloc[:1], size="size")
    found = one.benchmark(target, method="logit", target_se=0.03).draws
    weights = np.exp(-0.5 * ((rare - target) / 0.03) ** 2)
    mean = np.average(rare, weights=weights)
    sd = np.sqrt(np.average((rare - mean) ** 2, weights=weights))
    assert abs(found.mean() - mean) < 0.1 * sd
    assert found.std() == pytest.approx(sd, rel=0.1)
    assert found.min() > 0


def test_outcomes_that_add_up_keep_their_sum():
    shares = softmax(np.random.default_rng(2).normal([0, 1, -1], 0.3, (2, 200, 8, 3)), axis=-1)
    table = pd.concat(dict.fromkeys("zxy", AREAS), names=["party"]).swaplevel()
    table = table.iloc[np.arange(24).reshape(3, 8).T.ravel()]
    estimates = sa.Estimates(shares.reshape(2, 200, 24), table, size="size", outcome="party")
    wide = pd.DataFrame(
        {"x": [0.6, 0.7, 0.667], "y": [0.1, 0, 0.1], "z": [0.3, 0.3, 0.234]}, [*"abc"]
    )
    result = estimates.benchmark(wide, by="region", method="logit", per_draw=True)
    assert np.allclose(result.draws.reshape(2, 200, 8, 3).sum(axis=-1), 1, rtol=0, atol=1e-12)
    wanted = wide.div(wide.sum(axis=1), axis=0).to_numpy().ravel()
    assert np.abs(result.aggregate("region").draws - wanted).max() < 1e-10
    shifts = np.log((result.draws.reshape(shares.shape) / shares)[0, 0, :3])
    assert np.ptp(shifts - shifts[:, :1], axis=0).max() < 1e-9
    noisy = estimates.benchmark(wide, by="region", method="logit", target_se=0.02)
    assert np.allclose(noisy.draws.reshape(2, 200, 8, 3).sum(axis=-1), 1, rtol=0, atol=1e-12)
    assert noisy.aggregate("region").summary()["sd"].max() < 0.021
    with refused("do not for region 'a' (0.9"):
        estimates.benchmark(wide.assign(x=[0.5, 0.7, 0.666]), by="region", method="logit")


def test_targets_out_of_range_are_named():
    with refused("very end", "region 'c'"):
        SHARES.benchmark(TARGET.replace(0.99, 1), by="region", method="logit")
    with refused("out of reach", "region 'a' (target 30, reachable range 0 to 1)"):
        SHARES.benchmark(TARGET.replace(0.25, 30), by="region", method="logit")
