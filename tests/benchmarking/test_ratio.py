import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smallarea as sa
from tests.support import refused


@given(st.integers(0, 1000), st.integers(1, 30), st.sampled_from(["mean", "total"]))
def test_ratio_benchmark_and_its_uncertainty(seed, count, kind):
    rng = np.random.default_rng(seed)
    areas = pd.DataFrame({"group": rng.integers(0, 5, count), "pop": rng.uniform(1, 9, count)})
    # Exact normal quantiles, so that no interval needs the repair that a skewed one gets.
    scores = stats.norm.ppf(np.arange(0.5, 400) / 400).reshape(2, 200, 1)
    draws = rng.uniform(5, 15, count) + rng.uniform(0.2, 2, count) * scores
    estimates = sa.Estimates(draws, areas, kind=kind, size="pop")
    before = estimates.aggregate("group").summary()
    ratios = pd.Series(rng.uniform(0.9, 1.1, len(before)), before.index)
    target = before["estimate"] * ratios
    benchmarked = estimates.benchmark(target.sample(frac=1, random_state=seed), by="group")

    for plain, after, expected in (
        (estimates.summary(), benchmarked, ratios[areas["group"]].to_numpy()),
        (before, benchmarked.aggregate("group"), ratios),
    ):
        summary, mean = after.summary(), plain["estimate"]
        np.testing.assert_allclose(summary["estimate"], mean * expected, rtol=1e-10)
        np.testing.assert_allclose(after.draws.mean(axis=(0, 1)), mean * expected, rtol=1e-10)
        np.testing.assert_allclose(summary["unbenchmarked"], mean)
        pmse = plain["sd"] ** 2 + (mean * expected - mean) ** 2
        np.testing.assert_allclose(summary["sd"] ** 2, pmse)
        for end in ("lower", "upper"):
            stretched = (plain[end] - mean) * np.sqrt(pmse) / plain["sd"]
            np.testing.assert_allclose(summary[end] - summary["estimate"], stretched)


@pytest.mark.filterwarnings("ignore:The target needs a large")
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("shift", [0.1, 1, -0.3])
def test_a_skewed_posterior_stays_covered(side, shift):
    draws = side * np.random.default_rng(1).lognormal(0, 1, (2, 2000, 1))
    estimates = sa.Estimates(draws, pd.DataFrame(index=[0]), kind="total")
    moved = estimates.benchmark(draws.mean() + side * shift * draws.std()).summary().loc[0]
    covered = np.mean((moved["lower"] <= draws) & (draws <= moved["upper"]))
    assert covered > 0.95 - 2.5 * np.sqrt(0.05 / draws.size)


def test_benchmarking_twice_counts_the_whole_shift(fit):
    twice = fit.estimates.benchmark(0.25).benchmark(0.21).summary()
    pd.testing.assert_frame_equal(twice, fit.estimates.benchmark(0.21).summary())


@pytest.mark.filterwarnings("ignore:The target needs a large")
def test_only_the_intervals_ends_are_cut_to_the_links_range(fit):
    benchmarked = fit.estimates.benchmark(0.05)
    assert benchmarked.summary()["lower"].min() == 0
    assert benchmarked.draws.min() < 0
    assert benchmarked.aggregate().summary()["estimate"].item() == pytest.approx(0.05, rel=1e-10)


@pytest.mark.parametrize(
    ("target", "by", "fragments"),
    [
        ({"01": 0.2, "02": 0.2}, "state", ["not in the target: '03'"]),
        ({"01": 0.2, "02": 0.2, "03": 0.2, "04": 0.2}, "state", ["not in column 'state': '04'"]),
        ({1: 0.2, 2: 0.2, 3: 0.2}, "state", ["only in type", "'01' in column 'state' is 1"]),
        ({"1": 0.2, "2": 0.2, "3": 0.2}, "state", ["only in leading zeros"]),
        ({"01": 0.2, "02": np.nan, "03": 0.2}, "state", ["missing", "state '02'"]),
        ({"01": 0.2, "02": "(X)", "03": 0.2}, "state", ["text", "state '02'"]),
        ({"01": 0.2, "02": -0.2, "03": 0.2}, "state", ["ratio", "state '02'"]),
        (pd.Series(0.2, ["01", "01", "02", "03"]), "state", ["duplicate ids: '01'"]),
        ([0.2, 0.2, 0.2], "state", ["Series indexed"]),
        ({"01": 0.2}, None, ["by="]),
        (np.nan, None, ["finite"]),
    ],
)
def test_bad_targets(fit, target, by, fragments):
    with refused(*fragments):
        fit.estimates.benchmark(target, by=by)
