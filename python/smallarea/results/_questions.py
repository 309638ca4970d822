"""The methods that answer an audience's questions: how likely, in what order, and by how much."""

from __future__ import annotations

from typing import Any, Self

import pandas as pd

from ..common import probability, recording, true_or_false, whole_number
from ..data import By
from ._chances import Ranking, exceedance
from ._comparisons import compared, contrasted
from ._estimates import EstimatesData
from ._matching import matched, require_comparable
from ._standards import standardised


class ComparableEstimates(EstimatesData):
    """Estimates with the methods that compare them with a threshold, and with each other."""

    def exceedance(
        self, threshold: Any, *, below: bool = False, paired: bool | None = None
    ) -> pd.Series:
        """The probability that each true value is above a threshold.

        It agrees with the intervals of `summary`, also after a benchmark: it is 0.975 at the lower
        end of the 95% interval.

        Parameters
        ----------
        threshold : number, Series, Estimates or str
            A Series or Estimates is matched by id, or through the columns of `areas` that its index
            is named for. "all" is the overall figure, and a column's name each area's own group.
        below : bool
            Gives the probability of being below it. A value that equals it is neither.
        paired : bool, optional
            Draws from one fit are compared in pairs, and those of two fits as independent, with a
            warning. False confirms the independence. True pairs the draws of two Estimates that
            you made from one run of another sampler.

        Returns
        -------
        Series

        Examples
        --------
        ``estimates.exceedance(0.2)``, or ``estimates.exceedance(estimates.aggregate("region"))``.
        """
        sides = matched(self, threshold, "threshold", paired)
        require_comparable(sides)
        chances = exceedance(sides, true_or_false("below", below))
        return pd.Series(chances, index=self._ids, name="exceedance")

    def _ranking(self, by: By, ascending: bool, pool: By) -> Ranking:
        table = self.areas
        groups = self._panel.across(pool, by).groups(table, by)
        return Ranking(self, groups, true_or_false("ascending", ascending))

    def ranks(
        self, level: float = 0.9, *, by: By = None, ascending: bool = False, pool: By = None
    ) -> pd.DataFrame:
        """Each area's rank, with an interval, within each period and outcome.

        Parameters
        ----------
        level : float
            Each interval holds the area's true rank with at least this probability.
        by : str or list of str, optional
            The columns of `areas` that define groups, each of which is ranked on its own.
        ascending : bool
            Gives rank 1 to the smallest value. By default the largest has it.
        pool : str or list of str, optional
            Those of the levels `time` and `outcome` to rank across after all.

        Returns
        -------
        DataFrame
            The `mean` rank, and the whole ranks `lower` and `upper`. Areas that are tied share the
            mean of their places, and their intervals hold all of those.
        """
        level = probability("level", level)
        return pd.DataFrame(self._ranking(by, ascending, pool).ranks(level), index=self._ids)

    def top(self, k: int, *, by: By = None, ascending: bool = False, pool: By = None) -> pd.Series:
        """The probability that each area is among the `k` largest of its period and outcome.

        Parameters
        ----------
        k : int
        by, ascending, pool
            As for `ranks`. ``top(1, by="state", pool="party")`` is each party's chance of leading
            in each state.

        Returns
        -------
        Series
            Each group's probabilities add up to `k`, or to its number of areas if that is less.
        """
        k = whole_number("k", k, 1)
        return pd.Series(self._ranking(by, ascending, pool).top(k), index=self._ids, name="top")

    def _against(self, other: Any, paired: bool | None, *, is_ratio: bool) -> Self:
        with recording() as raised:
            sides = matched(self, other, "other", paired)
            if not is_ratio:
                require_comparable(sides)
            in_words = f"each estimate {'over' if is_ratio else 'minus'} {sides.in_words}"
            in_words += ", from a fit that is treated as independent" * sides.is_independent
            result = compared(self, sides, self.areas.copy(), in_words, is_ratio=is_ratio)
        result._add_warnings(raised)
        return result

    def difference(self, other: Any, *, paired: bool | None = None) -> Self:
        """These estimates minus some others, draw by draw.

        Parameters
        ----------
        other, paired
            As `threshold` and `paired` are for `exceedance`.

        Returns
        -------
        Estimates
            They have the same rows as these.
        """
        return self._against(other, paired, is_ratio=False)

    def ratio(self, other: Any, *, paired: bool | None = None) -> Self:
        """These estimates over some others, draw by draw.

        Parameters
        ----------
        other, paired
            As `threshold` and `paired` are for `exceedance`. All its draws must be positive.

        Returns
        -------
        Estimates
            They have the same rows as these, and cannot be aggregated or benchmarked.
        """
        return self._against(other, paired, is_ratio=True)

    def contrast(
        self, first: Any, second: Any, *, of: str | None = None, ratio: bool = False
    ) -> Self:
        """One area or group minus another, draw by draw, as in ``contrast("women", "men")``.

        Parameters
        ----------
        first, second
            Two labels of one level of the index.
        of : str, optional
            That level. It is needed only if several levels have both labels.
        ratio : bool
            Gives the first over the second.

        Returns
        -------
        Estimates
            They are indexed by the other levels, or have one row if there are none.
        """
        is_ratio = true_or_false("ratio", ratio)
        with recording() as raised:
            sides, table, in_words = contrasted(self, [first, second], of, is_ratio)
            result = compared(self, sides, table, in_words, is_ratio=is_ratio)
        result._add_warnings(raised)
        return result

    def standardise(self, standard: Any, *, by: By = "age") -> Self:
        """The rate that each area would have if its ages were those of a standard population.

        Parameters
        ----------
        standard : Series, dict, or {"european_2013", "us_2000", "who_2000"}
            The standard population in each age group. Only the proportions matter. A published
            standard is fitted to labels such as "18-29" and "65+".
        by : str or list of str
            The level of the index that holds the age groups, or several, such as age and sex.

        Returns
        -------
        Estimates
            They are indexed by the other levels. A region's standardised rate is not the mean of
            its areas', so aggregate or benchmark first.
        """
        return standardised(self, standard, by)
