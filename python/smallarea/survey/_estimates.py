"""Direct estimates of domains, with their covariance and what is known of their samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Sparse, one_of, option, require_memory, warn
from ..data import complete_numbers_in, indexed_by
from ._linearisation import Linearised
from ._replication import Replicated, Replicates
from ._samples import DesignSamples, options_in_words

_MOST_IN_COVARIANCE = 15_000
_FEWEST_TO_JUDGE = 10  # with fewer rows or replicates, one replicate may stand out by chance
# Weights agree with a population's sizes if they are within this many standard errors of them,
# after allowing this share for rounding and for a slightly different date.
_AGREEING_Z, _AGREEING_SHARE = 3, 0.01

Covariance = Linearised | Replicated


def jointly(parts: Sequence[Covariance]) -> Covariance:
    """The covariance of several sets of one design's estimates, one set after another."""
    from scipy import sparse

    if isinstance(first := parts[0], Replicated):
        return Replicated(np.vstack([cast(Replicated, each).deviations for each in parts]))
    linearised = cast(Sequence[Linearised], parts)
    totals = sparse.hstack([each.totals for each in linearised], format="csr")
    if first.slopes is None:
        return replace(first, totals=totals)
    slopes = sparse.hstack([each.slopes for each in linearised], format="csr")
    return replace(first, totals=totals, slopes=slopes)


class DomainEstimates:
    """Direct estimates, from a `Design` or from published replicates.

    Attributes
    ----------
    table : DataFrame
        Indexed by domain: the `estimate`, its `se`, and a `flag` that is empty unless that error
        cannot be trusted. A design adds the sample size `n`, `design_effect` and `effective_n`.
        Quantiles also have `lower`, `upper` and `df`.
    kind : {"mean", "total"}
        Ratios and quantiles count as means.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        covariance: Covariance,
        kind: str,
        freedom: int,
        spread: Floats | None = None,
        samples: DesignSamples | None = None,
        shares: Sparse | None = None,
    ) -> None:
        self.table, self.kind = table.copy(), kind
        self._table, self._covariance, self._freedom = table, covariance, freedom
        # Up to a common factor, these are the variances that the weights alone would imply.
        self._spread = spread
        self._samples = samples or DesignSamples(None, table[[]].assign(freedom=freedom))
        self._shares = shares  # each PSU's share of each domain's weight
        # A design's totals keep the same domains' means, and their estimated populations.
        self._factors: tuple[DomainEstimates, DomainEstimates] | None = None
        self._has_several_quantiles = False

    @classmethod
    def from_replicates(
        cls,
        data: Any,
        estimate: str,
        *,
        area: str,
        replicates: Sequence[str],
        kind: str = "total",
        replicate_method: str | None = None,
        fay: float | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        replicate_centre: str = "estimate",
    ) -> DomainEstimates:
        """Take published estimates, with their errors from published replicates.

        Parameters
        ----------
        data : pandas, Polars or Arrow table
            A row per area.
        estimate : str
            The column of estimates.
        area : str
            The column of ids.
        replicates : list of str
            A column for each replicate of the estimate.
        kind : {"total", "mean"}
        replicate_method, fay, replicate_scale, replicate_centre
            As for `Design`.
        """
        table = indexed_by(data, area, "area")
        values = complete_numbers_in(table, estimate, "estimate", "Leave those rows out.")
        given = Replicates.read(
            table, replicates, replicate_method, fay, replicate_scale, replicate_centre
        )
        if estimate in list(replicates):
            raise InputError(
                f"Column {estimate!r} is the estimate, and no replicate.",
                remedy=f"Remove it from {option('replicates')}.",
            )
        covariance = given.covariance_of(values, given.values)
        squares = covariance.deviations**2
        is_largest = squares == squares.max(axis=1, keepdims=True)
        wins = np.sum(is_largest & (is_largest.sum(axis=1, keepdims=True) == 1), axis=0)
        if min(len(values), len(wins)) >= _FEWEST_TO_JUDGE and wins.max() > 0.6 * len(values):
            warn(
                f"Column {given.names[wins.argmax()]!r} is the farthest from {estimate!r} in "
                "most rows. If it is a margin of error or the like, remove it from "
                f"{option('replicates')}."
            )
        se = np.sqrt(covariance.diagonal())
        columns = {"estimate": values, "se": se, "flag": np.where(se == 0, "zero variance", "")}
        kind = one_of("kind", kind, ("mean", "total"))
        made = cls(pd.DataFrame(columns, index=table.index), covariance, kind, given.freedom)
        stated = {
            "replicates": list(given.names),
            "replicate_method": replicate_method,
            "fay": fay,
            "replicate_scale": replicate_scale,
            "replicate_centre": replicate_centre,
        }
        made._samples = replace(made._samples, design=options_in_words(stated))
        return made

    def _with_last(self, name: str) -> DomainEstimates:
        """The same estimates by two columns, of which this one comes last in their ids."""
        if self._table.index.names[-1] == name:
            return self
        assert self._samples.table is not None
        samples = replace(self._samples, table=self._samples.table.swaplevel())
        known = self._covariance, self.kind, self._freedom, self._spread
        swapped = DomainEstimates(self._table.swaplevel(), *known, samples, self._shares)
        if self._factors is not None:
            swapped._factors = self._factors[0]._with_last(name), self._factors[1]._with_last(name)
        return swapped

    def _counts(self, sizes: Floats, whole: float) -> bool:
        """Whether these estimated populations agree with known `sizes`, each and all together.

        `whole` includes the areas without a sample, whose people other areas' weights may carry.
        """
        from scipy import sparse

        count, se = self._table["estimate"].to_numpy(), self._table["se"].to_numpy()
        # A count's variance is proportional to its size, and not to the count itself.
        variance = se**2 * sizes / count + (_AGREEING_SHARE * sizes) ** 2
        # A small area has an estimate only if it drew a respondent, and is then overstated.
        drawn = sizes**2 / variance
        expected = (1 - drawn * np.exp(-drawn)) / -np.expm1(-drawn)
        misfit = np.sum((count - sizes) ** 2 / variance / expected) - len(sizes)
        summed = self._covariance.mapped(sparse.csr_array(np.ones((1, len(sizes))))).diagonal()
        margin = (
            _AGREEING_Z * np.sqrt(max(summed.item(), np.sum(se**2))) + _AGREEING_SHARE * sizes.sum()
        )
        is_level = sizes.sum() - margin < count.sum() < whole + margin
        return bool(is_level and misfit < _AGREEING_Z * np.sqrt(3 * len(sizes)))

    def _poststratified(self, population: Floats, ids: pd.Index) -> DomainEstimates | None:
        """Each domain's mean times its population, if that estimates the same totals.

        Such a total loses the error that comes from how many respondents its domain happened to
        get. The `population` is by `ids`, and the design's own totals are kept for display.
        """
        from scipy import sparse

        if self._factors is None or (places := ids.get_indexer(self._table.index)).min() < 0:
            return None
        (means, counts), sizes = self._factors, population[places]
        table, samples = means._table.copy(), means._samples
        is_usable = samples.measure != "percentage" and (table["se"] > 0).any()
        is_usable &= (sizes > 0).all() and (counts._table["estimate"] > 0).all()
        if not (is_usable and counts._counts(sizes, population.sum())):
            return None
        if samples.measure == "share":
            table["estimate"] = table["estimate"].clip(0, 1)
        table[["estimate", "se"]] *= sizes[:, None]
        assert samples.table is not None
        shown = {"total": self._table["estimate"], "total_variance": self._table["se"] ** 2}
        return DomainEstimates(
            table,
            means._covariance.mapped(sparse.diags_array(sizes, format="csr")),
            self.kind,
            self._freedom,
            samples=replace(samples, table=samples.table.assign(**shown)),
            shares=self._shares,
        )

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The domains' labelled covariance. It is singular if they outnumber PSUs or replicates."""
        ids, se = self._table.index, self._table["se"].to_numpy()
        if len(ids) > _MOST_IN_COVARIANCE:
            raise InputError(
                f"A covariance of {len(ids):,} domains is too large; the limit is "
                f"{_MOST_IN_COVARIANCE:,}. Use the standard errors in .table."
            )
        what = f"The covariances of {len(ids):,} domains"
        require_memory(32 * len(ids) ** 2, what, "Use the standard errors in .table.")
        # What is zero but for round-off becomes zero, and a domain without an estimate has none.
        kept = np.sign(se)
        matrix = self._covariance.toarray() * np.outer(kept, kept)
        np.fill_diagonal(matrix, se**2)
        return pd.DataFrame(matrix, index=ids, columns=ids)

    def __repr__(self) -> str:
        return f"Direct estimates\n{self.table.to_string(max_rows=20)}"
