"""Preparing direct estimates for a model: their table and options, and their groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common import (
    Floats,
    InputError,
    Mask,
    Sparse,
    as_list,
    bare,
    one_of,
    option,
    warn,
)
from ..data import (
    Grouping,
    as_frame,
    indexed_by,
    indexed_by_period,
    listing,
    match,
    name_rows,
    numbers_in,
    refuse_rows,
    rows_by_id,
    split_formula,
    weights_in,
)
from ._correlations import VARIANCE, require_independence_allowed, stated_errors
from ._error_columns import ERROR_OPTIONS
from ._estimates import DomainEstimates
from ._sampling_errors import labelled_matrix, read_sampling_errors

_CENSUS_LEVEL = 0.9
_MATERIAL_VARIANCE = 1.2  # This factor raises a standard error by a tenth.


def _looks_like_periods(labels: pd.Index) -> bool:
    if pd.api.types.is_numeric_dtype(labels):
        return bool(labels.min() >= 1900 and labels.max() <= 2100)
    return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)


def _time_of(ids: pd.Index, options: dict[str, Any]) -> str | None:
    """Which of a panel's two columns holds the periods."""
    names, time = list(ids.names), options.get("time")
    if None not in names and len(names) == 1 + (time is not None) and time in (None, *names):
        return time
    if len(names) == 2 and time is None:
        levels = [ids.unique(name) for name in names]
        in_effects = [
            each._columns[-1]
            for each in as_list(options.get("effects"))
            if getattr(each, "_is_temporal", False)
        ]
        for found in (
            [name for name in names if name in in_effects],
            [each.name for each in levels if _looks_like_periods(each)],
            [each.name for each in levels[1:] if pd.api.types.is_numeric_dtype(each)],
        ):
            if len(found) == 1:
                return str(found[0])
    raise InputError(
        f"direct must be by one column, or by the area and the period in {option('time')}; it is "
        f"by {listing(filter(None, names)) or 'none'}. To cross others, first join them in one."
    )


def _rows_of(data: Any, ids: pd.Index, time: str | None) -> pd.DataFrame:
    """The user's table, indexed like the estimates. A table of areas serves every period."""
    area, frame = str(ids.names[0]), as_frame(data, "data")
    if time is None or time not in [*frame.columns, *frame.index.names]:
        areas = indexed_by(frame, area, "direct")
        if time is None:
            return areas
        periods = ids.unique(time).sort_values().to_frame(index=False)
        frame = areas.reset_index().merge(periods, how="cross")
    return indexed_by_period(frame, area, time)


def _warn_of_totals_above_sizes(direct: DomainEstimates, rows: pd.DataFrame, size: str) -> None:
    """Nothing keeps a count under its size, if it is not modelled through its share."""
    if direct._factors is None or direct._factors[0]._samples.measure != "share":
        return
    above = direct._table["estimate"].reindex(rows.index).to_numpy() > weights_in(
        rows, size, "size"
    )
    if above.any():
        warn(
            f"The weights do not agree with column {size!r}, and the estimated count exceeds it "
            f"for {name_rows(rows, above)}, as the model's may. If it is the population, model "
            f"the shares, with {option('kind', 'mean')}, and multiply them by it."
        )


@dataclass(frozen=True)
class ModelInput:
    """A design's direct estimates, as the formula, table and options of an `AreaModel`."""

    formula: str
    table: pd.DataFrame  # a row per domain
    options: dict[str, Any]
    treatment: str  # what was done to the variances and the covariance, in words
    unused_variance: pd.Series | None = None  # the trusted ones, where effective sizes replace them

    @classmethod
    def of(
        cls, direct: Any, formula: Any, choice: Any, options: dict[str, Any], data: Any = None
    ) -> ModelInput:
        """The variances are pooled, unless the options ask for them as the design gives them."""
        if not isinstance(direct, DomainEstimates):
            raise InputError("direct must come from a Design, as in design.mean('y', by='county').")
        if direct._has_several_quantiles:
            raise InputError("A model takes one quantile of each area: give p as one number.")
        one_of("covariance", choice, ("auto", "full", "shrunk", "diagonal"))
        options = {k: each for k, each in options.items() if each is not None}
        if (time := _time_of(direct._table.index, options)) is not None:
            options["time"] = time
            direct = direct._with_last(time)
        if options.setdefault("kind", direct.kind) != direct.kind:
            raise InputError(
                f"direct holds {direct.kind}s, and the model is for {options['kind']}s. Use "
                f"design.{options['kind']}(...)."
            )
        has_sizes = "effective_n" in options
        counts = ["n"] if "n" in direct._table and not has_sizes else []
        for name in ("area", *ERROR_OPTIONS, *counts):
            if name in options:
                raise InputError(f"{option(name)} comes from direct.", remedy="Leave it out.")

        outcome, _ = split_formula(formula, default_outcome="direct")
        left = outcome if outcome.isidentifier() else f"`{outcome}`"
        formula = f"{left} ~ {formula.split('~', 1)[-1].strip()}"
        pools = not has_sizes and "variance_model" not in options
        if pools and choice in ("auto", "diagonal"):
            options.setdefault("family", "auto")
        pools = pools and options.get("family", "normal") != "normal"
        rows = None if data is None else _rows_of(data, direct._table.index, time)
        scaled = None
        if pools and rows is not None and isinstance(options.get("size"), str):
            scaled = direct._poststratified(weights_in(rows, options["size"], "size"), rows.index)
            if scaled is None:
                _warn_of_totals_above_sizes(direct, rows, options["size"])
        direct = scaled or direct
        table = direct._table.filter(["n"]).assign(**{outcome: direct._table["estimate"]})
        if direct.kind == "mean":
            for most in (1.0, 100.0):  # A weighted mean can round to just beyond the largest share.
                table[outcome] = table[outcome].mask(abs(table[outcome] / most - 1) < 1e-12, most)
        samples = direct._samples
        options.setdefault("n", samples if pools else replace(samples, table=None))
        if has_sizes:
            require_independence_allowed(choice, option("effective_n"))
            treatment = (
                "The design's estimates are taken as independent, with the effective sizes in "
                f"column {options['effective_n']!r}. Its variances and covariances are not used."
            )
            trusted = direct._table["se"][direct._table["flag"] == ""] ** 2
            return cls(formula, table, options, treatment, trusted)
        table[VARIANCE], errors, treatment = stated_errors(direct, choice, options, pools)
        if scaled is not None:
            treatment += (
                " The weights agree with the sizes, so each total is modelled as its area's size "
                "times its mean, which is more precise."
            )
        return cls(formula, table, options | errors, treatment)

    @property
    def area(self) -> str:
        return str(self.table.index.names[0])

    def joined_to(self, data: Any) -> pd.DataFrame:
        """The user's table of areas with the direct estimates, missing where there is none."""
        table = (
            self.table
            if data is None
            else _rows_of(data, self.table.index, self.options.get("time"))
        )
        if self.options.get("effective_n") == "effective_n" and "effective_n" not in table:
            raise InputError(
                "The design's own column 'effective_n' is as noisy as its variances, and undefined "
                "at a zero, so a model cannot use it.",
                remedy=f"Leave {option('effective_n')} out, and the design's sizes are pooled.",
            )
        if data is None:
            return table.reset_index()
        remedy = "data needs a row for every sampled area."
        rows = match(
            self.table.index,
            table.index,
            ours="direct",
            theirs="data",
            remedy=remedy,
            tolerated=table.index,
        )
        for name in self.table:
            if name != "n" or name not in table:
                values = np.full(len(table), 0 if name == "n" else np.nan)
                values[rows] = self.table[name]
                table[name] = values
        return table.reset_index()


class GroupedDirect(NamedTuple):
    """The result of `group_direct`.

    Attributes
    ----------
    table : DataFrame
        Indexed by group: the summed direct estimate, under its own name, and its `se`.
    covariance : (sparse matrix, ids)
        The covariance of the groups that have an estimate, in the form that ``covariance=`` takes.
    """

    table: pd.DataFrame
    covariance: tuple[Sparse, pd.Index]


def _block_covariance(covariance: Any, table: pd.DataFrame, used: Mask) -> Sparse:
    """The blocks' checked covariance. It may be singular, as it usually is for thin samples."""
    matrix, labels = labelled_matrix(covariance)
    order = match(
        table.index[used],
        labels,
        ours="the blocks",
        theirs="the covariance",
        remedy=f"Name the column of its ids in {option('block')}; every block with an estimate "
        "needs a row.",
        tolerated=table.index,
    )
    matrix = matrix[order][:, order]
    faulty = ~np.isfinite(abs(matrix).sum(axis=1)) | (matrix.diagonal() < 0)
    problem = "covariance is not finite, or has a negative variance,"
    refuse_rows(table[used], faulty, problem, "Correct those entries.")
    skew = abs(matrix - matrix.T).sum(axis=1) > 1e-6 * abs(matrix).sum(axis=1)
    refuse_rows(table[used], skew, "covariance is not symmetric", "Give both triangles.")
    return matrix


def _counted(variance: Floats, is_zero: Mask, groups: Grouping, rule: str | None) -> Floats:
    """The variances that enter the groups' sums.

    The Census Bureau gives every zero a margin from a model, and many of those overstate a sum's.
    """
    zeros = np.flatnonzero(is_zero)
    zeros = zeros[np.argsort(-variance[zeros], kind="stable")]
    reduced = variance.copy()
    reduced[np.delete(zeros, np.unique(groups.codes[zeros], return_index=True)[1])] = 0
    matters = groups.sums(variance) > _MATERIAL_VARIANCE * groups.sums(reduced)
    if rule is None and matters.any():
        warn(
            f"Several estimates of zero have errors in {groups.describe(matters)}, and all were "
            "counted. The US Census Bureau advises counting only the largest: for its figures, "
            "give zero_cells='largest', and otherwise zero_cells='all'."
        )
    return reduced if rule == "largest" else variance


def group_direct(
    blocks: Any,
    direct: str,
    *,
    by: str,
    block: str | None = None,
    se: str | None = None,
    variance: str | None = None,
    moe: str | None = None,
    covariance: Any = None,
    moe_level: float | None = None,
    rse: str | None = None,
    rse_unit: str | None = None,
    ci_lower: str | None = None,
    ci_upper: str | None = None,
    ci_level: float | None = None,
    zero_cells: str | None = None,
) -> GroupedDirect:
    """Add up the direct totals of blocks into groups, for a `BlockModel`.

    Parameters
    ----------
    blocks : pandas, Polars or Arrow table
    direct : str
        The column of estimated totals. A group whose blocks all lack one is left unsampled.
    by : str
        The column of groups.
    block : str, optional
        The column of ids that `covariance` is labelled by. By default, the table's index.
    se, variance, moe, covariance, moe_level, rse, rse_unit, ci_lower, ci_upper, ci_level
        As for `AreaModel`. All but `covariance` take the blocks' errors as independent. A variance
        may be zero, and the covariance singular.
    zero_cells : {"largest", "all"}, optional
        Which errors count, of a group's blocks whose estimate is zero. The US Census Bureau advises
        only the largest, which is the default for margins at its level of 0.90.
    """
    stated = {name: each for name, each in locals().items() if name in ERROR_OPTIONS}
    from scipy import sparse

    table = rows_by_id(blocks, block, "blocks")
    if not isinstance(by, str):
        raise InputError(f"{bare('by')} must be the name of one column, not {by!r}.")
    groups, values = Grouping.of(table, by), numbers_in(table, direct, "direct")
    used = ~np.isnan(values)
    sampled = groups.sums(used) > 0
    refuse_rows(
        table,
        ~used & sampled[groups.codes],
        f"Column {direct!r} is missing, though not for the rest of the group,",
        "The estimated total of a block with no sample is 0, with a variance of 0: fill that in.",
    )
    if zero_cells is not None:
        one_of("zero_cells", zero_cells, ("largest", "all"))
    if covariance is not None and all(each is None for each in stated.values()):
        if zero_cells == "largest":
            raise InputError("zero_cells is for independent errors. Leave it out.")
        matrix = _block_covariance(covariance, table, used)
    else:
        errors = read_sampling_errors(
            table, direct, values, allow_gaps=True, covariance=covariance, **stated
        )
        problem = f"{errors.source} is missing beside a direct estimate"
        refuse_rows(table, used & np.isnan(errors.variance), problem, "Fill it in.")
        rule = zero_cells or ("largest" if moe_level == _CENSUS_LEVEL else None)
        matrix = sparse.diags_array(_counted(errors.variance, values == 0, groups, rule)[used])
    adding = sparse.csr_array(groups.matrix()[:, used])[sampled]
    grouped = sparse.csr_array(adding @ matrix @ adding.T)
    summed = pd.DataFrame({direct: groups.sums(values), "se": np.nan}, index=groups.labels)
    negative = grouped.diagonal() < -1e-9 * (adding @ matrix.diagonal())
    refuse_rows(summed[sampled], negative, "covariance gives a negative variance", "Correct it.")
    summed.loc[sampled, "se"] = np.sqrt(np.maximum(grouped.diagonal(), 0))
    return GroupedDirect(summed, (grouped, groups.labels[sampled]))
