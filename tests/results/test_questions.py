"""Exceedance, ranks, differences, ratios and standardised rates, against plain NumPy and SciPy."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smallarea as sa
from bench import question_validation
from tests.block_support import block_model, block_tables, quick_fit
from tests.support import area_model, small_table

AGES = ["young", "middle", "old"]


def flat(estimates):
    return estimates.draws.reshape(-1, len(estimates))


def made(count=12, draws=1000, seed=0, skew=0.2, **options):
    rng = np.random.default_rng(seed)
    areas = pd.DataFrame(
        {"region": np.resize(["N", "S", "W"], count), "pop": rng.integers(100, 900, count)},
        index=pd.Index([f"a{k}" for k in range(count)], name="area"),
    )
    noise = skew * rng.normal(size=(2, draws, count)) + 0.1 * rng.normal(size=(2, draws, 1))
    return sa.Estimates(rng.uniform(0.1, 0.3, count) * np.exp(noise), areas, size="pop", **options)


def by_age(**options):
    ids = pd.MultiIndex.from_product([list("abcd"), AGES], names=["area", "age"])
    plain = made()
    table = plain.areas.set_axis(ids).assign(region=np.repeat(["N", "S"], 6))
    return sa.Estimates(plain.draws, table, size="pop", **options)


@pytest.fixture(scope="module")
def eblup():
    return area_model(small_table(), size="pop", kind="mean").eblup().estimates


def test_exceedance_of_a_number_a_series_and_the_own_region():
    estimates = made()
    draws, areas = flat(estimates), estimates.areas
    assert np.array_equal(estimates.exceedance(0.2), (draws > 0.2).mean(axis=0))
    assert np.array_equal(estimates.exceedance(0.2, below=True), (draws < 0.2).mean(axis=0))
    each = pd.Series(np.linspace(0.1, 0.3, 12), index=list(areas.index))
    assert np.array_equal(estimates.exceedance(each[::-1]), (draws > each.to_numpy()).mean(axis=0))
    targets = pd.Series({"W": 0.1, "N": 0.2, "S": 0.3}).rename_axis("region")
    assert np.array_equal(
        estimates.exceedance(targets), (draws > targets[areas["region"]].to_numpy()).mean(axis=0)
    )
    together = (areas["region"].to_numpy()[:, None] == areas["region"].to_numpy()) * areas[
        ["pop"]
    ].to_numpy()
    own = draws @ together / together.sum(axis=0)
    for region in ("region", estimates.aggregate("region")):
        assert np.array_equal(estimates.exceedance(region), (draws > own).mean(axis=0))
    overall = np.average(draws, axis=1, weights=areas["pop"])[:, None]
    for whole in ("all", estimates.aggregate()):
        assert np.array_equal(estimates.exceedance(whole), (draws > overall).mean(axis=0))


def test_periods_are_matched_and_ranked_apart():
    estimates = by_age(time="age")
    draws = flat(estimates).reshape(-1, 4, 3)
    sizes = estimates.areas["pop"].to_numpy().reshape(4, 3)
    overall = (draws * sizes).sum(axis=1, keepdims=True) / sizes.sum(axis=0)
    assert np.array_equal(estimates.exceedance("all"), (draws > overall).mean(axis=0).ravel())
    by_area = estimates.exceedance(dict.fromkeys("abcd", 0.2))
    assert by_area.equals(estimates.exceedance(0.2))
    assert np.allclose(estimates.ranks()["mean"], stats.rankdata(-draws, axis=1).mean(0).ravel())
    leading = (draws == draws.max(axis=2, keepdims=True)).mean(axis=0).ravel()
    assert np.allclose(estimates.top(1, by="area", pool="age"), leading)


@pytest.mark.parametrize(
    ("threshold", "named"),
    [
        (pd.Series(0.2, index=[f"a{k}" for k in range(11)]), "not in the threshold: 'a11'"),
        (pd.Series(0.2, index=[f"a{k}" for k in range(13)]), "not in the estimates: 'a12'"),
        (pd.Series({"N": 0.2, "S": 0.2}).rename_axis("region"), "not in the threshold: 'W'"),
        (pd.Series({"N": 0.2, "S": 0.2, "W": 0.2}), "name its index"),
        (pd.Series({"N": 0.2, "S": 0.2, "W": None}).rename_axis("region"), "missing for area 'a2'"),
        (pd.Series({"N": 0.2}).rename_axis("regions"), "Did you mean 'region'"),
        (pd.Series(0.2, index=["a0", "a0"]), "duplicate ids: 'a0'"),
        ([0.2] * 12, "not a list"),
        (np.nan, "finite number"),
        ("county", "'county'"),
    ],
)
def test_a_threshold_that_does_not_match_is_refused(threshold, named):
    with pytest.raises(sa.InputError, match=named):
        made().exceedance(threshold)


def test_a_threshold_in_other_units_is_noticed(fit):
    shares = made()
    percents = sa.Estimates(100 * shares.draws, shares.areas)
    for estimates, threshold in ((shares, 20), (percents, 0.2), (fit.estimates, 1.5)):
        with pytest.warns(sa.DataWarning, match="same units"):
            estimates.exceedance(threshold)
    shares.exceedance(0), shares.exceedance(0.9), shares.difference("all").exceedance(1e-4)


@pytest.mark.parametrize("factor", [0.7, 1.02, 1.5])
@pytest.mark.parametrize("skew", [0.1, 0.8])
def test_benchmarked_probabilities_agree_with_the_intervals(factor, skew):
    estimates = made(draws=4000, skew=skew)
    with sa.common.recording(silently=True):
        moved = estimates.benchmark(factor * estimates.aggregate().summary()["estimate"].iloc[0])
    for level in (0.8, 0.95):
        table, tail = moved.summary(level), (1 - level) / 2
        # An interval is widened only once it misses more draws than chance would explain.
        slack = 2 * np.sqrt(2 * tail / 8000) + 5e-4
        assert np.allclose(moved.exceedance(table["upper"]), tail, atol=slack)
        assert np.allclose(moved.exceedance(table["lower"], below=True), tail, atol=slack)
    assert np.allclose(moved.exceedance(0.2) + moved.exceedance(0.2, below=True), 1, atol=1e-3)
    assert moved.exceedance("region").equals(moved.difference("region").exceedance(0))


@pytest.mark.parametrize("link", ["identity", "log"])
def test_an_eblups_probabilities_agree_with_its_intervals_without_draws(link):
    estimates = area_model(small_table(), size="pop", kind="mean", link=link).eblup().estimates
    overall = estimates.aggregate().summary()["estimate"].iloc[0]
    assert np.allclose(
        estimates.difference(overall).summary()[["lower", "upper"]] + overall,
        estimates.summary()[["lower", "upper"]],
    )
    estimates.exceedance("all")
    assert "draws" not in vars(estimates._normal)
    for each in (estimates, estimates.benchmark(1.02 * overall), estimates.difference("all")):
        table = each.summary(0.9)
        assert np.allclose(each.exceedance(table["upper"]), 0.05)
        assert np.allclose(each.exceedance(table["lower"], below=True), 0.05)


def test_an_eblups_difference_has_the_error_of_its_draws(eblup):
    exact, drawn = eblup.difference("all").summary(), flat(eblup) - flat(eblup.aggregate())
    assert np.allclose(exact["estimate"], drawn.mean(axis=0))
    assert np.allclose(exact["sd"], drawn.std(axis=0), rtol=4 / np.sqrt(2 * 4000))


@pytest.mark.parametrize("ascending", [False, True])
def test_ranks_and_top_agree_with_scipy(ascending):
    estimates = made(count=14)
    table = estimates.ranks(0.8, by="region", ascending=ascending)
    top = estimates.top(2, by="region", ascending=ascending)
    for rows in estimates.areas.groupby("region").indices.values():
        ranks = stats.rankdata((1 if ascending else -1) * flat(estimates)[:, rows], axis=1)
        mean, lower, upper = table.iloc[rows].to_numpy().T
        assert np.allclose(mean, ranks.mean(axis=0))
        assert np.allclose(top.iloc[rows], (ranks <= 2).mean(axis=0))
        assert ((ranks < lower).mean(axis=0) <= 0.1).all()
        assert ((ranks <= lower).mean(axis=0) >= 0.1).all()
        assert ((ranks > upper).mean(axis=0) <= 0.1).all()
        assert ((ranks >= upper).mean(axis=0) >= 0.1).all()
    assert table["lower"].dtype == table["upper"].dtype == np.int64


def test_tied_areas_share_their_places():
    known = sa.Estimates(np.tile([5.0, 3, 3, 3, 1], (1, 4, 1)), pd.DataFrame(index=list("abcde")))
    assert known.ranks().to_numpy().tolist() == [[1, 1, 1], *[[3, 2, 4]] * 3, [5, 5, 5]]
    assert np.allclose(known.top(2), [1, 1 / 3, 1 / 3, 1 / 3, 0])
    assert (known.top(9) == 1).all()
    assert known.exceedance(3).tolist() == [1, 0, 0, 0, 0]


def test_a_benchmarks_move_counts_in_ranks_only_where_it_differs():
    estimates = made()
    regions = estimates.aggregate("region").summary()["estimate"]
    moved = estimates.benchmark(regions + np.r_[0.02, 0, -0.02], by="region", method="difference")
    assert moved.ranks(by="region").equals(estimates.ranks(by="region"))
    plain, wider = estimates.ranks(), moved.ranks()
    assert (wider["lower"] <= plain["lower"]).all()
    assert (wider["upper"] >= plain["upper"]).all()
    first = moved.select(area=["a0", "a2"]).top(1).iloc[0]
    gap = moved.contrast("a0", "a2").summary().iloc[0]
    assert first == pytest.approx(stats.norm.cdf(gap["estimate"] / gap["sd"]), abs=0.03)


def test_differences_ratios_and_contrasts_are_made_draw_by_draw():
    estimates = by_age()
    draws = flat(estimates).reshape(-1, 4, 3)
    old, young = estimates.select(age="old"), estimates.select(age="young")
    for gap in (old.difference(young), estimates.contrast("old", "young")):
        assert np.array_equal(flat(gap), draws[..., 2] - draws[..., 0])
        assert gap.areas["region"].to_dict() == dict(zip("abcd", "NNSS", strict=True))
    for ratio in (old.ratio(young), estimates.contrast("old", "young", ratio=True)):
        assert np.array_equal(flat(ratio), draws[..., 2] / draws[..., 0])
    pair = old.contrast("b", "a")
    assert list(pair.areas.index) == ["b minus a"]
    assert np.array_equal(flat(pair)[:, 0], draws[:, 1, 2] - draws[:, 0, 2])
    assert list(estimates.contrast("b", "a").areas.index) == AGES
    with pytest.raises(sa.InputError, match="No level of the index has both"):
        estimates.contrast("old", "a")
    with pytest.raises(sa.InputError, match="two different labels"):
        estimates.contrast("old", "old")
    ragged = sa.Estimates(estimates.draws[..., 1:], estimates.areas.iloc[1:])
    with pytest.warns(sa.DataWarning, match="missing for area 'a'"):
        assert len(ragged.contrast("old", "young")) == 3


def test_benchmarked_differences_keep_the_published_estimates_and_their_cost():
    estimates = made()
    moved = estimates.benchmark(1.05 * estimates.aggregate().summary()["estimate"].iloc[0])
    table, gap = moved.summary(), moved.contrast("a0", "a1").summary().iloc[0]
    assert gap["estimate"] == pytest.approx(table["estimate"].iloc[0] - table["estimate"].iloc[1])
    errors = flat(estimates) @ np.r_[1, -1, np.zeros(10)] - gap["estimate"]
    assert gap["sd"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-3)
    # Scaling every area alike leaves their ratios, and their errors, as they were.
    columns = ["estimate", "sd", "lower", "upper"]
    assert np.allclose(
        moved.ratio("all").summary()[columns], estimates.ratio("all").summary()[columns]
    )


def test_direct_estimates_are_compared_too(fit):
    table = fit.estimates.summary()
    one, other = table.index[:2]
    direct, se = table["direct"].to_numpy()[:2], table["direct_se"].to_numpy()[:2]
    gap = fit.estimates.contrast(one, other).summary().iloc[0]
    assert np.allclose([gap["direct"], gap["direct_se"]], [direct[0] - direct[1], np.hypot(*se)])
    ratio = fit.estimates.contrast(one, other, ratio=True).summary().iloc[0]
    assert ratio["direct_se"] == pytest.approx(direct[0] / direct[1] * np.hypot(*(se / direct)))
    shifted = fit.estimates.difference(0.2).summary()
    assert np.allclose(shifted["direct_se"], table["direct_se"], equal_nan=True)


def test_a_denominator_near_zero_is_refused_or_noticed():
    estimates = made()
    with pytest.raises(sa.InputError, match=r"denominator has draws of zero or less.*'a0'"):
        estimates.ratio(estimates.difference("all"))
    with pytest.raises(sa.InputError, match="divisor is zero"):
        estimates.ratio(0)
    with pytest.warns(sa.DataWarning, match="near zero"):
        made(skew=1.5).contrast("a0", "a1", ratio=True)


def test_what_does_not_add_up_is_not_aggregated():
    estimates = by_age()
    standardised = estimates.standardise(dict.fromkeys(AGES, 1))
    for result in (estimates.ratio("all"), estimates.contrast("old", "young"), standardised):
        with pytest.raises(sa.InputError, match="cannot be aggregated or benchmarked"):
            result.aggregate("region")
        with pytest.raises(sa.InputError, match="cannot be aggregated or benchmarked"):
            result.benchmark(1.0)
    assert np.allclose(estimates.difference("region").aggregate("region").draws, 0)
    with pytest.raises(sa.InputError, match="means and the others are totals"):
        made().difference(made(kind="total"))
    with pytest.warns(sa.DataWarning, match="part is less than the whole"):
        made(kind="total").exceedance("all")


def test_two_fits_with_one_seed_are_made_independent():
    table = small_table()
    one, other = (
        area_model(table.assign(y=table["y"] * scale)).fit(seed=1).estimates for scale in (1, 1.001)
    )
    with pytest.warns(sa.DataWarning, match="treated as independent"):
        gap = one.difference(other)
    expected = np.hypot(one.summary()["sd"], other.summary()["sd"])
    assert np.allclose(gap.summary()["sd"], expected, rtol=4 / np.sqrt(4 * len(flat(gap))))
    # The difference still pairs with each of its own sides.
    assert np.allclose(gap.difference(one).summary()["sd"], other.summary()["sd"])


def test_another_samplers_draws_pair_only_if_they_are_known_to():
    one = made()
    twice = sa.Estimates(2 * one.draws, one.areas)
    assert np.allclose(twice.ratio(one, paired=True).draws, 2)
    short = made(seed=1, draws=300)
    gap = one.difference(short, paired=False)
    assert len(flat(gap)) == 2000
    expected = np.hypot(one.summary()["sd"], short.summary()["sd"])
    assert np.allclose(gap.summary()["sd"], expected, rtol=4 / np.sqrt(4 * 2000))
    with pytest.raises(sa.InputError, match="2,000 of these estimates and 600"):
        one.difference(short, paired=True)


def test_copies_keep_their_dependence_and_results_are_saved(fit, eblup, tmp_path):
    path = tmp_path / "saved.nc"
    for estimates in (fit.estimates, eblup, made()):
        overall = estimates.aggregate()
        moved = estimates.benchmark(1.01 * overall.summary()["estimate"].iloc[0])
        overall.save(path)
        for copy in (sa.load(path), pickle.loads(pickle.dumps(overall))):
            assert moved.exceedance(copy).equals(moved.exceedance(overall))
        for result in (moved.difference(0.2), moved.ratio("all")):
            result.save(path)
            loaded = sa.load(path)
            assert loaded.summary().equals(result.summary())
            assert loaded.ranks().equals(result.ranks())
        with pytest.raises(sa.InputError, match="cannot be aggregated"):
            loaded.aggregate()


def test_standardised_rates():
    estimates = by_age()
    rates = estimates.standardise({"old": 20, "young": 50, "middle": 30})
    assert np.allclose(flat(rates), flat(estimates).reshape(-1, 4, 3) @ [0.5, 0.3, 0.2])
    assert list(rates.areas.index) == list("abcd")
    ragged = sa.Estimates(estimates.draws[..., 1:], estimates.areas.iloc[1:])
    for source, standard, named in (
        (estimates, {"old": 1, "young": 1}, "not in the standard: 'middle'"),
        (estimates, dict.fromkeys([*AGES, "child"], 1), "not in the estimates: 'child'"),
        (estimates, {"old": 1, "young": 1, "middle": -1}, "negative for age 'middle'"),
        (ragged, dict.fromkeys(AGES, 1), "area 'a'; the first lacks age 'young'"),
        (by_age(kind="total"), dict.fromkeys(AGES, 1), "totals"),
        (estimates.ratio("all"), dict.fromkeys(AGES, 1), "ratios of age groups"),
    ):
        with pytest.raises(sa.InputError, match=named):
            source.standardise(standard)


def labelled(*bands):
    """Each area's rate is one in a band of its own, so that it standardises to that weight."""
    ids = pd.MultiIndex.from_product([range(len(bands)), bands], names=["area", "age"])
    return sa.Estimates(np.tile(np.eye(len(bands)).ravel(), (1, 2, 1)), pd.DataFrame(index=ids))


@pytest.mark.parametrize(
    ("name", "bands", "sizes"),
    [
        ("european_2013", ["under 15", "15 to 64", "65+"], [16_000, 64_500, 19_500]),
        ("european_2013", ["18-29", "30-34 years"], [14_200, 6_500]),
        ("european_2013", [pd.Interval(17.999, 29), pd.Interval(29.0, 34)], [14_200, 6_500]),
        ("european_2013", [pd.Interval(-0.001, 14), pd.Interval(14.0, 19.5)], [16_000, 5_500]),
        ("us_2000", ["<5", "5-14", "15-74", "75 and over"], [69_135, 145_565, 724_950, 60_350]),
        ("who_2000", [pd.Interval(79, 84), pd.Interval(84, np.inf)], [0.91, 0.635]),
    ],
)
def test_published_standards_are_fitted_to_the_bands(name, bands, sizes):
    # The US figures are from its table of 11 groups, which is rounded apart, to one in a million.
    weights = labelled(*bands).standardise(name).draws
    assert np.allclose(weights, sizes / np.sum(sizes), rtol=0, atol=1.5e-6)


@pytest.mark.parametrize(
    ("bands", "named"),
    [
        ([1, 2], "ages of 1, 2 are not clear"),
        (["20-30", "30-40"], "'20-30', '30-40' overlap"),
        (["80-89", "90+"], "does not divide the ages of 85"),
    ],
)
def test_bands_that_a_standard_cannot_fit_are_refused(bands, named):
    with pytest.raises(sa.InputError, match=named):
        labelled(*bands).standardise("us_2000")


def test_a_last_band_that_reaches_the_oldest_ages_is_open():
    closed = labelled(pd.Interval(15, 64), pd.Interval(64, 120)).standardise("us_2000")
    assert np.array_equal(closed.draws, labelled("16-64", "65+").standardise("us_2000").draws)


def test_a_standardised_rate_is_compared_only_with_its_like():
    by_age = labelled("15-64", "65+")
    rates = by_age.standardise("us_2000")
    with pytest.warns(sa.DataWarning, match="the other is crude"):
        rates.difference(by_age.select(age="65+"))
    with pytest.warns(sa.DataWarning, match="different populations"):
        rates.exceedance(by_age.standardise({"15-64": 1, "65+": 1}))
    with warnings.catch_warnings(action="error"):
        rates.difference(by_age.standardise("us_2000"))
    with pytest.raises(sa.InputError, match=r"fit.domain\('age'\).standardise"):
        rates.exceedance("all")
    with pytest.raises(sa.InputError, match=r"fit.domain\(\[..., 'sex'\]\)"):
        rates.contrast("f", "m", of="sex")


def test_totals_against_their_own_first_period_still_add_up():
    totals = by_age(kind="total", time="age")
    gaps, overall = totals.difference(totals.select(age="young")), totals.aggregate()
    assert np.allclose(gaps.aggregate().draws, overall.draws - overall.select(age="young").draws)


def test_blocks_answer_from_their_sketches():
    fit = quick_fit(block_model(*block_tables()), draws=200)
    assert np.allclose(fit.blocks.exceedance(fit.blocks.summary(0.8)["upper"]), 0.1)
    assert np.allclose(fit.blocks.exceedance(fit.blocks.summary(0.8)["upper"], below=True), 0.9)
    for question in (fit.blocks.ranks, lambda: fit.blocks.exceedance(fit.estimates)):
        with pytest.raises(sa.InputError, match="keep no draws"):
            question()
    assert (fit.estimates.ratio(fit.level("state")).draws < 1).all()


def test_ranks_cover_and_probabilities_are_calibrated_with_a_known_truth():
    def exact_posterior(seed):
        rng = np.random.default_rng(seed)
        truth, se = rng.normal(10, 1, 300), rng.uniform(0.4, 2, 300)
        direct, kept = rng.normal(truth, se), 1 / (1 + se**2)
        draws = rng.normal(10 + kept * (direct - 10), se * np.sqrt(kept), (1, 400, 300))
        table = pd.DataFrame({"truth": truth, "size": 1.0, "region": np.arange(300) % 6})
        estimates = sa.Estimates(draws, table, size="size")
        targets = pd.Series(direct).groupby(table["region"]).mean()
        return estimates, estimates.benchmark(targets, by="region")

    for version in zip(*map(exact_posterior, range(20)), strict=True):
        parts = [question_validation.answers(each).assign(seed=k) for k, each in enumerate(version)]
        found = pd.concat(parts, ignore_index=True)
        coverage = found.groupby("seed")["covered"].mean()
        assert 0.9 - 3 * coverage.sem() < coverage.mean() < 0.93
        for question in ("number", "region"):
            bins = question_validation.calibration(found, question)
            assert len(bins) == 10
            assert ((bins["observed"] - bins["stated"]).abs() < 4 * bins["se"]).all()
