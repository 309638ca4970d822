"""The plots against the sample size: Das and Lahiri's, and Ghosh and Steorts's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from tests.benchmarking.problems import problem
from tests.reporting.support import exact, headings_of_plots, page_of, quick
from tests.reporting.test_plots import line, names, points
from tests.support import area_model, refused, small_table


def sizes_shown(plots):
    left, right = plots.by_sample_size().axes
    return dict(zip(names(left), map(int, names(right)), strict=True))


def test_named_areas_run_from_the_smallest_sample(fit):
    left, right = fit.plot.by_sample_size(n="n").axes
    table, n = fit.estimates.summary().loc[names(left)], fit.estimates.areas["n"]
    assert names(right) == [str(each) for each in sorted(n)] == [*map(str, n[table.index])]
    assert_allclose(line(left, "Estimate").get_xdata(), table["estimate"])
    assert_allclose(points(right)[:, 0], table["direct_se"] / table["sd"])


def test_many_areas_are_scattered_and_reported():
    table = small_table(70)
    fit = quick(area_model(table, n="n", link="identity"))
    summary, (left, right) = fit.estimates.summary(), fit.plot.by_sample_size().axes
    assert_allclose(line(left, "Direct").get_xydata(), table[["n", "y"]])
    assert_allclose(line(left, "Estimate").get_ydata(), summary["estimate"])
    assert_allclose(points(right).T, [table["n"], summary["direct_se"] / summary["sd"]])
    assert "Against the sample size" in headings_of_plots(page_of(fit.estimates))


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_models_of_respondents_know_their_sizes():
    rng = np.random.default_rng(0)
    counts = {"d": 40, "a": 25, "e": 0, "c": 60, "b": 15}
    sample = pd.DataFrame({"area": np.repeat([*counts], [*counts.values()]), "w": 50.0})
    sample = sample.assign(y=rng.normal(size=len(sample)), sex="f")
    areas, design = pd.DataFrame({"area": [*counts], "size": 2000}), sa.Design(sample, weight="w")
    direct, where = design.mean("y", by="area"), {"area": "area", "size": "size"}
    models = [
        sa.AreaModel.from_direct("y ~ 1", direct, areas),
        sa.UnitModel("y ~ 1", design, population=areas, population_kind="means", **where),
        sa.CellModel(
            "y ~ 1",
            sample,
            areas.assign(sex="f"),
            cells="sex",
            family="normal",
            cell_effect=False,
            **where,
        ),
    ]
    for model in models:
        fit = quick(model)
        assert sizes_shown(fit.plot) == counts
        assert sizes_shown(fit.estimates.select(area=["c", "b"]).plot) == {"b": 15, "c": 60}
    with refused("not known", "n="):
        quick(sa.AreaModel.from_direct("y ~ 1", direct, areas.assign(n=9))).plot.by_sample_size()


def test_sizes_that_cannot_be_plotted(fit):
    with refused("not known", "n="):
        fit.plot.by_sample_size()
    with refused("'x' is missing or negative"):
        fit.plot.by_sample_size(n="x")
    with refused("no direct"):
        exact([1, 2], [1, 1], n=[5, 9]).plot.by_sample_size(n="n")


def test_each_loss_shows_its_adjustments_and_their_cost():
    case = problem(3)
    target = 1.05 * case.eta @ case.to_areas @ case.start
    left, right = case.estimates.plot.losses(target, by="area").axes
    before = case.estimates.aggregate("area").summary()
    for loss in ("constant", "inverse_variance", "domain_weighted", "raked"):
        after = case.estimates.benchmark_two_stage(target, by="area", loss=loss).areas.summary()
        label, moved = loss.replace("_", " "), after["estimate"] - before["estimate"]
        assert_allclose(line(left, label).get_xydata().T, [np.bincount(case.codes), moved])
        assert_allclose(line(right, label).get_ydata(), after["sd"] / before["sd"] - 1, atol=1e-12)
    own = {"mine": sa.TwoStage("xi", 1)}
    left, _ = case.estimates.plot.losses(target, by="area", losses=own, n="xi").axes
    sums = case.estimates.areas.groupby("area")["xi"].sum()
    assert_allclose(line(left, "mine").get_xdata(), sums)


def test_losses_keep_periods_apart(panel_fit):
    estimates = panel_fit.estimates.select(outcome="y")
    target = 1.02 * estimates.aggregate().summary()["estimate"]
    first, _, second, _ = estimates.plot.losses(target, by="state").axes
    assert (first.get_title("left"), second.get_title("left")) == ("2020", "2021")
    before = estimates.aggregate("state").summary()["estimate"].xs(2021, level="year")
    assert_allclose(line(second, "raked").get_ydata(), 0.02 * before)
