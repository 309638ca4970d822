"""Which ids probably mean the same area: other spellings, codes cut short, and new boundaries.

Nothing here joins two ids. It only finds the pairs that a message shows to the user.
"""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import pandas as pd

Pair = tuple[Any, Any]

_MOST_SPELT = 20_000  # More ids than this are codes, and only their padding is compared.
_MOST_GUESSED = 30
_LEAST_LIKENESS = 0.85
# Unicode does not split these letters into a plain one and an accent.
_LETTERS = str.maketrans(
    {"\xf8": "o", "\u0142": "l", "\u0111": "d", "\u0131": "i", "\xe6": "ae", "\u0153": "oe"}
)
_SHORT_FORMS = {
    "saint": "st",
    "sankt": "st",
    "sint": "st",
    "sainte": "ste",
    "santa": "sta",
    "santo": "sto",
    "mount": "mt",
    "fort": "ft",
    "&": "and",
}
_NAMESAKES = ("habo",)  # Sweden's Habo and Håbo are two municipalities.
# One file may add these to a name where another does not.
_KINDS_OF_AREA = re.compile(
    r"\b(county|co|parish|borough|census|area|city|town|township|municipality|municipio|district|"
    r"province|region|state|ua|landkreis|kreis|stadt|of|the|and)\b"
)
# These are the US counties whose codes or names were replaced: the old ones, and the new ones.
_REPLACED = (
    (
        "09001 09003 09005 09007 09009 09011 09013 09015",
        "09110 09120 09130 09140 09150 09160 09170 09180 09190",
        "Connecticut's counties gave way to planning regions in 2022, with other borders",
    ),
    ("02261", "02063 02066", "Valdez-Cordova, Alaska, was split in 2019"),
    ("02270 wadehampton", "02158 kusilvak", "Wade Hampton, Alaska, became Kusilvak in 2015"),
    ("46113 shannon", "46102 oglalalakota", "Shannon, South Dakota, became Oglala Lakota in 2015"),
    ("12025 dade", "12086 miamidade", "Dade, Florida, became Miami-Dade in 1997"),
)


def _unpadded(value: Any) -> str:
    return str(value).strip().removesuffix(".0").lstrip("0")


def _uncased(value: Any) -> str:
    return _unpadded(value).casefold()


def _unaccented(value: Any) -> str:
    text = unicodedata.normalize("NFKD", _uncased(value))
    return re.sub("[\u0300-\u036f]", "", text).translate(_LETTERS)


def _words(value: Any) -> list[str]:
    """Punctuation that is part of a number stays, since 1.1 is not 11, and -1 is not 1."""

    def spaced(mark: re.Match[str]) -> str:
        is_punctuation = unicodedata.category(mark[0])[0] in "PZ" or mark[0] in "`\xb4"
        return " & " if mark[0] == "&" else " " if is_punctuation else mark[0]

    text = re.sub(r"(?<=[^\W\d])\W(?=\d)|(?<!\d)[\W_](?!\d)", spaced, _unaccented(value))
    return [_SHORT_FORMS.get(word, word) for word in text.split()]


@lru_cache(maxsize=_MOST_SPELT)
def _unspelt(text: str) -> str:
    if text.isdigit():
        return _unpadded(text)
    joined = re.sub(r"(?<!\d) | (?!\d)", "", " ".join(_words(text)))
    return re.sub(r"(?<=[^\W\d])0+(?=\d)", "", joined)


def _key(plain: Callable[[str], str], value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_key(plain, part) for part in value)
    return plain(str(value))


def _pairs(
    plain: Callable[[str], str], missing: Iterable[Any], offered: Iterable[Any]
) -> list[Pair]:
    candidates = {_key(plain, value): value for value in offered}
    keyed = ((value, _key(plain, value)) for value in missing)
    return [(value, candidates[key]) for value, key in keyed if key in candidates]


def misread_pairs(missing: Iterable[Any], offered: Iterable[Any]) -> list[Pair]:
    """The ids that differ as the reading of a file can make them: type, case, zeros and spaces."""
    return _pairs(_uncased, missing, offered)


def respelt_pairs(missing: Iterable[Any], offered: Iterable[Any]) -> list[Pair]:
    """The ids that differ in that way, or in accents, punctuation and short forms such as St."""
    return _pairs(_unspelt, missing, offered)


def difference(first: Any, second: Any) -> str:
    """How the two ids of such a pair differ, in words."""
    if isinstance(first, str) != isinstance(second, str):
        return "type (text against numbers) or leading zeros"
    if str(first).lstrip("0") == str(second).lstrip("0"):
        return "leading zeros"
    if misread_pairs([first], [second]):
        return "type, case or spaces"
    if _key(_unaccented, first) == _key(_unaccented, second):
        return "accents"
    return "punctuation, padding or abbreviation"


def _name(value: Any) -> tuple[str, str]:
    """The heart of a name, and the initial of what follows its comma, which is usually a state."""
    name, _, place = str(value).partition(",")
    heart = _KINDS_OF_AREA.sub("", " ".join(_words(name)))
    return "".join(heart.split()), place.strip()[:1].casefold()


def _county(value: Any) -> str:
    """The code of the US county that holds an area, or the heart of its name."""
    code = str(value).rpartition("US")[2]
    if not code.isdigit():
        return _name(value)[0]
    return ("0" * (len(code) in (4, 10, 14)) + code)[:5]


def _by_level(missing: Sequence[Any], spare: Sequence[Any]) -> list[tuple[list[Any], list[Any]]]:
    """The unmatched ids of both sides. Ids of several parts give them for each part."""
    if not all(isinstance(value, tuple) for value in (*missing, *spare)):
        return [(list(missing)[:_MOST_SPELT], list(spare)[:_MOST_SPELT])]
    parts = zip(zip(*missing, strict=False), zip(*spare, strict=False), strict=False)
    sides = [(dict.fromkeys(ours), dict.fromkeys(theirs)) for ours, theirs in parts]
    return [([x for x in a if x not in b], [x for x in b if x not in a]) for a, b in sides]


def known_changes(missing: Sequence[Any], spare: Sequence[Any]) -> list[str]:
    """The changes of boundaries that have their old ids on one side, and their new on the other."""
    found = []
    for sides in _by_level(missing, spare):
        ours, theirs = (set(map(_county, side)) for side in sides)
        for before, after, change in _REPLACED:
            old, new = set(before.split()), set(after.split())
            if (ours & old and theirs & new) or (ours & new and theirs & old):
                found.append(change)
    return found


def _guess(value: Any, spare: dict[Any, tuple[str, str]]) -> list[Any]:
    """The spare ids that resemble this one, by the first rule that finds any."""
    (name, place), county, text = _name(value), _county(value), str(value)
    digits = re.findall(r"\d+", name)
    names = {
        heart: other
        for other, (heart, where) in spare.items()
        if (where == place or not (where and place)) and re.findall(r"\d+", heart) == digits
    }
    close = difflib.get_close_matches(name, names, 1, _LEAST_LIKENESS)
    if close and name and not name.isdigit():
        return [other for other in spare if spare[other] == spare[names[close[0]]]]
    for before, after, _ in _REPLACED:
        for ours, theirs in ((before, after), (after, before)):
            if county in ours.split():
                return [other for other in spare if _county(other) in theirs.split()]

    def is_cut(other: Any) -> bool:
        short, long = sorted([text, str(other)], key=len)
        return len(short) > 2 and (long.startswith(short) or long.endswith(short))

    return list(filter(is_cut, spare))


def likely_pairs(missing: Sequence[Any], spare: Sequence[Any]) -> list[Pair]:
    """Pairs some unmatched ids with the one spare id that resembles each. They may be wrong."""
    pairs = []
    for ours, theirs in _by_level(missing, spare):
        names = {other: _name(other) for other in theirs}
        guesses = {value: _guess(value, names) for value in ours[:_MOST_GUESSED]}
        pairs += [(value, found[0]) for value, found in guesses.items() if len(found) == 1]
    return pairs


def nearest_first(spare: Sequence[Any], missing: Sequence[Any], pairs: list[Pair]) -> list[Any]:
    """Sorts the spare ids, so that a short list shows those that are paired or begin alike."""
    paired = {other for _, other in pairs}
    starts = {text[:end] for text in map(str, missing[:100]) for end in range(1, 6)}

    def distance(value: Any) -> tuple[bool, int]:
        return value not in paired, -sum(str(value)[:end] in starts for end in range(1, 6))

    return sorted(spare, key=distance)


def twins_among(labels: pd.Series | pd.Index, are_ids: bool) -> list[Pair]:
    """The pairs of labels in one column that seem to be one label written in two ways.

    Short codes may differ in case alone, and so may names in accents if each row has its own.
    """
    if labels.dtype.kind != "O":
        return []
    distinct = labels.dropna().unique()
    is_long = len(distinct) > _MOST_SPELT
    if is_long and pd.Index(distinct).astype(str).str.len().nunique() == 1:
        return []
    alike = defaultdict(list)
    for label in distinct.tolist():
        alike[_unpadded(label) if is_long else _unspelt(str(label))].append(label)

    def is_slip(first: Any, second: Any) -> bool:
        if _unpadded(first) == _unpadded(second):
            return True
        is_told_apart = are_ids and difference(first, second) == "accents"
        return len(key := _unspelt(str(first))) > 2 and key not in _NAMESAKES and not is_told_apart

    return [(one[0], two) for one in alike.values() for two in one[1:] if is_slip(one[0], two)]
