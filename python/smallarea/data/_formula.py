"""From a formula and a table to a design matrix, with every row kept and every column checked."""

from __future__ import annotations

import ast
import builtins
import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import (
    MOST_ENTRIES,
    MOST_TERMS,
    Floats,
    InputError,
    effect_option,
    ignoring,
    in_python,
    option,
    require_at_most,
    require_memory,
)
from ._draws import chunks
from ._expansion import expanded, least_columns, require_few_cells
from ._ids import listing, warn_of_twins
from ._missing import is_blank
from ._safe_formula import require_safe_if_restricted
from ._splines import reaching_spline
from ._table import column, is_number, numbers_in, refuse_rows, warn_of_markers

_NUMBER_LIKE = re.compile(r"\s*[-+$€£]?\d[\d\s,.']*([eE][-+]?\d+)?\s*%?\s*|\s*[-+]?\.\d+\s*")
_CATEGORY = re.compile(r"C\(`?([^`,()]+)`?[,)]")

# Outside a call or braces, the formula language reads x**2 as x crossed with itself: plain x.
_CALL = re.compile(r"\w+\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)|\{[^}]*\}|`[^`]*`")
_BARE_POWER = re.compile(r"\w\s*(\*\*|\^)")
_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_R_FACTOR = re.compile(r"(?<![\w.])(as\.)?factor\(")
_DOT = re.compile(r"[~+(:*]\s*\.\s*($|[-+):*^])")
_USE_A_LINK = (
    f"Transforming it would not transform its standard error. Use {option('link', 'log')} or "
    f"{option('link', 'logit')} instead."
)
_AN_EFFECT = in_python(effect_option("column"), "[[model.effects]] of a job")
_EFFECTS_HINT = f"Random effects go in {_AN_EFFECT}."


def _logit(share: Any) -> Any:
    return np.log(share / (1 - share))


# The functions that a formula may call, beside formulaic's own.
_FURTHER_TRANSFORMS = {"sqrt": np.sqrt, "log1p": np.log1p, "logit": _logit}
_LINEAR_TRANSFORMS = ("I", "center", "scale", "standardize")


def syntax_tree(expression: str) -> ast.expr:
    """Parse one of a formula's Python expressions. A name in backticks becomes a call of Q."""
    quoted = re.sub(r"`([^`]*)`", lambda found: f"Q({found[1]!r})", expression)
    return ast.parse(quoted, mode="eval").body


def _columns_used(expression: str, table: pd.DataFrame) -> Iterator[tuple[str, bool]]:
    """Each column that a Python expression reads, and whether it is read as a category."""
    from formulaic.transforms import TRANSFORMS

    def visit(node: ast.AST, as_category: bool) -> Iterator[tuple[str, bool]]:
        if isinstance(node, ast.Name):
            is_function = node.id in TRANSFORMS | _FURTHER_TRANSFORMS or hasattr(builtins, node.id)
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
    """Whether a column that the formula names without a transform holds quantities, not labels."""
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
            uses.extend(_columns_used(factor.expr, table))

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
            warn_of_markers(values, are_ids=False)
            warn_of_twins(values, are_ids=False)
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
                hint = f"If it holds categories, write C({name})." if as_category is None else ""
                raise error.within(after=hint) from None
    return pd.DataFrame(columns, index=range(len(table)), copy=False), categories


@dataclass(frozen=True)
class DesignMatrix:
    values: Floats  # (row, column)
    names: list[str]
    terms: list[str]  # the term that each column comes from
    sources: list[str]  # the columns of the table that were read
    categories: dict[str, pd.Series]  # the columns of the table that were read as categories
    recipe: Any = None  # formulaic's ModelSpec, which makes the same columns from another table

    def emptied(self) -> DesignMatrix:
        """A copy without the values, which may be large."""
        return replace(self, values=np.empty((0, len(self.names))))


def _backticks_hint(formula: str) -> str:
    bare = _QUOTED.sub("``", formula)
    words = re.search(r"\w+(?: +\w+)+(?: +\([^()]*\))?|\w+ +\([^()]*\)", bare)
    return f" Put a column's name that has spaces in backticks: `{words[0]}`." if words else ""


def parse_formula(formula: Any) -> Any:
    """The formula as formulaic parses it. Under `only_safe_formulas`, an unsafe one is refused."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, such as 'direct ~ x', not {formula!r}.")
    if _BARE_POWER.search(_CALL.sub("f", formula)):
        raise InputError(
            f"In the formula {formula!r}, a power of a column must be written I(x**2)."
        )
    unquoted = _QUOTED.sub("``", formula)
    if _R_FACTOR.search(unquoted):
        raise InputError(f"In the formula {formula!r}, R's factor(x) must be written C(x).")
    if _DOT.search(unquoted):
        raise InputError(
            f"In the formula {formula!r}, a dot cannot stand for all the other columns.",
            remedy="List the terms, as in '~ x1 + x2'.",
        )
    try:
        parsed = expanded(formula)
    except InputError:
        raise
    except Exception as error:  # the formula library has errors of many kinds for malformed text
        reason = str(error).partition("\n")[0] or "It is incomplete."
        hint = f" {_EFFECTS_HINT}" if "|" in formula else _backticks_hint(formula)
        if hint and not reason.endswith("."):
            reason += "."
        raise InputError(f"The formula {formula!r} cannot be read: {reason}{hint}") from None
    require_safe_if_restricted(formula, parsed)
    return parsed


def _is_simple(side: Any) -> bool:
    import formulaic

    return isinstance(side, formulaic.SimpleFormula)


def split_formula(
    formula: Any, remedy: str = _USE_A_LINK, *, default_outcome: str | None = None
) -> tuple[str, Any]:
    """The outcome's column, and the parsed right-hand side."""
    parsed = parse_formula(formula)
    if default_outcome is not None and _is_simple(parsed):
        return default_outcome, parsed
    if not (hasattr(parsed, "lhs") and _is_simple(parsed.lhs) and _is_simple(parsed.rhs)):
        raise InputError(
            f"The formula {formula!r} must have the form 'direct ~ x1 + x2'. {_EFFECTS_HINT}"
        )
    factors = [factor for term in parsed.lhs for factor in term.factors]
    if len(factors) != 1 or factors[0].eval_method.value != "lookup":
        raise InputError(f"The left side of {formula!r} must be one column, as it stands. {remedy}")
    return str(factors[0].expr), parsed.rhs


def split_formulas(formula: Any, *, default_outcome: str | None = None) -> dict[str, Any]:
    """The right-hand side of each outcome, from "a + b ~ x" or from a list of formulas."""
    found: dict[str, Any] = {}
    for text in formula if isinstance(formula, list | tuple) and formula else [formula]:
        left: Any = getattr(parse_formula(text), "lhs", None)
        texts = [text]
        if _is_simple(left) and len(left) > 1 and all(len(term.factors) == 1 for term in left):
            factors = [term.factors[0] for term in left]
            if all(factor.eval_method.value == "lookup" for factor in factors):
                texts = [f"`{factor.expr}` ~{text.split('~', 1)[1]}" for factor in factors]
        for each in texts:
            outcome, terms = split_formula(each, default_outcome=default_outcome)
            if outcome in found:
                raise InputError(f"The outcome {outcome!r} has two formulas. Keep one.")
            found[outcome] = terms
    return found


def one_sided(formula: Any) -> Any:
    parsed = parse_formula(formula)
    if not _is_simple(parsed):
        raise InputError(f"The formula {formula!r} must have no left side, as in '~ log(n)'.")
    return parsed


def _is_plain(factor: Any) -> bool:
    """Whether a factor is a constant, a column or C(column), with no other transform."""
    return factor.eval_method.value != "python" or bool(re.fullmatch(r"C\(\w+\)", factor.expr))


def nonlinear_terms(terms: Any) -> list[str]:
    """The terms whose mean does not follow from the means of the table's columns."""
    return [
        str(term)
        for term in terms
        if len(term.factors) > 1 or not all(map(_is_plain, term.factors))
    ]


def _degree(node: ast.AST, table: pd.DataFrame, names: Collection[str]) -> int:
    """Zero if an expression reads none of the named columns, one if it is linear in them."""
    if not any(name in names for name, _ in _columns_used(ast.unparse(node), table)):
        return 0
    match node:
        case ast.Name() | ast.Call(func=ast.Name(id="Q")):
            return 1
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=inner):
            return _degree(inner, table, names)
        case ast.Call(func=ast.Name(id=called), args=[inner, *_]) if called in _LINEAR_TRANSFORMS:
            return _degree(inner, table, names) or 2
        case ast.BinOp(left=left, op=operator, right=right):
            first, second = (_degree(side, table, names) for side in (left, right))
            if isinstance(operator, ast.Add | ast.Sub):
                return max(first, second)
            if isinstance(operator, ast.Mult) or (isinstance(operator, ast.Div) and not second):
                return first + second
    return 2


def nonlinear_in(terms: Any, table: pd.DataFrame, names: Collection[str]) -> list[str]:
    """The terms that are not linear in the named columns."""

    def degree(factor: Any) -> int:
        if _is_plain(factor):
            return int(factor.expr in names)
        return _degree(syntax_tree(factor.expr), table, names)

    return [str(term) for term in terms if sum(map(degree, term.factors)) > 1]


def require_rowwise(terms: Any, matrix: DesignMatrix, table: pd.DataFrame) -> None:
    """Refuse a term such as `x - x.mean()`, which would have another meaning in another table."""
    if all(_is_plain(factor) for term in terms for factor in term.factors):
        return
    frame = read_covariates(terms, table)[0]
    differs = np.zeros(len(matrix.names), dtype=bool)
    for row in {0, len(table) // 2, len(table) - 1}:
        try:
            with np.errstate(all="ignore"):
                alone = _evaluated(terms, frame.iloc[[row]], matrix.recipe)[0][0]
        except Exception:  # the user's expression fails on one row, so it is judged no further
            continue
        differs |= ~np.isclose(alone, matrix.values[row], rtol=1e-9, atol=1e-12)
    if differs.any():
        raise InputError(
            f"The term {listing(dict.fromkeys(np.array(matrix.terms)[differs]))} depends on the "
            "other rows of its table, and would differ between the sample and the population. Use "
            "center(x) or scale(x), which keep the sample's, or make it a column of both tables."
        )


def _level_counts(terms: Any, table: pd.DataFrame, categories: Collection[str]) -> dict[str, int]:
    """How many categories each categorical factor has. A computed one is taken to have two."""
    counts = {}
    for text in {factor.expr for term in terms for factor in term.factors}:
        name = called[1] if (called := _CATEGORY.match(text)) else text
        if name in categories or text.startswith("C("):
            counts[text] = int(table[name].nunique()) if name in categories else 2
    return counts


def _least_widths(terms: Any, levels: Mapping[str, int]) -> dict[str, int]:
    """A lower bound on each term's number of columns.

    It is found before the columns are made, since those of a column of ids could exhaust memory.
    """

    def width(factor: Any) -> int:
        if factor.expr in levels:
            return max(levels[factor.expr] - 1, 1)
        return 1 if _is_plain(factor) else least_columns(syntax_tree(factor.expr))

    return {str(term): math.prod(map(width, term.factors)) for term in terms}


def _widths_of(recipe: Any) -> dict[str, int]:
    return {str(term): len(columns) for term, _, columns in recipe.structure}


def _require_room(widths: Mapping[str, int], rows: int, *, copies: int) -> None:
    """Refuse a design matrix that is too wide, or of which `copies` would not fit in memory."""
    count, widest = sum(widths.values()), max(widths, key=widths.__getitem__, default="")
    remedy = "Use fewer terms, or sum like rows into cells."
    if count > 40 and widths[widest] > count / 4:
        remedy = (
            f"The term {widest!r} alone has {widths[widest]:,}. Leave it out, or make it a random "
            f"effect, with {_AN_EFFECT}."
        )
    require_at_most(count, MOST_TERMS, "The formula makes {} columns or more", remedy)
    what = f"{rows:,} rows of {count:,} columns"
    require_at_most(rows * count, MOST_ENTRIES, f"The formula's {what} are {{}} numbers", remedy)
    require_memory(8 * copies * rows * count, f"The formula's {what}", remedy)


def _materialised(spec: Any, frame: pd.DataFrame) -> Any:
    """Values outside a factor's categories are refused, or they would join the reference one."""
    from formulaic.errors import DataMismatchWarning

    maker = spec.get_materializer(frame, context=_FURTHER_TRANSFORMS | {"bs": reaching_spline()})
    with ignoring(DataMismatchWarning):
        matrix = maker.get_model_matrix(spec)
    for text, (_, state) in matrix.model_spec.encoder_state.items():
        if "categories" in state and text in maker.factor_cache:
            values = pd.Series(maker.factor_cache[text].values.__wrapped__)
            if unknown := set(values.unique()).difference(state["categories"]):
                raise ValueError(
                    f"{text} has {listing(sorted(unknown, key=str))}, outside its levels. Add "
                    "them to the levels, or recode them."
                )
    return matrix


def _evaluated(terms: Any, frame: pd.DataFrame, recipe: Any) -> tuple[Floats, Any]:
    from formulaic import ModelSpec

    if recipe is None:
        spec = ModelSpec.from_spec(terms, output="numpy", na_action="ignore")
        matrix = _materialised(spec, frame)
        return np.asarray(matrix, dtype=float), matrix.model_spec
    values = np.empty((len(frame), len(recipe.column_names)))
    for rows in chunks(values):  # the formula library holds every column twice
        values[rows] = _materialised(recipe, frame.iloc[rows])
    return values, recipe


def design_matrix(terms: Any, table: pd.DataFrame, recipe: Any = None) -> DesignMatrix:
    """Evaluate the terms. With another table's `recipe`, its centres, knots and categories stay."""
    return matrix_of_covariates(terms, table, *read_covariates(terms, table), recipe)


def matrix_of_covariates(
    terms: Any, table: pd.DataFrame, frame: pd.DataFrame, categories: list[str], recipe: Any
) -> DesignMatrix:
    """The design matrix, from what `read_covariates` gave for the table."""
    levels = _level_counts(terms, frame, categories) if recipe is None else {}
    widths = _least_widths(terms, levels) if recipe is None else _widths_of(recipe)
    _require_room(widths, len(frame), copies=2 if recipe is None else 1)
    require_few_cells(terms, levels)
    try:
        with np.errstate(all="ignore"):
            values, recipe = _evaluated(terms, frame, recipe)
    except Exception as error:  # a formula runs the user's expressions, which can raise anything
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise InputError(f"The formula '{terms}' cannot be evaluated: {error}") from error
    names = list(recipe.column_names)
    _require_room(_widths_of(recipe), len(frame), copies=0)
    if not names:
        raise InputError("The formula has no terms. For a common mean alone, write '~ 1'.")
    broken = ~np.isfinite(values)
    refuse_rows(
        table,
        broken.any(axis=1),
        f"The term {listing(np.array(names)[broken.any(axis=0)])} is not finite",
        "Correct the covariate, or use a transform that allows its values, such as log1p.",
    )
    term_names = [str(term) for term, _, columns in recipe.structure for _ in columns]
    labels = {name: column(table, name, "The formula") for name in categories}
    return DesignMatrix(values, names, term_names, list(frame.columns), labels, recipe)
