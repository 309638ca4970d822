"""A job's population where no one file holds it: raked to margins, or taken from an earlier fit."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from ..common import InputError, bare, explaining
from ..fits import CellFit, Estimates
from ..models import load as load_saved
from ..survey import population_from_margins
from ._labels import column_like
from ._tables import Files, extended, load
from ._values import Settings

POPULATION = "population.csv"
_RAKING_OPTIONS = "weight", "start_by", "rescale", "smooth"


def _with_one_spelling(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Gives numbers the text ids of another table, since a file without a "01" reads as numbers."""
    texts: dict[str, list[pd.Series]] = {}
    for table in tables:
        for name in table.columns:
            if table[name].dtype.kind == "O":
                texts.setdefault(name, []).append(table[name])

    def as_text(table: pd.DataFrame) -> pd.DataFrame:
        names = [name for name in table if name in texts and table[name].dtype.kind in "iuf"]
        return table.assign(**{n: column_like(table[n], pd.concat(texts[n])) for n in names})

    return [as_text(table) for table in tables]


def raked(settings: Settings, files: Files) -> pd.DataFrame:
    """The table that the margins under [population] give, with its joins and computed columns."""
    keys, model = settings["population"], settings["model"]
    sources = {f"margins[{place}]": each for place, each in enumerate(keys["margins"], 1)}
    sources |= {name: keys[name] for name in ("start", "areas") if name in keys}
    read = [load(source, f"population.{key}", files) for key, source in sources.items()]
    tables = dict(zip(sources, _with_one_spelling(read), strict=True))
    options = {name: keys[name] for name in _RAKING_OPTIONS if name in keys}
    start, areas = tables.pop("start", None), tables.pop("areas", None)
    with explaining("In [population]: "):
        table = population_from_margins(
            list(tables.values()),
            start,
            area=model["area"],
            cells=keys.get("cells", model.get("cells")),
            size=model["size"],
            areas=areas,
            **options,
        )
    return extended(table, table, keys | {"file": "the raked population"}, "population", files)


def earlier_result(settings: Settings, files: Files) -> CellFit | Estimates:
    """The saved fit or estimates whose people are this model's population."""
    key = "population.fit"
    path: Path = files.saved(settings["population"]["fit"], key)
    with explaining(f"In {bare(key)}: "):
        earlier = load_saved(path)
    if not isinstance(earlier, CellFit | Estimates):
        raise InputError(
            f"{bare(key)} names {str(path)!r}, which is not the fit of a cell model.",
            remedy="Name the fit.nc of a cell model's job that has output.save and save_data.",
        )
    return earlier


def table_of(earlier: CellFit | Estimates) -> pd.DataFrame:
    """The earlier result's areas and cells, to which the job's other files are matched."""
    if isinstance(earlier, CellFit):
        table: pd.DataFrame = earlier._data.source.model()._estimator.cells.whole
        return table
    levels = [name for name in earlier.areas.index.names if name not in earlier.areas]
    return earlier.areas.reset_index(levels)
