"""Users' text in a plot: never mathematics, and never a row of empty boxes."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

from matplotlib import font_manager, ft2font, rcParams

from ._subject import Subject

LONGEST_NAME = 38


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(ft2font.FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # removed since Matplotlib listed it, or unreadable
        return frozenset()


def _draws(family: str | list[str], character: str) -> bool:
    path = font_manager.findfont(font_manager.FontProperties(family=family))
    return ord(character) in _characters(path)


@lru_cache(maxsize=8192)
def _fallback(character: str) -> str | None:
    """The first installed family that has it. Some fonts hold only boxes, or coloured bitmaps."""
    for font in sorted(font_manager.fontManager.ttflist, key=lambda each: (each.name, each.fname)):
        is_plain = font.style == "normal" and font.weight in (400, "normal")
        is_real = not any(word in font.name for word in ("Last Resort", "Emoji", "NonUnicode"))
        has_it = is_plain and is_real and ord(character) in _characters(font.fname)
        if has_it and _draws([font.name], character):
            return font.name
    return None


def _tidied(text: str) -> str:
    """On one line, without control characters, and cut in the middle: the end tells rows apart."""
    spaced = " ".join(unicodedata.normalize("NFC", text).split())
    text = "".join(each for each in spaced if unicodedata.category(each) not in ("Cc", "Cf", "Cs"))
    if len(text) > LONGEST_NAME:
        return f"{text[: LONGEST_NAME - 15]}\N{HORIZONTAL ELLIPSIS}{text[-14:]}"
    return text


def lettered(
    texts: Iterable[str], substitutes: Iterable[str] | None = None
) -> tuple[list[str], dict[str, Any]]:
    """The texts as they can be drawn, and the properties to draw them with.

    A text that no installed font can draw gives way to its substitute, or else to question marks.
    """
    usual, further = list(rcParams["font.family"]), set()

    def can_draw(character: str) -> bool:
        if character.isascii() or _draws(usual, character):
            return True
        further.add(_fallback(character))
        return _fallback(character) is not None

    wanted, drawn = [*map(_tidied, texts)], []
    for text, other in zip(wanted, substitutes or wanted, strict=True):
        if not all([can_draw(each) for each in text]):  # noqa: C419 (each may add a family)
            text = "".join(each if can_draw(each) else "?" for each in _tidied(other))
        drawn.append(text)
    families = usual + sorted(filter(None, further))
    return drawn, {"fontfamily": families, "parse_math": False, "usetex": False}


def row_names(subject: Subject, rows: Iterable[int]) -> tuple[list[str], dict[str, Any]]:
    """Their ids stand in for labels that cannot be drawn."""
    outcome, chosen = subject.estimates.outcome, list(rows)
    names, ids = subject.names(without=outcome), subject.names(without=outcome, labelled=False)
    return lettered([names[row] for row in chosen], [ids[row] for row in chosen])
