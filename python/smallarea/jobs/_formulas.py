"""Formulas that are safe to evaluate, but would quietly mean something other than they say."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ..common import InputError
from ..data import (
    expressions_in,
    listing,
    only_safe_formulas,
    parse_formula,
    syntax_tree,
    unknown_name,
)
from ._values import Settings

_OPERATORS = "-", "*", ":", "/", "**", "^"
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def _operations(formula: str) -> Iterator[tuple[str, list[set[str]]]]:
    """Each use of those operators, with the terms on its sides."""
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import ASTNode

    nodes: list[Any] = [DefaultFormulaParser().get_ast(formula)]
    while nodes:
        if isinstance(node := nodes.pop(), ASTNode):
            nodes += node.args
            if node.operator.symbol in _OPERATORS:
                sides = [
                    {":".join(sorted(each.expr for each in term.factors)) for term in side}
                    for side in (each.to_terms() for each in node.args)
                ]
                yield node.operator.symbol, sides


def _mistaken_operator(symbol: str, sides: list[set[str]]) -> str | None:
    left, right = sides[0] if len(sides) == 2 else set(), sides[-1]
    if symbol == "-" and (absent := right - left - {"1"}):
        return (
            f"- removes the term {listing(sorted(absent))}, which is not there to remove. Write a "
            "difference as I(a - b), or add the term with +."
        )
    is_power = symbol in ("**", "^") or (symbol in ("*", ":") and left == right)
    if is_power and len(left) == 1:
        return f"{symbol} leaves {listing(left)} as it is. Write a power as I(x**2)."
    if symbol == "/":
        return "/ nests terms. Write a ratio as I(a / b), and nested terms as a + a:b."
    return None


def _column_name(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
        case ast.Call(func=ast.Name(id="C" | "I"), args=[inner]):
            return _column_name(inner)
    return None


def _comparisons_with_text(parsed: Any) -> Iterator[tuple[str | None, ast.cmpop, str]]:
    for expression in expressions_in(parsed):
        for node in ast.walk(syntax_tree(expression)):
            if isinstance(node, ast.Compare):
                sides = node.left, node.comparators[0]
                for one, other in (sides, sides[::-1]):
                    if isinstance(other, ast.Constant) and isinstance(other.value, str):
                        yield _column_name(one), node.ops[0], other.value


def _mistaken_text(
    name: str | None, operator: ast.cmpop, text: str, tables: Sequence[pd.DataFrame]
) -> str | None:
    columns = [table[name] for table in tables if name in table.columns]
    if name is None or any(each.dtype.kind in "biuf" for each in columns):
        numbers = "a number" if name is None else f"the numbers of column {name!r}"
        return f"the text {text!r} is compared with {numbers}. Give a number, without quotes."
    if not isinstance(operator, ast.Eq | ast.NotEq):
        if _NUMBER.fullmatch(text) and any(each.dtype.kind == "O" for each in columns):
            return (
                f"column {name!r} would be compared with {text!r} alphabetically. List it in "
                "numbers=, and give the number without quotes."
            )
    elif columns and not any((each == text).any() for each in columns):
        held = [value for each in columns for value in each.dropna().unique()]
        return f"column {name!r} is never {text!r}. {unknown_name(text, held)}"
    return None


def require_plain_meaning(formula: str, tables: Sequence[pd.DataFrame]) -> None:
    """`tables` are all those that the formula will be evaluated on."""
    with only_safe_formulas():
        parsed = parse_formula(formula)
    mistakes = [_mistaken_operator(*each) for each in _operations(formula)]
    mistakes += [_mistaken_text(*each, tables) for each in _comparisons_with_text(parsed)]
    for mistake in filter(None, mistakes):
        raise InputError(f"In the formula {formula!r}, {mistake}")


def formulas_of(model: Settings) -> Iterator[str]:
    variance_models = model.get("variance_model", [])
    for table in [
        model,
        *([variance_models] if isinstance(variance_models, dict) else variance_models),
    ]:
        given = table.get("formula", [])
        yield from [given] if isinstance(given, str) else given
