"""Direct estimates of indicators: their values, and their errors under each kind of design."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import smallarea as sa
from smallarea.data import Grouping
from smallarea.indicators import Request, direct_estimates, value_of
from smallarea.results import DirectEstimates
from tests.indicators import plain
from tests.support import TOLERANCE, real_data

SMOOTH = ["mean", "headcount", "gap", "severity", "gini", "ge0", "ge1", "ge2"]
EVERY = [*SMOOTH, "quintile_share", "median", "q10", "q75"]
STAGES = {"weight": "w", "strata": "stratum", "psu": "psu"}
RELATIVE = "60% of median"


def survey(strata=6, psus=8, households=10, seed=0):
    """Clustered incomes in three areas, which cut across the strata and the PSUs."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(strata * psus), households)
    logs = 9.5 + 0.05 * (psu // psus) + rng.normal(0, 0.2, strata * psus)[psu]
    table = pd.DataFrame({"stratum": psu // psus, "psu": psu})
    table["y"] = np.exp(logs + rng.normal(0, 0.5, len(psu)))
    table["area"] = (psu + (rng.random(len(psu)) < 0.3)) % 3
    table["w"] = rng.integers(20, 40, len(psu)).astype(float)
    table["people"] = rng.integers(1, 5, len(psu))
    table["z"] = rng.choice([9000.0, 12000.0], len(psu))
    return table


def direct(table, names, line=None, weights=None, by="area", options=STAGES):
    design, groups = sa.Design(table, **options), Grouping.of(table, by)
    request, rows = Request.of(names, line, weights), np.arange(len(table))
    return direct_estimates(request, design, rows, table["y"].to_numpy(), groups)


def se(found):
    return np.sqrt(found[1].diagonal())


def by_area(table, name, w, line):
    y, w, area = table["y"].to_numpy(), np.asarray(w), table["area"].to_numpy()
    if isinstance(line, str):
        line = 0.6 * plain.quantile(y, w, 0.5) if line == RELATIVE else table[line].to_numpy()
    line = np.broadcast_to(line, y.shape)
    return np.array(
        [plain.indicator(name, *(a[area == k] for a in (y, w, line))) for k in range(3)]
    )


def jackknife_weights(table):
    count = table.groupby("stratum")["psu"].nunique().iloc[0]
    for psu, stratum in table.groupby("psu")["stratum"].first().items():
        factor = np.where(table["stratum"] == stratum, count / (count - 1), 1)
        yield table["w"] * factor * (table["psu"] != psu)


def with_replicates(table, columns, **options):
    columns = pd.DataFrame({f"r{k}": column for k, column in enumerate(columns)})
    return table.join(columns), {"weight": "w", "replicates": list(columns), **options}


@pytest.mark.parametrize("line", [10_000, "z", RELATIVE])
def test_values_are_those_of_the_definitions(line):
    table = survey(3, 4)
    table["y"] = table["y"].round(-3) - 5000  # This makes ties, zeros and negative incomes.
    table.loc[::7, "people"] = 0
    assert (table["y"] == 0).any()
    assert (table["y"] < 0).any()
    for name, found in direct(table, EVERY, line, "people").items():
        wanted = by_area(table, name, table["w"] * table["people"], line)
        np.testing.assert_allclose(found[0], wanted, rtol=1e-11, err_msg=name)


def test_one_group_in_any_order_and_the_rule_at_a_tie():
    rng = np.random.default_rng(1)
    y, w, z = rng.lognormal(size=40) - 0.2, np.full(40, 0.1), rng.uniform(0.5, 1, 40)
    for each in Request.of(EVERY, "z").indicators:
        assert value_of(each, y, w, z) == pytest.approx(plain.indicator(each.name, y, w, z))
        assert np.isnan(value_of(each, y, 0 * w, z))
        assert np.isnan(value_of(each, y[:0], w[:0], 1))


EMDI = {
    "Mean": "mean",
    "Head_Count": "headcount",
    "Poverty_Gap": "gap",
    "Gini": "gini",
    "Quintile_Share": "qsr",
    **{f"Quantile_{k}": f"q{k}" for k in (10, 25, 75, 90)},
    "Median": "median",
}


@pytest.mark.parametrize(
    ("data", "reference", "case", "by", "weights"),
    [
        ("sample.csv", "direct_eusilca", "district", "district", None),
        ("sample.csv", "direct_eusilca", "district_eqsize", "district", "eqsize"),
        ("sample.csv", "direct_eusilca", "state", "state", None),
        ("population.csv.gz", "ebp_eusilca_truth", "households", "district", None),
        ("population.csv.gz", "ebp_eusilca_truth", "eqsize_weighted", "district", "eqsize"),
    ],
)
def test_values_are_emdis(data, reference, case, by, weights):
    table = real_data(f"eusilca/{data}").rename(columns={"eqIncome": "y"})
    wanted = real_data(f"../reference/{reference}.csv").query("case == @case").set_index("area")
    wanted = wanted.loc[Grouping.of(table, by).labels]
    options = {"weight": "weight"} if "weight" in table else {}
    table = table.sort_values("y").assign(w=lambda t: t.get("weight", 1.0) * t.get(weights, 1.0))
    ranks = table.groupby(by)["w"].transform(lambda w: w.cumsum() / w.sum())

    def ties(name):
        cuts = {"Quintile_Share": [20, 80], "Median": [50]}.get(name, [])
        cuts = [int(name[-2:])] if name.startswith("Quantile") else cuts
        return (100 * ranks).round(7).isin(cuts).groupby(table[by]).any().to_numpy()

    for name, (values, _) in direct(table, EMDI, 10885.33, weights, by, options).items():
        # Unweighted, emdi interpolates quantiles. At an exact tie, its choice depends on rounding.
        if case == "households" and name.startswith("Quantile"):
            continue
        clear = ~ties(name)
        assert clear.mean() > 0.4
        np.testing.assert_allclose(values[clear], wanted[name][clear], rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("lonely_psu", ["certainty", "centre", "average", "collapse"])
def test_additive_indicators_have_the_designs_own_covariance(lonely_psu):
    table = survey().query("stratum > 1 or psu % 8 == 0").assign(fpc=20)
    table["poor"] = (table["y"] < table["z"]) * table["people"]
    options = STAGES | {"fpc": "fpc", "lonely_psu": lonely_psu}
    wanted = sa.Design(table, **options).ratio("poor", "people", by="area")
    values, covariance = direct(table, "headcount", "z", "people", options=options)["headcount"]
    np.testing.assert_allclose(values, wanted.table["estimate"])
    np.testing.assert_allclose(covariance.toarray(), wanted._covariance.toarray())

    # Made replicates give a total exactly its linearised covariance.
    total = direct(table, {"t": lambda y, w: w @ y}, options=options)["t"]
    wanted = sa.Design(table, **options).total("y", by="area")
    np.testing.assert_allclose(total[1].toarray(), wanted._covariance.toarray())


def test_errors_are_those_of_numerical_derivatives_and_near_the_jackknifes():
    table = survey(4, 12)
    table["y"] -= 4000
    full, found = table["w"] * table["people"], direct(table, SMOOTH, "z", "people")
    for name in SMOOTH:
        centre = by_area(table, name, full, "z")
        steps = [w * table["people"] - full for w in jackknife_weights(table)]
        for size, tolerance in ((1e-5, 1e-4), (1, 0.15)):
            moves = [(by_area(table, name, full + size * s, "z") - centre) / size for s in steps]
            wanted = np.sqrt(11 / 12 * np.square(moves).sum(axis=0))
            np.testing.assert_allclose(se(found[name]), wanted, rtol=tolerance, err_msg=name)


@pytest.mark.parametrize("line", ["z", RELATIVE])
def test_replicates_recompute_each_indicator_and_the_line(line):
    table, rng = survey(3, 6), np.random.default_rng(2)
    columns = [table["w"] * rng.permutation(np.arange(18) % 3)[table["psu"]] for _ in range(6)]
    table, options = with_replicates(table, columns, replicate_method="bootstrap")
    for name, found in direct(table, EVERY, line, "people", options=options).items():
        each = np.array([by_area(table, name, w * table["people"], line) for w in columns])
        wanted = (each - found[0]).T @ (each - found[0]) / 5
        np.testing.assert_allclose(found[1].toarray(), wanted, rtol=1e-8, err_msg=name)


def test_a_jackknife_is_given_the_linearised_values_of_whatever_uses_a_quantile():
    table, names = survey(), ["median", "qsr", "headcount", "gap"]
    wanted = direct(table, names, RELATIVE)
    table, options = with_replicates(table, jackknife_weights(table), replicate_scale=7 / 8)
    change = Grouping.numbered(np.zeros(3, int)).matrix(np.array([1, -2, 0.5]))
    for name, (_, covariance) in direct(table, names, RELATIVE, options=options).items():
        linearised = wanted[name][1]
        np.testing.assert_allclose(covariance.diagonal(), linearised.diagonal())
        np.testing.assert_allclose(*(c.mapped(change).diagonal() for c in (covariance, linearised)))


def palma(y, w):
    ranks = (np.cumsum(w[np.argsort(y)]) / w.sum())[np.argsort(np.argsort(y))]
    return (w * y)[ranks > 0.9].sum() / (w * y)[ranks <= 0.4].sum()


def test_errors_match_the_spread_over_repeated_samples():
    population, rng, count = survey(4, 1500, 8, seed=3), np.random.default_rng(4), 300
    values, variances = [], []
    rows = sparse.csr_array([*np.eye(3), [1, 1, 1], [1, -1, 0]])  # areas, their sum and a change
    for _ in range(count):
        psus = rng.integers(1500, size=(4, 50)) + 1500 * np.arange(4)[:, None]
        table = population.iloc[(8 * psus.reshape(-1, 1) + np.arange(8)).ravel()]
        table = table.assign(psu=np.repeat(np.arange(200), 8))
        found = direct(table, EVERY, [10_000, "90% of median"], "people")
        values.append([rows @ each[0] for each in found.values()])
        variances.append([each[1].mapped(rows).diagonal() for each in found.values()])
    excess = np.array(variances) - (values - np.mean(values, axis=0)) ** 2
    z = excess.mean(axis=0) / excess.std(axis=0) * np.sqrt(count)
    assert np.abs(z).max() < TOLERANCE, dict(zip(found, z.round(1), strict=True))


def test_the_error_of_the_median_enters_every_group_and_their_aggregate():
    # Half of any sample is below its own median, so that rate has no sampling error.
    table = survey(10, 20)
    found = direct(table, "headcount", {"own": "100% of median", "fixed": table["y"].median()})
    shares = table.groupby("area")["w"].sum().to_numpy() / table["w"].sum()
    matrix = Grouping.whole(3).matrix(shares)
    own, fixed = (se((None, each[1].mapped(matrix))) for each in found.values())
    assert own < 0.1 * fixed


def test_a_function_gets_the_error_of_the_indicator_that_it_computes():
    names = {"own": lambda y, w: plain.indicator("ge1", y, w), "ge1": "ge1", "palma": palma}
    found = direct(survey(), {**names, "unweighted": lambda y, w: y.std()}, weights="people")
    np.testing.assert_allclose(found["own"][0], found["ge1"][0])
    np.testing.assert_allclose(se(found["own"]), se(found["ge1"]), rtol=0.05)
    assert (se(found["palma"]) > 0).all()
    assert np.isnan(se(found["unweighted"])).all()
    with pytest.raises(sa.InputError, match="'wide' must return one number"):
        direct(survey(), {"wide": lambda y, w: y})


@pytest.mark.parametrize("line", [10_000, RELATIVE])
@pytest.mark.parametrize("replicated", [False, True])
def test_groups_too_small_to_show_an_error_have_none(line, replicated):
    table, options = survey(), STAGES
    codes = np.zeros(len(table), dtype=int)
    codes[0], codes[10:20], codes[[20, 30, 40]], codes[[50, 60]], codes[70] = 1, 2, 3, 4, -1
    table.loc[codes == 3, "y"] = 0.1 + 0.2
    table.loc[codes == 4, "people"] = 0
    if replicated:
        table, options = with_replicates(table, jackknife_weights(table), replicate_scale=7 / 8)
    request = Request.of([*EVERY, plain_mean], line, "people")
    arguments = np.arange(len(table)), table["y"].to_numpy(), Grouping.numbered(codes, 6)
    for name, found in direct_estimates(request, sa.Design(table, **options), *arguments).items():
        shown = DirectEstimates(*found, None)
        columns = shown.columns(np.ones(6))
        assert columns["direct_se"][0] > 0, name
        assert np.isnan(columns["direct_se"][1:]).all(), name
        assert not columns["sampled"][4:].any()
        assert columns["sampled"][:4].all() or name == "quintile_share"
        for weights, is_known in (([1, 0, 0, 0, 0, 0], True), ([1, 0, 1, 0, 0, 0], False)):
            summed = shown.aggregate(Grouping.whole(6).matrix(np.array(weights, float)))
            assert np.isfinite(summed.columns(np.ones(1))["direct_se"][0]) == is_known


def test_a_function_has_no_value_where_the_sample_is_too_small_for_it():
    table = survey()
    table.loc[table["area"] == 0, "y"] += 10_000
    names = {
        "raises": lambda y, w: plain_mean(y[y < 10_000], w[y < 10_000]),
        "divides": lambda y, w: w @ (y * (y < 10_000)) / (w @ (y < 10_000)),
    }
    for values, _ in direct(table, names).values():
        assert np.isnan(values).tolist() == [True, False, False]


def plain_mean(y, w):
    return np.average(y, weights=w)


def test_a_tail_with_too_few_households_gives_no_error():
    table = survey().iloc[::60].assign(w=1.0)
    found = direct(table, ["q10", "q90", "qsr", "median"], by=None, options={})
    assert [bool(se(each) > 0) for each in found.values()] == [False, False, False, True]
    assert all(np.isnan(se(found[name])) for name in ("q10", "q90", "qsr"))


def test_a_group_with_nobody_poor_has_an_error_of_exactly_zero():
    table = survey()
    table.loc[table["area"] == 0, "y"] += 13_000
    for found in direct(table, ["headcount", "gap"], RELATIVE).values():
        assert found[0][0] == se(found)[0] == 0
        assert (se(found)[1:] > 0).all()


def test_a_median_of_zero_gives_no_relative_line():
    table = survey()
    table.loc[table.index % 4 > 0, "y"] = 0
    assert np.isnan(direct(table, "gap", RELATIVE)["gap"][0]).all()


def test_a_column_that_the_survey_lacks_or_spoils_costs_only_its_direct_estimates():
    table = survey()
    with pytest.warns(sa.DataWarning, match="lacks the column 'size'.*'mean', 'gini'"):
        assert direct(table, ["mean", "gini"], weights="size") == {"mean": None, "gini": None}
    table.loc[5, "z"] = np.nan
    with pytest.warns(sa.DataWarning, match=r"'z' is missing for row 5.*'gap\(z\)'"):
        found = direct(table, "gap", ["z", 9000])
    assert found["gap(z)"] is None
    assert found["gap(9000)"] is not None
