"""What reading found out: the table's `attrs`, and the doubts to warn of."""

from __future__ import annotations

import importlib
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from ..common import InputError, warn
from ..data import listing
from ._cells import Row, as_text, filled

_MOST_OF_A_KIND = 3
_MOST_SET_ASIDE = 200  # pandas copies attrs in every operation


class Findings:
    def __init__(self) -> None:
        self.attrs: dict[str, Any] = {"set_aside": []}
        self._doubts: list[str] = []
        self._of_columns: dict[str, dict[str, str]] = defaultdict(dict)

    def set_aside(self, number: int, row: Row, reason: str) -> None:
        if len(self.attrs["set_aside"]) < _MOST_SET_ASIDE:
            cells = [as_text(cell) for cell in filled(row)]
            self.attrs["set_aside"].append({"row": int(number), "reason": reason, "cells": cells})

    def note(self, topic: str, name: str, value: Any) -> None:
        self.attrs.setdefault(topic, {})[name] = value

    def note_missing(self, name: str, markers: Iterable[str]) -> None:
        if known := {*markers, *self.attrs.get("missing", {}).get(name, ())}:
            self.note("missing", name, sorted(known))

    def doubt(self, message: str) -> None:
        self._doubts.append(message)

    def doubt_column(self, kind: str, name: str, predicate: str) -> None:
        self._of_columns[kind][name] = f"Column {name!r} {predicate}"

    def warn(self, place: str) -> None:
        """A doubt that hundreds of columns share is spelt out for the first few."""
        messages = list(self._doubts)
        for by_name in self._of_columns.values():
            messages.extend(list(by_name.values())[:_MOST_OF_A_KIND])
            if others := list(by_name)[_MOST_OF_A_KIND:]:
                messages[-1] += f" The like holds for {listing(others)}."
        for message in messages:
            warn(f"{place}: {message}")


def optional_library(name: str, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {kind} needs {name.partition('.')[0]}. Install it with: "
            'pip install "smallarea[files]"'
        ) from None
