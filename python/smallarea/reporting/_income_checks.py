"""The checks of a poverty map: its census, its transformation, and each indicator's estimates.

The simulated incomes are only as good as their assumed distribution, to which a mean is far less
sensitive than a poverty rate or a Gini is. So each indicator is checked against the survey itself.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..common import Floats, Mask, bare, option
from ..data import counted, quotient
from ..results import FitData, IndicatorFacts, format_number
from ..spec import UNIT
from ..survey import BEYOND_CHANCE
from ._context import ReportContext
from ._verdict import Finding, Result
from ._wording import quoted, roughly, some_of

# A covariate's difference moves every area alike, so it matters before it nears one area's error.
_SHIFT_MATTERS, _SHIFT_FAILS = 0.25, 4
_SPREAD_MATTERS = 0.03  # measures of inequality change at least as much as the incomes' spread does
_ROUNDING = 0.001  # in sds; weights that were calibrated to the census leave no sampling error
_MOST_SKEWNESS, _MOST_KURTOSIS = 1, 3
_NOT_NORMAL = 0.001
_GAP_MATTERS = 0.5  # at this many sds, a 95% interval covers 92%
# The direct errors of a few clusters are too small, and more so for what is not a mean.
_MOST_SCATTER = {True: 1.5, False: 2.5}
_FEWEST_TO_SCATTER = 8
_MOST_LEFT_OUT = 0.01
_UNLIKELY, _TREND_MATTERS = 0.001, 0.2  # A term that explains this much cuts errors by a tenth.
_UNEQUAL, _LEAST_COVERAGE = 0.005, 0.9
_OF_INEQUALITY = ("gini", "ge0", "ge1", "ge2", "quintile_share")


_OTHER_CAUSES = (
    "Look for wrong incomes and covariates, and for terms that the "
    f"{bare('formula')} or {option('unit_variance')} lacks."
)


def distribution_cure(context: ReportContext, otherwise: str = _OTHER_CAUSES) -> str:
    """What to try when the model's incomes are not distributed as the survey's are.

    `otherwise` is the advice if the transformation is not to blame.
    """
    options = context.estimates._provenance.options
    if "transform_parameter" in options:
        return f"Estimate the transformation: leave out {option('transform_parameter')}."
    shifted, box_cox = option("transform", "shifted_log"), option("transform", "box_cox")
    if options.get("transform") in ("log", "identity"):
        return f"Estimate the transformation, with {shifted} or {box_cox}."
    return f"The transformation is already estimated, so another is unlikely to help. {otherwise}"


def _means_of(fit: FitData) -> pd.Series:
    return pd.Series(fit.parameters._mean, fit.parameters._ids)


def transformed_sd(fit: FitData) -> float:
    """The posterior sd of the median area's effect, which is on the transformed scale."""
    every = list(fit.effects.values())
    of_areas = [each for each in every if each._ids.names == fit.estimates._ids.names]
    variances = [np.median(each.draws.var(axis=(0, 1))) for each in of_areas or every]
    return float(np.sqrt(np.sum(variances)))


def _steepness(fit: FitData, covariate: str) -> float:
    """The root mean square slope of the covariate's smooth terms, in place of a coefficient."""
    total = 0.0
    for name, curve in fit.effects.items():
        if name.startswith("smooth(") and curve._ids.names[-1] == covariate:
            steps = np.diff(curve._ids.get_level_values(-1))
            total += np.sqrt(np.mean((np.diff(curve._mean) / steps)[steps > 0] ** 2))
    return total


def _differences(fit: FitData, covariates: pd.DataFrame) -> pd.DataFrame:
    """What each covariate's difference does to the transformed incomes, if it is beyond chance.

    Its `shift` moves their mean, and its `spread` is the relative change in their sd.
    """
    from scipy.special import ndtr, ndtri

    means = _means_of(fit)
    coefficient, on_log_sd = (
        means.reindex([f"{prefix}{name}" for name in covariates.index]).fillna(0).to_numpy()
        for prefix in ("", "log sd(unit): ")
    )
    coefficient = np.fmax(np.abs(coefficient), [_steepness(fit, name) for name in covariates.index])
    names = ["survey_mean", "survey_se", "survey_sd", "survey_sd_se", "census_mean", "census_sd"]
    mean, se, sd, sd_se, census_mean, census_sd = covariates[names].to_numpy(dtype=float).T
    # All the covariates together get the chance of a false alarm that one test has.
    limit = -ndtri(ndtr(-BEYOND_CHANCE) / len(covariates))
    # A survey that missed some rare values understates its errors as well.
    limit *= np.fmin(np.fmax(quotient(census_sd, sd), 1), 2)
    has_other_mean = np.abs(census_mean - mean) > limit * se + _ROUNDING * sd
    has_other_sd = np.abs(census_sd - sd) > limit * np.fmax(sd_se, se) + _ROUNDING * sd
    gap = np.where(has_other_mean, census_mean - mean, 0)
    sds = means[[str(name).startswith("sd(") for name in means.index]]
    variance = np.sum(sds**2) + np.sum((coefficient * sd) ** 2)
    added = np.where(has_other_sd, coefficient**2 * (census_sd**2 - sd**2), 0)
    spread = np.abs(np.sqrt(np.fmax(1 + added / variance, 0)) - 1) + np.abs(on_log_sd * gap)
    differs: Mask = has_other_mean | has_other_sd
    return covariates.assign(shift=np.abs(coefficient * gap), spread=spread)[differs]


def _covariates(context: ReportContext) -> Finding | None:
    if context.fit is None or (checks := context.income_checks) is None or checks.covariates.empty:
        return None
    check = "Survey against census"
    rule = (
        "Caution if covariates differ by more than chance, and that moves the areas by over a "
        f"quarter of a standard error or the incomes' spread by over {_SPREAD_MATTERS:.0%}; fails "
        f"at {_SHIFT_FAILS} standard errors."
    )
    differing = _differences(context.fit, checks.covariates)
    if differing.empty:
        return Finding(check, "passed", "No covariate differs by more than chance.", rule)
    differing["shift"] /= transformed_sd(context.fit)
    harm = np.fmax(differing["shift"] / _SHIFT_MATTERS, differing["spread"] / _SPREAD_MATTERS)
    cases = some_of(
        f"{quoted(str(name))} has a mean of {format_number(row['survey_mean'])} and an sd of "
        f"{format_number(row['survey_sd'])} in the survey, but {format_number(row['census_mean'])} "
        f"and {format_number(row['census_sd'])} in the census"
        for name, row in differing.iloc[np.argsort(-np.asarray(harm), kind="stable")].iterrows()
    )
    shift, spread = differing["shift"].sum(), differing["spread"].sum()
    text = (
        f"The two differ by more than chance in {counted(len(differing), 'covariate')}: {cases}. "
        f"That moves the typical area by up to {shift:,.2f} of its standard errors, and the "
        f"incomes' spread by up to {spread:,.0%}."
    )
    # Larger groups have smaller errors, and the same shift.
    coarseness = np.sqrt(max(len(context.modelled) / len(context), 1))
    if shift * coarseness <= _SHIFT_MATTERS and spread <= _SPREAD_MATTERS:
        return Finding(check, "note", f"{text} That is too little to matter.", rule)
    text += (
        " Larger groups have smaller errors, and move as far. Check that both sources have the "
        "same question, units and codes, and that the survey's weights are right. If they cannot "
        f"be made to agree, drop the term from the {bare('formula')}."
    )
    return Finding(check, "failed" if shift > _SHIFT_FAILS else "caution", text, rule)


def _normality(context: ReportContext) -> Finding | None:
    if (checks := context.income_checks) is None:
        return None
    check = "Shape of the residuals"
    rule = (
        f"Caution if a level's residuals are not normal (p < {_NOT_NORMAL}), with a skewness "
        f"beyond {_MOST_SKEWNESS} or an excess kurtosis over {_MOST_KURTOSIS}."
    )
    levels = checks.levels[checks.levels["p_value"] < _NOT_NORMAL]
    harm = np.fmax(
        levels["skewness"].abs() / _MOST_SKEWNESS, levels["excess_kurtosis"].abs() / _MOST_KURTOSIS
    )
    if not (is_notable := harm > 1 / 3).any():
        text = "On the transformed scale, no level's residuals are far from normal."
        return Finding(check, "passed", text, rule)
    cases = some_of(
        f"those of level {quoted(str(name))} have a skewness of {row['skewness']:z.1f} and an "
        f"excess kurtosis of {row['excess_kurtosis']:z.1f}"
        for name, row in levels[is_notable].iterrows()
    )
    text = f"The census is simulated with normal errors, but the residuals are not normal: {cases}."
    if harm.max() <= 1:
        return Finding(check, "note", f"{text} That is mild.", rule)
    worst = levels.index[int(np.argmax(harm))]
    cause = (
        "Look for stray codes among the extreme incomes. If they are real, "
        f"{option('unit_variance')} helps only as far as covariates explain the tails; the rest "
        "is a limit of this model, so trust the mean and the headcount more than inequality."
        if worst == UNIT
        else f"A few of level {quoted(str(worst))} are unlike the rest: check their data, "
        "and look for a covariate that sets them apart."
    )
    text += f" That distorts poverty and inequality. {distribution_cure(context, cause)}"
    return Finding(check, "caution", text, rule)


def _before_benchmark(context: ReportContext) -> tuple[Floats, Floats]:
    """The model's own estimates and sds, which are what the survey can check."""
    if context.is_benchmarked:
        return context.values("unbenchmarked"), context.unbenchmarked_sd
    return context.values("estimate"), context.values("sd")


def _surprise(facts: IndicatorFacts) -> float:
    """How many standard errors the survey's figure is from the model's replicates.

    Positive replicates are taken as lognormal, or a few huge ones would excuse any gap.
    """
    if np.isclose(facts.survey, facts.replicated, atol=0):
        return 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        if facts.survey > 0 and facts.replicated > 0:
            variance = np.log1p((facts.replicated_sd / facts.replicated) ** 2)
            gap = np.log(facts.replicated / facts.survey) - variance / 2
            se = np.fmax(np.sqrt(variance), facts.survey_se / facts.survey)
        else:
            gap, se = facts.replicated - facts.survey, np.fmax(facts.survey_se, facts.replicated_sd)
        return float(np.abs(gap) / se)


def _replication(context: ReportContext) -> Finding | None:
    """Both figures are of the same households, so a small sample's bias is the same in each."""
    if (facts := context.indicator) is None:
        return None
    check = "Replication of the survey"
    rule = (
        f"Caution if the gap is over {BEYOND_CHANCE} of its own standard errors, and half of the "
        "median estimate's; fails if it is over 4 of its own, the whole of that, and 5%."
    )
    gap, z = facts.replicated - facts.survey, _surprise(facts)
    if np.isnan(z):
        text = (
            f"The {facts.description} has no value for the survey as a whole, so the model could "
            "not be compared with it. The survey needs any column of weights or of poverty lines."
        )
        return Finding(check, "not checked", text, rule)
    text = (
        f"The {facts.description} is {format_number(facts.survey)} in the whole survey, and "
        f"{format_number(facts.replicated)} when the model simulates the same households."
    )
    if z <= BEYOND_CHANCE:
        return Finding(check, "passed", f"{text} Chance explains that.", rule)
    sds = _before_benchmark(context)[1]
    sd = float(np.median(sds[sds > 0])) if (sds > 0).any() else 0.0
    text += f" That is more than chance explains, and the median standard error is {roughly(sd)}."
    if abs(gap) <= _GAP_MATTERS * sd or context.is_change:
        return Finding(check, "note", f"{text} The gap matters more for larger groups.", rule)
    text += f" The model's figures are probably too {'high' if gap > 0 else 'low'}."
    result: Result = "caution"
    if context.is_benchmarked:
        text += " A benchmark corrects their level, but not the differences between areas."
    elif z > 4 and abs(gap) > max(sd, 0.05 * abs(facts.survey)):
        result = "failed"
    return Finding(check, result, f"{text} {distribution_cure(context)}", rule)


def _scatter(context: ReportContext) -> Finding | None:
    """A small sample's standard error is itself noisy, so only sums over the areas are compared."""
    if (facts := context.indicator) is None or context.is_change:
        return None
    check, most = "Areas against their direct estimates", _MOST_SCATTER[facts.is_additive]
    rule = (
        f"Caution if the differences are over {most} times what both standard errors allow, both "
        "overall and in over a quarter of the areas. Direct estimates with no error are left out."
    )
    (estimate, sd), se = _before_benchmark(context), context.values("direct_se")
    difference = context.values("direct") - estimate
    # An error this small is a zero that was rounded.
    rows = np.isfinite(difference + se + sd) & (se > 1e-6 * sd)
    if rows.sum() < _FEWEST_TO_SCATTER:
        return None
    difference, variance = difference[rows], se[rows] ** 2 + sd[rows] ** 2
    if not facts.is_additive:  # The small samples share a bias, which is no fault of the model.
        difference = difference - np.median(difference)
    ratio = np.sqrt(np.sum(difference**2) / variance.sum())
    text = (
        f"In {counted(rows.sum(), 'area')}, the estimates differ from the direct ones by "
        f"{ratio:,.1f} times what their standard errors allow"
        f"{'' if facts.is_additive else ', apart from the bias of small samples'}."
    )
    if ratio <= most:
        return Finding(check, "passed", text, rule)
    distance = np.zeros(len(context))
    distance[rows] = np.abs(quotient(difference, np.sqrt(variance)))
    text += f" The furthest are {context.naming(distance > most, distance)}."
    if np.mean(distance[rows] > most) <= 0.25:
        return Finding(check, "note", f"{text} Most areas agree, so check the data of those.", rule)
    text += (
        " The model misses real differences, or its intervals are too narrow. "
        f"{distribution_cure(context)}"
    )
    return Finding(check, "caution", text, rule)


def _trend(context: ReportContext) -> Finding | None:
    if (checks := context.income_checks) is None or "trend" not in checks.patterns:
        return None
    check, correlation = "Areas against their covariates", checks.patterns["trend"]
    rule = (
        "Caution if the areas' effects follow what their covariates predict (p < "
        f"{_UNLIKELY}), and that explains over {_TREND_MATTERS:.0%} of their variance."
    )
    text = (
        f"The areas' effects have a correlation of {correlation:z.2f} with the incomes that their "
        "covariates predict."
    )
    if checks.patterns["trend_p"] >= _UNLIKELY:
        return Finding(check, "passed", f"{text} Chance explains that.", rule)
    text += (
        f" So the model {'understates' if correlation > 0 else 'overstates'} the differences "
        "between rich and poor areas, most of all where the sample is small or absent. Add the "
        "areas' census means of the main covariates to both tables, and to the "
        f"{bare('formula')}."
    )
    return Finding(check, "caution" if correlation**2 > _TREND_MATTERS else "note", text, rule)


def _coverage(context: ReportContext, variance: float) -> float:
    """What a typical 95% interval covers, if the areas' log sds have this variance."""
    from scipy.special import ndtr

    assert context.indicator is not None
    estimate, sd = context.values("estimate"), context.values("sd")
    if not (rows := (estimate > 0) & (sd > 0)).any():
        return np.nan
    # A Gini grows as the incomes' sd does, a GE index as its square, and a ratio as its exponent.
    elasticity = {"gini": 1, "quintile_share": np.log(estimate[rows])}.get(
        context.indicator.kind, 2
    )
    areas_in_group = max(len(context.modelled) / len(context), 1)
    if context.modelled_rows is not None:
        areas_in_group = 1
    # Areas whose errors spread more tend to have steeper slopes too, so all the spread is scaled.
    missed = np.sqrt(variance / areas_in_group)
    ratio = np.median(elasticity * missed * estimate[rows] / sd[rows])
    return float(2 * ndtr(1.96 / np.hypot(1, ratio)) - 1)


def _is_of_inequality(context: ReportContext) -> bool:
    return context.indicator is not None and context.indicator.kind in _OF_INEQUALITY


def _unequal_spread(context: ReportContext) -> Finding | None:
    checks = context.income_checks
    if checks is None or "spread_p" not in checks.patterns or not _is_of_inequality(context):
        return None
    check, variance = "Spread within areas", checks.patterns["spread_variance"]
    rule = (
        f"Caution if the residuals' spread differs between areas (p < {_UNEQUAL}), so that a 95% "
        f"interval of inequality covers under {_LEAST_COVERAGE:.0%}."
    )
    if checks.patterns["spread_p"] >= _UNEQUAL:
        text = "The residuals' spread differs between areas by no more than chance."
        return Finding(check, "passed", text, rule)
    text = (
        f"The sd of the households' errors differs between areas by about {np.sqrt(variance):.0%}, "
        "which the model does not allow for."
    )
    if not _coverage(context, variance) < _LEAST_COVERAGE:
        return Finding(check, "note", f"{text} That is little beside this standard error.", rule)
    text += (
        " So the intervals of inequality are too narrow, and areas differ more in it than the "
        f"estimates do. Try {option('unit_variance')}, which helps as far as its terms explain "
        "the differences."
    )
    return Finding(check, "caution", text, rule)


def unseen_in_incomes(context: ReportContext) -> list[str]:
    """Names the test of unequal spread, if it was not made or could miss a harmful difference."""
    if not _is_of_inequality(context):
        return []
    patterns = {} if context.income_checks is None else context.income_checks.patterns
    if "spread_p" in patterns:
        largest = patterns["spread_variance"] + 2 * patterns["spread_variance_se"]
        if patterns["spread_p"] < _UNEQUAL or _coverage(context, largest) >= _LEAST_COVERAGE:
            return []
    return ["whether areas differ in their spread, which makes intervals of inequality too narrow"]


def _left_out(context: ReportContext) -> Finding | None:
    if context.indicator is None or "left_out" not in context.table:
        return None
    check, share = "Incomes left out", context.values("left_out")
    rule = (
        f"Caution if over {_MOST_LEFT_OUT:.0%} of the simulated incomes are zero or less, in over "
        "a tenth of the areas."
    )
    if not (notable := share > _MOST_LEFT_OUT).any():
        text = f"No area has over {_MOST_LEFT_OUT:.0%} of simulated incomes at zero or less."
        return Finding(check, "passed", text, rule)
    text = (
        f"This index leaves out simulated incomes of zero or less. They are over "
        f"{_MOST_LEFT_OUT:.0%}, and up to {np.nanmax(share):.1%}, in {notable.sum():,} of "
        f"{counted(len(context), 'area')}: {context.naming(notable, share)}. It misses the poorest "
        "there, and hangs on the incomes just above zero. The Gini and GE(2) use every income."
    )
    return Finding(check, "caution" if notable.mean() > 0.1 else "note", text, rule)


INCOME_CHECKS = (
    _covariates,
    _normality,
    _trend,
    _unequal_spread,
    _replication,
    _scatter,
    _left_out,
)
