"""A model remembers its arguments and warnings, so that its fit can be saved and reported."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from ..common import recording
from ..data import COPIES_ON_WRITE
from ..results import Fit, Recipe

_Arguments = ParamSpec("_Arguments")
_Model = TypeVar("_Model", bound="Model")
_Fit = TypeVar("_Fit", bound=Fit)
_LONGEST_OPTION = 300


class Model:
    """What the four kinds of model have in common."""

    _recipe: Recipe
    _warnings: list[Warning]

    def _sign(self, fit: _Fit, raised: list[Warning]) -> _Fit:
        fit._made_from(self._recipe, _options(self._recipe), [*self._warnings, *raised])
        return fit


def snapshot(value: Any) -> Any:
    """A copy that the user's later edits do not reach."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.copy(deep=not COPIES_ON_WRITE)
    if isinstance(value, Mapping):
        return {key: snapshot(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))
    if isinstance(value, np.ndarray) or hasattr(value, "tocsr"):
        return value.copy()
    return value.clone() if hasattr(value, "clone") else value  # a Polars table


def _in_words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_in_words, value))
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_in_words(each)}" for key, each in value.items())
    shape = getattr(value, "shape", ())
    return f"a table of {shape[0]:,} rows" if shape else str(value)


def _options(recipe: Recipe) -> dict[str, str]:
    given = dict(recipe.arguments)
    options = _options(given.pop("previous")) if recipe.call == "update" else {}
    for name, value in (given.pop("changes", {}) | given).items():
        text = "" if value is None else _in_words(value)
        is_long = len(text) > _LONGEST_OPTION and name != "formula"
        options[name] = text[:_LONGEST_OPTION] + "..." if is_long else text
    return {name: text for name, text in options.items() if text}


def remembered(
    constructor: Callable[Concatenate[_Model, _Arguments], None],
) -> Callable[Concatenate[_Model, _Arguments], None]:
    positional = list(inspect.signature(constructor).parameters)[1:]
    call = constructor.__qualname__.split(".")[0]

    @wraps(constructor)
    def construct(self: _Model, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        kwargs.update({k: list(v) for k, v in kwargs.items() if isinstance(v, Iterator)})
        self._recipe = Recipe(call, dict(zip(positional, args, strict=False)) | kwargs)
        with recording() as self._warnings:
            constructor(self, *args, **kwargs)
        self._recipe = Recipe(call, snapshot(self._recipe.arguments))  # not what was too large

    return construct


def signed(
    fit: Callable[Concatenate[_Model, _Arguments], _Fit],
) -> Callable[Concatenate[_Model, _Arguments], _Fit]:
    @wraps(fit)
    def run(self: _Model, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Fit:
        with recording() as raised:
            result = fit(self, *args, **kwargs)
        return self._sign(result, raised)

    return run
