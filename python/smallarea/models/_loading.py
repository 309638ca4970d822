"""Opening what was saved, and making its model again when that is needed."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..common import (
    Floats,
    InputError,
    as_path,
    checks_are_current,
    in_python,
    option,
    recording,
    true_or_false,
    warn,
)
from ..data import only_safe_formulas
from ..fits import FITS, Eblup, Estimates
from ..io import CensusFile
from ..results import FitData, Recipe, Targets
from ..spec import Specification
from ..storage import SavedResult, Stored, blaming, decode, decode_estimates, decode_fit, read_file
from .areas._model import AreaModel
from .blocks._model import BlockModel
from .cells._model import CellModel
from .units._model import UnitModel

_MODELS: dict[str, Any] = {
    each.__name__: each for each in (AreaModel, BlockModel, CellModel, UnitModel)
}


def _build(recipe: Recipe) -> Any:
    arguments = dict(recipe.arguments)
    if recipe.call == "update":
        return _build(arguments.pop("previous"))._updated(**arguments)
    return _MODELS[recipe.call](**arguments)


def _are_close(ours: Floats, saved: Floats) -> bool:
    """Allows for the rounding of another processor."""
    if ours.shape != saved.shape:
        return False
    return bool(np.all(np.abs(ours - saved) <= 1e-6 * np.abs(saved).max(axis=(0, 1))))


def _explains(specification: Specification[Targets], fit: FitData) -> bool:
    """Whether the saved draws mean under this specification what they meant when they were made."""
    draws, predictor, companion = fit.draws, specification.predictor, specification.companion
    if draws is None or [*draws.layout.sizes.items()] != [*predictor.layout.sizes.items()]:
        return False
    if (companion and companion.predictor.layout) != (draws.companion and draws.companion.layout):
        return False
    if fit.digest != fit.provenance.origin:  # the user replaced its estimates before saving it
        return False
    first = draws.latent[:, :2]
    effects = predictor.effects(first)
    parameters = np.stack(list(predictor.parameters(first).values()), axis=-1)
    return _are_close(parameters, fit.parameters.draws[:, :2]) and all(
        name in effects and _are_close(effects[name][0], saved.draws[:, :2])
        for name, saved in fit.effects.items()
    )


def _saved_census(stored: Stored) -> CensusFile | None:
    """The census of a saved fit, if that is a file. The model's other arguments stay unread."""
    tree = stored.content.get("recipe")
    population = {} if tree is None else tree["recipe"][1].get("population", {})
    found = decode(population, stored) if "object" in population else None
    return found if isinstance(found, CensusFile) else None


def _moved_census(stored: Stored, place: str | os.PathLike[str]) -> CensusFile:
    if (census := _saved_census(stored)) is None:
        raise InputError(
            f"{in_python(option('census'))} says where a fit's census file has moved, and "
            f"{str(stored.path)!r} refers to none. Leave it out."
        )
    return census.moved_to(as_path(place, "census"))


def _found(census: CensusFile, folder: Path) -> CensusFile:
    """The census where it was, or else in the fit's folder. If in neither, reading it says so."""
    for place in (census.path, folder / str(census)):
        with suppress(InputError):
            return census.moved_to(place)
    return census


@dataclass(frozen=True, eq=False)
class _InFile:
    """The `Source` of a loaded fit. The model is read only when it is needed."""

    stored: Stored
    trusted: bool
    census: CensusFile | None = None  # where the user says that it is now

    @property
    def fingerprint(self) -> str:
        return str(self.stored.content["fingerprint"])

    @contextmanager
    def _rebuilding(self) -> Iterator[None]:
        """Warnings are silenced, since the fit holds them already."""
        token = checks_are_current.set(self.stored.format > 1)
        try:
            with nullcontext() if self.trusted else only_safe_formulas(), recording(silently=True):
                yield
        except InputError as error:
            if self.trusted or error.code != "unsafe formula":
                raise
            raise error.within(
                after=f"Or, if you trust whoever wrote {str(self.stored.path)!r}, open it with "
                "load(path, trusted=True)."
            ) from None
        finally:
            checks_are_current.reset(token)

    def recipe(self) -> Recipe | None:
        tree = self.stored.content["recipe"]
        with self._rebuilding(), blaming(self.stored.path):
            recipe = None if tree is None else cast(Recipe, decode(tree, self.stored))
        if recipe is not None and isinstance(
            census := recipe.arguments.get("population"), CensusFile
        ):
            census = self.census or _found(census, self.stored.path.parent)
            recipe = replace(recipe, arguments={**recipe.arguments, "population": census})
        if recipe is not None and isinstance(
            earlier := recipe.arguments.get("population"), SavedResult
        ):
            with blaming(self.stored.path):
                opened = _opened(replace(self.stored, content=earlier.content), self.trusted)
            recipe = replace(recipe, arguments={**recipe.arguments, "population": opened})
        if recipe is None or self.stored.format > 1:
            return recipe
        return replace(recipe, arguments={**recipe.arguments, **self._former_defaults(recipe)})

    def _former_defaults(self, recipe: Recipe) -> dict[str, Any]:
        """Defaults have changed since format 1, and a fit must keep the meaning that it had."""
        given = recipe.arguments
        if recipe.call == "CellModel":
            estimator = self.stored.content["estimator"]
            return {"within_cells": "mean", "enumerated": False, "estimator": estimator}
        if recipe.call == "UnitModel" and given.get("finite_population") is None:
            described = self.stored.content["provenance"]["model"]
            return {"finite_population": described.endswith(", finite)")}
        if recipe.call == "AreaModel" and given.get("variance_model") is not None:
            return {"family": "normal"}
        return {}

    @cached_property
    def _model(self) -> Any:
        if (recipe := self.recipe()) is None:
            raise InputError(
                f"This needs the model's data, and {str(self.stored.path)!r} was saved with "
                "data=False. Fit the model again."
            )
        with self._rebuilding():
            model = _build(recipe)
        if self.stored.format == 1 and isinstance(model, UnitModel):
            model._scales_all_weights = True
        return model

    def model(self) -> Any:
        return self._model

    def specified(self, fit: FitData) -> FitData:
        """Only a file without usable draws, as all are in format 1, needs sampling again."""
        model, (chains, draws, _) = self._model, fit.parameters.draws.shape
        with self._rebuilding():
            if fit.draws is not None and _explains(specification := model._specification(), fit):
                return replace(fit, specification=specification)
            again: FitData = model.fit(draws=draws, chains=chains, seed=fit.provenance.seed)._data
        if not _are_close(again.parameters.draws, fit.parameters.draws):
            warn(
                f"{str(self.stored.path)!r} does not hold this result, so its model was fitted "
                "again. Another version or processor gives other draws, so they do not add up "
                "exactly to the saved ones. Fit again, and take every figure from that fit."
            )
        return replace(again, calibration=fit.calibration)


def _opened(stored: Stored, trusted: bool, census: CensusFile | None = None) -> Any:
    if stored.content["kind"] == "estimates":
        return Estimates._copy_of(decode_estimates(stored.content["estimates"], stored))
    fit = decode_fit(stored, _InFile(stored, trusted, census))
    return FITS[fit.kind](fit) if fit.provenance.eblup is None else Eblup(fit)


def load(
    path: str | os.PathLike[str],
    *,
    trusted: bool = False,
    census: str | os.PathLike[str] | None = None,
) -> Any:
    """The `Fit`, of whichever kind, the `Eblup` or the `Estimates` that `save` wrote to a file.

    Parameters
    ----------
    path : path
    trusted : bool
        Whether the file's formulas may run any Python when its model is made again, as for
        `update` and `loo`. By default they may use columns and the transforms of job files.
    census : path, optional
        Where the fit's census file is now. Its contents must be the same. By default it is looked
        for where it was, and then beside `path`.
    """
    true_or_false("trusted", trusted)
    stored = read_file(as_path(path))
    with blaming(stored.path):
        moved = None if census is None else _moved_census(stored, census)
        if stored.content["kind"] == "tables":
            raise InputError(
                f"{str(stored.path)!r} holds one fit's summaries from a run, and no draws. Open "
                "the run's directory with Fits(directory)."
            )
        return _opened(stored, trusted, moved)
