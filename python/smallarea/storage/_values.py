"""Arrays, single values and tables as JSON and numbered arrays, with every type kept."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, Protocol

import numpy as np
import pandas as pd

Tree = Any  # what JSON can hold
_MASKED = pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray


class ArraySource(Protocol):
    def array(self, reference: Tree) -> np.ndarray: ...


class ArraySink:
    """Numbers each array that it is given, and holds it without a copy."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.as_text: list[str] = []  # columns of objects that the format does not know
        self._known: dict[object, int] = {}

    def add(self, array: np.ndarray) -> Tree:
        assert array.dtype.kind in "biufcmM"
        # Two views of the same numbers, such as an effect and its block of the draws, are one.
        key = array.ctypes.data, array.shape, array.strides, array.dtype
        if key not in self._known:
            self._known[key] = len(self.arrays)
            self.arrays.append(array)
        return self._known[key]

    def array(self, reference: Tree) -> np.ndarray:
        return self.arrays[int(reference)]


def little_endian(array: np.ndarray) -> np.dtype[Any]:
    return array.dtype.newbyteorder("<")


def raw_bytes(array: np.ndarray) -> np.ndarray:
    """In C order and little-endian; a view if the array is so already."""
    return np.ascontiguousarray(array, little_endian(array)).reshape(-1).view(np.uint8)


def add_text(values: Sequence[str], sink: ArraySink) -> Tree:
    joined = "".join(values).encode("utf-8", "surrogatepass")
    lengths = np.fromiter(map(len, values), np.int32, len(values))
    return {"utf8": sink.add(np.frombuffer(joined, np.uint8)), "lengths": sink.add(lengths)}


def read_text(tree: Tree, source: ArraySource) -> list[str]:
    joined = source.array(tree["utf8"]).tobytes().decode("utf-8", "surrogatepass")
    ends = np.cumsum(source.array(tree["lengths"]), dtype=np.int64).tolist()
    return [joined[start:end] for start, end in zip([0, *ends], ends, strict=False)]


class UnknownTypeError(TypeError):
    """The format has no place for this kind of object."""


def encode_scalar(value: Any) -> Tree:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, tuple):
        return {"tuple": [encode_scalar(each) for each in value]}
    if isinstance(value, list | np.ndarray):
        return {"list": [encode_scalar(each) for each in value]}
    if isinstance(value, datetime.datetime):
        zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
        return {"timestamp": [value.isoformat(), zone]}
    if isinstance(value, datetime.date | datetime.time):
        return {"date" if isinstance(value, datetime.date) else "time": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": pd.Timedelta(value).value}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [encode_scalar(value.left), encode_scalar(value.right), value.closed]}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    raise UnknownTypeError(type(value).__name__)


def _timestamp(parts: Tree) -> Any:
    text, zone = parts
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


_DECODERS: dict[str, Callable[[Tree], Any]] = {
    "float": float,
    "missing": {"NA": pd.NA, "NaT": pd.NaT}.__getitem__,
    "tuple": lambda parts: tuple(map(decode_scalar, parts)),
    "list": lambda parts: list(map(decode_scalar, parts)),
    "timestamp": _timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "interval": lambda parts: pd.Interval(*map(decode_scalar, parts)),
    "decimal": Decimal,
    "bytes": bytes.fromhex,
}


def decode_scalar(tree: Tree) -> Any:
    if not isinstance(tree, dict):
        return tree
    ((kind, content),) = tree.items()
    return _DECODERS[kind](content)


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
