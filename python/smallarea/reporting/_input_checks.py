"""Signs of a mistake in the model's table, which the model fits without complaint."""

from __future__ import annotations

import numpy as np

from ..common import Floats, Integers
from ..data import weights_in
from ..results import format_number
from ._subject import Subject, counted, some_of
from ._verdict import Finding

_FEWEST_TO_JUDGE_UNITS = 5
_NEGLIGIBLE = 0.001  # a shrinkage: the sampling error is about 3% of the spread between areas


def _is_area_level(subject: Subject) -> bool:
    return subject.fit is not None and subject.fit._description.startswith("AreaModel(")


def _sizes(areas: Subject) -> Floats | None:
    """Of means. Those of totals are checked by the model."""
    estimates = areas.estimates
    if estimates.kind != "mean" or estimates._size is None:
        return None
    return weights_in(estimates.areas, estimates._size, "size")


def _extrapolation(subject: Subject) -> Finding | None:
    if not _is_area_level(subject) or subject.modelled.table["sampled"].all():
        return None
    assert subject.fit is not None
    rule = (
        "Caution if an unsampled area's covariate is outside the sampled areas' range by over a "
        "third of its width; by more if they have under 30 distinct values."
    )
    far = subject.fit._checks.extrapolated
    if far is None:
        text = "The saved fit does not record the range of its covariates. Fit the model again."
        return Finding("Covariates", "not checked", text, rule)
    if far.empty:
        text = "No unsampled area has a covariate far outside the range of the sampled ones."
        return Finding("Covariates", "passed", text, rule)
    names = subject.modelled.names()
    cases = some_of(
        f"{names[place]}, where {term} is {format_number(value)} and the sampled areas have "
        f"{format_number(low)} to {format_number(high)}"
        for place, term, value, low, high in far.itertuples(index=False)
    )
    text = (
        f"The model predicts {counted(far['place'].nunique(), 'area')} from a covariate far "
        f"outside what it was fitted to: {cases}. If that is a code for 'not available', correct "
        "it or leave the area out. If it is right, the survey cannot vouch for that estimate."
    )
    return Finding("Covariates", "caution", text, rule)


def _doubt_about_units(areas: Subject, rows: Integers) -> str | None:
    assert areas.fit is not None
    direct, se = areas.values("direct")[rows], areas.values("direct_se")[rows]
    shrinkage, sizes = areas.fit.diagnostics().shrinkage.to_numpy()[rows], _sizes(areas)
    may_be_percent = direct.min() >= 0 and 1 < direct.max() <= 100
    # Small errors alone prove nothing: a mean between 1 and 100 need not be a percentage.
    if may_be_percent and sizes is not None and np.median(shrinkage) < _NEGLIGIBLE:
        is_smaller = 4 * se**2 * sizes[rows] < direct * (100 - direct)
        if is_smaller.mean() > 0.5:
            return (
                "If these are percentages, most of their standard errors are under half of what "
                "a sample as large as the whole population would give."
            )
    # Counts spread as widely as the areas' sizes do, which dwarfs any sampling error.
    may_be_counts = not may_be_percent and direct.max() > 3 * np.median(direct) > 0
    if shrinkage.max() < _NEGLIGIBLE and not may_be_counts:
        return (
            "Every standard error is negligible beside the differences between areas, so the "
            "model changes nothing."
        )
    return None


def _units(subject: Subject) -> Finding | None:
    if not _is_area_level(subject) or subject.modelled.estimates.kind != "mean":
        return None
    rule = (
        "Caution if the sampling errors are under about 3% of the spread between areas: all of "
        "them, or most if they are also too small for percentages of the areas' sizes."
    )
    areas, judged = subject.modelled, False
    direct, se = areas.values("direct"), areas.values("direct_se")
    for name, rows in areas.outcomes.items():
        rows = rows[se[rows] > 0]
        if len(rows) < _FEWEST_TO_JUDGE_UNITS:
            continue
        judged = True
        if doubt := _doubt_about_units(areas, rows):
            text = (
                f"The median direct estimate{f' of {name}' * bool(name)} is "
                f"{format_number(np.median(direct[rows]))}, and the median standard error "
                f"{format_number(np.median(se[rows]))}. {doubt} Are both in the same units, and "
                "not one in percent and the other a proportion?"
            )
            return Finding("Units of the errors", "caution", text, rule)
    text = "The sampling errors are not implausibly small."
    return Finding("Units of the errors", "passed", text, rule) if judged else None


def _empty_areas(subject: Subject) -> Finding | None:
    areas = subject if subject.fit is None else subject.modelled
    if not areas.has_direct or (sizes := _sizes(areas)) is None:
        return None
    if not (empty := (sizes == 0) & np.isfinite(areas.values("direct"))).any():
        return None
    text = (
        f"Column {areas.estimates._size!r} is zero for {counted(empty.sum(), 'area')} with a "
        f"direct estimate: {areas.naming(empty)}. Such an area counts for nothing in a benchmark "
        "or an aggregate. Correct its size."
    )
    rule = "Caution if an area has a direct mean and a size of zero."
    return Finding("Sizes", "caution", text, rule)


INPUT_CHECKS = (_extrapolation, _units, _empty_areas)
