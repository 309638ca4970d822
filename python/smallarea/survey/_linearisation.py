"""Variances by Taylor linearisation, from a design's stages and any calibration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common import Floats, Integers, Sparse
from ..data import Grouping
from ._calibration import Regression
from ._stages import Clusters, LonelyRemedy, Stage, StageDeviations

# A variance under this share of the terms that cancel in it is computed again from its residuals,
# for this many domains at a time.
_CANCELLED, _DOMAINS_AT_ONCE = 1e-6, 16


@dataclass(frozen=True)
class Factored:
    """A design's covariance without the design, as ``base + left.T @ right``.

    This form, which is the one saved, stays small however many domains the covariance links.
    """

    variances: Floats  # the diagonal, free of the rounding in that sum
    base: Sparse
    left: Sparse
    right: Sparse

    def diagonal(self) -> Floats:
        return self.variances

    def mapped(self, matrix: Sparse) -> Factored:
        """The covariance of ``matrix @ estimates``."""
        base = matrix @ self.base @ matrix.T
        left, right = self.left @ matrix.T, self.right @ matrix.T
        return Factored(base.diagonal() + left.multiply(right).sum(axis=0), base, left, right)

    def factored(self) -> Factored:
        return self


@dataclass(frozen=True)
class Stages:
    """The one or two stages of a design, which give the covariance of its weighted totals."""

    first: Stage
    second: Stage | None
    weights: Floats
    regression: Regression | None = None  # on what the weights were calibrated to

    @cached_property
    def clusters(self) -> Clusters:
        """The clusters of both stages in one list, the PSUs first."""
        first, second = self.first, self.second
        # Calibration gives every domain residuals in every stratum.
        factor = first.factor * (1 if self.regression is None else first.inflation)
        if second is None:
            return Clusters(first.stratum, factor, first.is_uncentred)
        return Clusters(
            np.append(first.stratum, len(first.is_uncentred) + second.stratum),
            np.append(factor, second.factor),
            np.append(first.is_uncentred, second.is_uncentred),
        )

    @cached_property
    def _adding(self) -> Sparse:
        """The (cluster, unit) matrix that takes the totals of both stages."""
        from scipy import sparse

        stages = [each for each in (self.first, self.second) if each is not None]
        return sparse.vstack([Grouping.numbered(each.psu).matrix() for each in stages], "csr")

    def covariance_of(self, values: Floats, units: Integers, domains: Grouping) -> Linearised:
        """The covariance of the domains' weighted totals. Units not in `units` count as zero."""
        from scipy import sparse

        first, count = self.first, len(self.first.stratum)
        scores, psu = self.weights[units] * values, first.psu[units]
        own = scores if self.regression else LonelyRemedy(first, psu, domains).applied(scores)
        totals = sparse.csr_array((own, (psu, domains.codes)), (count, len(domains)))
        if self.second is not None:
            places, shape = (
                (self.second.psu[units], domains.codes),
                (len(self.second.stratum), len(domains)),
            )
            totals = sparse.vstack([totals, sparse.csr_array((scores, places), shape)], "csr")
        if self.regression is None:
            return Linearised(self.clusters, totals, count)
        common = self._adding @ (sparse.diags_array(self.weights) @ self.regression.columns)
        slopes = -self.regression.coefficients(values, units, domains)
        found = Linearised(self.clusters, totals, count, sparse.csr_array(common), slopes)
        if not first.is_uncentred.any():
            return found
        means = (domains.sums(scores) + common[:count].sum(axis=0) @ slopes) / count
        is_lonely = self.clusters.is_uncentred[self.clusters.stratum]
        return found.with_common(is_lonely.astype(float), -means)

    def mover(self, units: Integers, domains: Grouping) -> Callable[[Floats], Floats]:
        """A function from multipliers of the `clusters`' deviations to changes in units' weights.

        It is the transpose of `covariance_of`: any total changes by the sum of its deviations
        times the multipliers. Replicate weights are made in this way.
        """
        places, count = units, len(self.first.stratum)
        if self.regression is not None:
            units, domains = np.arange(len(self.weights)), Grouping.whole(len(self.weights))
        psu = self.first.psu[units]
        remedy = LonelyRemedy(self.first, psu, domains)
        if self.regression is not None:
            remedy.scale[:] = 1  # the clusters' factors have it already

        def changes(multipliers: Floats) -> Floats:
            moves = self.clusters.centred(multipliers)
            relative = remedy.transposed(moves[psu])
            if self.second is not None:
                relative += moves[count + self.second.psu[units]]
            change: Floats = self.weights[units] * relative
            return change if self.regression is None else self.regression.neutral(change)[places]

        return changes


def _product(first: Sparse, second: Sparse) -> Sparse:
    """The product of sparse matrices, which is far quicker as a dense one if both are full."""
    from scipy import sparse

    if all(each.nnz > 0.2 * np.prod(each.shape) for each in (first, second)):
        return sparse.csr_array(first.toarray() @ second.toarray())
    return sparse.csr_array(first @ second)


@dataclass(frozen=True)
class Linearised:
    """The covariance of some totals, from each cluster's share of them.

    The shares are ``totals + common @ slopes``. The second term is for estimates that depend on a
    few totals of the whole sample, as calibrated ones do. It is dense, and is never written out.
    """

    clusters: Clusters
    totals: Sparse  # (cluster, domain)
    psus: int  # the number of clusters that are of the first stage
    common: Sparse | None = None  # (cluster, common total)
    slopes: Sparse | None = None  # (common total, domain)

    @property
    def psu_totals(self) -> Sparse:
        """Each PSU's own share of each total."""
        return self.totals[: self.psus]

    def _variances_of(self, totals: Sparse) -> Floats:
        entries, count = totals.tocoo(), totals.shape[1]
        domains = Grouping.numbered(entries.col.astype(np.intp), count)
        deviations = StageDeviations(self.clusters, entries.row, domains)
        return np.bincount(deviations.domain, deviations.of(entries.data) ** 2, count).astype(float)

    def _centring(self, totals: Sparse) -> tuple[Sparse, Sparse, Sparse]:
        """Returns each stratum's centre, and the sums of its scaled totals and factors."""
        from scipy import sparse

        clusters = self.clusters
        strata = Grouping.numbered(clusters.stratum, len(clusters.is_uncentred))
        shares = ~clusters.is_uncentred / np.bincount(clusters.stratum)
        centres = strata.matrix(shares[clusters.stratum]) @ totals
        factors = sparse.diags_array(strata.sums(clusters.factor))
        return centres, strata.matrix(clusters.factor) @ totals, factors

    def _between(self, first: Sparse, second: Sparse) -> Sparse:
        """The covariance of the totals in two (cluster, total) matrices."""
        from scipy import sparse

        centres, sums, factors = self._centring(first)
        other_centres, other_sums, _ = self._centring(second)
        squares = first.T @ (sparse.diags_array(self.clusters.factor) @ second)
        return squares + centres.T @ (factors @ other_centres - other_sums) - sums.T @ other_centres

    @cached_property
    def _cross(self) -> Sparse:
        """The common totals add ``slopes.T @ _cross``, and its transpose, to the covariance."""
        among = _product(self._between(self.common, self.common), self.slopes)
        return (self._between(self.common, self.totals) + among / 2).tocsr()

    @cached_property
    def _variances(self) -> Floats:
        own = self._variances_of(self.totals)
        if self.common is None or self.slopes is None:
            return own
        variances: Floats = own + 2 * self.slopes.multiply(self._cross).sum(axis=0)
        squares = self.clusters.factor @ self.totals.power(2)
        doubtful = np.flatnonzero(variances < _CANCELLED * squares)
        totals, slopes = self.totals.tocsc(), self.slopes.tocsc()
        common = self.common.tocsc()
        for start in range(0, len(doubtful), _DOMAINS_AT_ONCE):
            some = doubtful[start : start + _DOMAINS_AT_ONCE]
            variances[some] = self._variances_of(totals[:, some] + common @ slopes[:, some])
        return np.maximum(variances, 0)

    def diagonal(self) -> Floats:
        return self._variances.copy()

    def mapped(self, matrix: Sparse) -> Linearised:
        slopes = None if self.slopes is None else self.slopes @ matrix.T
        return replace(self, totals=self.totals @ matrix.T, slopes=slopes)

    def toarray(self) -> Floats:
        dense: Floats = self._between(self.totals, self.totals).toarray()
        if self.slopes is not None:
            added = _product(self.slopes.T, self._cross).toarray()
            dense += added + added.T
        return (dense + dense.T) / 2

    def factored(self) -> Factored:
        """The compact form, in which clusters that lie within one domain join the diagonal."""
        from scipy import sparse

        centres, sums, factors = self._centring(self.totals)
        scaled = sparse.csr_array(sparse.diags_array(np.sqrt(self.clusters.factor)) @ self.totals)
        crosses = np.diff(scaled.indptr) > 1
        common = [] if self.slopes is None else [self.slopes, self._cross]
        right = [scaled[crosses], factors @ centres - sums, -centres, *common[::-1]]
        return Factored(
            self.diagonal(),
            sparse.diags_array(scaled[~crosses].power(2).sum(axis=0), format="csr"),
            sparse.vstack([scaled[crosses], centres, sums, *common], format="csr"),
            sparse.vstack(right, format="csr"),
        )

    def with_common(self, shares: Floats, slopes: Floats) -> Linearised:
        """The covariance when each total gains its slope times a total with these `shares`."""
        from scipy import sparse

        column, row = sparse.csr_array(shares[:, None]), sparse.csr_array(slopes[None])
        if self.common is not None:
            column = sparse.hstack([self.common, column], format="csr")
            row = sparse.vstack([self.slopes, row], format="csr")
        return replace(self, common=column, slopes=row)

    def plus(self, slopes: Floats, other: Linearised) -> Linearised:
        """The covariance when each total gains its slope times the one total of the `other`."""
        shares = (
            other.totals if other.common is None else other.totals + other.common @ other.slopes
        )
        return self.with_common(shares.toarray()[:, 0], slopes)
