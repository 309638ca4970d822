"""The units of a design that a model is fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers
from ...data import Grouping, binary_in, numbers_in
from ...spec import BINOMIAL, NORMAL, Family, PredictorScale
from ...survey import Design


@dataclass(frozen=True)
class Units:
    design: Design
    rows: Integers  # of the design's table
    outcome: Floats
    name: str
    counted: str | None  # for a binary outcome, the value that is one

    @classmethod
    def read(
        cls, design: Design, outcome: str, area: str, *, binary: bool, weighted: bool
    ) -> Units:
        """Sorted by area. A `weighted` fit has no use for units of no weight."""
        table = design._table
        values, counted = (
            binary_in(table, outcome)
            if binary
            else (numbers_in(table, outcome, "The formula"), None)
        )
        rows, areas = design._domains([outcome], np.isnan(values), area, "area")
        rows = rows[np.argsort(areas.codes, kind="stable")]
        if not design._weights[rows].any():
            raise InputError(
                f"Every unit that has {outcome!r} has a weight of zero: there is nothing to fit."
            )
        rows = rows[design._weights[rows] > 0] if weighted else rows
        if not binary and np.ptp(values[rows]) == 0:
            raise InputError(
                f"Column {outcome!r} is {values[rows][0]:g} in every unit: there is nothing to fit."
            )
        return cls(design, rows, values[rows], outcome, counted)

    @property
    def family(self) -> Family:
        return NORMAL if self.counted is None else BINOMIAL

    @property
    def table(self) -> pd.DataFrame:
        return self.design._table.iloc[self.rows]

    @property
    def weight(self) -> Floats:
        return self.design._weights[self.rows]

    def scaled_weight(self, areas: Grouping) -> Floats:
        """Folsom's: in each area they add up to Kish's effective sample size."""
        weight = self.weight / self.weight.mean()
        scaled: Floats = (
            weight * areas.sums(weight)[areas.codes] / areas.sums(weight**2)[areas.codes]
        )
        return scaled

    def predictor_scale(self, has_constant: bool) -> PredictorScale:
        pooled = float(np.average(self.outcome, weights=self.weight))
        return self.family.predictor_scale(self.outcome, pooled, len(self.rows), has_constant)
