"""What the name of a column of sampling errors says about them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..common import InputError, warn
from ..data import refuse_rows
from ..io import companions, role
from ._guessing import is_named_like_margin, words_of
from ._values import Settings

# Other percentages are as likely to describe the subject, as in "below 80% of the median".
_PERCENTAGE = re.compile(r"(?<![\d.,])(9[059])(?:[.,]0)? ?(?:%|percent|pct)", re.IGNORECASE)
_BESIDE_MARGIN = re.compile(r"\b(?:moe|of error|ci) ?(68|80|9[059])$|\b(?:moe|ci)(9[059])\b")


def level_in(name: str) -> float | None:
    """The confidence level that a margin's name gives, if it gives just one."""
    if role(name) == "M":
        return 0.9
    beside = [first or second for first, second in _BESIDE_MARGIN.findall(words_of(name))]
    levels = set(beside or _PERCENTAGE.findall(name))
    return int(levels.pop()) / 100 if len(levels) == 1 else None


def _columns(model: Settings, key: str) -> Iterator[str]:
    given = model.get(key, [])
    yield from (
        [given] if isinstance(given, str) else given.values() if isinstance(given, dict) else given
    )


def warn_of_contrary_names(model: Settings) -> None:
    for key in ("se", "variance"):
        for name in filter(is_named_like_margin, _columns(model, key)):
            warn(
                f"Column {name!r} is named like a margin of error, but is given as {key}=. If it "
                "is one, give it as moe=, with moe_level=; if not, rename it."
            )
    for name in _columns(model, "moe"):
        stated, named = model.get("moe_level"), level_in(name)
        if isinstance(stated, float) and named and not math.isclose(stated, named):
            warn(
                f"By its name, column {name!r} holds margins of error at {named:.0%}, but they are "
                f"read with moe_level={stated:g}. Give moe_level={named:g}, or rename the column."
            )


def refuse_controlled(model: Settings, data: pd.DataFrame) -> None:
    """Also under a variance model, which would give them an error that they do not have."""
    area = model["area"] if "area" in model else model["levels"][-1]
    for name in _columns(model, "moe"):
        if role(name) != "M" or name not in data.columns or area not in data.columns:
            continue
        estimates = [each for each in data.columns if name in companions(each, [name])]
        values = data[[*estimates, name]].dropna()[name]
        is_controlled = np.array(data.index.isin(values.index[values == 0]))
        if len(values) and is_controlled.sum() == len(values):
            raise InputError(
                f"Column {name!r} marks every estimate as controlled, with no sampling error, so "
                "there is nothing to model. Publish them as they are."
            )
        refuse_rows(
            data.set_index(area),
            is_controlled,
            f"Column {name!r} marks the estimate as controlled, with no sampling error,",
            "Publish those as they are, and model the others: under [data] of a job, say "
            f'drop = {{ "{name}" = 0 }}. Take the controlled areas out of any target too.',
        )
