"""Whether an area model has an EBLUP, and the outcome and variances that it is fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common import Floats, InputError, Mask, bare, marked, one_of, option, warn
from ...data import DesignMatrix, listing, name_rows, refuse_rows
from ...inference import (
    TRANSFORMS,
    IndependentAreas,
    SpatialAreas,
    Transform,
)
from ...spec import SAR, AreaData, Effect
from ...survey import SampleFacts
from ._data import AreaOutcome

_ROUNDING = 1e-13  # a CV below this is a zero, as when all of an area's outcomes are equal
_SMOOTHED = option("variances", "smoothed")


def _no_eblup(part: str, remedy: str) -> InputError:
    return InputError(
        f"This model has no EBLUP, because of {part}.", remedy=f"{remedy}, or use the Bayesian fit."
    )


def _require_eblup(outcomes: Sequence[AreaOutcome], effects: Sequence[Effect]) -> None:
    outcome, rows = outcomes[0], outcomes[0].rows
    if len(outcomes) > 1:
        names = listing(each.data.outcome for each in outcomes)
        raise _no_eblup(f"its several outcomes, {names}", "Give each a model of its own")
    if rows.time is not None:
        raise _no_eblup(f"its periods, in {option('time', rows.time)}", "Fit each period alone")
    if outcome.area_effect != "normal":
        part = f"{option('area_effect', outcome.area_effect)}: an EBLUP's effects are normal"
        raise _no_eblup(part, "Leave that out")
    for effect in effects:
        if not (isinstance(effect, SAR) and effect.column == rows.area):
            raise _no_eblup(
                f"the {effect._kind} effect on {effect._name!r}: it takes only the areas' own "
                f"effects, or a SAR on {rows.area!r} in their place",
                f"Remove it from {bare('effects')}",
            )
    if outcome.data.link.name not in TRANSFORMS:
        part = f"{option('link', outcome.data.link.name)}, which is no transformation of the data"
        raise _no_eblup(part, f"Model the rates with {option('link', 'log')}")
    if outcome.stated.is_correlated:
        raise _no_eblup(
            "its correlated sampling errors",
            f"Give only their variances (from a design, {option('design.covariance', 'diagonal')})",
        )
    if given := outcome.priors._informative:
        part = f"its {bare('priors')} for the {' and '.join(given)}, which an EBLUP would ignore"
        raise _no_eblup(part, "Leave them out")


def _require_in_range(data: AreaData, transform: Transform) -> None:
    value, is_closed = data.value, transform.name == "arcsine"
    named = (
        f"{option('eblup.transform', transform.name)} is not defined for column {data.outcome!r}"
    )
    refuse_rows(
        data.table,
        (value < transform.lower) | (value > transform.upper),
        f"{named}, which is {'negative' if transform.name == 'log' else 'not a share from 0 to 1'}",
        f"Correct those values, or use {option('eblup.transform', 'identity')}."
        + " Divide percentages by 100." * (transform.upper == 1),
    )
    refuse_rows(
        data.table,
        ((value == transform.lower) | (value == transform.upper)) & (not is_closed),
        f"{named}, which is {'zero' if transform.name == 'log' else '0 or 1'}",
        f"Leaving those areas out would bias the rest. For shares use "
        f"{option('eblup.transform', 'arcsine')}, and give the model {option('effective_n')}, "
        "since the delta method gives no variance at 0 or 1. Otherwise use "
        f"{option('eblup.transform', 'identity')}, or the Bayesian fit, which takes such values as "
        "they are.",
    )


def _smoothed_variances(outcome: AreaOutcome) -> tuple[Floats, Floats]:
    """The model's variances of the values, and the values at which they hold."""
    data = outcome.data
    at = data.value
    if outcome.pooled is not None:
        is_total = outcome.kind == "total"
        at = outcome.pooled.typical / (1 if is_total else data.divisor)
        variance = outcome.pooled.variance / (1 if is_total else data.divisor**2)
        return variance, at
    if data.power or not data.is_normal:
        at = data.link.held_inside(at, data.dispersion / 2)
    return data.variance_at(at), at


def _on_scale(transform: Transform, variance: Floats, at: Floats) -> Floats:
    """The delta method. It is NaN where it gives no positive variance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        moved = variance / transform.spread(at)
    return np.where(np.isfinite(moved) & (moved > 0), moved, np.nan)


@dataclass(frozen=True)
class LikelihoodProblem:
    """An area model as plain arrays, in the order of the ids and on the scale of the fit."""

    source: AreaOutcome
    data: AreaData
    transform: Transform
    outcome: Floats
    variances: Floats
    smoothed: Floats | None  # the values' variances, unless all of them are the stated ones
    is_smoothed: bool  # whether smoothed ones were chosen, and do not merely fill gaps
    effect: Effect | None

    @classmethod
    def of(
        cls,
        outcomes: Sequence[AreaOutcome],
        effects: Sequence[Effect],
        transform_name: str | None,
        choice: str | None,
    ) -> LikelihoodProblem:
        _require_eblup(outcomes, effects)
        source = outcomes[0]
        name = source.data.link.name if transform_name is None else transform_name
        transform = TRANSFORMS[one_of("transform", name, TRANSFORMS)]
        can_smooth = source.pooled is not None or source.stated.variance_model is not None
        if choice is None:
            smooths = source.stated.variance_model is not None
        elif (smooths := one_of("variances", choice, ("stated", "smoothed")) == "smoothed") and (
            not can_smooth
        ):
            raise InputError(
                f"{_SMOOTHED} needs a model that smooths its sampling variances.",
                remedy=f"Give it standard errors with the respondents in {option('n')}, or a "
                f"{option('variance_model')}.",
            )
        data = source.data if smooths else source.as_stated
        _require_in_range(data, transform)

        stated = data.errors.variance / data.divisor**2
        is_rounding = stated < (_ROUNDING * data.value) ** 2
        variances = _on_scale(transform, np.where(is_rounding, 0, stated), data.value)
        if data.has_given_sizes and name == "arcsine" and data.link.name == "logit":
            variances = data.dispersion / 4  # It holds at a share of 0 or 1 too.
        lacking, smoothed = data.sampled & np.isnan(variances), None
        if can_smooth:
            modelled, at = _smoothed_variances(source)
            at = _inside(transform, at, modelled)
            # An enumerated area enters the fit as it does the Bayesian one, and is then held fixed.
            borrowed = source.enumerated | (lacking & (choice is None)) | smooths
            if not smooths and (unstated := borrowed & ~source.enumerated).any():
                warn(
                    f"The stated sampling variance is missing or zero for "
                    f"{name_rows(data.table, unstated)}, so the EBLUP takes the pooled one there. "
                    f"With samples so small, {_SMOOTHED} is safer for every area."
                )
            variances = np.where(borrowed, _on_scale(transform, modelled, at), variances)
            if borrowed.any():
                smoothed = np.where(borrowed, modelled, stated)
        lacking = data.sampled & np.isnan(variances)
        fault = f"An EBLUP needs a positive sampling variance, and {data.outcome!r} has none"
        if name == "arcsine" and (at_ends := lacking & np.isin(data.value, (0, 1))).any():
            lacking = at_ends
            fault = (
                "An EBLUP needs a positive sampling variance on the arcsine scale, and the delta "
                f"method gives none where {data.outcome!r} is 0 or 1, as it is"
            )
        refuse_rows(
            data.table,
            lacking,
            fault,
            f"Use {_SMOOTHED}."
            if can_smooth and not smooths
            else f"For shares, give the model {option('effective_n')} and use "
            f"{option('eblup.transform', 'arcsine')}; or use the Bayesian fit.",
        )
        variances = np.where(data.sampled, variances, np.nan)
        outcome, effect = transform.forward(data.value), next(iter(effects), None)
        return cls(source, data, transform, outcome, variances, smoothed, smooths, effect)

    @property
    def sampled(self) -> Mask:
        return self.data.sampled

    @property
    def design(self) -> DesignMatrix:
        return self.source.design

    def model(self, method: str) -> IndependentAreas | SpatialAreas:
        arrays = self.variances, self.design.values, self.sampled, method
        if self.effect is None:
            return IndependentAreas(*arrays)
        if method not in ("reml", "ml"):
            raise InputError(
                f"A SAR effect has no estimator by {option('eblup.method', method)}.",
                remedy=f"Use {option('eblup.method', 'reml')} or {option('eblup.method', 'ml')}.",
            )
        bound = self.effect._bind(self.data.table, "replaces")
        assert bound.structure is not None
        graph = bound.structure.matrices[:3], bound.levels.codes
        return SpatialAreas(*arrays, *graph, self.transform.name != "identity")

    @property
    def facts(self) -> SampleFacts:
        """An EBLUP may take as known the variances that the model's Bayesian fit pools."""
        facts, is_plain = self.source.facts, self.transform.name == "identity"
        assert facts.handling is not None
        skewed = (
            f"For a positive amount, use {option('eblup.transform', 'log')}, or the Bayesian fit."
        )
        handling = replace(facts.handling, ignored_skewness=skewed if is_plain else None)
        if self.source.smoothed and not (self.is_smoothed or self.data.has_given_sizes):
            cure = f"Use {_SMOOTHED}, or the Bayesian fit."
            handling = replace(handling, given_variances=cure, has_effective_sizes=False)
        elif handling.given_variances is not None:
            cure = f"{marked(handling.given_variances)} Then give the EBLUP {_SMOOTHED}."
            handling = replace(handling, given_variances=cure)
        return facts.handled(handling)

    @property
    def variances_in_words(self) -> str:
        if self.data.has_given_sizes:
            return "The sampling variances follow from the effective sizes."
        if self.is_smoothed:
            return "The sampling variances are the model's smoothed ones, taken as known."
        gaps = ", and pooled ones where those are missing or zero" * (self.smoothed is not None)
        return f"The sampling variances are the stated ones{gaps}, taken as known."


def _inside(transform: Transform, value: Floats, variance: Floats) -> Floats:
    """A regression's typical value may lie beyond the range of a transformation."""
    margin = np.minimum(np.sqrt(variance), (transform.upper - transform.lower) / 2)
    held = np.clip(value, transform.lower + margin, transform.upper - margin)
    return np.where((value > transform.lower) & (value < transform.upper), value, held)
