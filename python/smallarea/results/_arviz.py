"""Draws in ArviZ's layout."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._version import __version__
from ._estimates import Estimates


def to_arviz(
    estimates: Estimates, parameters: Estimates, further: Mapping[str, Estimates], seed: int
) -> Any:
    import arviz
    import xarray

    chains, draws, _ = estimates.draws.shape
    coordinates: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    named = {"estimate": estimates, "parameter": parameters, **further}
    variables = {}
    for name, values in named.items():
        ids = values.areas.index
        dimension = "term" if values is parameters else "_".join(map(str, ids.names))
        while dimension in coordinates or dimension in (*named, "direct"):
            dimension += "_"
        coordinates[dimension] = (
            ids.map(lambda key: ", ".join(map(str, key))) if ids.nlevels > 1 else ids
        ).to_numpy()
        for k, level in enumerate(ids.names if ids.nlevels > 1 else []):
            coordinates[f"{level} of {dimension}"] = dimension, ids.get_level_values(k).to_numpy()
        variables[name] = ("chain", "draw", dimension), values.draws
    attributes = {
        "inference_library": "smallarea",
        "inference_library_version": __version__,
        "seed": str(seed),
    }
    groups = {"posterior": xarray.Dataset(variables, coordinates, attributes)}
    if estimates._direct is not None:
        area = variables["estimate"][0][-1]
        observed = {"direct": (area, estimates._direct.values)}
        groups["observed_data"] = xarray.Dataset(observed, {area: coordinates[area]})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
