"""The columns that a formula reads, and whether each is a quantity or a set of categories."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError
from ._table import column, is_blank, is_number, numbers_in, refuse_rows

_NUMBER_LIKE = re.compile(r"\s*[-+$€£]?\d[\d\s,.']*([eE][-+]?\d+)?\s*%?\s*|\s*[-+]?\.\d+\s*")


def _logit(share: Any) -> Any:
    return np.log(share / (1 - share))


# The functions that a formula may call, beside formulaic's own.
FURTHER_TRANSFORMS = {"sqrt": np.sqrt, "log1p": np.log1p, "logit": _logit}


def syntax_tree(expression: str) -> ast.expr:
    """Of one of a formula's Python expressions. A name in backticks becomes a call of Q."""
    quoted = re.sub(r"`([^`]*)`", lambda found: f"Q({found[1]!r})", expression)
    return ast.parse(quoted, mode="eval").body


def columns_used(expression: str, table: pd.DataFrame) -> Iterator[tuple[str, bool]]:
    """Each column that a Python expression reads, and whether it is read as a category."""
    from formulaic.transforms import TRANSFORMS

    def visit(node: ast.AST, as_category: bool) -> Iterator[tuple[str, bool]]:
        if isinstance(node, ast.Name):
            is_function = node.id in TRANSFORMS | FURTHER_TRANSFORMS or hasattr(builtins, node.id)
            if node.id in table.columns or not is_function:
                yield node.id, as_category
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                yield str(node.args[0].value), as_category
            for argument in [*node.args, *node.keywords]:
                yield from visit(argument, node.func.id == "C")
        else:
            # Comparing with text, or calling a text method, reads a column as labels too.
            as_labels = isinstance(node, ast.Attribute) or (
                isinstance(node, ast.Compare)
                and any(isinstance(getattr(part, "value", 0), str) for part in ast.walk(node))
            )
            for child in ast.iter_child_nodes(node):
                yield from visit(child, as_labels)

    yield from visit(syntax_tree(expression), False)


def _holds_numbers(values: pd.Series) -> bool:
    """Whether a column that the formula names bare is a quantity, and not a set of labels."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    if values.dtype.kind in "biuf":
        return True
    distinct = values.unique().tolist()
    if all(isinstance(value, str) and value.isdigit() for value in distinct):
        return not any(len(value) > 1 and value[0] == "0" for value in distinct)  # codes are padded
    like_numbers = [
        is_number(value) or bool(_NUMBER_LIKE.fullmatch(str(value))) for value in distinct
    ]
    return sum(like_numbers) > len(distinct) / 2


def read_covariates(terms: Any, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The checked columns that the formula needs, and the names of those read as categories."""
    uses: list[tuple[str, bool | None]] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            uses.append((factor.expr, None))
        elif factor.eval_method.value == "python":
            uses.extend(columns_used(factor.expr, table))

    columns: dict[str, Any] = {}
    categories = []
    for name, as_category in dict.fromkeys(uses):
        values = column(table, name, "The formula")
        refuse_rows(
            table,
            is_blank(values),
            f"The covariate {name!r} is missing",
            "Every row needs every covariate: fill it in, or leave those rows out.",
        )
        if as_category or (as_category is None and not _holds_numbers(values)):
            categories.append(name)
            if isinstance(values.dtype, pd.CategoricalDtype):
                values = values.cat.remove_unused_categories()
            elif not as_category:
                values = values.astype("category")
            columns[name] = values.array
        else:
            try:
                numbers = numbers_in(table, name, "The formula")
                columns.setdefault(name, values.to_numpy() if values.dtype == float else numbers)
            except InputError as error:
                hint = f" If it holds categories, write C({name})." if as_category is None else ""
                raise InputError(f"{error}{hint}") from None
    return pd.DataFrame(columns, index=range(len(table)), copy=False), categories
