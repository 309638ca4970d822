"""A loaded fit predicts from the draws that it stored. Only format 1 is sampled again."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea import _core
from tests.block_support import block_model, block_tables, quick_fit
from tests.cell_support import cell_model, poll
from tests.storage import kinds
from tests.support import area_model, small_table
from tests.unit_support import survey, unit_model

pytestmark = pytest.mark.filterwarnings(
    "ignore::smallarea.ConvergenceWarning", "ignore::FutureWarning"
)


@pytest.fixture
def loaded_without_a_sampler(tmp_path, monkeypatch):
    def save_and_load(fit):
        fit.save(tmp_path / "first.nc")
        sa.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
        monkeypatch.delattr(_core, "Sampler")
        return sa.load(tmp_path / "second.nc")

    return save_and_load


@pytest.mark.parametrize(
    "options",
    [
        {"finite_population": True},
        {"method": "pseudo", "effects": [sa.IID("area", slope="x")]},
        {"family": "bernoulli", "collapse": 30},
        {"family": "bernoulli", "method": "unweighted", "unit_effect": True},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_a_unit_fit_predicts_the_same(options, loaded_without_a_sampler):
    fit = quick_fit(unit_model(*survey(binary="family" in options), **options), 60)
    loaded = loaded_without_a_sampler(fit)
    np.testing.assert_array_equal(loaded.domain("sex").draws, fit.domain("sex").draws)
    np.testing.assert_array_equal(loaded.units.draws, fit.units.draws)
    pd.testing.assert_frame_equal(loaded.loo().pointwise, fit.loo().pointwise)


@pytest.mark.parametrize("estimator", ["mrp", "synthetic", "bias_corrected"])
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_a_cell_fit_predicts_the_same(estimator, loaded_without_a_sampler):
    fit = quick_fit(cell_model(*poll(), weight="w", estimator=estimator), 60)
    loaded = loaded_without_a_sampler(fit)
    np.testing.assert_array_equal(loaded.domain("sex").draws, fit.domain("sex").draws)


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_a_block_fit_is_cross_validated_the_same(loaded_without_a_sampler):
    fit = quick_fit(block_model(*block_tables()), 60)
    pd.testing.assert_frame_equal(
        loaded_without_a_sampler(fit).loo().pointwise, fit.loo().pointwise
    )


def test_a_file_of_format_1_says_that_its_domains_come_from_another_run():
    loaded = sa.load(kinds.SAVED / "format-1" / "cell.nc")
    loaded.parameters = sa.Estimates(loaded.parameters.draws + 0.01, loaded.parameters.areas)
    loaded._data = loaded._as_held()
    with pytest.warns(sa.DataWarning, match="fitted again"):
        loaded.domain("sex")


def test_a_file_of_format_1_is_saved_as_format_2_with_nothing_lost(tmp_path):
    for kind in kinds.KINDS:
        old = sa.load(kinds.SAVED / "format-1" / f"{kind}.nc")
        old.save(tmp_path / "new.nc")
        found = kinds.tables_of(sa.load(tmp_path / "new.nc"))
        for name, table in kinds.tables_of(old).items():
            pd.testing.assert_frame_equal(found[name], table, obj=f"{kind}: {name}")


def test_a_fits_draws_are_freed_without_the_collector():
    gc.disable()
    try:
        fit = quick_fit(area_model(small_table()), 60)
        fit.verdict()
        draws = weakref.ref(fit.estimates.draws)
        del fit
        assert draws() is None
    finally:
        gc.enable()
