import pandas as pd
import pytest

from smallarea.reporting.figures import _report
from tests.block_support import block_model, block_tables
from tests.support import area_model, small_table


@pytest.fixture
def no_pictures(monkeypatch):
    """They take nearly all of a report's time."""
    monkeypatch.setattr(_report, "gallery", lambda context, geometry: [])


@pytest.fixture(scope="session")
def block_fit():
    return block_model(*block_tables(3, 4, 3)).fit(draws=400, chains=2, seed=1)


@pytest.fixture(scope="session")
def panel_fit():
    """Six areas in two years, with outcomes in different units."""
    table = pd.concat([small_table(6, k).assign(year=2020 + k) for k in (1, 0)], ignore_index=True)
    table = table.assign(z=1000 * table["y"][::-1].to_numpy(), z_se=40.0)
    options = {"se": ["se", "z_se"], "time": "year", "size": "pop", "kind": "mean"}
    return area_model(table, "y + z ~ x", **options).fit(chains=2, seed=1)
