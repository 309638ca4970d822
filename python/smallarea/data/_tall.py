"""Algebra on matrices of very many rows, a run of rows at a time so that none is copied whole."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..common import Floats
from ._draws import chunks


def triangle_of(parts: Iterable[Floats]) -> Floats:
    """The R of the QR decomposition of those runs of rows."""
    triangle = None
    for part in parts:
        stacked = part if triangle is None else np.vstack([triangle, part])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    assert triangle is not None
    return triangle


def weighted_gram(columns: Floats, weight: Floats) -> Floats:
    gram = np.zeros((columns.shape[1], columns.shape[1]))
    for rows in chunks(columns):
        gram += (columns[rows].T * weight[rows]) @ columns[rows]
    return gram


def times_in_place(columns: Floats, matrix: Floats) -> Floats:
    """The product, written over the first of the `columns`."""
    product = columns[:, : matrix.shape[1]]
    for rows in chunks(columns):
        product[rows] = columns[rows] @ matrix
    return product
