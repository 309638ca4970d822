"""What a sample shows about itself, and which of its faults the chosen estimator is open to.

Every kind of model describes its data here, so that the verdict judges the same data alike. A
figure that the input does not allow is None.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, Integers, Message, marked, warn

# The verdict weighs a warning with one of these codes by the facts, and not as a warning.
NONRESPONSE, FOLLOWING_ERRORS = "nonresponse", "following errors"
BEYOND_CHANCE = 3  # a sound sample passes this many standard errors once in 370
# A bias matters from this share of the level, or this many posterior sds. At half an sd, a 95%
# interval covers 92%.
_MATERIAL_SHARE, _MATERIAL_SDS = 0.03, 0.5
_FEWEST_TO_CORRELATE = 10
_WILD = 4  # standard deviations from the regression
_MOST_STRAY_CODES, _LEAST_BINARY, _LEAST_GAP = 4, 0.85, 3
_SWEEPS = 8


def is_material(bias: float, level: float, sd: float) -> bool:
    return abs(bias) > min(_MATERIAL_SHARE * level, _MATERIAL_SDS * sd)


@dataclass(frozen=True, kw_only=True)
class Handling:
    """The faults that an estimator is open to, each with a sentence that names its cure.

    A fault that the estimator allows for is None.
    """

    given_variances: str | None = None  # each area's own estimated variance is taken as known
    ignored_weights: str | None = None
    ignored_clusters: str | None = None
    ignored_skewness: str | None = None  # the likelihood is normal
    has_effective_sizes: bool = False  # a family sets the direct estimates' variances

    def __post_init__(self) -> None:
        for name, cure in vars(self).items():
            if isinstance(cure, str):  # the marks of options mean nothing in another process
                object.__setattr__(self, name, Message(cure))


@dataclass(frozen=True)
class SampleFacts:
    """Figures for one outcome. A "typical" one is the median over the sampled areas."""

    level: float  # the mean size of the direct estimates
    _: KW_ONLY
    respondents: int | None = None
    missing: int | None = None  # further sampled units, which lack the outcome or the area
    typical_n: float | None = None
    freedom: float | None = None  # within areas, summed over them
    typical_freedom: float | None = None
    nominal_coverage: float | None = None  # of 95% intervals that take the variances as known
    apparent_freedom: float | None = None  # what the scatter of a table's variances suggests
    has_both_signs: bool = False  # among the direct estimates of a table
    is_binary: bool = False
    events: float | None = None  # for a binary outcome, those of the rarer answer
    typical_events: float | None = None
    stray_codes: tuple[float, ...] = ()  # values far from those of a yes-or-no answer
    skewness: float | None = None  # of the respondents about their areas' means
    weight_bias: float | None = None  # the error in an area's mean from leaving the weights out
    weight_z: float | None = None
    cluster_effect: float | None = None  # the factor by which clusters raise a mean's variance
    cluster_z: float | None = None
    following_bias: float | None = None  # the error from trusting each area's own variance
    following_z: float | None = None
    following_sd: float | None = None  # the posterior sd to compare that with
    outcome: str = ""  # its name, if the model has several
    handling: Handling | None = None

    @classmethod
    def of_respondents(
        cls,
        outcome: Floats,
        weight: Floats,
        area: Integers,
        *,
        psu: Integers | None = None,
        strata: Integers | None = None,
        amount: Floats | None = None,
        covariates: Floats | None = None,
        effects: Sequence[Integers] = (),
        left_out: int = 0,
    ) -> SampleFacts:
        """Describes microdata. Every array has a row per unit.

        A unit is missing if its `outcome` is NaN or its `area` is negative, and `left_out` counts
        those that the caller has dropped already. The mean of interest is the `outcome` over its
        `amount` of trials or exposure. `psu` is None if the clusters are unknown. Whatever the
        `covariates` and the codes of further `effects` explain is not held against the model.
        """
        is_missing = np.isnan(outcome) | (area < 0)
        amount = np.ones(len(outcome)) if amount is None else amount
        rows = np.flatnonzero(~is_missing & (weight > 0) & (amount > 0))
        missing = int(is_missing.sum() + left_out)
        figures: dict[str, Any] = {"respondents": len(rows), "missing": missing}
        if len(rows) == 0:
            return cls(0.0, **figures)
        y, amount, weight, area = outcome[rows], amount[rows], weight[rows], _codes(area[rows])
        clusters = np.arange(len(rows)) if psu is None else _codes(area, psu[rows])
        freedom = _distinct(clusters, area) - (
            1 if strata is None else _distinct(_codes(area, strata[rows]), area)
        )
        # A stratum that an area only touches costs it no degree of freedom.
        freedom = np.maximum(freedom, _distinct(clusters, area) // 2)
        residual = _residuals(
            y / amount,
            amount,
            [area, *(_codes(codes[rows]) for codes in effects)],
            None if covariates is None else covariates[rows],
        )
        figures |= _freedom(freedom) | _events(y, amount, area)
        figures |= _weighting(residual, weight, amount, area, clusters)
        if psu is not None:
            figures |= _worst_clustering(residual, amount, area, clusters, _codes(psu[rows]))
        if np.all(amount == 1):
            figures["stray_codes"] = _stray_codes(y)
        means = _sums(area, weight * y) / _sums(area, weight * amount)
        return cls(
            float(np.abs(means).mean()),
            typical_n=float(np.median(np.bincount(area))),
            skewness=_skewness(residual * np.sqrt(amount)),
            **figures,
        )

    @classmethod
    def of_table(
        cls,
        estimate: Floats,
        se: Floats | None,
        *,
        n: Floats | None = None,
        size: Floats | None = None,
        covariates: Floats | None = None,
        log_scale: bool = False,
        respondents: SampleFacts | None = None,
    ) -> SampleFacts:
        """Describes direct estimates, of which the missing ones are passed over.

        Totals and their errors come divided by their `size`. `log_scale` says that the `covariates`
        act through a log or a logit. `respondents` has the facts of the design, if there was one.
        """
        rows = np.isfinite(estimate)
        y = estimate[rows]
        level = float(np.abs(y).mean()) if len(y) else 0.0
        figures: dict[str, Any] = {"has_both_signs": bool((y < 0).any() and (y > 0).any())}
        if respondents is None and n is not None and (counted := rows & (n > 0)).any():
            errors = None if se is None else se[counted]
            figures |= _from_sample_sizes(estimate[counted], errors, n[counted])
        if se is not None:
            rows &= np.isfinite(se)
            columns = [np.ones(len(rows)), *([] if covariates is None else covariates.T)]
            sizes = [np.log(np.fmax(each, 1e-3)) for each in (n, size) if each is not None]
            explained = np.column_stack([*columns, *sizes])[rows]
            figures |= _following(estimate[rows], se[rows], explained, log_scale, level)
            if respondents is None and sizes:
                figures["apparent_freedom"] = apparent_freedom(se[rows] ** 2, explained)
        return replace(respondents or cls(level), level=level, **figures)

    def handled(self, handling: Handling, outcome: str = "") -> SampleFacts:
        return replace(self, handling=handling, outcome=outcome)

    def errors_follow_estimates(self, z: float = BEYOND_CHANCE) -> bool:
        """Whether taking the variances as known gives a material bias of `z` standard errors."""
        if self.following_bias is None or self.following_z is None or self.following_sd is None:
            return False
        is_large = is_material(self.following_bias, self.level, self.following_sd)
        return is_large and abs(self.following_z) > z

    @property
    def following_in_words(self) -> str:
        assert self.following_bias is not None
        is_low = self.following_bias < 0
        return (
            f"The standard errors {'rise' if is_low else 'fall'} with the estimates, so areas that "
            f"are {'low' if is_low else 'high'} by chance look precise. Taking them as known makes "
            f"the model about {abs(self.following_bias) / self.level:.1%} too "
            f"{'low' if is_low else 'high'}."
        )

    def warn_of_following_errors(self) -> None:
        """It is silent unless the estimator takes the variances as given."""
        cure = self.handling and self.handling.given_variances
        if cure and self.errors_follow_estimates():
            warn(f"{self.following_in_words} {marked(cure)}", code=FOLLOWING_ERRORS)


def _codes(first: Integers, second: Integers | None = None) -> Integers:
    """Numbers the values that occur, or their pairs, from zero."""
    codes, _ = pd.factorize(first)
    if second is None:
        return codes
    return _codes(codes * len(second) + _codes(second))


def _owners(parts: Integers, area: Integers) -> Integers:
    owners = np.zeros(parts.max() + 1, dtype=np.intp)
    owners[parts] = area
    return owners


def _distinct(parts: Integers, area: Integers) -> Integers:
    return np.bincount(_owners(parts, area))


def _sums(codes: Integers, values: Floats) -> Floats:
    return np.asarray(np.bincount(codes, values), dtype=float)


def _group_means(values: Floats, amount: Floats, codes: Integers) -> Floats:
    means: Floats = (_sums(codes, amount * values) / _sums(codes, amount))[codes]
    return means


def _residuals(
    y: Floats, amount: Floats, groupings: list[Integers], covariates: Floats | None
) -> Floats:
    """Least squares on the groupings and the covariates, by fitting each to the rest in turn."""
    area, residual, basis = groupings[0], y.copy(), np.empty((len(y), 0))
    if covariates is not None and covariates.shape[1]:
        lengths = np.sqrt(amount @ covariates**2)
        basis = np.column_stack([x - _group_means(x, amount, area) for x in covariates.T])
        basis /= np.where(lengths > 0, lengths, 1)
        values, vectors = np.linalg.eigh(basis.T @ (amount[:, None] * basis))
        basis = basis @ (vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12]))
    for _ in range(_SWEEPS if len(groupings) > 1 else 1):
        for codes in groupings[::-1]:
            residual -= _group_means(residual, amount, codes)
        residual -= basis @ ((amount * residual) @ basis)
    return np.where(np.abs(residual) > 1e-12 * np.abs(y).max(), residual, 0)


def _ratio(top: Any, bottom: Any) -> float:
    return float(top / bottom) if bottom > 0 else 0.0


def _skewness(residual: Floats) -> float:
    scaled = residual / max(np.abs(residual).max(), 1e-300)
    return _ratio(np.mean(scaled**3), np.mean(scaled**2) ** 1.5)


def _freedom(freedom: Floats | Integers) -> dict[str, Any]:
    """A mean over its estimated standard error has Student's distribution, and not the normal."""
    from scipy.special import stdtr

    values, counts = np.unique(freedom[freedom > 0], return_counts=True)
    coverage = np.average(2 * stdtr(values, 1.96) - 1, weights=counts) if len(values) else 0
    return {
        "freedom": float(freedom.sum()),
        "typical_freedom": float(np.median(freedom)),
        "nominal_coverage": float(coverage),
    }


def apparent_freedom(variance: Floats, explained: Floats) -> float | None:
    """The degrees of freedom that a table's variances seem to have, or None if they may be many.

    The log of a chi-squared variable with few of them has a long lower tail, which real differences
    between areas do not give it once the columns in `explained` allow for their samples' sizes.
    L-moments measure that tail and the scatter, and a few odd values hardly move them.
    """
    from scipy.special import polygamma

    logs, columns = np.log(variance[variance > 0]), explained[variance > 0]
    count = len(logs)
    if count < columns.shape[1] + _FEWEST_TO_CORRELATE:
        return None
    columns = columns / np.fmax(np.linalg.norm(columns, axis=0), 1e-300)
    ordered, place = np.sort(logs - columns @ np.linalg.lstsq(columns, logs)[0]), np.arange(count)
    first = place / (count - 1)
    scale = np.mean(ordered * (2 * first - 1))
    third = np.mean(ordered * (6 * first * (place - 1) / (count - 2) - 6 * first + 1))
    # In a normal sample the L-skewness has a variance of 0.187 / count; this is its 1% point.
    if scale < 1e-6 or third / scale > -2.33 * np.sqrt(0.187 / count):
        return None
    candidates = np.arange(1, 100)
    gaps = np.log(polygamma(1, candidates / 2) / (np.pi * scale**2))
    return float(candidates[np.abs(gaps).argmin()])


def _rarer(events: Floats, trials: Floats | None) -> dict[str, Any]:
    if trials is not None and 2 * events.sum() > trials.sum():
        events = trials - events
    return {
        "is_binary": trials is not None,
        "events": float(events.sum()),
        "typical_events": float(np.median(events)),
    }


def _events(y: Floats, amount: Floats, area: Integers) -> dict[str, Any]:
    """An outcome has events if it takes two values, or is a count."""
    if np.all(amount == 1) and np.all((y == y.min()) | (y == y.max())):
        y = (y > y.min()).astype(float)
    if y.min() < 0 or not np.allclose(y, y.round(), rtol=1e-9, atol=0):
        return {}
    is_binary = np.all(y.round() <= amount) and np.all(amount % 1 == 0)
    return _rarer(_sums(area, y), _sums(area, amount) if is_binary else None)


def _weighting(
    residual: Floats, weight: Floats, amount: Floats, area: Integers, clusters: Integers
) -> dict[str, Any]:
    """Compares each area's plain mean residual with its weighted one.

    The weights may pull every area one way, or each its own way.
    """
    totals = _sums(area, amount)
    relative = weight / _group_means(weight, amount, area)
    pulls = np.where(np.abs(relative - 1) > 1e-9, 1 - relative, 0) * amount * residual
    unit = float(np.abs(pulls).max()) or 1.0  # fourth powers must not overflow
    pulls, owners = _sums(clusters, pulls / unit), _owners(clusters, area)
    bias, z = pulls.sum() / totals.sum(), _ratio(pulls.sum(), np.linalg.norm(pulls))
    # The products of different clusters' pulls estimate the square of their area's bias.
    squares = _sums(owners, pulls) ** 2 - _sums(owners, pulls**2)
    # This is their variance if each pull is as likely to have either sign.
    variance = 2 * np.maximum(_sums(owners, pulls**2) ** 2 - _sums(owners, pulls**4), 0)
    squares_z = _ratio(np.sum(squares / totals), np.sqrt(np.sum(variance / totals**2)))
    typical = np.sqrt(max(np.sum(squares / totals), 0) / totals.sum())
    # Only areas whose biases differ make their root mean square clearly exceed their mean.
    if squares_z > min(abs(z), BEYOND_CHANCE) and typical > 1.25 * abs(bias):
        bias, z = typical, squares_z
    return {"weight_bias": float(bias * unit), "weight_z": z}


def _clustering(
    residual: Floats, amount: Floats, area: Integers, clusters: Integers
) -> dict[str, Any]:
    """Kish's design effect, from the analysis of variance between the clusters of an area."""
    from scipy.special import fdtrc, ndtri

    sizes, owners = _sums(clusters, amount), _owners(clusters, area)
    between_freedom, within_freedom = len(sizes) - area.max() - 1, len(area) - len(sizes)
    if within_freedom == 0:
        return {"cluster_effect": 1.0, "cluster_z": 0.0}
    if between_freedom == 0:
        return {}
    means = _group_means(residual, amount, clusters)
    between = amount @ means**2 / between_freedom
    within = amount @ (residual - means) ** 2 / within_freedom
    mean_size = np.sum(_sums(owners, sizes**2) / _sums(owners, sizes))
    variance = max(between - within, 0) * between_freedom / (sizes.sum() - mean_size)
    correlation = _ratio(variance, variance + within)
    p = fdtrc(between_freedom, within_freedom, _ratio(between, within + 1e-12 * between))
    return {
        "cluster_effect": float(1 + correlation * max(sizes @ sizes / sizes.sum() - 1, 0)),
        "cluster_z": float(-ndtri(np.clip(p, 1e-300, 0.5))),
    }


def _worst_clustering(
    residual: Floats, amount: Floats, area: Integers, clusters: Integers, psu: Integers
) -> dict[str, Any]:
    """PSUs that cross areas give them a shared error, which shows in the overall mean."""
    within = _clustering(residual, amount, area, clusters)
    if psu.max() == clusters.max():
        return within
    overall = _clustering(residual, amount, np.zeros_like(area), psu)
    clear = [each for each in (within, overall) if each.get("cluster_z", 0) > BEYOND_CHANCE]
    return max(clear, key=lambda each: each["cluster_effect"], default=within)


def _stray_codes(y: Floats) -> tuple[float, ...]:
    """The few values far from the two of a yes-or-no answer, such as 9 for "refused"."""
    values, counts = np.unique(y, return_counts=True)
    if not 3 <= len(values) <= 2 + _MOST_STRAY_CODES or np.any(values % 1):
        return ()
    order = np.argsort(-counts, kind="stable")
    usual, others = values[order[:2]], values[np.sort(order[2:])]
    is_binary = np.ptp(usual) == 1 and counts[order[:2]].sum() > _LEAST_BINARY * len(y)
    is_apart = np.abs(others[:, None] - usual).min() >= _LEAST_GAP
    return tuple(others.tolist()) if is_binary and is_apart else ()


def _from_sample_sizes(y: Floats, se: Floats | None, n: Floats) -> dict[str, Any]:
    """A table does not show its clusters, so these degrees of freedom are the most it can have."""
    figures = {"respondents": round(n.sum()), "typical_n": float(np.median(n))}
    if se is not None:
        figures |= _freedom(np.maximum(n - 1, 0))
    # The mean of a continuous score can lie between 0 and 1 too, but it varies less than a share.
    is_share = y.min() >= 0 and y.max() <= 1
    if is_share and (se is None or np.nansum(n * se**2) >= 0.5 * np.sum(y * (1 - y))):
        figures |= _rarer(n * y, n)
    return figures


def _between_variance(y: Floats, variance: Floats, basis: Floats) -> float:
    """Fay and Herriot's moment estimate, held above zero by about as much as a posterior is."""
    least = between = float(np.median(variance) / np.sqrt(len(y)))
    for _ in range(30):
        weight = 1 / (variance + between)
        fitted = basis @ np.linalg.solve(basis.T @ (weight[:, None] * basis), (weight * y) @ basis)
        squares = (y - fitted) ** 2
        excess = weight @ squares / (len(y) - basis.shape[1]) - 1
        step = excess * _ratio(weight @ squares, weight**2 @ squares)
        previous, between = between, max(between + step, least)
        if abs(between - previous) < 0.01 * between:
            break
    return between


def _following(
    y: Floats, se: Floats, explained: Floats, log_scale: bool, level: float
) -> dict[str, Any]:
    """Hausman's comparison of two linear models' overall means.

    One weighs areas by their own variances. The other uses only the part of those variances that
    the covariates and the sizes explain, which cannot follow a sampling error.
    """
    if np.count_nonzero(se > 0) < _FEWEST_TO_CORRELATE or level == 0:
        return {}
    lengths = np.linalg.norm(explained, axis=0)
    basis, values, _ = np.linalg.svd(explained / np.fmax(lengths, 1e-300), full_matrices=False)
    basis = basis[:, values > 1e-9 * values[0]]
    if len(y) < 2 * basis.shape[1]:
        return {}
    scale = np.full(len(y), level)
    if log_scale:
        logs = np.log(np.maximum(y, np.fmax(se, np.quantile(se[se > 0], 0.1))))
        scale = np.exp(basis @ (logs @ basis))
    y, variance = y / scale, (se / scale) ** 2
    positive = variance > 0
    smooth = np.exp(basis @ np.linalg.lstsq(basis[positive], np.log(variance[positive]))[0])
    smooth *= np.mean(variance / smooth)
    if np.median(variance) == 0:
        variance = np.where(positive, variance, variance[positive].min())
    between = _between_variance(y, variance, basis)

    def estimator(variances: Floats) -> Floats:
        """The matrix that takes the estimates to the coefficients."""
        weighted = basis.T / (variances + between)
        return np.asarray(np.linalg.solve(weighted @ basis, weighted), dtype=float)

    own = estimator(variance)
    contrast, residual = basis.mean(axis=0) @ (own - estimator(smooth)), y - basis @ (own @ y)
    # A wild estimate with a large error is no pattern, however far it moves the mean.
    terms = contrast * residual
    is_wild = residual**2 > _WILD**2 * (variance + between)
    contrast[is_wild | (np.abs(terms) > np.abs(terms).sum() / 2)] = 0
    bias, unit = contrast @ residual, level / np.abs(y).mean()
    return {
        "following_bias": float(bias * unit),
        "following_z": _ratio(bias, np.sqrt(contrast**2 @ (variance + between)) + 1e-12),
        "following_sd": float(np.sqrt(np.median(smooth * between / (smooth + between))) * unit),
    }
