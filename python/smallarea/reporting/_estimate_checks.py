"""The checks of the published figures themselves, which can be made without the fit."""

from __future__ import annotations

import numpy as np

from ..common import Floats, Mask, bare, in_python, option
from ..data import STANDARDISED, counted, weights_in
from ..results import format_number
from ._context import CAUTION, NOT_RATED, RELIABLE, UNRELIABLE, ReportContext, impossible
from ._direct_checks import as_normal, large_samples, least_errors
from ._income_checks import distribution_cure
from ._verdict import SEVERITY, Finding, Result
from ._wording import percent, some_of

_AGREEMENT = "Agreement with the survey"
_AGREEMENT_RULE = (
    "Fails if the gap is over 5% and over 4 standard errors; only caution if a target was met."
)
_FEWEST_TO_INFER_RANGE = _FEWEST_TO_COMPARE = 5
_LEAST_OF_EACH_SIGN = 0.1


def _survey_gap(
    context: ReportContext, what: str, is_benchmarked_later: bool = False
) -> Finding | None:
    """Compares the sums of the estimates and of the direct ones, over the rows that have both."""
    from scipy import sparse

    estimates, direct = context.estimates, context.estimates._direct
    if direct is None or context.is_change:
        return None
    weight = np.isfinite(direct.values).astype(float)
    if context.indicator is not None:  # A sample of one cluster has no error to add to the sum.
        weight *= np.isfinite(context.values("direct_se"))
    if estimates.kind == "mean" and estimates._size is not None:
        weight *= weights_in(estimates.areas, estimates._size, "size")
    parts = context.split(estimates._panel.levels)
    rows = np.concatenate([*parts.values()])
    part = np.repeat(np.arange(len(parts)), [len(each) for each in parts.values()])
    matrix = sparse.csr_array((weight[rows], (part, rows)), shape=(len(parts), len(weight)))
    matrix.eliminate_zeros()
    summed = direct.aggregate(matrix).columns(np.ones(len(parts)))
    # Variances that were smoothed badly must not excuse the gap that they caused.
    own = summed["direct_se"]
    se = np.fmin(summed.get("smoothed_se", own), np.where(own > 0, own, np.nan))
    if (facts := context.indicator) is not None:
        # A few clusters understate their area's error, as does a sample that has very few poor.
        least = np.fmax(facts.survey_se, facts.replicated_sd if context.is_of_poverty else 0)
        se = np.fmax(se, least * matrix.sum(axis=1))
        se = np.fmax(se, np.sqrt(matrix.power(2) @ least_errors(context) ** 2))
    gap, scale = matrix @ context.values("estimate") - summed["direct"], matrix @ abs(direct.values)
    usable = (se > 0) & (scale > 0) & np.isfinite(gap)
    if not usable.any():
        return None
    relative, z = (
        np.abs(np.divide(gap, by, out=np.zeros(len(gap)), where=usable)) for by in (scale, se)
    )
    if relative.max() < 0.0005:
        return Finding(
            _AGREEMENT, "passed", f"Taken together, {what} match the direct ones.", _AGREEMENT_RULE
        )
    surprise = z if facts is None else as_normal(z, facts.freedom)
    far = (relative > 0.05) & (surprise > 4)
    worst = int(np.argmax(z * (far if far.any() else usable)))
    where = f" ({[*parts][worst]}, the furthest)" if len(parts) > 1 else ""
    text = (
        f"Taken together, {what} are {relative[worst]:,.1%} "
        f"{'above' if gap[worst] > 0 else 'below'} the direct ones{where}, which is "
        f"{z[worst]:,.1f} of the survey's standard errors."
    )
    result: Result
    if far.any() and is_benchmarked_later:
        result, why = "caution", "The published rows cannot show whether the benchmark cured that."
    elif far.any() and (context.is_benchmarked or "total" in estimates._provenance.options):
        result, why = "caution", f"Check that the {bare('target')} measures the same thing."
    elif far.any() and context.indicator is not None:
        result, why = "failed", "The model is biased, or the census is unlike the survey."
        if context.modelled_rows is None and not np.all(context.modelled.values("sampled")):
            result, why = (
                "caution",
                "The model is biased, or the unsampled areas are unlike the rest.",
            )
        why += f" {distribution_cure(context)}"
    elif far.any():
        result, why = "failed", "The model is biased; smoothed variances often cure that."
        if not context.has_stated_errors:
            why = (
                "The model is biased; check the effective sizes, and look for a missing covariate."
            )
        why += " " + (
            context.variance_cure
            or f"Try another {option('family')}, or add to the {bare('formula')}."
        )
    elif z[worst] > 4 >= surprise[worst]:
        result = "note"
        why = "Those rest on so few degrees of freedom that chance may explain it."
    elif z[worst] > 4:
        result = "note"
        why = "That is more than chance explains, and passes only because it is within 5%."
    else:
        result, why = "passed", "That passes, since it is within 4 of them."
    return Finding(_AGREEMENT, result, f"{text} {why}", _AGREEMENT_RULE)


def _agreement(context: ReportContext) -> Finding | None:
    """Over many areas the survey is precise, and the model should not contradict it."""
    if (indicator := context.indicator) is not None:
        # The others cannot be averaged, and the model's replication of the survey checks them.
        return _survey_gap(context, "the estimates") if indicator.is_additive else None
    areas = context.modelled
    # A cell model's direct estimates are of a sample whose bias it is meant to remove.
    if areas.estimates._direct is None or areas.estimates._shares:
        return None
    own = _survey_gap(context, "the estimates")
    found = [own]
    # Aggregating or selecting can hide a bias, but only a benchmark can remove it.
    is_cured = context.is_benchmarked and own is not None and not context.partly_sampled.any()
    if areas is not context and not is_cured:
        what = "the model's estimates for its own areas"
        if context.is_benchmarked:
            what += ", before benchmarking,"
        found.append(_survey_gap(areas, what, context.is_benchmarked))
    if made := [finding for finding in found if finding is not None]:
        return min(made, key=lambda finding: SEVERITY.index(finding.result))
    if context.fit is None:
        text = "These rows cannot be compared with the survey, and the model's own are not at hand."
        return Finding(_AGREEMENT, "not checked", text, _AGREEMENT_RULE)
    text = "The survey's overall figure is zero or has no sampling error, so this was not checked."
    return Finding(_AGREEMENT, "note", text, _AGREEMENT_RULE)


def _out_of(count: int, whole: int) -> str:
    return f"{count:,} of {whole:,}"


def _beyond_the_data(context: ReportContext) -> Mask:
    """Marks estimates outside the range of data that look like counts or proportions."""
    estimate, strays = context.values("estimate"), np.zeros(len(context), dtype=bool)
    known = context.values("direct" if context.has_direct else "unbenchmarked")
    if context.is_change:
        return strays
    for rows in context.outcomes.values():
        seen = known[rows][~np.isnan(known[rows])]
        if len(seen) >= _FEWEST_TO_INFER_RANGE and seen.min() >= 0:
            is_share = context.estimates.kind == "mean" and seen.max() <= 1
            is_share &= context.indicator is None  # A headcount has limits, and an index has none.
            strays[rows] = estimate[rows] < -1e-9 * seen.max()
            strays[rows] |= is_share & (estimate[rows] > 1 + 1e-9)
    return strays


def _range_cure(context: ReportContext) -> str:
    if context.is_benchmarked:
        return f"Give it {option('bounds')}."
    if context.fit is not None and context.fit.kind == "area":
        return f"Say {option('link', 'log')}, or for shares {option('link', 'logit')}."
    return f"Choose a {option('family')} with that range."


def _range(context: ReportContext) -> Finding:
    rule = (
        "Fails if an estimate is outside the range that the model or a benchmark's bounds allow. "
        "Caution if one is negative, or a proportion is above one, and no direct estimate is."
    )
    estimate = context.values("estimate")
    wrong = impossible(estimate, context.estimates._limits) | ~np.isfinite(context.values("sd"))
    if wrong.any() and context.indicator is not None and not context.is_benchmarked:
        text = (
            f"The indicator has no possible value in {counted(wrong.sum(), 'area')}: "
            f"{context.naming(wrong)}. It may not be defined for so few households, or for "
            f"incomes of zero or less. Withhold those. {_larger_areas(context)}"
        )
        rule = "Caution if the indicator has no value in an area; fails if in over a tenth."
        return Finding("Possible values", "failed" if wrong.mean() > 0.1 else "caution", text, rule)
    if wrong.any():
        text = (
            f"The value is impossible for {counted(wrong.sum(), 'estimate')}: "
            f"{context.naming(wrong)}. If a benchmark did that, give it {bare('bounds')}."
        )
        return Finding("Possible values", "failed", text, rule)
    strays = _beyond_the_data(context)
    if strays.any() and context.indicator is not None and not context.is_benchmarked:
        text = (
            f"No direct estimate is negative, but the model's is for "
            f"{counted(strays.sum(), 'area')}: {context.naming(strays)}. A shift lets it simulate "
            f"negative incomes, which {option('transform', 'box_cox')} without one does not."
        )
        return Finding("Possible values", "caution", text, rule)
    if strays.any():
        text = (
            f"The data look like counts or proportions, but {counted(strays.sum(), 'estimate')} "
            f"fell outside their range: {context.naming(strays)}. A log or logit link, or bounds "
            f"on a benchmark, would prevent that. {_range_cure(context)}"
        )
        return Finding("Possible values", "caution", text, rule)
    return Finding("Possible values", "passed", "No estimate is outside a known range.", rule)


def _moved(context: ReportContext, adjustment: Floats, sds: float, share: float) -> Mask:
    before = np.abs(context.values("unbenchmarked"))
    return (adjustment > sds * context.unbenchmarked_sd) & (adjustment > share * before)


def _moved_groups(context: ReportContext) -> list[str]:
    """Names the targets that moved their whole group by over 5%, if there are several groups."""
    rows = [
        (table.by, row)
        for table in context.estimates._provenance.targets
        for row in table.rows
        if table.count > 1 and abs(row.adjustment) > 0.05
    ]
    return [
        f"{by} {row.group} (target {format_number(row.target)}, model {format_number(row.before)})"
        for by, row in sorted(rows, key=lambda each: -abs(each[1].adjustment))
    ]


def _targets_to_blame(context: ReportContext) -> str:
    named = _moved_groups(context)
    return f" The target is far from the model for {some_of(named)}." if named else ""


def _calibration(context: ReportContext) -> Finding:
    """Judges the targets and not the rows, since known results are there to correct the model."""
    rule = (
        "Caution if a target is over 25% and 4 standard errors from the model, or over a fifth "
        "are over 5% and 3. Fails if over a fifth are that far out, or if they run against it."
    )
    counts = np.array([each.surprises for each in context.estimates._provenance.targets])
    targets, far, gross = counts.sum(axis=0)
    shares = (counts[:, 1:] / np.maximum(counts[:, :1], 1)).max(axis=0)
    text = f"The model is far from the target for {_out_of(far, targets)} groups."
    if not gross and shares[0] <= 0.2:
        return Finding("Calibration", "passed", text, rule)
    if named := _moved_groups(context)[:3]:
        text += f" It moved furthest for {some_of(named)}."
    text += (
        f" Check that the {bare('target')} is of the same outcome and "
        "the same people. If it is, the survey is biased, and one shift may not cure its subgroups."
    )
    return Finding("Calibration", "failed" if shares[1] > 0.2 else "caution", text, rule)


def _adjustments(context: ReportContext) -> Finding | None:
    if not context.is_benchmarked:
        return None
    if context.estimates._provenance.is_calibrated:
        return _calibration(context)
    rule = (
        "Caution if an estimate moved by over 5% and over 2 of its standard errors; fails if "
        "by over 25% and over 4."
    )
    before = np.abs(context.values("unbenchmarked"))
    adjustment = np.abs(context.values("estimate") - context.values("unbenchmarked"))
    relative = np.divide(adjustment, before, out=np.zeros(len(before)), where=before > 0)
    text = (
        f"The median adjustment is {np.median(relative):,.1%} of the estimate, and the largest "
        f"{relative.max():,.1%}."
    )
    if context.is_change:  # A percentage of a change near zero would only alarm.
        largest = format_number(adjustment.max())
        text = f"The largest adjustment of a {context.comparison} is {largest}."
    far, gross = _moved(context, adjustment, 2, 0.05), _moved(context, adjustment, 4, 0.25)
    if not far.any():
        return Finding("Benchmark adjustments", "passed", text, rule)
    text += (
        f"{_targets_to_blame(context)} The benchmark contradicts the model for "
        f"{_out_of(far.sum(), len(far))}: {context.naming(far, relative)}. Check the target, its "
        f"units and the {bare('method', 'benchmark')}."
    )
    return Finding("Benchmark adjustments", "failed" if gross.any() else "caution", text, rule)


def _larger_areas(context: ReportContext) -> str:
    how = in_python("estimates.aggregate(by)", bare("output.aggregates"))
    if context.estimates._panel.not_additive == STANDARDISED:
        how = "aggregating within each age group, before standardising"
    elif context.indicator is not None:
        how = in_python("fit.indicators(names, by=)", bare("by", "poverty"))
    elif context.estimates._panel.not_additive is not None:
        how = "the survey's own quantiles of those areas"
    return f"Larger areas come from {how}."


def _is_signed(context: ReportContext) -> bool:
    """Whether the quantity itself takes both signs, and not only a few noisy estimates of it."""
    areas = context.modelled if context.indicator is None else context
    if context.fit is None or np.isfinite(areas.estimates._limits[0]).any():
        return False
    shown = areas.values("direct" if areas.has_direct else "estimate")
    return any(
        min(np.sum(shown[rows] < 0), np.sum(shown[rows] > 0))
        > _LEAST_OF_EACH_SIGN * np.isfinite(shown[rows]).sum()
        for rows in areas.outcomes.values()
    )


def _imprecise(context: ReportContext) -> int:
    """Counts the unreliable estimates, but for those whose CV is large only as poverty is low.

    A share's sd over the root of p (1 - p) is the CV that the same information gives one of a half.
    """
    unreliable = context.table["reliability"].to_numpy() == UNRELIABLE
    if context.is_of_poverty or context.is_of_categories:
        share = context.values("estimate").clip(0, 1)
        unreliable &= context.values("sd") > context.limits.usable * np.sqrt(share * (1 - share))
    return int(unreliable.sum())


def _precision(context: ReportContext) -> Finding:
    if context.is_change:
        clear, noun = context.is_clear.sum(), context.comparison
        text = (
            f"The {percent(context.level)} interval excludes {context.no_difference} for "
            f"{_out_of(int(clear), len(context))} {noun}s. The others may be no "
            f"{'change' if noun == 'change' else 'difference'} at all."
        )
        return Finding(
            "Precision", "passed", text, f"A CV says nothing of a {noun}: none is rated."
        )
    flags, limit = context.table["reliability"], percent(context.limits.usable)
    rule = f"Caution if over 10% of the estimates have a CV over {limit}; fails if over half do."
    if context.is_of_poverty or context.is_of_categories:
        what = "poverty measure" if context.is_of_poverty else "category's share"
        rule += f" A {what} p counts only if its sd is over that times sqrt(p (1 - p))."
    rated, unreliable = int((flags != NOT_RATED).sum()), int((flags == UNRELIABLE).sum())
    text = (
        f"Of {counted(rated, 'rated estimate')}: {(flags == RELIABLE).sum():,} reliable, "
        f"{(flags == CAUTION).sum():,} to use with caution and {unreliable:,} unreliable."
    )
    result: Result = "passed"
    if unreliable and _is_signed(context):
        result, sd = "note", np.median(context.values("sd"))
        text += (
            " The quantity has both signs, and a CV says little near zero: judge the estimates by "
            f"their standard errors, whose median is {format_number(sd)}."
        )
    elif unreliable:
        result, text = "note", f"{text} Withhold or mark the unreliable ones"
        if (imprecise := _imprecise(context)) > 0.1 * rated:
            result = "failed" if imprecise > 0.5 * rated else "caution"
            text += ", or publish larger areas"
        text += "."
        if imprecise < unreliable:
            text += (
                f" The lower the {'poverty' if context.is_of_poverty else 'share'}, the larger its "
                "CV, so the intervals are the better guide. "
                f"Allowing for that leaves {counted(imprecise, 'imprecise estimate')}."
            )
        estimate = context.values("estimate")
        if estimate.min() < 0 < estimate.max() and not _beyond_the_data(context).any():
            text += " The estimates have both signs, and a CV says little near zero."
        if result != "note":
            text += f" {_larger_areas(context)} Your own standard goes in {option('cv_limits')}."
    return Finding("Precision", result, text, rule)


def _gain(context: ReportContext) -> Finding | None:
    """Compares standard errors with the survey's. A margin of 10% allows for Monte Carlo error."""
    se = context.values("smoothed_se" if "smoothed_se" in context.table else "direct_se")
    rows = se > 0
    is_of_cells = context.estimates._shares and context.indicator is None
    if rows.sum() < _FEWEST_TO_COMPARE or context.is_change or is_of_cells:
        return None
    if context.indicator is not None and not context.indicator.is_additive:
        return None  # A small sample's error leaves out its bias, and is too small besides.
    rule = (
        "Caution if a benchmark leaves over half of the model's areas with a standard error over "
        "10% larger than the direct estimate's."
    )
    ratio = context.values("sd")[rows] / se[rows]
    text = f"The median standard error is {np.median(ratio):,.2f} times the direct estimate's."
    if (worse := ratio > 1.1).mean() <= 0.5:
        return Finding("Gain over the survey", "passed", text, rule)
    text = (
        f"The estimates are less precise than the survey's own, by over 10%, for "
        f"{_out_of(worse.sum(), len(worse))}. {text}"
    )
    result: Result = "note"
    if context.is_benchmarked and np.mean(context.unbenchmarked_sd[rows] > 1.1 * se[rows]) <= 0.5:
        text += (
            f" The benchmark did that: check that its {bare('target')} covers the same population."
        )
        # A large group's own sampling error can move it that far.
        if context.fit is None or context.modelled_rows is not None:
            result = "caution"
    return Finding("Gain over the survey", result, text, rule)


def _unsampled(context: ReportContext) -> Finding | None:
    # One unsampled area leaves an aggregate without a direct estimate, but hardly without data.
    is_derived = context.fit is not None and context.modelled_rows is None
    # An indicator lacks its direct estimates if the survey lacks its weights or its line.
    is_derived |= (
        context.fit is not None and context.indicator is not None and not context.has_direct
    )
    areas = context.modelled if is_derived else context
    if "sampled" not in areas.table:
        return None
    rule = "Caution if over a quarter of the areas have no direct estimate."
    # Equal limits fix an area's value, as where nobody lives.
    is_known = areas.estimates._limits[0] == areas.estimates._limits[1]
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
        f"There is no direct estimate for {_out_of(unsampled.sum(), len(areas))} {noun}, so the "
        f"survey cannot confirm the model there: {areas.naming(unsampled)}."
    )
    if unsampled.mean() > 0.25:
        return Finding("Unsampled areas", "caution", f"{text} {_larger_areas(context)}", rule)
    return Finding("Unsampled areas", "note", text, rule)


ESTIMATE_CHECKS = (_agreement, large_samples, _adjustments, _range, _precision, _gain, _unsampled)
