"""A design's sampling errors for statistics that are not means, totals or ratios."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..common import Floats, Integers, Mask
from ..data import Grouping
from ._design import Design
from ._estimates import Covariance
from ._linearisation import Stages
from ._replication import Replicated, Replicates
from ._resampling import balanced_signs
from ._stages import LonelyRemedy

_ROUND_OFF = 1e-10  # A standard error below this share of its summed scores counts as zero.
_FEWEST_REPLICATES, _MOST_REPLICATES = 64, 256
# Made replicates move a weight by about this share. A move that large also suits quantiles.
_PERTURBATION = 0.5
# The scales add up to at most 4 for the usual replicates that move every weight, and to the number
# of strata or more for a jackknife.
_JACKKNIFE_SCALES = 5


class DomainErrors:
    """Finds the covariance of a statistic in some domains, from the `units` that it uses.

    A domain whose error is unknown gets NaN, and so does any aggregate that includes it.
    """

    def __init__(self, design: Design, units: Integers, domains: Grouping) -> None:
        design._require_no_negative_weight("An indicator")
        self._errors, self._units, self._domains = design._errors, units, domains
        self.weights: Floats = design._weights[units]
        self._psu = design._clusters(units)[0]
        self._cells, self._owners = domains.split_by(self._psu)

    @property
    def has_replicates(self) -> bool:
        return isinstance(self._errors, Replicates)

    @property
    def is_jackknife(self) -> bool:
        """Whether its replicates move the weights too little to show the error of a quantile."""
        errors = self._errors
        return isinstance(errors, Replicates) and bool(errors.scales.sum() > _JACKKNIFE_SCALES)

    def psus(self, counted: Mask) -> Floats:
        """Each domain's number of PSUs that have any of the `counted` units."""
        return self._owners.sums(self._cells.sums(counted) > 0)

    def _of_totals(self, values: Floats, domains: Grouping) -> Covariance:
        if isinstance(self._errors, Stages):
            return self._errors.covariance_of(values, self._units, domains)
        replicated = self._errors.totals(values, self._units, domains)
        return self._errors.covariance_of(domains.sums(self.weights * values), replicated)

    def linearised(
        self, values: Floats, unknown: Mask, shared: tuple[Floats, Floats] | None = None
    ) -> Covariance:
        """The covariance of statistics whose errors are the weighted totals of these `values`.

        They may also depend on one `shared` statistic of the whole sample. That is given as each
        domain's derivative by it, and then its own values for the units.
        """
        domains = self._domains
        unknown = unknown | (domains.sums(~np.isfinite(values)) > 0)
        values = np.where(unknown[domains.codes], 0, values)
        covariance = self._of_totals(values, domains)
        noise = _ROUND_OFF * domains.sums(np.abs(self.weights * values))
        is_zero = covariance.diagonal() <= noise**2
        kept = np.where(unknown, np.nan, ~is_zero)
        if unknown.any() or (is_zero & (noise > 0)).any():
            covariance = self._of_totals(values * kept[domains.codes], domains)
            if isinstance(covariance, Replicated):
                covariance.deviations[unknown] = np.nan
        if shared is None:
            return covariance
        # Where a domain shows no variance of its own, that small term alone would pass for one.
        slopes = np.where(is_zero, 0, shared[0])
        whole = self._of_totals(shared[1], Grouping.whole(len(values)))
        if isinstance(covariance, Replicated):
            assert isinstance(whole, Replicated)
            return Replicated(covariance.deviations + slopes[:, None] * whole.deviations)
        assert not isinstance(whole, Replicated)
        return covariance.plus(slopes, whole)

    def replicated(
        self, statistic: Callable[[Floats], Floats], estimates: Floats, unknown: Mask
    ) -> Replicated:
        """The covariance of a `statistic` of the units' weights, recomputed in each replicate.

        A design of strata and PSUs has its replicates made here.
        """
        if isinstance(self._errors, Replicates):
            replicates = self._errors
            columns: Iterator[Floats] = (each[self._units] for each in replicates.values.T)
        else:
            replicates, columns = self._made_replicates(self._errors)
        found = np.column_stack([statistic(weights) for weights in columns])
        deviations = replicates.covariance_of(np.nan_to_num(estimates), found).deviations
        is_zero = np.abs(deviations).max(axis=1) <= _ROUND_OFF * np.abs(estimates)
        deviations[is_zero] = 0
        deviations[unknown] = np.nan
        return Replicated(deviations)

    def _made_replicates(self, stages: Stages) -> tuple[Replicates, Iterator[Floats]]:
        """Balanced replicates, which give a total its linearised variance.

        Each PSU takes its signs from a column of a Hadamard matrix. A domain's PSUs take successive
        columns, so the result is approximate only if it has more PSUs than there are columns.
        """
        clusters, first, domains = stages.clusters, stages.first, self._domains
        rows = [first.psu[self._units]]
        if stages.second is not None:
            rows.append(len(first.stratum) + stages.second.psu[self._units])
        largest = sum(domains.split_by(each)[1].sums(None) for each in rows)
        count, most = _FEWEST_REPLICATES, min(np.max(largest), _MOST_REPLICATES)
        while count < most:
            count *= 2
        domain = np.zeros(len(clusters.stratum), dtype=np.intp)
        for each in rows:
            domain[each] = domains.codes
        column = np.argsort(np.argsort(domain, kind="stable")) % count
        # Random signs keep the PSUs that share a column from moving together systematically.
        roots = np.sqrt(clusters.factor) * np.random.default_rng(0).choice([-1, 1], len(column))
        reach = np.abs(roots).max() * LonelyRemedy(first, rows[0], domains).scale.max()
        step, changes = _PERTURBATION / max(1, reach * 1.01), stages.mover(self._units, domains)
        columns = (
            np.maximum(self.weights + step * changes(roots * signs[column]), 0)
            for signs in balanced_signs(count)
        )
        return Replicates(np.empty((0, count)), np.full(count, step**-2 / count), False), columns
