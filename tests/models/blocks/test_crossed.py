"""Crossed levels: their own conditionals, and the raking that makes all the levels agree."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.block_support import LEVELS, block_model, block_tables, group_covariance, quick_fit
from tests.reference.blocks import indicators
from tests.support import TOLERANCE, mcse, refused

BY_AGE = ["state", "age"]


def tables(states=3, counties=3, kinds=4, **options):
    """A county's groups are two ages by two races, and every other county is urban."""
    blocks, direct = block_tables(states, counties, kinds, **options)
    number = blocks["group"].str[1:].astype(int)
    blocks["age"], blocks["race"] = np.where(number % 2, "old", "young"), number % kinds // 2
    blocks["urban"] = number // kinds % 2
    return blocks, direct


def assert_adds_up(fit, groupings):
    for by in [*LEVELS, *groupings]:
        summed = fit.domain("id").aggregate(by).draws
        np.testing.assert_allclose(fit.domain(by).draws, summed, rtol=1e-8)


def raked(values, margins):
    for _ in range(500):
        for adding, target in margins:
            values = values * ((target / (values @ adding.T)) @ adding)
    return values


@pytest.mark.filterwarnings("ignore:An effect is missing")
@pytest.mark.parametrize("total", [None, 4500, {"s00": 1400, "s01": 1800, "s02": 1500}])
@pytest.mark.parametrize(
    "crossed",
    [
        [BY_AGE],
        ["age"],
        ["urban"],
        [BY_AGE, ["state", "race"]],
        # Margins that close a circle can agree in pairs, and yet not all be met.
        pytest.param(
            [BY_AGE, ["state", "race"], ["age", "race"], "urban"],
            marks=pytest.mark.filterwarnings("ignore:The raking to"),
        ),
    ],
    ids=str,
)
def test_every_draw_meets_every_margin(crossed, total):
    blocks, direct = tables(blocks=(1, 2))
    blocks.loc[blocks["group"] == "g00005", "size"] = 0
    direct.loc[[2, 5, 12, 14, 16, 18, 20, 22], "direct"] = np.nan  # s01 has no young respondent
    options = {"total": total, "domains": ["id", "sex"], "covariance": group_covariance(direct, 5)}
    fit = quick_fit(
        block_model(blocks.sample(frac=1, random_state=0), direct, crossed=crossed, **options)
    )
    assert_adds_up(fit, [*crossed, "sex"])
    np.testing.assert_allclose(
        fit.blocks.summary()["estimate"].sort_index(), fit.domain("id").summary()["estimate"]
    )
    if isinstance(total, dict):
        np.testing.assert_allclose(fit.level("state").draws / [*total.values()], 1)
    elif total:
        np.testing.assert_allclose(fit.level(crossed[0]).draws.sum(axis=-1), total)


@pytest.fixture(scope="module")
def small():
    """The old of s00 are far above what the model expects, and one such group has no sample."""
    blocks, direct = tables(2, 3, 2, blocks=(1, 2), cv=0.4)
    direct.loc[[1, 3], "direct"] *= 1.6
    direct.loc[5, "direct"] = np.nan
    priors = sa.Priors(coefficients=sa.Normal(0, 3), sd=sa.HalfNormal(0.3, upper=0.7))
    model = block_model(blocks, direct, crossed=[BY_AGE], domains=["id"], priors=priors)
    return blocks, direct, model.fit(seed=1, chains=2, draws=3000)


def test_a_crossed_level_follows_its_own_conditional(small):
    blocks, direct, fit = small
    rng, names = np.random.default_rng(0), fit.parameters.areas.index
    intercept, slope, sd = (
        fit.parameters.draws[..., names.get_loc(name)].reshape(-1, 1, 1)
        for name in ("Intercept", "x", "sd(id)")
    )
    rows = blocks.merge(direct, on="group")
    seen, share = rows["direct"].notna(), 1 / rows.groupby("group")["x"].transform("size")

    def conditional(labels):
        """Resamples each area's total from the prior, by the likelihood of its own direct total."""
        totals = []
        for inside in indicators(labels).astype(bool):
            own, observed = rows[inside], seen[inside].to_numpy()
            effects = sd * rng.standard_normal((len(sd), 300, len(own)), dtype=np.float32)
            values = own["size"].to_numpy() * np.exp(
                intercept + slope * own["x"].to_numpy() + effects
            )
            error = values @ observed - (rows["direct"] * share)[inside & seen].sum()
            log_weight = -(error**2) / 2 / (rows["se"] ** 2 * share)[inside & seen].sum()
            chosen = np.argmax(log_weight + rng.gumbel(size=error.shape), axis=1)
            totals.append(values[np.arange(len(sd)), chosen].sum(axis=1))
        return np.column_stack(totals).reshape(2, 3000, -1)

    margin = indicators(["s00", "s00", "s01", "s01"]), conditional(rows["state"])
    expected = np.log(raked(conditional(rows["state"] + rows["age"]), [margin]))

    def largest_z(draws):
        """It compares the totals, their squares, and the ratios of old to young."""
        found = [np.dstack([each, each[..., ::2] - each[..., 1::2]]) for each in (draws, expected)]
        centre = found[1].mean(axis=(0, 1))
        gap = np.subtract(*(np.dstack([each, (each - centre) ** 2]) for each in found))
        return np.abs(gap.mean(axis=(0, 1)) / mcse(gap)).max()

    assert largest_z(np.log(fit.level(BY_AGE).draws)) < TOLERANCE
    # A domain, which only inherits the counties' ratios, is told apart.
    plain = fit.level("group", hierarchical=False).draws
    counties = indicators(np.arange(12) // 2), fit.level("county").draws
    ages = indicators(blocks.groupby("group")[BY_AGE].first().sum(axis=1))
    assert largest_z(np.log(raked(plain, [counties]) @ ages.T)) > TOLERANCE


def test_the_groups_are_the_plain_ones_raked_to_both_margins(small):
    blocks, _, fit = small
    groups = blocks.groupby("group").first()
    margins = [
        (indicators(groups["county"]), fit.level("county").draws[0, :50]),
        (indicators(groups["state"] + groups["age"]), fit.level(BY_AGE).draws[0, :50]),
    ]
    plain = fit.level("group", hierarchical=False).draws[0, :50]
    np.testing.assert_allclose(fit.estimates.draws[0, :50], raked(plain, margins), rtol=1e-8)


def test_quasi_likelihood_estimates_are_raked_too(small):
    blocks, _, fit = small
    groups, crossed = blocks.groupby("group").first(), fit.quasi_likelihood(BY_AGE)
    states = (
        indicators(["s00", "s00", "s01", "s01"]),
        fit.quasi_likelihood("state")["adjusted"].to_numpy(),
    )
    np.testing.assert_allclose(
        crossed["adjusted"], raked(crossed["quasi_likelihood"].to_numpy(), [states])
    )
    for by in ("county", BY_AGE):
        summed = groups.join(fit.quasi_likelihood()).groupby(by)["adjusted"].sum()
        np.testing.assert_allclose(summed, fit.quasi_likelihood(by)["adjusted"])


def test_the_nested_levels_above_the_groups_keep_their_draws():
    data = tables()
    fit, without = (quick_fit(block_model(*data, crossed=each)) for each in ([BY_AGE], []))
    for level in ("state", "county"):
        np.testing.assert_array_equal(fit.level(level).draws, without.level(level).draws)


def test_a_crossed_level_has_direct_totals_and_diagnostics_and_is_saved(small, tmp_path):
    _, direct, fit = small
    assert fit.level(["age", "state"]) is fit.domain(BY_AGE) is fit.level("state by age")
    summary = fit.level(BY_AGE).summary()
    assert summary.loc[("s00", "young"), "direct"] == pytest.approx(
        direct["direct"][[0, 2, 4]].sum()
    )
    assert not summary.loc[("s00", "old"), "sampled"]
    assert fit.diagnostics().levels.loc["state by age", "r_hat"] < 1.01
    assert fit.to_arviz().posterior["level(state by age)"].shape == (2, 3000, 4)
    fit.save(tmp_path / "fit.nc")
    loaded = sa.load(tmp_path / "fit.nc")
    for hierarchical in (True, False):
        pd.testing.assert_frame_equal(
            *(each.level(BY_AGE, hierarchical=hierarchical).summary() for each in (fit, loaded))
        )
    pd.testing.assert_frame_equal(loaded.quasi_likelihood(BY_AGE), fit.quasi_likelihood(BY_AGE))


def test_a_missing_crossed_effect_is_named_in_the_fit_and_its_report(tmp_path):
    blocks, direct = tables(6, 10, 2, sd=0.1, cv=0.1)
    number = np.arange(len(direct))
    direct["direct"] *= np.where((number // 20 + number) % 2, 1.25, 0.75)
    with pytest.warns(sa.DataWarning, match=r"IID\(\['state', 'age'\]\)"):
        fit = quick_fit(block_model(blocks, direct, crossed=[BY_AGE]), 100)
    assert fit.diagnostics().missing_effects == ["state by age"]
    fit.level(BY_AGE).report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "The groups within one state by age err alike" in text
    assert "effects by the two methods" in text
    repaired = block_model(blocks, direct, crossed=[BY_AGE], effects=[sa.IID(["age", "state"])])
    assert quick_fit(repaired, 100).diagnostics().missing_effects == []


def test_margins_that_contradict_each_other_are_reported_and_all_still_adds_up():
    """County c0000 has only old people, and nearly all those of its state."""
    blocks, direct = tables(2, 2, 2, blocks=(2, 2))
    blocks.loc[blocks["group"] == "g00000", "size"] = 0
    blocks.loc[blocks["group"] == "g00003", "size"] = 5
    direct.loc[[0, 3], "direct"] = np.nan
    with pytest.warns(sa.DataWarning, match=r"did not converge in \d+ of 40 draws"):
        fit = quick_fit(block_model(blocks, direct, crossed=[BY_AGE], domains=["id"]))
    assert_adds_up(fit, [BY_AGE])
    assert fit.estimates.draws[..., 3].min() > 1e-4


@pytest.mark.parametrize("add_up", [False, True])
def test_several_outcomes_and_updates_meet_every_margin(add_up):
    blocks, direct = tables(2, 2, 2)
    size = blocks.groupby("group")["size"].sum().to_numpy()
    direct = direct.assign(rest=size - direct["direct"], se2=direct["se"])
    options = {"se": ["se", "se2"], "domains": ["id"], "add_up": add_up}
    options["total"] = [0.15 * size.sum(), 0.85 * size.sum()]
    fit = quick_fit(block_model(blocks, direct, "direct + rest ~ x", crossed=[BY_AGE], **options))
    with pytest.warns(sa.ConvergenceWarning):
        later = fit.update(blocks, direct, total=None, draws=10, chains=2, seed=1)
    for each in (fit, later):
        assert_adds_up(each, [BY_AGE])
        draws = each.level(BY_AGE).draws
        if add_up:
            sizes = blocks.groupby(BY_AGE)["size"].sum().to_numpy()
            np.testing.assert_allclose((draws[..., ::2] + draws[..., 1::2]) / sizes, 1)
    assert ("state by age", "rest") in fit.diagnostics().levels.index
    assert len([axes for axes in fit.plot.block_effects().axes if axes.lines]) == 2


@pytest.mark.parametrize(
    ("crossed", "fragments"),
    [
        ([["state", "sex"]], ["'state by sex' has no direct estimates", "g0000", "domains"]),
        ([["county", "age", "race"]], ["repeats the level 'group'"]),
        ([BY_AGE, BY_AGE[::-1]], ["repeats the level 'state by age'"]),
        (BY_AGE, ["repeats the level 'state'", "[['state', 'age']]"]),
        (["agee"], ["agee"]),
        (3, ["crossed takes a list"]),
    ],
)
def test_a_crossed_level_that_cannot_be_one_is_refused(crossed, fragments):
    with refused(*fragments):
        block_model(*tables(), crossed=crossed)


def test_the_plot_of_the_blocks_effects_shows_each_block(small):
    fit = small[2]
    classical, bayes = fit.plot.block_effects().axes[0].lines[0].get_data()
    table = fit.blocks.quasi_likelihood()
    np.testing.assert_allclose(classical, np.log(table["quasi_likelihood"] / table["synthetic"]))
    np.testing.assert_allclose(bayes, fit.diagnostics().block_effects["posterior"])
