"""A poverty map whose census is a file, before and after it is saved."""

import shutil

import pytest
from numpy.testing import assert_array_equal

import smallarea as sa
from tests.census_support import tables

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")


def fitted(population):
    model = sa.UnitModel(
        "income ~ x + roof",
        sa.Design(tables()[0], weight="weight"),
        area="area",
        population=population,
        population_kind="units",
        transform="log",
        method="unweighted",
    )
    return model.fit(seed=1, chains=2, draws=100, threads=1)


def gini(fit):
    return fit.indicators("gini", by="region", weights="members")["gini"].draws


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """The fit is in map.nc, and its census in data/census.parquet."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    tables()[1].to_parquet("data/census.parquet")
    fit = fitted("data/census.parquet")
    fit.save("map.nc")
    return fit


def test_a_file_gives_the_draws_of_its_table(saved):
    from_table = fitted(tables()[1])
    assert_array_equal(gini(saved), gini(from_table))
    ours, theirs = (fit.estimates.aggregate("region").draws for fit in (saved, from_table))
    assert_array_equal(ours, theirs)


def test_the_census_is_found_where_it_was_or_beside_the_fit(saved, tmp_path, monkeypatch):
    expected = gini(saved)
    monkeypatch.chdir("data")
    assert_array_equal(gini(sa.load(tmp_path / "map.nc")), expected)
    shutil.move("census.parquet", tmp_path)
    assert_array_equal(gini(sa.load(tmp_path / "map.nc")), expected)


def test_a_moved_census_must_be_pointed_to(saved):
    expected = gini(saved)
    shutil.move("data/census.parquet", "moved.parquet")
    again = sa.load("map.nc")
    assert again.estimates.summary().equals(saved.estimates.summary())
    with pytest.raises(sa.InputError, match=r"census\.parquet.*is not there.*census="):
        gini(again)
    sa.load("map.nc", census="moved.parquet").save("again.nc")
    assert_array_equal(gini(sa.load("again.nc")), expected)
    assert fitted("moved.parquet").fingerprint == saved.fingerprint


def test_another_census_is_refused(saved):
    tables(seed=1)[1].to_parquet("data/census.parquet")
    for reading in (
        lambda: gini(saved),
        lambda: gini(sa.load("map.nc")),
        lambda: sa.load("map.nc", census="data/census.parquet"),
    ):
        with pytest.raises(sa.InputError, match="not those of the census that the model read"):
            reading()
    assert fitted("data/census.parquet").fingerprint != saved.fingerprint


def test_only_a_fit_with_a_census_file_takes_its_path(saved):
    fitted(tables()[1]).save("table.nc")
    saved.estimates.save("estimates.nc")
    for name in ("table.nc", "estimates.nc"):
        with pytest.raises(sa.InputError, match="refers to none"):
            sa.load(name, census="data/census.parquet")
