"""The stages of a sample: its strata, its primary sampling units (PSUs), and the units in those."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, one_of, option, warn
from ..data import Grouping, quotient, refuse_rows, weights_in

_LONELY_PSU_REMEDIES = ("error", "certainty", "centre", "average", "collapse")


def _sampling_fractions(
    table: pd.DataFrame, fpc: str, strata: Grouping, counts: Floats, *, is_second: bool = False
) -> Floats:
    argument, whole, parts = (
        ("ssu_fpc", "PSU", "second-stage units") if is_second else ("fpc", "stratum", "PSUs")
    )
    values = weights_in(table, fpc, argument)
    remedy = f"It is the {whole}'s number of {parts} in the population, or its sampling fraction."
    refuse_rows(table, values == 0, f"Column {fpc!r} is zero", remedy)
    common = np.zeros(len(strata))
    common[strata.codes] = values
    differs = strata.sums(np.abs(values / common[strata.codes] - 1) > 1e-9) > 0
    if differs.any() and strata.name == strata.WHOLE:
        raise InputError(
            f"Column {fpc!r} must be the same in every row, since the design has no strata.",
            remedy=f"{remedy} If there are strata, name them in {option('strata')}.",
        )
    if differs.any():
        raise InputError(f"Column {fpc!r} varies within {strata.describe(differs)}. {remedy}")
    if (common <= 1).all():
        return common
    if (common < counts).any():
        raise InputError(
            f"Column {fpc!r} is below the number of sampled {parts} for "
            f"{strata.describe(common < counts)}. {remedy} Use one of the two throughout."
        )
    return counts / common


def warn_of_contrary_weights(
    table: pd.DataFrame,
    options: dict[str, Any],
    weights: Floats,
    first: Stage,
    second: Stage | None,
) -> None:
    """Warns if the weights show another sampling fraction than `fpc` does.

    Weights may have been rescaled, and a stage that is not described makes them larger. So they
    contradict `fpc` only if they match its complement, or are far too large with no clusters.
    """
    layers = Grouping.of(table, options["strata"], "strata")
    counts, fraction = layers.sums(weights > 0), first.fraction[first.psu]
    has_all_stages = options["psu"] is None or options.get("ssu_fpc") is not None
    later = second.fraction[second.psu] if second is not None and has_all_stages else 1
    stated = layers.sums(fraction) / layers.sums(None)
    shown = quotient(counts, layers.sums(weights * later))
    differs = (np.abs(stated - shown) > 0.1) & (shown < 0.95)
    is_complement = np.abs(shown - (1 - stated)) < 0.05 * shown
    if not has_all_stages:  # Hardly any survey draws nearly all, but not all, PSUs of each stratum.
        is_complement |= (shown < 1 - stated) & (stated > 0.9) & (second is None)
    if differs.any() and (is_complement | (stated == 1)).all() and table[options["fpc"]].max() < 1:
        remedy = "If it is the correction 1 - n/N, give the fraction n/N in its place."
    else:
        differs &= (
            (options["psu"] is None) & (stated > 2 * shown) & (1 - stated < 0.8 * (1 - shown))
        )
        remedy = (
            "Give each stratum's number of PSUs in the population, or its sampling fraction. If "
            f"the units were drawn in clusters, name those in {option('psu')}."
        )
    if differs.any():
        where = "" if options["strata"] is None else f" in {layers.describe(differs)}"
        warn(
            f"Column {options['fpc']!r}, given as {option('fpc')}, disagrees with the weights"
            f"{where}: it gives a sampling fraction of {stated[differs][0]:.3g}, and column "
            f"{options['weight']!r} one of {shown[differs][0]:.3g}. The standard errors follow the "
            "first.",
            remedy=remedy,
        )


def _paired(lonely: Mask) -> Integers:
    """The stratum that each one joins. Those with one PSU pair off, and an odd one makes a trio."""
    joined, singles = np.arange(len(lonely)), np.flatnonzero(lonely)
    if len(singles) == 1:
        joined[singles] = singles - 1 if singles[0] else 1
    else:
        pair = np.minimum(np.arange(len(singles)) // 2, len(singles) // 2 - 1)
        joined[singles] = singles[2 * pair]
    return joined


def _nested(
    table: pd.DataFrame, outer: Integers, by: Any, argument: str
) -> tuple[Integers, Integers]:
    """Each row's cluster, and each cluster's `outer` group. Surveys number them afresh in each."""
    within = np.arange(len(table)) if by is None else Grouping.of(table, by, argument).codes
    keys, clusters = np.unique(outer * len(table) + within, return_inverse=True)
    return clusters, keys // len(table)


def _bessel(stratum: Integers) -> Floats:
    """For each cluster, n / (n - 1) of its stratum, or 1 if it is alone there."""
    counts = np.bincount(stratum)
    ratios: Floats = (counts / np.maximum(counts - 1, 1))[stratum]
    return ratios


@dataclass(frozen=True)
class Clusters:
    """Clusters within strata. A total's variance sums their totals' scaled squared deviations."""

    stratum: Integers  # each cluster's stratum
    factor: Floats  # multiplies each cluster's squared deviation
    is_uncentred: Mask  # for each stratum, whether deviations are from zero, and not from its mean

    def centred(self, values: Floats) -> Floats:
        """The clusters' deviations. The same map turns multipliers of those into ones of totals."""
        means = np.bincount(self.stratum, values) / np.bincount(self.stratum)
        deviations: Floats = values - np.where(self.is_uncentred, 0, means)[self.stratum]
        return deviations


@dataclass(frozen=True)
class Stage(Clusters):
    """One stage of sampling. At the second, the PSUs are the strata and their units the clusters.

    Clusters are taken as drawn with replacement, apart from the finite population correction.
    """

    psu: Integers  # each unit's cluster
    fraction: Floats  # for each cluster, the sampling fraction of its stratum
    unseen: Floats  # for each cluster, one less the sampling fraction of all stages together
    borrows: Mask  # for each stratum, whether it takes the others' average variance

    @classmethod
    def first(cls, table: pd.DataFrame, strata: Any, psu: Any, fpc: Any, lonely_psu: Any) -> Stage:
        one_of("lonely_psu", lonely_psu, _LONELY_PSU_REMEDIES)
        if isinstance(fpc, list | tuple):
            raise InputError(
                f"{option('fpc')} takes one column, which describes the first stage.",
                remedy=f"For two stages, keep the first in {option('psu')} and {option('fpc')}, "
                f"and give the second in {option('ssu')} and {option('ssu_fpc')}.",
            )
        layers = Grouping.of(table, strata, "strata")
        psus, stratum = _nested(table, layers.codes, psu, "psu")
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
                lonely = np.zeros(stratum.max() + 1, dtype=bool)
        centres, borrows = (lonely & (lonely_psu == each) for each in ("centre", "average"))
        factor = (1 - fraction) * _bessel(stratum)
        return cls(stratum, factor, centres, psus, fraction, 1 - fraction, borrows)

    def second(self, table: pd.DataFrame, options: dict[str, Any]) -> Stage:
        """The stage within these PSUs, which has the variance that their fpc takes away."""
        ssus, owner = _nested(table, self.psu, options.get("ssu"), "ssu")
        counts, fractions = np.bincount(owner).astype(float), np.zeros(len(self.stratum))
        parts = [
            Grouping.of(table, options[k]) for k in ("strata", "psu") if options[k] is not None
        ]
        named = Grouping.crossed([Grouping(_flat(each.labels), each.codes) for each in parts])
        if options.get("ssu_fpc") is not None:
            fractions = _sampling_fractions(
                table, options["ssu_fpc"], named, counts, is_second=True
            )
        lonely = (counts == 1) & (fractions < 1) & (self.fraction > 0)
        if lonely.any() and options["lonely_psu"] == "error":
            raise InputError(
                f"There is only one second-stage unit in {named.describe(lonely)}, so the variance "
                "within it cannot be estimated.",
                remedy=f"With {option('lonely_psu', 'certainty')}, or any remedy, it adds none.",
            )
        fraction, outer = fractions[owner], self.fraction[owner]
        factor, none = outer * (1 - fraction) * _bessel(owner), np.zeros(len(counts), dtype=bool)
        return Stage(owner, factor, none, ssus, fraction, 1 - outer * fraction, none)

    def opened(self, second: Stage) -> Stage:
        """The stage at which chance first enters, which decides a domain's degrees of freedom.

        A PSU that was sure to be drawn is really a stratum, whose second-stage units are its PSUs.
        """
        count, strata = len(self.stratum), len(self.borrows)
        unseen = np.empty(count)
        unseen[second.stratum] = second.unseen
        codes = np.where(self.fraction[self.psu] == 1, count + second.psu, self.psu)
        kept, psu = np.unique(codes, return_inverse=True)
        layers = np.append(self.stratum, strata + second.stratum)[kept]
        used, stratum = np.unique(layers, return_inverse=True)
        return Stage(
            stratum,
            np.append(self.factor, second.factor)[kept],
            np.append(self.is_uncentred, second.is_uncentred)[used],
            psu,
            np.append(self.fraction, second.fraction)[kept],
            np.append(unseen, second.unseen)[kept],
            np.append(self.borrows, second.borrows)[used],
        )

    @property
    def freedom(self) -> int:
        return len(self.stratum) - len(self.borrows)

    @property
    def inflation(self) -> float:
        """What the strata that borrow a variance multiply that of the whole sample by."""
        return len(self.borrows) / int(np.count_nonzero(~self.borrows))

    def expected_variance(
        self, share: Floats, psu: Integers, domains: Grouping, *, is_total: bool
    ) -> Floats:
        """What a domain's variance estimate is on average, if its PSUs' means have variance 1.

        The arguments have an entry for each PSU within each domain, with its `share` of the weight.
        """
        factor = (self.unseen * _bessel(self.stratum))[psu]
        factor *= LonelyRemedy(self, psu, domains).scale[domains.codes] ** 2
        stratum, count = self.stratum[psu], np.bincount(self.stratum)
        pairs, _ = domains.split_by(stratum)
        per_stratum = ~self.is_uncentred[stratum] / count[stratum]
        if is_total:  # A total's scores are not centred on its domain's mean.
            return domains.sums(factor * share**2 * (1 - per_stratum))
        centred = share - pairs.sums(share)[pairs.codes] * per_stratum
        own = domains.sums(factor * share**2 * (1 - per_stratum - 2 * centred))
        return own + domains.sums(share**2) * domains.sums(factor * share * centred)


def _flat(labels: pd.Index) -> pd.Index:
    """Crossed labels as tuples, so that they can be crossed again."""
    return labels.to_flat_index().rename(" by ".join(map(str, labels.names)))


class LonelyRemedy:
    """Applies "centre" or "average" to scores, each of which is in one `psu` and one domain.

    As in R's survey package, only the strata that a domain reaches count for it.
    """

    def __init__(self, stage: Stage, psu: Integers, domains: Grouping) -> None:
        self._domains = domains
        self.scale = np.ones(len(domains))  # multiplies each domain's standard error
        self._pull = np.zeros(len(psu))  # the share of its domain's total that each score loses
        if not len(psu) or not (stage.borrows.any() or stage.is_uncentred.any()):
            return
        pairs, owners = domains.split_by(stage.stratum[psu])
        reached = stage.stratum[psu][pairs.members()]
        lenders = owners.sums(~stage.borrows[reached])
        self.scale = np.sqrt(np.where(lenders > 0, owners.sums(None) / np.maximum(lenders, 1), 1))
        psus = owners.sums(np.bincount(stage.stratum)[reached].astype(float))
        shares = stage.is_uncentred[reached] / (psus[owners.codes] * pairs.sums(None))
        self._pull = shares[pairs.codes]

    def applied(self, scores: Floats) -> Floats:
        domains, codes = self._domains, self._domains.codes
        changed: Floats = self.scale[codes] * scores - self._pull * domains.sums(scores)[codes]
        return changed

    def transposed(self, multipliers: Floats) -> Floats:
        """Turns multipliers of the changed scores into multipliers of the scores themselves."""
        domains, codes = self._domains, self._domains.codes
        own: Floats = (
            self.scale[codes] * multipliers - domains.sums(self._pull * multipliers)[codes]
        )
        return own


class StageDeviations:
    """Turns scores into deviations, whose products add up to the covariance of a domain's totals.

    A variance is then a sum of squares, and keeps its digits near zero.
    """

    def __init__(self, clusters: Clusters, psu: Integers, domains: Grouping) -> None:
        self._remedy = LonelyRemedy(clusters, psu, domains) if isinstance(clusters, Stage) else None
        stratum, factor = clusters.stratum, clusters.factor
        count, strata = len(stratum), len(clusters.is_uncentred)
        # A cell is a domain within a PSU, and a pair is a domain within a stratum.
        cells, self._cell = np.unique(domains.codes * count + psu, return_inverse=True)
        cell_domain, cell_psu = np.divmod(cells, count)
        pairs, self._pair = np.unique(cell_domain * strata + stratum[cell_psu], return_inverse=True)
        pair_domain, pair_stratum = np.divmod(pairs, strata)
        self._divisor = np.where(clusters.is_uncentred, np.inf, np.bincount(stratum))[pair_stratum]
        # A PSU without the domain has a total of zero, and so deviates by the centre itself.
        whole = np.bincount(stratum, factor)[pair_stratum]
        absent = whole - np.bincount(self._pair, factor[cell_psu], len(pairs))
        is_filled = np.bincount(self._pair, minlength=len(pairs)) == self._divisor
        self._roots = np.sqrt(np.append(factor[cell_psu], absent * (absent > 1e-10 * whole)))
        self.domain = np.append(cell_domain, pair_domain)
        # Each domain loses a degree of freedom to its mean, or to each stratum that it fills.
        filled = np.bincount(pair_domain, is_filled, len(domains))
        self.freedom = np.bincount(cell_domain, minlength=len(domains)) - np.maximum(filled, 1)

    def of(self, scores: Floats) -> Floats:
        scores = scores if self._remedy is None else self._remedy.applied(scores)
        totals = np.bincount(self._cell, scores, len(self._pair))
        centres = np.bincount(self._pair, totals, len(self._divisor)) / self._divisor
        deviations: Floats = self._roots * np.append(totals - centres[self._pair], centres)
        return deviations
