"""The dates and periods that Stata, SAS and SPSS store as plain numbers, under a display format.

pyreadstat converts only the commonest formats of days. Under any other, January 2020 would be
read as 720, 21915 or 13797216000.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd


def _after(origin: str, unit: str, count: float) -> pd.Timestamp:
    seconds = count * {"days": 86_400, "seconds": 1, "milliseconds": 1e-3}[unit]
    return pd.Timestamp(origin).as_unit("us") + pd.Timedelta(round(seconds * 1e6), "us")


def _stata_period(frequency: str, count: float) -> pd.Period:
    return pd.Period("1960-01-01", frequency) + int(count // 1)


def _stata_week(count: float) -> pd.Timestamp:
    """Stata's years have exactly 52 weeks, and the first begins on 1 January."""
    years, weeks = divmod(int(count // 1), 52)
    return _after(f"{1960 + years}-01-01", "days", 7 * weeks)


_from_1960 = partial(_after, "1960-01-01")
_day = partial(_from_1960, "days")
_spss_moment = partial(_after, "1582-10-14", "seconds")
# The first pattern that fits the whole format says what a stored number means.
_MEANINGS: dict[str, dict[str, Callable[[float], Any]]] = {
    "stata": {
        r"%-?t?d.*": _day,
        r"%-?t[cC].*": partial(_from_1960, "milliseconds"),
        r"%-?tw.*": _stata_week,
        r"%-?tm.*": partial(_stata_period, "M"),
        r"%-?tq.*": partial(_stata_period, "Q"),
        r"%-?th.*": lambda count: _stata_period("M", 6 * (count // 1)).to_timestamp(),
    },
    "sas": {
        r"(MONYY|(YYMM|MMYY)[CDNPS]?|YYMON)[\d.]*": lambda count: _day(count).to_period("M"),
        r"YYQR?[CDNPS]?[\d.]*": lambda count: _day(count).to_period("Q"),
        r"YEAR[\d.]*": lambda count: _day(count).year,
        r"(WORDDAT[EX]|WEEKDAT[EX]|JULIAN|NLDATE|(YYMMDD|MMDDYY|DDMMYY)[BCDNPS]?)[\d.]*": _day,
    },
    "spss": {
        r"MOYR\d*": lambda count: _spss_moment(count).to_period("M"),
        r"QYR\d*": lambda count: _spss_moment(count).to_period("Q"),
        r"WKYR\d*": _spss_moment,
    },
}


def date_meaning(format: str, display: str) -> Callable[[float], Any] | None:
    """What turns a stored number into its date, month or quarter, if the display is of one."""
    meanings = (each for shown, each in _MEANINGS[format].items() if re.fullmatch(shown, display))
    return next(meanings, None)
