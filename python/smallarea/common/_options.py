"""Reading and checking the options of public calls."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from typing import Any

from ._errors import InputError
from ._limits import core_quotas
from ._messages import bare, option

# A fit in the first saved format is rebuilt without the refusals that came later.
checks_are_current = ContextVar("checks_are_current", default=True)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        given = option(name, value) if isinstance(value, str) else f"{option(name)}{value!r}"
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{given} is not known.", remedy=f"Use one of {listed}.")
    return value


def true_or_false(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{bare(name)} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{bare(name)} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise InputError(f"{bare(name)} must lie between {least} and {most}, not {value}.")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{bare(name)} must be a finite number, not {value!r}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if finite_number(name, value) <= 0:
        raise InputError(f"{bare(name)} must be positive, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not 0 < finite_number(name, value) < 1:
        raise InputError(f"{bare(name)} must lie between 0 and 1 (0.95 for 95%), not {value!r}.")
    return float(value)


def as_list(given: Any) -> list[Any]:
    """For an option that takes None, one value, or a list or tuple of them."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def texts_in(value: Any) -> Iterator[str]:
    """Every string in a nest of mappings and lists."""
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from texts_in(each)
    elif isinstance(value, str):
        yield value


def with_texts(value: Any, change: Callable[[str], str]) -> Any:
    """The nest of mappings and lists with every string changed, keys included."""
    if isinstance(value, dict):
        return {with_texts(key, change): with_texts(each, change) for key, each in value.items()}
    if isinstance(value, list):
        return [with_texts(each, change) for each in value]
    return change(value) if isinstance(value, str) else value


def available_cores() -> int:
    """A container's quota leaves all the host's cores in the affinity mask, so both count."""
    has_mask = hasattr(os, "sched_getaffinity")
    return min([len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1, *core_quotas()])
