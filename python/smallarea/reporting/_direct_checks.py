"""Compares an indicator with its direct estimates, whose own errors are often too small."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..common import Floats
from ..data import counted, quotient, weights_in
from ..results import format_number
from ..survey import BEYOND_CHANCE
from ._context import ReportContext
from ._verdict import Finding
from ._wording import roughly, some_of

_LARGE_SAMPLE = 200  # With this many households, a direct measure of inequality has little bias.
_MATTERS, _FAILS = 0.1, 0.25
# A measure of poverty p has a variance of about p (1 - p) times this, for each household.
_DEPTH = {"headcount": 1, "gap": 1 / 3, "severity": 1 / 4}


def _respondents(context: ReportContext) -> Floats:
    """Each row's sampled households. Groups that cut across areas share them by their sizes."""
    if context.fit is None or (sizes := context.fit.checks.sample_sizes) is None:
        return np.full(len(context), np.nan)
    ids, areas = context.estimates._ids, context.fit.estimates.areas
    known = {**dict(areas.items()), areas.index.name: areas.index}
    if all(name in known for name in ids.names):
        sums = pd.Series(sizes).groupby([np.asarray(known[name]) for name in ids.names]).sum()
        return np.asarray(sums.reindex(ids), dtype=float)
    if (size := context.estimates._size) is None:
        return np.full(len(context), np.nan)
    weights = weights_in(context.estimates.areas, size, "size")
    return np.asarray(sizes.sum() * weights / weights.sum())


def least_errors(context: ReportContext) -> Floats:
    """The direct errors that the model's own poverty implies. A sample with no poor claims none."""
    if context.indicator is None or not context.is_of_poverty:
        return np.zeros(len(context))
    share = context.values("estimate").clip(0, 1)
    variance = quotient(_DEPTH[context.indicator.kind] * share * (1 - share), _respondents(context))
    return np.sqrt(np.where(np.isfinite(variance), variance, 0))


def as_normal(t: Floats, freedom: Floats | float) -> Floats:
    """The normal deviates that are as unlikely as these, under Student's t."""
    from scipy.special import ndtri, stdtr

    return np.asarray(np.fmin(t, -ndtri(stdtr(np.maximum(freedom, 1), -t))))


def large_samples(context: ReportContext) -> Finding | None:
    """Unlike the model's replication of the survey, this sees a fault in the census."""
    from scipy.special import ndtr, ndtri

    facts, fit = context.indicator, context.fit
    if facts is None or fit is None or context.is_change or context.is_benchmarked:
        return None
    estimate, direct, se = map(context.values, ("estimate", "direct", "direct_se"))
    respondents = _respondents(context)
    rows = (respondents >= _LARGE_SAMPLE) & np.isfinite(estimate + direct + se)
    if not rows.any():
        return None
    check = "Groups with a large sample"
    rule = (
        f"Caution if a group with {_LARGE_SAMPLE} sampled households differs from its direct "
        f"estimate by more than chance, and by over {_MATTERS:.0%}; fails at {_FAILS:.0%}, in over "
        "a tenth of such groups."
    )
    # A wild estimate has a wild sd too, so the gap is taken from the near end of its interval.
    ends = np.quantile(context.estimates._posterior[..., rows], [0.05, 0.95], axis=(0, 1))
    gap = np.zeros(len(context))
    gap[rows] = np.abs(direct[rows] - direct[rows].clip(*ends))
    # A sample that missed the richest understates its error, which the model's replicates do not.
    error = np.fmax(
        np.fmax(se, least_errors(context)), np.fmax(facts.survey_se, facts.replicated_sd)
    )
    z = as_normal(quotient(gap, error), facts.freedom * respondents / np.nansum(respondents))
    relative = quotient(np.abs(estimate - direct), np.fmax(np.abs(direct), error))
    far = rows & (z > -ndtri(ndtr(-BEYOND_CHANCE) / rows.sum())) & (relative > _MATTERS)
    among = f"{counted(rows.sum(), 'group')} with a large sample"
    if not far.any():
        return Finding(check, "passed", f"The survey bears the model out in {among}.", rule)
    names = context.names()
    cases = some_of(
        f"{format_number(estimate[k])} against {format_number(direct[k])}, with a standard error "
        f"of {roughly(se[k])}, for {names[k]}"
        for k in sorted(np.flatnonzero(far), key=lambda k: -relative[k])
    )
    text = (
        f"The {facts.description} contradicts its direct estimate in {far.sum():,} of {among}: "
        f"{cases}. Look for extreme or miscoded covariates in the census, for a covariate that "
        "the model lacks, and for a part of the population that the survey missed."
    )
    is_gross = np.sum(far & (relative > _FAILS)) > 0.1 * rows.sum()
    return Finding(check, "failed" if is_gross else "caution", text, rule)
