"""The library's messages name Python's arguments. These name a job's keys, or flags, instead."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from functools import partial

from ._schema import HOMES, READING

_PHRASES = {
    r"or make them missing, then convert it with pandas\.to_numeric": "or list them in missing=",
    r"Read both as text \(dtype=str\), written alike": "Write them alike, and list them in text=",
    r"effects=\[IID\('column'\)\]": "[[model.effects]] of a job",
    r"variance_model=(\w+)\([^)]*\)": r'a model.variance_model of the type "\1"',
    r"(?:use )?benchmark_two_stage with": "use two_stage=True with",
    r"bounds=\(lower, upper\)": "benchmark.bounds",
    r"Priors\((\w+)=\)": r"model.priors.\1",
    r"with select\(\w+=\.\.\.\)": "with data.keep",
    r"a Series indexed by": "a figure for each",
    r", as aggregate\(\) is": "",
    r"covariance=(?='(?:auto|full|shrunk|diagonal)')": "design.covariance = ",
    r"method='(efgl|pseudo|unweighted)'": r'model.method = "\1"',
}
# Quoted text is matched first, and left alone: it is the user's own.
_MENTION = re.compile(
    r"""(?<!\w)'[^'\n]*'(?!\w)|"[^"\n]*"|"""
    r"(?<![\w.(-])(?:(?P<name>[a-z_]+)=(?P<value>'[^'\n]*'|True|False|-?\d+(?:\.\d+)?)?|"
    r"(?P<key>(?:model|benchmark|output|data|fit|design)\.[a-z_]+)(?![\w.\[])|"
    r"(?:^|(?<=: ))(?P<subject>[a-z_]+)(?= (?:names|must|needs)\b))"
)
_Spelling = Callable[[str, str | None], str]


def _reworded(spell: _Spelling, mention: re.Match[str]) -> str:
    name = mention["name"] or mention["subject"]
    if name is not None and name not in HOMES:
        return mention[0]
    # Any file can have reading options, so those keep their bare names.
    key = mention["key"] or (name if name in READING else name and f"{HOMES[name]}.{name}")
    return spell(key, mention["value"]) if key else mention[0]


def _translated(message: str, spell: _Spelling) -> str:
    for python, plain in _PHRASES.items():
        message = re.sub(python, plain, message)
    return _MENTION.sub(partial(_reworded, spell), message)


def _as_key(key: str, value: str | None) -> str:
    if value is None:
        return key if "." in key else f"the key {key}"
    if value.startswith("'"):
        return f"{key} = " + (value if '"' in value else f'"{value[1:-1]}"')
    return f"{key} = {value.lower()}"


def in_keys(message: str) -> str:
    return _translated(message, _as_key)


def in_flags(message: str, flags: Collection[str]) -> str:
    """A key that the command has no flag for stays a key."""

    def spell(key: str, value: str | None) -> str:
        name = {"benchmark.data": "target_data", "data": "DATA"}.get(key, key.split(".")[-1])
        if name not in flags:
            return _as_key(key, value)
        flag = f"--{name.replace('_', '-')}"
        if value is None:
            return flag
        return f"{flag} {value.strip(chr(39)) if re.fullmatch(r'.[a-z0-9_-]+.', value) else value}"

    return _translated(message, spell)
