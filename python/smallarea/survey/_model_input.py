"""Preparing direct estimates for a model: their covariance, their table and their groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common import (
    Floats,
    InputError,
    Mask,
    Message,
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
    numbers_in,
    quotient,
    refuse_rows,
    rows_by_id,
    split_formula,
)
from ._design import DomainEstimates
from ._replication import Replicated
from ._sampling_errors import labelled_matrix, read_sampling_errors
from ._variance_models import ValueDependentVariance

# With covariance="auto", only the diagonal is used beyond either of these numbers of domains.
_MOST_LINKED = 500  # a larger dense block makes a fit take minutes
_MOST_EXAMINED = 5000
# A covariance is used in full if it has this many degrees of freedom per domain, and its
# correlations' eigenvalues exceed this. Otherwise the correlations are shrunk towards zero.
_AMPLE_FREEDOM, _LEAST_EIGENVALUE = 10, 1e-3
_LARGEST_SHARE = 0.95  # shrinking keeps at most this share of each correlation


# Correlations matter if they change the overall variance by this share, and by this many of that
# change's standard errors. More are asked of replicates, whose domains may share no PSU at all.
_MATERIAL, _LEAST_Z, _LEAST_Z_OF_REPLICATES = 0.1, 1, 2.5
_SMALL_DOMAIN = 20  # a domain with fewer sampled units is small
_FEWEST_TO_JUDGE = 10  # with fewer domains the model shrinks too little for their bias to matter
_VARIANCE = "direct_variance"


def _variances(direct: DomainEstimates, known: Mask) -> tuple[Floats, Mask]:
    """The `known` domains' variances, and which were flagged and so filled in.

    A flagged domain's variance comes from its weights and the pooled variance of the others.
    """
    table = direct._table[known]
    variance, flagged = np.array(table["se"] ** 2), np.array(table["flag"] != "")
    if direct._spread is None or flagged.all():
        return variance, np.zeros_like(flagged)
    spread = direct._spread[known]
    pooled = np.average((variance / spread)[~flagged], weights=np.sqrt(table["n"][~flagged]))
    return np.where(flagged, np.maximum(pooled * spread, variance), variance), flagged


def _correlations(
    direct: DomainEstimates, known: Mask, trusted: Mask, choice: str
) -> tuple[Floats | None, str, bool]:
    """The `known` domains' correlations or None, their treatment, and whether to warn of it.

    A domain whose variance is not `trusted` is taken as independent of the others.
    """
    from scipy.sparse.csgraph import connected_components

    count, freedom = int(known.sum()), direct._freedom
    ignored = "Only the diagonal of the covariance is used"
    if choice == "diagonal":
        return None, f"{ignored}.", False
    if choice == "auto" and count > _MOST_EXAMINED:
        return None, f"{ignored}, since there are {count:,} domains.", True
    matrix = direct.covariance.to_numpy()[np.ix_(known, known)]
    scale = np.divide(1, np.sqrt(matrix.diagonal()), where=trusted, out=np.zeros(count))
    matrix = matrix * np.outer(scale, scale)
    matrix[np.abs(matrix) < 1e-9] = 0
    np.fill_diagonal(matrix, 1)
    largest = np.bincount(connected_components(matrix != 0)[1]).max()
    if largest == 1:
        return None, "The domains' errors are independent.", False
    if choice == "auto" and largest > _MOST_LINKED:
        return None, f"{ignored}, since it links {largest:,} domains.", True
    least = np.linalg.eigvalsh(matrix)[0]
    is_sound = least > _LEAST_EIGENVALUE and freedom >= _AMPLE_FREEDOM * count
    if choice == "full" or (choice == "auto" and is_sound):
        return matrix, "The covariance is used in full.", False
    share = min(freedom / (freedom + count), _LARGEST_SHARE)
    treatment = (
        f"The covariance of {count:,} domains has {freedom:,} degrees of freedom"
        f"{' and is singular' if least < 1e-9 else ''}, so its correlations are multiplied by "
        f"{share:.2f}. The variances are not shrunk."
    )
    return share * matrix + (1 - share) * np.eye(count), treatment, choice == "auto"


def _shares_psus(direct: DomainEstimates) -> bool:
    """Whether the design is known to have a PSU with a part in several domains' errors."""
    errors = direct._covariance
    if isinstance(errors, Replicated):
        return False
    return bool(np.any((errors.totals != 0).sum(axis=1) > 1))


def _correlations_matter(direct: DomainEstimates, trusted: Mask) -> bool:
    """Tests the sum of the `trusted` domains' correlations, which sets their overall variance."""
    from scipy import sparse

    errors, count = direct._covariance, trusted.sum()
    if isinstance(errors, Replicated):
        parts, least_z = sparse.csr_array(errors.deviations.T), _LEAST_Z_OF_REPLICATES
    elif _shares_psus(direct):
        parts, least_z = errors.totals, _LEAST_Z
    else:
        return False
    scale = np.divide(1, direct._table["se"].to_numpy(), where=trusted, out=np.zeros(len(trusted)))
    summed = errors.mapped(sparse.csr_array(scale[None])).diagonal().item() - count
    squares = parts.power(2) @ sparse.diags_array(
        np.nan_to_num(quotient(trusted.astype(float), parts.power(2).sum(axis=0)))
    )
    chance = np.sqrt(2 * max(np.sum(squares.sum(axis=1) ** 2) - squares.power(2).sum(), 0))
    # Totals compete for a fixed sample. To ignore that only widens an aggregate's interval.
    change = summed if direct.kind == "total" else abs(summed)
    return bool(change > max(_MATERIAL * count, least_z * chance))


def _require_independence_allowed(choice: str, cause: str) -> None:
    if choice in ("full", "shrunk"):
        raise InputError(
            f"With {cause} the errors are independent, so "
            f"{option('design.covariance', choice)} has no use.",
            remedy="Leave it out.",
        )


def _needless_correlations(
    direct: DomainEstimates, trusted: Mask, options: dict[str, Any], pools: bool
) -> bool:
    """Whether "auto" drops the correlations, which lets the errors have a family of their own."""
    is_linear = options.get("link", "identity") == "identity" and options.get("family") == "auto"
    if pools and is_linear and _shares_psus(direct):
        return False  # The errors are normal anyway, so to keep the correlations costs nothing.
    if pools or isinstance(options.get("variance_model"), ValueDependentVariance):
        return not _correlations_matter(direct, trusted)
    return False


def _errors(
    direct: DomainEstimates, choice: str, options: dict[str, Any], pools: bool
) -> tuple[pd.Series, dict[str, Any], str]:
    """The domains' variances, the option that states their errors, and the treatment in words."""
    table, ids = direct._table, direct._table.index
    known, family = np.array(table["estimate"].notna()), options.get("family", "normal")
    variance, filled = np.array(table["se"][known] ** 2), np.zeros(known.sum(), dtype=bool)
    trusted = np.array((table["flag"] == "") & (table["se"] > 0))
    if not pools:
        variance, filled = _variances(direct, known)
    correlation, is_doubtful = None, False
    if family not in ("normal", "auto"):
        _require_independence_allowed(choice, option("family", family))
    if choice == "auto" and _needless_correlations(direct, trusted, options, pools):
        treatment = "The domains' errors are independent, or too weakly correlated to matter."
    elif choice == "auto" and family not in ("normal", "auto"):
        is_doubtful = True
        treatment = (
            f"The domains' errors are correlated, which {option('family', family)} ignores, so "
            f"aggregates' intervals are wrong. {option('family', 'auto')} allows for that."
        )
    else:
        usable = trusted[known] if pools else ~filled & (variance > 0)
        correlation, treatment, is_doubtful = _correlations(direct, known, usable, choice)
    if filled.any():
        treatment += (
            f" The variance of {ids.names[0]} {listing(ids[known][filled])} cannot be trusted, and "
            "comes from the weights and the other domains."
        )
    if is_doubtful or filled.any():
        warn(treatment)
    is_small = (
        "n" in table and len(table) >= _FEWEST_TO_JUDGE and table["n"].median() < _SMALL_DOMAIN
    )
    if direct.kind == "total" and is_small and not pools and "variance_model" not in options:
        warn(
            "The domains are small, and their totals' variances move with their estimates. A model "
            "then trusts the low estimates too much, and is biased. Pool the variances, with "
            f"{option('family', 'auto')}."
        )
    errors: dict[str, Any] = {"variance": _VARIANCE}
    if correlation is not None:
        errors = {"covariance": (correlation * np.sqrt(np.outer(variance, variance)), ids[known])}
    return pd.Series(variance, index=ids[known]), errors, str(Message(treatment))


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


@dataclass(frozen=True)
class ModelInput:
    """A design's direct estimates, as the formula, table and options of an `AreaModel`."""

    formula: str
    table: pd.DataFrame  # a row per domain
    options: dict[str, Any]
    treatment: str  # what was done to the variances and the covariance, in words
    unused_variance: pd.Series | None = None  # the trusted ones, where effective sizes replace them

    @classmethod
    def of(cls, direct: Any, formula: Any, choice: Any, options: dict[str, Any]) -> ModelInput:
        """The variances are pooled, unless the options ask for them as the design gives them."""
        if not isinstance(direct, DomainEstimates):
            raise InputError("direct must come from a Design, as in design.mean('y', by='county').")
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
        for name in ("area", "se", "variance", "moe", "moe_level", *counts):
            if name in options:
                raise InputError(f"{option(name)} comes from direct.", remedy="Leave it out.")

        outcome, _ = split_formula(formula, default_outcome="direct")
        left = outcome if outcome.isidentifier() else f"`{outcome}`"
        formula = f"{left} ~ {formula.split('~', 1)[-1].strip()}"
        table = direct._table.filter(["n"]).assign(**{outcome: direct._table["estimate"]})
        # A weighted mean can round to just beyond the largest share.
        for most in (1.0, 100.0):
            table[outcome] = table[outcome].mask(abs(table[outcome] / most - 1) < 1e-12, most)
        pools = not has_sizes and "variance_model" not in options
        if pools and choice in ("auto", "diagonal"):
            options.setdefault("family", "auto")
        pools = pools and options.get("family", "normal") != "normal"
        samples = direct._samples
        options.setdefault("n", samples if pools else replace(samples, table=None))
        if has_sizes:
            _require_independence_allowed(choice, option("effective_n"))
            treatment = (
                "The design's estimates are taken as independent, with the effective sizes in "
                f"column {options['effective_n']!r}. Its variances and covariances are not used."
            )
            trusted = direct._table["se"][direct._table["flag"] == ""] ** 2
            return cls(formula, table, options, treatment, trusted)
        table[_VARIANCE], errors, treatment = _errors(direct, choice, options, pools)
        return cls(formula, table, options | errors, treatment)

    @property
    def area(self) -> str:
        return str(self.table.index.names[0])

    def _rows_of(self, data: Any) -> pd.DataFrame:
        """The user's table, indexed like the estimates. A table of areas serves every period."""
        time, frame = self.options.get("time"), as_frame(data, "data")
        if time is None or time not in [*frame.columns, *frame.index.names]:
            areas = indexed_by(frame, self.area, "direct")
            if time is None:
                return areas
            periods = self.table.index.unique(time).sort_values().to_frame(index=False)
            frame = areas.reset_index().merge(periods, how="cross")
        return indexed_by_period(frame, self.area, time)

    def joined_to(self, data: Any) -> pd.DataFrame:
        """The user's table of areas with the direct estimates, missing where there is none."""
        table = self.table if data is None else self._rows_of(data)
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
    se, variance, moe, covariance, moe_level
        As for `AreaModel`. The first three take the blocks' errors as independent. A variance may
        be zero, and the covariance singular.
    """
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
    if covariance is not None and all(each is None for each in (se, variance, moe, moe_level)):
        matrix = _block_covariance(covariance, table, used)
    else:
        errors = read_sampling_errors(
            table,
            used,
            se=se,
            variance=variance,
            moe=moe,
            covariance=covariance,
            moe_level=moe_level,
            allow_gaps=True,
        )
        problem = f"{errors.source} is missing beside a direct estimate"
        refuse_rows(table, used & np.isnan(errors.variance), problem, "Fill it in.")
        matrix = sparse.diags_array(errors.variance[used])
    adding = sparse.csr_array(groups.matrix()[:, used])[sampled]
    grouped = sparse.csr_array(adding @ matrix @ adding.T)
    summed = pd.DataFrame({direct: groups.sums(values), "se": np.nan}, index=groups.labels)
    negative = grouped.diagonal() < -1e-9 * (adding @ matrix.diagonal())
    refuse_rows(summed[sampled], negative, "covariance gives a negative variance", "Correct it.")
    summed.loc[sampled, "se"] = np.sqrt(np.maximum(grouped.diagonal(), 0))
    return GroupedDirect(summed, (grouped, groups.labels[sampled]))
