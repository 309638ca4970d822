import numpy as np
import pandas as pd
import pytest

import smallarea as sa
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


@pytest.fixture(scope="session")
def poll():
    """A cell model's fit and its respondents, of whom the first areas and the old have few."""
    rng, areas, ages = (
        np.random.default_rng(0),
        [f"a{k}" for k in range(8)],
        ["young", "mid", "old"],
    )
    sample = pd.DataFrame({"area": np.repeat(areas, np.arange(1, 9) * 10)})
    sample["age"] = rng.choice(ages, len(sample), p=[0.5, 0.46, 0.04])
    sample["yes"] = rng.binomial(1, 0.45, len(sample))
    cells = pd.MultiIndex.from_product([areas, ages], names=["area", "age"]).to_frame(index=False)
    population = cells.assign(people=5000.0 + 100 * np.arange(len(cells)))
    model = sa.CellModel("yes ~ age", sample, population, area="area", cells="age", size="people")
    return model.fit(draws=500, chains=2, seed=1), sample
