"""Periods of time, and how far apart they are."""

from __future__ import annotations

import datetime

import numpy as np
import pandas as pd

from ..common import Floats, InputError
from ._ids import listing
from ._table import is_number


def positions_of(periods: pd.Index) -> Floats:
    """Numbers as they are, and pandas Periods and ordered names by their ranks.

    Dates count years: by whole months if all fall on the same day of the month or on its last.
    """
    if isinstance(periods, pd.CategoricalIndex):
        numbers = pd.Index(pd.to_numeric(list(map(str, periods.categories)), errors="coerce"))
        if periods.ordered and not all(map(is_number, periods.categories)):
            is_spelt = numbers.is_monotonic_increasing and numbers.is_unique and not numbers.hasnans
            return np.asarray(numbers[periods.codes] if is_spelt else periods.codes, dtype=float)
        periods = pd.Index(list(periods), name=periods.name)
    if isinstance(periods, pd.PeriodIndex):
        return np.array([period.ordinal for period in periods], dtype=float)
    if all(isinstance(period, datetime.date) for period in periods):
        dates = pd.DatetimeIndex(periods)
        if dates.day.nunique() == 1 or dates.is_month_end.all():
            months = np.asarray(12 * dates.year + dates.month, dtype=float)
            if len(np.unique(months)) == dates.nunique():
                return np.asarray((months - months.min()) / 12)
        return np.asarray((dates - dates.min()) / pd.Timedelta(days=365.25), dtype=float)
    others = [
        period for period in periods if not (is_number(period) and np.isfinite(float(period)))
    ]
    if others:
        raise InputError(
            f"Column {periods.name!r} must hold periods that have an order and a spacing, but has "
            f"{listing(dict.fromkeys(others))}. Make it numbers, dates, pandas Periods or an "
            "ordered categorical."
        )
    return np.asarray(periods, dtype=float)
