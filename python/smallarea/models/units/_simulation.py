"""Simulates a census once for each posterior draw, and finds each group's indicators in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ...common import Floats, Integers


@dataclass(frozen=True)
class IncomeDraws:
    """The posterior of a model of incomes. Each array has a row for each draw.

    A household's transformed income t is its linear predictor plus a normal error, whose sd is
    min(unit_sd * exp(variance_columns @ variance_coefficients), largest_sd). Its income is
    scale * max(1 + power * t, 0) ** (1 / power) - shift, or scale * exp(t) - shift at power zero.
    """

    coefficients: Floats
    effects: list[Floats]  # A level beyond an effect's columns is drawn afresh, with its sd.
    effect_sds: Floats
    unit_sd: Floats
    variance_coefficients: Floats
    largest_sd: Floats
    power: Floats
    scale: Floats
    shift: Floats
    seed: int


@dataclass(frozen=True)
class Households:
    """Some households of a census. Each array has a row for each of them."""

    numbers: Integers  # A household's place in the whole census fixes its error in each draw.
    columns: Floats
    variance_columns: Floats
    levels: Integers  # Each effect has a column here, and in `slopes`.
    slopes: Floats | None
    weights: Floats | None
    lines: Floats  # Each of the request's `line_columns` has a column.
    groups: Integers  # Each grouping has a column.


class Simulated(NamedTuple):
    """The indicators of one grouping."""

    values: dict[str, Floats]  # Each indicator's array has the shape (draw, group).
    left_out: Floats | None  # GE(0) and GE(1) leave out this share of each group, on average.
