"""What skewed outcomes and rare events do to a group's own estimate of its variance.

Heavy tails make that estimate noisier than its number of PSUs suggests. Skewness ties it to the
group's sampling error, so that a group which is low by chance also seems precise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...common import Floats
from ...data import Grouping

# A total of a hundred rare events is this skewed. With many more, a variance that follows the
# total biases nothing, and it is left as the design gives it.
_HARMLESS_SKEWNESS = 0.1
_LEAST_EXPECTED = 0.1  # a straight line would give the lowest groups a negative variance


def ratio(top: Floats, bottom: Floats) -> Floats:
    """The quotients, which are zero where there is nothing to divide by."""
    quotient: Floats = np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
    return quotient


@dataclass(frozen=True)
class Shape:
    """The distribution of each group's total, if all the groups' terms have one shape."""

    skewness: Floats  # in absolute value
    freedom: Floats  # what its sum of squares is worth as an estimate of its variance

    @classmethod
    def of(cls, terms: Floats, variances: Floats, groups: Grouping) -> Shape:
        """The `terms` are independent, with mean zero and variances proportional to `variances`.

        A few terms seldom show their own tail, so the shape is pooled. Their scale is measured by
        products of pairs within a group: groups that differ in spread are not a heavy tail.
        """
        typical = ratio(groups.sums(variances), groups.sums(None))[groups.codes]
        terms, variances = ratio(terms, np.sqrt(typical)), ratio(variances, typical)
        second, third, fourth = (groups.sums(variances**power) for power in (1, 1.5, 2))
        has_pairs = second**2 > 1.01 * fourth
        squares, cubes, fourths = (groups.sums(terms**power) * has_pairs for power in (2, 3, 4))
        scales = ratio(squares**2 - fourths, (second**2 - fourth) * has_pairs)
        skewness, kurtosis = 0.0, 3.0
        if (expected := scales @ fourth) > 0:
            scale = expected / (fourth @ has_pairs)
            skewness = abs(cubes.sum()) / (third @ has_pairs) / scale**0.75
            kurtosis = max(fourths.sum() / expected, 3)
        freedom = 2 / (kurtosis - 1) * ratio(second**2, fourth)
        # Where a few terms make both the total and its sum of squares, a large error would excuse
        # itself, and the groups would seem more alike than they are.
        excess = (kurtosis - 3) * ratio(fourth, second**2)
        return cls(skewness * ratio(third, second**1.5), freedom / (1 + excess))

    def or_worse(self, other: Shape) -> Shape:
        return Shape(
            np.maximum(self.skewness, other.skewness), np.minimum(self.freedom, other.freedom)
        )

    def expected_spread(self, spread: Floats, departure: Floats, votes: Floats) -> Floats:
        """The factor by which each group's estimated `spread` moved with its mean.

        It is read from a line through all the groups' spreads, against their means' `departure`
        from what the covariates predict. The normal family has no variance function to say it, and
        the others' miss the part that comes from unequal weights or a longer tail.
        """
        if not votes @ spread > 0:
            return np.ones(len(spread))
        departure = departure - np.average(departure, weights=votes)
        if not (squares := votes @ departure**2) > 0:
            return np.ones(len(spread))
        slope = (votes * departure) @ spread / squares / np.average(spread, weights=votes)
        harm = (self.skewness / _HARMLESS_SKEWNESS) ** 4
        expected: Floats = np.maximum(1 + harm / (1 + harm) * slope * departure, _LEAST_EXPECTED)
        return expected
