"""Calibration: the least change to the weights that makes them give a population's known totals.

Each weight is multiplied by a function of a linear predictor in the calibration's variables. The
predictor's coefficients minimise a convex function, whose gradient is the totals' misfit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Sparse, bare, one_of, option, warn
from ..data import Grouping, is_number, listing
from ._totals import AGREEING, Totals

if TYPE_CHECKING:
    from ._replication import Replicates

_METHODS = ("linear", "raking", "poststratify")
_MOST_VARIABLES = 5000  # several margins need a dense matrix of this order
_DEPENDENT = 1e-11  # a variable is redundant if the others explain all but this share of it
_MOST_STEPS, _MOST_HALVINGS = 100, 60
# Newton's method stops at the first relative misfit. If round-off stalls it, the second will do.
_CONVERGED, _CLOSE_ENOUGH = 1e-13, 1e-9
_LEAST_SLOPE = 1e-9  # this keeps Newton's matrix regular when many weights are at their bounds
_LARGEST_EXPONENT = 50
_LARGEST_RESCALING = 2  # Nonresponse and undercoverage seldom change the weights' sum by more.
_NEAR_ONE = 0.1  # Weights whose mean is this near to one say nothing of the population's size.


def _gram(columns: Sparse, weights: Floats) -> Sparse:
    from scipy import sparse

    return sparse.csr_array(columns.T @ (sparse.diags_array(weights) @ columns))


def _is_diagonal(gram: Sparse) -> bool:
    return bool(gram.count_nonzero() == np.count_nonzero(gram.diagonal()))


def _solved(gram: Sparse, right: Any) -> Any:
    """Solves the normal equations. Post-strata do not overlap, which keeps everything sparse."""
    from scipy import sparse

    if _is_diagonal(gram):
        return sparse.diags_array(1 / gram.diagonal()) @ right
    if sparse.issparse(right):
        return sparse.csr_array(np.linalg.solve(gram.toarray(), right.toarray()))
    return np.linalg.solve(gram.toarray(), right)


@dataclass(frozen=True)
class Regression:
    """Least squares on the calibration's variables. A calibrated total errs by its residuals."""

    columns: Sparse  # (unit, variable), of full rank
    weights: Floats  # before calibration
    gram: Sparse

    def coefficients(self, values: Floats, units: Integers, domains: Grouping) -> Sparse:
        """Each domain's coefficients, for a variable that is zero outside that domain."""
        from scipy import sparse

        shape = len(self.weights), len(domains)
        weighted = sparse.csr_array((self.weights[units] * values, (units, domains.codes)), shape)
        return sparse.csr_array(_solved(self.gram, self.columns.T @ weighted))

    def neutral(self, change: Floats) -> Floats:
        """A change in the weights, less the part of it that would move the calibrated totals."""
        moved: Floats = self.columns @ _solved(self.gram, self.columns.T @ change)
        return change - self.weights * moved


def _read_bounds(bounds: Any) -> tuple[float, float]:
    if bounds is None:
        return -np.inf, np.inf
    if pd.api.types.is_list_like(bounds) and len(bounds) == 2:
        low, high = bounds
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if is_number(low) and is_number(high) and low < high and high > 0:
            return float(low), float(high)
    raise InputError(
        f"{bare('bounds', 'calibrate')} must be the least and the most that a weight may be "
        f"multiplied by, such as (0.5, 2), not {bounds!r}."
    )


class Calibration:
    """Some totals, ready to calibrate the design's weights or any replicate of them."""

    def __init__(self, totals: Totals, weights: Floats, method: Any, bounds: Any) -> None:
        self.method = one_of("method", method, _METHODS)
        if method == "poststratify" and not totals.is_one_margin:
            raise InputError(
                "Post-stratification takes the counts of one column's categories, or of one tuple "
                "of columns.",
                remedy=f"For other totals, use {option('calibrate.method', 'raking')} or 'linear'.",
            )
        if len(totals.names) > _MOST_VARIABLES and not totals.is_one_margin:
            raise InputError(
                f"There are {len(totals.names):,} totals; the limit is {_MOST_VARIABLES:,}. Join "
                "categories, or post-stratify on one margin."
            )
        self.totals, self._is_bounded = totals, bounds is not None
        self._low, self._high = _read_bounds(bounds)
        if method == "raking":
            self._low = max(self._low, 0)
        columns, targets = self._standardised(weights)
        kept = self._independent(_gram(columns, weights), targets, weights)
        self._columns, self._targets = columns[:, kept], targets[kept]
        self.regression = Regression(self._columns, weights, _gram(self._columns, weights))

    def _standardised(self, weights: Floats) -> tuple[Sparse, Floats]:
        """The variables and their totals, in a form that does not depend on their units."""
        from scipy import sparse

        totals = self.totals
        columns, targets = totals.columns, totals.values.copy()
        if totals.amounts and totals.size is not None:
            amounts = columns[:, -totals.amounts :].toarray()
            means = weights @ amounts / weights.sum()
            means[np.ptp(amounts[weights > 0], axis=0) == 0] = 0
            targets[-totals.amounts :] -= totals.size * means
            centred = sparse.csr_array(amounts - means)
            columns = sparse.hstack([columns[:, : -totals.amounts], centred], format="csr")
        lengths = np.sqrt(weights @ columns.power(2))
        lengths[lengths == 0] = 1
        return sparse.csr_array(columns @ sparse.diags_array(1 / lengths)), targets / lengths

    def _independent(self, gram: Sparse, targets: Floats, weights: Floats) -> Integers:
        """The variables that are not redundant. The others' totals must follow from theirs."""
        from scipy.linalg.lapack import dpstrf

        if self.totals.is_one_margin:
            return np.arange(len(targets))
        dense, names = gram.toarray(), np.array(self.totals.names)
        if (is_zero := dense.diagonal() == 0).any() and (targets[is_zero].any() or is_zero.all()):
            raise InputError(
                f"Column {listing(names[is_zero], str)} is zero in every unit that has a weight, "
                "so no weights can change its total. Leave it out."
            )
        _, order, rank, _ = dpstrf(dense, tol=_DEPENDENT)
        kept, others = np.sort(order[:rank] - 1), order[rank:] - 1
        parts = np.linalg.solve(dense[np.ix_(kept, kept)], dense[np.ix_(kept, others)])
        for other, part in zip(others, parts.T, strict=True):
            scale = np.abs(part) @ np.abs(targets[kept]) + np.sqrt(weights.sum())
            if abs(part @ targets[kept] - targets[other]) > 10 * AGREEING * scale:
                linked = listing(names[kept[np.abs(part) > 1e-6]], str)
                raise InputError(
                    f"The totals contradict each other. In the sample {names[other]} follows from "
                    f"{linked}, but its total does not follow from theirs.",
                    remedy="Correct the totals, or leave one out. If the sample merely lacks some "
                    "combination of categories, join categories.",
                )
        return np.asarray(kept, dtype=np.intp)

    def _factors(self, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        """What multiplies each weight, with its derivative and its integral in the predictor."""
        is_raking = self.method == "raking"
        free = 1 + predictor
        if is_raking:
            free = np.exp(np.clip(predictor, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        factor = np.clip(free, self._low, self._high)
        slope = np.where(factor == free, factor if is_raking else 1, 0)
        distance = factor * np.log(factor) - factor + 1 if is_raking else (factor - 1) ** 2 / 2
        return factor, np.maximum(slope, _LEAST_SLOPE), factor * predictor - distance

    def applied(self, weights: Floats, where: str = "") -> Floats:
        """The calibrated weights. `where` names the replicate, for messages."""
        self._require_within_reach(weights, where)
        columns, targets = self._columns, self._targets
        magnitudes = abs(columns).T @ np.abs(weights) + np.abs(targets)
        coefficients, objective = np.zeros(len(targets)), np.inf
        step, best, least = np.zeros(len(targets)), weights, np.inf
        for _ in range(_MOST_STEPS):
            for _ in range(_MOST_HALVINGS):
                trial = coefficients + step
                factor, slope, integral = self._factors(columns @ trial)
                value = float(weights @ integral - targets @ trial)
                if value <= objective + 1e-13 * (magnitudes @ np.abs(trial)):
                    break
                step /= 2
            coefficients, objective = trial, value
            misfit = targets - columns.T @ (weights * factor)
            if (worst := np.max(np.abs(misfit) / magnitudes)) < least:
                best, least = weights * factor, worst
            elif least < _CLOSE_ENOUGH:
                break
            if least < _CONVERGED:
                break
            gram = _gram(columns, weights * slope)
            if (gram.diagonal() <= 0).any():
                break
            try:
                step = _solved(gram, misfit)
            except np.linalg.LinAlgError:
                # A replicate can make variables redundant that the whole sample tells apart.
                step = np.linalg.lstsq(gram.toarray(), misfit)[0]
        if least > _CLOSE_ENOUGH:
            raise self._unreached(best, where)
        return best

    def warn_of_rescaling(self, calibrated: Floats) -> None:
        """Totals in the wrong units can be met like any others, and would spoil every total."""
        drawn = self.regression.weights
        before, after = drawn.sum(), calibrated.sum()
        is_relative = any(abs(before / n - 1) < _NEAR_ONE for n in (len(drawn), np.sum(drawn > 0)))
        if not is_relative and not 1 / _LARGEST_RESCALING <= after / before <= _LARGEST_RESCALING:
            cause = "are shares or thousands" if after < before else "are in other units"
            warn(
                f"Calibration changed the weights' sum from {before:,.8g} to {after:,.8g}, and "
                f"estimated totals change with it. The known totals probably {cause}, or "
                "describe another population.",
                remedy="Give the population's counts, and amounts in their columns' units.",
            )

    def applied_to_each(self, replicates: Replicates) -> Replicates:
        values = np.empty_like(replicates.values)
        for k, name in enumerate(replicates.names):
            values[:, k] = self.applied(replicates.values[:, k].copy(), f" in replicate {name!r}")
        return replace(replicates, values=values)

    def _remedy(self, where: str) -> str:
        if self._is_bounded:
            return (
                f"Widen {option('calibrate.bounds')}, join small categories, or check the totals."
            )
        if where:
            return "Join small categories, so that each has units in every replicate."
        linear = option("calibrate.method", "linear")
        return f"Check the totals and their units. {linear} allows any weights."

    def _unreached(self, weights: Floats, where: str) -> InputError:
        totals = self.totals
        misfit = np.abs(totals.columns.T @ weights - totals.values)
        misfit /= abs(totals.columns).T @ np.abs(weights) + np.abs(totals.values) + 1e-300
        order = np.argsort(-misfit)[: np.count_nonzero(misfit > 1e-3 * misfit.max())]
        return InputError(
            f"No {self._kind} meet all the totals together{where}. The closest that were found "
            f"miss {listing([totals.names[k] for k in order], str)}.",
            remedy=self._remedy(where),
        )

    @property
    def _kind(self) -> str:
        if self._is_bounded:
            return "weights within the bounds"
        return "positive weights" if self.method == "raking" else "weights"

    def _require_within_reach(self, weights: Floats, where: str) -> None:
        """Names the totals that are out of reach even when each is taken alone."""
        totals = self.totals
        net, gross = totals.columns.T @ weights, abs(totals.columns).T @ np.abs(weights)
        above, below = (np.where(x > 1e-12 * gross, x / 2, 0) for x in (gross + net, gross - net))

        def times(bound: float, sums: Floats) -> Floats:
            return np.multiply(bound, sums, where=sums > 0, out=np.zeros(len(sums)))

        least = times(self._low, above) - times(self._high, below)
        most = times(self._high, above) - times(self._low, below)
        slack = _CLOSE_ENOUGH * gross
        beyond = np.flatnonzero((totals.values < least - slack) | (totals.values > most + slack))

        def described(k: int) -> str:
            reach = f"they give {least[k]:,.6g} to {most[k]:,.6g}"
            return f"{totals.names[k]} ({totals.values[k]:,.10g}, where {reach})"

        if len(beyond):
            raise InputError(
                f"No {self._kind} reach the total of {listing(beyond, described)}{where}.",
                remedy=self._remedy(where),
            )
