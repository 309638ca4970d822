"""The keys of [model] that stand for objects, as the arguments that the models take."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from ..common import InputError
from ..data import column
from ..models import BuiltIn
from ..spec import AR1, BYM2, IID, SAR, Effect, Priors, RandomWalk
from ..survey import SmoothedVariance, ValueDependentVariance
from ._files import MAP_SUFFIXES, Files
from ._labels import column_like, like
from ._tables import load
from ._targets import as_series, keyed_like
from ._values import Settings

_CLASSES: dict[str, Any] = {
    each.__name__: each
    for each in (IID, BYM2, SAR, AR1, RandomWalk, SmoothedVariance, ValueDependentVariance)
}


def _made(table: Settings) -> Any:
    return _CLASSES[table["type"]](**{k: each for k, each in table.items() if k != "type"})


def _for_each(make: Callable[[Any], Any], given: Any) -> Any:
    """One for all outcomes, or a list in their order."""
    if isinstance(given, list):
        return make(given[0]) if len(given) == 1 else list(map(make, given))
    return make(given)


def shapes_of(file: str, key: str, ids: pd.Series, files: Files) -> Any:
    """A map's polygons, with the column that is named like the `ids`."""
    shapes = files.map(file, key)
    matched = column_like(column(shapes, ids.name, f"{key} needs the areas' ids, and so"), ids)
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


def _effect(effect: Settings, key: str, table: pd.DataFrame, files: Files) -> Effect:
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
            f"A list in model.error_correlation is for gaps of 1, 2 and so on, and two periods are "
            f"{gap:g} apart. Number the periods, or give one correlation."
        )
    return correlations[int(gap) - 1] if gap <= len(correlations) else 0


def _correlation(given: Any) -> Any:
    if isinstance(given, dict):
        return {level: _correlation(each) for level, each in given.items()}
    return partial(_at_gap, given) if isinstance(given, list) else given


def _built_in(request: Settings, blocks: pd.DataFrame) -> BuiltIn:
    if isinstance(totals := request.get("totals"), dict):
        by = request.get("by", [])
        names = [by] if isinstance(by, str) else by
        known = {name: column(blocks, name, "model.built_in") for name in names}
        request = request | {"totals": as_series(totals, known, "model.built_in.totals")}
    return BuiltIn(**request)


def model_arguments(model: Settings, table: pd.DataFrame, files: Files) -> Settings:
    """`table` is the one that has every area or block."""

    def ids(level: int) -> pd.Series:
        if "area" in model:
            return column(table, model["area"], "model.area")
        return column(table, model["levels"][level], "model.levels")

    def effects(listed: list[Settings]) -> list[Effect]:
        keyed = {f"model.effects[{place}]": each for place, each in enumerate(listed, 1)}
        return [_effect(each, key, table, files) for key, each in keyed.items()]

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
        if name != "type"
    }
