import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import smallarea as sa
from smallarea.reporting.figures import _drawing
from tests.reporting.support import HOSTILE, exact, squares
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def line(axes, label):
    return next(each for each in axes.lines if each.get_label().startswith(label))


def points(axes):
    return next(each for each in axes.lines if each.get_linestyle() == "None").get_xydata()


def names(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def colors_along(axes):
    """Of the shapes, from left to right."""
    shapes = axes.collections[0]
    order = np.argsort([path.vertices[:, 0].min() for path in shapes.get_paths()])
    return [tuple(color) for color in shapes.get_facecolor()[order]]


def classes_along(figure, panel=0):
    key = next(filter(None, (axes.get_legend() for axes in figure.axes[panel:])))
    named = {
        each.get_facecolor(): text.get_text()
        for each, text in zip(key.get_patches(), key.texts, strict=True)
    }
    return [named[color] for color in colors_along(figure.axes[panel])]


def test_intervals_stand_beside_their_names(fit):
    (axes,) = fit.plot.intervals(level=0.9).axes
    table = fit.estimates.summary(0.9).loc[names(axes)]
    assert table["estimate"].is_monotonic_decreasing
    np.testing.assert_allclose(line(axes, "Estimate").get_xdata(), table["estimate"])
    np.testing.assert_allclose(line(axes, "Direct").get_xdata(), table["direct"])
    model, direct = (
        [each[:, 0] for each in lines.get_segments() if len(each)] for lines in axes.collections
    )
    np.testing.assert_allclose(model, table[["lower", "upper"]])
    np.testing.assert_allclose(
        np.ptp(direct, axis=1), 2 * 1.644854 * table["direct_se"].dropna(), 1e-6
    )


def test_many_totals_are_ranked_and_shown_in_percent_too():
    means = np.random.default_rng(0).lognormal(5, 2, 100)
    estimates = exact(means, means / 10)
    left, right = estimates.plot.intervals().axes
    table = estimates.summary().sort_values("estimate")
    assert left.get_yscale() == "log"
    np.testing.assert_allclose(line(left, "Estimate").get_ydata(), np.sort(means))
    tops = np.array(right.collections[0].get_segments())[:, 1, 1]
    np.testing.assert_allclose(tops, table["upper"] / table["estimate"] - 1)


def test_outcomes_have_their_own_axes_and_periods_stay_together(panel_fit):
    first, second = panel_fit.plot.intervals().axes
    assert (first.get_title("left"), second.get_title("left")) == ("y", "z")
    assert names(second)[:3] == ["001, 2020", "001, 2021", "002, 2020"]
    expected = panel_fit.estimates.summary()["estimate"].xs("z", level="outcome").sort_index()
    np.testing.assert_allclose(line(second, "Estimate").get_xdata(), expected)


def test_shrinkage_and_residuals(fit):
    table, (left, right) = fit.estimates.summary(), fit.plot.shrinkage().axes
    np.testing.assert_allclose(points(left), table[["direct", "estimate"]])
    np.testing.assert_allclose(
        points(right).T, [table["direct_se"], table["estimate"] - table["direct"]]
    )
    table, (left, right) = fit.diagnostics().areas.drop("004"), fit.plot.residuals().axes
    np.testing.assert_allclose(points(left), table[["synthetic", "residual"]])
    np.testing.assert_allclose(points(right)[:, 1], table["residual"].sort_values())
    assert points(right)[-1, 0] == pytest.approx(1.6906, abs=1e-4)  # the normal's at 10.5 / 11


def test_cvs(fit):
    (axes,) = fit.plot.cv(cv_limits=(0.1, 0.2)).axes
    table = fit.estimates.summary().loc[names(axes)]
    np.testing.assert_allclose(line(axes, "Estimate").get_xdata(), table["cv"])
    np.testing.assert_allclose(
        line(axes, "Direct").get_xdata(), table["direct_se"] / table["direct"]
    )
    assert sorted(each.get_xdata()[0] for each in axes.lines[-2:]) == [0.1, 0.2]


def test_cvs_beyond_the_scale_are_marked_or_counted():
    (axes,) = exact([10, 1], [1, 5]).plot.cv().axes
    assert list(line(axes, "Estimate, off the scale").get_ydata()) == [0]
    (axes,) = exact([10] * 80 + [1] * 20 + [0], [1] * 80 + [5] * 20 + [0]).plot.cv().axes
    np.testing.assert_allclose(line(axes, "Estimates").get_xydata()[-2:], [[0.1, 0.8], [1, 0.8]])


def test_adjustments():
    left, right = (
        exact([100, 50], [10, 2]).benchmark(156, method="difference").plot.adjustments().axes
    )
    assert names(left) == ["00002", "00001"]
    np.testing.assert_allclose([bar.get_width() for bar in left.patches], [0.06, 0.03])
    np.testing.assert_allclose([bar.get_width() for bar in right.patches], [1.5, 0.3], 1e-3)
    left, _ = exact(np.arange(100, 200), 5).benchmark(14950 * 1.02).plot.adjustments().axes
    np.testing.assert_allclose(points(left).T, [np.arange(100, 200), np.full(100, 0.02)])


def test_quasi_likelihood(block_fit):
    table, (left, right) = block_fit.diagnostics().areas, block_fit.plot.quasi_likelihood().axes
    both = table[["quasi_likelihood", "posterior_mean"]]
    np.testing.assert_allclose(points(left), both)
    np.testing.assert_allclose(points(right), both.div(table["synthetic"], axis=0))


def test_traces(fit):
    (axes,) = fit.plot.traces(parameters="x").axes
    np.testing.assert_array_equal(
        [each.get_ydata() for each in axes.lines], fit.parameters.draws[..., 1]
    )
    slowest = fit.diagnostics().areas["ess_bulk"].idxmin()
    titles = [axes.get_title("left") for axes in fit.plot.traces().axes]
    assert titles == ["Intercept", "x", "sd(id)", f"Estimate for {slowest}"]


def test_a_map_matches_shapes_by_id():
    estimates = exact([60, 10, 35, 21, 49, 0], [1, 2, 20, 1, 1, 0])
    shapes = squares([*estimates.areas.index, "elsewhere"], "area")
    flags = ["reliable", "caution", "unreliable", "reliable", "reliable", "not rated"]
    for geometry in (shapes, shapes.set_index("area").geometry.rename_axis(None)):
        assert classes_along(estimates.plot.map(geometry, column="reliability")) == flags
    classes = classes_along(estimates.plot.map(shapes))
    for name, value in zip(classes, estimates.summary()["estimate"], strict=True):
        low, high = map(float, name.split(" to "))
        assert low <= value <= high
    assert len(set(classes)) >= 4


def test_a_map_keeps_rises_apart_from_falls_and_takes_equal_values():
    shapes = squares([f"0000{k}" for k in range(1, 5)], "area")
    classes = classes_along(exact([-0.1, 0.1, 5, 9], 1).plot.map(shapes))
    assert (classes[0].endswith("to 0.00"), classes[1].startswith("0.00 to")) == (True, True)
    assert set(classes_along(exact([3, 3, 3, 3], 0).plot.map(shapes))) == {"3.00 to 3.00"}
    assert len(set(classes_along(exact([0, 0, 0, 0], 0).plot.map(shapes)))) == 1


def test_a_map_has_a_panel_for_each_period_in_order(panel_fit):
    estimates = panel_fit.estimates.select(outcome="z")
    figure = estimates.plot.map(
        squares(sorted(set(estimates.areas.index.get_level_values("id"))), "id")
    )
    assert [axes.get_title("left") for axes in figure.axes[:2]] == ["2020", "2021"]
    values = estimates.select(year=2021).summary()["estimate"].sort_index()
    for name, value in zip(classes_along(figure, 1), values, strict=True):
        low, high = map(float, name.split(" to "))
        assert low <= value <= high


def test_a_map_across_the_180th_meridian_stays_whole():
    shapes = squares(["00001", "00002"], "area")
    shapes.geometry = shapes.translate(178).where(shapes["area"] == "00001", shapes.translate(-180))
    axes = exact([1, 2], 1).plot.map(shapes.set_crs(4326)).axes[0]
    assert np.ptp(axes.get_xlim()) < 5


def test_shapes_that_do_not_match_are_refused():
    estimates = exact([1, 2], 1)
    with refused("'00002'", "polygon"):
        estimates.plot.map(squares(["00001"], "area"))
    with refused("leading zeros"):
        estimates.plot.map(squares([1, 2], "area"))
    with refused("duplicate ids"):
        estimates.plot.map(squares(["00001", "00002", "00002"], "area"))
    with refused("no column 'area'"):  # its row numbers would have matched
        exact([1, 2], 1, pd.Index([0, 1], name="area")).plot.map(squares([1, 0], "code"))
    with refused("GeoDataFrame"):
        estimates.plot.map(pd.DataFrame({"geometry": [1]}))
    with refused("'reliability'"):
        estimates.plot.map(squares(["00001", "00002"], "area"), column="flag")


def test_any_name_can_be_drawn_and_a_notebook_shows_it():
    labels = [*HOSTILE, None, "same", "same"]
    figure = exact(range(30, 17, -1), 1, name=labels).plot.intervals(label="name")
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")
    drawn = names(figure.axes[0])
    assert drawn[3] == HOSTILE[3]
    assert drawn[7] == "00008"  # no font has its last character
    assert drawn[10:] == ["00011", "same (00012)", "same (00013)"]


def test_another_font_supplies_what_the_usual_one_lacks():
    (text,), properties = _drawing.with_fonts(["\N{SCRIPT SMALL G}"])  # in Matplotlib's STIX fonts
    assert (text, len(properties["fontfamily"])) == ("\N{SCRIPT SMALL G}", 2)


def test_plots_that_do_not_apply_say_so(fit, panel_fit):
    ids = pd.MultiIndex.from_product([["a"], range(13)], names=["area", "item"])
    many = sa.Estimates(np.ones((1, 10, 13)), pd.DataFrame(index=ids), outcome="item")
    for call, fragment in [
        (fit.plot.adjustments, "not benchmarked"),
        (fit.plot.quasi_likelihood, "Only a block model"),
        (lambda: fit.plot.traces(parameters=["intercept"]), "Did you mean 'Intercept'"),
        (lambda: fit.plot.traces(parameters=[]), "a list of 1 to"),
        (exact([1], 1).plot.shrinkage, "no direct"),
        (panel_fit.estimates.change().plot.cv, "change"),
        (many.plot.intervals, "select()"),
    ]:
        with refused(fragment):
            call()


@pytest.mark.parametrize(("count", "is_repeated"), [(25, False), (26, True)])
def test_a_tall_plot_has_its_scale_at_the_top_too(count, is_repeated):
    plot = exact([100] * count, 5).benchmark(101 * count).plot
    for axes in [*plot.intervals().axes, *plot.cv().axes, *plot.adjustments().axes]:
        assert axes.xaxis.get_major_ticks()[0].label2.get_visible() == is_repeated
        assert [text.get_text() for text in axes.texts] == [axes.get_xlabel()] * is_repeated


def test_names_cover_no_point(fit):
    figure = fit.plot.shrinkage()
    figure.canvas.draw()
    axes = figure.axes[1]
    heights = axes.transData.transform(axes.lines[-1].get_xydata())[:, 1]
    assert len(axes.texts) == 2
    for text in axes.texts:
        box = text.get_window_extent()
        assert not ((heights > box.y0) & (heights < box.y1)).any()
