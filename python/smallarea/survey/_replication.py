"""Variances from replicate weights, or from published replicate estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import (
    Floats,
    InputError,
    Integers,
    Sparse,
    bare,
    checks_are_current,
    finite_number,
    one_of,
    option,
    positive_number,
)
from ..data import Grouping, complete_numbers_in, listing, quotient
from ._linearisation import Factored

_METHODS = ("brr", "fay", "jackknife", "bootstrap", "successive_difference")
# Published weights are rounded, so their ratios to the full weight are compared in steps of this
# size. No usual ratio lies near halfway between two steps.
_FACTOR_STEP = 1 / 180
# A milder finite population correction than these cannot be told from the replicates' noise.
_CLEAR_FOR_ONE, _CLEAR_FOR_ALL = 0.5, 0.9


def read_fay(fay: Any) -> float:
    if not 0 <= finite_number("fay", fay) < 1:
        raise InputError(f"{bare('fay')} must be at least 0 and below 1, not {fay!r}.")
    return float(fay)


def _scales(count: int, method: Any, fay: Any, scale: Any) -> Floats:
    if (method == "fay") != (fay is not None) or (fay is not None and scale is not None):
        raise InputError(
            f"{option('replicate_method', 'fay')} and Fay's coefficient, such as "
            f"{option('fay', 0.5)}, go together, and leave no place for "
            f"{option('replicate_scale')}."
        )
    if method is None and scale is None:
        raise InputError(
            f"Say how the replicates were made, with {option('replicate_method')} "
            f"({', '.join(map(repr, _METHODS))}) or {option('replicate_scale')}. The survey's "
            "documentation states it."
        )
    if method is not None:
        one_of("replicate_method", method, _METHODS)
    if pd.api.types.is_list_like(scale):
        if isinstance(scale, dict) or len(scale) != count:
            raise InputError(f"{bare('replicate_scale')} must be one number, or a list of {count}.")
        scales = np.array([finite_number("replicate_scale", value) for value in scale])
        for value in scales[scales != 0].tolist():
            positive_number("replicate_scale", value)
        if np.count_nonzero(scales) < 2:
            raise InputError(
                f"{bare('replicate_scale')} must be positive for two or more replicates."
            )
        return scales
    if scale is not None:
        return np.full(count, positive_number("replicate_scale", scale))
    fay = 0 if fay is None else read_fay(fay)
    usual = {
        "jackknife": (count - 1) / count,
        "bootstrap": 1 / (count - 1),
        "successive_difference": 4 / count,
    }
    return np.full(count, usual.get(method, 1 / (count * (1 - fay) ** 2)))


@dataclass(frozen=True)
class Replicates:
    values: Floats  # (row, replicate): weights, or published estimates
    scales: Floats  # multiplies each replicate's squared deviation
    centres_on_mean: bool
    names: Sequence[str] = ()
    pairs: Integers | None = None  # in balanced replicates made here, each cluster's pair or -1

    @classmethod
    def read(
        cls, table: pd.DataFrame, names: Any, method: Any, fay: Any, scale: Any, centre: Any
    ) -> Replicates:
        names = list(names) if pd.api.types.is_list_like(names) else []
        if len(names) < 2 or len(set(map(str, names))) < len(names):
            raise InputError(
                "replicates takes a list of two or more different columns, such as "
                "[f'PWGTP{k}' for k in range(1, 81)]."
            )
        scales = _scales(len(names), method, fay, scale)
        one_of("replicate_centre", centre, ("estimate", "mean"))
        # A replicate whose scale is zero has no part in any variance, or in the replicates' mean.
        names, scales = [names[k] for k in np.flatnonzero(scales)], scales[scales > 0]
        values = np.empty((len(table), len(names)))
        for name, column in zip(names, values.T, strict=True):
            # Some agencies' replicate weights are negative, and rightly so.
            column[:] = complete_numbers_in(table, name, "replicates", "Fill it in.")
        return cls(values, scales, centre == "mean", names)

    @property
    def freedom(self) -> int:
        """A pair gives one contrast, however many replicates there are."""
        most = len(self.scales) - 1
        return most if self.pairs is None else min(most, int(self.pairs.max()) + 1)

    def require_like(self, weights: Floats, weight: str) -> None:
        """Refuses columns that cannot be replicates of the full weights."""
        totals = self.values.sum(axis=0) / weights.sum()
        gaps, sampled = np.abs(totals - np.median(totals)), weights > 0
        is_flag = (np.ptp(self.values, axis=0) == 0) & (np.ptp(weights) > 0)
        is_stray = is_flag & (is_flag.mean() < 0.5)
        for place in np.flatnonzero(gaps > max(0.5 * np.median(totals), 10 * np.median(gaps))):
            # A jackknife that drops a huge PSU is far off too, but it keeps the others' weights.
            factors = self.values[sampled, place] / weights[sampled]
            is_stray[place] |= not (factors.any() and 0.9 < np.median(factors[factors != 0]) < 2.1)
        if is_stray.any() and checks_are_current.get():
            strays = [self.names[place] for place in np.flatnonzero(is_stray).tolist()]
            raise InputError(
                f"Column {listing(strays)} is no replicate of column {weight!r}: it is constant, "
                f"or adds up to quite another total ({totals[is_stray][0]:.3g} times that one's).",
                remedy=f"Remove it from {option('replicates')}.",
            )
        if not 0.7 < (ratio := totals.mean()) < 1.4:
            raise InputError(
                f"The replicate weights add up to {ratio:.3g} times column {weight!r}. If they are "
                "factors, multiply them by it; otherwise check that they belong to that weight."
            )

    def clusters(self, weights: Floats) -> Integers:
        """Infer each unit's PSU: units share one if their weights change alike in every replicate.

        A unit whose weight never changes is a PSU by itself.
        """
        inverse = np.divide(1, weights, out=np.zeros(len(weights)), where=weights > 0)
        key, multipliers = np.zeros(len(weights)), np.random.default_rng(0).random(len(self.scales))
        for column, multiplier in zip(self.values.T, multipliers, strict=True):
            key += multiplier * np.round((column - weights) * inverse / _FACTOR_STEP)
        codes, distinct = pd.factorize(key)
        return pd.factorize(np.where(key == 0, len(distinct) + np.arange(len(key)), codes))[0]

    def expected_variance(
        self, factor: Floats, rows: Integers, share: Floats, cells: Grouping, domains: Grouping
    ) -> Floats:
        """What a domain mean's variance estimate is on average, if PSUs' means have variance 1.

        The `rows` count `factor` times, and lie in `cells`, each of which is a PSU within one of
        the `domains`. A cell has that `share` of its domain's full weight.
        """
        weights = self.totals(factor, rows, cells)
        shares = quotient(weights, (domains.matrix() @ weights)[domains.codes])
        return domains.sums(self.covariance_of(share, shares).diagonal())

    def unseen(self, weights: Floats) -> Floats:
        """Each unit's finite population correction, where the replicates have a clear one."""
        squares = np.zeros(len(weights))
        for scale, column in zip(self.scales, self.values.T, strict=True):
            squares += scale * (column - weights) ** 2
        own = np.nan_to_num(quotient(squares, weights**2))
        is_clear = (own > 0) & (own < _CLEAR_FOR_ONE)
        others = float(squares[~is_clear].sum() / max(np.sum(weights[~is_clear] ** 2), 1e-300))
        return np.where(is_clear, own, others if 0 < others < _CLEAR_FOR_ALL else 1)

    def totals(self, values: Floats, rows: Integers, domains: Grouping) -> Floats:
        """Each domain's sum, over those `rows`, of `values` times each replicate's weight."""
        from scipy import sparse

        shape = len(domains), len(self.values)
        sums: Floats = sparse.csr_array((values, (domains.codes, rows)), shape) @ self.values
        return sums

    def covariance_of(self, estimates: Floats, replicated: Floats) -> Replicated:
        """The covariance, from a row of replicates per estimate. Undefined ones add nothing."""
        defined = np.isfinite(replicated)
        centre = estimates
        if self.centres_on_mean:
            centre = replicated.sum(axis=1, where=defined) / np.maximum(defined.sum(axis=1), 1)
        return Replicated(np.where(defined, replicated - centre[:, None], 0) * np.sqrt(self.scales))


@dataclass(frozen=True)
class Replicated:
    """The covariance of some estimates, from their deviations in each replicate."""

    deviations: Floats  # (estimate, replicate), times the square roots of the scales

    def diagonal(self) -> Floats:
        squares: Floats = np.sum(self.deviations**2, axis=1)
        return squares

    def mapped(self, matrix: Sparse) -> Replicated:
        return Replicated(matrix @ self.deviations)

    def toarray(self) -> Floats:
        return self.deviations @ self.deviations.T

    def factored(self) -> Factored:
        from scipy import sparse

        root, count = sparse.csr_array(self.deviations.T), len(self.deviations)
        return Factored(self.diagonal(), sparse.csr_array((count, count)), root, root)


class ReplicateDeviations:
    """`StageDeviations` for replicates. Scores must include the `weights`, which are positive."""

    def __init__(
        self, replicates: Replicates, units: Integers, weights: Floats, domains: Grouping
    ) -> None:
        self._replicates, self._domains = replicates, domains
        self._units, self._weights = units, weights
        self.domain = np.repeat(np.arange(len(domains)), len(replicates.scales))
        self.freedom = np.minimum(domains.sums(None) - 1, replicates.freedom)

    def of(self, scores: Floats) -> Floats:
        replicated = self._replicates.totals(scores / self._weights, self._units, self._domains)
        covariance = self._replicates.covariance_of(self._domains.sums(scores), replicated)
        return covariance.deviations.ravel()
