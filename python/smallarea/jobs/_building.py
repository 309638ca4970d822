"""From an indicator's settings to its model."""

from __future__ import annotations

import fnmatch
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, recording
from ..data import Grouping, column, is_blank, listing, only_safe_formulas, split_formulas
from ..models import AreaModel, BlockModel, CellModel, Model, UnitModel
from ..survey import Design, DomainEstimates
from ._arguments import model_arguments
from ._capturing import captured
from ._files import Files
from ._formulas import formulas_of, require_plain_meaning
from ._labels import as_periods, column_like, like
from ._margins import refuse_controlled, warn_of_contrary_names
from ._rules import OF_DIRECT_ESTIMATES
from ._stand_ins import SurveyEstimator
from ._tables import load
from ._totals_row import refuse_total
from ._values import Settings

_GROUP = "the benchmark's group"
_NAMES = ("name", "NAME", "Name")  # with which messages describe ids


@dataclass(frozen=True)
class Built:
    model: Model
    # For a model of a design's direct estimates: the same estimator, for groups of areas.
    survey: SurveyEstimator | None = None


def _design(sample: pd.DataFrame, keys: Settings) -> Design:
    options = {name: each for name, each in keys.items() if name not in OF_DIRECT_ESTIMATES}
    if isinstance(pattern := options.get("replicates"), str):
        names = [name for name in sample.columns if name != options.get("weight")]
        options["replicates"] = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
        if not options["replicates"]:
            raise InputError(
                f"design.replicates is {pattern!r}, which fits no column. Give a list, or a "
                'pattern such as "repwt*".'
            )
    return Design(sample, **options)


@dataclass(frozen=True)
class _Microdata:
    sample: pd.DataFrame
    keys: Settings  # of [design]
    outcome: str
    area: str
    kind: str

    def by(self, name: str, **added: Any) -> DomainEstimates:
        sample = self.sample.assign(**added)
        if "value" in self.keys:
            values = column(sample, self.outcome, "model.formula")
            (value,) = like([self.keys["value"]], values)
            is_counted = np.array(values.astype(object).isin([value]))
            if not is_counted.any():
                raise InputError(
                    f"design.value is {value!r}, which column {self.outcome!r} never is. It has "
                    f"{listing(values.dropna().unique())}."
                )
            sample[self.outcome] = np.where(is_blank(values), np.nan, is_counted)
        design = _design(sample, self.keys)
        if "denominator" in self.keys:
            return design.ratio(self.outcome, self.keys["denominator"], name)
        return (design.total if self.kind == "total" else design.mean)(self.outcome, name)

    def of_groups(self, areas: pd.Index, groups: Grouping) -> Floats:
        code = dict(zip(areas.tolist(), groups.codes.tolist(), strict=True))
        codes = self.sample[self.area].astype(object).map(code).astype(float)
        # The model's own direct estimates gave the same warnings.
        table = captured(lambda: self.by(_GROUP, **{_GROUP: codes}))[0].table
        return np.array(table["estimate"].reindex(np.arange(len(groups), dtype=float)), float)


def _from_microdata(
    settings: Settings, sample: pd.DataFrame, population: Any, options: Settings
) -> Built:
    formula, is_block = options.pop("formula"), settings["model"]["type"] == "block"
    outcome, *others = split_formulas(formula)
    if others or not isinstance(formula, str):
        raise InputError(
            "A model of microdata takes one formula, of one outcome. List others as [[indicators]]."
        )
    area = options["levels"][-1] if is_block else options.pop("area")
    column(sample, area, f"model.{'levels' if is_block else 'area'}, for the microdata,")
    column(sample, outcome, "model.formula, for the microdata,")
    kind = options.get("kind", "total")  # it is stated for any model but one of totals
    microdata = _Microdata(sample, settings["design"], outcome, area, kind)
    options["covariance"] = settings["design"].get("covariance", "auto")
    build = (
        partial(BlockModel.from_direct, blocks=population)
        if is_block
        else partial(AreaModel.from_direct, data=population)
    )
    return Built(build(formula, direct=microdata.by(area), **options), microdata.of_groups)


def _with_ids_like(sample: pd.DataFrame, population: pd.DataFrame) -> pd.DataFrame:
    """A sample that lacks the area "01" has had its others read as numbers."""
    for name in sample.columns.intersection(population.columns):
        if sample[name].dtype.kind in "iuf" and population[name].dtype.kind == "O":
            matched = column_like(sample[name], population[name])
            if matched.dropna().isin(population[name]).all():
                sample = sample.assign(**{name: matched})
    return sample


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)
    elif isinstance(value, str):
        yield value


def _mentioned(table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Only the columns that the indicator may use, and perhaps some whose names lie in theirs.

    Hundreds of other indicators' would slow its fit, and a change in any would make it stale.
    """
    sections = [settings.get(title) for title in ("model", "design", "benchmark", "output")]
    text = "\n".join([*_texts(sections), *_NAMES])
    pattern = str(settings.get("design", {}).get("replicates"))
    return table[[n for n in table.columns if n in text or fnmatch.fnmatchcase(n, pattern)]]


def _table(settings: Settings, section: str, files: Files, *, whole: bool) -> pd.DataFrame:
    table, model = load(settings[section], section, files), settings["model"]
    table.attrs = {}  # pandas would copy the reader's notes in every operation
    table = table if whole else _mentioned(table, settings)
    series = [each for each in model.get("effects", []) if each["type"] in ("AR1", "RandomWalk")]
    names = {model.get("time"), *(each["column"] for each in series)} - {model.get("area")}
    return table.assign(
        **{name: as_periods(table[name]) for name in table.columns if name in names}
    )


def _built(settings: Settings, files: Files, whole: bool) -> Built:
    model, population = settings["model"], None
    data = _table(settings, "data", files, whole=whole)
    if "population" in settings:
        population = _table(settings, "population", files, whole=whole)
        data = _with_ids_like(data, population)
    for formula in formulas_of(model):
        require_plain_meaning(formula, [data] if population is None else [data, population])
    warn_of_contrary_names(model)
    refuse_controlled(model, data)
    options = model_arguments(model, data if population is None else population, files)
    if model["type"] == "block":
        options["domains"] = settings["output"].get("domains", [])
    if model["type"] == "unit":
        design = _design(data, settings["design"])
        return Built(UnitModel(design=design, population=population, **options))
    if model["type"] == "cell":
        return Built(CellModel(sample=data, population=population, **options))
    if "design" in settings:
        return _from_microdata(settings, data, population, options)
    if model["type"] == "block":
        return Built(BlockModel(blocks=population, direct=data, **options))
    refuse_total(data, model["area"], settings["output"].get("label"))
    return Built(AreaModel(data=data, **options))


def build(settings: Settings, files: Files, *, whole: bool = False) -> Built:
    """With `whole`, the tables keep the columns that the indicator does not name."""
    with only_safe_formulas(), recording(silently=True) as raised:
        built = _built(settings, files, whole)
    # So that what reading the files warned of reaches the verdict and the report too.
    built.model._warnings = list({str(each): each for each in raised}.values())
    return built
