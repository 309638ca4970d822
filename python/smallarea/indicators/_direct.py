"""The survey's own estimate of each indicator in each group, with its design-based covariance."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, marked, warn
from ..data import Grouping, listing, quotient, refuse_rows, weights_in
from ..survey import Covariance, Design, DomainErrors
from ._formulas import Incomes, rank_influence
from ._request import FGT_POWERS, Indicator, Request

Direct = tuple[Floats, Covariance]


def direct_estimates(
    request: Request, design: Design, rows: Integers, incomes: Floats, groups: Grouping
) -> dict[str, Direct | None]:
    """Each indicator's direct estimates by group, and their covariance.

    `rows` are positions in the design's table, and the `incomes` and the groups' codes follow them.
    A household with the code -1 is in no group, and counts only towards the median. A group with no
    sample has the estimate NaN, and one whose sample cannot show its error has the variance NaN. An
    indicator is None, with a warning, if the survey lacks its weights or its line.
    """
    found: dict[str, Direct | None] = dict.fromkeys(each.name for each in request.indicators)
    sizes: Floats | None = np.ones(len(rows))
    if request.weights is not None:
        sizes = _survey_column(design._table, rows, request.weights, "weights", list(found))
    if sizes is None or not len(rows):
        return found
    lines: dict[str, Floats] = {}
    for name in request.line_columns:
        users = [each.name for each in request.indicators if each.line and each.line.column == name]
        if (values := _survey_column(design._table, rows, name, "line", users)) is not None:
            lines[name] = values
    sample = _Sample(design, rows, incomes, sizes, lines, groups)
    for each in request.indicators:
        if each.line is None or each.line.column in (None, *lines):
            found[each.name] = sample.estimate(each)
    return found


def _survey_column(
    table: pd.DataFrame, rows: Integers, name: str, role: str, users: list[str]
) -> Floats | None:
    """The model does not need this column, so a fault in it costs only the direct estimates."""
    lost = f"There is no direct estimate of {listing(users)} to compare the model with."
    if name not in table.columns and name not in table.index.names:
        warn(
            f"The survey lacks the column {name!r}, which has the census's {role}. {lost}",
            remedy="Add it to the survey's table.",
        )
        return None
    try:
        part = table[[name] if name in table.columns else []].iloc[rows]
        values = weights_in(part, name, role)
        if role == "line":
            refuse_rows(part, values == 0, f"Column {name!r} is zero", "A line must be above zero.")
    except InputError as error:
        warn(f"In the survey: {marked(error.problem)} {lost}", remedy=marked(error.remedy))
        return None
    return values


class _Sample:
    """The survey's households, sorted by group and by income."""

    def __init__(
        self,
        design: Design,
        rows: Integers,
        incomes: Floats,
        sizes: Floats,
        lines: dict[str, Floats],
        groups: Grouping,
    ) -> None:
        # The households of no group make a last one, which is dropped from the results.
        self._count = len(groups)
        codes = np.where(groups.codes < 0, self._count, groups.codes)
        by_income = np.argsort(incomes)
        by_group = np.argsort(codes[by_income], kind="stable")
        order = by_income[by_group]
        self._by_income = np.empty_like(by_group)
        self._by_income[by_group] = np.arange(len(order))
        self._incomes, self._sizes = incomes[order], sizes[order]
        self._lines = {name: values[order] for name, values in lines.items()}
        domains = Grouping.numbered(codes[order], max(self._count, codes.max() + 1))
        self._errors = DomainErrors(design, rows[order], domains)
        counts = np.bincount(domains.codes, minlength=len(domains))
        self._is_sampled, self._counts = counts > 0, counts[counts > 0]
        self._groups = self._weighted(self._errors.weights)

    def _weighted(self, weights: Floats) -> Incomes:
        return Incomes(self._incomes, weights * self._sizes, self._counts)

    def _pooled(self, groups: Incomes) -> Incomes:
        order = self._by_income
        return Incomes(groups.incomes[order], groups.weights[order], np.array([len(order)]))

    def _placed(self, values: Floats | Mask, otherwise: float = np.nan) -> Floats:
        """Spreads the sampled groups' values out among all the groups."""
        every = np.full(len(self._is_sampled), otherwise)
        every[self._is_sampled] = values
        return every

    def _line(self, indicator: Indicator, groups: Incomes) -> float | Floats | None:
        line = indicator.line
        if line is None:
            return None
        if line.median_share is None:
            return line.value if line.column is None else self._lines[line.column]
        median = float(self._pooled(groups).quantiles(0.5)[0])
        return line.median_share * median if median > 0 else np.nan

    def _values(self, indicator: Indicator, groups: Incomes) -> Floats:
        if indicator.function is not None:
            return self._placed(groups.applied(indicator))
        line = self._line(indicator, groups)
        if isinstance(line, float) and np.isnan(line):
            return np.full(len(self._is_sampled), np.nan)
        return self._placed(groups.measure(indicator, line).values)

    def estimate(self, indicator: Indicator) -> Direct:
        from scipy import sparse

        values = self._values(indicator, self._groups)
        covariance = self._covariance(indicator, values)
        if len(values) > self._count:
            covariance = covariance.mapped(sparse.eye_array(self._count, len(values), format="csr"))
        return values[: self._count], covariance

    def _covariance(self, indicator: Indicator, values: Floats) -> Covariance:
        errors, groups = self._errors, self._groups.counted_by(indicator)
        is_too_small = (errors.psus(groups.weights > 0) < 2) | (self._placed(groups.varies()) == 0)
        unknown = self._is_sampled & (is_too_small | np.isnan(values))

        def recomputed(weights: Floats) -> Floats:
            return self._values(indicator, self._weighted(weights))

        if indicator.function is not None:
            covariance = errors.replicated(recomputed, values, unknown)
            # A function that ignores the weights is the same in every replicate.
            covariance.deviations[self._is_sampled & (covariance.diagonal() == 0)] = np.nan
            return covariance
        line = self._line(indicator, groups)
        influence = groups.measure(indicator, line).influence()
        unknown |= self._placed(groups.sums(np.isnan(influence)), 0) > 0
        share = None if indicator.line is None else indicator.line.median_share
        uses_quantile = share is not None or indicator.kind in ("quantile", "quintile_share")
        if errors.has_replicates and not (uses_quantile and errors.is_jackknife):
            return errors.replicated(recomputed, values, unknown)
        linear = influence * quotient(self._sizes * (groups.weights > 0), groups.each(groups.total))
        if share is None or unknown[self._is_sampled].all():
            return errors.linearised(linear, unknown)
        assert isinstance(line, float)
        slopes = share * np.nan_to_num(self._placed(self._slopes(indicator, line)))
        return errors.linearised(linear, unknown, (slopes, self._median_values))

    @cached_property
    def _bandwidth(self) -> float:
        """Silverman's rule. All the groups share it, so that their densities add up."""
        whole = self._pooled(self._groups)
        sd = np.sqrt(whole.means((whole.incomes - whole.means(whole.incomes)) ** 2)[0])
        spread = (whole.quantiles(0.75) - whole.quantiles(0.25))[0] / 1.34
        return float(0.9 * min(sd, spread or sd) * whole.means(whole.shares)[0] ** 0.2)

    def _densities(self, groups: Incomes, at: float) -> Floats:
        distance = np.minimum(np.abs(groups.incomes - at) / self._bandwidth, 30)
        densities: Floats = groups.means(np.exp(-(distance**2) / 2))
        return densities / float(self._bandwidth * np.sqrt(2 * np.pi))

    def _slopes(self, indicator: Indicator, line: float) -> Floats:
        """The derivative of each group's poverty measure by the line."""
        power, ratio = FGT_POWERS[indicator.kind], self._incomes / line
        if power == 0:
            return self._densities(self._groups, line)
        return power / line * self._groups.means((ratio < 1) * ratio * (1 - ratio) ** (power - 1))

    @cached_property
    def _median_values(self) -> Floats:
        """To first order, the error of the survey's median is the weighted total of these."""
        whole, influence = self._pooled(self._groups), np.empty(len(self._incomes))
        influence[self._by_income] = rank_influence(whole, 0.5)
        density = self._densities(whole, float(whole.quantiles(0.5)[0]))
        return quotient(influence * self._sizes, density * whole.total)
