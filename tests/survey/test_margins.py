"""A population raked from margins, against plain iterative proportional fitting."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa

CELLS = ["age", "sex", "educ"]
LABELS = {
    "area": ["01", "02", "03", "04", "05", "06"],
    "age": ["a", "b", "c"],
    "sex": ["f", "m"],
    "educ": [1, 2, 3, 4],
}
SHAPE = 6, 3, 2, 4
AREAS = pd.DataFrame({"area": LABELS["area"], "region": list("NNNSSS"), "x": np.arange(6.0)})


def long(counts):
    table = pd.MultiIndex.from_product(LABELS.values(), names=list(LABELS)).to_frame(index=False)
    return table.assign(n=np.ravel(counts)).merge(AREAS[["area", "region"]])


def margin(table, *by):
    return table.groupby(list(by), as_index=False)["n"].sum()


def rake(margins, start=None, **options):
    return sa.population_from_margins(margins, start, area="area", cells=CELLS, size="n", **options)


def counts_of(table):
    return table["n"].to_numpy().reshape(SHAPE)


def plain(start, truth, groupings):
    fitted = start.astype(float)
    counts = truth["n"].to_numpy()
    for codes in [truth.groupby(by).ngroup().to_numpy() for by in groupings] * 300:
        fitted *= (np.bincount(codes, counts) / np.bincount(codes, fitted))[codes]
    return fitted


def people(table, count, seed=0):
    rows = np.random.default_rng(seed).choice(len(table), count, p=table["n"] / table["n"].sum())
    return table.iloc[rows].drop(columns="n").reset_index(drop=True)


TRUTH = long(np.random.default_rng(1).integers(20, 900, SHAPE))
SEED = long(np.random.default_rng(2).gamma(2, size=SHAPE))
ONE_WAY = [margin(TRUTH, "area", name) for name in CELLS]


@pytest.mark.parametrize("seed_by", [[], ["region"], ["area"]])
@pytest.mark.parametrize(
    "groupings",
    [
        [["area", "age"], ["area", "sex"]],
        [["area", "age", "sex"], ["area", "sex", "educ"], ["area", "educ", "age"]],
        [["region", "age", "educ"], ["area", "age"], ["sex", "educ"], ["area"]],
    ],
)
def test_it_is_iterative_proportional_fitting(groupings, seed_by):
    seed = margin(SEED, *seed_by, *CELLS)
    shuffled = [margin(TRUTH, *by).sample(frac=1, random_state=0) for by in groupings]
    table = rake(shuffled, seed.sample(frac=1, random_state=0), areas=AREAS)
    start = TRUTH.drop(columns="n").merge(seed, how="left")["n"].to_numpy()
    assert table[list(LABELS)].equals(TRUTH[list(LABELS)])
    np.testing.assert_allclose(table["n"], plain(start, TRUTH, groupings), rtol=1e-7)


def test_the_seeds_odds_ratios_are_kept():
    ours, seeds = (np.log(counts_of(each)) for each in (rake(ONE_WAY, SEED), SEED))
    for axes in [(1, 2), (1, 3), (2, 3)]:
        ratios = [np.diff(np.diff(each, axis=axes[0]), axis=axes[1]) for each in (ours, seeds)]
        np.testing.assert_allclose(*ratios, atol=1e-10)


def test_without_a_seed_columns_are_independent_given_what_margins_share():
    table, truth = (
        rake([margin(TRUTH, "area", "sex", each) for each in CELLS[::2]]),
        counts_of(TRUTH),
    )
    sums = [truth.sum(axes, keepdims=True) for axes in (1, 3, (1, 3))]
    np.testing.assert_allclose(counts_of(table), sums[0] * sums[1] / sums[2])


def test_crossed_geographies_are_met_together():
    areas = AREAS.assign(kind=list("uruurr"))
    truth = TRUTH.merge(areas)
    groupings = [["area", "sex"], ["region", "age"], ["kind", "age", "educ"]]
    table = rake([margin(truth, *by) for by in groupings], areas=areas)
    np.testing.assert_allclose(table["n"], plain(np.ones(len(truth)), truth, groupings), rtol=1e-7)


def test_columns_of_areas_are_kept_with_their_types():
    ages = pd.CategoricalDtype(["c", "a", "b"], ordered=True)
    first = ONE_WAY[0].astype({"age": ages}).assign(moe=np.arange(18))
    table = rake([first.assign(name="Area " + first["area"]), *ONE_WAY[1:]], areas=AREAS)
    assert list(table) == ["area", *CELLS, "n", "region", "x", "name"]
    assert table["age"].dtype == ages
    assert table["name"].equals("Area " + table["area"])
    assert (table["x"] == table["area"].astype(int) - 1).all()


def test_wide_margins_and_series_are_read():
    wide = ONE_WAY[2].pivot(index="area", columns="educ", values="n").rename(columns=str)
    series = ONE_WAY[1].set_index(["area", "sex"])["n"]
    pd.testing.assert_frame_equal(rake([ONE_WAY[0], series, wide], SEED), rake(ONE_WAY, SEED))


def test_microdata_are_tabulated_with_their_weights():
    sample = people(TRUTH, 6000).assign(w=np.random.default_rng(0).uniform(1, 5, 6000))
    seed = sample.groupby(["region", *CELLS])["w"].sum().rename("n")
    expected, options = rake(ONE_WAY, seed, areas=AREAS), {"start_by": "region", "smooth": False}
    for start, weight in [(sample, "w"), (sa.Design(sample, weight="w"), None)]:
        table = rake(ONE_WAY, start, weight=weight, areas=AREAS, **options)
        pd.testing.assert_frame_equal(table, expected)


def test_thin_microdata_leave_no_cell_empty_and_are_shrunk_to_advantage():
    rng = np.random.default_rng(3)
    truth = long(500 * rng.gamma(1.5, size=SHAPE[1:]) * rng.gamma(30, 1 / 30, SHAPE))
    margins, sample = [margin(truth, "area", name) for name in CELLS], people(truth, 700)
    smooth, rough = (rake(margins, sample, smooth=each)["n"] for each in (True, False))
    assert (rough == 0).any()
    assert (smooth > 0).all()
    errors = [np.abs(each - truth["n"]).sum() for each in (smooth, rough, rake(margins)["n"])]
    assert errors[0] < min(errors[1:])
    assert (rake(margins, sample[sample["area"] != "02"])["n"] > 0).all()


def test_ample_microdata_keep_each_areas_own_pattern():
    table = rake(ONE_WAY, people(TRUTH, 200_000))
    assert np.abs(table["n"] - TRUTH["n"]).sum() < 0.03 * TRUTH["n"].sum()


def test_rounded_margins_are_refused_or_rescaled_to_the_first():
    exact = [margin(TRUTH, "area", "sex", each) for each in CELLS[::2]]
    rounded = [each.assign(n=5 * (each["n"] / 5).round()) for each in exact]
    with pytest.raises(sa.InputError, match=r"area '0.' \(.* against .*Rounding can.*rescale=True"):
        rake(rounded)
    table = rake(rounded, rescale=True)
    np.testing.assert_allclose(margin(table, "area", "sex", "age")["n"], rounded[0]["n"])
    np.testing.assert_allclose(table["n"], rake(exact)["n"], rtol=0.02)


def test_a_margin_that_was_rounded_to_nothing_is_filled():
    truth = TRUTH.assign(n=np.where((TRUTH["area"] == "01") & (TRUTH["sex"] == "f"), 1, TRUTH["n"]))
    first, second = (margin(truth, "area", "sex", each) for each in CELLS[::2])
    table = rake([first, second.assign(n=10 * (second["n"] / 10).round())], rescale=True)
    np.testing.assert_allclose(margin(table, "area", "sex", "age")["n"], first["n"])


def test_shares_are_rescaled_quietly_and_another_population_is_not():
    totals = ONE_WAY[1].groupby("area")["n"].transform("sum")
    shares = ONE_WAY[1].assign(n=100 * ONE_WAY[1]["n"] / totals)
    table = rake([ONE_WAY[0], shares, ONE_WAY[2]], rescale=True)
    np.testing.assert_allclose(table["n"], rake(ONE_WAY)["n"])
    with pytest.raises(sa.InputError, match="seems to hold shares"):
        rake([shares, *ONE_WAY], rescale=True)
    with pytest.warns(sa.DataWarning, match="more than rounding"):
        rake([*ONE_WAY[:2], ONE_WAY[2].assign(n=ONE_WAY[2]["n"] * 0.8)], rescale=True)


def test_absent_rows_are_not_taken_for_zeros_silently():
    with pytest.warns(sa.DataWarning, match="no row for area '01' with age 'a' and sex 'f' and"):
        assert rake(ONE_WAY, SEED.iloc[1:])["n"].iloc[0] == 0


def changed(table, *counts):
    return table.assign(n=table["n"] + np.pad(counts, (0, len(table) - len(counts))))


AGE, SEX, EDUC = ONE_WAY
TWO_WAY = [margin(TRUTH, "area", "sex", each) for each in CELLS[::2]]
DIAGONAL = SEED.assign(n=1.0 * ((SEED["age"] == "a") == (SEED["sex"] == "f")))
SAMPLE = people(TRUTH, 300)


@pytest.mark.parametrize(
    ("margins", "options", "message"),
    [
        ([AGE, changed(SEX, 900), EDUC], {}, "margin 2 .* for area '01' .* same people"),
        ([TWO_WAY[0], changed(TWO_WAY[1], 90, 0, 0, 0, -90)], {}, "area '01' with sex 'f' \\("),
        ([*ONE_WAY, changed(margin(TRUTH, "region"), 50)], {"areas": AREAS}, "region 'N' \\("),
        ([*ONE_WAY, margin(TRUTH, "region", "age")], {}, "more than one row.*'region'.*areas="),
        ([pd.concat([AGE, AGE[:1]]), SEX, EDUC], {}, "more than one row for area '01' with age"),
        ([changed(AGE, -1e5), SEX, EDUC], {}, "margin 1 .*'n' is negative"),
        ([AGE, changed(SEX, np.nan), EDUC], {}, "margin 2 .*'n' is missing"),
        ([AGE, SEX[2:], EDUC], {}, "margin 2 .*'01'"),
        ([AGE, SEX.astype({"area": int}), EDUC], {}, "text against numbers"),
        ([AGE, SEX], {}, "No margin has the column 'educ'"),
        ([margin(TRUTH, *CELLS)], {}, "No margin has the column 'area'"),
        ([AGE.rename(columns={"n": "count"})], {"start": SEED}, "no column 'n'"),
        ([AGE.assign(x=1), SEX, EDUC], {"areas": AREAS}, "'x' differs"),
        ([], {}, "at least one"),
        (ONE_WAY, {"start": SEED.replace("c", "old")}, "'old'.*'c'.*Recode"),
        (ONE_WAY, {"start": SAMPLE[SAMPLE["educ"] < 4]}, "not in 'educ' in the seed: 4"),
        (ONE_WAY, {"start": SAMPLE.astype({"area": int})}, "text against numbers"),
        (ONE_WAY, {"start": SEED.rename(columns={"n": "count"})}, "'count'.* rename it"),
        (ONE_WAY, {"start": SEED.assign(n=SEED["educ"] - 1)}, "educ 1.*empty in the seed"),
        (ONE_WAY, {"start": SAMPLE[:30], "smooth": False}, "empty in the seed.*smooth=False"),
        (ONE_WAY, {"start": DIAGONAL}, "does not converge.*area '0.' with"),
        (ONE_WAY, {"weight": "w"}, "Leave it out"),
    ],
)
def test_bad_input_is_named(margins, options, message):
    with pytest.raises(sa.InputError, match=message):
        rake(margins, **options)
