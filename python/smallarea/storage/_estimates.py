"""Estimates, with their direct estimates and their origin, as JSON and arrays."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from ..common import ConvergenceWarning, DataWarning
from ..data import Panel
from ..results import DirectEstimates, Estimates, IndependentSum, Provenance, TargetRow, TargetTable
from ..survey import Factored
from ._arguments import decode, encode
from ._arrays import ArraySink, ArraySource, Tree

_WARNINGS = {each.__name__: each for each in (ConvergenceWarning, DataWarning)}


def encode_provenance(provenance: Provenance) -> Tree:
    return {
        "model": provenance.model,
        "options": dict(provenance.options),
        "seed": provenance.seed,
        "version": provenance.version,
        "warnings": [[type(each).__name__, str(each)] for each in provenance.warnings],
        "benchmarks": provenance.benchmarks,
        "targets": [[each.by, each.count, each.rows] for each in provenance.targets],
        "origin": provenance.origin,
    }


def decode_provenance(tree: Tree) -> Provenance:
    warnings = tuple(_WARNINGS[kind](message) for kind, message in tree["warnings"])
    return Provenance(
        tree["model"],
        tree["options"],
        tree["seed"],
        tree["version"],
        warnings,
        tuple(tree["benchmarks"]),
        tuple(
            TargetTable(by, count, tuple(TargetRow(*row) for row in rows))
            for by, count, rows in tree.get("targets", [])
        ),
        tree.get("origin"),
    )


def _encode_covariance(covariance: Any, sink: ArraySink) -> Tree:
    if isinstance(covariance, IndependentSum):
        return {"sum": [_encode_covariance(term, sink) for term in covariance.terms]}
    if hasattr(covariance, "factored"):
        return {"factored": encode(vars(covariance.factored()), sink)}
    return encode(covariance, sink)


def _decode_covariance(tree: Tree, source: ArraySource) -> Any:
    if "sum" in tree:
        return IndependentSum([_decode_covariance(term, source) for term in tree["sum"]])
    if "factored" in tree:
        return Factored(**decode(tree["factored"], source))
    return decode(tree, source)


def _encode_direct(direct: DirectEstimates, sink: ArraySink) -> Tree:
    return {
        "values": sink.add(direct.values),
        "covariance": _encode_covariance(direct.covariance, sink),
        "modelled_covariance": _encode_covariance(direct.modelled_covariance, sink),
        "partly_sampled": encode(direct.partly_sampled, sink),
    }


def _decode_direct(tree: Tree, source: ArraySource) -> DirectEstimates:
    return DirectEstimates(
        source.array(tree["values"]),
        _decode_covariance(tree["covariance"], source),
        _decode_covariance(tree["modelled_covariance"], source),
        decode(tree["partly_sampled"], source) if "partly_sampled" in tree else None,
    )


def encode_estimates(estimates: Estimates, sink: ArraySink) -> Tree:
    parts = {
        "draws": estimates._posterior,
        "areas": estimates.areas,
        "kind": estimates._kind,
        "size": estimates._size,
        "limits": estimates._limits,
        "original": estimates._original,
        "moved_to": estimates._moved_to,
        "shares": estimates._shares,
    }
    return {
        "parts": encode(parts, sink),
        "panel": encode(asdict(estimates._panel), sink),
        "direct": estimates._direct and _encode_direct(estimates._direct, sink),
        "provenance": encode_provenance(estimates._provenance),
    }


def decode_estimates(tree: Tree, source: ArraySource) -> Estimates:
    parts = decode(tree["parts"], source)
    draws = parts["draws"]
    if draws.dtype != np.float64 or draws.shape[2:] != (len(parts["areas"]),) or not draws.size:
        raise ValueError("the draws do not match their areas")
    return Estimates._trusted(
        **parts,
        panel=Panel(**decode(tree["panel"], source)),
        direct=tree["direct"] and _decode_direct(tree["direct"], source),
        provenance=decode_provenance(tree["provenance"]),
    )
