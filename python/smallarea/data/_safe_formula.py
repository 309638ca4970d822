"""Formulas that come from files: they can use columns and some transforms, and run nothing else."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..common import InputError

_IN_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
# The allowed transforms and their options. NumPy's get none, since `where=` reads unset memory.
TRANSFORMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys([*_IN_NUMPY, "logit", "center", "scale", "I", "Q"], ()),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "constraints", "lower_bound", "upper_bound"),
    "C": ("levels",),
}
_ARITHMETIC = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr
_COMPARISONS = ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE
_KEEP_TRUTH = "I", "C", "abs", "np.abs"  # these return truth values as they are
_LARGEST_DEGREE = 100
# The formula library pastes a call's text into further code, where these could end a string.
_QUOTES = frozenset("'\"`\\")

_is_restricted = ContextVar("is_restricted", default=False)


@contextmanager
def only_safe_formulas() -> Iterator[None]:
    """Within this context, every formula is checked for safety before it is evaluated."""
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
    if name.removeprefix("np.") in _IN_NUMPY:
        name = name.removeprefix("np.")
    if not call.args or name not in TRANSFORMS:
        return False
    first, *degrees = call.args
    if degrees and (len(degrees) > 1 or not {"df", "degree"} & set(TRANSFORMS[name])):
        return False
    for keyword in call.keywords:
        if keyword.arg not in TRANSFORMS[name] or not _is_setting(keyword.value):
            return False
        if keyword.arg in ("df", "degree"):
            degrees.append(keyword.value)
    return (_is_text if name == "Q" else _is_quantity)(first) and all(map(_is_small, degrees))


def _is_condition(node: ast.AST) -> bool:
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _KEEP_TRUTH and node.args:
        return _is_condition(node.args[0])
    if isinstance(node, ast.BinOp):
        is_logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult)
        return is_logical and _is_condition(node.left) and _is_condition(node.right)
    if isinstance(node, ast.UnaryOp):
        return _is_condition(node.operand)
    return isinstance(node, ast.Compare)


def _adds_conditions(node: ast.AST) -> bool:
    """Whether comparisons are added or negated, which pandas would take for "or" and "not"."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return _is_condition(node.operand)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _is_condition(node.left) and _is_condition(node.right)
    return False


def _mistake(node: ast.AST) -> str | None:
    """The end of a message, if the expression is safe but would not mean what it says."""
    if _adds_conditions(node):
        return (
            "would add or negate comparisons as truth values. Make each a number first, as in "
            "1 * (x > 0)."
        )
    is_logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    if is_logical and not _is_condition(node):
        return (
            "would combine the bits of numbers. Put a whole comparison in brackets on each side "
            "of & and |, as in (year == 2020) | (year == 2021)."
        )
    if isinstance(node, ast.keyword) and node.arg == "raw" and not _is_number(node.value):
        return "must have raw=True or raw=False, without quotation marks."
    return None


def _is_quantity(node: ast.AST) -> bool:
    """Whether an expression is made only of columns, numbers, arithmetic and allowed transforms."""
    if isinstance(node, ast.Name):
        return not (node.id.startswith("__") and node.id.endswith("__"))
    if isinstance(node, ast.Call):
        return _is_transform(node)
    if isinstance(node, ast.UnaryOp):
        return not isinstance(node.op, ast.Not) and _is_quantity(node.operand)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        # A power of a power of a whole number could take forever to compute.
        nested = any(isinstance(part, ast.Pow) for part in ast.walk(node.left))
        exponent = node.right
        parts = [exponent]
        if isinstance(exponent, ast.BinOp) and isinstance(exponent.op, ast.Div):
            parts = [exponent.left, exponent.right]
        return _is_quantity(node.left) and not nested and all(map(_is_small, parts))
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, _ARITHMETIC) and all(map(_is_quantity, (node.left, node.right)))
    if isinstance(node, ast.Compare):
        sides = node.left, *node.comparators
        is_simple = len(sides) == 2 and isinstance(node.ops[0], _COMPARISONS)
        return is_simple and all(_is_quantity(side) or _is_text(side) for side in sides)
    return _is_number(node)


def expressions_in(parsed: Any) -> Iterator[str]:
    from formulaic import SimpleFormula

    for side in [parsed] if isinstance(parsed, SimpleFormula) else parsed._flatten():
        for factor in (factor for term in side for factor in term.factors):
            if factor.eval_method.value == "python":
                yield factor.expr


def require_safe_if_restricted(formula: str, parsed: Any) -> None:
    if not _is_restricted.get():
        return
    from formulaic.utils.code import sanitize_variable_names

    for expression in expressions_in(parsed):
        try:  # the check is of the very text that formulaic would evaluate
            tree = ast.parse(sanitize_variable_names(expression, {}, {}), mode="eval").body
            is_safe = _is_quantity(tree)
        except (SyntaxError, ValueError, IndexError, RecursionError):
            is_safe = False
        if not is_safe:
            hint = ""
            if "`" in expression:
                hint = " For a column, Q('its name') works where backticks fail."
            raise InputError(
                f"The term {expression!r} of the formula {formula!r} is not allowed in a formula "
                "from a file. That can use columns, numbers, + - * / **, comparisons, text without "
                f"quotation marks in it, and {', '.join(TRANSFORMS)}. Make the term a column of "
                f"the data.{hint}",
                code="unsafe formula",
            )
        if mistake := next(filter(None, map(_mistake, ast.walk(tree))), None):
            raise InputError(
                f"The term {expression!r} of the formula {formula!r}, from a file, {mistake}",
                code="unsafe formula",
            )
