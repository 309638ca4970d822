"""A benchmark in words, for a report."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..data import is_number
from ._targets import Constraints, Margins, TopDown


def _grouping(by: Any) -> str:
    return " by ".join(map(str, by)) if isinstance(by, list | tuple) else str(by)


def _groupings(several: Iterable[Any]) -> str:
    return ", ".join(map(_grouping, several))


def _target(target: Any, by: Any) -> str:
    if isinstance(target, TopDown):
        return f"targets from the top down, for {_groupings(target.levels)}"
    if isinstance(target, Margins):
        return f"the margins of {_groupings(target.targets)}"
    if isinstance(target, Constraints):
        return "a set of linear constraints"
    if is_number(target):
        return f"the overall figure {float(target):,.10g}"
    return "a target for each " + ("period or outcome" if by is None else _grouping(by))


def one_stage_in_words(
    target: Any, by: Any, method: str, bounds: Any, target_se: Any, per_draw: bool
) -> str:
    kind = "taken to come from the same survey"
    if per_draw:
        kind = "taken as exact, and met in every draw"
    if target_se is not None:
        kind = "taken as independent of the survey, and approached rather than met"
    how = "" if target_se is not None else f" by the {method.replace('_', ' ')} method"
    how += ", within bounds," * (bounds is not None)
    return f"Benchmarked{how} to {_target(target, by)}, {kind}."


def two_stage_in_words(target: Any, by: Any, loss: Any, bounds: Any) -> str:
    how = f"the {loss.replace('_', ' ')} loss" if isinstance(loss, str) else "the user's own loss"
    return (
        f"Benchmarked in two stages, through {_grouping(by)}, under {how}"
        f"{', within bounds,' * (bounds is not None)} to {_target(target, None)}."
    )
