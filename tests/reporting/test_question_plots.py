"""The plots of chances and ranks show those figures, and reports name each comparison rightly."""

import numpy as np
import pytest

import smallarea as sa
from tests.reporting.support import exact, found, page_of, squares, table_in

IDS = ["00001", "00002", "00003", "00004"]


@pytest.fixture
def estimates():
    return exact([10, 40, 20, 30], [1, 1, 1, 1])


def names_on(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def classes_on(figure):
    """The legend's entry for each area of a map."""
    key = figure.axes[-1].get_legend()
    names = {
        tuple(patch.get_facecolor()): text.get_text()
        for patch, text in zip(key.get_patches(), key.get_texts(), strict=True)
    }
    return [names[tuple(color)] for color in figure.axes[0].collections[0].get_facecolors()]


def test_charts_show_the_chances_and_the_ranks_in_order(estimates):
    for figure, chances in (
        (estimates.plot.exceedance(20), estimates.exceedance(20)),
        (estimates.plot.top(2, ascending=True), estimates.top(2, ascending=True)),
    ):
        (axes,) = figure.axes
        assert np.array_equal(axes.lines[0].get_xdata(), chances[names_on(axes)])
        assert chances[names_on(axes)].is_monotonic_decreasing
    (axes,) = estimates.plot.ranks().axes
    assert names_on(axes) == ["00002", "00004", "00003", "00001"]
    assert list(axes.lines[0].get_xdata()) == [1, 2, 3, 4]
    many = exact(np.arange(70), np.ones(70))
    assert np.allclose(many.plot.ranks().axes[0].lines[-1].get_ydata(), many.ranks()["mean"][::-1])
    assert many.plot.top(65).axes[0].lines[0].get_ydata().sum() == pytest.approx(65)
    (axes,) = many.plot.top(7).axes
    assert np.array_equal(axes.lines[0].get_xdata(), many.top(7)[names_on(axes)])
    assert axes.lines[0].get_xdata().sum() == pytest.approx(7)
    assert len(names_on(axes)) == 20


def test_maps_put_each_area_in_its_class(estimates):
    tiles = squares(IDS, "area")
    chances = classes_on(estimates.plot.exceedance(20, geometry=tiles))
    assert chances == ["under 5%", "95% or more", "20% to 80%", "95% or more"]
    places = classes_on(estimates.plot.ranks(geometry=tiles))
    assert places == ["last quarter", "first quarter", "second half", "first half"]
    assert classes_on(estimates.plot.top(1, geometry=tiles))[:2] == ["under 5%", "95% or more"]
    ratios = classes_on(estimates.ratio(25).plot.map(tiles))
    assert ratios[2].endswith("to 1.00")
    assert ratios[3].startswith("1.00 to")


def test_a_ratio_is_reported_against_one(estimates):
    ratios = estimates.ratio(20)
    table = table_in(page_of(ratios))
    assert list(table["Remarks"]) == ["excludes one", "excludes one", "", "excludes one"]
    assert set(table["Reliability"]) == {"not rated"}
    assert "excludes one for 3 of 4 ratios" in found("Precision", ratios).text
    with pytest.raises(sa.InputError, match="nothing of a difference"):
        estimates.difference(20).plot.cv()


def test_shuffled_draws_are_not_said_to_have_converged(estimates):
    gaps = estimates.difference(exact([11, 41, 21, 31], [1, 1, 1, 1]), paired=False)
    assert found("Convergence", gaps).result == "not checked"
