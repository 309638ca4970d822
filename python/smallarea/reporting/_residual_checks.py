"""The checks of the areas' residuals: their overall size, their outliers and their spread."""

from __future__ import annotations

import numpy as np

from ..common import Floats, bare, effect_option, in_python, option
from ._context import ReportContext
from ._sample_checks import LEAST_COVERAGE
from ._verdict import Finding, Result

OUTLYING, _GROSS = 4, 8  # These are limits on a standardised residual.
_FEWEST_TO_JUDGE_SPREAD = 15
_SPREAD_Z = 1.96  # the one-sided level of the predictive check, since small areas say little
_POWERS, _LOG_SCALES = np.linspace(0, 1.5, 13), np.linspace(-6, 4, 101)
_STUDENT = in_python(option("area_effect", "student"))


def _predictive(context: ReportContext) -> Finding | None:
    if context.fit is None:
        return None
    rule = (
        "Caution if the posterior predictive p-value is under 0.025 or over 0.975; fails under "
        "0.001."
    )
    p = context.fit.diagnostics.posterior_predictive_p
    shown = "p < 0.001" if p < 0.001 else "p > 0.999" if p > 0.999 else f"p = {p:.3f}"
    result: Result = "passed"
    text = f"The survey's figures look like those that the model would produce ({shown})."
    if np.isnan(p):
        result, text = "not checked", "The predictive check has no value for these data."
    elif p < 0.025:
        result = "failed" if p < 0.001 else "caution"
        text = (
            f"The survey's figures lie further from the model than it allows ({shown}). The model "
            "may be wrong, or the sampling errors understated. "
        ) + (
            context.variance_cure
            or f"Try another {option('family')}, or add what is missing to {option('effects')}."
        )
    elif p > 0.975:
        result = "caution"
        text = (
            f"The survey's figures lie closer to the model than their sampling errors allow "
            f"({shown}). Those may be overstated, as when margins of error are given as standard "
            "errors."
        )
        if context.fit.kind in ("unit", "cell"):
            text += f" Try another {option('family')}."
        elif context.has_effective_sizes:
            text += f" Check the sample sizes, in {option('effective_n')}."
        else:
            text += f" Those belong in {option('moe')}, with their {option('moe_level')}."
    return Finding("Fit to the data", result, text, rule)


def _has_student_effects(context: ReportContext) -> bool:
    return context.modelled.estimates._provenance.options.get("area_effect") == "student"


def _allowing_for_them(context: ReportContext) -> str:
    if context.fit is not None and context.fit.kind == "area":
        return f"If they are truly unusual, use {_STUDENT}."
    return (
        f"If they are truly unusual, add a covariate that marks them to the {bare('formula')}, or "
        f"fit an area-level model with {_STUDENT}."
    )


def _residuals(context: ReportContext) -> Finding | None:
    if context.fit is None:
        return None
    # A log link skews the residuals, so a right model leaves up to 1% of them beyond the limit.
    rule = (
        f"Caution if over 1% of the standardised residuals are beyond {OUTLYING}, or any is beyond "
        f"{_GROSS}; fails if over 5%, and at least three, are beyond {OUTLYING}."
    )
    size = np.abs(context.fit.diagnostics.residuals.to_numpy())
    tested, outlying = int(np.sum(~np.isnan(size))), size > OUTLYING
    if tested == 0:
        return Finding("Outlying areas", "not checked", "No area has a residual.", rule)
    count, largest = int(outlying.sum()), np.nanmax(size)
    if count == 0:
        text = f"No area is far from what the model expects. The largest residual is {largest:.1f}."
        return Finding("Outlying areas", "passed", text, rule)
    result: Result = "caution" if count > 0.01 * tested or largest > _GROSS else "note"
    if count > 0.05 * tested and count >= 3:
        result = "failed"
    text = (
        f"The survey is far from what the model expects for {count:,} of {tested:,} areas, by up "
        f"to {largest:.1f} standard deviations: {context.modelled.naming(outlying, size)}. Check "
        "their data"
    )
    if _has_student_effects(context):
        text += ". The model's heavy-tailed effects leave them near their direct estimates."
        return Finding("Outlying areas", "note", text, "Heavy-tailed effects allow for them.")
    text += f", since the model may pull their estimates too far. {_allowing_for_them(context)}"
    return Finding("Outlying areas", result, text, rule)


def _effect_variances(squares: Floats, sampling: Floats) -> tuple[Floats, float]:
    """Fits area effects whose variance is a power of the sampling variance, by maximum likelihood.

    It gives those variances, and the root of the likelihood ratio against one common variance.
    """
    relative = sampling / np.exp(np.log(sampling).mean())
    fits = []
    for power in _POWERS:
        effects = np.exp(_LOG_SCALES)[:, None] * relative**power
        deviance = np.sum(np.log(sampling + effects) + squares / (sampling + effects), axis=1)
        fits.append((deviance.min(), effects[deviance.argmin()]))
    least, effects = min(fits, key=lambda each: each[0])
    # Squares that vary more than those of normal residuals would overstate the evidence.
    excess = max(np.var(squares / (sampling + effects)) / 2, 1)
    return effects, float(np.sqrt((fits[0][0] - least) / excess))


def _spread(context: ReportContext) -> Finding | None:
    """Large areas decide the one variance of the effects, and small ones are shrunk by it."""
    from scipy.special import ndtr

    if context.fit is None:
        return None
    residual = context.fit.diagnostics.residuals.to_numpy()
    shrinkage = context.fit.diagnostics.shrinkage.to_numpy()
    tested = np.isfinite(residual) & (shrinkage > 1e-9) & (shrinkage < 1 - 1e-9)
    if tested.sum() < _FEWEST_TO_JUDGE_SPREAD:
        return None
    check, shrinkage = "Spread of the residuals", shrinkage[tested]
    rule = (
        "Caution if the areas with less data differ more from the model (p < 0.025), so that the "
        f"95% intervals of the third with the least cover under {LEAST_COVERAGE:.0%}."
    )
    # Variances are in units of the fitted effects'. A wild area has a check of its own.
    sampling = shrinkage / (1 - shrinkage)
    squares = np.minimum(residual[tested] ** 2, OUTLYING**2) * (1 + sampling)
    effects, z = _effect_variances(squares, sampling)
    error = shrinkage**2 * effects + (1 - shrinkage) ** 2 * sampling
    least_data = shrinkage >= np.quantile(shrinkage, 2 / 3)
    coverage = np.mean(2 * ndtr(1.96 * np.sqrt(shrinkage / error)[least_data]) - 1)
    if z <= _SPREAD_Z or coverage >= LEAST_COVERAGE:
        text = "The areas with little data are no further from the model than it allows."
        return Finding(check, "passed", text, rule)
    text = (
        "The residuals spread more widely where there is less data. Small areas differ more than "
        "the model allows, or their sampling errors are understated, so the 95% intervals of the "
        f"smallest third may cover only {coverage:.0%}. Model the small areas apart, or give them "
        f"an effect of their own: {effect_option()} on a column that holds their ids, and one "
        "value for all the rest."
    )
    return Finding(check, "caution", text, rule)


RESIDUAL_CHECKS = (_predictive, _residuals, _spread)
