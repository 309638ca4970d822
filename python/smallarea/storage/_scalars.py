"""Single values, such as ids and labels, as JSON that keeps their types."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ._arrays import Tree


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
