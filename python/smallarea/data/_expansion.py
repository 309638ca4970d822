"""Expanding a formula into terms, within bounds. A few characters can stand for millions."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from ..common import MOST_TERMS, require_at_most

_MOST_PRODUCTS = 2_000_000  # These take about a second.
_REMEDY = "Cross fewer terms. For the interactions of pairs alone, write (a + b + c)**2."
# These transforms have a column for each unit of the option, which is also their second argument.
_WIDTH_OPTIONS = {"poly": "degree", "bs": "df", "cr": "df", "cs": "df", "cc": "df"}


def _require_few(count: int) -> None:
    require_at_most(count, MOST_TERMS, "The formula makes {} columns or more", _REMEDY)


class _Crossings:
    """The operators that multiply terms. They give formulaic's own terms, in its order."""

    def __init__(self) -> None:
        self._products = 0

    def crossed(self, left: Iterable[Any], right: Iterable[Any]) -> Any:
        from formulaic.parser.types import OrderedSet

        keyed = [(frozenset(each.expr for each in term.factors), term) for term in right]
        found: dict[frozenset[str], Any] = {}
        for first in left:
            own = frozenset(each.expr for each in first.factors)
            for key, second in keyed:
                if (both := own | key) not in found:
                    found[both] = first * second
            self._products += len(keyed)
            _require_few(len(found))
            what = "Expanding the formula takes {} products of terms or more"
            require_at_most(self._products, _MOST_PRODUCTS, what, _REMEDY)
        return OrderedSet(found.values())

    def with_crossings(self, left: Any, right: Any) -> Any:
        _require_few(len(terms := left | right | self.crossed(left, right)))
        return terms

    def power(self, terms: Any, exponent: Any) -> Any:
        if not (text := " ".join(map(str, exponent))).isdecimal() or int(text) < 1:
            raise SyntaxError("The right-hand argument of `**` must be a positive integer.")
        result = terms
        for _ in range(min(int(text), len(terms)) - 1):  # A term crossed with itself is itself.
            result = self.crossed(result, terms)
        return result


def expanded(formula: str) -> Any:
    """The formula as formulaic parses it, unless that would take too long."""
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    parser, crossings = DefaultFormulaParser(), _Crossings()
    bounded = {":": crossings.crossed, "*": crossings.with_crossings}
    for symbol, to_terms in (bounded | dict.fromkeys(["**", "^"], crossings.power)).items():
        for operator in parser.operator_resolver.operator_table[symbol]:
            operator._to_terms = to_terms
    return Formula(parser.get_terms(formula)._simplify())


def least_columns(call: ast.expr) -> int:
    """A lower bound on the columns of a polynomial or a spline. It is one for anything else."""
    if isinstance(call, ast.Call) and (name := _WIDTH_OPTIONS.get(ast.unparse(call.func))):
        for given in [*call.args[1:2], *(each.value for each in call.keywords if each.arg == name)]:
            with suppress(ValueError, TypeError, OverflowError):
                return max(int(ast.literal_eval(given)), 1)
    return 1


def require_few_cells(terms: Any, levels: Mapping[str, int]) -> None:
    """Crossed categories need a column for each cell, in their own term or in simpler ones.

    `levels` counts the categories of each factor that has them.
    """
    for term in terms:
        counts = [max(levels[each.expr], 2) for each in term.factors if each.expr in levels]
        if len(counts) > 1:
            _require_few(math.prod(counts))
