"""What stands for no value: empty cells, text such as NA, and numbers that are codes.

Every such convention is listed here, for files and data frames alike.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, Mask

BINARY_WORDS = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
_MARKER = re.compile(r"(?i)n/?a|n\.a\.?|<na>|-?nan|null|none|\\n|#n/a|\.{1,3}|\u2026|:|\.[a-z]")
# These markers are also names, where at least half of the column's other values are of their kind.
_NAMES_AMONG = {
    "NA": "[A-Z]{2}",  # Namibia, or North America
    "Na": "[A-Z][a-z]",
    "na": "[a-z]{2}",
    # Nan is a province of Thailand. Only codes of several digits rule these words out.
    **dict.fromkeys(["None", "none", "NONE", "Nan", "NAN", "Null"], r"(?!\d{2,}$).*"),
}

# The US Census Bureau names its variables like B01001_001E, S1701_C01_001M, DP03_0128PE and
# CP03_2022_001E, or in the summary files like B01001_E001.
_TABLE = r"[A-Z]{1,2}\d{2,6}[A-Z]{0,3}"
_VARIABLE = re.compile(rf"(?i)({_TABLE}(?:_C\d\d|_\d{{4}})?_\d{{3,4}}P?)([EM])(A?)")
_SUMMARY_VARIABLE = re.compile(rf"(?i){_TABLE}_([EM])\d{{3}}")
CENSUS_CODES = tuple(-111111111 * digit for digit in (2, 3, 5, 6, 8, 9))
CONTROLLED = -555555555  # the margin of an estimate that has no sampling error

# IPUMS, DHS and many surveys fill a field with nines, and vary the last digit by the reason.
_NINES = re.compile(r"9+[7-9]|99+[4-6]|9{2,}\.9*[7-9]|-9*[7-9]|-9+\.9*[7-9]")
_FAR = 3  # a code is this many times the furthest true value, or else it is much repeated
_MANY_REPEATS, _FEWEST_REPEATS = 0.01, 5
_FEWEST_VALUES = 4  # fewer say nothing of a column's range


def _is_empty_text(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def is_blank(values: pd.Series | pd.Index) -> Mask:
    """Which values are missing, or are text with nothing in it."""
    blank = np.array(values.isna())
    if not pd.api.types.is_numeric_dtype(values.dtype):
        try:
            candidates = values.unique().tolist()
        except TypeError:  # lists, which cannot be hashed
            candidates = values.tolist()
        if any(_is_empty_text(value) for value in candidates):
            blank |= [_is_empty_text(value) for value in values.tolist()]
    return blank


def is_marker(text: str) -> bool:
    """Whether text among numbers can mean nothing but "missing"."""
    return _MARKER.fullmatch(text) is not None


def are_yes_and_no(labels: Iterable[Any]) -> bool:
    return all(str(label).strip().casefold() in BINARY_WORDS for label in labels)


def markers_among(values: pd.Series | pd.Index, *, are_ids: bool = False) -> list[str]:
    """The texts among labels that seem to stand for no value. `are_ids` means a row for each."""
    if values.dtype.kind != "O":
        return []
    try:
        distinct = values.dropna().unique().tolist()
    except TypeError:
        return []
    found = [each for each in distinct if isinstance(each, str) and is_marker(each.strip())]
    if not found:
        return []
    others = [text for each in distinct if each not in found and (text := str(each).strip())]
    answers = {BINARY_WORDS.get(text.casefold()) for text in others}
    if others and (None not in answers or answers >= {0, 1}):
        return found
    is_list_of_names = are_ids and not all(map(_has_digit, others))

    def is_name(marker: str) -> bool:
        if (kind := _NAMES_AMONG.get(marker.strip())) is None:
            return False
        alike = sum(re.fullmatch(kind, text) is not None for text in others)
        return is_list_of_names or 2 * alike >= len(others)

    return [marker for marker in found if not is_name(marker)]


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def is_code(numbers: np.ndarray[Any, Any], code: float) -> Mask:
    """Which numbers are the code, even if the column was once stored in single precision."""
    found: Mask = numbers == np.float64(code)
    with np.errstate(over="ignore"):
        rounded = np.float32(code)
        if found.any() or not (is_rounded := np.asarray(numbers == rounded)).any():
            return found
        is_single = np.array_equal(numbers.astype(np.float32), numbers, equal_nan=True)
    return is_rounded if is_single else found


def code_as_number(value: Any) -> float | None:
    """The number that a code such as -9.0 or 99,9 stands for, if any."""
    with suppress(ValueError):
        return float(re.sub(r",(?!\d{3}$)", ".", str(value).replace("\u2212", "-")))
    return None


def _quantity(text: str) -> float | None:
    """Ids such as 09, 1E2 and those of many digits match only what is written alike."""
    is_plain = re.fullmatch(r"[-\u2212]?(0|[1-9]\d{0,14})([.,]\d+)?", text)
    return code_as_number(text) if is_plain else None


def declared_among(values: Iterable[Any], declared: Collection[str]) -> list[Any]:
    """The values that the user calls missing, whether they are stored as text or as numbers."""
    if not declared:
        return []
    codes = {code for code in map(_quantity, declared) if code is not None}
    codes |= {float(np.float32(code)) for code in codes if code % 1}

    def is_declared(value: Any) -> bool:
        text = re.sub(r'^="(.*)"$| 00:00:00$', r"\1", str(value))
        return str(value) in declared or text in declared or _quantity(text) in codes

    return list(filter(is_declared, values))


def role(name: str) -> str | None:
    """What a Census Bureau's column holds: "E" estimates, "M" margins, "A" annotations, or None."""
    if found := _VARIABLE.fullmatch(name):
        return (found[3] or found[2]).upper()
    if found := _SUMMARY_VARIABLE.fullmatch(name):
        return found[1].upper()
    if "!!" in name:
        return "M" if "margin of error" in name.lower() else "E"
    return None


def census_codes_in(numbers: np.ndarray[Any, Any]) -> dict[float, Mask]:
    """The Census Bureau's codes that occur, and the rows of each."""
    if not (numbers < -2e8).any():
        return {}
    return {code: rows for code in CENSUS_CODES if (rows := is_code(numbers, code)).any()}


def decode_census_variables(frame: pd.DataFrame) -> None:
    """Makes the codes missing in the Bureau's own variables, but a controlled margin zero."""
    for name, dtype in frame.dtypes.items():
        if dtype.kind in "if" and (held := role(str(name))):
            numbers = np.array(frame[name].to_numpy(dtype=float, na_value=np.nan))
            for code, rows in census_codes_in(numbers).items():
                numbers[rows] = 0 if (held, code) == ("M", CONTROLLED) else np.nan
                frame[name] = numbers.copy()


def _is_nines(number: float) -> bool:
    return _NINES.fullmatch(f"{number:.7g}" if number % 1 else f"{number:.0f}") is not None


def _nines_at_end(numbers: Floats, sign: int) -> list[float]:
    """The runs of nines that end a column's range, if they stand apart from its other values."""
    rest, codes = sign * numbers, []
    while len(rest) and (end := rest.max()) > 0 and _is_nines(sign * end):
        codes.append(float(sign * end))
        rest = rest[rest < end]
        if len(rest) < _FEWEST_VALUES:
            break
        repeats, furthest = len(numbers) - len(rest), rest.max()
        if furthest > 0.99 * end - 3 and _is_nines(sign * furthest):
            continue  # 9998 goes with 9999
        if end < 100:  # A true value can be 99 or -9.
            is_apart = end > _FAR * furthest if sign > 0 or end > 10 else furthest <= 0
            is_apart &= repeats > 1 or (sign < 0 and furthest <= 0 and end > 10)
        else:
            is_repeated = repeats >= max(_FEWEST_REPEATS, _MANY_REPEATS * len(numbers))
            is_apart = end > _FAR * furthest or (
                is_repeated and end > max(1.05 * furthest, 2 * np.quantile(rest, 0.9))
            )
        if is_apart:
            return codes
    return []


def codes_among(numbers: Floats) -> dict[float, Mask]:
    """The numbers in a quantity that seem to be codes for no value, and the rows of each."""
    found = census_codes_in(numbers)
    present = numbers[~np.isnan(numbers)]
    for sign in () if found else (1, -1):
        found |= {code: numbers == code for code in _nines_at_end(present, sign)}
    return found
