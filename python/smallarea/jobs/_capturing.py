"""Work whose warnings the caller sifts, before anyone else hears of them."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import Context
from typing import TypeVar

from ..common import recording

_Result = TypeVar("_Result")


def captured(work: Callable[[], _Result]) -> tuple[_Result, list[Warning]]:
    """It runs in an empty context, where formulas are not restricted: `work` must read none."""

    def recorded() -> tuple[_Result, list[Warning]]:
        with recording(silently=True) as raised:
            return work(), raised

    return Context().run(recorded)
