"""The checks of the areas' residuals: their overall size, their outliers and their patterns."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..common import Floats, Integers, Mask, bare, effect_option, option
from ..data import counted, quotient, weights_in
from ..results import FitData
from ..survey import BEYOND_CHANCE, is_material
from ._context import ReportContext
from ._income_checks import distribution_cure
from ._sample_checks import LEAST_COVERAGE
from ._verdict import SEVERITY, Finding, Result
from ._wording import roughly

OUTLYING, _GROSS = 4, 8  # These are limits on a standardised residual.
_SKEWED = 1  # respondents more skewed than this have a long upper tail
_UNUSUAL_SCALE = 3
_FEWEST_TO_COMPARE = 15
_ONE_SIDED = 1.96  # the level of the predictive check; residuals say too little for a stricter one
_ANY_CHANGE = 0.1  # This level is lax, since periods seldom are alike and the cure costs little.
_SYNTHETIC = 0.98  # an area with more shrinkage than this all but ignores its own data
_SCALES = np.exp(np.linspace(-6, 4, 101))
_STUDENT = option("area_effect", "student")


def _for_overstated_errors(context: ReportContext) -> str:
    given = context.modelled.estimates._provenance.options
    if context.income_checks is not None:
        return distribution_cure(context)
    if not context.is_from_a_table:
        return context.variance_cure or f"Try another {option('family')}."
    if "effective_n" in given:
        return f"Check the sizes in {option('effective_n')}."
    for key in ("moe_level", "ci_level", "rse_unit"):
        if key in given:
            return f"Check that {option(key)} is the publisher's."
    return f"Those belong in {option('moe')}, with their {option('moe_level')}."


def _for_a_poor_fit(context: ReportContext) -> str:
    if context.income_checks is not None:
        return f"Add what is missing to {option('effects')}. {distribution_cure(context)}"
    if context.modelled.estimates._provenance.options.get("family") == "ordinal":
        return f"Try {option('family', 'categorical')}, which does not assume proportional odds."
    cure = f"Try another {option('family')}, or add what is missing to {option('effects')}."
    if context.is_eblup:
        cure = f"Add covariates, or add what is missing to {option('effects')} in the Bayesian fit."
    return context.variance_cure or cure


def _predictive(context: ReportContext) -> Finding | None:
    if context.fit is None:
        return None
    test = "residuals' chi-squared" if context.is_eblup else "posterior predictive"
    rule = f"Caution if the {test} p-value is under 0.025 or over 0.975; fails under 0.001."
    p = (context.fit.checks if context.is_eblup else context.fit.diagnostics).posterior_predictive_p
    if context.is_eblup and np.isnan(p):
        return None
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
        ) + _for_a_poor_fit(context)
    elif p > 0.975:
        result = "caution"
        text = (
            f"The survey's figures lie closer to the model than their sampling errors allow "
            f"({shown}). Those may be overstated, as when margins of error are given as standard "
            "errors."
        )
        text += f" {_for_overstated_errors(context)}"
    return Finding("Fit to the data", result, text, rule)


def _allowing_for_outliers(fit: FitData) -> str:
    covariate = f"add a covariate that marks them to the {bare('formula')}"
    if "effect_scale" in fit.diagnostics.areas:
        return f"If they are truly unusual, {covariate}."
    if fit.provenance.eblup is not None:
        return f"If they are truly unusual, {covariate}, or use a Bayesian fit with {_STUDENT}."
    if fit.kind == "area":
        return f"If they are truly unusual, use {_STUDENT}."
    return f"If they are truly unusual, {covariate}, or fit an area-level model with {_STUDENT}."


def _unusual_areas(context: ReportContext) -> Finding | None:
    """Student effects give an unusual area an ordinary residual, so a mistyped one could hide."""
    if context.fit is None or "effect_scale" not in context.fit.diagnostics.areas:
        return None
    scale = context.fit.diagnostics.areas["effect_scale"].to_numpy()
    if not (unusual := scale > _UNUSUAL_SCALE).any():
        return None
    text = (
        f"The model takes {counted(unusual.sum(), 'area')} to be truly unusual, and trusts the "
        f"survey there: {context.modelled.naming(unusual, scale)}. Check that the data are right."
    )
    rule = f"A note if an area's effect has over {_UNUSUAL_SCALE} times the usual scale."
    return Finding("Unusual areas", "note", text, rule)


def _symmetric_residuals(context: ReportContext, fit: FitData) -> Floats:
    """A share or an amount has a long upper tail, which Wilson and Hilferty's cube root removes."""
    residual = fit.diagnostics.residuals.to_numpy()
    is_transformed = context.is_eblup and fit.results.details["transform"] != "identity"
    if is_transformed or context.income_checks is not None:  # The transformation has done that.
        return residual
    is_skewed = [(each.skewness or 0) > _SKEWED for each in context.samples]
    is_of_categories = context.modelled.is_of_categories
    if not (context.has_effective_sizes or is_of_categories or (is_skewed and all(is_skewed))):
        return residual
    expected = fit.diagnostics.areas["synthetic"].to_numpy()
    root = np.cbrt(np.fmax(quotient(context.modelled.values("direct"), expected), 1))
    if is_of_categories:  # Only the rarer answers are skewed.
        root[~np.resize(is_skewed, len(root))] = 1
    symmetric: Floats = 3 * residual / (1 + root + root**2)
    return symmetric


def _residuals(context: ReportContext) -> Finding | None:
    if context.fit is None:
        return None
    # A log link skews the residuals, so a right model leaves up to 1% of them beyond the limit.
    rule = (
        f"Caution if over 1% of the standardised residuals are beyond {OUTLYING}, or any is beyond "
        f"{_GROSS}; fails if over 5%, and at least three, are beyond {OUTLYING}."
    )
    size = np.abs(_symmetric_residuals(context, context.fit))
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
        "their data, since the model may pull their estimates too far. "
        f"{_allowing_for_outliers(context.fit)}"
    )
    return Finding("Outlying areas", result, text, rule)


@dataclass(frozen=True)
class _Scatter:
    """The sampled areas about the model's regression, in units of their effects' fitted sd."""

    rows: Mask
    residual: Floats
    sampling: Floats  # the variances of their sampling errors

    @classmethod
    def of(cls, context: ReportContext, among: Mask | bool = True) -> _Scatter | None:
        if context.fit is None:
            return None
        residual = context.fit.diagnostics.residuals.to_numpy()
        shrinkage = context.fit.diagnostics.shrinkage.to_numpy()
        rows = np.isfinite(residual) & (shrinkage > 1e-9) & (shrinkage < 1 - 1e-9) & among
        sampling = shrinkage[rows] / (1 - shrinkage[rows])
        if len(sampling) < _FEWEST_TO_COMPARE or np.ptp(np.log(sampling)) < 1e-6:
            return None
        # A wild area has a check of its own, and must not decide these.
        held = np.clip(residual[rows], -OUTLYING, OUTLYING)
        return cls(rows, held * np.sqrt(1 + sampling), sampling)

    @property
    def shrinkage(self) -> Floats:
        return self.sampling / (1 + self.sampling)

    def likeliest(self, shapes: Iterable[tuple[Floats, Floats]]) -> tuple[Floats, float]:
        """Chooses among pairs of the effects' relative variances and the sampling variances.

        It gives the coverage of the model's intervals if the likeliest pair is right, and the root
        of the likelihood ratio against the first, which is the model's own.
        """
        squares, fits = self.residual**2, []
        for relative, sampling in shapes:
            total = sampling + _SCALES[:, None] * relative
            deviance = np.sum(np.log(total) + squares / total, axis=1)
            fits.append((deviance.min(), _SCALES[deviance.argmin()] * relative, sampling))
        least, effects, sampling = min(fits, key=lambda each: each[0])
        # Squares that vary more than those of normal residuals would overstate the evidence.
        excess = max(np.var(squares / (sampling + effects)) / 2, 1)
        return self.coverage(effects, sampling), float(np.sqrt((fits[0][0] - least) / excess))

    def coverage(
        self, effects: Floats | float, sampling: Floats, shift: Floats | float = 0
    ) -> Floats:
        """That of each 95% interval, if the true effects have this variance and this mean."""
        from scipy.special import ndtr

        shrinkage = self.shrinkage
        sd = np.sqrt(shrinkage**2 * effects + (1 - shrinkage) ** 2 * sampling)
        margin, bias = 1.96 * np.sqrt(shrinkage), shrinkage * shift
        covered: Floats = ndtr((margin - bias) / sd) - ndtr((-margin - bias) / sd)
        return covered


def _spread(context: ReportContext) -> Finding | None:
    """Large areas decide the one variance of the effects, and small ones are shrunk by it."""
    if (scatter := _Scatter.of(context)) is None:
        return None
    check, sampling = "Spread of the residuals", scatter.sampling
    rule = (
        "Caution if the areas with less data differ more from the model (p < 0.025), so that the "
        f"95% intervals of the third with the least cover under {LEAST_COVERAGE:.0%}."
    )
    relative = sampling / np.exp(np.log(sampling).mean())
    covered, z = scatter.likeliest((relative**power, sampling) for power in np.linspace(0, 1.5, 13))
    coverage = covered[sampling >= np.quantile(sampling, 2 / 3)].mean()
    if z <= _ONE_SIDED or coverage >= LEAST_COVERAGE:
        text = "The areas with little data are no further from the model than it allows."
        return Finding(check, "passed", text, rule)
    text = (
        "The residuals spread more widely where there is less data. Small areas differ more than "
        "the model allows, or their sampling errors are understated, so the 95% intervals of the "
        f"smallest third may cover only {coverage:.0%}. Model the small areas apart, or give them "
        f"an effect of their own{' in the Bayesian fit' * context.is_eblup}: {effect_option()} on "
        "a column that holds their ids, and one value for all the rest."
    )
    return Finding(check, "caution", text, rule)


def _noisy_errors(context: ReportContext) -> Finding | None:
    """A table hides its degrees of freedom, but noisy variances fail to predict the residuals."""
    is_open_to_it = context.is_from_a_table and context.variance_cure
    if not is_open_to_it or (scatter := _Scatter.of(context)) is None:
        return None
    check, sampling = "Noisy standard errors", scatter.sampling
    rule = (
        "Caution if standard errors that are taken as known differ more than the residuals bear "
        f"out (p < 0.025), so that the 95% intervals cover under {LEAST_COVERAGE:.0%}."
    )
    flattened = (sampling**power for power in np.linspace(1, 0, 11))
    covered, z = scatter.likeliest(
        (np.ones(len(each)), each * sampling.mean() / each.mean()) for each in flattened
    )
    if z <= _ONE_SIDED or covered.mean() >= LEAST_COVERAGE:
        return Finding(check, "passed", "The residuals bear out the standard errors.", rule)
    text = (
        "The areas with small standard errors lie further from the model than those errors "
        "suggest, as when each is estimated from a few respondents or clusters. The 95% intervals "
        f"may then cover only {covered.mean():.0%}. {context.variance_cure}"
    )
    return Finding(check, "caution", text, rule)


def _scarcity(context: ReportContext, scatter: _Scatter) -> Floats | None:
    """How little data each area has, on the log scale, whatever its own outcomes were."""
    assert context.fit is not None
    if context.fit.kind in ("unit", "cell"):
        if (sizes := context.fit.checks.sample_sizes) is None:
            return None
        logs: Floats = np.log(sizes[scatter.rows].clip(min=sizes[sizes > 0].min()))
        return -logs
    scarcity, estimates = np.log(scatter.sampling), context.modelled.estimates
    expected = context.fit.diagnostics.areas["synthetic"].to_numpy()
    if estimates.kind == "total" and estimates._size is not None:
        expected = quotient(expected, weights_in(estimates.areas, estimates._size, "size"))
    if np.all(expected[scatter.rows] > 0):
        # A family's variance follows the expected value, which shared effects take from the data.
        columns = np.vander(np.log(expected[scatter.rows]), 3)
        scarcity -= columns @ np.linalg.lstsq(columns, scarcity)[0]
    return scarcity


def _trends(context: ReportContext) -> Finding | None:
    """What one category gains the others lose, so each is judged alone."""
    if not context.modelled.is_of_categories:
        return _trend(context)
    found = [
        _trend(context, np.isin(np.arange(len(context.modelled)), rows), f"shares of {name!r}")
        for name, rows in context.modelled.outcomes.items()
    ]
    return min(filter(None, found), key=lambda each: SEVERITY.index(each.result), default=None)


def _trend(
    context: ReportContext, among: Mask | bool = True, what: str = "estimates"
) -> Finding | None:
    """If small areas differ from large ones, shrinking them towards the large ones biases them."""
    # Variances that follow their estimates give such a trend too, and have their own check.
    is_other_cause = context.variance_cure or not context.samples
    if is_other_cause or (scatter := _Scatter.of(context, among)) is None:
        return None
    check, weight = "Trend of the residuals", 1 / (1 + scatter.sampling)
    rule = (
        f"Caution if the residuals rise or fall with the sample size, by over {BEYOND_CHANCE} "
        "standard errors of that trend, and it biases the estimates by over 3% or half a standard "
        "error."
    )
    if (scarcity := _scarcity(context, scatter)) is None or np.ptp(scarcity) < 1e-6:
        return None
    scarcity -= np.average(scarcity, weights=weight)
    score, information = (weight * scarcity) @ scatter.residual, weight @ scarcity**2
    sd, level = (context.modelled.values(name)[scatter.rows] for name in ("sd", "estimate"))
    # An estimate errs by its shrinkage times the missed effect, and its sd is that weight's root.
    bias = np.sqrt(scatter.shrinkage) * sd * scarcity * score / information
    small = scarcity >= np.quantile(scarcity, 2 / 3)
    is_large = is_material(bias[small].mean(), np.abs(level[small]).mean(), sd[small].mean())
    if abs(score) <= BEYOND_CHANCE * np.sqrt(information) or not is_large:
        text = "Areas with little data are neither above nor below the model as a group."
        return Finding(check, "passed", text, rule)
    what = what if context.income_checks is None else "mean incomes"
    text = (
        f"Areas with little data lie {'above' if score > 0 else 'below'} the model as a group, so "
        f"the {what} of the smallest third are about {roughly(abs(bias[small].mean()))} "
        f"too {'low' if score > 0 else 'high'}. Add the log of each area's population or sample "
        f"size to the {bare('formula')}."
    )
    return Finding(check, "caution", text, rule)


def _has_levels_for_periods(context: ReportContext, time: str) -> bool:
    """Whether the formula or a common effect lets each period have a level of its own."""
    options, name = context.modelled.estimates._provenance.options, re.escape(time)
    is_number = context.modelled.estimates._ids.get_level_values(time).dtype.kind in "iuf"
    term = rf"C\(\s*`?{name}`?\s*[,)]" if is_number else rf"\b{name}\b"
    effect = rf"(?:IID|AR1|RandomWalk|Smooth)\((?:column=)?'{name}'(?![^)]*(?:by|slope)=')"
    return bool(
        re.search(term, options.get("formula", "").partition("~")[2])
        or re.search(effect, options.get("effects", ""))
    )


def _missed_changes(areas: ReportContext, outcome: Integers) -> tuple[float, Floats, Floats] | None:
    """Tests whether one outcome's residuals differ between the periods.

    It gives the p-value, and for each period the bias and the sd of the average of its estimates.
    """
    from scipy.special import chdtrc

    assert areas.fit is not None
    residual = areas.fit.diagnostics.residuals.to_numpy().clip(-OUTLYING, OUTLYING)
    shrinkage = areas.fit.diagnostics.shrinkage.to_numpy()
    usable = outcome[(np.isfinite(residual) & (shrinkage >= 0) & (shrinkage < 1))[outcome]]
    parts = [np.intersect1d(rows, usable) for rows in areas.periods.values()]
    sampled = [k for k, rows in enumerate(parts) if len(rows)]
    if len(sampled) < 2:
        return None
    parts = [parts[k] for k in sampled]
    information = np.array([np.sum(1 - shrinkage[rows]) for rows in parts])
    missed = np.array([np.sqrt(1 - shrinkage[rows]) @ residual[rows] for rows in parts])
    missed = missed / information - missed.sum() / information.sum()
    pull = np.sqrt(shrinkage.clip(0)) * areas.values("sd")
    bias, sd = np.zeros((2, len(areas.periods)))
    bias[sampled] = -missed * [pull[rows].mean() for rows in parts]
    sd[sampled] = [areas.estimates._posterior[..., rows].mean(axis=-1).std() for rows in parts]
    return float(chdtrc(len(parts) - 1, information @ missed**2)), bias, sd


def _periods(context: ReportContext) -> Finding | None:
    """Each area borrows from its other periods, which flattens a change that all areas share."""
    if context.fit is None or context.fit.kind != "area":
        return None
    areas, check = context.modelled, "Changes between periods"
    if (time := areas.estimates.time) is None or _has_levels_for_periods(context, time):
        return None
    tests = {name: _missed_changes(areas, rows) for name, rows in areas.outcomes.items()}
    made = {name: test for name, test in tests.items() if test is not None}
    if not made:
        return None
    rule = (
        "Caution if the model has no level for each period, the residuals differ between the "
        f"periods (p < {_ANY_CHANGE}), and a period's average is biased by over its sd."
    )
    term = time if time.isidentifier() else f"`{time}`"
    cure = (
        f"Add C({term}) to the {bare('formula')}, or if a period has no data, a RandomWalk of "
        f"{time!r} to {option('effects')}."
    )
    for name, (p, bias, sd) in made.items():
        if p < _ANY_CHANGE / len(made) and (is_biased := np.abs(bias) > sd).any():
            worst = int(np.argmax(np.abs(bias) * is_biased))
            text = (
                "The areas seem to rise or fall together in a way that the model does not follow, "
                f"which biases its changes. The estimates{f' of {name}' if name else ''} for "
                f"{[*areas.periods][worst]} are about {roughly(abs(bias[worst]))} too "
                f"{'high' if bias[worst] > 0 else 'low'}. {cure}"
            )
            return Finding(check, "caution", text, rule)
    text = (
        "The model has no level for each period. The survey does not show that it needs them, but "
        f"the intervals of an overall change take that for granted. To publish one: {cure}"
    )
    return Finding(check, "note", text, rule)


def _synthetic(context: ReportContext) -> Finding | None:
    """An adjusted likelihood escapes the warning of a zero variance, but hardly its effects."""
    if context.fit is None or not context.is_eblup:
        return None
    variance = next(iter(context.fit.results.details["variances"].values()))
    diagnostics = context.fit.diagnostics
    shrinkage = diagnostics.shrinkage[diagnostics.residuals.notna()]
    if variance == 0 or shrinkage.empty or not (shrinkage > _SYNTHETIC).all():
        return None
    text = (
        f"The variance of the area effects is so near zero that no area's own data get "
        f"{1 - _SYNTHETIC:.0%} of the weight. The EBLUPs are all but the regression's predictions, "
        "and the MSEs may leave out real differences between areas. The Bayesian fit allows for "
        "the uncertainty of that variance."
    )
    rule = f"Caution if an EBLUP's shrinkage is over {_SYNTHETIC} in every sampled area."
    return Finding("Weight of the survey", "caution", text, rule)


def _understated_errors(context: ReportContext) -> Finding | None:
    """An MSE averages over the values that an area might have had, and its interval does not."""
    normal = context.estimates._normal
    if normal is None or normal.transformed is None:
        return None
    _, sd, (lower, upper) = context.estimates._statistics(0.025)
    implied = (upper - lower) / (2 * 1.96)
    if not (understated := sd < 2 / 3 * implied).any():
        return None
    named = context.naming(understated, quotient(implied, sd))
    text = (
        f"The root MSE is under two thirds of the error that the interval implies for "
        f"{counted(understated.sum(), 'area')}: {named}. After a transformation, the MSE is an "
        "average over all areas with the same covariates, and these lie far from the regression. "
        "Judge them by their intervals and not by their sds or CVs, or use the Bayesian fit."
    )
    rule = (
        "Caution if a transformed EBLUP's root MSE is under two thirds of the width of its 95% "
        "interval divided by 3.92."
    )
    return Finding("Errors after transformation", "caution", text, rule)


RESIDUAL_CHECKS = (
    _predictive,
    _residuals,
    _unusual_areas,
    _spread,
    _noisy_errors,
    _trends,
    _periods,
    _synthetic,
    _understated_errors,
)
