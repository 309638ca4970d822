"""Messages that know which options they name, so that each front end can use its own words.

A message is written as an f-string, in which `option`, `bare` and `in_python` leave marks. An
error or a warning reads it into a `Message` at once, and from then on it holds no mark.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

_MARK = f"\0{os.urandom(16).hex()}"  # It is random, so that no user's text can pass for a mark.
_NO_VALUE = object()


class Part(NamedTuple):
    """A stretch of a message. Plain words have nothing but their `text`."""

    text: str  # as a user of Python reads it
    option: str = ""  # its name, after that of its table in a job if that is in doubt
    value: str | None = None  # as a Python literal
    in_job: list[Any] | None = None  # the parts that a job or a command shows instead


class Message(str):
    """The Python wording of a message, with the `parts` that other wordings are made from."""

    parts: list[Part]

    def __new__(cls, text: str = "") -> Message:
        if isinstance(text, Message):
            return text
        pieces = enumerate(text.split(_MARK))
        return cls.of(json.loads(piece) if k % 2 else [piece] for k, piece in pieces if piece)

    @classmethod
    def of(cls, parts: Iterable[Any]) -> Message:
        """Rebuilds a message from its parts, which may have been stored as JSON."""
        listed = [Part(*part) for part in parts]
        message = str.__new__(cls, "".join(part.text for part in listed))
        message.parts = listed
        return message

    @property
    def options(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(p.option.split(".")[-1] for p in self.parts if p.option))


def _mark(part: Part) -> str:
    return f"{_MARK}{json.dumps(part)}{_MARK}"


def _literal(value: Any) -> str:
    """Unlike `repr`, it writes NumPy's numbers as a user would."""
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    return repr(value) if isinstance(value, str) else str(value)


def option(name: str, value: Any = _NO_VALUE, *, double: bool = False) -> str:
    """Mentions an option, as in ``size=`` or ``kind='total'``, or with `double` quotation marks.

    A name such as "model.weight" or "effects.by" says which of a job's keys is meant.
    """
    literal = None
    if value is not _NO_VALUE:
        literal = f'"{value}"' if double else _literal(value)
    return _mark(Part(f"{name.split('.')[-1]}={literal or ''}", name, literal))


def bare(name: str, table: str = "") -> str:
    """Mentions an option or a job's key without an equals sign. Other words stay as they are."""
    if not name.replace(".", "_").isidentifier():
        return name
    return _mark(Part(name, f"{table}.{name}" if table else name))


def in_python(text: str, in_job: str | None = None) -> str:
    """Words that exist only in Python, and what a job or a command says in their place."""
    message = Message(text)
    instead = Message(str(message) if in_job is None else in_job)
    return _mark(Part(str(message), next(iter(message.options), ""), in_job=instead.parts))


def effect_option(*columns: str | Sequence[Any]) -> str:
    """Advises an independent effect for each column or crossing, or for an unnamed one."""
    crossings = [[each] if isinstance(each, str) else list(each) for each in columns]
    listed = [repr(each[0] if len(each) == 1 else each) for each in crossings]
    entry = 'an entry of model.effects of the type "IID"'
    return in_python(
        f"{option('effects')}[{', '.join(f'IID({name})' for name in listed or ['...'])}]",
        f"{entry} for {' and one for '.join(listed)}" if listed else entry,
    )


def marked(message: str) -> str:
    """Quotes a message within another, and keeps its options."""
    parts = Message(message).parts
    return "".join(part.text if part == Part(part.text) else _mark(part) for part in parts)
