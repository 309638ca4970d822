"""What is known of the sample behind each direct estimate, and of what it measures.

A design knows both. A published table gives at most the number of respondents, and the rest is
worked out from its estimates and standard errors.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, option
from ..data import Grouping, name_rows, numbers_in, quotient, refuse_rows, weights_in
from ._dispersion import (
    BINOMIAL,
    CONSTANT,
    GAMMA,
    POISSON,
    Dispersions,
    Evidence,
    VarianceFunction,
    informative,
    pool,
)
from ._facts import SampleFacts
from ._linearisation import FirstStage
from ._replication import Replicates

# Weights, clusters and replicates leave a published error far fewer degrees of freedom than it has
# respondents. Unknown respondents are taken to be many, so that precision alone decides.
_RESPONDENTS_PER_FREEDOM, _MANY = 3, 1000
# No outcome from 0 to 1 varies more than a yes or no does, so the design effect of a share is near
# one or above it. That of a mean age or score, were it read as a percentage, is far below.
_LEAST_DESIGN_EFFECT, _LARGEST_DESIGN_EFFECT = 0.7, 30
_MOST_STRAYS = 0.1  # if no more estimates than this are outside 0 to 1, the rest look like shares
_PERCENT = r"(?i:percent|(?<![a-z])pct|pct$|%)|\dPE$"  # the last is the US Census Bureau's
UNKNOWN_MEASURE = "unknown measure"  # the code of a refusal to guess what the estimates are
_LARGEST_LOSS = 0.05  # an amount's negative values, such as losses, may be this share of its sum


@dataclass(frozen=True)
class Measure:
    """The kind of quantity that was estimated, which decides how its variance follows it."""

    description: str
    function: VarianceFunction
    link: str
    unit: float = 1  # the value that stands for a share of one


MEASURES = {
    "share": Measure("shares", BINOMIAL, "logit"),
    "percentage": Measure("percentages", BINOMIAL, "logit", 100),
    "amount": Measure("positive amounts", GAMMA, "log"),
    "rate": Measure("rates or amounts, of which some are zero", POISSON, "log"),
    "total": Measure("totals that cannot be negative", POISSON, "log"),
    "signed": Measure("values that can be negative", CONSTANT, "identity"),
}


def measure_of_respondents(y: Floats, x: Floats | None, estimates: Floats) -> str:
    """The measure of the total of `y`, or of its ratio to that of `x`."""
    estimates = estimates[~np.isnan(estimates)]
    if (estimates < 0).any() or -y[y < 0].sum() > _LARGEST_LOSS * y[y > 0].sum():
        return "signed"
    if x is None:
        return "total"
    if np.all((y >= 0) & (y <= x)):
        return "share"
    if np.all((y == 0) | (y == 100 * x)):
        return "percentage"
    return "amount" if (estimates > 0).all() else "rate"


def sample_sizes(
    errors: FirstStage | Replicates,
    units: Integers,
    weights: Floats,
    x: Floats | None,
    domains: Grouping,
    psu: Integers,
    unseen: Floats,
    measure: str,
) -> pd.DataFrame:
    """How large each domain's sample is, and how well it can estimate its own variance.

    Arrays have an entry for each of the design's `units`. `x` is the denominator, which a total
    lacks, and `unseen` is the finite population correction.
    """
    weights = weights if x is None else weights * np.abs(x)
    cells, owners = domains.split_by(psu)
    member, whole, squares = cells.members(), domains.sums(weights), domains.sums(weights**2)
    share = np.nan_to_num(quotient(cells.sums(weights), whole[owners.codes]))
    concentration, remaining = owners.sums(share**2), owners.sums(share**2 * unseen[member])
    is_enumerated = (remaining == 0) & (whole > 0)
    remaining = np.where(is_enumerated, concentration, remaining)
    # Unequal PSUs leave fewer degrees of freedom than their number, as Satterthwaite showed.
    freedom = quotient(concentration**2, owners.sums(share**4))
    if x is None:
        size = quotient(np.ones(len(whole)) if measure == "signed" else whole, squares)
        kept = 1.0 - is_enumerated
    else:
        size = quotient(whole**2, squares)
        if isinstance(errors, FirstStage):
            expected = errors.expected_variance(share, psu[member], owners)
        else:
            expected = errors.expected_variance(np.abs(x), units, share, cells, owners)
        kept = quotient(expected, remaining)
        freedom *= 1 - 1 / np.maximum(owners.sums(share > 0), 1)
    columns = {
        "size": size * quotient(concentration, remaining),
        "kept": np.where(kept > 1e-6, kept, 0),
        "freedom": np.minimum(freedom, errors.freedom),
        "take": quotient(concentration * whole**2, squares),
        "enumerated": is_enumerated.astype(float),
    }
    return pd.DataFrame(columns, index=domains.labels)


@dataclass(frozen=True, eq=False)
class DesignSamples:
    """What `from_direct` tells a model through its option `n`.

    `table` is indexed like the estimates, or is None if their variances are to be taken as given.
    It has the fields of `Evidence`, the respondents per PSU as `take`, and `enumerated`. If totals
    were made from means, it has the design's own as `total`, with their `total_variance`.
    """

    measure: str | None  # None if the estimates were published, with replicates
    table: pd.DataFrame | None
    facts: SampleFacts | None = None

    def __str__(self) -> str:
        return "" if self.table is None else "from the design"


def _as_a_share(value: Floats, variance: Floats, n: Floats) -> float:
    """The design effect that the errors imply if the values are shares, or NaN if none does."""
    usable = (value > 0) & (value < 1) & (variance > 0) & (n > 1)
    spread = np.sum((n * value * (1 - value))[usable])
    return float(np.sum((n**2 * variance)[usable]) / spread) if spread else np.nan


def _measure_of_table(
    table: pd.DataFrame,
    outcome: str,
    value: Floats,
    variance: Floats,
    n: Floats,
    is_total: bool,
    sets_link: bool,
) -> tuple[str, str]:
    """The measure that published estimates seem to have, and the reason.

    Doubt is refused where the measure `sets_link`. Otherwise it only shapes the variances.
    """
    seen = value[~np.isnan(value)]
    strays, effect = (value < 0) | (value > 1), _as_a_share(value, variance, n)
    in_percent = _as_a_share(value / 100, variance / 100**2, n)
    is_percentage = _LEAST_DESIGN_EFFECT <= in_percent <= _LARGEST_DESIGN_EFFECT
    is_small_percentage = is_percentage and effect > _LARGEST_DESIGN_EFFECT
    is_mostly_share = strays.sum() <= max(_MOST_STRAYS * len(seen), len(seen) >= 5)
    varies_as_share = effect >= _LEAST_DESIGN_EFFECT or (np.isnan(effect) and sets_link)
    is_other = is_total or is_small_percentage
    if strays.any() and is_mostly_share and varies_as_share and not is_other:
        raise InputError(
            f"Column {outcome!r} looks like a share, but is outside 0 to 1 for "
            f"{name_rows(table, strays)}.",
            remedy=f"Correct those values. If it is no share, say {option('family', 'poisson')} "
            f"for a rate, {option('family', 'gamma')} for an amount, or "
            f"{option('family', 'normal')} with {option('link', 'identity')}.",
            code=UNKNOWN_MEASURE,
        )
    # A mean of values that cannot be negative is at least as large as its standard error.
    if seen.min() < 0 or np.sum((variance > 4 * value**2) & (value > 0)) > _MOST_STRAYS * len(seen):
        return "signed", "since some are negative or far below their standard errors"
    if is_total:
        return "total", "since none is negative"
    amount = "amount" if seen.min() > 0 else "rate"
    if seen.max() > 100:
        return amount, "since some are over 100"
    is_named_so = re.search(_PERCENT, outcome) is not None
    if seen.max() <= 1 and not is_small_percentage:
        return "share", "since they lie between 0 and 1"
    if is_named_so:
        return "percentage", "as its name says"
    if np.isnan(in_percent) and not sets_link:
        return amount, "or perhaps percentages, whose variances are nearly the same"
    if np.isnan(in_percent):
        raise InputError(
            f"Column {outcome!r} lies between 0 and 100, so it may hold percentages or amounts.",
            remedy=f"Name the column of respondents in {option('n')}, which tells them apart. Or "
            f"divide percentages and their errors by 100, or say {option('family', 'gamma')} for "
            f"amounts, or name the {option('link')}.",
            code=UNKNOWN_MEASURE,
        )
    if is_percentage:
        return "percentage", f"since as such they have a design effect of {in_percent:.2g}"
    return amount, f"since as percentages they would have a design effect of {in_percent:.2g}"


@dataclass(frozen=True)
class Samples:
    """The samples behind one outcome's estimates. Its arrays have a row for each area."""

    outcome: str
    value: Floats  # a mean, or a total over its size
    measure: Measure
    reason: str  # why it is that measure
    evidence: Evidence | None  # None if the variances are taken as given
    enumerated: Mask
    respondents: Floats | None  # if a published table counts them

    @classmethod
    def read(
        cls,
        table: pd.DataFrame,
        outcome: str,
        direct: Floats,
        variance: Floats,
        *,
        n: Any,
        size: str | None,
        is_total: bool,
        pools: bool,
        sets_link: bool,
        measure: str | None = None,
    ) -> Samples:
        """`n` is a column, a `DesignSamples` or None. A family may imply `measure`."""
        sampled, ones = ~np.isnan(direct), np.ones(len(table))
        population = None if size is None else weights_in(table, size, "size")
        # The model itself refuses a total whose size is zero.
        divisor = population + (population == 0) if is_total and population is not None else ones
        value, variance = direct / divisor, variance / divisor**2
        design, known = n if isinstance(n, DesignSamples) else None, None
        if design is not None and design.table is not None:
            known = design.table.reindex(table.index)
        counts = np.full(len(table), np.nan)
        if design is None and n is not None:
            counts = np.where(sampled, numbers_in(table, n, "n"), np.nan)
            refuse_rows(
                table,
                sampled & ~((counts >= 1) & np.isfinite(counts)),
                f"Column {n!r} is missing or under 1 beside a direct estimate",
                "Give the number of respondents, or make the estimate missing.",
            )
        if design is not None and design.measure is not None:
            measure, reason = design.measure, "as the respondents' values show"
        elif measure is None:
            measure, reason = _measure_of_table(
                table, outcome, value, variance, counts, is_total, sets_link
            )
        else:
            measure, reason = "total" if is_total else measure, "as the family implies"
        kind = MEASURES[measure]
        value, variance = value / kind.unit, variance / kind.unit**2
        # A total's size is its population over its weights, and for a signed one its square.
        scaling = divisor ** (2 if measure == "signed" else 1)
        if known is not None and "total" in known:
            scaling = ones

        if known is not None and "size" in known:
            sizes, kept, freedom, take, whole = (
                known[name].to_numpy(float)
                for name in ("size", "kept", "freedom", "take", "enumerated")
            )
            evidence = Evidence(value, variance, sizes * scaling, kept, freedom, [np.log(take)])
            return cls(outcome, direct / divisor, kind, reason, evidence, whole == 1, None)

        has_sizes = design is None and n is not None
        freedom = (counts - 1) / _RESPONDENTS_PER_FREEDOM if has_sizes else _MANY * ones
        if known is not None:
            freedom = known["freedom"].to_numpy(float)
        # An error of zero beside a value that could vary comes from one PSU, or was controlled.
        kept = np.where((variance == 0) & (kind.function.at(value) > 0), 0.0, 1.0)
        # The respondents of an unplanned domain rise and fall with the error of its total.
        sizes, trends = counts, []
        if is_total or not has_sizes:
            sizes = scaling
            trends = [] if population is None else [np.log(np.maximum(population, 1e-300))]
        whole = (variance == 0) & (counts >= (np.inf if population is None else population))
        hides_clusters = has_sizes and (population is not None or not is_total)
        is_sized = has_sizes or is_total
        evidence = Evidence(value, variance, sizes, kept, freedom, trends, hides_clusters, is_sized)
        return cls(
            outcome,
            direct / divisor,
            kind,
            reason,
            evidence if pools else None,
            whole,
            counts if has_sizes else None,
        )

    def pooled(self, sampled: Mask, covariates: Floats, *, is_linear: bool) -> Dispersions:
        """Pools over the `sampled` areas, whose `covariates` are given. Other rows are NaN."""
        assert self.evidence is not None
        evidence = self.evidence.of(sampled)
        self._require_evidence(evidence)
        found = pool(evidence, self.measure.function, covariates, is_linear=is_linear)

        def placed(values: Floats) -> Floats:
            whole = np.full(len(sampled), np.nan)
            whole[sampled] = values
            return whole

        unit = self.measure.unit
        return Dispersions(
            found.pooled,
            placed(found.own_share),
            placed(found.variance * unit**2),
            placed(found.typical * unit),
        )

    def _require_evidence(self, evidence: Evidence) -> None:
        sizes = f"name a family and give each area's effective size in {option('effective_n')}"
        if not self.measure.function.at(evidence.value).any() and np.ptp(evidence.value) == 0:
            raise InputError(
                f"Every direct estimate of {self.outcome!r} is "
                f"{evidence.value[0] * self.measure.unit:g}, so the survey says nothing of how the "
                "areas differ, or of its own sampling errors.",
                remedy=f"Publish that figure for all areas together. For upper limits, {sizes}.",
            )
        tells = informative(evidence)
        if not np.any(
            tells & (evidence.variance > 0) & (self.measure.function.at(evidence.value) > 0)
        ):
            cause = "In every area the standard error is zero or missing"
            if not (evidence.freedom > 0).any():
                cause = "Every area has one PSU or one respondent"
            raise InputError(
                f"{cause}, so sampling error cannot be told from real differences between areas.",
                remedy=f"Join areas until some have two PSUs whose values differ, or {sizes}.",
            )
