"""The checks of the sampler, the model and its data, and the verdict that all checks add up to."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..common import (
    DECISIVE_VALUES,
    FAILED_POPULATION,
    ConvergenceWarning,
    Floats,
    Integers,
    Mask,
    Message,
    available_cores,
    bare,
    effect_option,
    marked,
    message_of,
    option,
)
from ..data import counted, label_text, weights_in
from ..results import (
    LARGEST_R_HAT,
    BlockDiagnostics,
    convergence_table,
    failures,
    format_number,
    level_columns,
)
from ..survey import FOLLOWING_ERRORS, NONRESPONSE
from ._context import ReportContext
from ._estimate_checks import ESTIMATE_CHECKS
from ._income_checks import INCOME_CHECKS
from ._residual_checks import RESIDUAL_CHECKS
from ._sample_checks import sample_findings, unchecked
from ._verdict import Finding, Verdict
from ._wording import quoted, some_of

_FEWEST_TO_JUDGE_UNITS = 5
# At this shrinkage, the sampling error is about 3% of the spread between areas.
_NEGLIGIBLE = 0.001
QUOTED_WARNINGS = 3  # A verdict quotes this many, and the report lists the rest.
_FEWEST_DRAWS = 8  # A shorter chain cannot be split in halves to give R-hat and ESS.


def _is_area_level(context: ReportContext) -> bool:
    return context.fit is not None and context.fit.kind == "area"


def _sizes(areas: ReportContext) -> Floats | None:
    """The areas' sizes, if the estimates are means. A model of totals checks its own sizes."""
    estimates = areas.estimates
    if estimates.kind != "mean" or estimates._size is None:
        return None
    return weights_in(estimates.areas, estimates._size, "size")


def _extrapolation(context: ReportContext) -> Finding | None:
    if not _is_area_level(context) or context.modelled.table["sampled"].all():
        return None
    assert context.fit is not None
    rule = (
        "Caution if an unsampled area's covariate is outside the sampled areas' range by over a "
        "third of its width; by more if they have under 30 distinct values."
    )
    far = context.fit.checks.extrapolated
    if far is None:
        text = "The saved fit does not record the range of its covariates. Fit the model again."
        return Finding("Covariates", "not checked", text, rule)
    if far.empty:
        text = "No unsampled area has a covariate far outside the range of the sampled ones."
        return Finding("Covariates", "passed", text, rule)
    names = context.modelled.names()
    cases = some_of(
        f"{names[place]}, where {term} is {format_number(value)} and the sampled areas have "
        f"{format_number(low)} to {format_number(high)}"
        for place, term, value, low, high in far.itertuples(index=False)
    )
    text = (
        f"The model predicts {counted(far['place'].nunique(), 'area')} from a covariate far "
        f"outside what it was fitted to: {cases}. If that is a code for 'not available', correct "
        "it or leave the area out. If it is right, the survey cannot vouch for that estimate. "
        f"A log or a cap on that term, in the {bare('formula')}, limits the harm."
    )
    return Finding("Covariates", "caution", text, rule)


def _doubt_about_units(areas: ReportContext, rows: Integers) -> str | None:
    """Says why the standard errors seem to be in other units than the estimates, if they do."""
    assert areas.fit is not None
    direct, se = areas.values("direct")[rows], areas.values("direct_se")[rows]
    shrinkage, sizes = areas.fit.diagnostics.shrinkage.to_numpy()[rows], _sizes(areas)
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


def _units(context: ReportContext) -> Finding | None:
    if not _is_area_level(context) or context.modelled.estimates.kind != "mean":
        return None
    if not context.has_stated_errors:  # Effective sizes have no units to mistake.
        return None
    rule = (
        "Caution if the sampling errors are under about 3% of the spread between areas: all of "
        "them, or most if they are also too small for percentages of the areas' sizes."
    )
    areas, judged = context.modelled, False
    direct, se = areas.values("direct"), areas.values("direct_se")
    for name, rows in areas.outcomes.items():
        rows = rows[se[rows] > 0]
        if len(rows) < _FEWEST_TO_JUDGE_UNITS:
            continue
        judged = True
        if doubt := _doubt_about_units(areas, rows):
            outcome = f" of {name}" if name else ""
            text = (
                f"The median direct estimate{outcome} is {format_number(np.median(direct[rows]))}, "
                f"and the median standard error {format_number(np.median(se[rows]))}. {doubt} Are "
                "both in the same units, and not one in percent and the other a proportion? "
                f"Check the column in {option('se')}, {option('variance')} or {option('moe')}."
            )
            return Finding("Units of the errors", "caution", text, rule)
    text = "The sampling errors are not implausibly small."
    return Finding("Units of the errors", "passed", text, rule) if judged else None


def _empty_areas(context: ReportContext) -> Finding | None:
    areas = context.modelled
    if not areas.has_direct or (sizes := _sizes(areas)) is None:
        return None
    if not (empty := (sizes == 0) & np.isfinite(areas.values("direct"))).any():
        return None
    text = (
        f"Column {areas.estimates._size!r} is zero for {counted(empty.sum(), 'area')} with a "
        f"direct estimate: {areas.naming(empty)}. Such an area counts for nothing in a benchmark "
        f"or an aggregate. Correct its {bare('size')}."
    )
    rule = "Caution if an area has a direct mean and a size of zero."
    return Finding("Sizes", "caution", text, rule)


def _published_convergence(context: ReportContext) -> pd.DataFrame:
    """R-hat and ESS of the published draws, leaving out rows that vary only by rounding."""
    draws = context.estimates._posterior
    moves: Mask = np.ptp(draws, axis=(0, 1)) > 1e-10 * np.abs(context.estimates._mean)
    return convergence_table(draws, pd.Index(context.names()), available_cores())[moves]


def _convergence(context: ReportContext) -> Finding | None:
    if context.is_eblup:
        return None
    rule = (
        f"Fails if any R-hat is over {LARGEST_R_HAT}, or any effective sample size is under 100 "
        "per chain (400 suffice)."
    )
    draws, fit = context.estimates._posterior, context.fit
    chains, length, _ = draws.shape
    if length < _FEWEST_DRAWS:
        text = f"With {counted(length, 'draw')} per chain, the figures are mostly simulation noise."
        text += f" Raise {option('draws')}."
        return Finding("Convergence", "failed", text, rule)
    if context.estimates._mixes_runs:
        text = "The draws of several fits were shuffled to compare them. See each fit's own report."
        return Finding("Convergence", "not checked", text, rule)
    tables, failed = [], []
    if fit is not None:
        tables, failed = [fit.diagnostics._all], [*map(label_text, fit.diagnostics._failed)]
    # If the fit has not settled, one finding about it serves all its indicators.
    is_decided = failed and context.indicator is not None
    if fit is None or (draws is not fit.estimates._posterior and not is_decided):
        tables.append(_published_convergence(context))
        failed += list(failures(tables[-1], chains).index)
    figures = pd.concat([table.reset_index(drop=True) for table in tables])
    if figures.empty:
        return Finding("Convergence", "not checked", "The draws do not vary at all.", rule)
    worst = (
        f"largest R-hat is {figures['r_hat'].max():.3f}, and the smallest effective sample size "
        f"{figures[['ess_bulk', 'ess_tail']].min().min():,.0f}."
    )
    if failed:
        text = (
            "The simulation has not settled, so another run could give other figures, for "
            f"{some_of(dict.fromkeys(failed))}. The {worst} Fit again with more draws. "
            f"Try {option('draws', max(4 * length, 1000))}."
        )
        return Finding("Convergence", "failed", text, rule)
    return Finding("Convergence", "passed", f"The simulation has settled. The {worst}", rule)


def _missing_effects(context: ReportContext) -> Finding | None:
    diagnostics = None if context.fit is None else context.fit.diagnostics
    if not isinstance(diagnostics, BlockDiagnostics):
        return None
    rule = "Caution if a level's test has p < 0.001; fails if that level is the one published."
    missing = diagnostics.missing_effects
    if missing:
        assert context.fit is not None
        assert context.fit.results.blocks is not None
        columns = [level_columns(context.fit.results.blocks, name) for name in missing]
        is_published = any(set(each) <= set(context.estimates._ids.names) for each in columns)
        text = (
            f"The groups within one {' or one '.join(map(str, missing))} err alike, which the "
            "model does not allow for, so the intervals at that level are too narrow. Add an "
            f"effect or a covariate for it. Try {effect_option(*columns)}"
            f"{' in the Bayesian fit' * context.is_eblup}."
        )
        return Finding("Missing effects", "failed" if is_published else "caution", text, rule)
    tested = diagnostics.levels["p_value"].dropna().index.get_level_values(0).unique()
    if len(tested) == 0:
        return None
    text = f"There is no sign that the model lacks an effect of {' or '.join(map(str, tested))}."
    return Finding("Missing effects", "passed", text, rule)


def _selection(context: ReportContext) -> Finding | None:
    options = context.estimates._provenance.options
    if "selection" not in options:
        return None
    rule = "Caution if a search had over one candidate column for every ten observations."
    text = f"{options['selection']} The intervals do not allow for that choice"
    if float(options["candidate columns per observation"]) <= 0.1:
        return Finding("Choice of covariates", "note", f"{text}.", rule)
    text += (
        ", and with so many candidates they may be much too narrow. A horseshoe prior does allow "
        "for it."
    )
    return Finding("Choice of covariates", "caution", text, rule)


def _absent_fit(context: ReportContext) -> Finding | None:
    if context.fit is not None:
        return None
    cause = "These estimates were stored without their fit"
    remedy = "Write the report from the fit to have them."
    if context.estimates._provenance.model is None:
        cause, remedy = "These draws came without their model", "Check it where it was fitted."
    elif context.estimates._mixes_runs:
        cause, remedy = "These estimates compare several fits", "See each fit's own report."
    convergence = "" if context.is_eblup else "the convergence of its parameters, "
    text = (
        f"{cause}, so these checks could not be made: {convergence}its fit "
        "to the data, outlying areas, missing effects, its covariates and the units of its "
        f"errors. {remedy}"
    )
    return Finding("The model", "not checked", text, "Caution if the model cannot be checked.")


def _population(context: ReportContext) -> Finding | None:
    text = context.estimates._provenance.options.get("estimated population")
    rule = "What stands against the fit that gives the population is among the warnings."
    return None if text is None else Finding("Population", "note", text, rule)


def _is_grave(warning: Warning) -> bool:
    is_marked = getattr(warning, "code", "") in (DECISIVE_VALUES, FAILED_POPULATION)
    return is_marked or isinstance(warning, ConvergenceWarning)


def _unweighed(context: ReportContext) -> list[Warning]:
    """The warnings that no check of the sample has taken into account."""
    weighed = (NONRESPONSE, FOLLOWING_ERRORS) if context.samples else ()
    raised = context.estimates._provenance.warnings
    return [each for each in raised if getattr(each, "code", "") not in weighed]


def _warnings(context: ReportContext) -> Finding | None:
    provenance, raised = context.estimates._provenance, _unweighed(context)
    rule = "Caution after a warning about the data; fails after one about draws or stray values."
    if context.is_eblup:
        rule = "Caution after a warning about the data or the fit; fails after one of stray values."
    if provenance.warnings and not raised:
        return Finding("Warnings", "passed", "The checks of the sample weigh every warning.", rule)
    if not raised:
        text = "Building, fitting and any benchmarking gave no warning."
        return None if provenance.model is None else Finding("Warnings", "passed", text, rule)
    grave = [each for each in raised if _is_grave(each)]
    ordered = [*grave, *(each for each in raised if each not in grave)]
    lead = f"The run gave {counted(len(raised), 'warning')}"
    if len(raised) > QUOTED_WARNINGS:
        lead += ", among them"
    quotes = [quoted(marked(message_of(each))) for each in ordered[:QUOTED_WARNINGS]]
    text = Message(f"{lead}: {' '.join(quotes)}")
    return Finding("Warnings", "failed" if grave else "caution", text, rule)


def findings_of(context: ReportContext) -> list[Finding]:
    """Makes every check, and leaves out those that do not apply."""
    model_checks = (_convergence, *RESIDUAL_CHECKS, _missing_effects, _absent_fit, *INCOME_CHECKS)
    other_checks = (_selection, _extrapolation, _units, _empty_areas, *ESTIMATE_CHECKS, _warnings)
    found = [
        *(check(context) for check in model_checks),
        *sample_findings(context),
        _population(context),
        *(check(context) for check in other_checks),
    ]
    return [finding for finding in found if finding is not None]


def doubts_about_model(context: ReportContext) -> list[tuple[str, bool]]:
    """What stands against building on these estimates, and whether each point is a failure.

    Their imprecision does not, since their draws carry it.
    """
    left_out = ("Warnings", "Precision", "Gain over the survey", "Unsampled areas")
    doubts = [
        (f"{each.check}: {marked(each.text)}", each.result == "failed")
        for each in findings_of(context)
        if each.result in ("failed", "caution") and each.check not in left_out
    ]
    return [*doubts, *((marked(message_of(each)), _is_grave(each)) for each in _unweighed(context))]


def judge(context: ReportContext) -> Verdict:
    return Verdict._from(findings_of(context), unchecked(context))
