"""The shares that cell and unit models estimate, and what is made from them."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.category_support import CELLS, LABELS, QUICK, model, sums, tables

POLL, POPULATION = tables()
KINDS = [(kind, family) for kind in ("cell", "unit") for family in ("categorical", "ordinal")]
every = pytest.mark.parametrize(("kind", "family"), KINDS)


@cache
def fitted(kind, family):
    return model(kind, POLL, POPULATION, family).fit(**QUICK)


@every
def test_shares_add_up_and_all_groupings_agree(kind, family):
    fit = fitted(kind, family)
    cells = fit.domain(["area", "sex"])
    assert fit.categories == LABELS
    for found in (fit.estimates, cells, fit.domain("sex"), fit.estimates.aggregate("region")):
        assert found.outcome == "category"
        assert list(found.areas.index.get_level_values("category")[:3]) == LABELS
        assert found.draws.min() >= 0
        np.testing.assert_allclose(sums(found), 1, atol=1e-12)
    np.testing.assert_allclose(cells.aggregate("area").draws, fit.estimates.draws, atol=1e-12)
    np.testing.assert_allclose(cells.aggregate("sex").draws, fit.domain("sex").draws, atol=1e-12)
    by_sex = fit.domain("sex").summary()
    seen = pd.crosstab(POLL["sex"], POLL["y"], normalize="index").stack()[by_sex.index]
    assert (abs(by_sex["estimate"] - seen) < 2 * by_sex["sd"]).all()
    assert fit.verdict().publishable
    assert fit.diagnostics().areas.index.equals(fit.estimates.areas.index)
    assert 0.5 < fit.diagnostics().residuals.std() < 1.5


@pytest.mark.parametrize("family", ["categorical", "ordinal"])
@pytest.mark.parametrize("kind", ["cell", "unit"])
def test_a_saved_fit_gives_the_same_answers(kind, family, tmp_path):
    fit = fitted(kind, family)
    fit.save(tmp_path / "fit.nc")
    loaded = sa.load(tmp_path / "fit.nc")
    assert loaded.categories == LABELS
    pd.testing.assert_frame_equal(loaded.estimates.summary(), fit.estimates.summary())
    pd.testing.assert_frame_equal(loaded.domain("sex").summary(), fit.domain("sex").summary())
    leads = (each.estimates.contrast("low", "high").summary() for each in (loaded, fit))
    pd.testing.assert_frame_equal(*leads)
    assert loaded.verdict() == fit.verdict()


def test_the_outputs_hold_every_category():
    fit, page = fitted("cell", "categorical"), io.BytesIO()
    fit.estimates.export(page, format="csv")
    table = pd.read_csv(io.BytesIO(page.getvalue()))
    assert table["category"].tolist() == LABELS * 8
    assert fit.to_arviz().posterior["estimate"].size == fit.estimates.draws.size


@pytest.mark.parametrize("design", [None, "psus", "replicates", "calibrated"])
def test_a_leads_direct_error_is_that_of_the_coded_difference(design):
    poll = POLL.assign(lead=POLL["y"].map({"low": 1.0, "mid": 0.0, "high": -1.0}))
    survey = sa.Design(poll, weight="weight", psu=design and "psu")
    if design == "replicates":
        survey = survey.with_replicates("jackknife")
    elif design == "calibrated":
        survey = survey.calibrate({"sex": POPULATION.groupby("sex")["size"].sum()})
    built = model("cell", survey if design else poll, POPULATION, weight="weight")
    with pytest.warns(sa.ConvergenceWarning):
        fit = built.fit(**QUICK | {"draws": 10})
    lead = fit.estimates.contrast("low", "high").summary().iloc[:-1]
    expected = survey.mean("lead", by="area").table
    np.testing.assert_allclose(lead["direct"], expected["estimate"], atol=1e-12)
    np.testing.assert_allclose(lead["direct_se"], expected["se"], rtol=1e-9)


@pytest.mark.parametrize("estimator", ["synthetic", "bias_corrected", "weighted"])
def test_every_estimator_keeps_the_sum(estimator):
    poll = POLL[(POLL["area"] != 0) | (POLL["sex"] == "f")]
    fit = model("cell", poll, POPULATION, weight="weight", estimator=estimator).fit(**QUICK)
    np.testing.assert_allclose(sums(fit.estimates), 1, atol=1e-12)
    if estimator == "synthetic":  # the unsampled cell takes the other areas' men, as weighted
        men = fit.domain(["area", "sex"]).select(sex="m").draws.reshape(600, 8, 3)
        weights = poll[poll["sex"] == "m"].groupby("area")["weight"].sum()
        np.testing.assert_allclose(men[:, 0], np.average(men[:, 1:7], axis=1, weights=weights))
    ours, plain = (
        each.estimates.summary().drop(0) for each in (fit, fitted("cell", "categorical"))
    )
    assert (abs(ours["estimate"] - plain["estimate"]) < 1.5 * plain["sd"]).all()


@every
def test_informative_weights_are_corrected_by_default(kind, family):
    everyone, cells = tables(6000)
    chance = everyone["y"].map({"low": 0.1, "mid": 0.2, "high": 0.4})
    poll = everyone.assign(weight=10 / chance)[np.random.default_rng(1).random(6000) < chance]
    options = {"weight": "weight"} if kind == "cell" else {}
    fit = model(kind, poll, cells, family, **options).fit(**QUICK)
    found = fit.estimates.select(area=list(range(7))).aggregate().summary()
    truth = everyone["y"].value_counts(normalize=True)[LABELS].to_numpy()
    assert (abs(found["estimate"] - truth) < 3 * found["sd"]).all()
    assert abs(np.mean(poll["y"] == "high") - truth[-1]) > 8 * found["sd"].iloc[-1]


@every
def test_copies_within_a_psu_add_no_precision(kind, family):
    single = POLL.assign(psu=POLL.index)
    copied = sa.Design(pd.concat([single] * 4, ignore_index=True), weight="weight", psu="psu")
    fits = [
        model(kind, design, POPULATION, family).fit(**QUICK)
        for design in (sa.Design(single, weight="weight"), copied)
    ]
    alone, together = (each.domain("sex").summary()["sd"].mean() for each in fits)
    assert 0.85 < together / alone < 1.2  # ignoring the PSUs would halve it


@pytest.mark.parametrize("kind", ["cell", "unit"])
def test_an_enumerated_area_is_exact(kind):
    inside = POLL["area"] == 0
    cells = POPULATION.copy()
    cells.loc[:1, "size"] = POLL[inside].groupby("sex").size().to_numpy()
    poll = POLL.assign(weight=POLL["weight"].mask(inside, 1))
    fit = model(kind, poll, cells).fit(**QUICK)
    exact = pd.crosstab(POLL["sex"][inside], POLL["y"][inside], normalize="index")[LABELS]
    found = fit.domain(["area", "sex"]).select(area=0)
    np.testing.assert_allclose(found.draws[0], np.tile(exact.to_numpy().ravel(), (600, 1)))
    assert (fit.estimates.summary()["sd"] < 1e-12).tolist() == [True] * 3 + [False] * 21
    assert fit.diagnostics().converged


def test_a_small_population_has_whole_people_and_multinomial_noise():
    cells = POPULATION.assign(size=np.where(POPULATION["area"] == 7, 10, POPULATION["size"]))
    finite, modelled = (
        model("unit", POLL, cells, finite_population=each).fit(**QUICK) for each in (True, False)
    )
    people, shares = (each.estimates.select(area=7).draws[0] for each in (finite, modelled))
    np.testing.assert_allclose(20 * people, np.round(20 * people), atol=1e-9)
    expected = np.mean(shares * (1 - shares), axis=0) / 20
    np.testing.assert_allclose(np.var(people - shares, axis=0), expected, rtol=4 * (2 / 600) ** 0.5)


@pytest.mark.parametrize("kind", ["cell", "unit"])
def test_unproportional_odds_are_reported_where_they_matter(kind):
    poll, cells = tables(3000, spread=2.5)
    fit = model(kind, poll, cells.assign(size=4000), "ordinal").fit(**QUICK)  # areas mix alike
    with pytest.warns(sa.DataWarning, match="proportional odds: the covariates.*'mid'"):
        by_sex = fit.domain("sex")
    assert "proportional odds" in repr(fit.verdict(by_sex))
    poll["area"] = np.where(poll["sex"] == "m", poll["area"] % 4, 4 + poll["area"] % 3)
    poll["sex"] = np.random.default_rng(0).choice(["f", "m"], len(poll))
    with pytest.warns(sa.DataWarning, match="proportional odds: the areas.*family='categorical'"):
        model(kind, poll, cells, "ordinal").fit(**QUICK)


@pytest.mark.parametrize("family", ["categorical", "ordinal"])
def test_loo_integrates_out_a_lone_respondents_effects(family):
    """Without its one respondent an area is unsampled, and its shares are then the density."""
    lone = pd.DataFrame({"area": [7], "sex": "m", "y": "high"}, index=[len(POLL)])
    fit = model("cell", pd.concat([POLL, lone]), POPULATION, family).fit(**QUICK)
    refit = fitted("cell", family).domain(["area", "sex"]).summary().loc[7, "m", "high"]
    found = np.exp(fit.loo().pointwise["elpd_loo"].iloc[-1])
    assert abs(found - refit["estimate"]) < 4 * refit["sd"] / np.sqrt(300)


def test_fits_with_the_categories_in_any_order_can_be_compared():
    sorted_order = model("cell", POLL, POPULATION, categories=None).fit(**QUICK)
    fits = {family: fitted("cell", family) for family in ("categorical", "ordinal")}
    table = sa.compare(fits | {"sorted": sorted_order})
    assert abs(table.loc["sorted", "elpd_loo"] - table.loc["categorical", "elpd_loo"]) < 1
    assert table.loc["ordinal", "p_loo"] < table.loc["categorical", "p_loo"]


def test_a_stratum_that_the_formula_leaves_out_is_named_with_its_category():
    poll, cells = tables(6000, areas=30)
    poll = poll[(poll["sex"] == "m") | (poll.index % 5 == 0)]
    built = sa.CellModel("y ~ 1", poll, cells, family="categorical", cell_effect=False, **CELLS)
    with pytest.warns(sa.DataWarning, match="differ by 'sex'.*for 'high' are too high"):
        built.fit(**QUICK)


@pytest.mark.parametrize("family", ["categorical", "ordinal"])
def test_predicting_at_a_varied_covariates_mean_is_reported(family):
    rng = np.random.default_rng(0)
    poll = POLL.assign(x=rng.normal(size=len(POLL)))
    poll["y"] = np.digitize(3 * poll["x"] + rng.logistic(size=len(poll)), [-1, 1])
    tables, options = (poll, POPULATION.assign(x=0.0)), {"family": family, **CELLS}
    with pytest.warns(sa.DataWarning, match="predicting at their means"):
        sa.CellModel("y ~ x", *tables, within_cells="mean", **options).fit(**QUICK)
    whole = sa.CellModel("y ~ x", *tables, **options).fit(**QUICK).estimates.aggregate().summary()
    seen = poll["y"].value_counts(normalize=True).sort_index().to_numpy()
    assert (abs(whole["estimate"] - seen) < 3 * whole["sd"]).all()


@pytest.mark.parametrize("method", ["ratio", "logit"])
def test_a_benchmark_keeps_the_sum_or_says_so(method):
    estimates = fitted("cell", "categorical").estimates
    target = pd.Series([0.33, 0.33, 0.34], pd.Index(LABELS, name="category"))
    if method == "ratio":
        with pytest.warns(sa.DataWarning, match="after this benchmark they do not"):
            estimates.benchmark(target, method=method)
        return
    moved = estimates.benchmark(target, method=method, per_draw=True)
    np.testing.assert_allclose(sums(moved), 1, atol=1e-9)


@every
def test_a_calibrated_fit_meets_the_result_with_shares_that_add_up(kind, family):
    target = pd.DataFrame([[0.4, 0.29, 0.31], [0.37, 0.31, 0.32]], columns=LABELS)
    fit = fitted(kind, family).calibrate(target.rename_axis("region"), by="region")
    parts = fit.domain(["region", "sex"])
    np.testing.assert_allclose(sums(parts), 1, atol=1e-9)
    met = parts.aggregate("region").draws[0]
    np.testing.assert_allclose(met, np.tile(target.to_numpy().ravel(), (600, 1)), atol=1e-8)
