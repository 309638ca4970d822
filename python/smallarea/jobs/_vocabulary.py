"""The library's messages name Python's arguments. These name a job's keys, or flags, instead."""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from ._schema import HOMES, READING
from ._text import as_toml

_PHRASES = {
    r"or make them missing, then convert it with pandas\.to_numeric": "or list them in missing=",
    r"Read both as text \(dtype=str\), written alike": "Write them alike, and list them in text=",
    r"effects=\[IID\('column'\)\]": "[[model.effects]] of a job",
    r"effects=\[IID\(('[^']*')\)\]": r'an entry of model.effects of the type "IID" for \1',
    r"effects=\[IID\(\.\.\.\)\]": 'an entry of model.effects of the type "IID"',
    r"with RandomWalk\('[^']*'\)": 'with one of the type "RandomWalk"',
    r"Write \w+\(('[^']*'), by=('[^']*')\)": r"Give the effect the column \1, and \2 as its by",
    r"variance_model=(\w+)\('([^']*)'\)(?:, where n is a column of sample sizes)?": (
        r'model.variance_model = { type = "\1", formula = "\2" }, where n is a column of sample '
        "sizes"
    ),
    r"variance_model=(\w+)\(\.\.\.\)": r'a model.variance_model of the type "\1"',
    r"weight_term=None": "weight_term='none'",
    r"leave weight= out": "leave the weight out",
    r"Give Priors either sd= or variance=": "Give either model.priors.sd or model.priors.variance",
    r"; fit\.estimates\.aggregate\(\) adds": "; output.aggregates adds",
    r",? or (?:your own|give) TwoStage\(\.\.\.\)(?: columns instead of matrices)?": "",
    r"(?:use )?benchmark_two_stage with": "use two_stage=True with",
    r"bounds=\(lower, upper\)": "benchmark.bounds",
    r"Priors\((\w+)=\)": r"model.priors.\1",
    r"with select\(\w+=\.\.\.\)": "with data.keep",
    r"a Series indexed by": "a figure for each",
    r",? and see fit\.diagnostics\(\)": "",
    r", as aggregate\(\) is": "",
    r"covariance=(?='(?:auto|full|shrunk|diagonal)')": "design.covariance = ",
    r"method='(efgl|pseudo|unweighted)'": r'model.method = "\1"',
}
_VALUE = r"""'[^'\n]*'|"[^"\n]*"|\[[^\]\n]*\]|True|False|-?\d+(?:\.\d+)?"""
# Quoted text is matched first, and left alone: it is the user's own.
_MENTION = re.compile(
    r"""(?<!\w)'[^'\n]*'(?!\w)|"[^"\n]*"|"""
    rf"(?<![\w.(-])(?:(?P<name>[a-z_]+)=(?P<value>{_VALUE})?|"
    r"(?P<key>(?:model|benchmark|output|data|fit|design)\.[a-z_]+)(?![\w\[(]|\.\w)|"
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


def _read(value: str | None) -> Any:
    """What a message shows as a Python literal. Anything else is no value."""
    try:
        return ast.literal_eval(value or "")
    except (SyntaxError, ValueError):
        return None


def _as_key(key: str, value: str | None) -> str:
    if value is None:
        return key if "." in key else f"the key {key}"
    is_as_in_toml = _read(value) is None or value[0] in "-0123456789"
    return f"{key} = {value if is_as_in_toml else as_toml(_read(value))}"


def in_keys(message: str) -> str:
    return _translated(message, _as_key)


def in_flags(message: str, flags: Collection[str]) -> str:
    """A key that the command has no flag for stays a key."""

    def spell(key: str, value: str | None) -> str:
        name = "target_data" if key == "benchmark.data" else key.split(".")[-1]
        if name not in flags:
            return _as_key(key, value)
        flag, given = f"--{name.replace('_', '-')}", _read(value)
        listed = given if isinstance(given, list) else [given if isinstance(given, str) else value]
        return " ".join(f"{flag} {shlex.quote(str(each))}" for each in listed if value) or flag

    return _translated(message, spell)
