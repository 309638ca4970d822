"""Digests that tell whether data or options have changed."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from typing import Any

from ..results import Recipe
from ..spec import BYM2, SAR
from ..survey import Design
from ._arguments import encode
from ._arrays import ArraySink, Tree, little_endian, raw_bytes


class _Digests(ArraySink):
    def add(self, array: Any) -> Tree:
        digest = hashlib.sha256(raw_bytes(array).data).hexdigest()
        return [little_endian(array).str, array.shape, digest]


def fingerprint(value: Any) -> str:
    """Of anything that `encode` takes."""
    return hashlib.sha256(json.dumps(encode(value, _Digests())).encode()).hexdigest()


def _tables(value: Any) -> Iterator[Any]:
    if isinstance(value, Recipe):
        value = [value.arguments[name] for name in sorted(value.arguments)]
    if isinstance(value, Design):
        yield value._table
    elif isinstance(value, SAR | BYM2):
        yield value._graph.weights, value._graph.ids
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _tables(each)
    elif getattr(value, "shape", ()):
        yield value


def data_fingerprint(recipe: Recipe) -> str:
    return fingerprint(list(_tables(recipe)))
