"""Files that earlier releases wrote open whole. Never edit or rewrite those in `saved`."""

import json

import numpy as np
import pytest

import smallarea as sa
from smallarea.storage._netcdf import FORMAT
from tests.block_support import block_tables
from tests.storage import kinds

FILES = sorted(kinds.SAVED.glob("*/*.nc"))
pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")


def test_every_format_has_a_file_of_every_kind():
    found = {(path.parent.name, path.stem) for path in FILES}
    assert found >= {(f"format-{k + 1}", kind) for k in range(FORMAT) for kind in kinds.KINDS}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_file_gives_the_figures_that_were_saved(path):
    tables = kinds.tables_of(sa.load(path))
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        found = kinds.as_json(tables[name])
        assert (found["ids"], found["rows"]) == (expected["ids"], expected["rows"])
        for column, values in expected["columns"].items():
            close = [pytest.approx(each) if isinstance(each, float) else each for each in values]
            assert found["columns"][column] == close, (name, column)


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
@pytest.mark.parametrize("folder", sorted({path.parent for path in FILES}), ids=lambda p: p.name)
def test_a_released_files_model_can_be_made_again(folder):
    for kind in ("unit", "cell"):
        assert sa.load(folder / f"{kind}.nc").domain("sex").areas.index.tolist() == ["f", "m"]
    for kind in ("area", "panel", "outcomes"):  # too short for cross-validation, but refitted first
        with pytest.raises(sa.InputError, match=r"[Cc]ross-validation"):
            sa.load(folder / f"{kind}.nc").loo()
    for kind, period in (("block", 2), ("update", 3)):
        new = block_tables(blocks=(1, 2))
        fit = sa.load(folder / f"{kind}.nc").update(*new, total=900, **kinds.SHORT)
        assert f"period {period}" in repr(fit)
        np.testing.assert_allclose(fit.level("state").draws.sum(axis=-1), 900)
