"""The checks of the published figures themselves, which need no model."""

from __future__ import annotations

import numpy as np

from ..common import Floats, Mask
from ..results import format_number
from ._agreement import agreement
from ._reliability import CAUTION, NOT_RATED, RELIABLE, UNRELIABLE, impossible, percent
from ._subject import Subject, counted, some_of
from ._verdict import Finding, Result

_FEWEST_TO_INFER_RANGE = _FEWEST_TO_COMPARE = 5


def _share(count: int, whole: int) -> str:
    return f"{count:,} of {whole:,}"


def _beyond_the_data(subject: Subject) -> Mask:
    """An identity link knows no range, but the data may show counts or proportions."""
    estimate, strays = subject.values("estimate"), np.zeros(len(subject), dtype=bool)
    known = subject.values("direct" if subject.has_direct else "unbenchmarked")
    for rows in () if subject.is_change else subject.outcomes.values():
        seen = known[rows][~np.isnan(known[rows])]
        if len(seen) >= _FEWEST_TO_INFER_RANGE and seen.min() >= 0:
            is_share = subject.estimates.kind == "mean" and seen.max() <= 1
            strays[rows] = estimate[rows] < -1e-9 * seen.max()
            strays[rows] |= is_share & (estimate[rows] > 1 + 1e-9)
    return strays


def _range(subject: Subject) -> Finding:
    rule = (
        "Fails if an estimate is outside the range that the model or a benchmark's bounds allow. "
        "Caution if one is negative, or a proportion is above one, and no direct estimate is."
    )
    estimate = subject.values("estimate")
    wrong = impossible(estimate, subject.estimates._limits) | ~np.isfinite(subject.values("sd"))
    if wrong.any():
        text = (
            f"The value is impossible for {counted(wrong.sum(), 'estimate')}: "
            f"{subject.naming(wrong)}. If a benchmark did that, give it bounds."
        )
        return Finding("Possible values", "failed", text, rule)
    if (strays := _beyond_the_data(subject)).any():
        text = (
            f"The data look like counts or proportions, but {counted(strays.sum(), 'estimate')} "
            f"fell outside their range: {subject.naming(strays)}. A log or logit link, or bounds "
            "on a benchmark, would prevent that."
        )
        return Finding("Possible values", "caution", text, rule)
    return Finding("Possible values", "passed", "No estimate is outside a known range.", rule)


def _moved(subject: Subject, adjustment: Floats, sds: float, share: float) -> Mask:
    before = np.abs(subject.values("unbenchmarked"))
    return (adjustment > sds * subject.unbenchmarked_sd) & (adjustment > share * before)


def _targets_to_blame(subject: Subject) -> str:
    """Those that moved their whole group by over 5%, where there are several to choose from."""
    rows = [
        (table.by, row)
        for table in subject.estimates._provenance.targets
        for row in table.rows
        if table.count > 1 and abs(row.adjustment) > 0.05
    ]
    named = [
        f"{by} {row.group} (target {format_number(row.target)}, model {format_number(row.before)})"
        for by, row in sorted(rows, key=lambda each: -abs(each[1].adjustment))
    ]
    return f" The target is far from the model for {some_of(named)}." if named else ""


def _adjustments(subject: Subject) -> Finding | None:
    if not subject.is_benchmarked:
        return None
    rule = (
        "Caution if an estimate moved by over 5% and over 2 of its standard errors; fails if "
        "by over 25% and over 4."
    )
    before = np.abs(subject.values("unbenchmarked"))
    adjustment = np.abs(subject.values("estimate") - subject.values("unbenchmarked"))
    relative = np.divide(adjustment, before, out=np.zeros(len(before)), where=before > 0)
    text = (
        f"The median adjustment is {np.median(relative):,.1%} of the estimate, and the largest "
        f"{relative.max():,.1%}."
    )
    if subject.is_change:  # a percentage of a change near zero would only alarm
        text = f"The largest adjustment of a change is {format_number(adjustment.max())}."
    far, gross = _moved(subject, adjustment, 2, 0.05), _moved(subject, adjustment, 4, 0.25)
    if not far.any():
        return Finding("Benchmark adjustments", "passed", text, rule)
    text += (
        f"{_targets_to_blame(subject)} The benchmark contradicts the model for "
        f"{_share(far.sum(), len(far))}: {subject.naming(far, relative)}. Check the target, its "
        "units and the method."
    )
    return Finding("Benchmark adjustments", "failed" if gross.any() else "caution", text, rule)


def _precision(subject: Subject) -> Finding:
    if subject.is_change:
        clear = np.sum((subject.values("lower") > 0) | (subject.values("upper") < 0))
        text = (
            f"The {percent(subject.level)} interval excludes zero for "
            f"{_share(int(clear), len(subject))} changes. The others may be no change at all."
        )
        return Finding("Precision", "passed", text, "A CV says nothing of a change: none is rated.")
    flags, limit = subject.table["reliability"], percent(subject.limits.usable)
    rule = f"Caution if over 10% of the estimates have a CV over {limit}; fails if over half do."
    rated, unreliable = int((flags != NOT_RATED).sum()), int((flags == UNRELIABLE).sum())
    text = (
        f"Of {counted(rated, 'rated estimate')}: {(flags == RELIABLE).sum():,} reliable, "
        f"{(flags == CAUTION).sum():,} to use with caution and {unreliable:,} unreliable."
    )
    result: Result = "passed"
    if unreliable:
        result, text = "note", f"{text} Withhold or mark the unreliable ones"
        if unreliable > 0.1 * rated:
            result = "failed" if unreliable > 0.5 * rated else "caution"
            text += ", or publish larger areas"
        text += "."
        estimate = subject.values("estimate")
        if estimate.min() < 0 < estimate.max():
            text += " The estimates have both signs, and a CV says little near zero."
    return Finding("Precision", result, text, rule)


def _gain(subject: Subject) -> Finding | None:
    """The margin of 10% is for simulation noise, where precise direct estimates are kept."""
    se = subject.values("smoothed_se" if "smoothed_se" in subject.table else "direct_se")
    rows = se > 0
    if rows.sum() < _FEWEST_TO_COMPARE or subject.is_change or subject.estimates._shares:
        return None
    rule = (
        "Caution if a benchmark leaves over half of the model's areas with a standard error over "
        "10% larger than the direct estimate's."
    )
    ratio = subject.values("sd")[rows] / se[rows]
    text = f"The median standard error is {np.median(ratio):,.2f} times the direct estimate's."
    if (worse := ratio > 1.1).mean() <= 0.5:
        return Finding("Gain over the survey", "passed", text, rule)
    text = (
        f"The estimates are less precise than the survey's own, by over 10%, for "
        f"{_share(worse.sum(), len(worse))}. {text}"
    )
    result: Result = "note"
    if subject.is_benchmarked and np.mean(subject.unbenchmarked_sd[rows] > 1.1 * se[rows]) <= 0.5:
        text += " The benchmark did that: check that its target covers the same population."
        # A large group's own sampling error can move it that far.
        if subject.fit is None or subject.modelled_rows is not None:
            result = "caution"
    return Finding("Gain over the survey", result, text, rule)


def _unsampled(subject: Subject) -> Finding | None:
    # One unsampled area leaves an aggregate without a direct estimate, but hardly without data.
    is_derived = subject.fit is not None and subject.modelled_rows is None
    areas = subject.modelled if is_derived else subject
    if "sampled" not in areas.table:
        return None
    rule = "Caution if over a quarter of the areas have no direct estimate."
    is_known = areas.estimates._limits[0] == areas.estimates._limits[1]  # as where nobody lives
    unsampled = ~areas.table["sampled"].to_numpy(dtype=bool) & ~is_known
    unsampled &= ~areas.partly_sampled
    noun = "of the model's areas" if is_derived else "areas"
    if not unsampled.any() and (partly := areas.partly_sampled).any():
        text = f"Only some of the areas were sampled in {areas.naming(partly)}."
        return Finding("Unsampled areas", "note", text, rule)
    if not unsampled.any():
        return Finding(
            "Unsampled areas", "passed", "Every area has a direct estimate, or a known value.", rule
        )
    text = (
        f"There is no direct estimate for {_share(unsampled.sum(), len(areas))} {noun}, so the "
        f"survey cannot confirm the model there: {areas.naming(unsampled)}."
    )
    return Finding("Unsampled areas", "caution" if unsampled.mean() > 0.25 else "note", text, rule)


ESTIMATE_CHECKS = (agreement, _adjustments, _range, _precision, _gain, _unsampled)
