"""Variances from strata and primary sampling units (PSUs), by Taylor linearisation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, Sparse, one_of, option
from ..data import Grouping, refuse_rows, weights_in

_LONELY_PSU_REMEDIES = ("error", "certainty", "centre", "average", "collapse")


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


def _sampling_fractions(table: pd.DataFrame, fpc: str, strata: Grouping, counts: Floats) -> Floats:
    values = weights_in(table, fpc, "fpc")
    remedy = "It is the stratum's number of PSUs in the population, or its sampling fraction."
    refuse_rows(table, values == 0, f"Column {fpc!r} is zero", remedy)
    common = np.zeros(len(strata))
    common[strata.codes] = values
    differs = strata.sums(np.abs(values / common[strata.codes] - 1) > 1e-9) > 0
    if differs.any():
        raise InputError(f"Column {fpc!r} varies within {strata.describe(differs)}. {remedy}")
    if (common <= 1).all():
        return common
    if (common < counts).any():
        raise InputError(
            f"Column {fpc!r} is below the number of sampled PSUs for "
            f"{strata.describe(common < counts)}. {remedy} Use one of the two throughout."
        )
    return counts / common


def _paired(lonely: Mask) -> Integers:
    """The stratum that each one joins. Those with one PSU pair off, and an odd one makes a trio."""
    joined, singles = np.arange(len(lonely)), np.flatnonzero(lonely)
    if len(singles) == 1:
        joined[singles] = singles - 1 if singles[0] else 1
    else:
        pair = np.minimum(np.arange(len(singles)) // 2, len(singles) // 2 - 1)
        joined[singles] = singles[2 * pair]
    return joined


@dataclass(frozen=True)
class FirstStage:
    """The strata and PSUs of a design. Later stages of sampling do not enter its variances.

    PSUs are taken as drawn with replacement, apart from the finite population correction.
    """

    psu: Integers  # each unit's PSU
    stratum: Integers  # each PSU's stratum
    fraction: Floats  # for each PSU, the sampling fraction of its stratum
    factor: Floats  # multiplies each PSU's squared deviation
    uses_grand_mean: Mask  # for each stratum, whether it is centred on the mean of all PSUs

    @classmethod
    def read(
        cls, table: pd.DataFrame, strata: Any, psu: Any, fpc: Any, lonely_psu: Any
    ) -> FirstStage:
        one_of("lonely_psu", lonely_psu, _LONELY_PSU_REMEDIES)
        layers = Grouping.of(table, strata, "strata")
        within = np.arange(len(table)) if psu is None else Grouping.of(table, psu, "psu").codes
        # Surveys number their PSUs afresh in each stratum.
        keys, psus = np.unique(layers.codes * len(table) + within, return_inverse=True)
        stratum = keys // len(table)
        counts = np.bincount(stratum).astype(float)
        fractions = np.zeros(len(counts))
        if fpc is not None:
            fractions = _sampling_fractions(table, fpc, layers, counts)
        fraction, lonely = fractions[stratum], (counts == 1) & (fractions < 1)
        if lonely.any():
            if len(stratum) == 1 or (lonely.all() and lonely_psu == "average"):
                raise InputError(
                    "No stratum has two PSUs, so no variance can be estimated.",
                    remedy=f"Check {option('psu')} and {option('strata')}, or join strata with "
                    f"{option('lonely_psu', 'collapse')}.",
                )
            if lonely_psu == "error":
                raise InputError(
                    f"There is only one PSU in {layers.describe(lonely)}, so its variance cannot "
                    "be estimated.",
                    remedy=f"Choose a remedy with {option('lonely_psu')}: 'certainty' if the PSU "
                    "was sure to be drawn, 'centre' to measure it from the mean of all PSUs, "
                    "'average' to give it the other strata's average variance, or 'collapse' to "
                    "join strata.",
                )
            if lonely_psu == "collapse":
                stratum = np.unique(_paired(lonely), return_inverse=True)[1][stratum]
                counts = np.bincount(stratum).astype(float)
                lonely = np.zeros(len(counts), dtype=bool)
        factor = (1 - fraction) * (counts / np.maximum(counts - 1, 1))[stratum]
        if lonely_psu == "average":
            factor *= len(counts) / np.count_nonzero(~lonely)
        return cls(psus, stratum, fraction, factor, lonely & (lonely_psu == "centre"))

    @property
    def freedom(self) -> int:
        return len(self.stratum) - len(self.uses_grand_mean)

    def uncentred(self, multipliers: Floats) -> Floats:
        """Turns multipliers of the PSUs' deviations into multipliers of their totals."""
        sums = np.bincount(self.stratum, multipliers)
        own = np.where(self.uses_grand_mean, 0, sums / np.bincount(self.stratum))
        grand = sums[self.uses_grand_mean].sum() / len(self.stratum)
        result: Floats = multipliers - own[self.stratum] - grand
        return result

    def expected_variance(
        self, share: Floats, psu: Integers, domains: Grouping, *, is_total: bool
    ) -> Floats:
        """What a domain's variance estimate is on average, if its PSUs' means have variance 1.

        The arguments have an entry for each PSU within each domain, with its `share` of the weight.
        """
        factor, count = self.factor[psu], np.bincount(self.stratum)
        pairs, _ = domains.split_by(self.stratum[psu])
        per_stratum = ~self.uses_grand_mean[self.stratum[psu]] / count[self.stratum[psu]]
        if is_total:  # A total's scores are not centred on its domain's mean.
            return domains.sums(factor * share**2 * (1 - per_stratum))
        centred = share - pairs.sums(share)[pairs.codes] * per_stratum
        own = domains.sums(factor * share**2 * (1 - per_stratum - 2 * centred))
        return own + domains.sums(share**2) * domains.sums(factor * share * centred)

    def covariance_of(self, scores: Floats, units: Integers, domains: Grouping) -> Linearised:
        """The covariance of the domains' totals of `scores`. Units not in `units` count as zero."""
        from scipy import sparse

        shape = len(self.stratum), len(domains)
        return Linearised(self, sparse.csr_array((scores, (self.psu[units], domains.codes)), shape))


class StageDeviations:
    """Turns scores into deviations, whose products add up to the covariance of a domain's totals.

    A variance is then a sum of squares, and keeps its digits near zero.
    """

    def __init__(self, stage: FirstStage, psu: Integers, domains: Grouping) -> None:
        count, strata = len(stage.stratum), len(stage.uses_grand_mean)
        # A cell is a domain within a PSU, and a pair is a domain within a stratum.
        cells, self._cell = np.unique(domains.codes * count + psu, return_inverse=True)
        self._cell_domain, cell_psu = np.divmod(cells, count)
        # The strata that are centred on the mean of all PSUs act as one more stratum.
        stratum = np.where(stage.uses_grand_mean[stage.stratum], strata, stage.stratum)
        centred_domains = np.arange(len(domains) if stage.uses_grand_mean.any() else 0)
        always = centred_domains * (strata + 1) + strata
        keys = np.append(self._cell_domain * (strata + 1) + stratum[cell_psu], always)
        pairs, pair = np.unique(keys, return_inverse=True)
        self._pair, self._domains = pair[: len(cells)], len(domains)
        self._pair_domain, pair_stratum = np.divmod(pairs, strata + 1)
        self._is_grand = pair_stratum == strata
        self._divisor = np.where(self._is_grand, count, np.bincount(stratum)[pair_stratum])
        # A PSU without the domain has a total of zero, and so deviates by the centre itself.
        whole = np.bincount(stratum, stage.factor)[pair_stratum]
        absent = whole - np.bincount(self._pair, stage.factor[cell_psu], len(pairs))
        is_filled = np.bincount(self._pair, minlength=len(pairs)) == self._divisor
        self._roots = np.sqrt(np.append(stage.factor[cell_psu], absent * (absent > 1e-10 * whole)))
        self.domain = np.append(self._cell_domain, self._pair_domain)
        # Each domain loses a degree of freedom to its mean, or to each stratum that it fills.
        filled = np.bincount(self._pair_domain, is_filled, len(domains))
        psus = np.bincount(self._cell_domain, minlength=len(domains))
        self.freedom = psus - np.maximum(filled, 1)

    def of(self, scores: Floats) -> Floats:
        totals = np.bincount(self._cell, scores, len(self._pair))
        sums = np.bincount(self._pair, totals, len(self._divisor))
        if self._is_grand.any():
            sums[self._is_grand] = np.bincount(self._cell_domain, totals, self._domains)
        centres = sums / self._divisor
        deviations: Floats = self._roots * np.append(totals - centres[self._pair], centres)
        return deviations


@dataclass(frozen=True)
class Linearised:
    """The covariance of some totals, from each PSU's share of them."""

    stage: FirstStage
    totals: Sparse  # (PSU, domain)

    def diagonal(self) -> Floats:
        entries, count = self.totals.tocoo(), self.totals.shape[1]
        domains = Grouping.numbered(entries.col.astype(np.intp), count)
        deviations = StageDeviations(self.stage, entries.row, domains)
        return np.bincount(deviations.domain, deviations.of(entries.data) ** 2, count).astype(float)

    def mapped(self, matrix: Sparse) -> Linearised:
        return Linearised(self.stage, self.totals @ matrix.T)

    def _centring(self) -> tuple[Sparse, Sparse, Sparse]:
        """Returns each stratum's centre, and the sums of its PSUs' scaled totals and factors."""
        from scipy import sparse

        stage, totals = self.stage, self.totals
        strata = Grouping.numbered(stage.stratum, len(stage.uses_grand_mean))
        shares = ~stage.uses_grand_mean / np.bincount(stage.stratum)
        centres = strata.matrix(shares[stage.stratum]) @ totals
        if stage.uses_grand_mean.any():
            chosen = sparse.csr_array(stage.uses_grand_mean[:, None].astype(float))
            centres = centres + chosen @ sparse.csr_array(totals.mean(axis=0)[None])
        factors = sparse.diags_array(strata.sums(stage.factor))
        return centres, strata.matrix(stage.factor) @ totals, factors

    def toarray(self) -> Floats:
        from scipy import sparse

        centres, sums, factors = self._centring()
        cross = sums.T @ centres
        squares = self.totals.T @ sparse.diags_array(self.stage.factor) @ self.totals
        squares += centres.T @ factors @ centres
        dense: Floats = (squares - cross - cross.T).toarray()
        return dense

    def factored(self) -> Factored:
        """The compact form, in which PSUs that lie within one domain join the diagonal."""
        from scipy import sparse

        centres, sums, factors = self._centring()
        scaled = sparse.csr_array(sparse.diags_array(np.sqrt(self.stage.factor)) @ self.totals)
        crosses = np.diff(scaled.indptr) > 1
        return Factored(
            self.diagonal(),
            sparse.diags_array(scaled[~crosses].power(2).sum(axis=0), format="csr"),
            sparse.vstack([scaled[crosses], centres, sums], format="csr"),
            sparse.vstack([scaled[crosses], factors @ centres - sums, -centres], format="csr"),
        )

    def plus(self, slopes: Floats, other: Linearised) -> Factored:
        """The covariance when each total gains its slope times the one total of the `other`.

        That total may involve every PSU, so it is kept as two more rows of the compact form.
        """
        from scipy import sparse

        stage, totals = self.stage, other.totals.toarray()[:, 0]
        deviations = totals - other._centring()[0].toarray()[stage.stratum, 0]
        multipliers = stage.uncentred(stage.factor * deviations)
        cross, variance = multipliers @ self.totals, multipliers @ totals
        own, further = self.factored(), cross + variance * slopes
        return Factored(
            np.maximum(own.variances + slopes * (cross + further), 0),
            own.base,
            sparse.vstack([own.left, sparse.csr_array(np.array([slopes, further]))], format="csr"),
            sparse.vstack([own.right, sparse.csr_array(np.array([cross, slopes]))], format="csr"),
        )
