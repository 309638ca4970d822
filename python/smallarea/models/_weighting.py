"""What a sample's weights and clusters say that its model does not, and how to fit with them.

Everything here rests on a linear regression with a constant for each area. That needs no sampling,
so a model can choose its estimator as soon as it is made.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Floats, InputError, Integers, Sparse, option
from ..data import Grouping
from ..spec import Family

_LEVEL = 0.003  # of each of the three tests, so that about one harmless sample in 100 fails any
_FEWEST_PER_LEVEL = 20  # respondents, on average, for an effect's levels to count as known
_MOST_LEVELS = 600
_MATERIAL_BIAS = 0.5  # in standard errors of a typical area's direct estimate
_POOLED_RESPONDENTS = 30  # with so many, an area's own spread of weights counts for half
_MOST_MOVED = 1.5  # an area that one heavy weight dominates must stay imprecise
_FEWEST_REPEATS = 20  # rows beyond the first of each cell, to tell the variance within cells
_MATERIAL_EXCESS = 0.1  # of the variance within areas over that within cells
_ENOUGH_CONTRAST = 0.05  # the share of the comparisons between PSUs that must lie within cells
LEAST_POWER = 1e-8  # the core takes no row of zero weight
_ROUND_OFF = 1e-6


@dataclass(frozen=True)
class Responses:
    """Each respondent's outcome, as a mean over its `amount`, and survey weight."""

    outcome: Floats
    amount: Floats
    weight: Floats
    family: Family


@dataclass(frozen=True)
class Placed:
    """The respondents' areas, their cells, and the types that are the same cell in any area."""

    areas: Grouping
    types: Grouping
    cells: Grouping
    sizes: Floats  # of the areas' populations


@dataclass(frozen=True)
class _WithinAreas:
    """Weighted least squares on some `columns`, beside a constant for each area."""

    areas: Grouping
    columns: Sparse
    mass: Floats

    def _centred(self, values: Floats) -> Floats:
        means = self.areas.sums(self.mass * values) / self.areas.sums(self.mass)
        centred: Floats = values - means[self.areas.codes]
        return centred

    @cached_property
    def _root(self) -> Floats:
        """The square root of the normal equations' inverse, with a column per free direction."""
        weighted = self.columns.multiply(self.mass[:, None]).tocsr()
        between = self.areas.matrix(self.areas.sums(self.mass)[self.areas.codes] ** -0.5) @ weighted
        whole = (self.columns.T @ weighted).toarray()
        norms = np.sqrt(np.where(np.diag(whole) > 0, np.diag(whole), 1))
        within = (whole - (between.T @ between).toarray()) / np.outer(norms, norms)
        sizes, directions = np.linalg.eigh(within)
        is_free = sizes > 1e-9
        root: Floats = directions[:, is_free] / np.sqrt(sizes[is_free]) / norms[:, None]
        return root

    @property
    def kept(self) -> float:
        """The share of the degrees of freedom within areas that the columns leave."""
        freedom = len(self.mass) - len(self.areas)
        return max(1 - self._root.shape[1] / max(freedom, 1), 0)

    def residuals(self, values: Floats) -> Floats:
        slopes = self._root @ (self.columns.T @ (self.mass * self._centred(values)) @ self._root)
        return self._centred(values - self.columns @ slopes)


@dataclass(frozen=True)
class Powers:
    """A pseudo-likelihood, which holds each respondent's density to a power."""

    values: Floats
    # PSUs that cross areas give them an error in common. This is its sd on the link's scale.
    # Unordered categories have one each.
    shared_sd: Any
    # By respondent and category: the true variance of its indicator over what the power implies.
    inflation: Floats | float = 1


@dataclass(frozen=True)
class _Scatter:
    """How the rows' errors vary about the weighted means of some `groups`: areas or cells.

    An error is a sum over the row's `amount`, and its variance is in proportion to that.
    """

    groups: Grouping
    psus: Grouping  # each lies within one area
    weight: Floats
    amount: Floats
    errors: Floats
    kept: float  # the share of the degrees of freedom that the regression left

    @property
    def freedom(self) -> int:
        return len(self.weight) - len(self.groups)

    @cached_property
    def _mass(self) -> Floats:
        return self.weight * self.amount

    @cached_property
    def _own(self) -> Floats:
        return self.weight * self._mass

    @cached_property
    def _sizes(self) -> Floats:
        return self.groups.sums(self._mass)

    @cached_property
    def scores(self) -> Floats:
        scores = self.weight * self.errors
        means = self.groups.sums(scores) / self._sizes
        centred: Floats = scores - self._mass * means[self.groups.codes]
        return centred

    def _expected(self, codes: Integers) -> float:
        """The sum of the squared totals of the scores by `codes`, for independent unit errors."""
        parts, owners = self.groups.split_by(codes)
        share, own = parts.sums(self._mass) / self._sizes[owners.codes], parts.sums(self._own)
        return float(own @ (1 - 2 * share) + owners.sums(share**2) @ owners.sums(own))

    @cached_property
    def alone(self) -> float:
        """An error's variance, which allows for how its size goes with the weights."""
        expected = self._expected(np.arange(len(self.weight)))
        return float(self.scores @ self.scores) / max(expected, _ROUND_OFF) / self.kept

    @cached_property
    def contrast(self) -> float:
        """What a unit of covariance within PSUs adds to their squared totals (Henderson's III)."""
        table = (
            self.psus.matrix(self._mass)
            @ self.groups.matrix(self._sizes[self.groups.codes] ** -0.5).T
        )
        sizes, lost = self.psus.sums(self._mass), table.power(2).sum(axis=1)
        whole = sizes @ (sizes - 2 * lost) + (table.T @ table).power(2).sum()
        return float(whole) - self._expected(self.psus.codes)

    @property
    def together(self) -> float:
        """The covariance of two errors in one PSU."""
        if len(self.psus) == len(self.weight):
            return 0
        totals = self.psus.sums(self.scores)
        excess = float(totals @ totals) - self.alone * self._expected(self.psus.codes)
        return max(excess, 0) / max(self.contrast, _ROUND_OFF)

    def variances(self, alone: float, together: float) -> Floats:
        """The variance of each group's mean."""
        parts, owners = self.groups.split_by(self.psus.codes)
        own = self.groups.sums(self._own)
        pairs = owners.sums(parts.sums(self._mass) ** 2) - own
        variances: Floats = (alone * own + together * pairs) / self._sizes**2
        return variances

    def dispersion(self, together: float) -> float:
        """The weighted squares about a group's mean fall short by the variance of that mean."""
        squares = np.sum(self.scores**2 / self._mass) / self.kept
        shortfall = self._sizes @ self.variances(self.alone, together)
        return float((squares + shortfall) / self.weight.sum())


def _renumbered(codes: Integers) -> Grouping:
    return Grouping.numbered(np.unique(codes, return_inverse=True)[1])


class Weighting:
    """The respondents of positive weight, given the formula's `values` and the effects' levels."""

    def __init__(
        self, respondents: Responses, placed: Placed, values: Floats, effects: Sequence[Grouping]
    ) -> None:
        self._respondents, self._rows = respondents, np.flatnonzero(respondents.weight > 0)
        rows = self._rows
        self._weight, self._amount = respondents.weight[rows], respondents.amount[rows]
        self._areas, self._types, self._cells = (
            _renumbered(each.codes[rows]) for each in (placed.areas, placed.types, placed.cells)
        )
        self._sizes = placed.sizes[placed.areas.codes[rows][self._areas.members()]]
        self._values = values[rows] - values[rows].mean(axis=0)
        self._outcome = respondents.outcome[rows]
        self._mean = float(np.average(self._outcome, weights=self._weight * self._amount))
        most = min(_MOST_LEVELS, len(rows) / _FEWEST_PER_LEVEL)
        self._effects = [each.take(rows) for each in effects if len(each) <= most]

    def _regression(self, mass: Floats, *further: Grouping) -> _WithinAreas:
        from scipy import sparse

        levels = [each.matrix().T for each in (*self._effects, *further)]
        columns = sparse.hstack([sparse.csr_array(self._values), *levels], format="csr")
        return _WithinAreas(self._areas, columns, mass)

    @cached_property
    def _plain(self) -> _WithinAreas:
        return self._regression(self._amount)

    def _sd_at(self, mean: Floats) -> Floats:
        variance = self._respondents.family.variance(mean, np.ones_like(mean), 1)
        return np.sqrt(np.where(variance > 0, variance, 1))

    @cached_property
    def _area_means(self) -> Floats:
        """The mean in each respondent's area, taken halfway to the overall one."""
        areas, mass = self._areas, self._weight * self._amount
        own = areas.sums(mass * self._outcome) / areas.sums(mass)
        means: Floats = (own + self._mean)[areas.codes] / 2
        return means

    @cached_property
    def _sd(self) -> Floats:
        """The family's sd in each respondent's area, which puts all areas on one scale."""
        return self._sd_at(self._area_means)

    @cached_property
    def _information(self) -> Floats:
        """Each row's precision. It is the amount, but a negative binomial's grows more slowly."""
        family, amount, means = self._respondents.family, self._amount, self._area_means
        if not family.has_dispersion or np.ptp(amount) == 0 or np.ptp(self._outcome) == 0:
            return amount
        squares = self._plain.residuals(self._outcome) ** 2
        freedom = (len(amount) - len(self._areas)) * self._plain.kept
        for sd in np.geomspace(0.01, 10, 50):  # until Pearson's statistic is as expected
            variances = family.variance(means, amount, sd)
            if np.sum(squares / variances) <= freedom:
                break
        return self._sd**2 / variances

    def _errors(self, regression: _WithinAreas) -> Floats:
        """Each row's residual, summed over its trials or exposure."""
        errors: Floats = self._amount * regression.residuals(self._outcome) / self._sd
        return errors

    @cached_property
    def _relative(self) -> Floats:
        """The weights, over what the model's terms predict of them. They average one in an area.

        What the terms predict can bias nothing, and weighting by it would only cost precision.
        """
        logarithm = self._plain.residuals(np.log(self._weight))
        relative = np.exp(logarithm) if np.ptp(logarithm) > _ROUND_OFF else np.ones(len(logarithm))
        means = self._areas.sums(relative) / self._areas.sums(None)
        return np.asarray(relative / means[self._areas.codes])

    def _covariances(
        self, regression: _WithinAreas, values: Floats, errors: Floats
    ) -> tuple[Floats, Floats]:
        """Each area's sum of `values` times `errors`, and its variance if they are unrelated.

        A cell's respondents share its effect, so only their differences count as independent.
        """
        areas, cells, values = self._areas, self._cells, regression.residuals(values)
        values = values * (np.abs(values).max() > _ROUND_OFF)
        means = cells.sums(values) / cells.sums(None)
        observed = areas.sums(((values - means[cells.codes]) * errors) ** 2)
        observed += cells.within(areas).sums((means * cells.sums(errors)) ** 2)
        # With few events the observed variance can be tiny by chance.
        expected = areas.sums(values**2 * self._amount) * (errors @ errors) / self._amount.sum()
        counts = areas.sums(None)
        kept = max(regression.kept, _ROUND_OFF) * np.maximum(counts - 1, 1) / counts
        return areas.sums(values * errors), np.maximum(observed, expected) / kept

    def _unabsorbed(self, errors: Floats) -> Floats:
        """The errors, less what the cells' own effects would take up."""
        cells = self._cells
        amounts, sums = cells.sums(self._amount), cells.sums(errors)
        means, freedom = sums / amounts, len(errors) - len(cells)
        if freedom == 0:
            return errors
        within = (np.sum(errors**2 / self._amount) - sums @ means) / freedom
        between = (sums @ means - within * len(cells)) / amounts.sum()
        if between <= 0:
            return errors
        absorbed = means * between / (between + within / amounts)
        left: Floats = errors - self._amount * absorbed[cells.codes]
        return left

    @cached_property
    def is_informative(self) -> bool:
        """Whether the weights say something about the outcome that the model does not.

        They may do so within cells, alike everywhere or differently in each area. Or they may do
        so between cells that the formula fails to tell apart.
        """
        from scipy.special import chdtrc

        def is_clear(sums: Floats, variances: Floats) -> bool:
            known = variances > 0
            squares = np.sum(sums[known] ** 2 / variances[known])
            return bool(known.any() and chdtrc(known.sum(), squares) < _LEVEL)

        def is_clear_overall(sums: Floats, variances: Floats) -> bool:
            return is_clear(sums.sum(keepdims=True), variances.sum(keepdims=True))

        if np.ptp(self._outcome) == 0:
            return False
        types = [self._types] if len(self._types) <= _MOST_LEVELS else []
        by_type = self._regression(self._amount, *types)
        within = self._covariances(by_type, np.log(self._weight), self._errors(by_type))
        if is_clear_overall(*within) or is_clear(*within):
            return True
        errors, total = self._errors(self._plain), self._amount.sum()
        bias = (self._relative - 1) @ self._unabsorbed(errors) / total
        typical_se = np.sqrt(errors @ errors * len(self._areas)) / total
        return abs(bias) > _MATERIAL_BIAS * typical_se and is_clear_overall(
            *self._covariances(self._plain, self._relative, errors)
        )

    @property
    def share_explained_within_cells(self) -> float:
        """The share of the outcome's variance within cells that respondents' covariates explain."""
        cells, amount, residuals = self._cells, self._amount, self._plain.residuals(self._outcome)
        whole, explained = (
            amount @ (each - (cells.sums(amount * each) / cells.sums(amount))[cells.codes]) ** 2
            for each in (self._outcome, self._outcome - residuals)
        )
        return float(explained / whole) if whole > 0 else 0

    def powers(self, psus: Integers | None, cell_effect: bool) -> Powers:
        """Scales the weights so that each area's likelihood is as wide as its sampling error."""
        areas, amount = self._areas, self._information
        # A weighted mean of few respondents keeps some of the bias. This is Tin's correction.
        share = self._relative / areas.sums(None)[areas.codes]
        weight = share * (1 + share - areas.sums(share**2)[areas.codes])
        weight *= (areas.sums(weight * amount) / areas.sums(weight**2 * amount))[areas.codes]
        errors = amount * self._regression(weight * amount).residuals(self._outcome) / self._sd
        effects, shared_sd = np.ones(len(areas)), 0.0
        if np.ptp(self._outcome) > 0 and np.abs(errors).max() > 0:
            clusters = np.arange(len(weight)) if psus is None else psus[self._rows]
            effects, shared = self._design_effects(weight, errors, clusters, cell_effect)
            mean = np.array(self._mean)
            shared_sd = float(
                shared * self._sd_at(mean) / self._respondents.family.link.slope(mean)
            )
        weight *= (self._steadying(weight) / effects)[areas.codes]
        if self._respondents.family.has_dispersion:
            # With larger powers, the cells' effects could drive the units' sd to zero.
            weight /= max(weight.mean(), 1)
        values = np.full(len(self._respondents.weight), LEAST_POWER)
        values[self._rows] = np.maximum(weight, LEAST_POWER)
        return Powers(values, shared_sd)

    def powers_within(self, clusters: Grouping) -> Powers:
        """The powers for a model with an effect of the `clusters`, which needs no design effect.

        No power can weight a cluster's effect, so each cluster's are scaled to its own Kish size.
        """
        clusters, weight = _renumbered(clusters.codes[self._rows]), self._relative
        mass = weight * self._information
        values = np.full(len(self._respondents.weight), LEAST_POWER)
        values[self._rows] = (
            weight * (clusters.sums(mass) / clusters.sums(weight * mass))[clusters.codes]
        )
        return Powers(values, 0)

    def _steadying(self, weight: Floats) -> Floats:
        """Factors that move each area's Kish size towards what its number of respondents implies.

        A small area that happens to lack heavy weights looks precise, and is also off its mark.
        """
        areas, counts = self._areas, self._areas.sums(None)
        if counts.max() == 1:
            return counts
        loss = areas.sums(self._information) / areas.sums(weight * self._information)
        pooled = counts @ (loss - 1) / np.sum(counts - 1)
        expected, trust = 1 + pooled * (1 - 1 / counts), counts / (counts + _POOLED_RESPONDENTS)
        return np.clip(loss / (expected + trust * (loss - expected)), 1 / _MOST_MOVED, _MOST_MOVED)

    def _design_effects(
        self, weight: Floats, errors: Floats, psus: Integers, cell_effect: bool
    ) -> tuple[Floats, float]:
        """Each area's variance over that which Kish's size implies, and the sd of a shared error.

        Two figures are pooled over the areas: how the errors' size goes with the weights, and
        their correlation within PSUs. No area's variance then follows its own sampling error.
        """
        areas, amount = self._areas, self._information
        size = areas.sums(weight * amount)  # Kish's
        parts, owners = areas.split_by(psus)
        if len(parts) == len(areas) < len(weight):
            raise InputError(
                "Every area has only one PSU, so nothing tells how areas differ from how PSUs do.",
                remedy=f"If the PSUs are the areas themselves, leave {option('psu')} out. "
                "Otherwise model larger areas, so that some have several.",
            )
        by_area = _Scatter(areas, parts, weight, amount, errors, max(self._plain.kept, 0.5))
        by_cell = replace(by_area, groups=self._cells, kept=1)
        of_psus, together = by_area, by_area.together
        alone, dispersion = by_area.alone, by_area.dispersion(together)
        has_dispersion = self._respondents.family.has_dispersion
        # What the cells' effects take up is no sampling error. Where that is little, the estimates
        # within areas serve, since they rest on more comparisons.
        if cell_effect and by_cell.freedom >= _FEWEST_REPEATS:
            margin = max(_MATERIAL_EXCESS, 2 * np.sqrt(2 / by_cell.freedom))
            if alone > (1 + margin) * by_cell.alone > _ROUND_OFF * alone:
                if by_cell.contrast > _ENOUGH_CONTRAST * by_area.contrast:
                    of_psus, together = by_cell, by_cell.together
                alone = by_cell.alone
                dispersion = by_cell.dispersion(together if of_psus is by_cell else 0)
        elif cell_effect and not has_dispersion and dispersion > 1 + _MATERIAL_EXCESS:
            alone = dispersion = 1  # with a row to a cell, its effect takes up all of the excess
        if not has_dispersion:  # the powers must allow for any excess
            dispersion = min(dispersion, 1)
        variances, shared = by_area.variances(alone, together), 0.0

        crossing = _renumbered(psus[parts.members()])
        if len(crossing) < len(parts):
            share = self._sizes / self._sizes.sum()
            totals = parts.sums(of_psus.scores) * (share / size)[owners.codes]
            excess = np.sum(crossing.sums(totals) ** 2) / max(float(totals @ totals), 1e-300) - 1
            shared = max(excess, 0) * (share**2 @ variances) / (1 - share @ share)
            variances = np.maximum(variances - shared, alone / size)
            freedom = max(len(crossing) - 1, 3)
            shared *= freedom / (freedom - 2)  # the variance of Student's t
        return variances * size / dispersion, float(np.sqrt(shared))
