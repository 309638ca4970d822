"""Text in any encoding, as UTF-8 with one kind of line end."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress

import numpy as np

from ..common import InputError
from ._findings import Findings

_MARKS = {  # UTF-32's begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1256", "cp850", "mac_roman")
_EAST_ASIAN = ("cp932", "gb18030", "cp949")
_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,20}")
# Other code pages, read as the Western one, give runs of accents or symbols inside words.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[\ufffd\u0192\u201a\u2020\u2021\u02c6\u02dc\xa4\xa6\xa8\xac\xaf\xb8]"
    r"|[^\W\d][\xa1-\xa9\xb1-\xb3\xb6\xb9\xbc-\xbf\xd7\xf7\u201d\u201e][^\W\d]|[a-z][\xc0-\xde\u017d]"
)
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x1a\x1c\x1d]")
_SAMPLE = 2**16


def _line_at(data: bytes, offset: int) -> int:
    return 1 + (data.count(b"\n", 0, offset) or data.count(b"\r", 0, offset))


def _evident(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:_SAMPLE:2], data[1:_SAMPLE:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 3 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def _require_text(data: bytes) -> None:
    sample = re.sub(rb"(?<=[ -~])\x00+", b"", data[:_SAMPLE])  # padding
    if len(_BINARY.findall(sample)) > 1 + len(sample) / 50:
        raise InputError(
            "It is neither text nor a workbook, Parquet, Stata, SAS or SPSS file. If it is "
            "damaged, copy it again; otherwise save the table as CSV or .xlsx."
        )


def _code_page(data: bytes, offset: int, findings: Findings) -> str:
    """Bytes do not say which code page they are in, so only the commonest is ever assumed."""
    start = max(offset - 20, 0)
    words = _WORD.findall(data, start, start + 16 * _SAMPLE)
    western = [word.decode("cp1252", "replace") for word in words]
    line = _line_at(data, offset)
    if not data[:offset].isascii():
        raise InputError(
            f"It is in UTF-8 up to line {line}, and there is cut short or in another encoding. "
            "Export it again, all in one encoding."
        )
    odd = [word for word, text in zip(words, western, strict=True) if _NOT_WESTERN.search(text)]
    if odd:
        readings = []
        for encoding in (*_CODE_PAGES, *_EAST_ASIAN):
            with suppress(UnicodeError):
                readings.append(f'{odd[0].decode(encoding)!r} with encoding="{encoding}"')
        raise InputError(
            "It is not in UTF-8, and does not say which encoding it is in. Line "
            f"{_line_at(data, data.find(odd[0], start))} has {', '.join(readings)}. "
            "Give the encoding that spells it right."
        )
    if accented := [text for text in western if re.search(r"[^\W\x00-\x7f]", text)]:
        findings.doubt(
            f"It is not in UTF-8 (line {line}), and was read as Western European, which gives "
            f'{accented[0]!r}. If that is right, give encoding="cp1252"; if not, give another, '
            'such as "cp1250" for Central European.'
        )
    return "cp1252"


def _recoded(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        raise InputError(
            f"Line {_line_at(data, getattr(error, 'start', 0))} is not valid {encoding}. The file "
            'is cut short, or in another encoding: give that, as in encoding="cp1252".'
        ) from None


def _with_line_feeds(data: bytes) -> bytes:
    codes = np.frombuffer(data, np.uint8)
    returns = np.flatnonzero(codes == ord("\r"))
    if (codes.take(returns + 1, mode="clip") == ord("\n")).all():
        return data.replace(b"\r", b"")  # one byte is found much faster than two
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def as_utf8(data: bytes, given: str | None, findings: Findings) -> bytes:
    # A byte-order mark is surer than an option that was written for last year's file.
    encoding = _evident(data) if given is None or data.startswith(tuple(_MARKS)) else given
    if encoding is None:
        _require_text(data)
        encoding = "utf-8"
        try:
            if not data.isascii():
                data.decode()
        except UnicodeDecodeError as error:
            encoding = _code_page(data, error.start, findings)
            data = _recoded(data, encoding)
    else:
        data = _recoded(data, encoding)
        _require_text(data)
    findings.attrs["encoding"] = encoding
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # DOS's end of file
    if b"\r" in data:
        data = _with_line_feeds(data)
    if (offset := data.find(b"\0")) >= 0:
        findings.doubt(
            f"Line {_line_at(data, offset)} has NUL bytes, and all such were left out. They are "
            "padding, or a sign of damage: check that line."
        )
        data = data.replace(b"\0", b"")
    return data
