"""What is known of the sample behind each direct estimate, and of what it measures.

A design knows both. A published table gives at most the number of respondents, and the rest is
worked out from its estimates and standard errors.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, option, warn
from ..data import Grouping, numbers_in, quotient, refuse_rows, weights_in
from ._dispersion import (
    MANY,
    Dispersions,
    Evidence,
    informative,
    pool,
)
from ._facts import SampleFacts
from ._measures import MEASURES, Measure, measure_of_respondents, measure_of_table
from ._replication import Replicates
from ._stages import Stage

if TYPE_CHECKING:
    from ._design import Design

# Weights, clusters and replicates leave a published error far fewer degrees of freedom than it has
# respondents.
_RESPONDENTS_PER_FREEDOM = 3


def _sample_sizes(
    errors: Stage | Replicates,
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
    is_self = domains.sums(~np.isclose(weights, 1) & (weights > 0)) == 0
    # This is the sampling fraction of a typical person.
    usual = np.fmin(quotient(weights.sum(), np.sum(weights**2)), 1)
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
    else:
        size = quotient(whole**2, squares)
        freedom *= 1 - 1 / np.maximum(owners.sums(share > 0), 1)
    expected = remaining
    if isinstance(errors, Stage):
        expected = errors.expected_variance(share, psu[member], owners, is_total=x is None)
    elif x is not None:
        expected = errors.expected_variance(np.abs(x), units, share, cells, owners)
    kept = quotient(expected, remaining)
    # Respondents who stand only for themselves say little of an area's other people.
    if x is not None:
        size = np.where(is_self & (expected == 0) & ~is_enumerated, size * usual, size)
    columns = {
        "size": size * quotient(concentration, remaining),
        "kept": np.where(kept > 1e-6, kept, 0),
        "freedom": np.minimum(freedom, errors.freedom),
        "take": quotient(concentration * whole**2, squares),
        "evenness": 1 if x is None else quotient(whole**2, squares * domains.sums(weights > 0)),
        "enumerated": is_enumerated.astype(float),
    }
    return pd.DataFrame(columns, index=domains.labels)


@dataclass(frozen=True, eq=False)
class DesignSamples:
    """What `from_direct` tells a model through its option `n`.

    `table` is indexed like the estimates, or is None if their variances are to be taken as given.
    It has the fields of `Evidence`, the respondents per PSU as `take`, Kish's size over the
    respondents as `evenness`, and `enumerated`. If totals were made from means, it has the design's
    own as `total`, with their `total_variance`. Quantiles have a `correction`, which multiplies
    their variances before those are pooled.
    """

    measure: str | None  # None if the estimates were published, with replicates
    table: pd.DataFrame | None
    facts: SampleFacts | None = None
    of_quantiles: bool = False
    design: str = ""  # These are the design's options, in words.

    def __str__(self) -> str:
        return "" if self.table is None else "from the design"


def _is_in_census(design: Design, units: Integers, domains: Grouping) -> Mask:
    """Marks the `units` of strata that were taken whole, unless their domain may have others.

    A domain whose respondents all come from such strata may still have unsampled people, if
    the other strata cut across the domains.
    """
    stage = design._sampling
    assert isinstance(stage, Stage)
    strata = Grouping.numbered(stage.stratum[stage.psu])
    is_partial, own = np.ones(len(design._table), dtype=bool), strata.take(units)
    if design._options["fpc"] is not None:
        is_partial[units] = ~np.isclose(design._weights[units], 1) | (
            design._clusters(units)[1] < 1
        )
    is_whole, crosses = strata.sums(is_partial) == 0, own.straddles(domains)
    is_open = (crosses & ~is_whole).any() and (crosses & is_whole).any()
    has_others = domains.sums(~is_whole[own.codes]) > 0
    marked: Mask = is_whole[own.codes] & (has_others[domains.codes] | (not is_open))
    return marked


def options_in_words(options: Mapping[str, Any]) -> str:
    """Lists those that are set, in full, since a record must be enough to repeat the work."""
    plain = {
        name: each.tolist() if hasattr(each, "tolist") else each for name, each in options.items()
    }
    return ", ".join(f"{name} = {each!r}" for name, each in plain.items() if each is not None)


def design_in_words(source: Any) -> str:
    """The whole design behind a model's argument, or nothing if it has none."""
    from ._design import Design

    if not isinstance(source, Design):
        return source.design if isinstance(source, DesignSamples) else ""
    unused = "replicate_centre" if source._options["replicates"] is None else "lonely_psu"
    steps = [f"{name}({options_in_words(each)})" for name, each in source._steps.items()]
    return "; then ".join([options_in_words(source._options | {unused: None}), *steps])


def design_samples(
    design: Design,
    y: Floats,
    x: Floats | None,
    estimates: Floats,
    units: Integers,
    domains: Grouping,
) -> DesignSamples:
    """Describes the samples behind the totals of `y`, or behind its ratios to `x`."""
    weights, (psu, left_out) = np.abs(design._weights[units]), design._clusters(units)
    stage = design._sampling
    if isinstance(stage, Replicates):
        unseen = stage.unseen(design._drawn_weights)[units]
        stage = design._replicates()  # these go with the final weights
    else:
        # A PSU that was sure to be drawn has sampling error within it, unless taken whole.
        unseen = np.where(left_out < 1, stage.unseen[psu], ~_is_in_census(design, units, domains))
    counted = weights > 0
    measure = measure_of_respondents(y[counted], None if x is None else x[counted], estimates)
    table = _sample_sizes(stage, units, weights, x, domains, psu, unseen, measure)
    table["freedom"] = np.minimum(table["freedom"], design._freedom)
    facts = SampleFacts.of_respondents(
        y,
        weights,
        domains.codes,
        psu=psu,
        strata=stage.stratum[psu] if isinstance(stage, Stage) else None,
        amount=x,
        left_out=len(design._table) - len(units),
    )
    return DesignSamples(measure, table, facts, design=design_in_words(design))


def _sampling_rates(respondents: Floats, population: Floats) -> Floats:
    """The areas' rates, less the chance in their counts, which a total's error shares."""
    logs, noise = np.log(respondents / population), 1 / respondents
    centre = np.nanmean(logs)
    real = max(float(np.nanmean((logs - centre) ** 2 - noise)), 0)
    rates: Floats = np.exp(centre + (logs - centre) * real / (real + noise))
    return rates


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
        link: str,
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
            measure, reason = measure_of_table(
                table, outcome, value, variance, counts, is_total=is_total, link=link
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
            sizes, kept, freedom, take, even, whole = (
                known[name].to_numpy(float)
                for name in ("size", "kept", "freedom", "take", "evenness", "enumerated")
            )
            variance = variance * np.asarray(known.get("correction", 1))
            evidence = Evidence(
                value, variance, sizes * scaling, kept, freedom, even, [np.log(take)]
            )
            return cls(outcome, direct / divisor, kind, reason, evidence, whole == 1, None)

        has_sizes = design is None and n is not None
        freedom = (counts - 1) / _RESPONDENTS_PER_FREEDOM if has_sizes else MANY * ones
        if known is not None:
            freedom = known["freedom"].to_numpy(float)
        # An error of zero beside a value that could vary comes from one PSU, or was controlled.
        # A positive one beside a value that could not comes from a rule of thumb.
        kept = np.where((variance == 0) == (kind.function.at(value) > 0), 0.0, 1.0)
        sizes, trends, rates = counts, [], ones
        if is_total or not has_sizes:
            sizes = scaling
            trends = [] if population is None else [np.log(np.maximum(population, 1e-300))]
        whole = np.zeros(len(table), dtype=bool)
        if has_sizes and population is not None:
            if is_total:
                rates = _sampling_rates(counts, divisor)
                sizes, trends = divisor * rates, []
            # A size that any sample exceeds is only a weight, as in thousands.
            whole = (variance == 0) & (counts == population) & ~np.any(counts > population)
        hides_clusters = has_sizes and (population is not None or not is_total)
        is_sized = has_sizes or is_total
        evidence = Evidence(
            value, variance, sizes, kept, freedom, rates, trends, hides_clusters, is_sized
        )
        return cls(
            outcome,
            direct / divisor,
            kind,
            reason,
            evidence if pools else None,
            whole,
            counts if has_sizes else None,
        )

    def pooled(
        self, sampled: Mask, covariates: Floats, *, is_linear: bool, is_normal: bool = True
    ) -> Dispersions:
        """Pools over the `sampled` areas, whose `covariates` are given. Other rows are NaN."""
        assert self.evidence is not None
        evidence = self.evidence.of(sampled)
        self._require_evidence(evidence)
        found = pool(
            evidence, self.measure.function, covariates, is_linear=is_linear, is_normal=is_normal
        )
        if found.has_false_sizes:
            warn(
                f"The standard errors of {self.outcome!r} do not fall as the column in "
                f"{option('n')} grows, so it was not used. It must count each area's respondents."
            )

        def placed(values: Floats | Mask) -> Floats:
            whole = np.full(len(sampled), np.nan)
            whole[sampled] = values
            return whole

        unit = self.measure.unit
        return Dispersions(
            placed(found.own_share),
            placed(found.variance * unit**2),
            placed(found.typical * unit),
            placed(found.understated) == 1,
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
