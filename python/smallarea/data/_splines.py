"""A formula's B-splines, for a population that reaches a little beyond its sample."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ..common import InputError

# A cubic soon runs wild outside its data. It is followed no further than the width of its last
# piece, and no further than this share of the whole range.
_MOST_REACH = 1 / 3


def _require_within_reach(x: Any, edges: list[float], given: dict[str, Any]) -> None:
    """Refuses values far beyond the sample's, or at all beyond a bound that the formula states."""
    pieces = np.minimum(np.diff(edges), _MOST_REACH * np.ptp(edges))
    lowest = edges[0] - (pieces[0] if given.get("lower_bound") is None else 0)
    highest = edges[-1] + (pieces[-1] if given.get("upper_bound") is None else 0)
    least, most = np.nanmin(x), np.nanmax(x)
    if least < lowest or most > highest:
        name = getattr(x, "name", None)
        bounds = np.floor(min(least, edges[0])), np.ceil(max(most, edges[-1]))
        raise InputError(
            f"The spline bs({name or '...'}) runs from {edges[0]:g} to {edges[-1]:g}, and is "
            f"needed from {least:g} to {most:g}, where the data say little about it.",
            remedy="Use cr(..., df=3, constraints='center'), which goes on as a straight line. Or, "
            "to follow the curve that far, give bs bounds that cover every table, as in "
            f"lower_bound={bounds[0]:.0f}, upper_bound={bounds[1]:.0f}.",
        )


@cache
def reaching_spline() -> Any:
    """The formula library's `bs`, whose end pieces go on a little beyond the sample's range.

    That gives the same curves as wider bounds would.
    """
    from formulaic.transforms import basis_spline, stateful_transform

    def bs(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        if "extrapolation" in options:
            return basis_spline(x, *arguments, **options, _state=_state)
        basis = basis_spline(x, *arguments, **options, extrapolation="extend", _state=_state)
        # The library repeats each bound `degree` times. A piece between tied knots has no reach.
        knots, degree = _state["knots"], options.get("degree", (*arguments[2:3], 3)[0])
        _require_within_reach(x, knots[degree : len(knots) - degree], options)
        return basis

    return stateful_transform(bs)  # type: ignore[no-untyped-call, unused-ignore]
