"""A census as a table or as cells: its households, groups, clusters and covariates."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import smallarea as sa
from smallarea.models.units.poverty import _census
from tests.census_support import gathered, read, tables

CLUSTER = [sa.IID("cluster")]


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(_census, "_CHUNK_ROWS", 257)
    monkeypatch.setattr(_census, "_PREVIEW_ROWS", 20)


def test_households_are_the_rows_in_order():
    sample, census = tables()
    made = read(sample, census, effects=[*CLUSTER, sa.IID("region", slope="x")])
    found = gathered(made, ["area", ["region", "roof"], None], "members", ["line"])
    assert_array_equal(found["numbers"], np.arange(len(census)))
    roofs = [census["roof"] == "thatch", census["roof"] == "tile"]
    assert_array_equal(found["columns"], np.c_[np.ones(len(census)), census["x"], *roofs])
    assert_array_equal(found["weights"], census["members"])
    assert_array_equal(found["lines"], census[["line"]])
    crossed = census.groupby(["region", "roof"]).ngroup()
    assert_array_equal(found["groups"], np.c_[census["area"], crossed, np.zeros(len(census))])
    assert_allclose(found["slopes"][:, 2], census["x"] / np.sqrt(np.mean(sample["x"] ** 2)))
    assert (found["slopes"][:, :2] == 1).all()
    sampled = sorted(set(sample["cluster"]))
    order = np.array(sampled + sorted(set(census["cluster"]) - set(sampled)))
    assert list(made.in_sample[1].levels.labels) == sampled
    assert_array_equal(order[found["levels"][:, 1]], census["cluster"])
    assert_array_equal(found["levels"][:, 0], census["area"])


@pytest.mark.parametrize("effects", [CLUSTER, [sa.IID("psu")], [sa.IID(["area", "cluster"])]])
def test_the_form_and_the_chunks_do_not_matter(effects, monkeypatch):
    sample, rows = tables()
    sample["psu"] = sample["cluster"]
    cells = rows.head(400).assign(n=np.arange(400) % 5 * 2)
    cells.loc[0, "x"] = np.nan  # an empty cell needs no covariates
    units = cells.loc[cells.index.repeat(cells["n"])].drop(columns="n").reset_index(drop=True)

    def of(census, **options):
        made = read(sample, census, effects=effects, **options)
        return gathered(made, ["area", "roof"], "members", ["line"])

    expected = of(units)
    assert_equal(of(cells, size="n"), expected)
    monkeypatch.setattr(_census, "_CHUNK_ROWS", 100_000)
    indexed = units.set_index("area").astype({"roof": "category"})
    for form in (units, indexed, pl.from_pandas(units), pa.Table.from_pandas(units)):
        assert_equal(of(form), expected)


def test_a_fractional_cell_shares_its_size():
    sample, census = tables()
    census["n"] = np.where(census.index == 0, 2.4, 1)
    with pytest.warns(sa.DataWarning, match="'n' is not a whole number"):
        made = read(sample, census, size="n")
    assert_allclose(gathered(made)["weights"][:4], [0.8, 0.8, 0.8, 1])
    whole = made.groups(None, None)
    assert (whole.size, whole.counts.tolist()) == ("n", [len(census) + 2])
    assert_allclose(whole.table["n"], len(census) + 1.4)


def test_groups_keep_their_sizes_and_shared_columns():
    sample, census = tables()
    census["late"] = census.index == len(census) - 1  # constant in all chunks but the last
    census["by_chunk"] = census.index // 257  # constant within each chunk
    made = read(sample, census)
    groups, expected = made.groups("area", "members"), census.groupby("area")
    pd.testing.assert_frame_equal(
        groups.table,
        expected[["region", "line"]].first().assign(size=expected["members"].sum() * 1.0),
    )
    assert_array_equal(groups.counts, expected.size())
    assert made.groups(["area"], "members") is groups


def test_labels_that_look_like_numbers_in_one_chunk_stay_labels():
    sample, census = tables()
    names = {"iron": "1", "thatch": "a few", "tile": "many"}
    sample, census = (each.assign(roof=each["roof"].map(names)) for each in (sample, census))
    census = census.sort_values("roof")
    assert_array_equal(gathered(read(sample, census))["columns"][:, 3], census["roof"] == "many")


def test_the_samples_categories_may_be_plain_numbers_in_the_census():
    sample, census = tables()
    found = gathered(read(sample.astype({"members": "category"}), census, "~ members"))
    assert_array_equal(found["columns"][:, 1:], census[["members"]].to_numpy() == range(2, 7))


def test_a_category_that_only_the_sample_has_is_fine():
    sample, census = tables()
    assert not gathered(read(sample, census[census["roof"] != "tile"]))["columns"][:, 3].any()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("x", np.nan, "covariate 'x' is missing for row 700"),
        ("roof", "straw", "'roof' has the category 'straw' .* Merge it .* row 700"),
        ("area", np.nan, "'area' is missing for row 700"),
        ("cluster", np.nan, "'cluster' is missing for row 700"),
        ("members", np.nan, "'members' is missing for row 700"),
        ("members", -1, "'members' is negative for row 700"),
        ("n", -1, "'n' is negative for row 700"),
        ("line", np.nan, "'line' is missing for row 700"),
        ("line", 0, "'line' is not positive for row 700"),
    ],
)
def test_bad_values_are_named(name, value, message):
    sample, census = tables()
    census["n"] = 1
    census[name] = census[name].mask(census.index == 700, value)
    with pytest.raises(sa.InputError, match=message):
        gathered(read(sample, census, effects=CLUSTER, size="n"), weights="members", lines=["line"])


@pytest.mark.parametrize("name", ["area", "x", "members", "line", "region"])
def test_a_missing_column_is_named(name):
    sample, census = tables()
    with pytest.raises(
        sa.InputError, match=f"In the population: .*'{name}', which the table lacks"
    ):
        gathered(read(sample, census.drop(columns=name)), ["region"], "members", ["line"])


def test_a_group_without_size_is_refused():
    sample, census = tables()
    census["n"] = (census["area"] != 4) * 1
    with pytest.raises(sa.InputError, match="'n' is zero throughout area 4"):
        read(sample, census, size="n")
    with pytest.raises(sa.InputError, match="'n' is zero throughout area 4"):
        read(sample, census).groups("area", "n")


def test_means_are_refused():
    unused = dict.fromkeys(["sample", "sample_weights", "design", "rows", "formulas", "effects"])
    with pytest.raises(sa.InputError, match="means of them do not say who is poor"):
        _census.Census.read(tables()[1], "means", "area", None, **unused)


def test_sampled_areas_that_the_census_lacks_keep_their_levels():
    sample, census = tables()
    census = census[~census["area"].isin([1, 5])]
    edges = pd.DataFrame({"from": range(11), "to": range(1, 12)})
    with pytest.warns(
        sa.DataWarning, match=r"lacks area 1, 5\. The sample there informs"
    ) as raised:
        made = read(sample, census, effects=[sa.SAR("area", edges), *CLUSTER])
    assert len(raised) == 1
    assert list(made.areas) == [0, 2, 3, 4, *range(6, 12)]
    assert made.in_sample[0].structure.size == 12
    assert_array_equal(made.in_sample[0].levels.codes, sample["area"])
    assert_array_equal(gathered(made)["levels"][:, 0], census["area"])


def test_a_temporal_effect_has_the_periods_of_both_tables():
    sample, census = tables()
    sample["year"], census["year"] = 2000 + sample.index % 3, 2003 + census.index % 2 * 2
    made = read(sample, census, effects=[sa.RandomWalk("year")])
    years = made.in_sample[1].levels.labels
    assert list(years) == [2000, 2001, 2002, 2003, 2005]
    assert_array_equal(years[gathered(made)["levels"][:, 1]], census["year"])


@pytest.mark.parametrize(
    ("recode", "message"),
    [
        (lambda area: area + 100, "none of the sample's 9 ids of 'area'"),
        (lambda area: area + 11, "only 1 of the sample's 9 ids of 'area'"),
        (lambda area: area.map("{:02}".format), "1 in the sample is '01' in the population"),
    ],
)
def test_areas_that_do_not_match_are_refused(recode, message):
    sample, census = tables()
    with pytest.raises(sa.InputError, match=message):
        read(sample, census.assign(area=recode(census["area"])))


def test_too_few_households_are_reported():
    sample, census = tables()
    with pytest.warns(sa.DataWarning, match="fewer households than the sample in area 2"):
        read(sample, census[(census["area"] != 2) | (census.groupby("area").cumcount() < 5)])
    with pytest.raises(sa.InputError, match="one row for each 'area'"):
        read(sample, census.drop_duplicates("area"), "~ 1")


def test_clusters_that_do_not_match_are_reported():
    sample, census = tables()

    def with_ids(ids, survey=sample):
        return read(survey, census.assign(cluster=ids), effects=CLUSTER)

    def within_areas(table):
        return table.groupby("area")["cluster"].rank(method="dense").astype(int)

    with pytest.warns(sa.DataWarning, match="none of the sample's 18 ids of 'cluster'"):
        with_ids(census["cluster"] + 1000)
    with pytest.raises(sa.InputError, match=r"in a different 'area'\. The tables seem to number"):
        with_ids(census["cluster"].max() - census["cluster"])
    with pytest.warns(sa.DataWarning, match="put cluster 2 in a different 'area'"):
        with_ids(census["cluster"].replace({2: 0, 0: 2}))
    with pytest.warns(sa.DataWarning, match="numbered within each 'area'"):
        with_ids(within_areas(census), sample.assign(cluster=within_areas(sample)))
    with pytest.raises(sa.InputError, match="text against numbers"):
        with_ids(census["cluster"].astype(str))
    assert len(with_ids(census["cluster"].replace({2: 99})).in_sample[1].levels) == 18


def test_crossed_and_coarser_effects_raise_no_doubt():
    assert len(read(*tables(), "~ x", [sa.IID("members"), sa.IID("region")]).in_sample) == 3


@pytest.mark.parametrize("size", [None, 25, 1000])
def test_made_up_clusters(size):
    sample, census = tables()
    census = pd.concat([census.drop(columns="cluster")] * 3, ignore_index=True)
    made = read(sample, census, effects=CLUSTER, cluster_size=size)
    levels, known = gathered(made)["levels"][:, 1], made.in_sample[1].levels.labels
    assert (census.groupby(levels)["area"].nunique() == 1).all()
    for area, rows in census.groupby("area").indices.items():
        sampled = sorted(set(sample["cluster"][sample["area"] == area])) if size else []
        count = max(round(len(rows) / (size or 100)), len(sampled), 1)
        first = levels[rows[:count]]
        assert len(set(first)) == count
        assert_array_equal(levels[rows], np.resize(first, len(rows)))
        assert list(known[first[: len(sampled)]]) == sampled
        assert (first[len(sampled) :] >= len(known)).all()
    assert ("afresh" in made.choices["cluster in the census"]) == (size is None)


def test_what_cannot_be_made_up_is_refused():
    sample, census = tables()
    with pytest.raises(sa.InputError, match=r"lacks the column 'region'.* lies in one 'area'"):
        read(sample, census.drop(columns="region"), effects=[sa.IID("region")])
    with pytest.raises(sa.InputError, match="Did you mean 'Cluster'"):
        read(sample, census.rename(columns={"cluster": "Cluster"}), effects=CLUSTER)
    with pytest.raises(sa.InputError, match="The model has no such effect"):
        read(sample, census, effects=CLUSTER, cluster_size=50)
    with pytest.raises(sa.InputError, match="cluster_size"):
        read(sample, census.drop(columns="cluster"), effects=CLUSTER, cluster_size=0)


@pytest.mark.parametrize("stands_for_all", [False, True])
def test_covariates_of_the_survey_against_the_census(stands_for_all):
    sample, census = tables()
    compared = census if stands_for_all else census[census["area"].isin(sample["area"])]
    sample["weight"] *= len(compared) / sample["weight"].sum()
    table = read(sample, census, "~ x + line", psu="cluster").covariates
    direct = sa.Design(sample, weight="weight", psu="cluster").mean("x").table.iloc[0]
    x = compared["x"]
    expected = {
        "survey_mean": direct["estimate"],
        "survey_se": direct["se"],
        "survey_sd": np.sqrt(np.cov(sample["x"], aweights=sample["weight"], ddof=0)),
        "census_mean": x.mean(),
        "census_sd": x.std(ddof=0),
        "outside": 1 - x.between(sample["x"].min(), sample["x"].max()).mean(),
    }
    assert_allclose(table.loc["x", list(expected)].astype(float), list(expected.values()))
    assert table["varies_within_areas"].to_dict() == {"x": True, "line": False}


def test_doubtful_covariates_warn():
    sample, census = tables()
    with pytest.warns(sa.DataWarning, match=r"only area covariates.* Add covariates"):
        read(sample, census, "~ line + region")
    with pytest.warns(sa.DataWarning, match="'members' averages"):
        read(sample, census.assign(members=census["members"] * 10), "~ members")
    assert read(sample, census, "~ 1").covariates.empty
