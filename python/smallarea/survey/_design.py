"""A survey's design, and the direct estimates that it gives."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, as_list, option, warn
from ..data import (
    By,
    Grouping,
    column,
    is_blank,
    listing,
    numbers_in,
    quotient,
    refuse_rows,
    rows_by_id,
    show,
    weights_in,
)
from ._estimates import Covariance, DomainEstimates
from ._facts import NONRESPONSE, SampleFacts
from ._linearisation import FirstStage, StageDeviations
from ._measures import measure_of_respondents
from ._replication import ReplicateDeviations, Replicates
from ._samples import DesignSamples, sample_sizes

_ROUND_OFF = 1e-12  # a standard error below this share of the summed magnitudes counts as zero


Deviations = StageDeviations | ReplicateDeviations


class _Weighted(NamedTuple):
    estimates: Floats
    covariance: Covariance
    divisor: Floats
    linear: Floats  # to first order, an estimate's error is the weighted sum of its units' values
    undefined: Mask  # whether each estimate is undefined in the sample, or in some replicate


class Design:
    """Survey microdata, with how they were sampled.

    Parameters
    ----------
    data : pandas, Polars or Arrow table
        A row per unit of the whole sample. Estimate for a part of it with `by`, and not by
        filtering the rows, which would lose PSUs from the design.
    weight : str, optional
        The column of sampling weights. Without it they follow from `fpc`, or else are all one.
    strata, psu : str or list of str, optional
        PSUs are read within strata. By default there is one stratum, and each unit is a PSU.
    fpc : str, optional
        Each stratum's number of PSUs in the population; or, if none is above 1, its fraction.
    lonely_psu : {"error", "certainty", "centre", "average", "collapse"}
        What to do with a stratum that has one PSU.
    replicates : list of str, optional
        Columns of replicate weights, in place of `strata`, `psu` and `fpc`.
    replicate_method : {"brr", "fay", "jackknife", "bootstrap", "successive_difference"}
    fay : float
        Fay's coefficient, for that method.
    replicate_scale : float or list of float, optional
        What multiplies each replicate's squared deviation, in place of the method's usual factor.
    replicate_centre : {"estimate", "mean"}
        Whether deviations are from the full-sample estimate, or from the replicates' mean.
    """

    def __init__(
        self,
        data: Any,
        *,
        weight: str | None = None,
        strata: By = None,
        psu: By = None,
        fpc: str | None = None,
        lonely_psu: str = "error",
        replicates: Sequence[str] | None = None,
        replicate_method: str | None = None,
        fay: float | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        replicate_centre: str = "estimate",
    ) -> None:
        stated = {name: each for name, each in locals().items() if name not in ("self", "data")}
        self._table = table = rows_by_id(data, None, "data")
        self._weight_column = weight
        self._options = deepcopy(stated)  # a saved design is rebuilt from these
        self._weights = (
            np.ones(len(table)) if weight is None else weights_in(table, weight, "weight")
        )
        if not self._weights.any():
            raise InputError(f"Column {weight!r} is zero throughout: there is nothing to estimate.")
        options = replicate_method, fay, replicate_scale
        self._errors: FirstStage | Replicates
        if replicates is None:
            if any(each is not None for each in options) or replicate_centre != "estimate":
                raise InputError(
                    f"The replicate options need the weights' columns, in {option('replicates')}."
                )
            self._errors = FirstStage.read(table, strata, psu, fpc, lonely_psu)
            if weight is None and fpc is not None:
                self._weights = 1 / self._errors.fraction[self._errors.psu]
            return
        if weight is None or any(each is not None for each in (strata, psu, fpc)):
            raise InputError(
                f"{option('replicates')} needs {option('weight')}, and stands for "
                f"{option('strata')}, {option('psu')} and {option('fpc')}: leave those out."
            )
        self._errors = Replicates.read(table, replicates, *options, replicate_centre)
        if weight in list(replicates):
            raise InputError(
                f"Column {weight!r} is the full weight, and no replicate.",
                remedy=f"Remove it from {option('replicates')}.",
            )
        self._replicate_psu = self._errors.clusters(self._weights)
        ratio = self._errors.values.sum(axis=0).mean() / self._weights.sum()
        if not 0.7 < ratio < 1.4:
            raise InputError(
                f"The replicate weights add up to {ratio:.3g} times column {weight!r}. If they are "
                "factors, multiply them by it; otherwise check that they belong to that weight."
            )

    def __repr__(self) -> str:
        errors = self._errors
        if isinstance(errors, Replicates):
            return f"Design({len(self._table):,} units, {len(errors.scales)} replicate weights)"
        counts = f"PSUs: {len(errors.stratum):,}, strata: {len(errors.uses_grand_mean):,}"
        return f"Design({len(self._table):,} units, {counts})"

    def mean(self, y: str, by: By = None) -> DomainEstimates:
        """The weighted mean of a column in each domain.

        Parameters
        ----------
        y : str
            The outcome's column.
        by : str or list of str, optional
            The columns that define the domains. By default there is one, the whole population.
        """
        return self._estimate([y], numbers_in(self._table, y, "y"), np.ones(len(self._table)), by)

    def total(self, y: str, by: By = None) -> DomainEstimates:
        """The weighted total of a column in each domain.

        Parameters
        ----------
        y : str
            The outcome's column.
        by : str or list of str, optional
            The columns that define the domains. By default there is one, the whole population.
        """
        return self._estimate([y], numbers_in(self._table, y, "y"), None, by)

    def ratio(self, y: str, x: str, by: By = None) -> DomainEstimates:
        """The total of one column divided by that of another, over the units that have both.

        Parameters
        ----------
        y, x : str
            The columns of the numerator and of the denominator.
        by : str or list of str, optional
            The columns that define the domains. By default there is one, the whole population.
        """
        top, bottom = numbers_in(self._table, y, "y"), numbers_in(self._table, x, "x")
        return self._estimate([y, x], np.where(np.isnan(bottom), np.nan, top), bottom, by)

    def proportion(self, y: str, by: By = None, *, value: Any = None) -> DomainEstimates:
        """The weighted share of units that are in one category, in each domain.

        Parameters
        ----------
        y : str
            The outcome's column.
        by : str or list of str, optional
            The columns that define the domains. By default there is one, the whole population.
        value : optional
            The category to count. Without it, `y` must be 0 or 1.
        """
        values = column(self._table, y, "y")
        blank = is_blank(values)
        seen = values[~blank].unique().tolist()
        if value is None:
            value = 1
            problem = f"Column {y!r} is neither 0 nor 1"
            remedy = f"Name the category to count in {option('value')}: it has {listing(seen)}."
            if not all(each in (0, 1) for each in seen):
                wrong = ~blank & ~np.array(values.astype(object).isin([0, 1]))
                refuse_rows(self._table, wrong, problem, remedy)
        elif not pd.api.types.is_scalar(value) or value not in seen:
            raise InputError(f"Column {y!r} is never {show(value)}. It has {listing(seen)}.")
        counted = np.full(len(values), np.nan)
        counted[~blank] = values[~blank].to_numpy(dtype=object) == value
        return self._estimate([y], counted, np.ones(len(values)), by)

    def _domains(
        self, outcomes: list[str], missing: Mask, by: By, argument: str = "by"
    ) -> tuple[Integers, Grouping]:
        """The units that enter an estimate, and their domains. A domain left empty is kept."""
        names = as_list(by)
        placed = np.ones(len(self._table), dtype=bool)
        for name in names:
            placed &= ~is_blank(column(self._table, name, argument))
        left_out = {
            f"lack {' or '.join(map(repr, outcomes))}": np.count_nonzero(missing),
            f"lack {' or '.join(map(repr, names))}": np.count_nonzero(~placed & ~missing),
        }
        counts = " and ".join(f"{count:,} {what}" for what, count in left_out.items() if count)
        if not (placed & ~missing).any():
            raise InputError(f"No unit is left to estimate from: {counts}.")
        if counts:
            warn(
                f"Of {len(placed):,} units, {counts}. They stay in the design and leave the "
                "estimates, which then describe the others only.",
                code=NONRESPONSE,
            )
        domains = Grouping.of(self._table.loc[placed, [n for n in self._table if n in names]], by)
        kept = ~missing[placed]
        return np.flatnonzero(placed)[kept], domains.take(np.flatnonzero(kept))

    def _weighted(
        self, y: Floats, x: Floats | None, units: Integers, domains: Grouping
    ) -> _Weighted:
        """Each domain's total of `y`, over that of `x` if given. Both hold only the `units`."""
        weights = self._weights[units]
        divisor = np.sign(domains.sums(weights)) if x is None else domains.sums(weights * x)
        estimates = quotient(domains.sums(weights * y), divisor)
        residuals = y if x is None else y - estimates[domains.codes] * x
        linear = np.nan_to_num(quotient(residuals, divisor[domains.codes]))
        covariance: Covariance
        if isinstance(self._errors, FirstStage):
            covariance = self._errors.covariance_of(weights * linear, units, domains)
            return _Weighted(estimates, covariance, divisor, linear, np.isnan(estimates))
        replicated = self._errors.totals(y, units, domains)
        if x is not None:
            replicated = quotient(replicated, self._errors.totals(x, units, domains))
        undefined = np.isnan(replicated.sum(axis=1))
        covariance = self._errors.covariance_of(np.nan_to_num(estimates), replicated)
        return _Weighted(estimates, covariance, divisor, linear, undefined)

    def _clusters(self, units: Integers) -> tuple[Integers, Floats]:
        """The PSU of each unit, and the share of its variance that the design leaves out."""
        if isinstance(self._errors, Replicates):
            return self._replicate_psu[units], np.zeros(len(units))
        psu = self._errors.psu[units]
        return psu, np.where(self._errors.factor > 0, self._errors.fraction, 1)[psu]

    def _deviations(self, units: Integers, domains: Grouping) -> Deviations:
        if isinstance(self._errors, FirstStage):
            return StageDeviations(self._errors, self._errors.psu[units], domains)
        return ReplicateDeviations(self._errors, units, self._weights[units], domains)

    def _estimate(self, names: list[str], y: Floats, x: Floats | None, by: By) -> DomainEstimates:
        units, domains = self._domains(names, np.isnan(y), by)
        found = self._of_units(y[units], None if x is None else x[units], units, domains)
        if x is None:
            ones = np.ones(len(units))
            found._factors = (
                self._of_units(y[units], ones, units, domains),
                self._of_units(ones, None, units, domains),
            )
        return found

    def _of_units(
        self, y: Floats, x: Floats | None, units: Integers, domains: Grouping
    ) -> DomainEstimates:
        from scipy import sparse

        weights, psu = self._weights[units], self._clusters(units)[0]
        estimates, covariance, divisor, linear, undefined = self._weighted(y, x, units, domains)
        count, size = domains.sums(weights > 0), domains.sums(weights)
        cells, owners = domains.split_by(psu)
        cell_weights = cells.sums(weights)
        psus = owners.sums(cell_weights > 0)

        noise = _ROUND_OFF * quotient(domains.sums(weights * np.abs(y)), np.abs(divisor))
        se = np.sqrt(covariance.diagonal())
        se = np.where(np.isnan(estimates), np.nan, np.where(se > noise, se, 0))
        centred = linear - quotient(domains.sums(weights * linear), size)[domains.codes]
        srs_variance = quotient(
            size * domains.sums(weights * np.nan_to_num(centred) ** 2), count - 1
        )
        design_effect = quotient(
            se**2, np.where((se > 0) & (srs_variance > noise**2), srs_variance, 0)
        )
        flags = {
            "no estimate": np.isnan(estimates),
            "one PSU": psus == 1,
            "zero variance": se == 0,
            "undefined in a replicate": undefined,
        }
        columns = {
            "estimate": estimates,
            "se": se,
            "n": count.astype(int),
            "design_effect": design_effect,
            "effective_n": count / design_effect,
            "flag": np.select(list(flags.values()), list(flags), ""),
        }
        table, kind = pd.DataFrame(columns, index=domains.labels), "total" if x is None else "mean"
        spread = quotient(owners.sums(cell_weights**2), divisor**2)
        samples = self._samples(y, x, estimates, units, domains)
        parts = np.nan_to_num(quotient(weights, size[domains.codes])), (psu, domains.codes)
        shares = sparse.csr_array(parts, (psu.max() + 1, len(domains)))
        freedom = self._errors.freedom
        return DomainEstimates(table, covariance, kind, freedom, spread, samples, shares)

    def _is_in_census(self, units: Integers, domains: Grouping) -> Mask:
        """Marks the `units` of strata that were taken whole, unless their domain may have others.

        A domain whose respondents all come from such strata may still have unsampled people, if
        the other strata cut across the domains.
        """
        assert isinstance(self._errors, FirstStage)
        strata = Grouping.numbered(self._errors.stratum[self._errors.psu])
        is_partial, own = np.ones(len(self._table), dtype=bool), strata.take(units)
        if self._options["fpc"] is not None:
            is_partial[units] = ~np.isclose(self._weights[units], 1) | (
                self._clusters(units)[1] < 1
            )
        is_whole, crosses = strata.sums(is_partial) == 0, own.straddles(domains)
        is_open = (crosses & ~is_whole).any() and (crosses & is_whole).any()
        has_others = domains.sums(~is_whole[own.codes]) > 0
        marked: Mask = is_whole[own.codes] & (has_others[domains.codes] | (not is_open))
        return marked

    def _samples(
        self, y: Floats, x: Floats | None, estimates: Floats, units: Integers, domains: Grouping
    ) -> DesignSamples:
        weights, (psu, left_out) = self._weights[units], self._clusters(units)
        if isinstance(self._errors, Replicates):
            unseen = self._errors.unseen(self._weights)[units]
        else:
            # A PSU that was sure to be drawn has sampling error within it, unless taken whole.
            unseen = np.where(left_out < 1, 1 - left_out, ~self._is_in_census(units, domains))
        counted = weights > 0
        measure = measure_of_respondents(y[counted], None if x is None else x[counted], estimates)
        table = sample_sizes(self._errors, units, weights, x, domains, psu, unseen, measure)
        facts = SampleFacts.of_respondents(
            y,
            weights,
            domains.codes,
            psu=psu,
            strata=self._errors.stratum[psu] if isinstance(self._errors, FirstStage) else None,
            amount=x,
            left_out=len(self._table) - len(units),
        )
        return DesignSamples(measure, table, facts)
