import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard

import smallarea as sa
from bench import DATA
from tests.support import real_data, refused

STAGES = {"weight": "w", "strata": "h", "psu": "c"}


def survey(seed=0, strata=4, psus=3, units=4):
    rng = np.random.default_rng(seed)
    h, c, _ = (codes.ravel() for codes in np.indices((strata, psus, units)))
    count = len(h)
    columns = {"h": h, "c": c, "d": rng.choice(list("abc"), count), "N": psus + 2 * h}
    columns |= {"w": rng.uniform(1, 9, count), "x": rng.uniform(1, 2, count)}
    return pd.DataFrame(columns | {"y": rng.normal(5 + c, 2)})


def by_hand(table, statistic, fpc=False):
    """Each domain's estimate, and their covariance from derivatives in the PSUs' weights."""

    def estimate(weights):
        sums = table[["y", "x"]].assign(one=1).mul(weights, axis=0).groupby(table["d"]).sum()
        return (
            sums["y"] / {"total": 1, "mean": sums["one"], "ratio": sums["x"]}[statistic]
        ).to_numpy()

    covariance = 0
    for _, stratum in table.groupby("h"):
        steps = [1e-4 * table.index.isin(psu.index) for _, psu in stratum.groupby("c")]
        slopes = [
            (estimate(table["w"] * (1 + s)) - estimate(table["w"] * (1 - s))) / 2e-4 for s in steps
        ]
        if len(steps) > 1:
            left = 1 - fpc * len(steps) / stratum["N"].iloc[0]
            covariance = covariance + left * len(steps) * np.atleast_2d(np.cov(np.array(slopes).T))
    return estimate(table["w"]), covariance


def estimates_of(design, statistic, by="d"):
    return getattr(design, statistic)(*["y", "x"][: 1 + (statistic == "ratio")], by=by)


@given(st.integers(0, 1000), st.sampled_from(["total", "mean", "ratio"]), st.booleans())
def test_linearisation_matches_numerical_derivatives(seed, statistic, fpc):
    table = survey(seed, strata=2).sample(frac=1, random_state=seed)
    table.loc[0, "w"] = 0
    found = estimates_of(sa.Design(table, fpc="N" if fpc else None, **STAGES), statistic)
    estimate, covariance = by_hand(table, statistic, fpc)
    np.testing.assert_allclose(found.table["estimate"], estimate, rtol=1e-12)
    np.testing.assert_allclose(found.table["se"] ** 2, np.diag(covariance), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(found.covariance, covariance, atol=1e-6 * covariance.max())


def test_the_covariance_of_totals_is_unbiased_over_every_possible_sample():
    population = survey(strata=1, psus=5).drop(columns="w").assign(N=5)
    totals, covariances = [], []
    for chosen in itertools.combinations(range(5), 3):
        design = sa.Design(population[population["c"].isin(chosen)], psu="c", fpc="N")
        found = design.total("y", by="d")
        totals.append(found.table["estimate"])
        covariances.append(found.covariance)
    np.testing.assert_allclose(np.mean(totals, axis=0), population.groupby("d")["y"].sum())
    np.testing.assert_allclose(np.mean(covariances, axis=0), np.cov(np.array(totals).T, bias=True))


def test_a_simple_random_sample_has_a_design_effect_of_one_and_copies_add_nothing():
    table = survey()
    for statistic in ("mean", "total", "ratio"):
        found = estimates_of(sa.Design(table), statistic, by=None).table.loc["all"]
        assert (found["design_effect"], found["effective_n"]) == pytest.approx((1, 48))
    copies = sa.Design(pd.concat([table.reset_index()] * 3), psu="index").mean("y").table
    assert copies["effective_n"].item() == pytest.approx(47 * 144 / 143)


def test_a_sampling_fraction_is_the_same_as_a_population_size():
    table = survey().assign(f=lambda table: 3 / table["N"])
    sizes, fractions = (sa.Design(table, fpc=fpc, **STAGES).mean("y", "d").table for fpc in "Nf")
    pd.testing.assert_frame_equal(sizes, fractions)


def with_replicates(method):
    """Two PSUs per stratum, and replicates under which the variance of a total is exact."""
    table = survey(strata=1 if method == "jackknife" else 7, psus=5 if method == "jackknife" else 2)
    if method == "jackknife":
        factors = (table["c"].to_numpy()[:, None] != np.arange(5)) * 5 / 4
    else:
        size = {"brr": 1, "fay": 0.7, "successive_difference": 0.5, "bootstrap": (7 / 8) ** 0.5}[
            method
        ]
        factors = 1 + size * hadamard(8)[table["h"] + 1] * (2 * table[["c"]].to_numpy() - 1)
    names = [f"w{k}" for k in range(factors.shape[1])]
    table[names] = factors * table[["w"]].to_numpy()
    options = {
        "replicates": names,
        "replicate_method": method,
        "fay": 0.3 if method == "fay" else None,
    }
    return table, {"weight": "w", **options}


@pytest.mark.parametrize(
    "method", ["brr", "fay", "jackknife", "bootstrap", "successive_difference"]
)
@pytest.mark.parametrize("centre", ["estimate", "mean"])
def test_replicates_give_the_exact_covariance_of_totals(method, centre):
    table, options = with_replicates(method)
    found = sa.Design(table, replicate_centre=centre, **options).total("y", "d")
    np.testing.assert_allclose(found.covariance, by_hand(table, "total")[1], rtol=1e-7)


@pytest.mark.parametrize("centre", ["estimate", "mean"])
def test_replicated_ratios_with_a_scale_for_each(centre):
    table, options = with_replicates("jackknife")
    scales = [0.5, 0.5, 0.8, 0.8, 0.9]
    design = sa.Design(table, replicate_scale=scales, replicate_centre=centre, **options)
    full, *ratios = (
        table[w] @ table["y"] / (table[w] @ table["x"]) for w in ["w", *options["replicates"]]
    )
    deviations = np.array(ratios) - (full if centre == "estimate" else np.mean(ratios))
    assert design.ratio("y", "x").table["se"].item() ** 2 == pytest.approx(scales @ deviations**2)


def test_missing_values_stay_in_the_design():
    table = survey()
    gaps = table.assign(y=table["y"].mask(table.index < 4), d=table["d"].mask(table.index == 9))
    with pytest.warns(sa.DataWarning, match="Of 48 units, 4 lack 'y' and 1 lack 'd'"):
        found = sa.Design(gaps, **STAGES).mean("y", "d")
    weightless = table.assign(w=table["w"] * gaps.notna().all(axis=1))  # the first PSU is all gone
    np.testing.assert_allclose(found.covariance, by_hand(weightless, "mean")[1], rtol=1e-6)
    assert found.table["n"].sum() == 43


def test_doubtful_domains_are_flagged():
    table = survey().assign(d="usual")
    table.loc[[0, 1], "d"], table.loc[[4, 20], ["d", "y"]] = "alone", ["equal", 0.1]
    table.loc[30, ["d", "w"]] = "weightless", 0
    design = sa.Design(table, **STAGES)
    found = design.mean("y", "d")
    assert list(found.table["flag"]) == ["one PSU", "zero variance", "", "no estimate"]
    np.testing.assert_array_equal(np.sign(found.table["se"]), [0, 0, 1, np.nan])
    assert (found.covariance.loc["equal"].dropna() == 0).all()
    assert list(design.total("y", "d").table["flag"]) == ["one PSU", "", "", "no estimate"]

    table, options = with_replicates("jackknife")
    assert set(sa.Design(table, **options).mean("y", "c").table["flag"]) == {"one PSU"}


def test_each_remedy_for_a_lonely_psu():
    table = survey(strata=5).query("h < 2 or c == 0")
    with refused("h 2, 3, 4", "'certainty'", "'centre'", "'average'", "'collapse'"):
        sa.Design(table, **STAGES)

    def covariance(remedy, table=table, **options):
        return sa.Design(table, lonely_psu=remedy, **STAGES, **options).total("y", "d").covariance

    others = by_hand(table, "total")[1]
    totals = (table["w"] * table["y"]).groupby([table["h"], table["c"], table["d"]]).sum()
    totals = totals.unstack(fill_value=0)
    # Only the strata that a domain reaches count for it.
    reached = (totals != 0).groupby("h").transform("any")
    deviations = ((totals - totals.sum() / reached.sum()) * reached).loc[2:].to_numpy()
    strata = reached.groupby("h").any()
    inflation = np.sqrt(strata.sum() / strata.loc[:1].sum())
    assert inflation.nunique() > 1
    joined = table.assign(c=table["c"] + 10 * table["h"], h=table["h"].clip(upper=2))
    np.testing.assert_allclose(covariance("certainty"), others, rtol=1e-7)
    np.testing.assert_allclose(
        covariance("average"), others * np.outer(inflation, inflation), rtol=1e-7
    )
    np.testing.assert_allclose(covariance("centre"), others + deviations.T @ deviations, rtol=1e-7)
    np.testing.assert_allclose(covariance("collapse"), by_hand(joined, "total")[1], rtol=1e-7)
    census = table.assign(N=table["N"].where(table["h"] < 2, 1))
    np.testing.assert_allclose(
        covariance("error", census, fpc="N"), by_hand(census, "total", True)[1], rtol=1e-7
    )


def test_proportions_of_booleans_and_categories():
    table = survey().assign(flag=lambda table: table["d"] == "a")
    design = sa.Design(table.assign(number=table["flag"].astype(float)), **STAGES)
    expected = design.mean("number", ["h", "c"]).table
    pd.testing.assert_frame_equal(design.proportion("flag", ["h", "c"]).table, expected)
    pd.testing.assert_frame_equal(design.proportion("d", ["h", "c"], value="a").table, expected)
    with refused("'d' is neither 0 nor 1", "value="):
        design.proportion("d")
    with refused("never 'A'", "'a'"):
        design.proportion("d", value="A")


@pytest.mark.parametrize(
    ("column", "value", "fragments"),
    [
        ("w", -1, ["'w' is negative", "row 5"]),
        ("w", None, ["'w' is missing", "row 5"]),
        ("w", "n/a", ["'w' must hold numbers", "row 5"]),
        ("c", None, ["'c' is missing", "row 5"]),
        ("N", 50, ["'N' varies within h 0"]),
    ],
)
def test_bad_rows_are_named(column, value, fragments):
    table = survey().astype({column: object})
    table.loc[5, column] = value
    with refused(*fragments):
        sa.Design(table, fpc="N", **STAGES)


def test_bad_options_are_refused():
    with refused("below the number of sampled PSUs", "h 0"):
        sa.Design(survey(), strata="h", fpc="N")
    table, options = with_replicates("brr")
    for changes, fragment in [
        ({"replicate_method": None}, "how the replicates were made"),
        ({"replicate_method": "fay"}, "fay=0.5"),
        ({"replicate_scale": [1, 2]}, "a list of 8"),
        ({"replicates": "w1"}, "list of two or more"),
        ({"replicates": None}, "in replicates="),
        ({"strata": "h"}, "leave those out"),
        ({"weight": "x"}, "If they are factors"),
    ]:
        with refused(fragment):
            sa.Design(table, **options | changes)


def test_published_replicates_give_a_covariance_that_a_model_takes():
    rng, names = np.random.default_rng(0), [f"r{k}" for k in range(40)]
    errors = rng.normal(size=(6, 40))
    table = pd.DataFrame({"id": list("fedcba"), "y": rng.normal(50, 3, 6)})
    table[names] = table[["y"]].to_numpy() + errors
    options = {"area": "id", "replicates": names, "replicate_method": "successive_difference"}
    found = sa.DomainEstimates.from_replicates(table, "y", **options)
    np.testing.assert_allclose(found.covariance, errors @ errors.T / 10)
    fit = sa.AreaModel("estimate ~ 1", found.table, area="id", covariance=found.covariance).fit(
        seed=1
    )
    np.testing.assert_allclose(fit.estimates.summary()["direct_se"], found.table["se"])


def test_the_census_bureaus_replicates_reproduce_its_margins():
    table = real_data("acs_variance_replicates/b01003_philadelphia_2024.csv", dtype={"GEOID": str})
    names = [f"Var_Rep{k}" for k in range(1, 81)]
    options = {"area": "GEOID", "replicates": names, "replicate_method": "successive_difference"}
    found = sa.DomainEstimates.from_replicates(table, "ESTIMATE", **options)
    assert list((1.645 * found.table["se"]).round()) == list(table["MOE"])


SURVEYS = {
    "apistrat": (
        "api/apistrat.csv",
        "api00",
        "cnum",
        {"weight": "pw", "strata": "stype", "fpc": "fpc"},
    ),
    "apiclus1": (
        "api/apiclus1.csv",
        "api00",
        "stype",
        {"weight": "pw", "psu": "dnum", "fpc": "fpc"},
    ),
    "apiclus2": ("api/apiclus2.csv", "api00", "stype", {"weight": "pw", "psu": "dnum"}),
    "pums": (
        "acs_pums_seattle/persons_2016.csv.gz",
        "AGEP",
        "PUMA",
        {
            "weight": "PWGTP",
            "replicates": [f"PWGTP{k}" for k in range(1, 81)],
            "replicate_method": "successive_difference",
        },
    ),
}


@pytest.mark.parametrize("statistic", ["mean", "total"])
@pytest.mark.parametrize("case", SURVEYS)
def test_real_surveys_match_the_r_survey_package(case, statistic):
    name, y, by, options = SURVEYS[case]
    found = getattr(sa.Design(real_data(name), **options), statistic)(y, by)
    expected = real_data(DATA.parent / "reference/direct_estimates.csv", dtype={"domain": str})
    expected = expected[(expected["case"] == case) & (expected["statistic"] == statistic)]
    assert list(found.table.index.astype(str)) == list(expected["domain"])
    np.testing.assert_allclose(
        found.table[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-9, atol=1e-9
    )
    if (case, statistic) == ("apiclus1", "total"):
        expected = real_data(DATA.parent / "reference/apiclus1_total_covariance.csv", index_col=0)
        np.testing.assert_allclose(found.covariance, expected, rtol=1e-9)
