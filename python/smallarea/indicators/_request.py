"""The indicators and poverty lines that a user asks for, read and checked."""

from __future__ import annotations

import inspect
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, bare, in_python, option, warn
from ..data import is_number, listing, numbers_in, unknown_name

FGT_POWERS = {"headcount": 0, "gap": 1, "severity": 2}
_DESCRIPTIONS = {
    "mean": "mean income",
    "headcount": "poverty rate",
    "gap": "poverty gap",
    "severity": "poverty severity",
    "gini": "Gini coefficient",
    "ge0": "mean log deviation, GE(0)",
    "ge1": "Theil index, GE(1)",
    "ge2": "generalised entropy GE(2)",
    "quintile_share": "quintile share ratio",
}
# Other spellings, without their case, spaces, underscores and brackets.
_SPELLINGS = {kind.replace("_", ""): kind for kind in _DESCRIPTIONS} | {
    spelling: kind
    for kind, spellings in {
        "headcount": "fgt0 hcr headcountratio povertyrate",
        "gap": "fgt1 povertygap",
        "severity": "fgt2 povertyseverity squaredgap",
        "ge0": "mld meanlogdeviation",
        "ge1": "theil",
        "quintile_share": "qsr quintileshareratio s80s20",
    }.items()
    for spelling in spellings.split()
}
_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e-?\d+)?)"
_QUANTILE = re.compile(rf"quantile\s*\(\s*{_NUMBER}\s*\)")
_PERCENTILE = re.compile(r"(?:q|p|quantile|percentile)([1-9]\d?(?:\.\d+)?|0[1-9])")
# These also stand for quartiles, quintiles and the three poverty measures.
_AMBIGUOUS = frozenset({"q1", "q2", "q3", "q4", "p0", "p1", "p2"})
_SHARE_OF_MEDIAN = re.compile(rf"{_NUMBER}\s*%\s*(?:of\s+)?(?:the\s+)?median(?:\s+income)?")
_EXAMPLE_SHARE = "60% of median"

# A line is doubted only if it is both far from the median and beyond nearly all incomes. An
# extreme line that is a tenth of the median passes, and a monthly line for yearly incomes does not.
_LOWEST_LINE, _FEWEST_POOR = 1 / 12, 0.02
_HIGHEST_LINE, _MOST_POOR = 4.0, 0.95


@dataclass(frozen=True)
class Line:
    """A poverty line, which is exactly one of a number, a column and a share of the median."""

    name: str
    value: float | None = None
    column: str | None = None
    median_share: float | None = None

    @property
    def description(self) -> str:
        if self.value is not None:
            return f"{self.value:,.12g}"
        if self.median_share is not None:
            return f"{100 * self.median_share:g}% of the median"
        return f"the line in {self.column!r}"


@dataclass(frozen=True)
class Indicator:
    """One summary of a group's incomes. Its `name` is the key of the result."""

    name: str
    kind: str
    line: Line | None = None
    probability: float | None = None
    function: Callable[[Floats, Floats], float] | None = None

    @property
    def is_additive(self) -> bool:
        """Whether a region's value is the weighted mean of its areas' values."""
        return self.kind == "mean" or self.kind in FGT_POWERS

    @property
    def limits(self) -> tuple[float, float]:
        """The range of its values. Negative incomes can take a gap or a Gini above one."""
        if self.kind in ("mean", "quantile", "quintile_share", "function"):
            return -math.inf, math.inf
        return 0.0, 1.0 if self.kind == "headcount" else math.inf

    @property
    def description(self) -> str:
        """The indicator in words, such as "poverty rate below 8,000"."""
        if self.kind == "function":
            return f"indicator {self.name!r}"
        if self.probability is not None:
            is_median = self.probability == 0.5
            return "median income" if is_median else f"{100 * self.probability:g}% income quantile"
        words = _DESCRIPTIONS[self.kind]
        return words if self.line is None else f"{words} below {self.line.description}"


@dataclass(frozen=True)
class Request:
    """Some indicators, with the column of household sizes that weights them all."""

    indicators: tuple[Indicator, ...]
    weights: str | None = None

    @classmethod
    def of(cls, names: Any, line: Any = None, weights: Any = None) -> Request:
        """Reads the arguments of ``fit.indicators``."""
        if weights is not None and not isinstance(weights, str):
            raise InputError(
                f"{option('poverty.weights')} must name the column of household sizes, and is "
                f"a {type(weights).__name__}."
            )
        asked, lines = _indicators(names), _lines(line)
        of_poverty = [each.name for each in asked if each.kind in FGT_POWERS]
        if of_poverty and not lines:
            raise InputError(
                f"A poverty line is needed for {listing(of_poverty)}.",
                remedy=f"Give {option('poverty.line')} as a number in the units of the "
                f"incomes, the name of a column, or {_EXAMPLE_SHARE!r}.",
            )
        is_keyed = isinstance(line, Mapping) or _is_list(line)
        indicators: list[Indicator] = []
        for each in asked:
            if each.kind not in FGT_POWERS:
                indicators.append(each)
                continue
            for one in lines:
                name = f"{each.name}({one.name})" if is_keyed else each.name
                indicators.append(replace(each, name=name, line=one))
        _refuse_repeats([each.name for each in indicators], "names", "indicator")
        return cls(tuple(indicators), weights)

    @property
    def lines(self) -> tuple[Line, ...]:
        """The distinct lines, in the order of their first use."""
        return tuple(dict.fromkeys(each.line for each in self.indicators if each.line is not None))

    @property
    def line_columns(self) -> list[str]:
        return list(dict.fromkeys(line.column for line in self.lines if line.column is not None))

    def warn_of_lines(self, incomes: Floats, weights: Floats, sample_table: pd.DataFrame) -> None:
        """Warns of each line that is so far from the survey's incomes as to suggest other units.

        The `weights` and the rows of the table follow the `incomes`.
        """
        for line in self.lines:
            if line.value is not None:
                _warn_of_line(line, np.full(len(incomes), line.value), incomes, weights)
            elif line.column is not None and line.column in sample_table.columns:
                values = numbers_in(sample_table, line.column, "line")
                known = ~np.isnan(values)
                _warn_of_line(line, values[known], incomes[known], weights[known])


def _warn_of_line(line: Line, values: Floats, incomes: Floats, weights: Floats) -> None:
    # Incomes of zero or less are below the line in any units, and so say nothing about them.
    counted = (incomes > 0) & (weights > 0)
    if not counted.any():
        return
    values, incomes, weights = values[counted], incomes[counted], weights[counted]

    def median_of(amounts: Floats) -> float:
        order = np.argsort(amounts)
        return float(amounts[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]])

    median, typical = median_of(incomes), median_of(values)
    poor = float(np.average(incomes < values, weights=weights))
    is_low = typical < _LOWEST_LINE * median and (poor < _FEWEST_POOR or typical < median / 100)
    if not is_low and not (typical > _HIGHEST_LINE * median and poor > _MOST_POOR):
        return
    remedy = "Check that both are in the same units: by month or by year, in ones or in thousands."
    if is_low and line.value is not None and 0.25 <= typical < 1:
        share = f"{100 * typical:g}% of median"
        remedy = f"For a share of the median, write {option('poverty.line', share)}."
    what = line.description if line.column is None else f"in {line.column!r}, about {typical:,.6g},"
    warn(
        f"The poverty line {what} is far {'below' if is_low else 'above'} the survey's incomes: "
        f"the median of the positive ones is {median:,.6g}, and {poor:.1%} are under the line.",
        remedy=remedy,
    )


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | range) or (
        isinstance(given, np.ndarray) and given.ndim == 1
    )


def _named(given: Any, argument: str) -> list[tuple[str | None, Any]]:
    """The entries of one value, a list or a mapping, each with the user's name for it, if any."""
    entries: list[tuple[str | None, Any]]
    if isinstance(given, Mapping):
        entries = list(given.items())
        unnamed = [key for key in given if not (isinstance(key, str) and key.strip())]
        if unnamed:
            raise InputError(
                f"The keys of {bare(argument, 'poverty')} name the results, and must be text, "
                f"unlike {listing(unnamed)}."
            )
    else:
        entries = [(None, each) for each in (given if _is_list(given) else [given])]
    if not entries:
        raise InputError(f"{bare(argument, 'poverty')} is empty. Give at least one.")
    return entries


def _refuse_repeats(keys: list[str], argument: str, noun: str) -> None:
    repeated = [key for key, count in Counter(keys).items() if count > 1]
    if repeated:
        mapping = in_python("a dict", "a table")
        raise InputError(
            f"{bare(argument, 'poverty')} has more than one {noun} called {listing(repeated)}.",
            remedy=f"Give each once, or give {mapping} with a name of your own for each.",
        )


def _indicators(names: Any) -> list[Indicator]:
    found = []
    for key, given in _named(names, "names"):
        if isinstance(given, str):
            found.append(_indicator(key or str(given), str(given)))
        elif callable(given):
            inner = getattr(given, "func", given)  # a partial has no name of its own
            name = key or getattr(inner, "__name__", type(inner).__name__)
            _require_two_arguments(given, name)
            found.append(Indicator(name, "function", function=given))
        else:
            function = in_python(", or a function of the incomes and their weights", "")
            raise InputError(
                f"Each of {bare('names', 'poverty')} must be an indicator's name, such as "
                f"'headcount'{function}. One is {given!r}."
            )
    return found


def _require_two_arguments(function: Any, name: str) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some compiled functions do not state their arguments.
        return
    try:
        # NumPy's own summaries would take the weights for an axis.
        is_usable = "axis" not in signature.bind(None, None).arguments
    except TypeError:
        is_usable = False
    if not is_usable:
        raise InputError(
            f"The function {name!r} must take a group's incomes and their weights.",
            remedy="An example is lambda incomes, weights: np.average(incomes, weights=weights).",
        )


def _indicator(name: str, text: str) -> Indicator:
    folded = text.strip().casefold()
    plain = re.sub(r"[\s_()/]|-(?=[a-z])", "", folded)
    if plain in _SPELLINGS:
        return Indicator(name, _SPELLINGS[plain])
    if plain == "median":
        return Indicator(name, "quantile", probability=0.5)
    if found := _QUANTILE.fullmatch(folded):
        probability = float(found[1])
        if not 0 < probability < 1:
            meant = probability / 100 if 1 < probability < 100 else 0.1
            raise InputError(
                f"The probability in {text!r} must be between 0 and 1, as in 'quantile({meant:g})'."
            )
        return Indicator(name, "quantile", probability=probability)
    if plain in _AMBIGUOUS:
        raise InputError(
            f"The indicator {text!r} has more than one usual meaning.",
            remedy="Write a quantile as 'quantile(0.25)', and a poverty measure as 'headcount', "
            "'gap' or 'severity'.",
        )
    if found := _PERCENTILE.fullmatch(plain):
        return Indicator(name, "quantile", probability=float(found[1] + "e-2"))
    known = [*_DESCRIPTIONS, "median", "quantile(0.1)"]
    advice = unknown_name(text, [*known, *(s for s in _SPELLINGS if len(s) > 4)])
    if "(" in folded and _SPELLINGS.get(folded.split("(")[0].strip()) in FGT_POWERS:
        advice = f"Its line goes in {option('poverty.line')}."
    elif not advice.startswith("Did"):
        advice = f"The choices are {', '.join(map(repr, known))}."
    raise InputError(f"There is no indicator called {text!r}.", remedy=advice)


def _lines(given: Any) -> list[Line]:
    if given is None:
        return []
    lines = [_line(key, each) for key, each in _named(given, "line")]
    _refuse_repeats([line.name for line in lines], "line", "line")
    return lines


def _line(name: str | None, given: Any) -> Line:
    if is_number(given) and not isinstance(given, bool | np.bool_):
        value = float(given)
        if not 0 < value < math.inf:
            raise InputError(
                f"A poverty line must be a finite number above zero, but "
                f"{bare('line', 'poverty')} has {value:g}."
            )
        return Line(name or f"{value:.12g}", value=value)
    if not isinstance(given, str) or not given.strip():
        shown = repr(given) if np.isscalar(given) else f"a {type(given).__name__}"
        raise InputError(
            f"Each {bare('line', 'poverty')} must be a number, the name of a column, or a share "
            f"such as {_EXAMPLE_SHARE!r}, and not {shown}.",
            remedy="A line that differs between households goes in a column of the census.",
        )
    text = str(given)
    found = _SHARE_OF_MEDIAN.fullmatch(text.strip().casefold())
    if found and 1 <= float(found[1]) < math.inf:
        return Line(name or text, median_share=float(found[1]) / 100)
    if found or re.match(rf"\s*{_NUMBER}\s*(%|(\*|x|of)?\s*(the\s+)?median\s*$)", text.casefold()):
        raise InputError(
            f"The poverty line {text!r} cannot be read.",
            remedy="A relative line is a percentage of the median, as in "
            f"{option('poverty.line', _EXAMPLE_SHARE)}.",
        )
    return Line(name or text, column=text)
