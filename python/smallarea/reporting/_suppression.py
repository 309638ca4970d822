"""Which rows must not be published: those that a rule names, and those that would reveal them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import (
    Floats,
    InputError,
    Integers,
    Mask,
    Sparse,
    bare,
    in_python,
    positive_number,
    true_or_false,
    warn,
)
from ..data import Grouping, apart_from, as_rows, label_text, listing, numbers_in
from ..results import EstimatesData
from ._checks import findings_of
from ._context import UNRELIABLE, ReportContext, as_text, id_columns
from ._sets import IndicatorSet
from ._verdict import Verdict

SUPPRESSED = "suppressed"
_COUNTS = ("respondents", "cases", "population")
_DRAWS_TO_COMPARE = 20


@dataclass(frozen=True, kw_only=True)
class Suppression:
    """The rules by which `public_report` and `export` withhold rows.

    Parameters
    ----------
    unreliable : bool
        Withholds the rows whose reliability flag is "unreliable".
    respondents, cases, population : float, optional
        The least that a published row may have. Cases are those in the survey: the direct estimate
        times the respondents. For totals they are the total itself. The population is `size`.
    rows : list
        The ids of areas, the whole ids of rows, or dicts such as ``{"outcome": "Other"}``.
    respondents_column, cases_column : str, optional
        The columns of `areas` that hold these counts, in place of what the fit knows.
    secondary : bool
        Also withholds rows from which a withheld one could be found by subtraction.
    published_with : dict of Estimates, optional
        Tables that other files publish under these rules, and whose sums a reader can use too.
    """

    unreliable: bool = False
    respondents: float | None = None
    cases: float | None = None
    population: float | None = None
    rows: Sequence[Any] = ()
    respondents_column: str | None = None
    cases_column: str | None = None
    secondary: bool = True
    published_with: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("unreliable", "secondary"):
            true_or_false(name, getattr(self, name))
        for name, least in self.least.items():
            positive_number(name, least)
        if not isinstance(self.published_with, Mapping | None):
            raise InputError("published_with must be a dict of Estimates, as tables is.")
        is_one = isinstance(self.rows, str | Mapping) or not np.iterable(self.rows)
        object.__setattr__(self, "rows", (self.rows,) if is_one else tuple(self.rows))
        if any(isinstance(row, bool | np.bool_) or row == {} for row in self.rows):
            raise InputError(
                f"{in_python(bare('rows'))} must list ids, as in table.index[is_small]."
            )
        if self.cases_column is not None and self.cases is None:
            raise InputError("cases_column needs cases, the least number that may be published.")
        if self.respondents_column is not None and not {"respondents", "cases"} & {*self.least}:
            raise InputError(
                "respondents_column needs respondents, the least number that may be published."
            )

    @classmethod
    def _of(cls, given: Any) -> Suppression:
        if given is None or isinstance(given, bool):
            return cls(unreliable=bool(given))
        if not isinstance(given, cls):
            raise InputError(
                f"{bare('suppress')} must be True, for the unreliable rows, or a Suppression, such "
                f"as Suppression(respondents=10, rows=['A']), not {given!r}."
            )
        return given

    @property
    def least(self) -> dict[str, float]:
        """The limits on counts that are set, by name."""
        return {name: getattr(self, name) for name in _COUNTS if getattr(self, name) is not None}


def only_rows(context: ReportContext, rows: Integers) -> ReportContext:
    """The context of these rows alone, in this order."""
    from scipy import sparse

    whole = context.estimates
    if np.array_equal(rows, np.arange(len(whole))):
        return context
    matrix = sparse.eye_array(len(whole), format="csr")[rows]
    part = whole._linear(matrix, whole.areas.iloc[rows].copy(), whole._size, whole._panel)
    labels = context.labels and [context.labels[row] for row in rows]
    return replace(context, estimates=part, labels=labels)


def companions(argument: str, given: Any, first: ReportContext) -> Iterator[ReportContext]:
    """The contexts of an Estimates, or of each in a set of indicators."""
    for each in given.values() if isinstance(given, Mapping) else [given]:
        if not isinstance(each, EstimatesData):
            raise InputError(f"{argument} must be an Estimates, not a {type(each).__name__}.")
        label = first.label if first.label in each.areas else None
        limits = first.limits.reliable, first.limits.usable
        context = ReportContext.of(each, None, first.level, limits, label)
        is_kin = each._provenance.origin == first.estimates._provenance.origin
        yield replace(context, fit=first.fit) if is_kin and context.fit is None else context


def overall_of(context: ReportContext) -> ReportContext | None:
    """All the areas together, in each period and outcome, if they can be added up."""
    estimates = context.estimates
    if estimates._panel.sizes_differ or len(estimates._panel.levels) == estimates._ids.nlevels:
        return None
    try:
        whole = estimates.aggregate()
    except InputError:  # Means without sizes, and figures such as a Gini, have no aggregate.
        return None
    return replace(context, estimates=whole, label=None, labels=None)


def _levels(context: ReportContext) -> dict[str, list[str]]:
    """The levels of the ids, as text. The one row of an aggregate of everything has none."""
    ids = context.estimates._ids
    if ids.names == [None] and [*ids] == ["all"]:
        return {}
    return {name: as_text(values) for name, values in id_columns(ids)}


def _keys(context: ReportContext, names: Sequence[str]) -> list[tuple[str, ...]] | None:
    """Each row's values of these levels or columns, or None if the table lacks one of them."""
    levels, areas = _levels(context), context.estimates.areas
    if not all(name in levels or name in areas.columns for name in names):
        return None
    parts = [levels.get(name) or as_text(pd.Index(areas[name])) for name in names]
    return [*zip(*parts, strict=True)] if parts else [()] * len(context)


def rows_within(fine: ReportContext, coarse: ReportContext) -> Integers | None:
    """The row of `coarse` in which each row of `fine` lies, or -1. None if that is not known."""
    names = [*_levels(coarse)]
    if (keys := _keys(fine, names)) is None:
        return None
    places = {key: row for row, key in enumerate(_keys(coarse, names) or [])}
    return np.array([places.get(key, -1) for key in keys])


def _summed(values: Floats | None, fine: ReportContext, coarse: ReportContext) -> Floats | None:
    owners = rows_within(fine, coarse)
    if values is None or owners is None:
        return None
    return np.bincount(owners + 1, values, len(coarse) + 1)[1:].astype(float)


def _in_sample(context: ReportContext) -> Floats | None:
    """Counts each group's respondents in the model's own sample, if that gives the fit's total."""
    if context.fit is None or context.is_change or not (names := [*_levels(context)]):
        return None
    try:
        recipe = context.fit.source.recipe()
    except (InputError, OSError):  # A loaded fit's census may have moved.
        return None
    arguments = {} if recipe is None else recipe.arguments
    sample = arguments.get("sample", arguments.get("design"))
    table, model = getattr(sample, "_table", sample), context.modelled
    names = [name for name in names if name != context.estimates.outcome]
    if not isinstance(table, pd.DataFrame) or model.sample_sizes is None or not names:
        return None
    if not set(names) <= set(table.columns):
        return None
    if (outcome := str(arguments.get("formula")).partition("~")[0].strip()) in table.columns:
        table = table[table[outcome].notna()]
    trials = arguments.get("trials")
    amounts = table[trials].to_numpy(dtype=float) if trials in table else np.ones(len(table))
    if amounts.sum() != model.sample_sizes[next(iter(model.outcomes.values()))].sum():
        return None
    counts = pd.Series(amounts).groupby([table[name].to_numpy() for name in names]).sum()
    keys = zip(*(as_text(values) for _, values in id_columns(counts.index)), strict=True)
    found = dict(zip(keys, counts, strict=True))
    return np.array([found.get(key, 0.0) for key in _keys(context, names) or []])


def _own_counts(context: ReportContext, name: str, rules: Suppression) -> Floats | None:
    estimates = context.estimates
    column = estimates._size if name == "population" else getattr(rules, f"{name}_column")
    if column is not None:
        if column not in estimates.areas.columns:
            return None
        return np.nan_to_num(numbers_in(estimates.areas, column, f"{name}_column"))
    if name == "population":
        return None
    if name == "respondents":
        return _in_sample(context) if context.sample_sizes is None else context.sample_sizes
    if context.indicator is not None and context.indicator.kind != "headcount":
        return None
    if estimates.kind == "total":
        return None if context.is_change else context.values("estimate")
    respondents = _own_counts(context, "respondents", rules)
    if respondents is None or not context.has_direct:
        return None
    cases: Floats = np.round(np.nan_to_num(context.values("direct")) * respondents, 6)
    return cases


def _counts(
    context: ReportContext, first: ReportContext, name: str, rules: Suppression
) -> Floats | None:
    """The rows' own counts, or else the sums of their areas'."""
    if (own := _own_counts(context, name, rules)) is not None or context.is_change:
        return own
    sums = (
        _summed(_own_counts(source, name, rules), source, context)
        for source in (first, context.modelled)
        if name != "cases" or _measure(source) == _measure(context)
    )
    return next((each for each in sums if each is not None), None)


def _measure(context: ReportContext) -> str | None:
    return None if context.indicator is None else context.indicator.name


def _by_counts(
    name: str, context: ReportContext, first: ReportContext, rules: Suppression, is_main: bool
) -> Mask:
    small = np.zeros(len(context), dtype=bool)
    for count, least in rules.least.items():
        if (counts := _counts(context, first, count, rules)) is not None:
            small |= counts < least
            continue
        remedy = f"Add a column of them to its areas, and name it in {count}_column."
        if count == "population":
            remedy = "Give the estimates a size."
        elif (column := getattr(rules, f"{count}_column")) is not None:
            remedy = f"Its areas have no column {column!r}."
        problem = f"The {count} of each row of {name} cannot be counted"
        if is_main:
            raise InputError(f"{problem}, so small ones cannot be suppressed. {remedy}")
        warn(f"{problem}, so none of its rows was suppressed for having too few. {remedy}")
    return small


def _matching(context: ReportContext, labels: Mapping[str, Any]) -> Mask:
    keys = _keys(context, [*labels]) or [()] * len(context)
    wanted = tuple(as_text(pd.Index([label]))[0] for label in labels.values())
    return np.array([key == wanted for key in keys])


def _readings(row: Any, contexts: Sequence[ReportContext]) -> Iterator[Mapping[str, Any]]:
    """What a listed id may mean: an area or one row, of the first table or else of a later one."""
    if isinstance(row, Mapping):
        yield row
        return
    parts = row if isinstance(row, tuple | list) else [row]
    for context in contexts:
        levels = [*_levels(context)]
        places = [name for name in levels if name not in context.estimates._panel.levels]
        for names in (places, levels):
            if len(names) == len(parts):
                yield dict(zip(names, parts, strict=True))


def _listed(rows: Sequence[Any], contexts: Sequence[ReportContext]) -> list[Mask]:
    """An area that is listed is withheld from every table that has it."""
    hidden, unknown = [np.zeros(len(each), dtype=bool) for each in contexts], []
    for row in rows:
        found = ([_matching(each, way) for each in contexts] for way in _readings(row, contexts))
        masks = next((each for each in found if any(map(np.any, each))), None)
        if masks is None:
            unknown.append(label_text(row))
        else:
            hidden = [old | new for old, new in zip(hidden, masks, strict=True)]
    if unknown:
        raise InputError(
            f"The rows to suppress include {listing(unknown)}, which the estimates do not have. "
            f"Give ids, not display names, such as {listing(contexts[0].estimates._ids[:2])}."
        )
    return hidden


def fixed_sums(
    estimates: EstimatesData, hidden: Mask, total: float | None = None
) -> Grouping | None:
    """The rows of each area and period, if their outcomes have the same sum in every draw."""
    if estimates.outcome is None:
        return None
    areas = apart_from(estimates._ids, [estimates.outcome])
    if len(areas) == len(areas.codes):
        return None
    sums = areas.matrix() @ as_rows(estimates._posterior)[:_DRAWS_TO_COMPARE].T
    is_whole = areas.sums(hidden) == 0
    sums = sums[is_whole] if is_whole.any() else sums
    return areas if np.allclose(sums, total or sums[:, :1], rtol=1e-6, atol=1e-9) else None


def _known_sums(context: ReportContext, hidden: Mask) -> Iterator[Integers]:
    """Codes of groups whose sums are known without being printed: a whole, or a benchmark's."""
    if (areas := fixed_sums(context.estimates, hidden)) is not None:
        yield areas.codes
    for table in context.estimates._provenance.targets:
        names = [] if table.by == Grouping.WHOLE else table.by.split(" by ")
        if (keys := _keys(context, [*names, *context.estimates._panel.levels])) is not None:
            yield pd.Series(keys).factorize()[0]


def _equations(contexts: Sequence[ReportContext], hidden: Sequence[Mask]) -> Sparse:
    """A row for each sum that a reader can form, over the rows of all the tables in turn.

    A mean is a total over a known size, so the coefficients of totals serve for means too.
    """
    from scipy import sparse

    starts = np.cumsum([0, *map(len, contexts)])
    blocks = [sparse.csr_array((0, starts[-1]))]

    def placed(k: int, codes: Integers, count: int) -> Sparse:
        rows = np.flatnonzero(codes >= 0)
        entries = np.ones(len(rows)), (codes[rows], starts[k] + rows)
        return sparse.csr_array(entries, shape=(count, starts[-1]))

    for k, fine in enumerate(contexts):
        blocks += [placed(k, codes, codes.max() + 1) for codes in _known_sums(fine, hidden[k])]
        for j, coarse in enumerate(contexts):
            if j == k or _measure(fine) != _measure(coarse) or fine.estimates._panel.not_additive:
                continue
            if (owners := rows_within(fine, coarse)) is not None:
                count = len(coarse)
                sums = placed(k, owners, count) - placed(j, np.arange(count), count)
                blocks.append(sums[np.unique(owners[owners >= 0])])
    return sparse.vstack(blocks, format="csr")


def _solvable(equations: Sparse, hidden: Mask) -> Integers:
    """The hidden rows that the equations determine, however many of them must be combined.

    Such a row is zero throughout the null space, and so in a random vector's projection on it.
    """
    from scipy.sparse.linalg import lsqr

    unknown = np.flatnonzero(hidden)
    columns, probe = equations[:, unknown].T, np.random.default_rng(0).normal(size=len(unknown))
    solution = lsqr(columns, probe, atol=1e-14, btol=1e-14, iter_lim=10 * len(unknown) + 100)[0]
    found: Integers = unknown[np.abs(probe - columns @ solution) < 1e-8]
    return found


def _protected(equations: Sparse, hidden: Mask, cost: Floats) -> Mask:
    """Hides further rows, the cheapest first, until no hidden one can be solved for."""
    hidden, members = hidden.copy(), abs(equations)
    by_row = members.T.tocsr()
    # Nothing protects a row that is itself a benchmark's target, so nothing is given up for it.
    known = _solvable(equations, np.ones_like(hidden))

    def hide_one_of(sums: Integers) -> bool:
        entries = equations[sums].tocoo()
        is_free = ~hidden[entries.col]
        rows, is_total = entries.col[is_free], entries.data[is_free] < 0
        # A row whose other sums already have a gap needs no protection of its own.
        opened = by_row[rows] @ (members @ hidden == 0).astype(float)
        hidden[rows[np.lexsort((rows, cost[rows], opened, is_total))[:1]]] = True
        return len(rows) > 0

    while True:
        before = hidden.sum()
        for lone in np.flatnonzero(members @ hidden == 1):
            if hidden[members.indices[members.indptr[lone] : members.indptr[lone + 1]]].sum() == 1:
                hide_one_of(np.array([lone]))
        if hidden.sum() > before:
            continue
        exposed = np.setdiff1d(_solvable(equations, hidden), known)
        if not any(hide_one_of(by_row[[row]].indices) for row in exposed):
            return hidden


def _cost(context: ReportContext) -> Floats:
    """How much is lost with each row. Only the costs of rows that are still shown are compared."""
    estimates, size = context.estimates, np.abs(context.values("estimate"))
    if estimates._size is None or estimates.kind == "total":
        return size
    people = numbers_in(estimates.areas, estimates._size, "size")
    return people if estimates.outcome is None else people * size


def withheld(
    rules: Suppression,
    main: Sequence[ReportContext],
    wholes: Sequence[ReportContext],
    further: Sequence[tuple[str, ReportContext]],
) -> dict[ReportContext, Mask]:
    """Marks the rows to withhold in tables that are published together.

    The `wholes` are overall figures. Which rows protect the others never depends on the values of
    those that the rules withhold.
    """
    here = [each.estimates for _, each in further]
    elsewhere = (
        (name, each)
        for name, given in (rules.published_with or {}).items()
        for each in companions(f"The table {name!r}", given, main[0])
    )
    further = [*further, *((name, each) for name, each in elsewhere if each.estimates not in here)]
    contexts = [*main, *wholes, *(each for _, each in further)]
    hidden = _listed(rules.rows, contexts)
    for mask, context in zip(hidden, contexts, strict=True):
        mask |= rules.unreliable and (context.table["reliability"] == UNRELIABLE).to_numpy()
    for mask, context in zip(hidden, main, strict=False):
        mask |= _by_counts("the estimates", context, main[0], rules, is_main=True)
    for k, (name, context) in enumerate(further, len(main) + len(wholes)):
        hidden[k] |= _by_counts(f"the table {name!r}", context, main[0], rules, is_main=False)
    if rules.secondary and any(map(np.any, hidden)):
        cost = np.concatenate([_cost(each) for each in contexts])
        protected = _protected(_equations(contexts, hidden), np.concatenate(hidden), cost)
        hidden = np.split(protected, np.cumsum([*map(len, contexts)])[:-1])
    return dict(zip(contexts, hidden, strict=True))


def published_verdict(
    main: Mapping[str, ReportContext],
    further: Sequence[tuple[str, ReportContext]],
    hidden: Mapping[ReportContext, Mask],
) -> Verdict:
    """The verdict on the rows that are shown. A further table adds its own failures to it."""

    def shown(tables: Iterable[tuple[str, ReportContext]]) -> list[tuple[str, ReportContext]]:
        kept = ((name, each) for name, each in tables if not hidden[each].all())
        return [(name, only_rows(each, np.flatnonzero(~hidden[each]))) for name, each in kept]

    if not (parts := IndicatorSet(dict(shown(main.items())))).contexts:
        raise InputError(
            "Every row is suppressed, so there is nothing to publish. Use wider limits, or "
            "aggregate the areas into larger ones."
        )
    failures = [
        replace(finding, check=f"{finding.check} ({name})")
        for name, each in shown(further)
        for finding in findings_of(each)
        if finding.result == "failed" and finding not in parts.shared
    ]
    if failures or "" in main:
        return Verdict._from([*parts.named_findings, *failures], parts.verdict.unchecked)
    return parts.verdict


def suppressed_tables(
    contexts: Mapping[str, ReportContext], suppress: Any
) -> tuple[dict[str, pd.DataFrame], Verdict]:
    """The tables for export, without the figures of the rows that a public report withholds."""
    wholes = [whole for each in contexts.values() if (whole := overall_of(each)) is not None]
    hidden = withheld(Suppression._of(suppress), [*contexts.values()], wholes, [])
    tables = {}
    for name, context in contexts.items():
        # The survey's own figures are left out, since they add up too, and show small counts.
        tables[name] = table = context.table.loc[:, :"reliability"].copy()
        table.loc[hidden[context]] = np.nan
        table.loc[hidden[context], "reliability"] = SUPPRESSED
    return tables, published_verdict(contexts, [], hidden)
