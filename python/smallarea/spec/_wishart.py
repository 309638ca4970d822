"""The inverse-Wishart prior for the covariance of several outcomes' effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, positive_number
from ..data import listing


def _checked_matrix(scale: Any) -> Floats:
    """A number comes back as a matrix of one entry, and a list as a diagonal one."""
    try:
        values = np.asarray(scale)
    except ValueError:  # its rows differ in length
        values = np.array(None)
    if values.dtype.kind in "iuf" and values.size and np.isfinite(values).all():
        matrix: Floats = (np.diag(values.ravel()) if values.ndim < 2 else values).astype(float)
        if matrix.shape == (len(matrix),) * 2 and (np.diag(matrix) > 0).all():
            unitless = matrix / np.outer(*[np.sqrt(np.diag(matrix))] * 2)
            if np.allclose(unitless, unitless.T) and np.linalg.eigvalsh(unitless)[0] > 1e-12:
                return (matrix + matrix.T) / 2
    raise InputError(
        "InverseWishart's scale takes a positive number, one for each outcome, or a symmetric "
        f"positive definite matrix, not {scale!r}."
    )


def _in_order(scale: Mapping[Any, Any], names: Sequence[Any]) -> list[Any]:
    rows = [scale[name] for name in names]
    return [[row.get(name) for name in names] if isinstance(row, Mapping) else row for row in rows]


@dataclass(frozen=True)
class InverseWishart:
    """A prior for the covariance C of p outcomes' effects, on the scale of their predictors.

    Its density is ``det(C) ** (-(df + p + 1) / 2) * exp(-trace(scale @ inv(C)) / 2)``, and its mean
    is ``scale / (df - p - 1)``.

    Parameters
    ----------
    df : float
        The degrees of freedom, above p - 1. With p + 1, each correlation is uniform.
    scale : number, list, mapping, matrix or DataFrame
        In the units of the effects' variances. A number multiplies the identity matrix, and a list
        or a mapping by outcome is the diagonal. Without labels, it follows the outcomes' order.
    """

    df: float
    scale: Any

    def __post_init__(self) -> None:
        positive_number("InverseWishart's df", self.df)
        scale = self.scale
        if isinstance(scale, pd.DataFrame | pd.Series | Mapping):
            scale = dict(scale) if isinstance(scale, Mapping) else scale.to_dict()
            _checked_matrix(_in_order(scale, list(scale)))
        else:
            _checked_matrix(scale)
            scale = np.asarray(scale).tolist()
        object.__setattr__(self, "scale", scale)  # plain values can be compared and saved

    def _for_sampler(self, outcomes: Sequence[str], units: Floats) -> _core.WishartPrior:
        """The same prior, for effects that are measured in multiples of their `units`."""
        scale, count = self.scale, len(outcomes)
        if self.df <= count - 1:
            raise InputError(
                f"InverseWishart's df must be above {count - 1} for the {count} outcomes "
                f"{listing(outcomes)}, and is {self.df:g}.",
                remedy=f"With {count + 1}, each correlation is uniform.",
            )
        if not isinstance(scale, dict | list):
            scale = [scale] * count
        if len(scale) != count or (isinstance(scale, dict) and set(scale) != set(outcomes)):
            has = listing(scale) if isinstance(scale, dict) else len(scale)
            raise InputError(
                f"InverseWishart's scale needs a row for each of {listing(outcomes)}, and has "
                f"{has}. Where outcomes add up, the largest is the reference, and has none."
            )
        matrix = _checked_matrix(_in_order(scale, outcomes) if isinstance(scale, dict) else scale)
        return _core.WishartPrior(self.df, matrix / np.outer(units, units))
