"""An area model's EBLUP: its fit, the way back to the user's scale, and its MSE."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Mask, bare, one_of, option, warn, whole_number
from ...data import name_rows, refuse_rows
from ...inference import (
    AREA_METHODS,
    BACKTRANSFORMS,
    IndependentAreas,
    Prediction,
    PredictionErrors,
    SpatialAreas,
    bootstrap_mse,
    is_at_limit,
    log_mse,
    warn_of_zero_variance,
)
from ...results import DirectEstimates, EblupResults, EstimatesData, ModelChecks, NormalErrors
from .._checks import extrapolated_areas
from ._eblup_problem import LikelihoodProblem

_REPLICATES, _SPATIAL_REPLICATES = 500, 200
_STEP = 1e-6  # of a numerical derivative in a variance, on a transformed scale
_MSE_AUTHORS = {
    "reml": "Prasad and Rao",
    "ml": "Datta and Lahiri",
    "moments": "Datta, Rao and Smith",
}


def _chosen_backtransform(transform: str, given: str | None) -> str:
    if given is None:
        return "bias_corrected"
    one_of("backtransform", given, BACKTRANSFORMS)
    if transform == "identity":
        raise InputError(
            f"{option('backtransform', given)} has nothing to undo, since the model is fitted to "
            "the direct estimates as they are.",
            remedy=f"Name a {option('eblup.transform')}, or leave it out.",
        )
    if given in ("crude", "slud_maiti") and transform != "log":
        raise InputError(
            f"{option('backtransform', given)} is for the log, and not for the {transform}.",
            remedy=f"Use {option('backtransform', 'bias_corrected')}.",
        )
    return given


def _corrected(plain: Floats, correction: Floats, least: Floats) -> tuple[Floats, Mask]:
    """The second-order MSE, and where its correction had to be left out.

    With a variance near zero that can take an MSE below the `least`, and even below zero.
    """
    fails = plain + correction < least * (1 - 1e-9)
    return np.where(fails, plain, plain + correction), fails


def _chi_squared_tail(value: float, degrees: int) -> float:
    """The tail is a finite sum. Importing SciPy's would take several times as long as the fit."""
    half = max(value / 2, 1e-300)
    powers = np.arange(degrees % 2 / 2, degrees / 2 - 0.5)
    logs = powers * math.log(half) - half - [math.lgamma(each + 1) for each in powers]
    return min(float(np.exp(logs).sum()) + degrees % 2 * math.erfc(math.sqrt(half)), 1.0)


@dataclass(frozen=True)
class _Fitted:
    """A fit on the transformed scale, and the ways from it to the user's."""

    problem: LikelihoodProblem
    model: IndependentAreas | SpatialAreas
    fit: Prediction
    errors: PredictionErrors
    backtransform: str

    def estimates(self, outcome: Floats, fit: Prediction) -> Floats:
        if self.backtransform != "crude":
            return self.problem.transform.back(fit, self.backtransform, self.problem.sampled)
        errors = self.errors if fit is self.fit else self.model.errors(outcome, fit)
        mse, _ = _corrected(errors.plain_mse, errors.correction, errors.coefficient_error)
        return np.exp(fit.estimate + mse / 2)

    def formula_mse(self, estimate: Floats) -> tuple[Floats, str] | None:
        """The MSE with a sentence on its source, if a formula gives it."""
        errors, name, model = self.errors, self.problem.transform.name, self.model
        parts = errors.plain_mse, errors.correction, errors.coefficient_error
        if isinstance(model, SpatialAreas):
            authors = "Singh, Shukla and Kundu"
        else:
            adjusted = "Yoshimori and Lahiri" if model.method.endswith("yl") else "Li and Lahiri"
            authors = _MSE_AUTHORS.get(model.method, adjusted)
        factor, carried = np.ones(len(estimate)), ""
        is_best = name == "log" and self.backtransform in ("bias_corrected", "slud_maiti")
        if self.backtransform == "crude":
            factor, carried = estimate**2, ", times the squared estimate"
        elif is_best and isinstance(model, IndependentAreas):
            least = errors.coefficient_error * np.exp(2 * self.fit.synthetic)
            parts, authors = (*log_mse(model, self.fit, errors), least), "Slud and Maiti"
        elif name != "identity":
            return None
        mse, fails = _corrected(*parts)
        if fails.any():
            warn(
                "The second-order correction would take away nearly all of the MSE, or more, for "
                f"{name_rows(self.problem.data.table, fails)}, since the variance is poorly "
                f"determined. It is left out there. {option('bootstrap', 1000)} needs none."
            )
        return factor * mse, f"The MSE is the second-order one of {authors}{carried}."

    def warn_of_bounds(self) -> None:
        if self.fit.variance == 0:
            first = "Leave out the SAR effect, and use" if self.problem.effect else "Use"
            warn_of_zero_variance(
                f"{first} the adjusted likelihood {option('eblup.method', 'amrl_yl')}, whose "
                "estimate is always positive; or the Bayesian fit, which allows for its "
                "uncertainty."
            )
        elif is_at_limit(self.fit.rho or 0):
            warn(
                f"The SAR effect's rho is at its limit of {self.fit.rho:.3f}. The MSEs take it as "
                "known, and so may be too small. If it is positive, add a covariate for the trend "
                "over the map; otherwise leave the effect out. Or use the Bayesian fit."
            )

    def shared_errors(self, estimate: Floats, mse: Floats, linear_mse: Floats) -> Floats:
        """The errors that areas share on the user's scale, with a column for each source.

        Besides the coefficients' errors, a way back passes on that of the variance, and any bias.
        """
        problem, fit, errors = self.problem, self.fit, self.errors
        transform, kept = problem.transform, fit.conditional_variance
        if transform.name == "identity" or problem.effect:
            ratio = np.divide(mse, linear_mse, out=np.zeros(len(mse)), where=linear_mse > 0)
            shared = np.sqrt(ratio)[:, None] * errors.shared  # They keep their correlations.
            if transform.name == "identity":
                return shared
        is_naive = np.full(len(mse), self.backtransform == "naive")
        is_naive |= ~problem.sampled & (self.backtransform == "corrected_if_sampled")
        expected = transform.expected(fit.estimate, kept)
        if not problem.effect:
            slope, shrinkage = np.sqrt(transform.spread(estimate)), errors.shrinkage
            # A larger variance moves an EBLUP towards its data, and enlarges its bias correction.
            pull = (problem.outcome - fit.synthetic) / (fit.variance + problem.variances)
            growth = (transform.expected(fit.estimate, kept + _STEP) - expected) / _STEP
            by_variance = slope * np.where(problem.sampled, shrinkage * pull, 0)
            by_variance += np.where(is_naive, 0, growth * shrinkage**2)
            se = np.sqrt(errors.parameter_variances[0])
            shared = np.column_stack([slope[:, None] * errors.shared, se * by_variance])
        return np.column_stack([shared, np.where(is_naive, estimate - expected, 0)])

    def published(self, estimate: Floats, mse: Floats) -> EstimatesData:
        """The estimates in the user's order and units."""
        from scipy import sparse

        problem, errors = self.problem, self.errors
        source, data, known = problem.source, problem.data, problem.source.enumerated
        place, divisor = np.argsort(source.rows.order), data.divisor
        limits = np.outer([problem.transform.lower, problem.transform.upper], divisor)
        limits[:, known] = data.direct[known]
        linear, _ = _corrected(errors.plain_mse, errors.correction, errors.coefficient_error)
        shared = self.shared_errors(estimate, mse, linear) * (divisor * ~known)[:, None]
        estimate, mse = np.where(known, data.direct, estimate * divisor), mse * ~known * divisor**2
        normal = NormalErrors.of(estimate, mse, shared)
        if (name := problem.transform.name) != "identity":
            columns = self.fit.estimate, np.sqrt(linear), np.where(known, np.nan, divisor)
            normal = replace(normal, transform=name, transformed=np.column_stack(columns))
        smoothed = None if problem.smoothed is None else problem.smoothed * ~known * divisor**2
        return EstimatesData._trusted(
            normal.mapped(sparse.eye_array(len(place), format="csr")[place]),
            source.rows.given.copy(),
            kind=source.kind,
            size=source.size,
            limits=limits[:, place],
            panel=source.panel,
            direct=DirectEstimates.of_areas(
                source.as_stated, smoothed if source.as_stated is source.data else None, place
            ),
        )

    def checks(self) -> ModelChecks:
        problem, fit, order = self.problem, self.fit, self.problem.source.rows.order
        synthetic = problem.transform.inverse(fit.synthetic) * problem.data.divisor
        columns = {
            "synthetic": synthetic,
            "residual": self.errors.residual,
            "shrinkage": self.errors.shrinkage,
        }
        return ModelChecks(
            _chi_squared_tail(
                self.errors.misfit, int(problem.sampled.sum()) - len(fit.coefficients)
            ),
            pd.DataFrame(columns, index=problem.data.table.index).iloc[np.argsort(order)],
            extrapolated=extrapolated_areas([(problem.design, problem.sampled)], order),
            samples=(problem.facts,),
        )


def area_eblup(
    problem: LikelihoodProblem,
    method: str,
    backtransform: str | None,
    mse_from: str | None,
    replicates: int | None,
    seed: int | None,
) -> EblupResults:
    method = method.lower() if isinstance(method, str) else method
    method = "moments" if one_of("method", method, [*AREA_METHODS, "fh"]) == "fh" else method
    transform, area = problem.transform, problem.source.rows.area
    backtransform = _chosen_backtransform(transform.name, backtransform)
    seed = 0 if seed is None else whole_number("seed", seed, 0, 2**64 - 1)
    if replicates is not None:
        replicates = whole_number("bootstrap", replicates, 2)
    if mse_from is not None:
        one_of("mse", mse_from, ("analytic", "bootstrap"))
    model = problem.model(method)
    fit = model.predict(problem.outcome)
    fitted = _Fitted(problem, model, fit, model.errors(problem.outcome, fit), backtransform)
    fitted.warn_of_bounds()
    if problem.source.smoothed:  # Otherwise the model has warned of it already.
        problem.facts.warn_of_following_errors()

    with np.errstate(over="ignore", invalid="ignore"):
        estimate = fitted.estimates(problem.outcome, fit)
        found = None if replicates or mse_from == "bootstrap" else fitted.formula_mse(estimate)
        if found is None and mse_from == "analytic":
            reason = (
                f"takes no {bare('bootstrap')}" if replicates else "has no formula for this fit"
            )
            raise InputError(f"{option('mse', 'analytic')} {reason}.", remedy="Leave it out.")
        if found is None:
            replicates = replicates or (_SPATIAL_REPLICATES if problem.effect else _REPLICATES)
            mse = bootstrap_mse(model, fit, transform, fitted.estimates, replicates, seed)
            found = mse, f"The MSE is from a parametric bootstrap of {replicates:,} replicates."
    refuse_rows(
        problem.data.table,
        ~np.isfinite(estimate + found[0]),
        "The EBLUP or its MSE is too large to compute with",
        "Look there for a covariate far outside the range of the sampled areas.",
    )
    spatial = " with SAR effects" if problem.effect else ""
    sentences = [f"The Fay-Herriot model{spatial} is fitted by {AREA_METHODS[method]}."]
    if transform.name != "identity":
        sentences.append(
            f"It works on the {transform.name} scale, and the estimates are transformed back "
            f"{BACKTRANSFORMS[backtransform]}."
        )
    # A rho that was held has no standard error, and is given one that spans its range.
    se = np.sqrt(fitted.errors.parameter_variances)
    return EblupResults(
        estimates=fitted.published(estimate, found[0]),
        checks=fitted.checks(),
        method=method,
        description=" ".join([*sentences, problem.variances_in_words, found[1]]),
        coefficients=pd.Series(fit.coefficients, problem.design.names),
        covariance=fit.covariance_root @ fit.covariance_root.T,
        variances={area: (fit.variance, se[0])},
        correlations={} if fit.rho is None else {area: (fit.rho, se[1] or 1.0)},
        log_likelihood=fit.log_likelihood,
        observations=int(problem.sampled.sum()),
        seed=seed if replicates else None,
        transform=transform.name,
    )
