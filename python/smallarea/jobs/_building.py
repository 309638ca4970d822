"""Builds an indicator's model from its settings and its tables."""

from __future__ import annotations

import fnmatch
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from ..common import InputError, as_list, bare, recording, texts_in
from ..data import (
    TOTAL_ROWS,
    column,
    only_safe_formulas,
    pass_origin,
    split_formulas,
    subject_of,
    warn_of_totals,
)
from ..fits import Fit
from ..io import CensusFile
from ..models import AreaModel, BlockModel, CellModel, Model, Selection, SurveyEstimator, UnitModel
from ..spec import EFFECTS, BuiltIn, Effect, Priors
from ..survey import ERROR_COLUMNS, SmoothedVariance, ValueDependentVariance
from ._censuses import FIRST_ROWS, excerpt
from ._covariates import searched
from ._designs import Microdata, design_of, with_totals_read
from ._labels import as_periods, as_series, column_like, keyed_like, like
from ._mistakes import (
    formulas_of,
    refuse_controlled,
    refuse_total,
    require_plain_meaning,
)
from ._populations import earlier_result, raked, table_of
from ._tables import MAP_SUFFIXES, Files, load
from ._values import Settings

_CLASSES: dict[str, Any] = EFFECTS | {
    each.__name__: each for each in (SmoothedVariance, ValueDependentVariance)
}
_LABEL_COLUMNS = ("name", "NAME", "Name")  # Messages describe ids with these columns.


def _made(table: Settings) -> Any:
    return _CLASSES[table["type"]](**{k: each for k, each in table.items() if k != "type"})


def _for_each(make: Callable[[Any], Any], given: Any) -> Any:
    """Makes one object for all outcomes, or a list of them in the outcomes' order."""
    if isinstance(given, list):
        return make(given[0]) if len(given) == 1 else list(map(make, given))
    return make(given)


def shapes_of(file: str, key: str, ids: pd.Series, files: Files) -> Any:
    """Reads a map's polygons, with the column that has the same name as `ids`."""
    shapes = files.map(file, key)
    matched = column_like(
        column(shapes, ids.name, f"{bare(key)} needs the areas' ids, and so"), ids
    )
    return shapes[[shapes.geometry.name]].assign(**{str(ids.name): matched})


def _graph(source: Settings, key: str, ids: pd.Series, files: Files) -> Any:
    if source["file"].lower().endswith(MAP_SUFFIXES):
        if len(source) > 1:
            raise InputError(f"{key} is a map, which takes no reading options. Leave them out.")
        return shapes_of(source["file"], key, ids, files)
    edges = load(source, key, files)
    ends = [name for name in edges.columns if name != "weight"]
    # An area that only the graph has must get one type in both columns.
    known = [*(each for name in ends for each in edges[name].tolist()), *ids.tolist()]
    return edges.assign(
        **{name: pd.Series(like(edges[name], known), dtype=object) for name in ends}
    )


def _effect(
    effect: Settings, key: str, table: pd.DataFrame, sample: pd.DataFrame, files: Files
) -> Effect:
    if "level" in effect and isinstance(name := effect["column"], str):
        effect = effect | {"level": like([effect["level"]], column(sample, name, key))[0]}
    if "graph" in effect:
        ids = column(table, effect["column"], f"{key}.column")
        effect = effect | {"graph": _graph(effect["graph"], f"{key}.graph", ids, files)}
        if isinstance(effect.get("islands"), list):
            effect["islands"] = like(effect["islands"], ids)
    made: Effect = _made(effect)
    return made


def _covariance(source: Settings, ids: pd.Series, files: Files) -> pd.DataFrame:
    table = load(source, "model.covariance", files)
    rows, matrix = like(table.iloc[:, 0], ids), table.iloc[:, 1:]
    return matrix.set_axis(rows).set_axis(like(matrix.columns, ids), axis=1)


def _at_gap(correlations: list[float], gap: float) -> float:
    if gap % 1:
        raise InputError(
            f"A list in model.error_correlation is for gaps of 1, 2 and so on, and two "
            f"periods are {gap:g} apart. Number the periods, or give one correlation."
        )
    return correlations[int(gap) - 1] if gap <= len(correlations) else 0


def _correlation(given: Any) -> Any:
    if isinstance(given, dict):
        return {level: _correlation(each) for level, each in given.items()}
    return partial(_at_gap, given) if isinstance(given, list) else given


def _built_in(request: Settings, blocks: pd.DataFrame) -> BuiltIn:
    if isinstance(totals := request.get("totals"), dict):
        names = as_list(request.get("by", []))
        known = {name: column(blocks, name, "model.built_in") for name in names}
        request = request | {"totals": as_series(totals, known, "model.built_in.totals")}
    return BuiltIn(**request)


def _model_arguments(
    model: Settings, table: pd.DataFrame, sample: pd.DataFrame, files: Files
) -> Settings:
    """Turns the keys of [model] into a model's arguments. `table` has every area or block."""

    def ids(level: int) -> pd.Series:
        if "area" in model:
            return column(table, model["area"], "model.area")
        return column(table, model["levels"][level], "model.levels")

    def effects(listed: list[Settings]) -> list[Effect]:
        keyed = {f"model.effects[{place}]": each for place, each in enumerate(listed, 1)}
        return [_effect(each, key, table, sample, files) for key, each in keyed.items()]

    converters: dict[str, Callable[[Any], Any]] = {
        "effects": effects,
        "priors": partial(_for_each, lambda priors: Priors(**priors)),
        "variance_model": partial(_for_each, _made),
        "covariance": lambda source: _covariance(source, ids(-1), files),
        "error_correlation": _correlation,
        "total": lambda total: keyed_like(total, ids(0)),
        "built_in": lambda listed: [_built_in(each, table) for each in listed],
        "weight_term": lambda term: None if term == "none" else term,
    }
    return {
        name: converters[name](value) if name in converters else value
        for name, value in model.items()
        if name not in ("type", "stepwise")
    }


@dataclass(frozen=True)
class Built:
    model: Model[Fit]
    # If the direct estimates come from microdata, this makes the same ones for groups of areas.
    survey: SurveyEstimator | None = None
    selection: Selection[Model[Fit]] | None = None  # If there was a search, `model` is its choice.
    population: pd.DataFrame | None = None  # A unit or cell model's is kept, if it was raked.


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
    column(
        sample, area, f"{bare('model.levels' if is_block else 'model.area')}, for the microdata,"
    )
    column(sample, outcome, f"{bare('model.formula')}, for the microdata,")
    if "time" in options:
        column(sample, options["time"], f"{bare('model.time')}, for the microdata,")
    kind = options.get("kind", "total")  # Only a model of totals may leave it unstated.
    microdata = Microdata(sample, settings["design"], outcome, area, options.get("time"), kind)
    options["covariance"] = settings["design"].get("covariance", "auto")
    build = (
        partial(BlockModel.from_direct, blocks=population)
        if is_block
        else partial(AreaModel.from_direct, data=population)
    )
    return Built(
        build(formula, direct=microdata.by(microdata.ids), **options), microdata.estimate_groups
    )


def _numbers_beside_text(sample: pd.DataFrame, population: pd.DataFrame) -> list[str]:
    shared = sample.columns.intersection(population.columns)
    return [n for n in shared if sample[n].dtype.kind in "iuf" and population[n].dtype.kind == "O"]


def _with_ids_like(sample: pd.DataFrame, population: pd.DataFrame) -> pd.DataFrame:
    """Gives the sample the population's text ids. Without an id like "01", it read as numbers."""
    for name in _numbers_beside_text(sample, population):
        matched = column_like(sample[name], population[name])
        if matched.dropna().isin(population[name]).all():
            sample = sample.assign(**{name: matched})
    return sample


def _mentioned(table: pd.DataFrame, settings: Settings, also: Collection[str]) -> pd.DataFrame:
    """Keeps the columns whose names occur anywhere in the indicator's settings.

    Hundreds of other indicators' columns would slow its fit, and a change in any of them would
    make its results stale.
    """
    titles = "model", "design", "poverty", "benchmark", "output", "compare", "public_report"
    calibrated = settings.get("design", {}).get("calibrate", {}).get("totals", {})
    texts = texts_in([settings.get(title) for title in titles])
    text = "\n".join([*texts, *calibrated, *_LABEL_COLUMNS])
    pattern = str(settings.get("design", {}).get("replicates"))
    kept = [n for n in table.columns if n in text or n in also or fnmatch.fnmatchcase(n, pattern)]
    # The model notices errors that belong to another estimate only if it can see both pairs.
    errors = texts_in([settings["model"].get(key) for key in ERROR_COLUMNS])
    subjects = {subject_of(name) for name in kept} - {""}
    if {subject_of(name) for name in errors} - {""}:
        kept = [name for name in table.columns if name in kept or subject_of(name) in subjects]
    return table[kept]


def _periods(model: Settings) -> set[str | None]:
    series = [each for each in model.get("effects", []) if EFFECTS[each["type"]]._is_temporal]
    return {model.get("time"), *(each.get("time", each["column"]) for each in series)} - {
        model.get("area"),
        None,
    }


def _table(
    settings: Settings, section: str, files: Files, *, whole: bool, also: Collection[str] = ()
) -> pd.DataFrame:
    source, names = settings[section], _periods(settings["model"])
    read = raked(settings, files) if "margins" in source else load(source, section, files)
    table = read.copy(deep=False)
    table.attrs = {}  # Otherwise pandas would copy the reader's notes in every operation.
    table = table if whole else _mentioned(table, settings, also)
    periods = {name: as_periods(table[name]) for name in table.columns if name in names}
    return pass_origin(read, table.assign(**periods))


def _survey_and_census(
    settings: Settings, files: Files, whole: bool
) -> tuple[pd.DataFrame, pd.DataFrame, CensusFile | None]:
    """Reads a poverty map's tables. If the census is streamed, an excerpt stands for its table.

    A saved fit can be asked for any column of the census, so all of those are kept in both tables.
    """
    model = settings["model"]
    census = files.census(settings["population"], "population")
    first = pd.DataFrame() if census is None else census.preview(FIRST_ROWS)
    has_periods_as_text = any(first[n].dtype.kind == "O" for n in first if n in _periods(model))
    if census is None or has_periods_as_text:
        table = _table(settings, "population", files, whole=True)
        return _table(settings, "data", files, whole=whole, also=set(table.columns)), table, None
    data = _table(settings, "data", files, whole=whole, also=set(first.columns))
    on_graphs = [each["column"] for each in model.get("effects", []) if "graph" in each]
    unlike = _numbers_beside_text(_mentioned(data, settings, ()), first)
    names = [name for name in first.columns if name in (*on_graphs, *unlike)]
    return data, excerpt(census, first, names), census


def _built(settings: Settings, files: Files, whole: bool) -> Built:
    model, population, census, earlier = settings["model"], None, None, None
    if "poverty" in settings:
        data, population, census = _survey_and_census(settings, files, whole)
    else:
        data = _table(settings, "data", files, whole=whole)
        if "fit" in settings.get("population", {}):
            earlier = earlier_result(settings, files)
            population = table_of(earlier)
        elif "population" in settings:
            # A saved cell fit may be a later job's population, and that may need any column.
            is_saved = model["type"] == "cell" and settings["output"].get("save_data", False)
            population = _table(settings, "population", files, whole=whole or is_saved)
    if population is not None:
        data = _with_ids_like(data, population)
    for formula in formulas_of(model):
        require_plain_meaning(formula, [data] if population is None else [data, population])
    refuse_controlled(model, data)
    options = _model_arguments(model, data if population is None else population, data, files)
    if model["type"] == "block":
        options["domains"] = settings["output"].get("domains", [])
    if model["type"] == "unit":
        design = design_of(data, settings["design"])
        of_units = UnitModel(design=design, population=census or population, **options)
        return Built(of_units, population=population)
    if model["type"] == "cell":
        sample = design_of(data, settings["design"]) if "design" in settings else data
        given = population if earlier is None else earlier
        return Built(CellModel(sample=sample, population=given, **options), population=population)
    if "design" in settings:
        return _from_microdata(settings, data, population, options)
    if model["type"] == "block":
        return Built(BlockModel(blocks=population, direct=data, **options))
    refuse_total(data, model["area"], settings["output"].get("label"))
    with recording() as raised:
        built = Built(AreaModel(data=data, **options))
    if not any(getattr(each, "code", "") == TOTAL_ROWS for each in raised):
        # A column that the model does not use, such as the areas' names, may still show a total.
        ids = [model[key] for key in ("area", "time") if key in model]
        warn_of_totals(load(settings["data"], "data", files).set_index(ids), model.get("size"))
    return built


def build(settings: Settings, files: Files, *, whole: bool = False) -> Built:
    """Builds the model. With `whole`, its tables keep the columns that it does not name."""
    with only_safe_formulas(), recording(silently=True) as raised:
        built = _built(with_totals_read(settings, files), files, whole)
        if "stepwise" in settings["model"]:
            selection = searched(built.model, settings)
            built = replace(built, model=selection.model, selection=selection)
    # The warnings from reading the files must reach the verdict and the report too.
    built.model._warnings = list({str(each): each for each in raised}.values())
    return built
