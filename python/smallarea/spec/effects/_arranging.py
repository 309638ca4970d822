"""How the effects that a user lists combine with those that a model has already."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ...common import InputError
from ._base import IID, Effect
from ._bound import BoundEffect
from ._spatial import BYM2


def listed_effects(effects: Any) -> list[Effect]:
    is_many = isinstance(effects, Iterable) and not isinstance(effects, str)
    listed = list(effects) if is_many else [effects]
    for effect in listed:
        if not isinstance(effect, Effect):
            raise InputError(f"effects takes a list such as [IID('state')], not {effect!r}.")
    return listed


def _require_distinct(effects: Sequence[Effect]) -> None:
    for k, effect in enumerate(effects):
        for other in filter(effect._has_levels_of, effects[:k]):
            if isinstance(effect, IID | BYM2) and isinstance(other, IID | BYM2):
                raise InputError(
                    f"The model already has an independent effect on {effect._name!r}, and the "
                    "data could not tell a second from it. Remove it from effects."
                    + (" BYM2 includes one." if BYM2 in (type(effect), type(other)) else "")
                )
            if effect._kind == other._kind:
                raise InputError(f"effects has {effect._kind} on {effect._name!r} twice. Keep one.")


def arranged(effects: Any, own: Sequence[IID], kept: Sequence[IID] = ()) -> list[Effect]:
    """The `own` effects, or those that replace them, and then the other `effects`.

    The model also has the `kept` ones, which nothing replaces.
    """
    others, first = listed_effects(effects), list[Effect]()
    for effect in own:
        alike = [other for other in others if other._has_levels_of(effect)]
        able = [other for other in alike if other._includes_independence]
        # A BYM2 must replace it, and an IID that is listed beside another kind keeps it.
        able.sort(key=lambda other: (not isinstance(other, BYM2), other._kind))
        keeping = [other for other in alike if able and isinstance(other, IID)]
        chosen = next(iter([*keeping, *able]), None)
        if chosen is not None:
            del others[[other is chosen for other in others].index(True)]
        first.append(effect if chosen is None or isinstance(chosen, IID) else chosen)
    _require_distinct([*kept, *first, *others])
    return [*first, *others]


def named_apart(
    bound: Sequence[BoundEffect], effects: Sequence[Effect], taken: Sequence[str] = ()
) -> list[BoundEffect]:
    """Where two share a name, those with a structure are told apart by their kind."""
    names = [*taken, *(each.name for each in bound)]
    return [
        replace(each, name=f"{effect._kind} {each.name}")
        if each.structure is not None and names.count(each.name) > 1
        else each
        for each, effect in zip(bound, effects, strict=True)
    ]


def bind_to_rows(
    effects: Any, table: pd.DataFrame, own: Sequence[IID], *, replaceable: bool
) -> tuple[str | None, list[BoundEffect]]:
    """The first of `own` has a level per row. Returns its name, or None, and all the others.

    If it is replaced, what replaces it comes first.
    """
    rows, listed = own[0], listed_effects(effects)
    if replaceable:
        first, *others = arranged(listed, own)
    else:
        beside = [e for e in listed if isinstance(e, BYM2) and e._has_levels_of(rows)][:1]
        rest = [effect for effect in listed if effect not in beside]
        first, others = rows, [*arranged(rest, own[1:], [rows]), *beside]
    bound = [
        effect._bind(table, "beside" if effect._has_levels_of(rows) else "apart")
        for effect in others
    ]
    if first is rows:
        return rows._name, named_apart(bound, others, [rows._name])
    return None, named_apart([first._bind(table, "replaces"), *bound], [first, *others])
