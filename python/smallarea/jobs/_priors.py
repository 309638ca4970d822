"""Priors as a job spells them, "Normal(0, 5)". The text is parsed, and never evaluated."""

from __future__ import annotations

import ast
from typing import Any

from ..common import InputError
from ..spec import Flat, HalfCauchy, HalfNormal, InverseGamma, Normal
from ._values import wrong

_DISTRIBUTIONS: dict[str, Any] = {
    each.__name__.casefold(): each for each in (Flat, Normal, HalfNormal, HalfCauchy, InverseGamma)
}
_WANTED = (
    'one of "Flat()", "Normal(mean, sd)", "HalfNormal(scale)", "HalfCauchy(scale)" and '
    '"InverseGamma(shape, scale)", with numbers in the brackets'
)


def prior(value: Any, key: str) -> Any:
    try:
        call = ast.parse(value.strip(), mode="eval").body if isinstance(value, str) else None
        if not isinstance(call, ast.Call):
            raise TypeError
        return _DISTRIBUTIONS[ast.unparse(call.func).casefold()](
            *map(ast.literal_eval, call.args),
            **{str(each.arg): ast.literal_eval(each.value) for each in call.keywords},
        )
    except InputError as error:
        raise InputError(f"In {key}, {error}") from None
    except (SyntaxError, ValueError, TypeError, KeyError, RecursionError, OverflowError):
        raise wrong(key, _WANTED, value) from None
