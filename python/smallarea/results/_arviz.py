"""Draws in ArviZ's layout."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._estimates import EstimatesData
from ._provenance import Provenance

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # each array comes with its dimensions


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


def to_arviz(named: Mapping[str, EstimatesData], provenance: Provenance) -> Any:
    import arviz
    import xarray

    groups = {
        name: xarray.Dataset(group.variables, group.coordinates, group.attributes)
        for name, group in arviz_groups(named, provenance).items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
