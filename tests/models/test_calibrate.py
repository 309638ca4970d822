"""`fit.calibrate`, for each kind of model."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import smallarea as sa
from tests.cell_support import cell_model, poll
from tests.income_support import census_and_sample, income_model
from tests.storage import kinds
from tests.support import area_model, refused, small_table
from tests.unit_support import area_means, family_survey, survey, unit_model

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
SHORT = {"draws": 100, "chains": 2, "seed": 1, "threads": 1}
CELLS = ["area", "sex", "age"]
lenient = pytest.mark.filterwarnings("ignore::smallarea.DataWarning")


def fitted(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return model().fit(**SHORT | options)


@cache
def poll_fit(draws=100):
    return fitted(lambda: cell_model(*poll(), estimator="mrp"), draws=draws)


def means(estimates):
    return estimates.summary()["estimate"]


def assert_meets(estimates, by, target, tolerance=1e-9):
    groups = estimates.aggregate(by)
    wanted = target if np.isscalar(target) else target.loc[groups.areas.index].to_numpy()
    assert np.abs(groups.draws - wanted).max() < tolerance * max(np.max(wanted), 1)


def test_each_group_has_one_shift_in_each_draw():
    fit = poll_fit()
    before, target = (
        fit.estimates.draws.copy(),
        means(fit.domain("region"))[::-1] + np.array([0.05, -0.08]),
    )
    result = fit.calibrate(target, by="region")
    assert type(result) is type(fit)
    for estimates in (result.estimates, result.domain(["region", "sex"]), result.domain(CELLS)):
        assert_meets(estimates, "region", target)
    cells, plain = result.domain(CELLS), fit.domain(CELLS)
    shifts = logit(cells.draws) - logit(plain.draws)
    for region in (0, 1):
        assert np.ptp(shifts[..., cells.areas["region"] == region], axis=-1).max() < 1e-9
    assert np.allclose(cells.aggregate("sex").draws, result.domain("sex").draws)
    assert np.allclose(cells.summary()["unbenchmarked"], means(plain))
    assert np.allclose(
        result.estimates.cost().table["adjustment"], means(result.estimates) - means(fit.estimates)
    )
    assert np.array_equal(fit.estimates.draws, before)
    assert "unbenchmarked" not in fit.domain("sex").summary()
    assert np.allclose(
        result.estimates.difference(fit.estimates).draws, result.estimates.draws - before
    )
    assert str(result.diagnostics()) == str(fit.diagnostics())


@lenient
@pytest.mark.parametrize("finite", [False, True])
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("bernoulli", {"estimator": "synthetic"}),
        ("bernoulli", {"estimator": "bias_corrected", "weight": "w"}),
        ("bernoulli", {"estimator": "weighted", "weight": "w"}),
        ("normal", {"estimator": "synthetic", "rescale": False}),
        ("normal", {}),
        ("poisson", {}),
    ],
)
def test_every_estimator_adds_up(family, options, finite):
    fit = fitted(lambda: cell_model(*poll(family), family=family, **options))
    target = means(fit.domain("sex")) * [1.1, 0.9]
    result = fit.calibrate(target, by="sex", finite_population=finite)
    by_area = result.domain(["sex", "area"])
    assert_meets(by_area, "sex", target)
    assert np.allclose(by_area.aggregate("area").draws, result.estimates.draws)
    if family == "bernoulli":
        assert 0 <= by_area.draws.min() <= by_area.draws.max() <= 1
    idle = fit.calibrate(target, by="sex", target_se=1e7, finite_population=finite)
    kept = np.full(fit.estimates.draws.shape[:2], True)
    if fit.estimator == "bias_corrected":  # Calibration brings a cell's draws into range.
        flat = fit._data.posterior[0].cell_means(fit._data).between(0, kept.size)
        kept = ((flat >= 0) & (flat <= 1)).all(axis=1).reshape(kept.shape)
    assert kept.any()
    assert np.allclose(idle.estimates.draws[kept], fit.estimates.draws[kept], atol=1e-5)


@lenient
def test_an_enumerated_area_stays_as_it_is():
    sample, population = poll()
    whole = population[population["area"] == "a04"].assign(size=2)
    population.loc[whole.index, "size"] = 2
    people = pd.concat([whole, whole]).assign(y=[1] * 5 + [0] * 7).drop(columns="size")
    sample = pd.concat([sample, people], ignore_index=True).assign(w=1)
    fit = fitted(lambda: cell_model(sample, population, estimator="mrp", enumerated=True))
    for finite in (False, True):
        result = fit.calibrate(0.6, finite_population=finite)
        assert np.allclose(result.estimates.select(area=["a04"]).draws, 5 / 12)
        assert_meets(result.domain(CELLS), None, 0.6)
        target = pd.Series({0: 0.6, 1: 0.5})
        regions = fit.calibrate(target, by="region", finite_population=finite)
        assert_meets(regions.domain(CELLS), "region", target)
    with refused("out of reach for area 'a04'"):
        fit.calibrate(means(fit.estimates) + 0.01, by="area")


def test_a_target_with_an_error_updates_the_posterior():
    fit = poll_fit(1000)
    overall = fit.domain(None).draws
    target, se = overall.mean() + overall.std(), overall.std()
    weights = np.exp(-0.5 * ((overall - target) / se) ** 2)
    mean = np.average(overall, weights=weights)
    sd = np.sqrt(np.average((overall - mean) ** 2, weights=weights))
    for found in (
        fit.calibrate(target, target_se=se).domain(None).draws,
        fit.estimates.benchmark(target, target_se=se).aggregate().draws,
    ):
        assert abs(found.mean() - mean) < 4 * sd / np.sqrt(1000)
        assert abs(found.std() - sd) < 4 * sd / np.sqrt(2000)
    fit = poll_fit()
    for se, limit in ((1e-7, fit.calibrate(target)), (1e6, fit)):
        found = fit.calibrate(target, target_se=se)
        assert np.allclose(found.domain("age").draws, limit.domain("age").draws, atol=1e-5)


def test_a_target_from_the_same_survey_adds_no_certainty():
    fit = poll_fit()
    target = means(fit.domain("region")) + 0.04
    result = fit.calibrate(target, by="region", per_draw=False)
    cells = result.domain(["region", "sex"])
    assert np.allclose(means(cells.aggregate("region")), target, rtol=0, atol=1e-10)
    plain, table = fit.domain(["region", "sex"]).summary(), cells.summary()
    assert np.allclose(table["sd"], np.hypot(plain["sd"], table["estimate"] - plain["estimate"]))
    with refused("same survey"):
        result.calibrate(0.5)
    with refused("target_se", "per_draw"):
        fit.calibrate(0.5, target_se=0.1, per_draw=False)


@pytest.mark.parametrize("finite", [False, True])
def test_a_second_calibration_keeps_the_first(finite):
    fit = poll_fit()
    truth = fit.calibrate(pd.Series({"f": 0.6, "m": 0.5}), by="sex", per_draw=False)
    areas, sexes = means(truth.estimates), means(truth.domain("sex"))
    first = fit.calibrate(areas, by="area", finite_population=finite)
    at_once = fit.calibrate(sa.Margins({"area": areas, "sex": sexes}), finite_population=finite)
    for result in (first.calibrate(sexes, by="sex"), at_once):
        assert_meets(result.domain(CELLS), "area", areas)
        assert_meets(result.domain(CELLS), "sex", sexes)
    with refused("contradict", "by area", "by sex", "target_se"):
        first.calibrate(sexes + 0.01, by="sex")
    noisy = first.calibrate(sexes + 0.01, by="sex", target_se=0.005)
    assert_meets(noisy.domain(CELLS), "area", areas)
    assert noisy.domain("sex").summary()["sd"].max() < 0.005
    last = first.calibrate(sexes, by="sex", per_draw=False).domain(CELLS)
    assert_meets(last, "area", areas)
    assert np.allclose(means(last.aggregate("sex")), sexes, rtol=0, atol=1e-9)


@lenient
def test_subgroups_of_few_people_cover_their_own_means():
    rng = np.random.default_rng(3)
    area, sex, age = rng.integers(0, [[60], [2], [3]], (3, 3000))
    people = pd.DataFrame({"area": area, "sex": sex, "age": age})
    people["y"] = rng.binomial(1, expit(rng.normal(0, 0.4, 60)[area] + 0.5 * sex))
    cells = people.groupby(CELLS).size().rename("size").reset_index()
    sample = people.sample(600, random_state=rng)
    fit = fitted(lambda: cell_model(sample, cells, "y ~ sex", estimator="mrp"), draws=250)
    truth = people.groupby(["area", "age"])["y"].mean()

    def coverage(**options):
        result = fit.calibrate(people.groupby("area")["y"].mean(), by="area", **options)
        table = result.domain(["area", "age"]).summary()
        return truth.between(table["lower"], table["upper"]).mean()

    assert coverage() > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 120) > coverage(finite_population=False)


def test_bad_targets_are_named():
    fit = poll_fit()
    target = means(fit.estimates)
    with refused("very end", "area 'a01'"):
        fit.calibrate(target.mask(target.index == "a01", 0), by="area")
    with refused("out of reach", "area 'a00'", "percentage"):
        fit.calibrate(100 * target, by="area")
    with refused("'a04'", "partial=True"):
        fit.calibrate(target[:4], by="area")
    with refused("'b'"):
        fit.calibrate(target.rename({"a00": "b"}), by="area", partial=True)
    with refused("indicator", "poverty map"):
        fit.calibrate(0.5, indicator="headcount")
    some = fit.calibrate(target[:4], by="area", partial=True).estimates.draws
    assert np.allclose(some[..., :4], target[:4])
    assert np.allclose(some[..., 4], fit.estimates.draws[..., 4])
    with refused("block", "benchmark"):
        kinds.fit_of("block").calibrate(1)
    with refused("EBLUP", "logit"):
        area_model(small_table(), size="pop", kind="mean").eblup().calibrate(0.2)


@lenient
def test_the_verdict_doubts_the_other_partys_shares():
    table = small_table(30).assign(se=0.01)
    table["y"] = expit(0.3 * table["x"] + np.random.default_rng(0).normal(0, 0.1, 30))
    fit = fitted(lambda: area_model(table, link="logit", kind="mean", size="pop"), draws=500)
    own = fit.estimates.draws[0, 0]
    right = fit.calibrate(pd.Series(own, table["id"]), by="id")
    assert not any("Calibration" in each or "target" in each for each in right.verdict().reasons)
    with pytest.warns(sa.DataWarning, match="opposite"):
        wrong = fit.calibrate(pd.Series(1 - own, table["id"]), by="id")
    assert wrong.verdict().status == "unfit"
    assert "Calibration" in wrong.verdict(wrong.estimates.aggregate()).reasons[0]
    overall = means(fit.estimates.aggregate()).item()
    for target, status in ((overall + 0.06, "caution"), (overall + 0.15, "unfit")):
        verdict = fit.calibrate(target).verdict()
        assert verdict.status == status
        assert any(each.startswith("Calibration") for each in verdict.reasons)


@lenient
@pytest.mark.parametrize("finite", [False, True])
@pytest.mark.parametrize("family", ["normal", "bernoulli", "poisson"])
def test_unit_models(family, finite):
    sample, cells = (
        family_survey(family) if family == "poisson" else survey(binary=family != "normal")
    )
    options = {"family": family, "finite_population": finite}
    cells["size"] = cells["size"] // 100 + 4
    fit = fitted(lambda: unit_model(sample, cells, **options))
    for by in ("area", "sex"):
        target = means(fit.domain(by)) * 1.1
        result = fit.calibrate(target, by=by)
        fine = result.domain(["area", "sex", "district"])
        assert_meets(fine, by, target)
        assert np.allclose(fine.aggregate("area").draws, result.estimates.draws)
    link = {"normal": lambda x: x, "bernoulli": logit, "poisson": np.log}[family]
    shifts = (link(result.units.draws) - link(fit.units.draws))[..., sample["sex"] == "f"]
    assert np.ptp(shifts, axis=-1).max() < 1e-8 < shifts.std()
    idle = fit.calibrate(target, by="sex", target_se=1e7)
    assert np.allclose(idle.domain("district").draws, fit.domain("district").draws, atol=1e-5)


def answers(table, rng):
    return table.assign(y=np.array(["low", "mid", "high"])[rng.choice(3, len(table))])


@lenient
def test_the_lowest_of_ordered_categories_can_have_a_share_of_zero():
    sample, cells = poll()
    options = {"family": "ordinal", "categories": ["low", "mid", "high"], "estimator": "mrp"}
    sample = answers(sample, np.random.default_rng(0))
    fit = fitted(lambda: cell_model(sample, cells, **options), draws=30)
    target = pd.Series([0, 0.6, 0.4], options["categories"])
    assert np.abs(fit.calibrate(target).domain(None).draws - target.to_numpy()).max() < 1e-9


@lenient
def test_areas_with_one_target_tie_and_are_neither_above_it_nor_below():
    areas = poll_fit().calibrate(0 * means(poll_fit().estimates) + 0.4, by="area").estimates
    assert not areas.exceedance(0.4).any()
    assert not areas.exceedance(0.4, below=True).any()
    assert np.allclose(areas.top(1), 1 / len(areas))
    assert (areas.ranks() == [(len(areas) + 1) / 2, 1, len(areas)]).all(axis=None)


@lenient
@pytest.mark.parametrize("family", ["categorical", "ordinal"])
@pytest.mark.parametrize("kind", ["mrp", "few people", "synthetic", "units"])
def test_categories_have_a_shift_each(family, kind):
    options = {"family": family, "categories": ["low", "mid", "high"]}
    sample, cells = survey() if kind == "units" else poll()
    sample = answers(sample, np.random.default_rng(0))
    if kind == "units":
        fit = fitted(lambda: unit_model(sample, cells, finite_population=True, **options), draws=30)
    else:
        options["estimator"] = "synthetic" if kind == "synthetic" else "mrp"
        fit = fitted(lambda: cell_model(sample, cells, **options), draws=30)
    wide = pd.DataFrame({"high": [0.5, 0.333], "low": [0.5, 0.333], "mid": [0, 0.333]}, ["m", "f"])
    finite = {"finite_population": True} if kind == "few people" else {}
    result = fit.calibrate(wide, by="sex", **finite)
    fine = result.domain(["area", "sex"])
    assert np.abs(fine.aggregate("sex").draws - [*[1 / 3] * 3, 0.5, 0, 0.5]).max() < 1e-9
    assert fine.draws.min() >= 0
    assert np.allclose(fine.draws.reshape(2, 30, -1, 3).sum(axis=-1), 1, rtol=0, atol=1e-10)
    assert np.allclose(fine.aggregate("area").draws, result.estimates.draws)
    if kind == "mrp":
        after, before = (
            each.domain(CELLS).select(sex="f").draws[0, 0].reshape(-1, 3) for each in (result, fit)
        )
        shifts = np.diff(np.log(after / before))
        if family == "ordinal":
            shifts = logit(after.cumsum(1)[:, :2]) - logit(before.cumsum(1)[:, :2])
        assert np.ptp(shifts, axis=0).max() < 1e-8


@lenient
def test_the_vote_among_calibrated_voters():
    sample, _ = poll(seed=1)
    turnout = poll_fit().calibrate(pd.Series(0.6, poll_fit().estimates.areas.index), by="area")
    vote = fitted(lambda: cell_model(sample, turnout, estimator="mrp"))
    people = poll_fit().estimates.areas["size"]
    assert np.allclose(vote.estimates.areas["size"], 0.6 * people)
    target = pd.Series({0: 0.5, 1: 0.6})
    assert_meets(vote.calibrate(target, by="region").domain(CELLS), "region", target)
    shifted = vote.domain(CELLS).benchmark(target, by="region", method="logit", per_draw=True)
    assert_meets(shifted, "region", target)


@lenient
def test_a_column_added_to_the_areas_can_group_them():
    sample, cells = survey()
    fit = fitted(lambda: unit_model(sample, area_means(cells), population_kind="means"))
    fit.estimates.areas["coast"] = [*"aabbbab"]
    target = pd.Series({"a": 0.4, "b": 0.6})
    assert_meets(fit.calibrate(target, by="coast").estimates, "coast", target)


@lenient
def test_a_poverty_maps_indicators_come_from_the_shifted_incomes():
    fit = fitted(lambda: income_model(*census_and_sample(), transform="log"), draws=40)
    target = means(fit.domain("region")) * [1.1, 1, 0.95]
    result = fit.calibrate(target, by="region")
    assert_meets(result.estimates, "region", target, 1e-6)
    after, before = (each.indicators(["mean", "median", "gini"]) for each in (result, fit))
    factor = after["mean"].draws / before["mean"].draws
    assert np.allclose(after["median"].draws, factor * before["median"].draws, rtol=1e-4)
    assert np.allclose(after["gini"].draws, before["gini"].draws, rtol=1e-4)
    rates = pd.Series({0: 0.3, 1: 0.25, 2: 0.2})
    result = fit.calibrate(rates, by="region", indicator="headcount", line=5500)
    assert_meets(result.indicators("headcount", line=5500)["headcount"], "region", rates, 2e-3)
    with refused("one mean, headcount"):
        fit.calibrate(0.3, indicator="gini")


@lenient
@pytest.mark.parametrize("link", ["identity", "log", "logit", "undercount"])
def test_area_models_shift_under_their_link(link):
    table = small_table()
    table[["y", "se"]] = table[["y", "se"]].mul(table["pop"], axis=0)
    fit = fitted(lambda: area_model(table, link=link, kind="total", size="pop"))
    target = 1.2 * means(fit.estimates.aggregate("state"))
    result = fit.calibrate(target, by="state")
    assert_meets(result.estimates, "state", target)
    scale = {"log": np.log, "logit": logit, "undercount": lambda x: np.log(x / (1 + x))}
    after, before = (
        scale.get(link, lambda x: x)(each.estimates.draws / table["pop"].to_numpy())
        for each in (result, fit)
    )
    assert np.ptp((after - before)[..., table["state"] == "01"], axis=-1).max() < 1e-8


@lenient
def test_periods_and_outcomes_have_their_own_targets():
    panel = fitted(kinds.panel)
    target = means(panel.estimates.aggregate()) + 0.01
    assert_meets(panel.calibrate(target).estimates, None, target)
    with refused("a target for each year"):
        panel.calibrate(0.2)
    table = small_table().assign(z=lambda t: 0.5 - t["y"] / 2, w=lambda t: 0.5 - t["y"] / 2)
    options = {"se": ["se"] * 3, "link": "logit", "kind": "mean", "size": "pop"}
    for add_up in (False, True):
        fit = fitted(lambda: area_model(table, "y + z + w ~ x", add_up=add_up, **options))  # noqa: B023
        target = pd.Series({"w": 0.35, "y": 0.25, "z": 0.4})
        result = fit.calibrate(target).estimates
        assert_meets(result, None, target)
        assert np.allclose(result.draws.reshape(2, 100, 12, 3).sum(axis=-1), 1) == add_up


@lenient
@pytest.mark.parametrize("options", [{"finite_population": True}, {"per_draw": False}])
def test_a_calibrated_fit_is_saved_with_its_history(options, tmp_path):
    result = poll_fit().calibrate(pd.Series({"f": 0.6, "m": 0.55}), by="sex", **options)
    result.save(tmp_path / "fit.nc")
    for copy in (sa.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.estimates.summary(), result.estimates.summary())
        pd.testing.assert_frame_equal(copy.domain("age").summary(), result.domain("age").summary())
        assert copy.verdict() == result.verdict()
    result.save(tmp_path / "bare.nc", data=False)
    bare = sa.load(tmp_path / "bare.nc")
    assert np.array_equal(bare.estimates.draws, result.estimates.draws)
    with refused("data=False"):
        bare.calibrate(0.5)
    assert "Calibrated, by a shift of the predictor, to a target for each sex" in str(bare)
    (table,) = bare.estimates._provenance.targets
    assert {row.group: row.after for row in table.rows} == pytest.approx({"f": 0.6, "m": 0.55})


@cache
def party_fit():
    sample, cells = poll()
    options = {"family": "categorical", "estimator": "mrp"}
    sample = answers(sample, np.random.default_rng(0))
    return fitted(lambda: cell_model(sample, cells, **options), draws=30)


def result_without_mid():
    shares = {"high": [0.6, 0.3], "low": [0.4, 0.3], "mid": [0, 0.4]}
    return pd.DataFrame(shares).rename_axis("region")


@lenient
@pytest.mark.parametrize("per_draw", [True, False])
def test_a_party_that_did_not_stand_has_exactly_nothing(per_draw):
    fit, options = party_fit(), {"by": "region", "per_draw": per_draw}
    calibrated = fit.calibrate(result_without_mid(), **options)
    moved = fit.estimates.benchmark(result_without_mid(), method="logit", **options)
    for estimates in (calibrated.estimates, calibrated.domain(["region", "age"]), moved):
        own = estimates.select(category="mid")
        is_absent = (own.areas.reset_index()["region"] == 0).to_numpy()
        assert np.array_equal(means(own) == 0, is_absent)
        if per_draw:
            assert own.ranks()["mean"][is_absent].nunique() == 1
            assert not own.exceedance(0)[is_absent].any()


@pytest.mark.parametrize("partial", [True, False])
def test_a_blank_result_is_to_be_written_as_zero(partial):
    blank = result_without_mid().replace(0, np.nan)
    for target in (blank, blank.stack().dropna(), blank.drop(columns="mid")):
        with refused("region 0", "no figure for 'mid'", "Write 0"):
            party_fit().calibrate(target, by="region", partial=partial)
    with refused("no figure for 'mid'", "Write 0"):
        party_fit().calibrate({"high": 0.5, "low": 0.5}, partial=partial)
    with refused("votes.div(votes.sum(axis=1), axis=0)"):
        party_fit().calibrate(5000 * result_without_mid(), by="region", partial=partial)
