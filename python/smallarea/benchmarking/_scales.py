"""The scales on which values are shifted, so that they stay in their range.

Values have a last axis for the outcomes that add up to one. Any other outcome has it of length one.
"""

from __future__ import annotations

import numpy as np

from ..common import Floats

_EDGE = 1e-15  # a share is held this far inside its range, where its logit is finite
_TINY = 1e-300


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Gives one where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.ones(np.broadcast(top, bottom).shape), where=bottom > 0)


class Scale:
    """The identity, on which a shift is added to the values themselves."""

    lower, upper = -np.inf, np.inf
    adds_up = False
    longest_step = np.inf  # a solver trusts a straight line for this far

    def linked(self, values: Floats) -> Floats:
        return values

    def inverse(self, linked: Floats) -> Floats:
        return linked

    def shifted(self, values: Floats, shifts: Floats) -> Floats:
        return self.inverse(self.linked(values) + shifts)

    def scaled(self, values: Floats, before: Floats, after: Floats) -> Floats:
        """Moves the values along a straight line, within the range, that takes `before` to `after`.

        So values whose mean was `before` get the mean `after`.
        """
        return values + (after - before)

    def carried(self, values: Floats, before: Floats, after: Floats) -> Floats:
        """The same, by a line on which a value at the end of the range can still move inwards."""
        return self.scaled(values, before, after)


class _Log(Scale):
    lower, longest_step = 0.0, 4.0

    def linked(self, values: Floats) -> Floats:
        return np.log(np.maximum(values, _TINY))

    def inverse(self, linked: Floats) -> Floats:
        return np.exp(linked)

    def shifted(self, values: Floats, shifts: Floats) -> Floats:
        return values * np.exp(shifts)

    def scaled(self, values: Floats, before: Floats, after: Floats) -> Floats:
        return values * _ratio(after, before)

    def carried(self, values: Floats, before: Floats, after: Floats) -> Floats:
        return np.where(after > before, values + (after - before), values * _ratio(after, before))


class _Undercount(_Log):
    """The values are people missed for each one counted, and the share that is missed is scaled."""

    def shifted(self, values: Floats, shifts: Floats) -> Floats:
        share = np.minimum(values / (1 + values) * np.exp(shifts), 1 - 1e-12)
        missed: Floats = share / (1 - share)
        return missed


class _Logit(Scale):
    lower, upper, longest_step = 0.0, 1.0, 4.0

    def linked(self, values: Floats) -> Floats:
        inside = np.clip(values, _EDGE, 1 - _EDGE)
        return np.log(inside / (1 - inside))

    def inverse(self, linked: Floats) -> Floats:
        return np.exp(-np.logaddexp(0, -linked))

    def shifted(self, values: Floats, shifts: Floats) -> Floats:
        odds = values * np.exp(shifts)
        odds /= odds + (1 - values)
        return odds

    def scaled(self, values: Floats, before: Floats, after: Floats) -> Floats:
        """Shares that must rise have their complements scaled."""
        risen = 1 - (1 - values) * _ratio(1 - after, 1 - before)
        return np.where(after > before, risen, values * _ratio(after, before))


class _Multinomial(Scale):
    """Each outcome has a shift, of which only the differences matter."""

    lower, upper, longest_step, adds_up = 0.0, 1.0, 4.0, True

    def linked(self, values: Floats) -> Floats:
        logs = np.log(np.maximum(values, _EDGE))
        centred: Floats = logs - logs.mean(axis=-1, keepdims=True)
        return centred

    def inverse(self, linked: Floats) -> Floats:
        return _Multinomial.shifted(self, np.ones(1), linked)

    def shifted(self, values: Floats, shifts: Floats) -> Floats:
        odds: Floats = values * np.exp(shifts - shifts.max(axis=-1, keepdims=True))
        odds /= np.maximum(odds.sum(axis=-1, keepdims=True), _TINY)
        return odds

    def scaled(self, values: Floats, before: Floats, after: Floats) -> Floats:
        """Shares that must fall are scaled, and the others divide what those give up."""
        kept, rise = values * np.minimum(_ratio(after, before), 1), np.maximum(after - before, 0)
        freed = (values - kept).sum(axis=-1, keepdims=True)
        moved: Floats = kept + freed * rise / np.maximum(rise.sum(axis=-1, keepdims=True), _TINY)
        return moved


class _Cumulative(_Multinomial):
    """Each threshold between ordered outcomes has a shift, of the logit of the share above it."""

    def linked(self, values: Floats) -> Floats:
        below = np.cumsum(values, axis=-1)[..., :-1]
        above = np.cumsum(values[..., ::-1], axis=-1)[..., -2::-1]
        return np.log(np.maximum(above, _EDGE) / np.maximum(below, _EDGE))

    def inverse(self, linked: Floats) -> Floats:
        above = np.minimum.accumulate(_Logit().inverse(linked), axis=-1)
        return -np.diff(above, axis=-1, prepend=1, append=0)

    def shifted(self, values: Floats, shifts: Floats) -> Floats:
        return Scale.shifted(self, values, shifts)


SCALES = {
    "identity": Scale(),
    "log": _Log(),
    "undercount": _Undercount(),
    "logit": _Logit(),
    "multinomial": _Multinomial(),
    "cumulative": _Cumulative(),
}
