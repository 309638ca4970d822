"""The covariance of estimating functions, each a sum of column * weight * residual over units.

The design's estimate of it is noisy where there are few PSUs, and zero where there is one. It is
blended with the working model's, times a pooled design effect.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ... import _core
from ...common import Floats, Integers, Mask, Sparse
from ...data import Grouping, weighted_gram
from ...spec import FAMILIES, Family
from ...survey import Design
from ._sample import Units
from ._skewness import Shape, ratio

# The design's estimate gets half the weight at this many degrees of freedom.
HALF_WEIGHT_FREEDOM = 20
_PRIOR_FREEDOM = 2  # a design effect is shrunk towards one, with this many degrees of freedom
_LARGEST_CORRELATION = 0.95


@dataclass(frozen=True)
class Scores:
    """The units at a pilot fit. Without a design, the working model alone gives covariances."""

    design: Design | None
    units: Integers  # rows of the design, all of positive weight
    weight: Floats  # times the unit's trials or exposure
    residual: Floats
    variance: Floats  # of each outcome, under the working model
    slope: Floats  # of each mean in its predictor
    effect: Floats  # the part of each predictor that is not the covariates'
    correlation: float = 0  # between the outcomes of one PSU

    @property
    def loading(self) -> Floats:
        loading: Floats = self.weight * np.sqrt(self.variance)
        return loading

    @property
    def whole(self) -> Grouping:
        return Grouping.whole(len(self.units))

    def take(self, kept: Mask) -> Scores:
        names = "units", "weight", "residual", "variance", "slope", "effect"
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def departures(self, groups: Grouping) -> Floats:
        """How far each group's observed mean is from its covariates', on the predictor's scale."""
        gaps = self.weight * (self.residual + self.slope * self.effect)
        return ratio(groups.sums(gaps), groups.sums(self.weight * self.slope))

    def without_fit_of(self, column: Floats, groups: Grouping) -> Scores:
        """Gives each group a free coefficient for the column, so that its function is zero."""
        pull = self.weight * column
        step = ratio(groups.sums(pull * self.residual), groups.sums(pull * column * self.slope))
        return replace(self, residual=self.residual - step[groups.codes] * column * self.slope)


@dataclass(frozen=True)
class GroupOutcomes:
    """Each group's weighted mean outcome, and what it can say of its own variance.

    The mean is taken to vary as that of some effective number of units, each with the group's
    typical `amount` of trials or exposure.
    """

    family: Family
    dispersion: float
    size: Floats  # the sum of the weights
    observed: Floats
    fitted: Floats  # the same mean at the pilot fit
    effect: Floats  # the mean of the units' effects there
    amount: Floats
    most_freedom: Floats  # the degrees of freedom that the outcomes can give a variance

    @classmethod
    def of(cls, groups: Grouping, units: Units, scores: Scores, dispersion: float) -> GroupOutcomes:
        """Equal outcomes say nothing of a variance, and each event is worth at most two degrees."""
        family, link, outcome = units.family, units.family.link, units.outcome
        if family.correlation is not None:
            # A beta-binomial's score is not linear in the outcome, so it would be biased for a
            # mean of clusters. The binomial's variance has the same shape.
            family = FAMILIES["binomial"]
        size = groups.sums(scores.weight)
        observed = np.minimum(groups.sums(scores.weight * outcome) / size, link.upper)
        fitted = observed - groups.sums(scores.weight * scores.residual) / size
        if family.is_discrete:
            fitted = link.held_inside(fitted, 1e-9 / groups.sums(units.amount))
            events = groups.sums(units.amount * outcome)
            if np.isfinite(link.upper):  # the rarer of successes and failures is what counts
                events = np.minimum(events, groups.sums(units.amount * (1 - outcome)))
            freedom = 2 * events
        else:
            varies = groups.sums(outcome != outcome[groups.members()][groups.codes]) > 0
            freedom = np.where(varies, np.inf, 0)
        effect, amount = (
            groups.sums(scores.weight * scores.effect) / size,
            size / groups.sums(units.weight),
        )
        return cls(family, dispersion, size, observed, fitted, effect, amount, freedom)

    def _variance(self, mean: Floats) -> Floats:
        return self.family.variance(mean, self.amount, self.dispersion)

    def growth_to(self, mean: Floats) -> Floats:
        """The family's variance at those means, over its variance at the pilot's."""
        return self._variance(mean) / self._variance(self.fitted)

    def relative_spread(self, variance: Floats, freedom: Floats) -> Floats:
        """The family's variance at the observed mean, over its variance at the pilot's.

        Dividing the design's estimate by this keeps an area that is low by chance from also
        seeming precise. `variance` is the observed mean's.
        """
        if self.family.link.is_identity:
            return np.ones(len(freedom))
        # The variance function's curvature biases its value at an observed mean.
        low, middle, high = (self._variance(self.fitted * k) for k in (0.5, 1, 1.5))
        curvature = 2 * (low - 2 * middle + high) / self.fitted**2
        bias = np.maximum(1 + curvature * variance / middle, freedom / (freedom + 1))
        return ratio(self._variance(self.observed), middle * bias * (freedom > 0))

    def shared_slope(self, share: Floats) -> Floats:
        """The core moves a mean by its link's slope times tanh(shared error / this slope).

        The error is sized at the covariates' mean, and at the group's own only by its design
        `share`. Otherwise a group that is low by chance would count for less.
        """
        link = self.family.link
        synthetic = link.values_at_nodes(link.predictor(self.fitted) - self.effect)
        mean = share * self.fitted + (1 - share) * synthetic
        return link.slope(mean) / np.sqrt(self.growth_to(mean))

    def for_sampler(self, se: Floats, share: Floats) -> _core.GroupMeans | None:
        """A normal curve suits a skewed mean poorly, so the family's own likelihood is used.

        `se` is each mean's standard error at the pilot fit, which that likelihood keeps.
        """
        if self.family.link.is_identity:
            return None
        power, slope = self._variance(self.fitted) / se**2, self.shared_slope(share)
        return _core.GroupMeans(
            self.family.name, self.observed, se, self.amount, self.dispersion, power, slope
        )


class GroupCovariance:
    """Covariances within each group, tuned to the groups' functions of one `column`.

    The fit of that column, and of the `earlier` ones, must already be out of the `scores`. The
    `pilot` has them as they were before.
    """

    def __init__(
        self,
        scores: Scores,
        pilot: Scores,
        groups: Grouping,
        column: Floats,
        outcomes: GroupOutcomes,
        earlier: int,
    ) -> None:
        self.scores, self._groups = scores, groups
        self.share, self.design_effect = np.zeros(len(groups)), 1.0
        self.is_blind_to_clusters = False
        if scores.design is None:
            return
        self._deviations = scores.design._deviations(scores.units, groups)
        self._psu, self._left_out = scores.design._clusters(scores.units)
        self._cells, self._owners = groups.split_by(self._psu)
        sizes = self._cells.sums((scores.loading * column) ** 2)
        effective = ratio(self._owners.sums(sizes) ** 2, self._owners.sums(sizes**2))
        freedom = np.maximum(np.minimum(self._deviations.freedom, effective - 1) - earlier, 0)
        is_clustered = self._cells.sums(self._left_out < 1).max() > 1
        self.is_blind_to_clusters = bool(is_clustered and len(self._cells) == len(groups))
        kept = self._kept_share(column) * ratio(freedom, freedom + earlier)
        freedom[kept < 0.1] = 0
        self._correction = (freedom > 0) / np.clip(kept, 0.25, 1)
        if not earlier:
            self.scores = replace(scores, correlation=self._correlation())

        effects = ratio(self._by_design(column, column), self._by_model(column, column))
        votes = freedom / (freedom + HALF_WEIGHT_FREEDOM)
        ones, rough = np.ones(len(column)), (votes @ effects + 1e-9) / (votes.sum() + 1e-9)
        of_means = rough * self._by_model(ones, ones) / outcomes.size**2
        relative = outcomes.relative_spread(of_means, freedom)
        shape = self._shape(pilot, column)
        expected = shape.expected_spread(
            ratio(effects, relative), pilot.departures(groups), votes * relative
        )
        self._correction = ratio(self._correction, relative * expected)
        freedom = np.minimum(freedom, outcomes.most_freedom)
        if freedom.any():
            trust = freedom.sum() / (freedom.sum() + _PRIOR_FREEDOM)
            self.design_effect = float(trust * (votes @ effects) / (votes @ relative) + 1 - trust)
        # A group that shows little of the tail says little of the dispersion.
        freedom = np.minimum(freedom, shape.freedom) * expected
        self.share = freedom / (freedom + HALF_WEIGHT_FREEDOM)

    def _shape(self, pilot: Scores, column: Floats) -> Shape:
        """A few PSUs can hide the skewness that their units show, and units that of their PSUs."""
        terms, variances = pilot.weight * pilot.residual * column, (pilot.loading * column) ** 2
        of_psus = Shape.of(self._cells.sums(terms), self._cells.sums(variances), self._owners)
        if len(self._cells) == len(terms):
            return of_psus
        return of_psus.or_worse(Shape.of(terms, variances, self._groups))

    def _products(self, first: Floats, second: Floats) -> Floats:
        one = self._deviations.of(first)
        other = one if second is first else self._deviations.of(second)
        return np.bincount(self._deviations.domain, one * other, len(self._groups)).astype(float)

    def _kept_share(self, column: Floats) -> Floats:
        """The share of a variance that the design's estimate keeps once the group's fit is out."""
        pull = self.scores.weight * self.scores.slope * column**2
        own = (self.scores.loading * column) ** 2
        pulls, variances = self._groups.sums(pull), self._groups.sums(own)
        share: Floats = (
            1
            - 2 * ratio(self._products(own, pull), pulls * variances)
            + ratio(self._products(pull, pull), pulls**2)
        )
        return share

    @cached_property
    def _overall_deviations(self) -> Any:
        assert self.scores.design is not None
        return self.scores.design._deviations(self.scores.units, self.scores.whole)

    @property
    def overall_freedom(self) -> float:
        return float(self._overall_deviations.freedom[0])

    def _correlation(self) -> float:
        """The correlation within PSUs shows in the overall total's excess of variance."""
        scores, codes = self.scores, self._groups.codes
        counted = (self._correction[codes] > 0) * np.sqrt(1 - self._left_out)
        loading, restored = counted * scores.loading, np.sqrt(self._correction[codes])
        within = np.sum(self._cells.sums(loading) ** 2) - loading @ loading
        pairs = within + self._pairs_across_groups(loading * restored)
        if pairs <= 1e-9 * (loading @ loading):
            return 0
        terms = scores.weight * scores.residual * restored
        total = np.sum(self._overall_deviations.of(terms) ** 2)
        # Single units' squares give the scale. The groups' fits took a part of those too: that of
        # one unit if the correlation is zero, and that of one PSU if it is one.
        squares = np.sum((counted * scores.weight * scores.residual) ** 2)
        variances = self._groups.sums(loading**2)
        apart = variances.sum() - ratio(self._groups.sums(loading**4), variances).sum()
        alike = ratio(variances, self._correction).sum()
        excess = total * apart - squares * variances.sum()
        if excess <= 0:
            return 0
        return float(
            excess / max(squares * pairs + total * (apart - alike), excess / _LARGEST_CORRELATION)
        )

    def _pairs_across_groups(self, loading: Floats) -> float:
        """What a correlation of one adds to the overall variance, through PSUs that groups share.

        Each group's fit takes out part of its PSUs' effects, and the more so the fewer they are.
        """
        from scipy import sparse

        psu, owner = self._cells.parents(self._psu), self._owners.codes
        assert psu is not None
        if np.bincount(psu).max() == 1:
            return 0
        pull = self._cells.sums(self.scores.weight * self.scores.slope)
        share, own = ratio(pull, self._owners.sums(pull)[owner]), self._cells.sums(loading)
        shares, owns = (sparse.csr_array((each, (owner, psu))) for each in (share, own))
        if shares.shape[0] < shares.shape[1]:
            taken = (shares @ shares.T).multiply(owns @ owns.T).sum()
        else:
            taken = (shares.T @ owns).power(2).sum()
        whole = np.bincount(psu, own)
        together = whole @ whole - 2 * whole @ np.bincount(psu, share * own) + taken
        apart = own**2 @ (1 - 2 * share) + self._owners.sums(share**2) @ self._owners.sums(own**2)
        return float(together - apart)

    def _by_model(self, first: Floats, second: Floats) -> Floats:
        correlation, loading = self.scores.correlation, self.scores.loading
        one, other = loading * first, loading * second
        covariance = (1 - correlation) * self._groups.sums(one * other)
        if correlation:
            shared = self._cells.sums(one) * self._cells.sums(other)
            covariance += correlation * self._owners.sums(shared)
        return covariance

    def _by_design(self, first: Floats, second: Floats) -> Floats:
        """Puts back the part that a finite-population correction removes.

        The model's means are not those of the finite population."""
        terms = self.scores.weight * self.scores.residual
        covariance: Floats = self._correction * self._products(terms * first, terms * second)
        if self._left_out.any():
            covariance += self._by_model(self._left_out * first, second)
        return covariance

    def between(self, first: Floats, second: Floats) -> Floats:
        covariance: Floats = (1 - self.share) * self.design_effect * self._by_model(first, second)
        if self.share.any():
            covariance += self.share * self._by_design(first, second)
        return covariance

    def psu_loadings(self) -> Sparse | None:
        """How each group's standardised total loads on the PSUs that several groups share."""
        from scipy import sparse

        if not self.scores.correlation:
            return None
        psu = self._cells.parents(self._psu)
        assert psu is not None
        shared = np.bincount(psu)[psu] > 1
        if not shared.any():
            return None
        ones, owner = np.ones(len(self._psu)), self._owners.codes
        loadings = (
            self._cells.sums(self.scores.loading) / np.sqrt(self._by_model(ones, ones))[owner]
        )
        columns = np.unique(psu[shared], return_inverse=True)[1]
        entries = np.sqrt(self.scores.correlation) * loadings[shared], (owner[shared], columns)
        return sparse.csr_array(entries, shape=(len(self._groups), columns.max() + 1))


def overall_covariance(
    scores: Scores, columns: Floats, *, blended: bool = True
) -> tuple[Floats, float]:
    """The covariance of those columns' functions over all units, and its degrees of freedom.

    Unless it is `blended` with the design's, it is the working model's, with its PSUs.
    """

    def by_model(scale: Floats, psu: Integers | None) -> Floats:
        covariance = (1 - scores.correlation) * weighted_gram(columns, scale**2)
        if scores.correlation and psu is not None:
            totals = np.column_stack([np.bincount(psu, scale * column) for column in columns.T])
            covariance += scores.correlation * totals.T @ totals
        return covariance

    if scores.design is None:
        return by_model(scores.loading, None), np.inf
    psu, left_out = scores.design._clusters(scores.units)
    working, count = by_model(scores.loading, psu), columns.shape[1]
    if not blended:
        return working, np.inf
    by_design = by_model(scores.loading * np.sqrt(left_out), psu)
    deviations = scores.design._deviations(scores.units, scores.whole)
    terms, spread = scores.weight * scores.residual, np.empty((count, len(deviations.domain)))
    for column, out in zip(columns.T, spread, strict=True):
        out[:] = deviations.of(terms * column)
    by_design += spread @ spread.T
    freedom = max(float(deviations.freedom[0]), 0)
    effect = np.trace(np.linalg.solve(working, by_design)) / count
    effect = (freedom * effect + _PRIOR_FREEDOM) / (freedom + _PRIOR_FREEDOM)
    share = freedom / (freedom + HALF_WEIGHT_FREEDOM * count)
    blend: Floats = share * by_design + (1 - share) * effect * working
    return blend, freedom
