"""What a sample's weights and clusters say that a cell model does not, and how to fit with them.

Everything here rests on a linear regression with a constant for each area. That needs no sampling,
so a model can choose its estimator as soon as it is made.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...common import Floats, InputError, Integers, Sparse, option
from ...data import Grouping
from ._cells import Cells
from ._respondents import Respondents

_LEVEL = 0.003  # of each of the three tests, so that about one harmless sample in 100 fails any
_FEWEST_PER_LEVEL = 20  # respondents, on average, for an effect's levels to count as known
_MOST_LEVELS = 600
_MATERIAL_BIAS = 0.5  # in standard errors of a typical area's direct estimate
_POOLED_RESPONDENTS = 30  # with so many, an area's own spread of weights counts for half
_MOST_MOVED = 1.5  # an area that one heavy weight dominates must stay imprecise
LEAST_POWER = 1e-8  # the core takes no row of zero weight
_ROUND_OFF = 1e-6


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
    shared_sd: float


def _renumbered(codes: Integers) -> Grouping:
    return Grouping.numbered(np.unique(codes, return_inverse=True)[1])


class Weighting:
    """The respondents of positive weight, given the formula's `values` and the effects' levels."""

    def __init__(
        self, respondents: Respondents, cells: Cells, values: Floats, effects: Sequence[Grouping]
    ) -> None:
        self._respondents, self._rows = respondents, np.flatnonzero(respondents.weight > 0)
        rows = self._rows
        self._weight, self._amount = respondents.weight[rows], respondents.amount[rows]
        self._areas, self._types, self._cells = (
            _renumbered(each.respondents.codes[rows])
            for each in (cells.areas, cells.types, cells.cells)
        )
        sizes = cells.areas.cells.sums(cells.sizes)
        self._sizes = sizes[cells.areas.respondents.codes[rows][self._areas.members()]]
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
    def _sd(self) -> Floats:
        """The family's sd in each respondent's area, which puts all areas on one scale."""
        areas, mass = self._areas, self._weight * self._amount
        own = areas.sums(mass * self._outcome) / areas.sums(mass)
        return self._sd_at((own + self._mean) / 2)[areas.codes]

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

    def powers(self, psus: Integers | None) -> Powers:
        """Scales the weights so that each area's likelihood is as wide as its sampling error."""
        areas, amount = self._areas, self._amount
        # A weighted mean of few respondents keeps some of the bias. This is Tin's correction.
        share = self._relative / areas.sums(None)[areas.codes]
        weight = share * (1 + share - areas.sums(share**2)[areas.codes])
        weight *= (areas.sums(weight * amount) / areas.sums(weight**2 * amount))[areas.codes]
        errors = self._errors(self._regression(weight * amount))
        effects, shared_sd = np.ones(len(areas)), 0.0
        if np.ptp(self._outcome) > 0 and np.abs(errors).max() > 0:
            clusters = np.arange(len(weight)) if psus is None else psus[self._rows]
            effects, shared = self._design_effects(weight, errors, clusters)
            mean = np.array(self._mean)
            shared_sd = float(
                shared * self._sd_at(mean) / self._respondents.family.link.slope(mean)
            )
        weight *= (self._steadying(weight) / effects)[areas.codes]
        if self._respondents.family.has_dispersion:
            # With larger powers, the cells' effects could drive the units' sd to zero.
            weight /= max(weight.mean(), 1)
        values = np.full(len(self._respondents), LEAST_POWER)
        values[self._rows] = np.maximum(weight, LEAST_POWER)
        return Powers(values, shared_sd)

    def _steadying(self, weight: Floats) -> Floats:
        """Factors that move each area's Kish size towards what its number of respondents implies.

        A small area that happens to lack heavy weights looks precise, and is also off its mark.
        """
        areas, counts = self._areas, self._areas.sums(None)
        if counts.max() == 1:
            return counts
        loss = areas.sums(self._amount) / areas.sums(weight * self._amount)
        pooled = counts @ (loss - 1) / np.sum(counts - 1)
        expected, trust = 1 + pooled * (1 - 1 / counts), counts / (counts + _POOLED_RESPONDENTS)
        return np.clip(loss / (expected + trust * (loss - expected)), 1 / _MOST_MOVED, _MOST_MOVED)

    def _design_effects(
        self, weight: Floats, errors: Floats, psus: Integers
    ) -> tuple[Floats, float]:
        """Each area's variance over that which Kish's size implies, and the sd of a shared error.

        Two figures are pooled over the areas: how the errors' size goes with the weights, and
        their correlation within PSUs. No area's variance then follows its own sampling error.
        """
        areas, amount, scores = self._areas, self._amount, weight * errors
        size = areas.sums(weight * amount)  # Kish's, which is also the sum of `own`
        own = weight**2 * amount
        parts, owners = areas.split_by(psus)
        if len(parts) == len(areas) < len(weight):
            raise InputError(
                "Every area has only one PSU, so nothing tells how areas differ from how PSUs do.",
                remedy=f"If the PSUs are the areas themselves, leave {option('psu')} out. "
                "Otherwise model larger areas, so that some have several.",
            )

        def expected(groups: Grouping, within: Grouping, variances: Floats) -> Floats:
            """An area's sum of its groups' squared residual totals, given their variances."""
            share = groups.sums(weight * amount) / size[within.codes]
            lost = within.sums(share**2) * within.sums(variances)
            return within.sums(variances * (1 - 2 * share)) + lost

        units = Grouping.numbered(np.arange(len(weight)))
        alone = scores @ scores / max(expected(units, areas, own).sum(), _ROUND_OFF)
        alone /= max(self._plain.kept, 0.5)
        totals, pairs = parts.sums(scores), parts.sums(weight * amount) ** 2 - parts.sums(own)
        together = shared = 0.0
        if len(parts) < len(weight):
            independent = alone * expected(parts, owners, parts.sums(own)).sum()
            together = max(totals @ totals - independent, 0)
            together /= max(expected(parts, owners, pairs).sum(), _ROUND_OFF)
        variances = (alone * size + together * owners.sums(pairs)) / size**2  # of the areas' means
        # The weighted squares about an area's mean fall short by the variance of that mean.
        squares = np.sum(weight * errors**2 / amount) / max(self._plain.kept, 0.5)
        dispersion = (squares + size @ variances) / weight.sum()
        if not self._respondents.family.has_dispersion:  # the powers must allow for any excess
            dispersion = min(dispersion, 1)

        crossing = _renumbered(psus[parts.members()])
        if len(crossing) < len(parts):
            share = self._sizes / self._sizes.sum()
            totals *= (share / size)[owners.codes]
            excess = np.sum(crossing.sums(totals) ** 2) / max(float(totals @ totals), 1e-300) - 1
            shared = max(excess, 0) * (share**2 @ variances) / (1 - share @ share)
            variances = np.maximum(variances - shared, alone / size)
            freedom = max(len(crossing) - 1, 3)
            shared *= freedom / (freedom - 2)  # the variance of Student's t
        return variances * size / dispersion, float(np.sqrt(shared))
