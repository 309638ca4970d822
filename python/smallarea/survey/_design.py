"""A survey's design, and the direct estimates that it gives."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, as_list, option, warn, whole_number
from ..data import (
    By,
    Grouping,
    column,
    is_blank,
    is_possible,
    lacks_answer,
    listing,
    name_rows,
    numbers_in,
    quotient,
    refuse_rows,
    rows_by_id,
    show,
    weights_in,
)
from ._calibration import Calibration
from ._estimates import Covariance, DomainEstimates
from ._facts import NONRESPONSE
from ._linearisation import Stages
from ._quantiles import quantile_estimates
from ._replication import ReplicateDeviations, Replicates
from ._resampling import made_replicates
from ._samples import design_samples
from ._stages import Stage, StageDeviations, warn_of_contrary_weights
from ._totals import Totals, plain_totals

_ROUND_OFF = 1e-12  # a standard error below this share of the summed magnitudes counts as zero
_AVOID_NEGATIVE_WEIGHTS = "Calibrate by raking, or with a lower bound of zero or more."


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
    ssu : str or list of str, optional
        The second-stage units, read within PSUs. With `ssu_fpc` alone, each row is one.
    ssu_fpc : str, optional
        Each PSU's number of second-stage units in the population, or its fraction.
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
        ssu: By = None,
        ssu_fpc: str | None = None,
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
        second = {name: stated.pop(name) for name in ("ssu", "ssu_fpc")}
        second = {name: each for name, each in second.items() if each is not None}
        # A saved design is rebuilt from its options, and then from the methods that changed it.
        self._options = deepcopy(stated | second)
        self._steps: dict[str, dict[str, Any]] = {}
        self._weights = (
            np.ones(len(table)) if weight is None else weights_in(table, weight, "weight")
        )
        if not self._weights.any():
            raise InputError(f"Column {weight!r} is zero throughout: there is nothing to estimate.")
        options = replicate_method, fay, replicate_scale
        if second and (psu is None or (weight is None and None in (fpc, ssu_fpc))):
            raise InputError(
                f"A second stage needs {option('psu')}, and either {option('weight')} or both "
                f"{option('fpc')} and {option('ssu_fpc')}."
            )
        # `_errors` gives the variances. `_sampling` says how the sample was drawn, and stays as it
        # is through calibration and the making of replicates.
        self._errors: Stages | Replicates
        self._sampling: Stage | Replicates
        self._stages: Stages | None = None
        self._calibration: Calibration | None = None
        if replicates is None:
            if any(each is not None for each in options) or replicate_centre != "estimate":
                raise InputError(
                    f"The replicate options need the weights' columns, in {option('replicates')}."
                )
            first = Stage.first(table, strata, psu, fpc, lonely_psu)
            within = first.second(table, self._options) if second else None
            if weight is None and fpc is not None:
                self._weights = 1 / first.fraction[first.psu]
                self._weights /= 1 if within is None else within.fraction[within.psu]
            elif fpc is not None:
                warn_of_contrary_weights(table, self._options, self._weights, first, within)
            self._errors = self._stages = Stages(first, within, self._weights)
            self._sampling = first if within is None else first.opened(within)
            return
        if weight is None or any(each is not None for each in (strata, psu, fpc)):
            raise InputError(
                f"{option('replicates')} needs {option('weight')}, and stands for "
                f"{option('strata')}, {option('psu')} and {option('fpc')}: leave those out."
            )
        self._errors = self._sampling = Replicates.read(
            table, replicates, *options, replicate_centre
        )
        if weight in list(replicates):
            raise InputError(
                f"Column {weight!r} is the full weight, and no replicate.",
                remedy=f"Remove it from {option('replicates')}.",
            )
        self._replicate_psu = self._errors.clusters(self._weights)
        self._errors.require_like(self._weights, weight)

    def __repr__(self) -> str:
        errors = self._errors
        if isinstance(errors, Replicates):
            parts = [f"{len(errors.scales)} replicate weights"]
        else:
            parts = [f"PSUs: {len(errors.first.stratum):,}, strata: {len(errors.first.borrows):,}"]
            if errors.second is not None:
                parts.append(f"second-stage units: {len(errors.second.stratum):,}")
        if self._calibration is not None:
            parts.append(f"calibrated ({self._calibration.method})")
        return f"Design({len(self._table):,} units, {', '.join(parts)})"

    @property
    def weights(self) -> pd.Series:
        """Each unit's final weight, indexed like the data."""
        return pd.Series(self._weights, self._table.index, name="weight", copy=True)

    @property
    def replicate_weights(self) -> pd.DataFrame:
        """The final weights of each replicate, indexed like the data."""
        errors = self._replicates()
        return pd.DataFrame(errors.values, self._table.index, list(errors.names), copy=True)

    @property
    def replicate_scales(self) -> pd.Series:
        """What multiplies each replicate's squared deviation, as `replicate_scale` takes it."""
        errors = self._replicates()
        return pd.Series(errors.scales, list(errors.names), name="scale", copy=True)

    def _replicates(self) -> Replicates:
        if not isinstance(self._errors, Replicates):
            raise InputError("The design has no replicates. Make some with with_replicates().")
        return self._errors

    def calibrate(
        self, totals: Any, method: str = "linear", *, bounds: Any = None, size: float | None = None
    ) -> Design:
        """A new design, whose weights give the population's totals and whose errors allow for it.

        Parameters
        ----------
        totals : mapping or Series
            From a column to its total, or to a mapping or Series of its categories' counts. A tuple
            of columns crosses them. R's names, such as "(Intercept)" and "stypeH", work too.
        method : {"linear", "raking", "poststratify"}
            The first is the regression estimator (GREG). The others keep the weights positive.
        bounds : (float, float), optional
            The least and the most that a weight may be multiplied by.
        size : float, optional
            The number of units in the population, if no counts imply it.
        """
        if self._calibration is not None:
            raise InputError(
                "The design is calibrated already, and to do so again would undo those totals.",
                remedy="Give all the totals in one call.",
            )
        totals, made = plain_totals(self._table, totals), copy(self)
        read = Totals.read(self._table, self._weights, totals, size)
        made._calibration = calibration = Calibration(read, self._weights, method, bounds)
        made._weights = calibration.applied(self._weights)
        calibration.warn_of_rescaling(made._weights)
        if isinstance(self._errors, Stages):
            regression = calibration.regression
            made._errors = replace(self._errors, weights=made._weights, regression=regression)
        else:
            made._errors = calibration.applied_to_each(self._errors)
        stated = {"totals": totals, "method": method, "bounds": deepcopy(bounds), "size": size}
        made._steps = self._steps | {"calibrate": stated}
        if (made._weights < 0).any():
            warn(
                f"{made._negative_weights()} Means, totals and ratios use them, so a share can "
                "fall outside 0 to 1. Quantiles, and unit and cell models, refuse them.",
                remedy=_AVOID_NEGATIVE_WEIGHTS,
            )
        return made

    def with_replicates(
        self,
        method: str = "jackknife",
        *,
        count: int | None = None,
        fay: float | None = None,
        seed: int | None = None,
    ) -> Design:
        """A new design, whose errors come from replicate weights. Each is calibrated if this is.

        Parameters
        ----------
        method : {"jackknife", "brr", "fay", "bootstrap"}
        count : int, optional
            The number of replicates. By default a bootstrap has 500, and the balanced methods as
            many as balance needs, up to 512. A jackknife has one for each PSU.
        fay : float, optional
            Fay's coefficient, 0.5 by default.
        seed : int, optional
            Fixes the bootstrap's draws, and the pairing of PSUs in strata that have over two.
        """
        if self._stages is None or isinstance(self._errors, Replicates):
            raise InputError("The design has replicates already. Start from its strata and PSUs.")
        fresh = int(np.random.default_rng().integers(2**63))
        seed = fresh if seed is None else whole_number("seed", seed, 0, 2**64 - 1)
        made, replicates = copy(self), made_replicates(self._stages, method, count, fay, seed)
        if self._calibration is not None:
            replicates = self._calibration.applied_to_each(replicates)
        made._errors = replicates
        stated = {"method": method, "count": count, "fay": fay}
        stated["seed"] = 0 if method == "jackknife" else seed
        made._steps = self._steps | {"with_replicates": stated}
        return made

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
        blank = lacks_answer(values, [value])
        seen = values[~blank].unique().tolist()
        if value is None:
            value = 1
            problem = f"Column {y!r} is neither 0 nor 1"
            remedy = f"Name the category to count in {option('value')}: it has {listing(seen)}."
            if not all(each in (0, 1) for each in seen):
                wrong = ~blank & ~np.array(values.astype(object).isin([0, 1]))
                refuse_rows(self._table, wrong, problem, remedy)
        elif not pd.api.types.is_scalar(value) or not is_possible(value, values[~blank]):
            raise InputError(f"Column {y!r} is never {show(value)}. It has {listing(seen)}.")
        counted = np.full(len(values), np.nan)
        counted[~blank] = values[~blank].to_numpy(dtype=object) == value
        return self._estimate([y], counted, np.ones(len(values)), by)

    def quantile(
        self,
        y: str,
        p: float | Sequence[float],
        by: By = None,
        *,
        rule: str = "math",
        level: float = 0.95,
        df: float | None = None,
    ) -> DomainEstimates:
        """Weighted quantiles of a column in each domain, with Woodruff's intervals.

        Parameters
        ----------
        y, by
            As for `mean`.
        p : float or list of float
            The probability, such as 0.5 for the median. A list adds the level "p" to the index.
        rule : {"math", "school", "hf4"}
            The least value that reaches `p`; the same, but halfway to the next if it equals `p`
            exactly; or a linear interpolation.
        level : float
            The intervals' coverage.
        df : float, optional
            The intervals' degrees of freedom. By default, each domain's PSUs less its strata.
        """
        return quantile_estimates(self, y, p, by, rule=rule, level=level, df=df)

    @property
    def _freedom(self) -> int:
        if isinstance(self._errors, Stages):
            return self._sampling.freedom
        return min(self._sampling.freedom, self._errors.freedom)

    @property
    def _drawn_weights(self) -> Floats:
        """The weights before any calibration."""
        return self._weights if self._calibration is None else self._calibration.regression.weights

    def _negative_weights(self) -> str:
        return f"Calibration gave a negative weight to {name_rows(self._table, self._weights < 0)}."

    def _require_no_negative_weight(self, user: str) -> None:
        if (self._weights < 0).any():
            problem = f"{self._negative_weights()} {user} cannot use such weights."
            raise InputError(problem, remedy=_AVOID_NEGATIVE_WEIGHTS)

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
        divisor = np.sign(domains.sums(weights != 0)) if x is None else domains.sums(weights * x)
        estimates = quotient(domains.sums(weights * y), divisor)
        residuals = y if x is None else y - estimates[domains.codes] * x
        linear = np.nan_to_num(quotient(residuals, divisor[domains.codes]))
        covariance: Covariance
        if isinstance(self._errors, Stages):
            covariance = self._errors.covariance_of(linear, units, domains)
            return _Weighted(estimates, covariance, divisor, linear, np.isnan(estimates))
        replicated = self._errors.totals(y, units, domains)
        if x is not None:
            replicated = quotient(replicated, self._errors.totals(x, units, domains))
        undefined = np.isnan(replicated.sum(axis=1))
        covariance = self._errors.covariance_of(np.nan_to_num(estimates), replicated)
        return _Weighted(estimates, covariance, divisor, linear, undefined)

    def _clusters(self, units: Integers) -> tuple[Integers, Floats]:
        """The PSU of each unit, and the share of its variance that the first stage leaves out."""
        stage = self._sampling
        if isinstance(stage, Replicates):
            return self._replicate_psu[units], np.zeros(len(units))
        psu = stage.psu[units]
        return psu, np.where(stage.factor > 0, stage.fraction, 1)[psu]

    def _deviations(self, units: Integers, domains: Grouping) -> Deviations:
        """A model's residuals deviate between PSUs, with the weights taken as fixed."""
        if isinstance(self._sampling, Stage):
            return StageDeviations(self._sampling, self._sampling.psu[units], domains)
        return ReplicateDeviations(self._sampling, units, self._drawn_weights[units], domains)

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

        # A negative weight adds as much to a variance as a positive one does.
        weights, psu = np.abs(self._weights[units]), self._clusters(units)[0]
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
        samples = design_samples(self, y, x, estimates, units, domains)
        parts = np.nan_to_num(quotient(weights, size[domains.codes])), (psu, domains.codes)
        shares = sparse.csr_array(parts, (psu.max() + 1, len(domains)))
        return DomainEstimates(table, covariance, kind, self._freedom, spread, samples, shares)
