"""Models take pandas, Polars and Arrow tables, and those that are read from files."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.block_support import block_model, block_tables, quick_fit
from tests.cell_support import cell_model, poll
from tests.support import area_model, refused, small_table
from tests.unit_support import survey, unit_model

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")

MODELS = {
    "area": (area_model, lambda: [small_table()]),
    "unit": (unit_model, survey),
    "block": (block_model, block_tables),
    "cell": (cell_model, poll),
}


@pytest.fixture(params=["polars", "arrow", "file"])
def convert(request, read):
    return {
        "polars": pl.from_pandas,
        "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
        "file": lambda table: read(table.to_csv(index=False)),
    }[request.param]


@pytest.mark.parametrize("kind", MODELS)
def test_models(kind, convert):
    model, tables = MODELS[kind]
    expected = quick_fit(model(*tables())).estimates
    found = quick_fit(model(*map(convert, tables()))).estimates
    assert list(found.areas.index) == list(expected.areas.index)
    np.testing.assert_array_equal(found.draws, expected.draws)


def test_a_design(convert):
    def means(sample):
        return sa.Design(sample, weight="w", strata="area").mean("y", by="area").table

    sample, _ = survey()
    pd.testing.assert_frame_equal(means(convert(sample)), means(sample))


def test_a_controlled_estimate_is_not_modelled(read):
    table = read("id,B01003_001E,B01003_001M\na,90,*****\nb,80,9\nc,70,8\nd,75,8\n")
    with refused("'B01003_001M' is zero", "'a'"):
        area_model(table, "B01003_001E ~ 1", moe="B01003_001M", moe_level=0.9)
