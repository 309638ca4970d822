"""One outcome's estimates as the population of the next, against ratios of draws in plain NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.data import _draws
from tests import category_support
from tests.cell_support import cell_model, poll

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")

KEYS = ["area", "sex", "age"]
ADULTS, POPULATION = poll(seed=1, count=300)
VOTERS = poll(seed=2, count=200)[0]
SETTINGS = {"chains": 2, "draws": 300, "seed": 1, "threads": 1}


@pytest.fixture(autouse=True)
def several_ranges_of_draws(monkeypatch):
    monkeypatch.setattr(_draws, "_PREDICTED_VALUES", 250 * len(POPULATION))


@pytest.fixture(scope="module")
def turnout():
    return cell_model(ADULTS, POPULATION).fit(**SETTINGS | {"draws": 1000})


@pytest.fixture(scope="module")
def vote(turnout):
    return cell_model(VOTERS, turnout).fit(**SETTINGS)


def rows_of(estimates):
    return estimates.draws.reshape(-1, len(estimates))


def paired(sizes, draws_per_chain, count=600):
    return sizes[(np.arange(count) + round(0.382 * draws_per_chain)) % len(sizes)]


def sizes_in(fit):
    return paired(rows_of(fit.domain(KEYS)) * POPULATION["size"].to_numpy(), 1000)


def assert_weighted(fit, sizes, by="area", means=None):
    members = pd.get_dummies(POPULATION[by]).to_numpy(float)
    means = rows_of(fit.domain(KEYS)) if means is None else means
    found = fit.estimates if by == "area" else fit.domain(by)
    np.testing.assert_allclose(rows_of(found), (sizes * means) @ members / (sizes @ members))


@pytest.mark.parametrize("by", ["area", "sex"])
def test_each_draw_is_a_ratio_of_the_two_fits_draws(turnout, vote, by):
    alone = cell_model(VOTERS, POPULATION).fit(**SETTINGS)
    assert_weighted(vote, sizes_in(turnout), by, rows_of(alone.domain(KEYS)))
    expected = turnout.domain(by).summary()["estimate"] * POPULATION.groupby(by)["size"].sum()
    np.testing.assert_allclose(vote.domain(by).areas["size"], expected)


def test_fits_with_one_seed_are_paired_as_independent():
    first = cell_model(ADULTS, POPULATION).fit(**SETTINGS)
    second = cell_model(ADULTS, first).fit(**SETTINGS).domain(KEYS)
    sizes = second._size_draws.reshape(600, -1)
    correlations = [
        np.corrcoef(each)[0, 1] for each in zip(sizes.T, rows_of(second).T, strict=True)
    ]
    assert np.abs(correlations).max() < 0.25


def test_aggregates_are_domains_draw_by_draw(vote, tmp_path):
    vote.save(tmp_path / "vote.nc")
    vote.domain(KEYS).save(tmp_path / "cells.nc")
    loaded, cells = sa.load(tmp_path / "vote.nc"), sa.load(tmp_path / "cells.nc")
    expected = vote.domain("region").draws
    for found in [
        vote.estimates.aggregate("region"),
        loaded.estimates.aggregate("region", "size"),
        loaded.domain("region"),
        pickle.loads(pickle.dumps(vote)).domain("region"),
        cells.aggregate(["area", "region"]).aggregate("region"),
    ]:
        np.testing.assert_allclose(found.draws, expected, rtol=1e-12)
    women = cells.select(sex="f").aggregate()
    np.testing.assert_allclose(women.draws[..., 0], vote.domain("sex").draws[..., 0])
    assert loaded.fingerprint == vote.fingerprint
    gaps = vote.estimates.difference(0.5).aggregate("region")
    np.testing.assert_allclose(gaps.draws, expected - 0.5)


def test_other_weights_are_fixed(vote):
    estimates = sa.Estimates._copy_of(vote.estimates)
    estimates._areas = estimates.areas.assign(fixed=estimates.areas["size"])
    expected = np.average(estimates.draws, axis=-1, weights=estimates.areas["size"])
    np.testing.assert_allclose(estimates.aggregate(weights="fixed").draws[..., 0], expected)


def test_a_chain_of_three_fits_survives_saving(turnout, vote, tmp_path):
    vote.save(tmp_path / "vote.nc")
    third = cell_model(ADULTS, sa.load(tmp_path / "vote.nc")).fit(**SETTINGS)
    sizes = paired(sizes_in(turnout) * rows_of(vote.domain(KEYS)), 300)
    assert_weighted(third, sizes)
    third.save(tmp_path / "third.nc")
    assert_weighted(sa.load(tmp_path / "third.nc"), sizes, "sex")
    assert_weighted(cell_model(ADULTS, vote.domain(KEYS)).fit(**SETTINGS), sizes)


@pytest.mark.filterwarnings("ignore:In the fit that gives the population")
def test_shares_and_totals_of_any_sampler_serve(tmp_path):
    shares = np.random.default_rng(0).beta(2, 2, (1, 170, len(POPULATION)))
    totals, table = shares * POPULATION["size"].to_numpy(), POPULATION.set_index(KEYS)
    both = pd.concat({"yes": table, "no": table}, names=["votes"])
    outcomes = np.concatenate([shares, 1 - shares], axis=-1)
    for given, among in [
        (sa.Estimates(shares[..., ::-1], table[::-1], size="size"), None),
        (sa.Estimates(totals, table.drop(columns="size"), kind="total"), None),
        (sa.Estimates(outcomes, both, size="size", outcome="votes"), "yes"),
    ]:
        fit = cell_model(VOTERS, given, among=among).fit(**SETTINGS)
        assert_weighted(fit, paired(totals[0], 170))
    fit.save(tmp_path / "fit.nc")
    assert_weighted(sa.load(tmp_path / "fit.nc"), paired(totals[0], 170), "sex")
    with pytest.raises(sa.InputError, match=r"'yes', 'no', and lacks 'Yes'.*among="):
        cell_model(VOTERS, given, among="Yes")


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
@pytest.mark.parametrize("estimator", ["bias_corrected", "synthetic"])
def test_estimators_that_leave_cells_out(turnout, estimator):
    options = {"weight": "w", "estimator": estimator}
    fit = cell_model(VOTERS, turnout, **options).fit(**SETTINGS)
    is_kept = ~((POPULATION["sex"] == "m") & (POPULATION["age"] == 2)).to_numpy()
    means = np.zeros((600, len(POPULATION)))
    means[:, is_kept] = rows_of(
        cell_model(VOTERS, POPULATION[is_kept], **options).fit(**SETTINGS).domain(KEYS)
    )
    assert_weighted(fit, sizes_in(turnout) * is_kept, means=means)
    with pytest.raises(sa.InputError, match=r"In the population: No cell of .*'m', 2"):
        cell_model(ADULTS, fit)


def test_the_earlier_fits_failures_reach_the_verdict(vote, tmp_path):
    assert not any("gives the population" in reason for reason in vote.verdict().reasons)
    vote.report(tmp_path / "report.html")
    assert "Each draw takes its sizes" in (tmp_path / "report.html").read_text()
    hasty = cell_model(ADULTS, POPULATION).fit(**SETTINGS | {"draws": 60})
    with pytest.warns(sa.DataWarning, match="In the fit that gives the population"):
        model = cell_model(VOTERS, hasty)
    verdict = model.fit(**SETTINGS | {"draws": 1000}).verdict()
    assert verdict.status == "unfit"
    assert "gives the population: Convergence" in verdict.reasons[0]


def test_doubtful_populations_are_named(turnout):
    table, rng = POPULATION.set_index(KEYS), np.random.default_rng(0)
    shares = rng.uniform(size=(1, 200, len(table)))
    for draws, message in [
        (100 * shares, "percentages"),
        (shares - 0.2, "cut at zero"),
        (shares[:, :20], "only 20 draws"),
    ]:
        with pytest.warns(sa.DataWarning) as raised:
            cell_model(VOTERS, sa.Estimates(draws, table, size="size"))
        assert any(message in str(each.message) for each in raised)
    replaced = type(turnout)(turnout._data)
    replaced.estimates = turnout.estimates.benchmark(0.6)
    for given, options, message in [
        (sa.Estimates(-shares, table, size="size"), {}, "mostly negative"),
        (replaced, {}, "calibrate"),
        (turnout, {"among": "yes"}, "has one outcome"),
        (POPULATION, {"among": "yes"}, "is a table"),
        (turnout, {"size": "x"}, "overwrite"),
        (turnout.estimates, {}, "'sex', which the table lacks"),
        (turnout.domain(KEYS).difference(0.5), {}, "count nobody"),
    ]:
        with pytest.raises(sa.InputError, match=message):
            cell_model(VOTERS, given, **options)


TARGET = pd.Series([0.45, 0.6], index=pd.Index([0, 1], name="region"))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ratio"},
        {"method": "difference", "bounds": (0.3, 0.7)},
        {"method": "inverse_variance"},
        {"method": "logit"},
    ],
)
def test_benchmarks_use_each_draws_sizes(turnout, vote, options):
    moved = vote.estimates.benchmark(TARGET, by="region", per_draw=True, **options)
    sizes = sizes_in(turnout) @ pd.get_dummies(POPULATION["area"]).to_numpy(float)
    members = pd.get_dummies(moved.areas["region"]).to_numpy(float)
    met = (sizes * rows_of(moved)) @ members / (sizes @ members)
    np.testing.assert_allclose(met, np.tile(TARGET, (600, 1)), rtol=1e-9)
    np.testing.assert_allclose(rows_of(moved.aggregate("region")), met)
    shifted = vote.estimates.benchmark(TARGET, by="region", **options).aggregate("region")
    np.testing.assert_allclose(shifted.summary()["estimate"], TARGET)


def test_targets_with_errors_and_several_groupings(vote):
    cells = vote.domain(KEYS)
    margins = sa.Margins({"region": TARGET, "sex": pd.Series({"f": 0.5, "m": 0.52})})
    updated = rows_of(cells.benchmark(TARGET, by="region", target_se=1e-3).aggregate("region"))
    np.testing.assert_allclose(updated.mean(axis=0), TARGET, atol=1e-4)
    np.testing.assert_allclose(updated.std(axis=0), 1e-3, rtol=4.5 / np.sqrt(2 * 600))
    updated = rows_of(cells.benchmark(margins, target_se=0.01).aggregate("region"))
    assert (updated.std(axis=0) < 0.015).all()
    stages = cells.benchmark_two_stage(0.55, by="area")
    np.testing.assert_allclose(stages.areas.draws, stages.units.aggregate("area").draws)
    with pytest.raises(sa.InputError, match="several groupings"):
        cells.benchmark(margins, per_draw=True)
    with pytest.raises(sa.InputError, match="out of reach"):
        cells.benchmark(TARGET, by="region", per_draw=True, bounds=(0.5, 1))


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
@pytest.mark.parametrize("options", [{}, {"weight": "w", "estimator": "bias_corrected"}])
def test_both_fits_can_be_calibrated(turnout, options, tmp_path):
    known = turnout.calibrate(TARGET + 0.05, by="region")
    fit = cell_model(VOTERS, known, **options).fit(**SETTINGS).calibrate(TARGET, by="region")
    fit.save(tmp_path / "vote.nc")
    loaded = sa.load(tmp_path / "vote.nc")
    adults = POPULATION.groupby("region")["size"].sum()
    for nested in [fit.estimates, fit.domain(["region", "age"]), loaded.domain(["region", "sex"])]:
        regions = nested.aggregate("region")
        assert np.abs(rows_of(regions) - TARGET.to_numpy()).max() < 1e-8
        np.testing.assert_allclose(regions.areas["size"], (TARGET + 0.05) * adults)
    if not options:
        assert_weighted(loaded, sizes_in(known), "sex")


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
@pytest.mark.parametrize("kind", ["cell", "unit"])
def test_both_outcomes_can_be_categorical(kind, tmp_path):
    answers, cells = category_support.tables()
    first = category_support.model("cell", answers, cells, "ordinal").fit(**category_support.QUICK)
    model = category_support.model(kind, answers, first, among=["mid", "high"])
    model.fit(**category_support.QUICK).save(tmp_path / "fit.nc")
    fit = sa.load(tmp_path / "fit.nc")
    voting, shares = (
        each.domain(["area", "sex"]).draws.reshape(600, 16, 3) for each in (first, fit)
    )
    sizes = paired(voting[..., 1:].sum(axis=-1) * cells["size"].to_numpy(), 600)[..., None]
    expected = (sizes * shares).sum(axis=1) / sizes.sum(axis=1)
    for whole in [fit.domain(None), fit.estimates.aggregate()]:
        np.testing.assert_allclose(rows_of(whole), expected)
    result = pd.Series([0.3, 0.3, 0.4], index=category_support.LABELS)
    calibrated = fit.calibrate(result).domain("sex").aggregate()
    assert np.abs(rows_of(calibrated) - result.to_numpy()).max() < 1e-8
    with pytest.raises(sa.InputError, match=r"'low', 'mid', 'high'.*among="):
        category_support.model(kind, answers, first)


def test_unit_models_refuse_what_needs_known_sizes(turnout):
    def model(**options):
        given = {"area": "area", "population_kind": "cells", "size": "size", **options}
        design = sa.Design(VOTERS, weight="w")
        return sa.UnitModel("x ~ age", design, population=turnout, method="unweighted", **given)

    for attempt, message in [
        (lambda: model().eblup(), "uncertainty of its population"),
        (lambda: model(finite_population=True), "known sizes"),
        (lambda: model(population_kind="means"), "one of cells"),
    ]:
        with pytest.raises(sa.InputError, match=message):
            attempt()
