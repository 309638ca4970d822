"""The arrays to which an encoded value refers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

Tree = Any  # what JSON can hold


class ArraySource(Protocol):
    def array(self, reference: Tree) -> np.ndarray: ...


class ArraySink:
    """Numbers each array that it is given, and holds it without a copy."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.as_text: list[str] = []  # columns of objects that the format does not know
        self._known: dict[int, int] = {}

    def add(self, array: np.ndarray) -> Tree:
        assert array.dtype.kind in "biufcmM"
        if id(array) not in self._known:
            self._known[id(array)] = len(self.arrays)
            self.arrays.append(array)
        return self._known[id(array)]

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
