"""The forms that a target can take, its values matched to groups by id, and its wording."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ..common import Floats, InputError, bare, finite_number, in_python, option
from ..data import complete_numbers_in, is_number, match, numbers_in, refuse_rows

_Stage = TypeVar("_Stage")
_Columns = str | tuple[str, ...]


def _require_mapping(name: str, targets: Any) -> None:
    if not isinstance(targets, Mapping) or not targets:
        raise InputError(
            f"{name} takes a mapping from columns to their targets, such as {{'state': series}}."
        )


@dataclass(frozen=True, eq=False)
class TopDown:
    """Targets for nested levels, which need not agree with each other.

    Each level is benchmarked to the one above, and the areas to the last.

    Parameters
    ----------
    levels : mapping
        From each level's column, coarse to fine, to a Series of values indexed by its groups.
    total : number or Series, optional
        The figure for all areas together, above the first level; one per period and outcome.
    """

    levels: Mapping[_Columns, Any]
    _: KW_ONLY
    total: float | pd.Series | None = None

    def __post_init__(self) -> None:
        _require_mapping("TopDown", self.levels)


@dataclass(frozen=True, eq=False)
class Margins:
    """Targets for crossed groupings, all met at once. With ``method="ratio"`` this is raking.

    Parameters
    ----------
    targets : mapping
        From a column, or a tuple of columns to cross, to a Series indexed by its groups.
    """

    targets: Mapping[_Columns, Any]

    def __post_init__(self) -> None:
        _require_mapping("Margins", self.targets)


@dataclass(frozen=True, eq=False)
class Constraints:
    """Any linear constraints, ``matrix @ estimates == targets``. Redundant ones are allowed.

    Parameters
    ----------
    matrix : DataFrame, or (matrix, ids)
        A row per constraint and a column per area id; areas that it leaves out count as zero. The
        rows of a bare or sparse matrix are in the order of `targets`.
    targets : Series
        Indexed by the constraints' names.
    """

    matrix: Any
    targets: Any


@dataclass(frozen=True, eq=False)
class TwoStage(Generic[_Stage]):
    """A pair for the two stages of `Estimates.benchmark_two_stage`.

    Attributes
    ----------
    units, areas
        The results, the weights or the loss weights of each stage.
    """

    units: _Stage
    areas: _Stage


def keyed_values(given: Any, labels: pd.Index, argument: str, *, ours: str) -> Floats:
    """A finite number for each label, from a Series or a mapping that has exactly those ids."""
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if not isinstance(given, pd.Series):
        raise InputError(
            f"{bare(argument)} must be {in_python('a Series indexed by', 'a figure for each')} "
            f"{ours}, not {type(given).__name__}."
        )
    ids = given.index
    if (
        isinstance(ids, pd.MultiIndex)
        and set(ids.names) == set(labels.names)
        and None not in ids.names
    ):
        ids = ids.reorder_levels(list(labels.names))
    remedy = f"Give one value to each, and drop the {argument}s that have no areas."
    order = match(labels, ids, ours=ours, theirs=f"the {argument}", remedy=remedy)
    table = pd.DataFrame({argument: given.array[order]}, index=labels)
    values = numbers_in(table, argument, argument)
    refuse_rows(table, np.isnan(values), f"The {argument} is missing", "Give each a value.")
    return values


def group_values(given: Any, labels: pd.Index, argument: str) -> Floats:
    """A finite number for each group. The one group of all areas takes a plain number."""
    if labels.names != [None]:
        columns = " by ".join(map(str, labels.names))
        return keyed_values(given, labels, argument, ours=f"column {columns!r}")
    if isinstance(given, pd.Series) and given.index.equals(labels):
        given = given.item()
    if isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{argument} has a value per group, so name the groups' column in {option('by')}."
        )
    return np.array([finite_number(argument, given)])


def column_values(given: Any, table: pd.DataFrame, argument: str) -> Floats:
    """A value per row, from one number, a column's name, or a Series indexed like the table."""
    if isinstance(given, Mapping | pd.Series):
        return keyed_values(given, table.index, argument, ours="the estimates' ids")
    if not isinstance(given, str):
        return np.full(len(table), finite_number(argument, given))
    return complete_numbers_in(table, given, argument, f"{bare(argument)} needs them all.")


def positive_values(given: Any, table: pd.DataFrame, argument: str) -> Floats:
    values = column_values(given, table, argument)
    refuse_rows(table, values <= 0, f"The {argument} is zero or negative", "It must be positive.")
    return values


def _by_in_words(by: Any) -> str:
    return " by ".join(map(str, by)) if isinstance(by, list | tuple) else str(by)


def _list_in_words(several: Iterable[Any]) -> str:
    return ", ".join(map(_by_in_words, several))


def _target_in_words(target: Any, by: Any) -> str:
    if isinstance(target, TopDown):
        return f"targets from the top down, for {_list_in_words(target.levels)}"
    if isinstance(target, Margins):
        return f"the margins of {_list_in_words(target.targets)}"
    if isinstance(target, Constraints):
        return "a set of linear constraints"
    if is_number(target):
        return f"the overall figure {float(target):,.10g}"
    return "a target for each " + ("period or outcome" if by is None else _by_in_words(by))


def _taken(target_se: Any, per_draw: bool) -> str:
    if target_se is not None:
        return "taken as independent of the survey, and approached rather than met"
    if per_draw:
        return "taken as exact, and met in every draw"
    return "taken to come from the same survey"


def one_stage_in_words(
    target: Any, by: Any, method: str, bounds: Any, target_se: Any, per_draw: bool
) -> str:
    how = f" by the {method.replace('_', ' ')} method" * (target_se is None or method == "logit")
    if bounds is not None:
        how += ", within bounds,"
    return f"Benchmarked{how} to {_target_in_words(target, by)}, {_taken(target_se, per_draw)}."


def calibration_in_words(target: Any, by: Any, target_se: Any, per_draw: bool) -> str:
    goal = _target_in_words(target, by)
    return f"Calibrated, by a shift of the predictor, to {goal}, {_taken(target_se, per_draw)}."


def two_stage_in_words(target: Any, by: Any, loss: Any, bounds: Any) -> str:
    how = f"the {loss.replace('_', ' ')} loss" if isinstance(loss, str) else "the user's own loss"
    if bounds is not None:
        how += ", within bounds,"
    goal = _target_in_words(target, None)
    return f"Benchmarked in two stages, through {_by_in_words(by)}, under {how} to {goal}."
