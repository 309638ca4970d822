"""The rows of an area-level model, and the direct estimates of each of its outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers, Mask, Sparse, in_python, option, warn
from ...data import (
    DesignMatrix,
    Grouping,
    as_frame,
    column,
    design_matrix,
    indexed_by,
    listing,
    numbers_in,
    positions_of,
    refuse_rows,
    require_identified,
    require_ids,
    sorted_order,
)
from ...results import DirectEstimates, EstimatesData
from ...spec import (
    IID,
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
)
from ...survey import (
    SamplingErrors,
    across_periods,
    correlated,
    correlation_matrix,
    read_sampling_errors,
)
from .._checks import separation, warn_of_drift

AREA_EFFECTS = ("normal", "student")
_LEAST_SIZE, _LARGEST_SIZE = 1e-12, 1e15  # beyond these a log-likelihood has no digits left
# Pooled variances may differ from the family's by these factors, which move an sd by under a third.
_LEAST_RATIO, _LARGEST_RATIO = 0.5, 1.5


def _indexed_by_period(data: Any, area: str, time: str) -> pd.DataFrame:
    frame = as_frame(data, "data")
    ids = pd.MultiIndex.from_arrays([column(frame, area, "area"), column(frame, time, "time")])
    if area == time:
        raise InputError(f"Column {area!r} cannot be both {option('area')} and {option('time')}.")
    if (repeated := ids.duplicated() & ids.to_frame().notna().all(axis=1).to_numpy()).any():
        raise InputError(
            f"Columns {area!r} and {time!r} repeat an area and period: "
            f"{listing(ids[repeated].unique())}. Keep one row for each."
        )
    require_ids(ids, f"Column {area!r} or {time!r}")
    positions_of(ids.unique(time))  # to refuse text now
    others = [name for name in frame.index.names if name not in (None, area, time, *frame.columns)]
    if others:
        frame = frame.reset_index(others)
    return frame.drop(columns=[area, time], errors="ignore").set_axis(ids)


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
            given = _indexed_by_period(data, area, time)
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
            if self.time and effect._is_temporal and effect._columns[-1] == self.area:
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


@dataclass(frozen=True)
class AreaOutcome:
    rows: AreaRows
    data: AreaData
    design: DesignMatrix
    priors: Priors
    kind: str
    size: str | None
    smoothed: bool  # whether the model, and not the user, gives the sampling variances
    area_effect: str  # the name of its distribution

    @classmethod
    def read(
        cls,
        rows: AreaRows,
        outcome: str,
        terms: Any,
        family: Family,
        link: Link,
        kind: str,
        correlation: Sparse | None,
        *,
        area_effect: str,
        size: str | None,
        priors: Any,
        variance_model: Any,
        effective_n: str | None,
        **stated_errors: Any,
    ) -> AreaOutcome:
        table, smoothed = rows.table, variance_model is not None
        direct = numbers_in(table, outcome, "The formula")
        sampled = ~np.isnan(direct)
        if not sampled.any():
            raise InputError(f"Column {outcome!r} is missing throughout: there is nothing to fit.")
        errors: SamplingErrors | Floats
        if effective_n is not None:
            errors, smoothed = _effective_sizes(table, effective_n, sampled), True
        else:
            errors = read_sampling_errors(table, sampled, allow_gaps=smoothed, **stated_errors)
            if correlation is not None:
                errors = correlated(errors, correlation, table, sampled, "error_correlation")
        design = design_matrix(terms, rows.with_ids)
        if outcome in design.sources:
            raise InputError(
                f"Column {outcome!r} is on both sides of the formula. Its own sampling error would "
                "pass for a perfect covariate: remove it from the right."
            )
        require_identified(design, table, sampled, "areas with a direct estimate")
        data = AreaData.checked(
            table,
            outcome,
            direct,
            errors,
            link=link,
            kind=kind,
            size=size,
            variance_model=variance_model,
            family=family,
        )
        is_count = family.amount == "exposure" and kind == "total" and size is None
        if is_count and np.nanmedian(data.dispersion) < 1:
            warn(
                f"With no {option('size')}, column {outcome!r} is taken as a count, and effective "
                f"sizes above 1 in column {effective_n!r} make it more precise than a census's. "
                f"Name the areas' populations in {option('size')}."
            )
        return cls(rows, data, design, checked_priors(priors), kind, size, smoothed, area_effect)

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
        return self.data.variance_at(mean[self.rows.order] / divisor) * divisor**2

    def estimates(self, draws: Floats, mean: Floats, upper: float | None = None) -> EstimatesData:
        data, place = self.data, np.argsort(self.rows.order)
        return EstimatesData._trusted(
            draws,
            self.rows.given.copy(),
            kind=self.kind,
            size=self.size,
            limits=np.outer([data.link.lower, upper or data.link.upper], data.divisor[place]),
            direct=DirectEstimates.of_areas(
                data, self.variance_at(mean) if self.smoothed else None, place
            ),
            time=self.rows.time,
        )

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
