"""What a column's name says about sampling errors: their form, and whose errors they are."""

from __future__ import annotations

import re
from functools import lru_cache

from ._missing import role

_SE = r"se|s e|stderr|sterr|(?:std|standard) err(?:or)?s?"
_MARGIN = r"moe\d*|margins? of error"
_LIMIT = r"(?:\d\d )?(?:(?:ci\d*|cl|conf|confidence|limit|bound|interval) ?)+(?: ?\d\d)?"
# Most forms are named by the option that takes them. Each takes its words out of the name in turn,
# so that a "relative standard error" is not a "standard error" too.
_FORMS = {
    "relative margin": rf"rel(?:ative)? (?:{_MARGIN})|rmoe",
    "rse": rf"p?rse|cv|rel(?:ative)? (?:{_SE}|error)|coeff?(?:icients?)? (?:of |de )?variation",
    "ci_lower": rf"low(?:er)? {_LIMIT}|{_LIMIT} low(?:er)?|lower(?: ?\d\d)?$|lcl|lci",
    "ci_upper": rf"(?:upper|high) {_LIMIT}|{_LIMIT} (?:upper|upp|high)|upper(?: ?\d\d)?$|ucl|uci",
    "variance": rf"(?:{_SE}) (?:2$|sq|squared)|(?:sampling )?(?:variance|var)|vardir",
    "se": _SE,
    "moe": rf"{_MARGIN}|(?:ci\d*|conf|confidence(?: interval)?)$",
}
_NO_SUBJECT = re.compile(r"\b(?:estimates?|est|of|[em]|9[059](?: percent| pct)?)\b")
_CENSUS_ROLE = re.compile(r"(?i)(?<=[\dP])[EM]$|(?<=_)[EM](?=\d{3}$)")
# Other percentages are as likely to describe the subject, as in "below 80% of the median".
_PERCENTAGE = re.compile(r"(?<![\d.,])(9[059])(?:[.,]0)? ?(?:%|percent|pct)", re.IGNORECASE)
_BESIDE_MARGIN = re.compile(
    r"\b(?:moe|of error|ci|lower|upper) ?(68|80|9[059])$|\b(?:moe|ci)(9[059])\b"
)


def words_of(name: str) -> str:
    """Splits a name into lower-case words: povertyRate_SE becomes "poverty rate se"."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d{4})", " ", name.replace("MoE", "MOE"))
    return " ".join(re.findall(r"[^\W_]+", parted.casefold()))


@lru_cache(maxsize=4096)
def _parts(name: str) -> tuple[tuple[str, ...], str]:
    if role(name) and "!!" not in name:
        return ("moe",) if role(name) == "M" else (), _CENSUS_ROLE.sub("", name).casefold()
    words, forms = words_of(re.sub(r"±|\+/-", " moe ", name)), []
    for form, pattern in _FORMS.items():
        words, count = re.subn(rf"\b(?:{pattern})\b", "_", words)
        if count:
            forms.append(form)
    return tuple(forms), " ".join(_NO_SUBJECT.sub("", words.replace("_", "")).split())


def error_forms(name: object) -> tuple[str, ...]:
    """The forms of sampling error that a name mentions. There are two in "se_from_moe"."""
    return _parts(str(name))[0]


def subject_of(name: object) -> str:
    """What a column measures: "poverty" for both "Poverty estimate" and "poverty_moe"."""
    return _parts(str(name))[1]


def level_in(name: str) -> float | None:
    """The confidence level that the name of a margin or a limit gives, if it gives just one."""
    if role(name) == "M":
        return 0.9
    beside = [first or second for first, second in _BESIDE_MARGIN.findall(words_of(name))]
    levels = set(beside or _PERCENTAGE.findall(name))
    return int(levels.pop()) / 100 if len(levels) == 1 else None
