"""The report's pictures."""

from __future__ import annotations

from typing import Any

from ._subject import Subject


def gallery(subject: Subject, geometry: Any) -> list[Any]:
    return []
