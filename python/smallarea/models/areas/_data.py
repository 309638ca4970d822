"""The rows of an area-level model, and the direct estimates of each of its outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers, Mask, Sparse, in_python, option, warn
from ...data import (
    DESIGN_QUANTILE,
    DesignMatrix,
    Grouping,
    Panel,
    design_matrix,
    indexed_by,
    indexed_by_period,
    numbers_in,
    refuse_rows,
    require_identified,
    sorted_order,
    warn_of_totals,
    weights_in,
)
from ...results import DirectEstimates, EstimatesData
from ...spec import (
    IID,
    NORMAL,
    AreaData,
    BoundEffect,
    Family,
    LinearPredictor,
    Link,
    PredictorScale,
    Priors,
    checked_priors,
    constant_combination,
    listed_effects,
    require_possible,
    unshrunk_part,
)
from ...survey import (
    DesignSamples,
    Dispersions,
    Handling,
    SampleFacts,
    Samples,
    SamplingErrors,
    ValueDependentVariance,
    across_periods,
    correlated,
    correlation_matrix,
    read_sampling_errors,
    warn_of_contrary_names,
)
from .._checks import separation, warn_of_drift
from .._choice import Request, require_one_size

AREA_EFFECTS = ("normal", "student")
_FEW_EVENTS = 10  # with fewer, a count is too skewed for a normal likelihood
_LEAST_SIZE, _LARGEST_SIZE = 1e-12, 1e15  # beyond these a log-likelihood has no digits left
# Pooled variances may differ from the family's by these factors, which move an sd by under a third.
_LEAST_RATIO, _LARGEST_RATIO = 0.5, 1.5


@dataclass(frozen=True)
class AreaRows:
    """All the work is done in the order of the ids, so that shuffling rows changes no digit."""

    given: pd.DataFrame  # in the user's order
    order: Integers
    table: pd.DataFrame  # in that of the ids
    area: str
    time: str | None

    @classmethod
    def read(cls, data: Any, area: str, time: str | None) -> AreaRows:
        if time is None:
            try:
                given = indexed_by(data, area, "area")
            except InputError as error:
                if error.code != "duplicate ids":
                    raise
                advice = f"For several periods, name their column in {option('time')}."
                raise error.within(after=advice) from None
            order = sorted_order(given.index)
        else:
            given = indexed_by_period(data, area, time)
            order = np.argsort(Grouping.of(given, [area, time]).codes)
        return cls(given, order, given.iloc[order], area, time)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def with_ids(self) -> pd.DataFrame:
        """The table, with its ids among the columns."""
        ids = self.table.index
        return self.table.assign(
            **{str(name): ids.get_level_values(k) for k, name in enumerate(ids.names)}
        )

    @property
    def area_effects(self) -> list[IID]:
        """The independent effect of each row, and then that of each area if it has several."""
        if self.time is None:
            return [IID(self.area)]
        if self.table.index.get_level_values(0).has_duplicates:
            return [IID([self.area, self.time]), IID(self.area)]
        return [IID([self.area, self.time])]

    def require_series_in_time(self, effects: Any) -> None:
        """Integer ids would pass for periods."""
        for effect in listed_effects(effects):
            is_series = effect._is_temporal and "by" in effect._arguments
            if self.time and is_series and effect._columns[-1] == self.area:
                advice = in_python(
                    f"Write {effect._kind}({self.time!r}, by={self.area!r}).",
                    f"Give the effect the column {self.time!r}, and {self.area!r} as its by.",
                )
                raise InputError(
                    f"{effect._kind} takes the column of periods first, and {self.area!r} holds "
                    f"the areas.",
                    remedy=advice,
                )

    def tabulated(self, of_gap: Any) -> pd.DataFrame:
        """A function's correlations between the periods."""
        periods = Grouping.of(self.table, self.time).labels
        return pd.DataFrame(correlation_matrix(of_gap, periods), periods, periods)

    def correlation(self, given: Any) -> Sparse | None:
        """The correlations of the rows' sampling errors, from what is `given` for the periods."""
        if given is None:
            return None
        areas = Grouping.of(self.table, self.area)
        return across_periods(given, areas.codes, Grouping.of(self.table, self.time))

    def as_given(self, values: Floats) -> Floats:
        """Reorders values from the order of the ids to that of the user's table."""
        reordered = np.empty_like(values)
        reordered[self.order] = values
        return reordered


def _effective_sizes(table: pd.DataFrame, name: str, sampled: Mask) -> Floats:
    sizes = np.where(sampled, numbers_in(table, name, "effective_n"), np.nan)
    refuse_rows(
        table,
        sampled & ~((sizes > _LEAST_SIZE) & (sizes < _LARGEST_SIZE)),
        f"Column {name!r} is not a positive effective size beside a direct estimate",
        "Give its effective sample size, or make the estimate missing.",
    )
    return sizes


def _sd_shape(areas: int) -> float:
    """With pooled variances, the prior of the areas' sd is multiplied by ``sd ** (shape - 1)``.

    A prior that is flat in the sd shrinks small but real effects too far, and intervals then cover
    92%. One that is flat in the variance covers 95%, but costs accuracy if the areas are few and do
    not differ. This goes as far towards it as keeps that cost within about a tenth of the RMSE.
    """
    return 1 + float(np.clip(np.sqrt(areas / 200), 0.5, 1))


@dataclass(frozen=True)
class Stated:
    """One outcome as the user stated it, before a family and a link are chosen for it."""

    rows: AreaRows
    outcome: str
    direct: Floats
    errors: SamplingErrors | Floats  # the latter are effective sizes
    samples: Samples | None  # read only if the variances are to be pooled, or the link chosen
    design: DesignMatrix
    priors: Priors
    kind: str
    size: str | None
    variance_model: Any
    effective_n: str | None
    n: Any

    @classmethod
    def read(
        cls,
        rows: AreaRows,
        outcome: str,
        terms: Any,
        request: Request,
        kind: str,
        correlation: Sparse | None,
        *,
        size: str | None,
        priors: Any,
        variance_model: Any,
        n: Any,
        effective_n: str | None,
        **stated_errors: Any,
    ) -> Stated:
        table, samples = rows.table, None
        direct = numbers_in(table, outcome, "The formula")
        sampled = ~np.isnan(direct)
        if not sampled.any():
            raise InputError(f"Column {outcome!r} is missing throughout: there is nothing to fit.")
        design = design_matrix(terms, rows.with_ids)
        if outcome in design.sources:
            raise InputError(
                f"Column {outcome!r} is on both sides of the formula. Its own sampling error would "
                "pass for a perfect covariate: remove it from the right."
            )
        errors: SamplingErrors | Floats
        pools = request.pools(n, effective_n, variance_model)
        if effective_n is not None:
            require_one_size(table, sampled, n, effective_n)
            warn_of_contrary_names({"effective_n": effective_n})
            errors = _effective_sizes(table, effective_n, sampled)
        else:
            allow_gaps = pools or variance_model is not None
            errors = read_sampling_errors(
                table, outcome, direct, allow_gaps=allow_gaps, **stated_errors
            )
            if correlation is not None:
                errors = correlated(errors, correlation, table, sampled, "error_correlation")
        variances = rows.as_given(errors.variance) if isinstance(errors, SamplingErrors) else None
        warn_of_totals(rows.given, size, rows.as_given(direct), variances)
        priors = checked_priors(priors)
        require_identified(
            unshrunk_part(design, priors), table, sampled, "areas with a direct estimate"
        )
        if pools or request.needs_measure:
            samples = Samples.read(
                table,
                outcome,
                direct,
                errors.variance if isinstance(errors, SamplingErrors) else direct * np.nan,
                n=n,
                size=size,
                is_total=kind == "total",
                pools=pools,
                link=request.link,
                measure=request.measure,
            )
        given = priors, kind, size, variance_model, effective_n, n
        return cls(rows, outcome, direct, errors, samples, design, *given)

    @property
    def is_correlated(self) -> bool:
        return isinstance(self.errors, SamplingErrors) and bool(self.errors.blocks)

    def has_few_events(self, link: Link) -> bool:
        """Whether its variance model describes counts that are too small for normal errors."""
        model = self.variance_model
        if not isinstance(model, ValueDependentVariance) or model.power != 1 or not model.formula:
            return False
        assert isinstance(self.errors, SamplingErrors)
        divisor: Floats | float = 1
        if self.kind == "total" and self.size is not None:
            divisor = weights_in(self.rows.table, self.size, "size")
        room = np.minimum(self.direct, link.upper * np.maximum(divisor, 1e-300) - self.direct)
        is_few = (room == 0) | (room**2 < _FEW_EVENTS * self.errors.variance)
        return not (room < 0).any() and bool(is_few.sum() > np.sum(room >= 0) / 2)


@dataclass(frozen=True)
class AreaOutcome:
    stated: Stated
    data: AreaData
    pooled: Dispersions | None
    area_effect: str  # the name of its distribution

    @classmethod
    def of(
        cls, stated: Stated, family: Family, link: Link, unit: float, area_effect: str
    ) -> AreaOutcome:
        """A mean of `unit` is modelled as a value of one."""
        samples, sampled, pooled = stated.samples, ~np.isnan(stated.direct), None
        if samples is not None and samples.evidence is not None:
            if family is not NORMAL:
                table, value = stated.rows.table, samples.value / unit
                require_possible(table, stated.outcome, value, 1, family, stated.kind)
            covariates = stated.design.values[sampled]
            if covariates.shape[1] > len(covariates) / 10:  # The pilot cannot shrink so many.
                covariates = unshrunk_part(stated.design, stated.priors).values[sampled]
            pooled = samples.pooled(
                sampled, covariates, is_linear=link.is_identity, is_normal=family is NORMAL
            )
        data = AreaData.checked(
            stated.rows.table,
            stated.outcome,
            stated.direct,
            stated.errors,
            link=link,
            kind=stated.kind,
            size=stated.size,
            variance_model=stated.variance_model,
            family=family,
            pooled=pooled,
            unit=unit,
        )
        is_count = family.amount == "exposure" and stated.kind == "total" and stated.size is None
        if is_count and stated.effective_n is not None and np.nanmedian(data.dispersion) < 1:
            warn(
                f"With no {option('size')}, column {stated.outcome!r} is taken as a count, and "
                f"effective sizes above 1 in column {stated.effective_n!r} make it more precise "
                f"than a census's. Name the areas' populations in {option('size')}."
            )
        return cls(stated, data, pooled, area_effect)

    @property
    def rows(self) -> AreaRows:
        return self.stated.rows

    @property
    def design(self) -> DesignMatrix:
        return self.stated.design

    @property
    def priors(self) -> Priors:
        return self.stated.priors

    @property
    def kind(self) -> str:
        return self.stated.kind

    @property
    def size(self) -> str | None:
        return self.stated.size

    @property
    def smoothed(self) -> bool:
        """Whether the model, and not the user, gives the sampling variances."""
        given = self.pooled, self.stated.variance_model, self.stated.effective_n
        return any(each is not None for each in given)

    @property
    def enumerated(self) -> Mask:
        """Marks the areas whose whole population was observed."""
        if self.pooled is None or self.stated.samples is None:
            return np.zeros(len(self.rows), dtype=bool)
        return self.stated.samples.enumerated & self.data.sampled

    @property
    def scale(self) -> PredictorScale:
        return self.data.predictor_scale(constant_combination(self.design.values) is not None)

    def predictor(
        self,
        area_effect: str | None,
        effects: list[BoundEffect],
        scale: PredictorScale,
        **more: Any,
    ) -> LinearPredictor:
        predictor = LinearPredictor(
            self.design,
            self.data.sampled,
            constant=constant_combination(self.design.values),
            link=self.data.link,
            area_effect=area_effect,
            effects=effects,
            scale=scale,
            priors=self.priors,
            area_sd_shape=1 if self.pooled is None else _sd_shape(self.data.sampled.sum()),
            **more,
        )
        data, rows = self.data, self.data.observed
        if data.family.is_discrete and predictor.has_flat_prior:
            given = predictor.columns[rows], data.value[rows], 1 / data.dispersion[rows]
            separation(predictor, *given, np.ones(len(rows)), "area")
        return predictor

    def variance_at(self, mean: Floats) -> Floats:
        """The modelled sampling variances, for posterior means in the user's order."""
        divisor = self.data.divisor
        variance = self.data.variance_at(mean[self.rows.order] / divisor) * divisor**2
        return np.where(self.enumerated, 0, variance)

    @property
    def as_stated(self) -> AreaData:
        """The direct estimates as the user knows them, even where the model uses better ones."""
        data, given = self.data, self.stated.n
        if isinstance(given, DesignSamples) and given.table is not None and "total" in given.table:
            own = given.table.reindex(data.table.index)
            errors = replace(data.errors, variance=own["total_variance"].to_numpy())
            return replace(data, direct=own["total"].to_numpy(), errors=errors)
        return data

    @property
    def panel(self) -> Panel:
        """What the estimates may not be added across. Quantiles do not add up at all."""
        of_quantiles = isinstance(self.stated.n, DesignSamples) and self.stated.n.of_quantiles
        return Panel(self.rows.time, not_additive=DESIGN_QUANTILE if of_quantiles else None)

    def _direct(self, mean: Floats, place: Integers) -> DirectEstimates:
        data = self.as_stated
        is_modelled = self.smoothed and data is self.data
        return DirectEstimates.of_areas(
            data, self.variance_at(mean) if is_modelled else None, place
        )

    def estimates(self, draws: Floats, mean: Floats, upper: float | None = None) -> EstimatesData:
        data, place = self.data, np.argsort(self.rows.order)
        limits = np.outer([data.link.lower, upper or data.link.upper], data.divisor[place])
        if upper is None:  # Outcomes that add up could not do so with one of them fixed.
            known = np.flatnonzero(self.enumerated[place])
            draws[..., known] = limits[:, known] = data.direct[place][known]
        return EstimatesData._trusted(
            draws,
            self.rows.given.copy(),
            kind=self.kind,
            size=self.size,
            limits=limits,
            direct=self._direct(mean, place),
            panel=self.panel,
        )

    @cached_property
    def facts(self) -> SampleFacts:
        """What the sample shows, and which of its faults this model is open to."""
        stated, data = self.stated, self.data
        design = stated.n if isinstance(stated.n, DesignSamples) else None
        auto = option("family", "auto")
        pooling = f"Use {auto}, which pools the variances."
        if design is None:
            pooling = f"Give each area's respondents in {option('n')}, with {auto}."
        skewed = f"For a positive amount, use {auto} with {option('link', 'auto')}."
        is_raw = design is not None and stated.effective_n == "n"
        handling = Handling(
            given_variances=None if self.smoothed else pooling,
            ignored_clusters=f"Leave {option('effective_n')} out." if is_raw else None,
            ignored_skewness=skewed if data.is_normal else None,
            has_effective_sizes=not data.is_normal,
        )
        se = np.sqrt(data.errors.variance) / data.divisor
        facts = SampleFacts.of_table(
            data.value,
            se if stated.effective_n is None else None,
            n=None if stated.samples is None else stated.samples.respondents,
            size=None if self.size is None else weights_in(data.table, self.size, "size"),
            covariates=self.design.values,
            log_scale=not data.link.is_identity,
            respondents=None if design is None else design.facts,
        )
        return facts.handled(handling)

    def warn_of_wrong_sizes(self, design_variance: pd.Series, column: str) -> None:
        """Pools the design's variances over the family's. Right effective sizes make that one."""
        data = self.data
        stated = design_variance.reindex(data.table.index).to_numpy()
        weight = np.where(np.isnan(stated), np.nan, data.dispersion * data.divisor) ** -2
        implied = np.nansum(weight * data.errors.variance)
        if (
            implied > 0
            and not _LEAST_RATIO < (ratio := np.nansum(weight * stated) / implied) < _LARGEST_RATIO
        ):
            effect = "intervals will be too narrow" if ratio > 1 else "model will shrink too far"
            warn(
                f"The design's variances are {ratio:.3g} times those that "
                f"{option('family', data.family.name)} takes from column {column!r}, so the "
                f"{effect}. Divide that column by {ratio:.3g}."
            )

    def warn_of_drift(self, mean: Floats) -> None:
        warn_of_drift(self.data, mean[self.rows.order], self.variance_at(mean))
