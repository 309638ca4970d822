"""Saving a fit, estimates, or plain tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..common import Destination, __version__, true_or_false, warn
from ..data import listing
from ..results import BlockFit, CellFit, Estimates, Fit, Provenance, UnitFit, arviz_groups
from ._arguments import encode
from ._arrays import ArraySink, Tree
from ._blocks import encode_blocks
from ._estimates import encode_estimates, encode_provenance
from ._writing import netcdf_name, write_file


def _write(
    path: Destination,
    content: Tree,
    sink: ArraySink,
    named: Mapping[str, Estimates],
    provenance: Provenance,
) -> None:
    if sink.as_text:
        warn(
            f"Column {listing(dict.fromkeys(sink.as_text))} holds objects that a file cannot, and "
            "is saved as their text."
        )
    facts = {
        "smallarea_version": __version__,
        "model": provenance.model,
        "seed": provenance.seed,
        "data_fingerprint": content.get("fingerprint"),
    }
    attributes = {name: str(fact) for name, fact in facts.items() if fact is not None}
    write_file(path, content, sink, arviz_groups(named, provenance, netcdf_name), attributes)


def _of_its_kind(fit: Fit, sink: ArraySink) -> Tree:
    if isinstance(fit, BlockFit):
        return {"kind": "block", "blocks": encode_blocks(fit._source, fit.blocks.areas, sink)}
    tree: Tree = {"kind": "area", "estimates": encode_estimates(fit.estimates, sink)}
    if isinstance(fit, UnitFit):
        functions = encode(fit.functions, sink)
        tree |= {"kind": "unit", "functions": functions, "treatment": fit.covariance_treatment}
    if isinstance(fit, CellFit):
        tree |= {"kind": "cell", "estimator": fit.estimator, "counted": fit.counted}
    return tree


def save_fit(fit: Fit, path: Destination, data: Any) -> None:
    true_or_false("data", data)
    sink = ArraySink()
    content = _of_its_kind(fit, sink) | {
        "provenance": encode_provenance(fit._provenance),
        "fingerprint": fit.fingerprint,
        "parameters": encode_estimates(fit.parameters, sink),
        "effects": [[name, encode_estimates(each, sink)] for name, each in fit.effects.items()],
        "sampler": encode(fit._sampler, sink),
        "checks": encode(vars(fit._checks), sink),
        "recipe": encode(fit._recipe(), sink) if data and fit._recipe else None,
    }
    named = {"estimate": fit.estimates, "parameter": fit.parameters, **fit._further_draws()}
    _write(path, content, sink, named, fit._provenance)


def save_estimates(estimates: Estimates, path: Destination) -> None:
    sink = ArraySink()
    content = {"kind": "estimates", "estimates": encode_estimates(estimates, sink)}
    _write(path, content, sink, {"estimate": estimates}, estimates._provenance)


def save_tables(tables: Mapping[str, pd.DataFrame], path: Destination) -> None:
    sink = ArraySink()
    content = {"kind": "tables", "tables": encode(tables, sink)}
    write_file(path, content, sink, {}, {"smallarea_version": __version__})
