"""The observations that models share: direct estimates of areas, and independent units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, Integers, Mask, one_of, option, warn
from ..data import name_rows, refuse_rows, weights_in
from ..survey import Dispersions, SamplingErrors, SmoothedVariance, ValueDependentVariance
from ._coefficients import PredictorScale
from ._family import UNIT_SD, Family, Link
from ._predictor import LinearPredictor
from ._specification import Approximated, Observations
from .families import NORMAL

_LARGEST = 1e50  # squares and their sums stay far from overflow
_FEW = 0.05  # the intervals of this share of the areas are expected to miss anyway
_MOST_EVENTS = 1e15  # a float counts no further


def resolve_kind(kind: Any, size: str | None, link: Link) -> str:
    if kind is not None:
        one_of("kind", kind, ("mean", "total"))
    if link.name == "undercount":
        if size is None or kind == "mean":
            raise InputError(
                "The undercount link models totals of missed persons: name the column of census "
                f"counts in {option('size')}, and leave {option('kind')} out."
            )
        return "total"
    if size is not None and kind is None:
        raise InputError(
            f"With {option('size', size)}, say what the direct estimates are: "
            f"{option('kind', 'total')} (the link then applies to total / size) or "
            f"{option('kind', 'mean')} (size is then only a weight)."
        )
    return str(kind or "mean")


def require_possible(
    table: pd.DataFrame,
    outcome: str,
    value: Floats,
    size: Floats | float,
    family: Family,
    kind: str,
) -> None:
    needed, remedy = (
        "be positive",
        f"Use {option('family', 'poisson')} if it is a rate, or else {option('family', 'normal')}.",
    )
    if family.link.upper == 1 and kind == "total":
        needed = "be between 0 and the size"
        remedy = (
            "A survey's weighted total can exceed a small area's size. Model its share instead, "
            f"as a design's mean gives it, with {option('kind', 'mean')}."
        )
    elif family.link.upper == 1:
        needed = "be a share between 0 and 1"
        remedy = (
            f"Divide percentages by 100; for counts, give {option('size')} and "
            f"{option('kind', 'total')}."
        )
    elif family.is_discrete:
        needed, remedy = "be at least zero", "Make codes for 'not available' missing."
    refuse_rows(
        table,
        ~np.isnan(value) & ~family.is_possible(value),
        f"Column {outcome!r} must {needed} for {option('family', family.name)}, and is not",
        remedy,
    )
    refuse_rows(
        table,
        value * size > _MOST_EVENTS if family.is_discrete else value > _LARGEST,
        f"Column {outcome!r} is too large to compute with",
        "Correct those values, or change the units.",
    )


@dataclass(frozen=True)
class AreaData:
    """A row per area, in the order of their ids. A "value" is a mean, or a total over its size."""

    table: pd.DataFrame
    outcome: str
    link: Link
    direct: Floats  # as the user gave them; NaN where there is none
    errors: SamplingErrors
    weight: Floats  # of each area in the overall total or mean
    divisor: Floats  # from the user's scale to values
    dispersion: Floats  # a value's sampling variance is dispersion * link.spread(value) ** power
    power: int
    family: Family = NORMAL  # with any other, the dispersion is one over the effective size

    @classmethod
    def checked(
        cls,
        table: pd.DataFrame,
        outcome: str,
        direct: Floats,
        errors: SamplingErrors | Floats,
        *,
        link: Link,
        kind: str,
        size: str | None,
        variance_model: Any,
        family: Family = NORMAL,
        pooled: Dispersions | None = None,
        unit: float = 1,
    ) -> AreaData:
        """`errors` are stated errors or effective sizes. `pooled` variances replace stated ones.

        A mean of `unit` is a value of one, so that it is 100 for percentages.
        """
        sizes = ones = np.ones(len(table))
        if size is not None:
            sizes = weights_in(table, size, "size")
        weight, divisor = (ones, sizes) if kind == "total" else (sizes, unit * ones)
        refuse_rows(
            table,
            divisor == 0,
            f"Column {size!r} is zero",
            "An empty area has nothing to estimate: leave those rows out.",
        )
        value, sampled = direct / divisor, ~np.isnan(direct)
        if not isinstance(errors, SamplingErrors):
            require_possible(table, outcome, value, errors, family, kind)
            variance = family.variance(value, errors, 1) * divisor**2
            stated = SamplingErrors("effective_n", variance, [])
            return cls(table, outcome, link, direct, stated, weight, divisor, 1 / errors, 0, family)
        dispersion, power = errors.variance / divisor**2, 0
        if pooled is not None:
            dispersion = pooled.variance / unit**2
            if family is NORMAL and pooled.understated.sum() > max(_FEW * sampled.sum(), 2):
                cure = f"Use {option('link', 'auto')}, or add" if link.is_identity else "Add"
                warn(
                    f"The areas differ so much that {outcome!r} lies far above what the formula "
                    f"predicts for {name_rows(table, pooled.understated)}. Normal errors take "
                    f"their variances at that prediction, so those intervals are too narrow. "
                    f"{cure} covariates that explain it, or for totals a {option('size')}."
                )
            if family is not NORMAL:
                # The effective size is the one that gives the family the pooled variance.
                typical = pooled.typical / unit
                inside = link.held_inside(typical, np.sqrt(dispersion))
                typical = np.where((typical > link.lower) & (typical < link.upper), typical, inside)
                dispersion = dispersion / family.variance(typical, ones, 1)
                return cls(
                    table, outcome, link, direct, errors, weight, divisor, dispersion, 0, family
                )
        elif isinstance(variance_model, SmoothedVariance):
            dispersion = variance_model._dispersion(dispersion, table, sampled)
        elif isinstance(variance_model, ValueDependentVariance):
            if link.is_identity or errors.blocks:
                raise InputError(
                    "ValueDependentVariance needs independent errors and the log, logit or "
                    "undercount link.",
                    remedy=f"Use {option('family', 'auto')} or SmoothedVariance in its place. To "
                    "ignore a design's correlations, say "
                    f"{option('design.covariance', 'diagonal')}.",
                )
            power = variance_model.power
            refuse_rows(
                table,
                (power == 2) & (link.spread(value) == 0),
                f"With {option('variance_model.power', 2)} the sampling variance vanishes at the "
                "direct estimate",
                f"Use {option('variance_model.power', 1)}, or SmoothedVariance.",
            )
            # An estimate far below its own error would imply a dispersion without limit.
            spread = link.spread(link.held_inside(value, np.sqrt(dispersion)))
            plain = link.spread(np.clip(value, link.lower, link.upper))
            dispersion = variance_model._dispersion(dispersion, spread, plain, table, sampled)
        elif variance_model is not None:
            raise InputError(
                "variance_model takes SmoothedVariance(...) or ValueDependentVariance(...), "
                f"not {variance_model!r}."
            )
        data = cls(table, outcome, link, direct, errors, weight, divisor, dispersion, power)
        data._check_ranges()
        if family is not NORMAL:  # It has the variance function that the variance model describes.
            return replace(data, power=0, family=family)
        return data

    @property
    def sampled(self) -> Mask:
        return ~np.isnan(self.direct)

    @property
    def value(self) -> Floats:
        return self.direct / self.divisor

    @property
    def is_normal(self) -> bool:
        return self.family.name == NORMAL.name

    @property
    def has_given_sizes(self) -> bool:
        """Whether the user gave effective sizes, and not sampling errors that imply them."""
        return self.errors.source == "effective_n"

    @property
    def observed(self) -> Integers:
        """The sampled rows in the sampler's order, which keeps correlated ones together."""
        if self.errors.blocks:
            return np.concatenate([block.rows for block in self.errors.blocks])
        return np.flatnonzero(self.sampled)

    def without(self, row: int) -> AreaData:
        """As if that area had no direct estimate."""
        direct = np.where(np.arange(len(self.direct)) == row, np.nan, self.direct)
        return replace(self, direct=direct, errors=self.errors.without(row))

    def variance_at(self, value: Floats) -> Floats:
        """The sampling variance of the values; see AreaLikelihood for the floor."""
        if not self.is_normal:
            return self.family.variance(value, 1 / self.dispersion, 1)
        if self.power == 0:
            return self.dispersion
        floor = self.dispersion / (2 * np.pi) if self.power == 1 else 1e-300
        result: Floats = self.dispersion * np.maximum(self.link.spread(value) ** self.power, floor)
        return result

    def _check_ranges(self) -> None:
        se = np.sqrt(self.dispersion)
        refuse_rows(
            self.table,
            (np.abs(self.value) > _LARGEST) | (se > _LARGEST) | (se < 1 / _LARGEST),
            f"Column {self.outcome!r} or its standard error is too large or small to compute with",
            "Correct those values, or change the units.",
        )
        se = np.sqrt(self.variance_at(np.clip(self.value, self.link.lower, self.link.upper)))
        above = self.value > self.link.upper
        if above.sum() > self.sampled.sum() / 2 and (self.value - 4 * se > self.link.upper).any():
            refuse_rows(
                self.table,
                above,
                f"The logit link needs proportions, but column {self.outcome!r} gives more than 1",
                f"Divide percentages and their errors by 100; for counts, give {option('size')} "
                f"and {option('kind', 'total')}.",
            )
        far = (self.value - 5 * se > self.link.upper) | (self.value + 5 * se < self.link.lower)
        middle = np.nanmedian(self.value)
        spread = np.nanmedian(np.abs(self.value - middle) + se)
        far |= (middle > 0) & (self.value + 5 * se < -1000 * (middle + spread))
        if far.any():
            warn(
                f"Column {self.outcome!r} lies far outside the range of the {self.link.name} link, "
                f"or of the other areas, for {name_rows(self.table, far)}. If that is a code for "
                "'not available', make it missing."
            )

    def predictor_scale(self, has_constant: bool) -> PredictorScale:
        """Centres the default priors on the pooled estimate, in a way that no unit affects."""
        value, share = self.value[self.sampled], self.divisor[self.sampled]
        if not self.is_normal:
            sizes = 1 / self.dispersion[self.sampled]
            pooled = float(np.average(value, weights=sizes))
            return self.family.predictor_scale(value, pooled, sizes.sum(), has_constant)
        share = share / share.sum()
        pooled = float(np.sum(share * value))
        variance = self.variance_at(np.full(len(self.direct), pooled))[self.sampled]
        if self.link.is_identity:
            shift = pooled if has_constant else 0
            unit = float(np.sqrt(max(np.mean((value - shift) ** 2), np.median(variance))))
            return PredictorScale(shift, unit, (pooled - shift) / unit, level_sd=10, slope_sd=10)
        inside = self.link.held_inside(np.array(pooled), np.sqrt(np.sum(share**2 * variance)))
        return PredictorScale(0, 1, float(self.link.predictor(inside)), level_sd=5, slope_sd=2.5)

    def likelihood(
        self, rows: Integers, shift: Floats | float = 0, unit: Floats | float = 1
    ) -> _core.Likelihood:
        """The core's likelihood of those rows, for values less `shift` and over `unit`.

        Independent rows may come in any order, and correlated ones only in that of `observed`.
        """
        value, dispersion = ((self.value - shift) / unit)[rows], (self.dispersion / unit**2)[rows]
        if not self.is_normal:
            return _core.FamilyLikelihood(self.family.name, value, 1 / dispersion)
        if not self.errors.blocks:
            return _core.AreaLikelihood(self.link.for_sampler, value, dispersion, self.power)
        blocks = [block.correlation for block in self.errors.blocks]
        return _core.CorrelatedAreaLikelihood(self.link.for_sampler, value, dispersion, blocks)


@dataclass(frozen=True)
class DirectObservations(Observations):
    """One direct estimate for each sampled area. The approximation integrates out its effect."""

    predictor: LinearPredictor
    data: AreaData

    def approximate(self, control: _core.Control) -> Approximated:
        scale, rows = self.predictor.scale, self.data.observed
        model = self.predictor.by_area(self.data.likelihood(rows, scale.shift, scale.unit), rows)
        return Approximated(_core.approximate_by_area(model, control))


@dataclass(frozen=True)
class UnitObservations(Observations):
    """Independent outcomes of the predictor's rows, each a mean over its `amount`."""

    predictor: LinearPredictor
    family: Family
    outcome: Floats
    amount: Floats
    power: Floats | None = None  # each unit's log-density is multiplied by this, if it is given

    def approximate(self, control: _core.Control) -> Approximated:
        predictor, family = self.predictor, self.family
        outcome = (self.outcome - predictor.scale.shift) / predictor.scale.unit
        if family.has_dispersion:
            # The dispersion needs each row's own outcome, so no rows are merged.
            rows = predictor.rows.observed(outcome, self.amount, merge=False)
            dispersion = predictor.hyperparameters[UNIT_SD].for_sampler()
            likelihood = _core.IndependentOutcomes(family.name, rows, [dispersion], self.power)
        else:
            amount = self.amount if self.power is None else self.amount * self.power
            rows = predictor.rows.observed(outcome, amount, merge=True)
            likelihood = _core.IndependentOutcomes(family.name, rows)
        model = _core.JointModel(predictor.prior(), likelihood)
        return Approximated(_core.approximate_jointly(model, predictor.start(), control))
