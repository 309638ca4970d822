"""Telling a row of totals from an area, by its label or by its figures.

A total that is fitted as an area counts everybody twice, and takes half of any benchmark.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common import Floats, Integers, Mask, in_python, warn
from ._ids import listing, show
from ._missing import is_blank
from ._table import rows_in_file

TOTAL_ROWS = "rows of totals"  # the code of the warning

_AREAS = "areas|regions|counties|states|districts|provinces|municipalities|local authorities"
_TOTAL = re.compile(
    r"(?i)\W*(((grand|overall|national|state) |sub-?)?total(s|e|t)?|total g[eé]n[eé]ral|totaal|"
    rf"sum(me|ma)?|overall|all ({_AREAS})|(ins)?gesamt|ensemble|ogółem|celkem|итого|всего|"
    r"合计|合計)\W*"
)
_PART_TOTAL = re.compile(r"(?i)(sub-?)?total\b.*|.*\W(sub-?)?total\W*|.* (ins)?gesamt")
_WHOLE = re.compile(
    r"(?i)all|_T|nation(al|wide)?|nacional|statewide|(the )?whole (country|state)|"
    r"(national|state|overall) average|EU-?2[578](_\d{4})?|France (métropolitaine|entière)|"
    r"great britain|england and wales"
)
# A country is an area among other countries, and otherwise the whole. Its initials prove less.
_COUNTRY = re.compile(
    r"(?i)united (states|kingdom)( of america)?|england|canada|australia|new zealand|ireland|"
    r"france|germany|deutschland|italia|españa|nederland|österreich|schweiz|brasil|méxico"
)
_INITIALS = re.compile(r"U\.?S\.?A?\.?|UK")
# Agencies list wholes and their parts together, and tell them apart by these forms of code.
_WHOLES_AND_PARTS = [
    (r"K0[234]\d{6}|[EWSN]92\d{6}", r"(E0[1-9]|E1\d|W0\d|S1\d|N0\d)\d{6}"),  # the ONS
    (r"E1[0-3]\d{6}", r"E07\d{6}"),
    (r"010\d{4}US", r"(0[2-9]|[1-9]\d)\d{5}US\w+"),  # the US Census Bureau
    (r"040\d{4}US\d\d", r"(0[5-9]|[1-9]\d)\d{5}US\w+"),
]
_NUTS = re.compile(r"[A-Z]{2}[0-9][0-9A-Z]{0,2}")

_FEWEST_PARTS = 4  # with fewer, one area is too often about the sum of the others
_LEAST_SURE_SUM = 1000  # smaller counts can add up by chance in one column
_ROUNDING = 1e-6
_NEARLY = 0.995, 1.03  # A total may be rounded, or include areas that were suppressed.
_LIKE_MEAN = 0.05  # in standard deviations of the areas' estimates
_OVERWHELMING, _MANY_PARTS = 20, 10  # so many times the sum of so many areas is no area's size
_MOST_COLUMNS, _MOST_GROUPINGS = 40, 8


class Totals(NamedTuple):
    rows: Integers
    evidence: str  # it completes "..., since "


def is_total(label: Any) -> bool:
    """Whether a label says "total" and nothing else."""
    return isinstance(label, str) and _TOTAL.fullmatch(label) is not None


def mentions_total(label: Any) -> bool:
    """Whether a label names a total or a subtotal, as "Total" and "Total North" do."""
    return is_total(label) or (isinstance(label, str) and bool(_PART_TOTAL.fullmatch(label)))


def _amounts(table: pd.DataFrame) -> dict[str, Floats]:
    """The columns that could add up, with zero for a missing value."""
    found = {}
    for name in [name for name, dtype in table.dtypes.items() if dtype.kind in "iuf"]:
        values = table[name].to_numpy(dtype=float, na_value=np.nan)
        values = np.where(np.isnan(values), 0, values)
        is_amount = values.min() >= 0 and values.max() < 1e100
        if is_amount and np.count_nonzero(values) >= _FEWEST_PARTS:
            found[str(name)] = values
    return found


def _is_sum(total: Any, parts: Any, count: Any) -> Any:
    """Published parts are rounded, each by half a unit if they are large."""
    rounding = np.minimum(np.sqrt(count), 1e-4 * total)
    return (total > 0) & (np.abs(total - parts) <= np.maximum(_ROUNDING * total, rounding))


def summing_row(table: pd.DataFrame) -> tuple[int, str] | None:
    """The position of a row that is the sum of all the others, and a column that shows it."""
    sums: dict[int, list[tuple[str, float]]] = {}
    for name, values in _amounts(table).items():
        top = values[row := int(values.argmax())]
        if _is_sum(top, values.sum() - top, len(values)):
            sums.setdefault(row, []).append((name, top))
    for row, found in sums.items():
        is_inner = 0 < row < len(table) - 1  # More rows have the chance there.
        if len(found) > 1 + is_inner or max(top for _, top in found) >= _LEAST_SURE_SUM:
            return row, found[0][0]
    return None


def _is_text(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values) in ("string", "categorical")


def _labels(table: pd.DataFrame, ids: pd.Index) -> dict[str, list[Any]]:
    """The ids, and the columns of text that could name the areas."""
    texts = [
        name for name, dtype in table.dtypes.items() if dtype.kind == "O" and _is_text(table[name])
    ]
    found = {str(name): table[name].tolist() for name in texts[:_MOST_COLUMNS]}
    return {str(ids.name): ids.tolist()} | found


def _by_label(labels: dict[str, list[Any]]) -> Iterator[Totals]:
    for name, values in labels.items():
        counts = Counter(value for value in values if isinstance(value, str))
        named = {each for each in counts if mentions_total(each) or _WHOLE.fullmatch(each)}
        countries = list(filter(_COUNTRY.fullmatch, counts))
        if len(countries) == 1 == counts[countries[0]] and len(values) > 2 * _MANY_PARTS:
            named.update(countries)
        rows = [row for row, each in enumerate(values) if isinstance(each, str) and each in named]
        # In a column of few labels, such as sex or type of park, these words name a category.
        if rows and 2 * len(rows) < len(values) < 2 * len(counts) + len(rows):
            yield Totals(np.array(rows), f"column {name!r} has {show(values[rows[0]])}")


def _by_code(codes: list[str]) -> Iterator[Totals]:
    for whole, part in (map(re.compile, pair) for pair in _WHOLES_AND_PARTS):
        rows = np.flatnonzero([whole.fullmatch(code) is not None for code in codes])
        if len(rows) and any(map(part.fullmatch, codes)):
            yield Totals(rows, f"{codes[rows[0]]!r} is the code of a higher level than others")
    # In Eurostat's lists, a region's code extends its country's.
    regions = filter(_NUTS.fullmatch, codes)
    parents = {code[:end] for code in regions for end in range(2, len(code))}
    if any(len(code) == 2 for code in parents.intersection(codes)):
        rows = np.flatnonzero([code in parents for code in codes])
        yield Totals(rows, f"other ids begin with {codes[rows[0]]!r}, as its regions' would")


def _oddity(row: int, codes: list[str], labels: dict[str, list[Any]]) -> str | None:
    """What sets a row's id or name apart from all the others."""
    own, others = codes[row], codes[:row] + codes[row + 1 :]
    if all(re.search(r"\d", code) for code in others):
        is_shorter = len(own) < min(map(len, others))
        if is_shorter or not re.search(r"\d", own) or re.fullmatch("00+|99+", own):
            return "its id is unlike the others"
    for name, values in labels.items():
        texts = list(map(str, values))
        if _INITIALS.fullmatch(texts[row]) or [*filter(_COUNTRY.fullmatch, texts)] == [texts[row]]:
            return f"it is called {show(values[row])}"
        if np.flatnonzero(is_blank(pd.Series(values, dtype=object))).tolist() == [row]:
            return f"it alone has no {name!r}"
    return None


def _is_mean(row: int, estimates: Floats, weights: Floats) -> bool:
    known = ~np.isnan(estimates) & (weights > 0) & (np.arange(len(weights)) != row)
    if known.sum() < _FEWEST_PARTS:
        return False
    mean = np.average(estimates[known], weights=weights[known])
    return bool(abs(estimates[row] - mean) < _LIKE_MEAN * estimates[known].std())


def _by_weight(
    amounts: dict[str, Floats],
    sizes: Sequence[str],
    estimates: Floats | None,
    codes: list[str],
    labels: dict[str, list[Any]],
) -> Iterator[Totals]:
    """A capital can outweigh all the other areas too, so a second sign is needed."""
    for name, values in amounts.items():
        row = int(values.argmax())
        ratio = values[row] / max(np.delete(values, row).sum(), 1e-200)
        if ratio < 0.8:
            continue
        share = f"it has {min(ratio / (1 + ratio), 0.999):.1%} of {name}"
        if oddity := _oddity(row, codes, labels):
            yield Totals(np.array([row]), f"{share}, and {oddity}")
        elif name in sizes and ratio > _OVERWHELMING and len(values) > _MANY_PARTS:
            yield Totals(np.array([row]), share)
        elif (
            estimates is not None
            and _NEARLY[0] < ratio < _NEARLY[1]
            and _is_mean(row, estimates, values)
        ):
            yield Totals(np.array([row]), f"{share}, and its estimate is the others' mean")


def _groupings(table: pd.DataFrame, codes: list[str]) -> Iterator[Integers]:
    """Ways in which the rows might fall into regions: by a column, or by the start of the ids."""
    width = max(map(len, codes))
    for end in range(1, min(width, 6)):
        yield pd.factorize(np.array([code.zfill(width)[:end] for code in codes]))[0]
    columns = (table[name] for name in table)
    groups = (
        each.factorize()[0] + 1 for each in columns if each.dtype.kind == "i" or _is_text(each)
    )
    yield from [each for each in groups if 3 * each.max() <= len(each)][:_MOST_GROUPINGS]


def _by_subtotals(
    table: pd.DataFrame, amounts: dict[str, Floats], codes: list[str]
) -> Iterator[Totals]:
    amounts = {name: values for name, values in amounts.items() if values.max() >= _LEAST_SURE_SUM}
    for groups in _groupings(table, codes) if amounts else ():
        counts = np.bincount(groups)
        for name, values in amounts.items():
            tops = np.zeros(len(counts))
            np.maximum.at(tops, groups, values)
            is_summed = _is_sum(tops, np.bincount(groups, values) - tops, counts) & (counts > 2)
            is_sure = is_summed & (tops >= _LEAST_SURE_SUM) & (counts >= _FEWEST_PARTS)
            is_sure &= np.bincount(groups, values != np.round(values, -2)) > 0  # Round ones do.
            if is_sure.any() and 2 * is_summed.sum() > np.count_nonzero(counts > 2):
                rows = np.flatnonzero(is_summed[groups] & (values == tops[groups]))
                yield Totals(rows, f"each is the sum of a group of other rows in {name}")


def _heads_of_runs(values: Floats, row: int) -> list[int]:
    """The rows that are each the sum of those just below, if such runs go from `row` to the end."""
    sums, heads = np.cumsum(values), []
    while row < len(values) - 1:
        end = min(int(np.searchsorted(sums, sums[row] + values[row] * (1 - 1e-4))), len(sums) - 1)
        if end <= row or not _is_sum(values[row], sums[end] - sums[row], end - row):
            return []
        heads.append(row)
        row = end + 1
    is_sure = 1 < len(heads) < len(values) / 3 and values[heads].min() >= _LEAST_SURE_SUM
    return heads if is_sure and (values % 100).any() else []


def _by_runs(amounts: dict[str, Floats]) -> Iterator[Totals]:
    """Regions may stand above or below their areas, and a grand total beyond them all."""
    for (name, values), step, start in itertools.product(amounts.items(), (1, -1), (0, 1)):
        if heads := _heads_of_runs(values[::step], start):
            rows = np.arange(len(values))[::step][heads]
            yield Totals(np.sort(rows), f"each is the sum of the rows beside it in {name}")


def totals_in(
    table: pd.DataFrame,
    ids: pd.Index,
    sizes: Sequence[str] = (),
    estimates: Floats | None = None,
    variances: Floats | None = None,
) -> Totals | None:
    """The rows of a table of areas that seem to be totals of the others, by the surest sign."""
    labels, codes = _labels(table, ids), list(map(str, ids.tolist()))
    if found := next(_by_label(labels), None) or next(_by_code(codes), None):
        return found
    if len(table) < _FEWEST_PARTS:
        return None
    table = table[sorted(table.columns, key=lambda name: name not in sizes)[:_MOST_COLUMNS]]
    if summing := summing_row(table):
        return Totals(np.array(summing[:1]), f"it is their sum in column {summing[1]!r}")
    amounts = {f"column {name!r}": values for name, values in _amounts(table).items()}
    found = next(_by_subtotals(table, amounts, codes), None) or next(_by_runs(amounts), None)
    if variances is not None and len(table) > _MANY_PARTS:
        is_known: Mask = variances > 1e-100
        amounts["the estimates' precision"] = is_known / np.where(is_known, variances, 1)
    named = [f"column {name!r}" for name in sizes]
    return found or next(_by_weight(amounts, named, estimates, codes, labels), None)


def warn_of_totals(
    table: pd.DataFrame,
    size: Any = None,
    estimates: Floats | None = None,
    variances: Floats | None = None,
) -> None:
    """Warns of totals in a table that is indexed by area, or by area and period."""
    rows = np.arange(len(table))
    if table.index.nlevels > 1:  # The period with most areas stands for all.
        periods = pd.factorize(table.index.get_level_values(1))[0]
        rows = rows[periods == np.bincount(periods).argmax()]
    ids, sizes = table.index.get_level_values(0)[rows], [size] if isinstance(size, str) else []
    figures = (None if each is None else each[rows] for each in (estimates, variances))
    if (found := totals_in(table.iloc[rows], ids, sizes, *figures)) is None:
        return
    named, where = ids[found.rows].tolist(), rows_in_file(table, rows[found.rows])
    values = listing(named, lambda each: f'"{each}"')
    drop = f'drop = {{ "{ids.name}" = {values if len(named) == 1 else f"[{values}]"} }}'
    warn(
        f"The figures of {ids.name} {listing(named)}{where and f' ({where})'} seem to be totals of "
        f"other rows, since {found.evidence}. As an area, a total is counted twice in aggregates "
        "and benchmarks. "
        + in_python("Leave it out.", f"Leave it out: beside the file in a job, say {drop}."),
        code=TOTAL_ROWS,
    )
