"""The simulated census, against closed forms and plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from smallarea import InputError
from tests.simulation_support import census, incomes_of, posterior, simulated

ALL = ["mean", "headcount", "gap", "severity", "gini", "ge0", "ge1", "ge2", "quintile_share"]
ALL += ["median", "q10", "quantile(0.75)"]


def errors(numbers, draws, seed=1):
    """The households' standard normal errors, as (draw, household)."""
    households = census(
        [len(numbers)], numbers=np.asarray(numbers), levels=np.empty((len(numbers), 0), int)
    )
    model = posterior(
        draws, coefficients=np.zeros((draws, 3)), effects=[], unit_sd=1, shift=0, scale=1, seed=seed
    )
    return np.log(incomes_of(model, households))


def threefry(counter, key):
    """Threefry-4x32 with 13 rounds, from its published description."""
    turns = [(10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)]
    key = [*key, 0x1BD11BDA ^ key[0] ^ key[1] ^ key[2] ^ key[3]]
    x = [(c + k) % 2**32 for c, k in zip(counter, key, strict=False)]
    for step in range(13):
        pairs = [(0, 3), (2, 1)] if step % 2 else [(0, 1), (2, 3)]
        for (a, b), turn in zip(pairs, turns[step % 8], strict=True):
            x[a] = (x[a] + x[b]) % 2**32
            x[b] = ((x[b] << turn | x[b] >> (32 - turn)) % 2**32) ^ x[a]
        if step % 4 == 3:
            s = step // 4 + 1
            x = [(x[i] + key[(s + i) % 5] + s * (i == 3)) % 2**32 for i in range(4)]
    return x


@pytest.mark.usefixtures("instruction_set")
def test_errors_are_threefry_of_the_seed_the_household_and_the_draw():
    # These answers are published with the generator.
    assert threefry([0] * 4, [0] * 4) == [0x531C7E4F, 0x39491EE5, 0x2C855A92, 0x3D6ABF9A]
    ones = [2**32 - 1] * 4
    assert threefry(ones, ones) == [0xC4189358, 0x1C9CC83A, 0xD5881C67, 0x6A0A89E0]
    numbers, seed = [0, 1, 77, 2**32, 2**40 + 5], 2**64 - 12345
    expected = np.empty((36, len(numbers)))
    for quarter, k in np.ndindex(9, len(numbers)):
        counter = [numbers[k] % 2**32, numbers[k] >> 32, quarter, 0]
        words = threefry(counter, [seed % 2**32, seed >> 32, 0, 0])
        for at in (0, 2):
            radius = np.sqrt(-2 * np.log(((words[at] >> 1) + 0.5) / 2**31))
            angle = np.pi * (((words[at + 1] + 2**31) % 2**32) / 2**32 - 0.5)
            expected[4 * quarter + at, k] = radius * np.cos(angle) * (-1) ** words[at]
            expected[4 * quarter + at + 1, k] = radius * np.sin(angle)
    np.testing.assert_allclose(errors(numbers, 36, seed), expected, atol=3e-6)


def test_errors_are_normal_and_independent_across_households_draws_and_seeds():
    e = errors(np.arange(4096), 256)
    assert stats.kstest(e.ravel(), "norm").pvalue > 1e-4
    for limit in (2, 3, 4):
        assert (
            stats.binomtest(np.sum(np.abs(e) > limit), e.size, 2 * stats.norm.sf(limit)).pvalue
            > 1e-4
        )
    pairs = [(e[lag:], e[:-lag]) for lag in (1, 2, 3, 4, 16)]
    pairs += [(e[:, lag:], e[:, :-lag]) for lag in (1, 2, 64)]
    pairs += [(e, errors(np.arange(4096), 256, seed)) for seed in (2, 2**32 + 1)]
    pairs += [(e, errors(np.arange(4096) + 2**32, 256))]
    for a, b in pairs:
        assert abs(np.mean(a * b)) < 4.5 / np.sqrt(a.size)
        assert abs(np.mean((a**2 - 1) * (b**2 - 1))) < 4.5 * 2 / np.sqrt(a.size)
    for axis in (0, 1):
        assert stats.kstest(e.sum(axis) / np.sqrt(e.shape[axis]), "norm").pvalue > 1e-4


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(
    ("power", "scale", "shift", "spread"),
    [
        (0, 1e4, 2e3, 1),
        (0, 1e4, 0, 8),
        (0.6, 1e4, 0, 3),
        (2, 1e4, 50, 1),
        (1e-7, 1e4, 0, 1),
        (0, 1e7 + 0.3, 1e7 - 1e4, 1e-3),
    ],
)
def test_incomes_follow_the_model(power, scale, shift, spread):
    rng, count, draws = np.random.default_rng(1), 150, 21
    households = census(
        [count],
        columns=rng.normal(size=(count, 11)),
        variance_columns=rng.normal(size=(count, 2)),
        levels=rng.integers(0, 4, (count, 2)),
        slopes=rng.normal(size=(count, 2)),
    )
    model = posterior(
        draws,
        coefficients=spread * rng.normal(0, 0.1, (draws, 11)),
        effects=list(spread * rng.normal(0, 0.2, (2, draws, 4))),
        unit_sd=spread * rng.uniform(0.3, 0.4, draws),
        variance_coefficients=rng.normal(0, 0.4, (draws, 2)),
        largest_sd=spread * 0.5,
        power=power * (np.arange(draws) > 0),
        scale=scale,
        shift=shift,
    )
    t = model.coefficients @ households.columns.T
    for k, effect in enumerate(model.effects):
        t += effect[:, households.levels[:, k]] * households.slopes[:, k]
    sd = model.unit_sd[:, None] * np.exp(
        model.variance_coefficients @ households.variance_columns.T
    )
    t += np.minimum(sd, spread * 0.5) * errors(households.numbers, draws)
    expected = scale * np.exp(t) - shift
    if power:
        expected[1:] = scale * np.maximum(1 + power * t[1:], 0) ** (1 / power) - shift
    found = incomes_of(model, households)
    # Near the edge of Box-Cox, the inverse magnifies the rounding of t.
    allowed = 0 if shift == power == 0 else 1.0 if power > 1 else 0.01
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=allowed)
    assert ((found == -shift) == (expected == -shift)).all()


def test_a_fresh_level_has_one_normal_effect_of_its_own():
    levels = np.array([[0, 0], [5, 0], [6, 0], [5, 0], [0, 5], [0, 2**40]])
    model = posterior(
        4000,
        coefficients=np.zeros((4000, 3)),
        effects=[np.zeros((4000, 1))] * 2,
        unit_sd=0,
        scale=1,
        shift=0,
        effect_sds=np.random.default_rng(0).uniform(0.1, 1, (4000, 2)),
    )
    t = np.log(incomes_of(model, census([6], levels=levels)))
    assert (t[:, 0] == 0).all()
    assert (t[:, 1] == t[:, 3]).all()
    fresh = t[:, [1, 2, 4, 5]] / model.effect_sds[:, [0, 0, 1, 1]]
    assert all(stats.kstest(each, "norm").pvalue > 1e-4 for each in fresh.T)
    correlations = np.corrcoef(np.column_stack([fresh, errors([5, 6], 4000)]).T)
    assert np.abs(correlations - np.eye(6)).max() < 4.5 / np.sqrt(4000)


def test_additive_indicators_match_their_closed_forms():
    draws, sizes, z, shift = 3000, [40, 300, 7], 8000, 2000
    households = census(sizes, weighted=True)
    beta, effect = np.array([0.2, -0.1, 0.1]), np.array([[-0.3, 0.2]])
    model = posterior(
        draws, coefficients=np.tile(beta, (draws, 1)), effects=[effect.repeat(draws, 0)]
    )
    (found,) = simulated(model, households, ALL[:4], z)
    area = households.levels[:, 0]
    m = np.log(12_000) + households.columns @ beta + np.append(effect, 0)[area]
    s = np.sqrt(0.4**2 + 0.2**2 * (area == 2))
    a = (np.log(z + shift) - m) / s
    m0, m1, m2 = (np.exp(k * m + (k * s) ** 2 / 2) * stats.norm.cdf(a - k * s) for k in range(3))
    expected = {
        "mean": np.exp(m + s**2 / 2) - shift,
        "headcount": m0,
        "gap": ((z + shift) * m0 - m1) / z,
        "severity": ((z + shift) ** 2 * m0 - 2 * (z + shift) * m1 + m2) / z**2,
    }
    for name, values in expected.items():
        means = np.bincount(area, households.weights * values) / np.bincount(
            area, households.weights
        )
        error = found.values[name].std(axis=0) / np.sqrt(draws)
        assert (np.abs(found.values[name].mean(axis=0) - means) < 4 * error).all(), name


def quantile(y, w, p):
    y, w = y[w > 0], w[w > 0]
    order = np.argsort(y)
    share = np.cumsum(w[order]) / w.sum()
    at = np.argmax(share >= p - 1e-13)
    return y[order[at : at + 2]].mean() if abs(share[at] - p) < 1e-13 else y[order[at]]


def plain(y, w, z, weighted):
    mean, order = np.average(y, weights=w), np.argsort(y)
    held = (w * y)[order]
    top, bottom = y > quantile(y, w, 0.8), y <= quantile(y, w, 0.2)
    lowest = np.average(y[bottom], weights=w[bottom])
    ratio = y[y > 0] / np.average(y[y > 0], weights=w[y > 0])
    poverty = [np.average((y < z) * (1 - y / z) ** k, weights=w) for k in range(3)]
    return [
        mean,
        *poverty,
        1 - 2 * w[order] @ (held.cumsum() - held / 2) / (w.sum() * held.sum()),
        -np.average(np.log(ratio), weights=w[y > 0]),
        np.average(ratio * np.log(ratio), weights=w[y > 0]),
        (np.average((y / mean) ** 2, weights=w) - 1) / 2,
        np.average(y[top], weights=w[top]) / lowest if lowest > 0 and w[top].any() else np.nan,
        *(quantile(y, w, p) if weighted else np.quantile(y, p) for p in (0.5, 0.1, 0.75)),
        np.average(y <= 0, weights=w),
    ]


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(
    ("weights", "line", "tied"),
    [
        (None, 8000, False),
        ("whole", "60% of median", False),
        ("tenths", "own", False),
        ("whole", "100% of median", True),
        (None, "own", True),
    ],
)
def test_each_indicator_matches_plain_numpy(weights, line, tied):
    rng, sizes, draws = np.random.default_rng(2), [20, 10, 33, 64, 257, 1000, 5500], 19
    count = sum(sizes)
    w = (
        rng.integers(0, 5, count) * (0.1 if weights == "tenths" else 1.0)
        if weights
        else np.ones(count)
    )
    lines = rng.uniform(6000, 9000, (count, int(line == "own")))
    households = census(
        sizes,
        weights=w if weights else None,
        lines=lines,
        columns=rng.integers(-1, 2, (count, 3)) * 1.0,
    )
    model = posterior(draws, unit_sd=0 if tied else 0.5, shift=4500)
    y = incomes_of(model, households)
    assert len(np.unique(y[0])) < 200 if tied else (y < 0).any()
    (found,) = simulated(model, households, ALL, line)
    expected = np.empty((draws, len(sizes), len(ALL) + 1))
    for draw, group in np.ndindex(draws, len(sizes)):
        rows, z = households.groups[:, 0] == group, line
        if line == "own":
            z = lines[rows, 0]
        elif isinstance(line, str):
            z = float(line.split("%")[0]) / 100 * quantile(y[draw], w, 0.5)
        expected[draw, group] = plain(y[draw, rows], w[rows], z, weights)
    for k, name in enumerate(ALL):
        np.testing.assert_allclose(found.values[name], expected[..., k], 1e-9, 1e-12, err_msg=name)
    # Quantiles alone are selected from a large group, without sorting it all.
    (alone,) = simulated(model, replace(households, lines=lines[:, :0]), ALL[-3:])
    for name, values in alone.values.items():
        np.testing.assert_array_equal(values, found.values[name])
    np.testing.assert_allclose(found.left_out, expected[..., -1].mean(axis=0), 1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_groups_of_every_small_size_are_sorted(weighted):
    households, model = census(np.arange(1, 70), weighted=weighted), posterior(5, shift=0)

    def gini(y, w):
        return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))

    (found,) = simulated(model, households, {"ours": "gini", "pairs": gini})
    np.testing.assert_allclose(found.values["ours"], found.values["pairs"], atol=1e-13)


@pytest.mark.parametrize("weights", [None, np.full(60_000, 0.1)])
def test_a_quantile_can_lie_between_distant_incomes(weights):
    """A quarter of the households are far poorer than the rest."""
    columns = np.outer(np.arange(60_000) < 15_000, [-40, 0, 0])
    households, model = census([60_000], columns=columns, weights=weights), posterior(3, shift=0)
    y = np.sort(incomes_of(model, households))
    (found,) = simulated(model, households, "q25")
    expected = np.quantile(y, 0.25, axis=1) if weights is None else y[:, 14_999:15_001].mean(axis=1)
    np.testing.assert_allclose(found.values["q25"][:, 0], expected, 1e-12)


def test_what_is_not_defined_is_nan():
    """The groups have ordinary incomes, only negative ones, no weight, and no household."""
    groups = np.repeat([0, 1, 2], 20)
    households = census(
        [60], groups=groups[:, None], levels=groups[:, None], weights=1.0 * (groups < 2)
    )
    model = posterior(8, effects=[np.tile([1.0, -9.0, 0.0], (8, 1))])
    names = {name: name for name in ALL} | {"own": lambda y, w: y @ w / w.sum()}
    (found,) = simulated(model, households, names, 8000, counts=[np.array([20, 20, 20, 0])])
    for name, values in found.values.items():
        needs_positive = name in ("gini", "ge0", "ge1", "ge2", "quintile_share")
        assert (np.isnan(values) == [False, needs_positive, True, True]).all(), name
    assert found.left_out[:2].tolist() == [0, 1]


def test_what_cannot_be_computed_is_refused():
    model, columns = posterior(8), np.zeros((10, 3))
    for value, message in [
        (1e6, "too large to compute"),
        (np.nan, "missing, infinite"),
        (-1e30, "out of scale"),
    ]:
        columns[4] = value
        with pytest.raises(InputError, match=message):
            simulated(model, census([10], columns=columns), "headcount", 8000)
    with pytest.raises(InputError, match="median income is zero or less in 8 of 8"):
        simulated(posterior(8, shift=1e6), census([10]), "gap", "60% of median")
    with pytest.raises(InputError, match="'own' must be above zero"):
        simulated(model, census([10], lines=np.zeros((10, 1))), "gap", "own")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, w: 1 / 0, "failed on a group of 10 households, with ZeroDivisionError"),
        (lambda y, w: y[len(y)], "IndexError.*must take two arrays"),
        (lambda y, w: y, "returned a ndarray"),
        (lambda y, w: "1", "returned a str"),
        (lambda y, w: None, "returned None"),
        (lambda y, w: np.nan, "returned nan"),
    ],
)
def test_a_faulty_function_is_named(function, message):
    with pytest.raises(InputError, match=f"'mine'.*{message}"):
        simulated(posterior(4), census([10]), {"mine": function})


def test_a_function_may_change_its_arrays():
    def spoiling(y, w):
        assert y.dtype == w.dtype == np.float64
        mean = y @ w / w.sum()
        y[:] = w[:] = 0
        return mean

    names = {"first": spoiling, "second": spoiling, "mean": "mean"}
    (found,) = simulated(posterior(40), census([10, 20], weighted=True), names)
    np.testing.assert_allclose(found.values["second"], found.values["mean"], 1e-13)
