"""A loaded fit gives what the saved one gave."""

import datetime
import io
import pickle
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import smallarea as sa
from smallarea.storage._arguments import decode, encode
from smallarea.storage._values import ArraySink
from tests.block_support import block_tables, quick_fit
from tests.storage import kinds
from tests.support import all_draws, area_model, refused, small_table
from tests.unit_support import survey, unit_model

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
fit_of = cache(kinds.fit_of)


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(result, trusted=False, **options):
        result.save(tmp_path / "fit.nc", **options)
        loaded = sa.load(tmp_path / "fit.nc", trusted=trusted)
        (tmp_path / "fit.nc").unlink()  # nothing may be read later
        return loaded

    return save_and_load


def assert_same_tables(loaded, original):
    found = kinds.tables_of(loaded)
    for name, table in kinds.tables_of(original).items():
        pd.testing.assert_frame_equal(found[name], table, rtol=1e-11, atol=1e-14, obj=name)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_every_table_survives_two_round_trips(kind, reloaded):
    original = fit_of(kind)
    loaded = reloaded(reloaded(original))
    assert type(loaded) is type(original)
    assert repr(loaded) == repr(original)
    assert_same_tables(loaded, original)
    if kind != "benchmarked":
        np.testing.assert_array_equal(all_draws(loaded), all_draws(original))
        assert (loaded.seed, loaded.version) == (1, sa.__version__)
        assert loaded.fingerprint == original.fingerprint
        assert list(map(repr, loaded.warnings)) == list(map(repr, original.warnings)) != []
        assert_same_tables(pickle.loads(pickle.dumps(loaded)), original)


def test_a_loaded_fit_is_benchmarked_and_compared_over_time_alike(reloaded):
    fit = fit_of("panel")
    target = pd.Series([0.2, 0.21, 0.22], pd.Index([2020, 2021, 2022], name="year"))
    one, other = (each.estimates.benchmark(target).change() for each in (fit, reloaded(fit)))
    pd.testing.assert_frame_equal(one.summary(), other.summary())


@pytest.mark.parametrize("kind", ["block", "update"])
def test_a_loaded_block_fit_is_updated_as_the_original_is(kind, reloaded):
    blocks, direct = block_tables(blocks=(1, 2))
    new = blocks, direct.assign(direct=direct["direct"] * 1.1)
    one, other = (
        each.update(*new, total=None, previous_correlation=0.2, **kinds.SHORT)
        for each in (fit_of(kind), reloaded(fit_of(kind)))
    )
    np.testing.assert_array_equal(all_draws(one), all_draws(other))


@pytest.mark.parametrize("kind", ["unit", "cell"])
def test_a_new_domain_comes_from_the_same_draws(kind, reloaded):
    fit = fit_of(kind)
    np.testing.assert_array_equal(reloaded(fit).domain("sex").draws, fit.domain("sex").draws)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_cross_validation_of_a_loaded_fit(fit, reloaded):
    assert reloaded(fit).loo().elpd_loo == fit.loo().elpd_loo


def test_a_refit_with_other_draws_warns(reloaded):
    fit = kinds.fit_of("unit")
    fit.parameters = sa.Estimates(fit.parameters.draws + 0.01, fit.parameters.areas)
    with pytest.warns(sa.DataWarning, match="fitted again"):
        reloaded(fit).domain("sex")


@pytest.mark.parametrize("design", ["units", "clusters", "lonely", "replicates"])
def test_direct_errors_of_aggregates_survive_without_the_design(design, reloaded):
    sample, cells = survey()
    sample["psu"], sample["stratum"] = np.arange(len(sample)) % 7, np.arange(len(sample)) % 7 // 2
    replicates = [f"w{k}" for k in range(7)]
    for k, name in enumerate(replicates):
        sample[name] = sample["w"] * (sample["psu"] != k) * 7 / 6
    options = {
        "units": {"strata": "sex"},
        "clusters": {"psu": "psu"},
        "lonely": {"psu": "psu", "strata": "stratum", "lonely_psu": "centre"},
        "replicates": {"replicates": replicates, "replicate_method": "jackknife"},
    }[design]
    model = unit_model(sa.Design(sample, weight="w", **options), cells, method="pseudo")
    fit = quick_fit(model, 8)
    one, other = (
        each.estimates.select(area=[0, 1, 2, 3, 4]).aggregate("region").summary()["direct_se"]
        for each in (fit, reloaded(fit, data=False))
    )
    assert (one > 0).all()
    np.testing.assert_allclose(other, one, rtol=1e-10)


def test_without_data_the_file_holds_no_microdata(tmp_path):
    sample, cells = survey()
    fit = quick_fit(unit_model(sample.assign(name="Secret"), cells), 8)
    for data in (True, False):
        fit.save(tmp_path / "fit.nc", data=data)
        content = (tmp_path / "fit.nc").read_bytes()
        assert (b"Secret" in content) == (sample["y"].to_numpy()[:1].tobytes() in content) == data
    loaded = sa.load(tmp_path / "fit.nc")
    assert loaded.fingerprint == fit.fingerprint
    with refused("data=False"):
        loaded.domain("sex")


def test_a_files_formula_runs_only_if_trusted(reloaded):
    fit = quick_fit(unit_model(*survey(), "y ~ np.maximum(x, 0)"), 8)
    with refused("np.maximum", "trusted=True"):
        reloaded(fit).domain("sex")
    assert len(reloaded(fit, trusted=True).domain("sex")) == 2


def test_the_fingerprint_follows_the_data_alone(table):
    def fingerprint(data, **options):
        return quick_fit(area_model(data, **options), 4, 1).fingerprint

    assert fingerprint(table) == fingerprint(table.copy(), link="log")
    assert fingerprint(table) == fingerprint(pl.from_pandas(table))
    assert fingerprint(table) != fingerprint(table.assign(y=np.nextafter(table["y"], 1)))


def test_edits_to_the_users_table_after_the_model_is_made_are_not_saved(table):
    expected = quick_fit(area_model(table), 4, 1).fingerprint
    fit = quick_fit(area_model(table), 4, 1)
    table.loc[0, "y"] = 9
    assert fit.fingerprint == expected


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", ["area", "panel", "block", "benchmarked"])
def test_arviz_opens_the_file(kind, tmp_path):
    import arviz

    result = fit_of(kind)
    result.save(tmp_path / "fit.nc")
    data, estimates = arviz.from_netcdf(tmp_path / "fit.nc"), getattr(result, "estimates", result)
    back = sa.Estimates.from_arviz(data, "estimate", time=estimates.time)
    np.testing.assert_array_equal(back.draws, estimates.draws)
    assert back.areas.index.tolist() == estimates.areas.index.tolist()
    np.testing.assert_array_equal(data.observed_data["direct"], estimates.summary()["direct"])
    with xarray.open_dataset(tmp_path / "fit.nc", engine="h5netcdf") as root:
        assert (root.smallarea_format, root.smallarea_version) == (2, sa.__version__)
        assert root.seed == "1"
        assert root.attrs.get("data_fingerprint") == getattr(result, "fingerprint", None)


@pytest.mark.parametrize("name", ["a/b", "chain", "estimate", ".", "région 東京", "x" * 400])
def test_any_name_and_id_can_be_saved(name, reloaded):
    table = small_table(6).assign(id=["NA", "a\0b", "=1", "1", "é", "00"])
    model = sa.AreaModel("y ~ x", table.rename(columns={"id": name}), area=name, se="se")
    fit = quick_fit(model, 4, 1)
    pd.testing.assert_frame_equal(reloaded(fit).estimates.summary(), fit.estimates.summary())


def test_columns_keep_their_types(reloaded):
    import geopandas

    days = pd.DatetimeIndex(["2020-01-01", "2020-01-02", "2020-01-05"])
    areas = pd.DataFrame(
        {
            "category": pd.Categorical(["b", None, "a"], ["b", "a", "unused"], ordered=True),
            "nullable": pd.array([2**62 + 1, None, 3], "Int64"),
            "arrow": pd.array([0.5, None, 1], "double[pyarrow]"),
            "flag": pd.array([True, None, False], "boolean"),
            "day": days,
            "zoned": days.tz_localize("Europe/Paris"),
            "period": days.to_period("D"),
            "bins": pd.cut([1, 2, 3], 2),
            "mixed": [1, "1", (Decimal("1.5"), datetime.date(2020, 1, 1))],
            "shape": geopandas.points_from_xy([0, 1, 2], [0, 1, 2], crs=4326),
            7: np.float32([1, np.nan, np.inf]),
        },
        index=pd.MultiIndex.from_arrays([["01", "01", "02"], days], names=["id", "when"]),
    )
    estimates = sa.Estimates(np.random.default_rng(0).normal(size=(2, 5, 3)), areas, time="when")
    loaded = reloaded(estimates)
    pd.testing.assert_frame_equal(loaded.areas, areas)
    assert loaded.time == "when"


def test_unknown_objects_are_saved_as_text_with_a_warning(reloaded):
    estimates = sa.Estimates(np.ones((1, 4, 1)), pd.DataFrame({"odd": [range(3)]}))
    with pytest.warns(sa.DataWarning, match="'odd'"):
        assert reloaded(estimates).areas["odd"].tolist() == ["range(0, 3)"]


def test_an_open_file_gets_the_same_bytes(fit, tmp_path):
    fit.save(tmp_path / "named.nc")
    fit.save(buffer := io.BytesIO())
    with open(tmp_path / "open.nc", "wb") as file:
        fit.save(file)
    assert buffer.getvalue() == (tmp_path / "named.nc").read_bytes()
    assert buffer.getvalue() == (tmp_path / "open.nc").read_bytes()


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()


@given(
    st.recursive(
        SCALARS | st.dates() | st.binary(),
        lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(SCALARS, inner),
        max_leaves=8,
    )
)
def test_arguments_keep_their_values_and_types(value):
    import json

    sink = ArraySink()
    assert repr(decode(json.loads(json.dumps(encode(value, sink))), sink)) == repr(value)
