"""Preparing direct estimates for a model: their variances, their covariance and their groups."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common import (
    Floats,
    InputError,
    Mask,
    Sparse,
    bare,
    in_python,
    one_of,
    option,
    warn,
    whole_number,
)
from ..data import (
    Grouping,
    design_matrix,
    indexed_by,
    listing,
    match,
    numbers_in,
    one_sided,
    refuse_rows,
    require_identified,
    rows_by_id,
    split_formula,
)
from ._design import DomainEstimates
from ._sampling_errors import SMOOTHED_VARIANCE, labelled_matrix, read_sampling_errors

# With covariance="auto", only the diagonal is used beyond either of these numbers of domains.
_MOST_LINKED = 500  # a larger dense block makes a fit take minutes
_MOST_EXAMINED = 5000
# A covariance is used in full if it has this many degrees of freedom per domain, and its
# correlations' eigenvalues exceed this. Otherwise the correlations are shrunk towards zero.
_AMPLE_FREEDOM, _LEAST_EIGENVALUE = 10, 1e-3
_LARGEST_SHARE = 0.95  # shrinking keeps at most this share of each correlation
_SMALL_DOMAIN = 20  # a domain with fewer sampled units is small
_FEWEST_TO_JUDGE = 10  # fewer domains cannot show that variances follow their estimates
_VARIANCE = "direct_variance"


def _smooth(formula: str, values: Floats, table: pd.DataFrame, sampled: Mask) -> Floats:
    """Regress the logs of the positive values, and predict the mean for every sampled row."""
    rows, observed = table[sampled], values[sampled]
    matrix = design_matrix(one_sided(formula), rows)
    usable = np.isfinite(observed) & (observed > 0)
    require_identified(matrix, rows, usable, "areas with a usable sampling variance")
    columns = matrix.values / np.abs(matrix.values).max(axis=0)
    fitted = np.exp(columns @ np.linalg.lstsq(columns[usable], np.log(observed[usable]))[0])
    smoothed = np.full(len(table), np.nan)
    # Duan's smearing: exponentiating a mean of logs would understate every variance.
    smoothed[sampled] = fitted * np.mean(observed[usable] / fitted[usable])
    return smoothed


@dataclass(frozen=True)
class SmoothedVariance:
    """Replace the sampling variances by a generalised variance function.

    The log of each positive variance is regressed on `formula`, and every sampled area gets its
    fitted mean, so zero and missing variances are filled in. For totals with a `size`, the variance
    is that of ``total / size``.

    Parameters
    ----------
    formula : str
        Terms that explain the variance, such as ``"~ log(n)"``. Leave the direct estimate out:
        its noise is what smoothing removes.
    """

    formula: str

    def __post_init__(self) -> None:
        one_sided(self.formula)

    def _dispersion(self, variance: Floats, table: pd.DataFrame, sampled: Mask) -> Floats:
        return _smooth(self.formula, variance, table, sampled)


@dataclass(frozen=True)
class ValueDependentVariance:
    """Make each sampling variance a function of the area's unknown value.

    The variance is ``c * f(value) ** power``, where `f` is ``p (1 - p)`` under the logit link, and
    the value itself under the log and undercount links.

    Parameters
    ----------
    formula : str, optional
        Without it, each area's `c` is its stated variance over ``f(direct) ** power``, with the
        estimate held one standard error inside its range. With it, those ratios are smoothed as in
        `SmoothedVariance`, which fills in zero and missing variances.
    power : {1, 2}
        1 for counts and proportions; 2 for a constant coefficient of variation.
    """

    formula: str | None = None
    _: KW_ONLY
    power: int = 1

    def __post_init__(self) -> None:
        whole_number("power", self.power, 1, 2)
        if self.formula is not None:
            one_sided(self.formula)

    def _dispersion(
        self, variance: Floats, spread: Floats, table: pd.DataFrame, sampled: Mask
    ) -> Floats:
        """Each area's factor `c`. `spread` holds `f` at the direct estimates."""
        ratio: Floats = variance / np.where(spread > 0, spread, np.nan) ** self.power
        if self.formula is not None:
            return _smooth(self.formula, ratio, table, sampled)
        refuse_rows(
            table,
            sampled & ~(ratio > 0),
            "The sampling variance is zero or missing",
            "Borrow from the other areas with ValueDependentVariance('~ log(n)'), where n is a "
            "column of sample sizes.",
        )
        return ratio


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


def _follow_their_estimates(direct: DomainEstimates) -> bool:
    """Whether small domains' variances move with their estimates, as those of totals always do."""
    trusted = np.array(direct._table["flag"] == "")
    table = direct._table[trusted]
    if direct._spread is None or len(table) < _FEWEST_TO_JUDGE:
        return False
    if table["n"].median() >= _SMALL_DOMAIN:
        return False
    ranks = table["estimate"].rank(), (table["se"] ** 2 / direct._spread[trusted]).rank()
    products = np.prod([rank - rank.mean() for rank in ranks], axis=0)
    spearman = np.mean(products) * 12 / len(table) ** 2
    return direct.kind == "total" or bool(abs(spearman) * np.sqrt(len(table)) > 3)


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
        f"{share:.2f}. The variances are kept."
    )
    return share * matrix + (1 - share) * np.eye(count), treatment, choice == "auto"


def _treatment_with_sizes(options: dict[str, Any], choice: str) -> str:
    """With a family, effective sample sizes take the place of the design's covariance."""
    if options.get("effective_n") is None:
        areas = in_python("data", "the file under [population]")
        raise InputError(
            f"{option('family', options['family'])} needs {option('effective_n')}, which the "
            "design does not supply.",
            remedy=f"Name a column of {areas} with each area's effective sample size. Or start "
            f"from the respondents, with {option('effective_n', 'n')}: if the design disagrees, a "
            "warning says what to divide them by. For the design's own "
            f"variances, use {option('family', 'normal')}.",
        )
    if choice in ("full", "shrunk"):
        raise InputError(
            f"With {option('effective_n')} the errors are independent, so "
            f"{option('design.covariance', choice)} has no use.",
            remedy="Leave it out.",
        )
    return (
        "The design's estimates are taken as independent, with the effective sizes in column "
        f"{options['effective_n']!r}. Its variances and covariances are not used."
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
        if not isinstance(direct, DomainEstimates):
            raise InputError("direct must come from a Design, as in design.mean('y', by='county').")
        one_of("covariance", choice, ("auto", "full", "shrunk", "diagonal"))
        ids = direct._table.index
        if ids.nlevels > 1 or ids.name is None:
            raise InputError(
                "direct must be by one column. To cross several, first join them in one."
            )
        if options.setdefault("kind", direct.kind) != direct.kind:
            raise InputError(
                f"direct holds {direct.kind}s, and the model is for {options['kind']}s. Use "
                f"design.{options['kind']}(...)."
            )
        for name in ("area", "se", "variance", "moe", "moe_level"):
            if name in options:
                raise InputError(f"{option(name)} comes from direct.", remedy="Leave it out.")

        outcome, _ = split_formula(formula, default_outcome="direct")
        left = outcome if outcome.isidentifier() else f"`{outcome}`"
        formula = f"{left} ~ {formula.split('~', 1)[-1].strip()}"
        table = direct._table.filter(["n"]).assign(**{outcome: direct._table["estimate"]})
        if options.get("family", "normal") != "normal" or options.get("effective_n") is not None:
            # A weighted mean of ones can round to just above one, which no share may be.
            table[outcome] = table[outcome].mask(abs(table[outcome] - 1) < 1e-12, 1.0)
            trusted = direct._table["se"][direct._table["flag"] == ""] ** 2
            return cls(formula, table, options, _treatment_with_sizes(options, choice), trusted)
        known = np.array(direct._table["estimate"].notna())
        variance, filled = _variances(direct, known)
        correlation, treatment, is_doubtful = _correlations(
            direct, known, ~filled & (variance > 0), choice
        )
        if filled.any():
            treatment += (
                f" The variance of {ids.name} {listing(ids[known][filled])} cannot be trusted, and "
                "comes from the weights and the other domains."
            )
        if is_doubtful or filled.any():
            warn(treatment)
        if options.get("variance_model") is None and _follow_their_estimates(direct):
            warn(
                "The domains are small, and their variances move with their estimates. A model "
                "then trusts the low estimates or the high ones too much, and is biased. Smooth "
                f"them, with {SMOOTHED_VARIANCE} in the log of the population or of n."
            )
        table[_VARIANCE] = pd.Series(variance, index=ids[known])
        errors: dict[str, Any] = {"variance": _VARIANCE}
        if correlation is not None:
            covariance = correlation * np.sqrt(np.outer(variance, variance))
            errors = {"covariance": (covariance, ids[known])}
        return cls(formula, table, options | errors, treatment)

    @property
    def area(self) -> str:
        return str(self.table.index.name)

    def joined_to(self, data: Any) -> pd.DataFrame:
        """The user's table of areas with the direct estimates, missing where there is none."""
        table = self.table if data is None else indexed_by(data, self.area, "direct")
        if self.options.get("effective_n") == "effective_n" and "effective_n" not in table:
            raise InputError(
                "The design's own column 'effective_n' is as noisy as its variances, and undefined "
                "at a zero, so a model cannot use it.",
                remedy=f"Say {option('effective_n', 'n')}, or give the areas such a column.",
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
