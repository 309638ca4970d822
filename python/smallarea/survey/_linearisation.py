"""Variances from strata and primary sampling units, by Taylor linearisation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, Sparse, one_of
from ..data import Grouping, refuse_rows, weights_in
from ._factored import Factored

_REMEDIES = ("error", "certainty", "centre", "average", "collapse")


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
    """The stratum that each joins: the lonely ones in twos, and an odd one with the last two."""
    joined, singles = np.arange(len(lonely)), np.flatnonzero(lonely)
    if len(singles) == 1:
        joined[singles] = singles - 1 if singles[0] else 1
    else:
        joined[singles] = singles[
            np.minimum(np.arange(len(singles)) // 2, len(singles) // 2 - 1) * 2
        ]
    return joined


@dataclass(frozen=True)
class Stages:
    """Only the first stage counts: PSUs are taken as drawn with replacement, but for the fpc."""

    psu: Integers  # of each unit
    stratum: Integers  # of each PSU
    fraction: Floats  # of each PSU's stratum that was sampled
    factor: Floats  # of each PSU's squared deviation
    uses_grand_mean: Mask  # by stratum

    @classmethod
    def read(cls, table: pd.DataFrame, strata: Any, psu: Any, fpc: Any, lonely_psu: Any) -> Stages:
        one_of("lonely_psu", lonely_psu, _REMEDIES)
        layers = Grouping.of(table, strata, "strata")
        within = np.arange(len(table)) if psu is None else Grouping.of(table, psu, "psu").codes
        # Surveys number their PSUs afresh in each stratum.
        keys, psus = np.unique(layers.codes * len(table) + within, return_inverse=True)
        stratum = keys // len(table)
        counts = np.bincount(stratum).astype(float)
        fractions = 0 * counts if fpc is None else _sampling_fractions(table, fpc, layers, counts)
        fraction, lonely = fractions[stratum], (counts == 1) & (fractions < 1)
        if lonely.any():
            if len(stratum) == 1 or (lonely.all() and lonely_psu == "average"):
                raise InputError(
                    "No stratum has two PSUs, so no variance can be estimated. Check psu= and "
                    "strata=, or join strata with lonely_psu='collapse'."
                )
            if lonely_psu == "error":
                raise InputError(
                    f"There is only one PSU in {layers.describe(lonely)}, so its variance cannot "
                    "be estimated. Choose a remedy with lonely_psu=: 'certainty' if the PSU was "
                    "sure to be drawn, 'centre' to measure it from the mean of all PSUs, "
                    "'average' to give it the other strata's average variance, or 'collapse' to "
                    "join strata."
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

    def covariance_of(self, scores: Floats, units: Integers, domains: Grouping) -> Linearised:
        """`scores` and `domains` describe those `units`; the others stay in the design as zeros."""
        from scipy import sparse

        shape = len(self.stratum), len(domains)
        return Linearised(self, sparse.csr_array((scores, (self.psu[units], domains.codes)), shape))


class StageDeviations:
    """Turns scores into deviations, whose products add up to the covariance of a domain's totals.

    A variance is then a sum of squares, and keeps its digits near zero.
    """

    def __init__(self, stages: Stages, psu: Integers, domains: Grouping) -> None:
        count, strata = len(stages.stratum), len(stages.uses_grand_mean)
        cells, self._cell = np.unique(domains.codes * count + psu, return_inverse=True)
        self._cell_domain, cell_psu = np.divmod(cells, count)
        # The strata that are centred on the mean of all PSUs act as one more.
        stratum = np.where(stages.uses_grand_mean[stages.stratum], strata, stages.stratum)
        always = np.arange(len(domains) * stages.uses_grand_mean.any()) * (strata + 1) + strata
        keys = np.append(self._cell_domain * (strata + 1) + stratum[cell_psu], always)
        pairs, pair = np.unique(keys, return_inverse=True)
        self._pair, self._domains = pair[: len(cells)], len(domains)
        self._pair_domain, pair_stratum = np.divmod(pairs, strata + 1)
        self._is_grand = pair_stratum == strata
        self._divisor = np.where(self._is_grand, count, np.bincount(stratum)[pair_stratum])
        # A PSU without the domain has a total of zero, and so deviates by the centre itself.
        whole = np.bincount(stratum, stages.factor)[pair_stratum]
        absent = whole - np.bincount(self._pair, stages.factor[cell_psu], len(pairs))
        is_filled = np.bincount(self._pair, minlength=len(pairs)) == self._divisor
        self._roots = np.sqrt(np.append(stages.factor[cell_psu], absent * (absent > 1e-10 * whole)))
        self.domain = np.append(self._cell_domain, self._pair_domain)
        # Each domain loses a degree of freedom to its mean, or to each stratum that it fills.
        filled = np.bincount(self._pair_domain, is_filled, len(domains))
        self.freedom = np.bincount(self._cell_domain, minlength=len(domains)) - np.maximum(
            filled, 1
        )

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

    stages: Stages
    totals: Sparse  # (PSU, domain)

    def diagonal(self) -> Floats:
        entries, count = self.totals.tocoo(), self.totals.shape[1]
        domains = Grouping(pd.RangeIndex(count), entries.col.astype(np.intp))
        deviations = StageDeviations(self.stages, entries.row, domains)
        return np.bincount(deviations.domain, deviations.of(entries.data) ** 2, count).astype(float)

    def mapped(self, matrix: Sparse) -> Linearised:
        return Linearised(self.stages, self.totals @ matrix.T)

    def _centring(self) -> tuple[Sparse, Sparse, Sparse]:
        """By stratum: the centre of its PSUs, and the sums of their scaled totals and factors."""
        from scipy import sparse

        stages, totals = self.stages, self.totals
        strata = Grouping(pd.RangeIndex(len(stages.uses_grand_mean)), stages.stratum)
        shares = ~stages.uses_grand_mean / np.bincount(stages.stratum)
        centres = strata.matrix(shares[stages.stratum]) @ totals
        if stages.uses_grand_mean.any():
            chosen = sparse.csr_array(stages.uses_grand_mean[:, None].astype(float))
            centres = centres + chosen @ sparse.csr_array(totals.mean(axis=0)[None])
        factors = sparse.diags_array(strata.sums(stages.factor))
        return centres, strata.matrix(stages.factor) @ totals, factors

    def toarray(self) -> Floats:
        from scipy import sparse

        centres, sums, factors = self._centring()
        cross = sums.T @ centres
        squares = self.totals.T @ sparse.diags_array(self.stages.factor) @ self.totals
        squares += centres.T @ factors @ centres
        dense: Floats = (squares - cross - cross.T).toarray()
        return dense

    def factored(self) -> Factored:
        """PSUs within one domain, and so all single units, are summed into the diagonal."""
        from scipy import sparse

        centres, sums, factors = self._centring()
        scaled = sparse.csr_array(sparse.diags_array(np.sqrt(self.stages.factor)) @ self.totals)
        crosses = np.diff(scaled.indptr) > 1
        return Factored(
            self.diagonal(),
            sparse.diags_array(scaled[~crosses].power(2).sum(axis=0), format="csr"),
            sparse.vstack([scaled[crosses], centres, sums], format="csr"),
            sparse.vstack([scaled[crosses], factors @ centres - sums, -centres], format="csr"),
        )
