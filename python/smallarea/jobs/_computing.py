"""New columns from arithmetic on others. The text is interpreted here, and never run by Python."""

from __future__ import annotations

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError
from ..data import numbers_in, refuse_rows

_FUNCTIONS = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
}
# Python would respell a name such as µ, so every name is set aside before parsing.
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)(?!\w|\s*\()")


def computed(expression: str, table: pd.DataFrame, key: str) -> Floats:
    """Missing wherever a column that it uses is missing."""
    columns: dict[str, Floats] = {}

    def set_aside(name: re.Match[str]) -> str:
        columns[alias := f"_{len(columns)}"] = numbers_in(table, name[1] or name[2], key)
        return alias

    def value(node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return float(constant)
            case ast.Name(id=alias):
                return columns[alias]
            case ast.UnaryOp(op=operator, operand=operand):
                return _OPERATORS[type(operator)](value(operand))
            case ast.BinOp(left=left, op=operator, right=right):
                return _OPERATORS[type(operator)](value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                return _FUNCTIONS[name](value(argument))
        raise KeyError(node)

    code = _NAME.sub(set_aside, expression).strip()
    try:
        with np.errstate(all="ignore"):
            values: Floats = np.zeros(len(table)) + value(ast.parse(code, mode="eval").body)
    except (SyntaxError, ValueError, KeyError, RecursionError, OverflowError):
        raise InputError(
            f"{key} cannot be read: {expression!r}. It can use columns, numbers, brackets, "
            f"+ - * / ** and {', '.join(_FUNCTIONS)}. Put a name with spaces in `backticks`."
        ) from None
    missing = np.isnan([np.zeros(len(table)), *columns.values()]).any(axis=0)
    refuse_rows(
        table.rename_axis("row"),
        ~np.isfinite(values) & ~missing,
        f"{key} is not finite",
        "Rows count from 0. Look for a division by zero, or the log or root of a negative number.",
    )
    return np.where(missing, np.nan, values)
