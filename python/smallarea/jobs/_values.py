"""The kinds of value that a job's keys take. Each checks a value, and returns it in one form."""

from __future__ import annotations

import ast
import datetime
import difflib
import json
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..common import InputError, bare
from ..spec import PC, Flat, HalfCauchy, HalfNormal, Horseshoe, InverseGamma, InverseWishart, Normal
from ._text import as_key, as_toml

Settings = dict[str, Any]
Check = Callable[[Any, str], Any]  # It takes a value, and its full key for messages.

UNDECIDED = "?"  # `init` writes this for what it cannot know.
_PLAIN = re.compile(r"true|false|-?(0|[1-9][0-9]{0,18})(\.[0-9]+)?")
_DISTRIBUTIONS: dict[str, Any] = {
    each.__name__.casefold(): each
    for each in (Flat, Normal, Horseshoe, PC, HalfNormal, HalfCauchy, InverseGamma, InverseWishart)
}
_PRIOR_FORMS = (
    'one of "Flat()", "Normal(mean, sd)", "HalfNormal(scale)", "HalfCauchy(scale)" and '
    '"InverseGamma(shape, scale)", with numbers in the brackets'
)
_OTHER_PRIORS = (
    ' Coefficients also take "Horseshoe()", and a covariance "InverseWishart(df, scale)". An sd, '
    'a share or a correlation takes "PC(limit, probability)".'
)


def wrong(key: str, wanted: str, value: Any, hint: str = "") -> InputError:
    return InputError(f"{bare(key)} must be {wanted}, not {as_toml(value)[:100]}.{hint}")


def closest(name: str, known: Iterable[str]) -> str | None:
    by_fold = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold().replace("-", "_"), by_fold, n=1)
    return by_fold[close[0]] if close else None


def unquoted(value: Any) -> Any:
    """Reads a number or truth value that was typed in quotation marks. Anything else stays."""
    is_plain = isinstance(value, str) and _PLAIN.fullmatch(value)
    return json.loads(value) if is_plain else value


@dataclass(frozen=True)
class Plain:
    """Checks a single value: it has one of `types`, and `holds` is true of it."""

    wanted: str
    types: tuple[type, ...]
    holds: Callable[[Any], bool] = lambda _: True

    def __call__(self, value: Any, key: str) -> Any:
        if str not in self.types:
            value = unquoted(value)
        if type(value) in self.types and self.holds(value):
            return value
        hint = ""
        if self.types == (str,) and isinstance(value, int | float):
            hint = " Put text in quotation marks."
        raise wrong(key, self.wanted, value, hint)


text = Plain("text that is not empty", (str,), lambda value: bool(value.strip()))
any_text = Plain("text", (str,))
truth = Plain("true or false", (bool,))
number = Plain("a number", (int, float), lambda value: abs(value) < 1e308)
limit = Plain("a number or a column", (int, float, str), lambda value: value == value)
share = Plain("a number between 0 and 1, such as 0.95", (float,), lambda value: 0 < value < 1)
label = Plain("text, a number or a date", (str, int, float, bool, datetime.date))


def whole(least: int, most: float = math.inf) -> Check:
    wanted = f"a whole number from {least} " + ("up" if most == math.inf else f"to {most}")
    plain = Plain(wanted, (int, float), lambda value: least <= value <= most and value % 1 == 0)
    return lambda value, key: int(plain(value, key))


def choice(*choices: str) -> Check:
    def check(value: Any, key: str) -> str:
        by_fold = {each.casefold(): each for each in choices}
        if isinstance(value, str) and value.strip().casefold() in by_fold:
            return by_fold[value.strip().casefold()]
        close = closest(value, choices) if isinstance(value, str) else None
        hint = f" Did you mean {as_toml(close)}?" if close else ""
        raise wrong(key, f"one of {', '.join(map(as_toml, choices))}", value, hint)

    return check


def several(each: Check) -> Check:
    """Checks a list, for which a single value may stand."""

    def check(value: Any, key: str) -> list[Any]:
        if not isinstance(value, list):
            return [each(value, key)]
        return [each(entry, f"{key}[{place}]") for place, entry in enumerate(value, 1)]

    return check


def pair(each: Check, example: str) -> Check:
    def check(value: Any, key: str) -> tuple[Any, ...]:
        if not isinstance(value, list) or len(value) != 2:
            raise wrong(key, f"a pair, such as {example}", value)
        return tuple(several(each)(value, key))

    return check


def named(each: Check) -> Check:
    """Checks a table whose keys are the user's own."""

    def check(value: Any, key: str) -> Settings:
        if not isinstance(value, dict) or not value:
            raise wrong(key, "a table, such as { name = value }", value)
        return {name: each(entry, f"{key}.{as_key(name)}") for name, entry in value.items()}

    return check


def either(plain: Check, *, listed: Check | None = None, table: Check | None = None) -> Check:
    """Picks a check by the value's own form, so that a message is about what the user meant."""

    def check(value: Any, key: str) -> Any:
        if value == []:
            raise InputError(f"{key} is an empty list. Fill it, or leave the key out.")
        if listed is not None and isinstance(value, list):
            return listed(value, key)
        if table is not None and isinstance(value, dict):
            return table(value, key)
        return plain(value, key)

    return check


def one_or_list(each: Check) -> Check:
    return either(each, listed=several(each))


@dataclass(frozen=True)
class Table:
    """Checks a section or an inline table, whose keys are known."""

    keys: Mapping[str, Check]
    required: Collection[str] = ()
    shorthand: str | None = None  # Plain text may stand for a table with just this key.
    elsewhere: Mapping[str, str] = field(default_factory=dict)  # It says where stray keys belong.

    def _unknown(self, name: str, key: str) -> InputError:
        if name in self.elsewhere:
            hint = f"It belongs {self.elsewhere[name]}."
        elif close := closest(name, self.keys):
            hint = f"Did you mean {close}?"
        else:
            hint = f"The choices are {', '.join(self.keys)}."
        return InputError(f"The key {key} is not known. {hint}")

    def __call__(self, value: Any, key: str) -> Settings:
        if self.shorthand is not None and isinstance(value, str):
            value = {self.shorthand: value}
        if not isinstance(value, dict):
            hint = " Give it once, in single brackets." if isinstance(value, list) else ""
            raise wrong(key, "a section or a table of keys", value, hint)
        prefix = f"{key}." if key else ""
        for name in value:
            if name not in self.keys:
                raise self._unknown(name, prefix + as_key(name))
        for name in self.required:
            if name not in value:
                raise InputError(f"The key {prefix}{name} is missing. Add it.")
        return {name: self.keys[name](each, prefix + name) for name, each in value.items()}


def typed(tables: Mapping[str, Table], default: str | None = None) -> Check:
    """Checks a table whose `type` says which other keys it takes."""

    def check(value: Any, key: str) -> Settings:
        if not isinstance(value, dict):
            example = as_toml({"type": next(iter(tables))}).replace(" }", ", ... }")
            raise wrong(key, f"a table, such as {example}", value)
        rest = dict(value)
        if "type" not in rest and default is None:
            raise InputError(f"The key {key}.type is missing. It is one of {', '.join(tables)}.")
        kind = choice(*tables)(rest.pop("type", default), f"{key}.type")
        for name in rest.keys() - tables[kind].keys.keys():
            if owners := [as_toml(other) for other, each in tables.items() if name in each.keys]:
                stray = bare(f"{key}.{name}")
                raise InputError(
                    f"The key {stray} is for the type {' or '.join(owners)}, and {key}.type "
                    f"is {as_toml(kind)}. Change one of them."
                )
        return {"type": kind, **tables[kind](rest, key)}

    return check


def undecided(value: Any, key: str = "") -> list[str]:
    """The keys that still hold `init`'s question mark."""
    if isinstance(value, dict):
        prefix = f"{key}." if key else ""
        # Among these, a question mark is data.
        as_data = "missing", "keep", "drop", "recode", "separator", "value"
        asked = [name for name in value if name not in as_data]
        return [found for name in asked for found in undecided(value[name], prefix + name)]
    is_open = isinstance(value, str) and (value == UNDECIDED or value.startswith(f"{UNDECIDED} ~"))
    return [key] if is_open else []


def _literal(node: ast.expr) -> Any:
    """Reads a number, a list or a fraction such as 2/3."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        return ast.literal_eval(node.left) / ast.literal_eval(node.right)
    return ast.literal_eval(node)


def prior(value: Any, key: str) -> Any:
    """Reads a prior such as "Normal(0, 5)". The text is parsed, and never evaluated."""
    try:
        call = ast.parse(value.strip(), mode="eval").body if isinstance(value, str) else None
        if not isinstance(call, ast.Call):
            raise TypeError
        return _DISTRIBUTIONS[ast.unparse(call.func).casefold()](
            *map(_literal, call.args),
            **{str(each.arg): _literal(each.value) for each in call.keywords},
        )
    except InputError as error:
        raise error.within(f"In {key}, ") from None
    except (SyntaxError, ValueError, TypeError, KeyError, RecursionError, ArithmeticError):
        raise wrong(key, _PRIOR_FORMS, value, _OTHER_PRIORS) from None
