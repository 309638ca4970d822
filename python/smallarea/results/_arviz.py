"""Draws in ArviZ's layout."""

from __future__ import annotations

import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from ..common import FileError, ignoring
from ._estimates import EstimatesData
from ._provenance import Provenance

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # each array comes with its dimensions
_CACHE_VARIABLE = "XDG_CACHE_HOME"
_IMPORTING = threading.Lock()


@dataclass(frozen=True)
class Group:
    variables: Variables
    coordinates: Variables
    attributes: dict[str, str]


def arviz_groups(
    named: Mapping[str, EstimatesData], provenance: Provenance, spelling: Callable[[str], str] = str
) -> dict[str, Group]:
    """`named` begins with "estimate". `spelling` makes a name fit for its destination."""
    estimates, taken = named["estimate"], {"chain", "draw", "direct"}

    def unique(name: str) -> str:
        name = spelling(name)
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    chains, draws, _ = estimates.draws.shape
    coordinates: Variables = {
        "chain": (("chain",), np.arange(chains)),
        "draw": (("draw",), np.arange(draws)),
    }
    variables: Variables = {}
    for name, values in [(unique(name), values) for name, values in named.items()]:
        ids = values._ids
        dimension = unique("term" if name == "parameter" else "_".join(map(str, ids.names)))
        joined = ids.map(lambda key: ", ".join(map(str, key))) if ids.nlevels > 1 else ids
        coordinates[dimension] = (dimension,), joined.to_numpy()
        for k, level in enumerate(ids.names if ids.nlevels > 1 else []):
            labels = ids.get_level_values(k).to_numpy()
            coordinates[unique(f"{level} of {dimension}")] = (dimension,), labels
        variables[name] = ("chain", "draw", dimension), values.draws
    attributes = {"inference_library": "smallarea", "inference_library_version": provenance.version}
    if provenance.seed is not None:
        attributes["seed"] = str(provenance.seed)
    groups = {"posterior": Group(variables, coordinates, attributes)}
    if estimates._direct is not None:
        area = variables["estimate"][0][-1]
        observed: Variables = {"direct": ((area,), estimates._direct.values)}
        groups["observed_data"] = Group(observed, {area: coordinates[area]}, {})
    return groups


@contextmanager
def _temporary_cache() -> Iterator[None]:
    former = os.environ.get(_CACHE_VARIABLE)
    with tempfile.TemporaryDirectory(prefix="smallarea-") as folder:
        os.environ[_CACHE_VARIABLE] = folder
        try:
            yield
        finally:
            if former is None:
                del os.environ[_CACHE_VARIABLE]
            else:
                os.environ[_CACHE_VARIABLE] = former


def imported_arviz() -> Any:
    """As it loads, ArviZ writes the date of its daily notice in the user's cache, or fails."""
    with _IMPORTING, ignoring(FutureWarning, message=r"\s*ArviZ is undergoing"):
        with suppress(OSError, RuntimeError):  # The home is read-only, or there is none.
            return import_module("arviz")
        try:
            with _temporary_cache():
                return import_module("arviz")
        except (OSError, RuntimeError) as error:
            raise FileError(
                f"ArviZ cannot start without a folder for its cache ({error}).",
                remedy=f"Set the variable {_CACHE_VARIABLE} to a folder that can be written.",
            ) from None


def to_arviz(named: Mapping[str, EstimatesData], provenance: Provenance) -> Any:
    import xarray

    arviz = imported_arviz()
    groups = {
        name: xarray.Dataset(group.variables, group.coordinates, group.attributes)
        for name, group in arviz_groups(named, provenance).items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
