"""Weighted quantiles within domains, and Woodruff's intervals for them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, one_of, probability
from ..data import Grouping, is_number, numbers_in, quotient
from ._estimates import DomainEstimates
from ._replication import Replicates
from ._samples import DesignSamples
from ._stages import Stage

if TYPE_CHECKING:
    from ._design import Design

TIE = 1e-10  # A share of the weight that is this close to a probability counts as equal to it.
_RULES = ("math", "school", "hf4")


class Ranked:
    """The weighted values of some groups, none of them empty, sorted by group and by value."""

    def __init__(self, values: Floats, weights: Floats, counts: Integers) -> None:
        self.values, self.weights, self.counts = values, weights, counts
        self.starts = np.cumsum(counts) - counts
        self.total = self.sums(weights)

    def sums(self, values: Floats | Mask) -> Floats:
        return np.add.reduceat(values, self.starts, dtype=float)

    def each(self, values: Floats) -> Floats:
        """Gives every unit its group's value."""
        return np.repeat(values, self.counts)

    def means(self, values: Floats | Mask) -> Floats:
        return quotient(self.sums(self.weights * values), self.total)

    def running(self, values: Floats) -> Floats:
        """The cumulative sums within each group."""
        # Each group first cancels the one before it, so that no sum grows large and loses digits.
        steps = np.nan_to_num(values)
        first = steps[self.starts]
        steps[self.starts[1:]] -= self.sums(steps)[:-1]
        sums = np.cumsum(steps)
        return sums - self.each(sums[self.starts] - first)

    @cached_property
    def shares(self) -> Floats:
        return self.weights * self.each(quotient(np.ones(len(self.total)), self.total))

    @cached_property
    def ranks(self) -> Floats:
        """The share of its group's weight up to each unit, and including it."""
        return self.running(self.shares)

    def first(self, chosen: Mask) -> Integers:
        """The place of each group's first chosen unit, or else of its last unit."""
        places = np.where(chosen, np.arange(len(chosen)), len(chosen))
        places[self.starts + self.counts - 1] = self.starts + self.counts - 1
        return np.minimum.reduceat(places, self.starts)

    def quantiles(self, share: float | Floats, rule: str = "school") -> Floats:
        """The first value at which a group's weight reaches the `share`, which may be its own.

        If it equals the share exactly, "school" takes the mean of that value and the next. "hf4"
        interpolates from the value before.
        """
        shares = self.each(share) if isinstance(share, np.ndarray) else share
        place = self.first(self.ranks > shares - TIE)
        found = self.values[place]
        if rule == "school":
            found = (found + self.values[self.first(self.ranks > shares + TIE)]) / 2
        elif rule == "hf4":
            excess = self.ranks[place] - share
            back = np.where(excess > TIE, quotient(excess, self.shares[place]), 0)
            found = found - back * (found - self.values[np.maximum(place - 1, self.starts)])
        return np.where(self.total > 0, found, np.nan)

    def slopes(self, share: float | Floats, errors: float) -> tuple[Floats, Floats]:
        """The slope of each group's quantile function, and the number of gaps that it spans.

        It is measured between the units at that many standard `errors` either side of the `share`.
        """
        half = errors * np.sqrt(share * (1 - share) * self.means(self.shares))
        middle, counted = self.ranks - self.shares / 2, self.weights > 0
        ends = np.maximum(share - half, 0), np.minimum(share + half, 1 - TIE)
        low, high = (self.first(counted & (self.ranks > self.each(end))) for end in ends)
        rise = self.values[high] - self.values[low]
        return quotient(rise, middle[high] - middle[low]), (high - low).astype(float)


def _probabilities(p: Any) -> Floats:
    listed = list(p) if pd.api.types.is_list_like(p) else [p]
    is_sound = all(is_number(each) and 0 < each < 1 for each in listed)
    if not (listed and is_sound and len(set(listed)) == len(listed)):
        raise InputError(
            f"p must be a number between 0 and 1 (0.5 for the median), or a list of "
            f"different ones, not {p!r}."
        )
    return np.array(listed, dtype=float)


def _repeated(domains: Grouping, shares: Floats, *, is_whole: bool) -> Grouping:
    """A domain for each domain and probability, whose units are repeated for each probability."""
    count = len(shares)
    ids = domains.labels.repeat(count)
    name = "probability" if "p" in ids.names else "p"
    labels = pd.Index(np.tile(shares, len(domains)), name=name)
    if not is_whole:
        labels = pd.MultiIndex.from_arrays([*map(ids.get_level_values, range(ids.nlevels)), labels])
    return Grouping(labels, (domains.codes[:, None] * count + np.arange(count)).ravel())


def _freedom(design: Design, units: Integers, domains: Grouping) -> Floats:
    """Each domain's PSUs less its strata, as R counts them, and at most its pairs of PSUs."""

    def distinct(codes: Integers) -> Floats:
        return domains.split_by(codes)[1].sums(None)

    if isinstance(design._sampling, Stage):
        assert design._stages is not None
        first = design._stages.first
        counted = distinct(first.psu[units]) - distinct(first.stratum[first.psu[units]])
        if isinstance(design._errors, Replicates) and (pairs := design._errors.pairs) is not None:
            own = np.where(pairs < 0, len(pairs) + np.arange(len(pairs)), pairs)
            counted = np.minimum(counted, distinct(own[first.psu[units]]))
    else:
        counted = distinct(design._clusters(units)[0]) - 1
    return np.clip(counted, 0, design._freedom)


def quantile_estimates(
    design: Design, y: str, p: Any, by: Any, *, rule: str, level: float, df: float | None
) -> DomainEstimates:
    """Woodruff's interval is that of the share at or below a quantile, mapped to the values."""
    from scipy import sparse
    from scipy.special import ndtri, stdtrit

    shares, tail = _probabilities(p), (1 + probability("level", level)) / 2
    one_of("rule", rule, _RULES)
    if df is not None and not (is_number(df) and df > 0):
        raise InputError(f"df must be a positive number, or infinity, not {df!r}.")
    design._require_no_negative_weight("A quantile")
    values = numbers_in(design._table, y, "y")
    units, domains = design._domains([y], np.isnan(values), by)
    if pd.api.types.is_list_like(p):
        domains = _repeated(domains, shares, is_whole=by is None)
        units = np.repeat(units, len(shares))
    values, weights, codes = values[units], design._weights[units], domains.codes
    if not weights.any():
        raise InputError(f"Every unit that has {y!r} has a weight of zero.")
    order = np.lexsort((values, codes))
    order = order[weights[order] > 0]
    counts = np.bincount(codes[order], minlength=len(domains))
    sampled = counts > 0
    ranked = Ranked(values[order], weights[order], counts[sampled])

    def at(share: Floats) -> Floats:
        found = np.full(len(domains), np.nan)
        found[sampled] = ranked.quantiles(np.clip(share[sampled], 0, 1), rule)
        return found

    shares = np.resize(shares, len(domains))
    estimates = at(shares)
    is_below = (values <= estimates[codes]).astype(float)
    below = design._of_units(is_below, np.ones(len(units)), units, domains)
    share, error = (below._table[name].to_numpy() for name in ("estimate", "se"))
    freedom = _freedom(design, units[order], domains.take(order))
    freedom = freedom if df is None else np.full(len(domains), float(df))
    is_normal = (freedom == 0) | np.isinf(freedom)
    half = error * np.where(is_normal, ndtri(tail), stdtrit(np.where(is_normal, 1, freedom), tail))
    lower, upper = at(share - half), at(share + half)
    # The slope of the quantile function carries the shares' covariance over to the quantiles.
    width = np.minimum(share + half, 1) - np.maximum(share - half, 0)
    slopes = np.nan_to_num(quotient(upper - lower, width))
    open_below, open_above = ((freedom == 0) | (half > room + TIE) for room in (share, 1 - share))
    flag = below._table["flag"].to_numpy()
    flag = np.select(
        [flag != "", slopes == 0, open_below | open_above],
        [flag, "zero variance", "open interval"],
        "",
    )
    table = pd.DataFrame(
        {
            "estimate": estimates,
            "se": slopes * error,
            "lower": np.where(open_below, np.nan, lower),
            "upper": np.where(open_above, np.nan, upper),
            "df": freedom,
        },
        index=domains.labels,
    )
    table = table.assign(**below._table[["n", "design_effect", "effective_n"]], flag=flag)
    near, gaps = np.zeros((2, len(domains)))
    near[sampled], gaps[sampled] = ranked.slopes(shares[sampled], 1)
    found = DomainEstimates(
        table,
        below._covariance.mapped(sparse.diags_array(slopes, format="csr")),
        below.kind,
        below._freedom,
        below._spread,
        _samples(below._samples, estimates, np.nan_to_num(quotient(near, slopes)), gaps),
        below._shares,
    )
    # An open interval has no width to publish. A model has that of its part within the sample.
    found.table["se"] = table["se"].mask(open_below | open_above)
    found._has_several_quantiles = pd.api.types.is_list_like(p)
    return found


def _samples(
    of_shares: DesignSamples, estimates: Floats, ratio: Floats, gaps: Floats
) -> DesignSamples:
    """What a model may know of the samples behind the quantiles.

    A small domain's interval reaches far into the tails, and so overstates the variance. Pooling
    uses the slope near the quantile, which is that `ratio` of the interval's. That slope is a mean
    of roughly exponential `gaps`, which fixes its square's bias and its degrees of freedom.
    """
    assert of_shares.table is not None
    assert of_shares.facts is not None
    freedom = np.minimum(of_shares.table["freedom"], np.where(ratio > 0, gaps / 2, 0))
    correction = np.where(ratio > 0, ratio**2 * gaps / (gaps + 1), 1)
    return DesignSamples(
        "amount" if np.nanmin(estimates) > 0 else "signed",
        of_shares.table.assign(freedom=freedom, correction=correction),
        replace(
            of_shares.facts,
            is_binary=False,
            events=None,
            typical_events=None,
            skewness=None,
            weight_bias=None,
            weight_z=None,
        ),
        of_quantiles=True,
        design=of_shares.design,
    )
