"""Reads a job file as TOML, forgiving what editors and word processors do to its bytes."""

from __future__ import annotations

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from ..common import FileError, InputError, warn
from ..io import BYTE_ORDER_MARKS

_LARGEST = 2**22  # A file of more bytes than this is a data file, given by mistake.
_DOUBLE, _SINGLE = "\u201c\u201d\u201e", "\u2018\u2019\u201a"
# Comments and well-formed strings are matched so that nothing inside them is taken for a slip.
_TOKEN = re.compile(
    "|".join(
        [
            r"(?P<comment>#[^\n]*)",
            r"(?P<key>\b(?:file|directory|data|population|graph|covariance|geometry)\s*=\s*)"
            rf'["{_DOUBLE}](?P<path>[^"{_DOUBLE}\n]*\\[^"{_DOUBLE}\n]*)["{_DOUBLE}]',
            r'(?P<string>"""(?:\\.|[^\\])*?"{3,5}|' + r"'''.*?'{3,5}|"
            r'"(?:\\[^\n]|[^"\\\n])*"|' + r"'[^'\n]*')",
            rf'["{_DOUBLE}](?P<double>[^"{_DOUBLE}\n]*)["{_DOUBLE}]',
            rf"['{_SINGLE}](?P<single>[^'{_SINGLE}\n]*)['{_SINGLE}]",
            r"(?P<truth>=[ \t]*(?:True|TRUE|False|FALSE)\b)",
            r"(?P<fence>(?<![^\n])```(?:toml)?(?=\n))",  # It was copied with an example.
            r"(?P<space>[\u00a0\u2007\u202f\u3000])",
            r"(?P<invisible>[\u200b\ufeff])",
            r"(?P<minus>\u2212)",
        ]
    ),
    re.DOTALL,
)
_REPLACEMENTS = {"space": " ", "invisible": "", "fence": "", "minus": "-"}
_ESCAPED_PATH = re.compile(r"(?:[^\\]|\\\\|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})*")
_HINTS = (
    (r"^[^=]*=\s*(#.*)?$", "Give the key a value, or remove the line."),
    (
        r"^[^=]*=\s*[-+$€£]?\s*\d[\d.]*([,' ]\s?\d|\s*%)|^[^=]*=\s*[$€£]",
        "Write a number with a decimal point, and without separators or units: 1234567.5.",
    ),
    (r"^[^=]*=\s*-?\.\d", "Put a zero before the decimal point."),
    (r"^[^=]*=\s*0\d", 'Put a code with leading zeros in quotation marks: "01".'),
    (r'"[^"]*\\', "Put text that has a backslash in single quotation marks."),
    (r"^[^=]*=\s*(?!true|false)[^\W\d]", 'Put text in quotation marks: "text".'),
    (r"^[^=\[]*$", "A line must be key = value, a [section], or a comment that starts with #."),
)


def _decoded(content: bytes) -> tuple[str, bool]:
    """Returns the text, and whether its encoding is a guess."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return content.removeprefix(codecs.BOM_UTF8).decode(encoding), False
    if content.count(0) > len(content) / 4:
        is_little = content[1::2].count(0) > content[::2].count(0)
        return content.decode("utf-16-le" if is_little else "utf-16-be"), False
    try:
        return content.decode(), False
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace"), True


def _repaired(token: re.Match[str]) -> str:
    match token.lastgroup:
        case "path":  # In "data\new.csv", TOML would read a line break.
            path = token["path"]
            if not _ESCAPED_PATH.fullmatch(path):
                path = path.replace("\\", "\\\\")
            return f'{token["key"]}"{path}"'
        case "double":
            return f'"{token["double"]}"'
        case "single":
            return f"'{token['single']}'"
        case "truth":
            return token[0].lower()
    return _REPLACEMENTS.get(str(token.lastgroup), token[0])


def _not_toml(path: Path, text: str, error: tomllib.TOMLDecodeError) -> InputError:
    reason, _, place = str(error).partition(" (at ")
    lines, found = text.rstrip().split("\n"), re.search(r"line (\d+)", place)
    if found is None:
        return InputError(
            f"{str(path)!r} ends too soon ({reason.lower()}). Close any open bracket or quotation "
            "mark, and check that the file is whole."
        )
    line = lines[min(int(found[1]), len(lines)) - 1].strip()
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "Correct it.")
    if re.search("twice|overwrite", reason):
        hint = "Give each key and each section once."
    return InputError(
        f"Line {found[1]} of {str(path)!r} is not valid TOML ({reason}): {line[:100]!r}. {hint}"
    )


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST + 1)
        text, is_guess = _decoded(content)
    except OSError as error:
        raise FileError(f"The job {str(path)!r} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{str(path)!r} is damaged or cut short. Save it again.") from None
    text = re.sub("\r+\n?", "\n", text).rstrip("\x1a\0") + "\n"
    is_data = path.suffix.lower() in (".csv", ".tsv", ".gz", ".xlsx", ".xls", ".parquet")
    if is_data or len(content) > _LARGEST or "\0" in text or text.startswith("{\\rtf"):
        raise InputError(
            f"{str(path)!r} is not a job, which is plain text in TOML. To make one for a data "
            "file, use `smallarea init`; from a word processor, save it as plain text."
        )
    text = _TOKEN.sub(_repaired, unicodedata.normalize("NFC", text))
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _not_toml(path, text, error) from None
    except (RecursionError, ValueError):
        raise InputError(f"{str(path)!r} has a value that is too long or too deep.") from None
    if is_guess and (word := re.search(r"\w*[^\0-\x7f]\w*", str(document))):
        warn(
            f"{str(path)!r} is not UTF-8, and was read as Windows-1252. If {word[0]!r} is not what "
            "it says, save it as UTF-8."
        )
    return document


def as_toml(value: Any) -> str:
    """Writes a value as a job would spell it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        escaped = value.replace("\\", "\\\\").replace('"', '\\"')
        is_stable = unicodedata.is_normalized("NFC", value)
        letters = (
            each if each.isprintable() and (is_stable or each.isascii()) else f"\\U{ord(each):08x}"
            for each in escaped
        )
        return f'"{"".join(letters)}"'
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_toml, value))}]"
    if isinstance(value, dict):
        pairs = (f"{as_key(key)} = {as_toml(each)}" for key, each in value.items())
        return f"{{ {', '.join(pairs)} }}"
    return str(value)


def as_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else as_toml(key)
