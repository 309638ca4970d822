"""The arguments of models and benchmarks, as JSON and arrays, and their fingerprints.

An object is written as the public call that makes it, so a file stays readable for as long as
that call keeps working. Reading runs the constructors listed here, and no others.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from ..benchmarking import Constraints, Margins, TopDown, TwoStage
from ..common import InputError, Sparse
from ..data import as_frame
from ..io import CensusFile
from ..results import EstimatesData, FitData, Recipe
from ..spec import (
    EFFECTS,
    PC,
    BuiltIn,
    Effect,
    Flat,
    HalfCauchy,
    HalfNormal,
    Horseshoe,
    InverseGamma,
    InverseWishart,
    Normal,
    Priors,
)
from ..survey import Design, DesignSamples, SampleFacts, SmoothedVariance, ValueDependentVariance
from ._values import (
    ArraySink,
    ArraySource,
    Tree,
    UnknownTypeError,
    decode_index,
    decode_scalar,
    decode_table,
    encode_index,
    encode_scalar,
    encode_table,
    little_endian,
    raw_bytes,
)

_CLASSES: dict[str, Any] = EFFECTS | {
    each.__name__: each
    for each in (
        *(Flat, HalfCauchy, HalfNormal, Horseshoe, InverseGamma, InverseWishart, Normal, Priors),
        *(PC, BuiltIn, SmoothedVariance, ValueDependentVariance),
        *(CensusFile, Design, DesignSamples, SampleFacts, Constraints, Margins, TopDown, TwoStage),
    )
}
_DESIGN_METHODS: dict[str, Any] = {
    "calibrate": Design.calibrate,
    "with_replicates": Design.with_replicates,
}


@dataclasses.dataclass(frozen=True)
class SavedResult:
    """A fit or estimates that were a model's argument, laid out as in a file of their own."""

    content: Tree


def _fit_in(value: Any) -> FitData | None:
    """The data of a user's fit, with the draws that an old file may have had to make again."""
    return value._specified if hasattr(type(value), "_specified") else None


def _encode_result(value: Any, sink: ArraySink) -> Tree:
    from ._results import encode_estimates, encode_fit  # They encode their own parts from here.

    if (fit := _fit_in(value)) is not None:
        return encode_fit(fit, sink, True, None)
    return {"kind": "estimates", "estimates": encode_estimates(value, sink)}


def encode_sparse(matrix: Sparse, sink: ArraySink) -> Tree:
    rows = matrix.tocsr()
    parts = rows.data, rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
    return {"shape": list(map(int, rows.shape)), "csr": [sink.add(part) for part in parts]}


def decode_sparse(tree: Tree, source: ArraySource) -> Sparse:
    from scipy import sparse

    matrix = sparse.csr_array(tuple(map(source.array, tree["csr"])), shape=tuple(tree["shape"]))
    matrix.check_format(full_check=True)  # an index out of range would crash the interpreter
    return matrix


def _call_of(value: Any) -> Mapping[str, Any]:
    if isinstance(value, Design):
        return {"data": value._table, **value._options}
    if isinstance(value, Effect):
        return value._arguments
    call = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    for name in ("covariance", "share", "correlation") if isinstance(value, Priors) else ():
        if call[name] is None:
            del call[name]  # priors without it keep the fingerprint that they always had
    for name in ("of_quantiles", "design") if isinstance(value, DesignSamples) else ():
        if not call[name]:
            del call[name]
    return call


def _by_name(arguments: Mapping[str, Any], sink: ArraySink) -> Tree:
    return {name: encode(arguments[name], sink) for name in sorted(arguments)}


def encode(value: Any, sink: ArraySink) -> Tree:
    if isinstance(value, Recipe):
        return {"recipe": [value.call, _by_name(value.arguments, sink)]}
    if type(value) in _CLASSES.values():
        made = {"object": [type(value).__name__, _by_name(_call_of(value), sink)]}
        for name, arguments in value._steps.items() if isinstance(value, Design) else ():
            made = {"changed": [made, name, _by_name(arguments, sink)]}
        return made
    if isinstance(value, EstimatesData) or _fit_in(value) is not None:
        return {"result": _encode_result(value, sink)}
    if isinstance(value, pd.DataFrame):
        return {"table": encode_table(value, sink)}
    if isinstance(value, pd.Series):
        return {"series": encode_table(pd.DataFrame({value.name: value}), sink)}
    if isinstance(value, pd.Index):
        return {"index": encode_index(value, sink)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": sink.add(value)}
    if hasattr(value, "tocsr"):
        return {"sparse": encode_sparse(value, sink)}
    if isinstance(value, Mapping):
        return {"mapping": [[encode_scalar(key), encode(value[key], sink)] for key in value]}
    if isinstance(value, tuple):
        return {"tuple": [encode(each, sink) for each in value]}
    if hasattr(value, "schema"):  # a Polars or Arrow table
        return encode(as_frame(value, "A table"), sink)
    if pd.api.types.is_list_like(value):
        listed = sorted(value, key=repr) if isinstance(value, Set) else value
        return {"list": [encode(each, sink) for each in listed]}
    try:
        return {"scalar": encode_scalar(value)}
    except UnknownTypeError as error:
        raise InputError(
            f"An argument of the type {error} cannot be stored. Use the package's own classes, "
            "tables, lists, text and numbers."
        ) from None


def decode(tree: Tree, source: ArraySource) -> Any:
    ((kind, content),) = tree.items()
    if kind == "changed":
        design, name, given = content
        arguments = {key: decode(each, source) for key, each in given.items()}
        return _DESIGN_METHODS[name](decode(design, source), **arguments)
    if kind in ("recipe", "object"):
        name, given = content
        arguments = {key: decode(each, source) for key, each in given.items()}
        return Recipe(name, arguments) if kind == "recipe" else _CLASSES[name](**arguments)
    decoders: dict[str, Callable[[], Any]] = {
        "table": lambda: decode_table(content, source),
        "series": lambda: decode_table(content, source).iloc[:, 0],
        "index": lambda: decode_index(content, source),
        "array": lambda: source.array(content),
        "sparse": lambda: decode_sparse(content, source),
        "mapping": lambda: {decode_scalar(key): decode(each, source) for key, each in content},
        "tuple": lambda: tuple(decode(each, source) for each in content),
        "list": lambda: [decode(each, source) for each in content],
        "result": lambda: SavedResult(content),
        "scalar": lambda: decode_scalar(content),
    }
    return decoders[kind]()


class _Digests(ArraySink):
    def add(self, array: Any) -> Tree:
        digest = hashlib.sha256(raw_bytes(array).data).hexdigest()
        return [little_endian(array).str, array.shape, digest]


def fingerprint(value: Any) -> str:
    """A digest of anything that `encode` takes."""
    return hashlib.sha256(json.dumps(encode(value, _Digests())).encode()).hexdigest()


def _tables(value: Any) -> Iterator[Any]:
    if isinstance(value, Recipe):
        value = [value.arguments[name] for name in sorted(value.arguments)]
    if isinstance(value, Design):
        yield value._table
        if "calibrate" in value._steps:
            yield value._steps["calibrate"]["totals"]
    elif isinstance(value, CensusFile):  # the same data in another folder are the same data
        yield [value.digest, value.options]
    elif isinstance(value, EstimatesData):
        yield [value.areas, value.draws]
    elif (fit := _fit_in(value)) is not None:
        yield [fit.source.fingerprint, fit.digest]
    elif isinstance(value, DesignSamples):
        yield from _tables(value.table)
    elif isinstance(value, Effect) and "graph" in value._arguments:
        yield value._arguments["graph"]
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _tables(each)
    elif getattr(value, "shape", ()):
        yield value


def data_fingerprint(recipe: Recipe) -> str:
    return fingerprint(list(_tables(recipe)))
