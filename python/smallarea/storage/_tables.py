"""Tables as JSON and arrays of numbers, with the type of every column and id kept."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ._arrays import ArraySink, ArraySource, Tree, add_text, read_text
from ._scalars import UnknownTypeError, decode_scalar, encode_scalar

_MASKED = pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray


def _type_name(dtype: Any) -> str:
    if isinstance(dtype, pd.StringDtype):
        return "string" if dtype.na_value is pd.NA else "str"
    return str(dtype)


def _encode_objects(values: pd.Series, sink: ArraySink) -> Tree:
    name, missing = _type_name(values.dtype), np.array(values.isna())
    present = values.to_numpy(object)[~missing]
    if name == "geometry":
        shapes: Any = values.array
        crs = shapes.crs and shapes.crs.to_wkt()
        text = add_text([shape.wkb_hex for shape in present], sink)
        return {"kind": "geometry", "crs": crs, "missing": sink.add(missing), **text}
    if pd.api.types.infer_dtype(present) == "string":
        text = add_text(present.tolist(), sink)
        return {"kind": "text", "type": name, "missing": sink.add(missing), **text}
    try:
        return {"kind": "objects", "type": name, "values": list(map(encode_scalar, values))}
    except UnknownTypeError:
        sink.as_text.append(str(values.name))
        return _encode_objects(values.astype(object).map(str, na_action="ignore"), sink)


def _encode_column(values: Any, sink: ArraySink) -> Tree:
    dtype, array = values.dtype, values.array
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"kind": "numbers", "values": sink.add(values.to_numpy())}
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "kind": "categories",
            "codes": sink.add(array.codes),
            "categories": encode_index(dtype.categories, sink),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(array, _MASKED) or (isinstance(dtype, pd.ArrowDtype) and dtype.kind in "biuf"):
        filler = False if dtype.kind == "b" else 0
        return {
            "kind": "nullable",
            "type": str(dtype),
            "values": sink.add(array.to_numpy(dtype.numpy_dtype, na_value=filler)),
            "missing": sink.add(np.array(values.isna())),
        }
    return _encode_objects(pd.Series(array, dtype=dtype, name=values.name), sink)


def _typed(objects: np.ndarray, name: str) -> Any:
    if name == "object" or (name == "str" and int(pd.__version__.split(".")[0]) < 3):
        return objects
    try:
        return pd.Series(objects, dtype=object).astype(pd.api.types.pandas_dtype(name)).array
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return objects  # the type needs a library that is absent; the values are the same


def _decode_column(tree: Tree, source: ArraySource) -> Any:
    kind = tree["kind"]
    if kind == "numbers":
        return source.array(tree["values"])
    if kind == "categories":
        categories = decode_index(tree["categories"], source)
        return pd.Categorical.from_codes(source.array(tree["codes"]), categories, tree["ordered"])
    if kind == "objects":
        return _typed(np.fromiter(map(decode_scalar, tree["values"]), object), tree["type"])
    missing = source.array(tree["missing"])
    objects = np.full(len(missing), None, object)
    if kind == "nullable":
        objects[~missing] = source.array(tree["values"])[~missing]
    else:
        objects[~missing] = read_text(tree, source)
    if kind != "geometry":
        return _typed(objects, tree["type"])
    try:
        from geopandas import GeoSeries
    except ImportError:
        return objects  # as hexadecimal well-known binary
    return GeoSeries.from_wkb(objects, crs=tree["crs"]).array


def encode_index(index: pd.Index, sink: ArraySink) -> Tree:
    names = [encode_scalar(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    levels = [_encode_column(index.get_level_values(k), sink) for k in range(index.nlevels)]
    return {"names": names, "levels": levels, "multi": isinstance(index, pd.MultiIndex)}


def decode_index(tree: Tree, source: ArraySource) -> pd.Index:
    names = [decode_scalar(name) for name in tree["names"]]
    if "range" in tree:
        start, stop, step = tree["range"]
        return pd.RangeIndex(start, stop, step, name=names[0])
    columns = [_decode_column(level, source) for level in tree["levels"]]
    levels = [
        pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
        for values, name in zip(columns, names, strict=True)
    ]
    return pd.MultiIndex.from_arrays(levels) if tree["multi"] else levels[0]


def encode_table(table: pd.DataFrame, sink: ArraySink) -> Tree:
    return {
        "index": encode_index(table.index, sink),
        "columns": encode_index(table.columns, sink),
        "values": [_encode_column(values, sink) for _, values in table.items()],
    }


def decode_table(tree: Tree, source: ArraySource) -> pd.DataFrame:
    index = decode_index(tree["index"], source)
    columns = [_decode_column(values, source) for values in tree["values"]]
    table = pd.DataFrame(
        {k: pd.Series(values, dtype=values.dtype, copy=False) for k, values in enumerate(columns)},
        index=pd.RangeIndex(len(index)),
    )
    return table.set_axis(index).set_axis(decode_index(tree["columns"], source), axis="columns")
