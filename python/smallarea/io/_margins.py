"""Keeps a margin of error in the units of its estimate, where only one has a per cent sign."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ..common import option
from ..data import error_forms, role, subject_of
from ._reading import Findings, Request


def _estimate_of(margin: str, names: list[str]) -> tuple[str | None, bool]:
    """The margin's estimate, and whether the names show it. By default it is the one before."""
    estimates = [name for name in names if name != margin and not error_forms(name)]
    subject = subject_of(margin)
    named = [name for name in estimates if subject_of(name) == subject]
    if len(named) == 1:
        return named[0], True
    before = [name for name in names[: names.index(margin)] if name in estimates]
    return (before[-1] if before else None), not subject


def align_margins(
    numbers: dict[str, Any],
    percentages: Collection[str],
    plus_minus: Collection[str],
    request: Request,
    findings: Findings,
) -> None:
    """Divides margins in percentage points by 100, as their estimates were, or else doubts them.

    The `percentages` were written with a per cent sign, and the columns in `plus_minus` with ±.
    """
    for name in list(numbers) if percentages else []:
        if name not in plus_minus and not {"se", "moe"} & set(error_forms(name)):
            continue
        estimate, is_named = _estimate_of(name, list(numbers))
        if estimate is None or (estimate in percentages) == (name in percentages):
            continue
        is_confirmed = name in request.numbers
        confirm = f"give {option('numbers', [name])}"
        if name in percentages:
            if not is_confirmed and (numbers[estimate] > 1).any():
                findings.doubt_column(
                    "margin",
                    name,
                    f"has per cent signs and was divided by 100, but {estimate!r} has none and was "
                    "not. If they are an estimate and its error, put them in the same units; if "
                    f"not, {confirm}.",
                )
        elif name in plus_minus or (is_named and (role(name) or (numbers[name] >= 1).any())):
            numbers[name] = np.asarray(numbers[name]) / 100
            if not is_confirmed and estimate not in request.numbers:
                findings.doubt_column(
                    "points",
                    name,
                    f"was taken as percentage points, and divided by 100 as {estimate!r} was. To "
                    f"confirm that, {confirm}.",
                )
        elif not is_confirmed:
            findings.doubt_column(
                "margin",
                name,
                f"has no per cent signs and was read as written, but {estimate!r} was divided by "
                f"100. If it holds percentage points, divide it by 100 too; if not, {confirm}.",
            )
