"""From a formula and a table to a design matrix, with every row kept and every column checked."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError
from ._covariates import FURTHER_TRANSFORMS, columns_used, read_covariates
from ._draws import chunks
from ._ids import listing
from ._safe_formula import require_safe_if_restricted
from ._table import column, refuse_rows
from ._widths import least_widths, require_room, widths_of

# Outside a call or braces, the formula language reads x**2 as x crossed with itself: plain x.
_CALL = re.compile(r"\w+\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)|\{[^}]*\}|`[^`]*`")
_BARE_POWER = re.compile(r"\w\s*(\*\*|\^)")
_USE_A_LINK = (
    "Transforming it would not transform its standard error. Use link='log' or link='logit' "
    "instead."
)
_EFFECTS_HINT = "Random effects go in effects=[IID('column')]."


@dataclass(frozen=True)
class DesignMatrix:
    values: Floats  # (row, column)
    names: list[str]
    terms: list[str]  # the term that each column comes from
    sources: list[str]  # the columns of the table that were read
    categories: dict[str, pd.Series]  # the columns of the table that were read as categories
    recipe: Any = None  # makes the same columns from another table

    def emptied(self) -> DesignMatrix:
        """Without the values, which may be large."""
        return replace(self, values=np.empty((0, len(self.names))))


def _backticks_hint(formula: str) -> str:
    bare = re.sub(r"""`[^`]*`|'[^']*'|"[^"]*\"""", "``", formula)
    words = re.search(r"\w+(?: +\w+)+(?: +\([^()]*\))?|\w+ +\([^()]*\)", bare)
    return f" Put a column's name that has spaces in backticks: `{words[0]}`." if words else ""


def parse_formula(formula: Any) -> Any:
    """As formulaic reads it. Under `only_safe_formulas`, an unsafe one is refused."""
    import formulaic

    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, such as 'direct ~ x', not {formula!r}.")
    if _BARE_POWER.search(_CALL.sub("f", formula)):
        raise InputError(
            f"In the formula {formula!r}, a power of a column must be written I(x**2)."
        )
    try:
        parsed = formulaic.Formula(formula)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        hint = f" {_EFFECTS_HINT}" if "|" in formula else _backticks_hint(formula)
        reason += "." * bool(hint and not reason.endswith("."))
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
    return factor.eval_method.value != "python" or bool(re.fullmatch(r"C\(\w+\)", factor.expr))


def nonlinear_in(terms: Any, table: pd.DataFrame, names: Collection[str]) -> list[str]:
    """The terms that are not linear in those columns."""

    def degree(factor: Any) -> int:
        if _is_plain(factor):
            return int(factor.expr in names)
        return 2 * any(name in names for name, _ in columns_used(factor.expr, table))

    return [str(term) for term in terms if sum(map(degree, term.factors)) > 1]


def require_rowwise(terms: Any, design: DesignMatrix, table: pd.DataFrame) -> None:
    """A term such as `x - x.mean()` would have another meaning in another table."""
    if all(_is_plain(factor) for term in terms for factor in term.factors):
        return
    frame, differs = read_covariates(terms, table)[0], np.zeros(len(design.names), dtype=bool)
    for row in {0, len(table) // 2, len(table) - 1}:
        try:
            with np.errstate(all="ignore"):
                alone = _evaluated(terms, frame.iloc[[row]], design.recipe)[0][0]
        except Exception:  # the user's expression fails on one row, so it is judged no further
            continue
        differs |= ~np.isclose(alone, design.values[row], rtol=1e-9, atol=1e-12)
    if differs.any():
        raise InputError(
            f"The term {listing(dict.fromkeys(np.array(design.terms)[differs]))} depends on the "
            "other rows of its table, and would differ between the sample and the population. "
            "Use center(x) or scale(x), which keep the sample's, or make it a column of both "
            "tables."
        )


def nonlinear_terms(terms: Any) -> list[str]:
    """Those whose mean does not follow from the means of the columns."""
    return [
        str(term)
        for term in terms
        if len(term.factors) > 1 or not all(map(_is_plain, term.factors))
    ]


def _evaluated(terms: Any, frame: pd.DataFrame, recipe: Any) -> tuple[Floats, Any]:
    if recipe is None:
        matrix = terms.get_model_matrix(
            frame, context=FURTHER_TRANSFORMS, output="numpy", na_action="ignore"
        )
        return np.asarray(matrix, dtype=float), matrix.model_spec
    values = np.empty((len(frame), len(recipe.column_names)))
    for rows in chunks(values):  # the formula library holds every column twice
        values[rows] = recipe.get_model_matrix(frame.iloc[rows], context=FURTHER_TRANSFORMS)
    return values, recipe


def design_matrix(terms: Any, table: pd.DataFrame, recipe: Any = None) -> DesignMatrix:
    """With another table's `recipe`, transforms keep its centres, knots and categories."""
    import formulaic

    frame, categories = read_covariates(terms, table)
    widths = least_widths(terms, frame, categories) if recipe is None else widths_of(recipe)
    require_room(widths, len(frame), copies=2 if recipe is None else 1)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # Values outside the `levels` of C() would otherwise join the reference category.
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            values, recipe = _evaluated(terms, frame, recipe)
    except Exception as error:  # a formula runs the user's expressions, which can raise anything
        raise InputError(f"The formula '{terms}' cannot be evaluated: {error}") from error
    names = list(recipe.column_names)
    require_room(widths_of(recipe), len(frame), copies=0)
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
