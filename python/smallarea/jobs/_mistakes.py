"""Mistakes that a model would fit without complaint, and that a job therefore looks for.

A row of totals is taken for an area, a controlled estimate is modelled, or a formula means
something other than it seems to say.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..common import DataWarning, InputError, as_list, option
from ..data import (
    expressions_in,
    is_total,
    listing,
    only_safe_formulas,
    parse_formula,
    refuse_rows,
    syntax_tree,
    unknown_name,
)
from ..io import companions, role
from ._text import as_toml
from ._values import Settings

_OPERATORS = "-", "*", ":", "/", "**", "^"
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def _named_total(table: pd.DataFrame, names: Iterable[str | None]) -> tuple[str, Any] | None:
    """Finds a value that says "total" in these columns, and returns its column and itself."""
    for name in names:
        if name in table.columns and table[name].dtype.kind not in "biuf":
            for value in table[name].unique().tolist():
                if is_total(value):
                    return str(name), value
    return None


def totals_set_aside(table: pd.DataFrame) -> list[str]:
    """The cells of a last row that `read_table` took for a total, and left out."""
    rows = table.attrs.get("set_aside", [])
    return [cell for row in rows if row["reason"] == "total" for cell in row["cells"]]


def total_to_drop(table: pd.DataFrame, area: str | None, label: str | None) -> Settings | None:
    """The `drop` key that would leave out the table's row of totals, if it has one."""
    if found := _named_total(table, [area, label]):
        return dict([found])
    texts = [name for name in table.columns if table[name].dtype.kind == "O"]
    cells = totals_set_aside(table)
    return {label or area or texts[0]: cells[0]} if cells and (area or texts) else None


def is_of_dropped_total(warning: Warning, drop: Settings) -> bool:
    """Whether `read_table` warns of a total that the job already leaves out."""
    dropped = {str(each) for values in drop.values() for each in values}
    return (
        isinstance(warning, DataWarning)
        and warning.code == "total"
        and bool(dropped & {*warning.cells})
    )


def refuse_total(table: pd.DataFrame, area: str, label: str | None) -> None:
    """Refuses a row of totals, which as an area would take half of any benchmark."""
    if found := _named_total(table, [area, label]):
        raise InputError(
            f"Column {found[0]!r} has the row {found[1]!r}, which would be fitted as one more "
            f"area. Remove it, or under [data] of a job say drop = {as_toml(dict([found]))}."
        )


def _columns(model: Settings, key: str) -> list[str]:
    given = model.get(key, [])
    return list(given.values()) if isinstance(given, dict) else as_list(given)


def refuse_controlled(model: Settings, data: pd.DataFrame) -> None:
    """Refuses the US Census Bureau's controlled estimates, which have no sampling error.

    A variance model is no remedy, since it would give them an error that they do not have.
    """
    area = model["area"] if "area" in model else model["levels"][-1]
    for name in _columns(model, "moe"):
        if role(name) != "M" or name not in data.columns or area not in data.columns:
            continue
        estimates = [each for each in data.columns if name in companions(each, [name])]
        values = data[[*estimates, name]].dropna()[name]
        is_controlled = np.array(data.index.isin(values.index[values == 0]))
        if len(values) and is_controlled.sum() == len(values):
            raise InputError(
                f"Column {name!r} marks every estimate as controlled, with no sampling error, so "
                "there is nothing to model. Publish them as they are."
            )
        refuse_rows(
            data.set_index(area),
            is_controlled,
            f"Column {name!r} marks the estimate as controlled, with no sampling error,",
            "Publish those as they are, and model the others: under [data] of a job, say "
            f'drop = {{ "{name}" = 0 }}. Take the controlled areas out of any target too.',
        )


def _operations(formula: str) -> Iterator[tuple[str, list[set[str]]]]:
    """Yields each use of an operator that is easy to mistake, with the terms on its sides."""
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
                f"{option('numbers')}, and give the number without quotes."
            )
    elif columns and not any((each == text).any() for each in columns):
        held = [value for each in columns for value in each.dropna().unique()]
        return f"column {name!r} is never {text!r}. {unknown_name(text, held)}"
    return None


def require_plain_meaning(formula: str, tables: Sequence[pd.DataFrame]) -> None:
    """Refuses a formula that would quietly mean something other than it says on these tables."""
    with only_safe_formulas():
        parsed = parse_formula(formula)
    mistakes = [_mistaken_operator(*each) for each in _operations(formula)]
    mistakes += [_mistaken_text(*each, tables) for each in _comparisons_with_text(parsed)]
    if mistake := next(filter(None, mistakes), None):
        raise InputError(f"In the formula {formula!r}, {mistake}")


def formulas_of(model: Settings) -> Iterator[str]:
    for table in [model, *as_list(model.get("variance_model", []))]:
        yield from as_list(table.get("formula", []))
    yield from as_list(model.get("unit_variance", []))
