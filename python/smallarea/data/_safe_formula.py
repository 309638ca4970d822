"""Formulas that come from files: they can use columns and some transforms, and run nothing else."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .._errors import InputError

TRANSFORMS = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "logit", "abs"),
    *("center", "scale", "poly", "bs", "cr", "C", "I", "Q"),
)
_IN_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_ARITHMETIC = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr
_COMPARISONS = ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE
_LARGEST_DEGREE = 100
# The formula library pastes a call's text into further code, where these could end a string.
_QUOTES = frozenset("'\"`\\")

_is_restricted = ContextVar("is_restricted", default=False)


@contextmanager
def only_safe_formulas() -> Iterator[None]:
    """Within it, every formula that the package reads is checked before it is evaluated."""
    token = _is_restricted.set(True)
    try:
        yield
    finally:
        _is_restricted.reset(token)


def _is_number(node: ast.AST) -> bool:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
        node = node.operand
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float)


def _is_small(node: ast.AST) -> bool:
    return _is_number(node) and abs(ast.literal_eval(node)) <= _LARGEST_DEGREE


def _is_text(node: ast.AST) -> bool:
    value = node.value if isinstance(node, ast.Constant) else None
    return isinstance(value, str) and value.isprintable() and not _QUOTES & set(value)


def _is_setting(node: ast.AST) -> bool:
    if isinstance(node, ast.List | ast.Tuple):
        return all(_is_number(each) or _is_text(each) for each in node.elts)
    return _is_number(node) or _is_text(node)


def _is_transform(call: ast.Call) -> bool:
    name = ast.unparse(call.func)
    if not call.args or name not in (*TRANSFORMS, *(f"np.{each}" for each in _IN_NUMPY)):
        return False
    first, *degrees = call.args
    if name == "Q":
        return _is_text(first) and not degrees and not call.keywords
    for keyword in call.keywords:
        if keyword.arg in ("df", "degree"):
            degrees.append(keyword.value)
        elif keyword.arg is None or keyword.arg[0] == "_" or not _is_setting(keyword.value):
            return False
    return _is_quantity(first) and all(map(_is_small, degrees))


def _is_quantity(node: ast.AST) -> bool:
    if isinstance(node, ast.Name):
        return not node.id.startswith("__FORMULAIC")
    if isinstance(node, ast.Call):
        return _is_transform(node)
    if isinstance(node, ast.UnaryOp):
        return not isinstance(node.op, ast.Not) and _is_quantity(node.operand)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        # Powers of powers of whole numbers would never end.
        nested = any(isinstance(part, ast.Pow) for part in ast.walk(node.left))
        exponent = node.right
        parts = [exponent]
        if isinstance(exponent, ast.BinOp) and isinstance(exponent.op, ast.Div):
            parts = [exponent.left, exponent.right]
        return _is_quantity(node.left) and not nested and all(map(_is_small, parts))
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, _ARITHMETIC) and all(map(_is_quantity, (node.left, node.right)))
    if isinstance(node, ast.Compare):
        return all(isinstance(each, _COMPARISONS) for each in node.ops) and all(
            _is_quantity(side) or _is_text(side) for side in (node.left, *node.comparators)
        )
    return _is_number(node)


def _expressions(parsed: Any) -> Iterator[str]:
    for side in parsed._flatten() if hasattr(parsed, "_flatten") else [parsed]:
        for factor in (factor for term in side for factor in term.factors):
            if factor.eval_method.value == "python":
                yield factor.expr


def require_safe_if_restricted(formula: str, parsed: Any) -> None:
    if not _is_restricted.get():
        return
    from formulaic.utils.code import sanitize_variable_names

    for expression in _expressions(parsed):
        try:  # the very text that the library would evaluate
            code = sanitize_variable_names(expression, {}, {})
            is_safe = _is_quantity(ast.parse(code, mode="eval").body)
        except (SyntaxError, ValueError, IndexError, RecursionError):
            is_safe = False
        if not is_safe:
            raise InputError(
                f"The term {expression!r} of the formula {formula!r} is not allowed in a formula "
                "from a file. That can use columns, numbers, arithmetic, comparisons, text without "
                f"quotation marks in it, and {', '.join(TRANSFORMS)}. Make the term a column of "
                "the data."
            )
