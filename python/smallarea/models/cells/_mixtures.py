"""The people within a cell, when the population gives only the means of their covariates.

Under a curved link, the prediction at a cell's mean covariates is not the cell's mean. Each cell
therefore becomes a mixture of a few kinds of people, whose covariates have those means.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...common import Floats, Integers, Sparse
from ...data import Grouping

_MOST_BINARY = 5  # their combinations are listed, and any further ones are treated as continuous
_NODES = {1: 5, 2: 4, 3: 3}  # for each of so many continuous covariates
_UNSEEN = 1e-6  # the share of the sample that a combination counts as, if nobody has it
_RAKING_SWEEPS = 200


@dataclass(frozen=True)
class Covariate:
    """A respondents' covariate. All its arrays but `means` have a row per respondent."""

    seen: Floats
    stated: Floats  # the population's mean for the respondent's cell
    means: Floats  # of the cells that are predicted

    @property
    def is_binary(self) -> bool:
        low, high = self.seen.min(), self.seen.max()
        is_between = (self.means >= low) & (self.means <= high)
        return bool(low < high and np.isin(self.seen, [low, high]).all() and is_between.all())


@dataclass(frozen=True)
class Mixture:
    """A row for each kind of person in each cell."""

    cells: Grouping  # each row's cell
    shares: Floats  # of that cell's people
    columns: Mapping[str, Floats]

    @classmethod
    def of(cls, covariates: Mapping[str, Covariate], count: int, mass: Floats) -> Mixture:
        """Binary and continuous covariates are taken to be independent within a cell."""
        binary = [name for name, each in covariates.items() if each.is_binary][:_MOST_BINARY]
        others = [name for name in covariates if name not in binary]
        shares, patterns = _combinations([covariates[name] for name in binary], count, mass)
        weights, values = _spread([covariates[name] for name in others], mass)
        joint = shares[:, :, None] * weights
        cell, pattern, node = np.nonzero(joint > 0)
        columns = {name: each[pattern] for name, each in zip(binary, patterns, strict=True)}
        columns |= {name: each[cell, node] for name, each in zip(others, values, strict=True)}
        return cls(Grouping.numbered(cell, count), joint[cell, pattern, node], columns)

    @property
    def averaging(self) -> Sparse:
        """The (cell, row) matrix that takes the cells' means."""
        return self.cells.matrix(self.shares)


def _combinations(
    covariates: list[Covariate], count: int, mass: Floats
) -> tuple[Floats, list[Floats]]:
    """Each cell's share of each combination of binary covariates, and each covariate's values.

    The sample's table of combinations is raked to each cell's means. That is exact for a single
    covariate, and for the indicators of categories that exclude each other.
    """
    if not covariates:
        return np.ones((count, 1)), []
    is_high = np.array(list(product([False, True], repeat=len(covariates)))).T
    codes: Integers = np.zeros(len(mass), dtype=np.intp)
    for each in covariates:
        codes = 2 * codes + (each.seen == each.seen.max())
    seen = np.bincount(codes, mass / mass.sum(), is_high.shape[1])
    shares = np.tile(np.maximum(seen, _UNSEEN), (count, 1))
    wanted = [(each.means - each.seen.min()) / np.ptp(each.seen) for each in covariates]
    for _ in range(_RAKING_SWEEPS):
        before = shares.copy()
        for high, share in zip(is_high, wanted, strict=True):
            for side, target in ((high, share), (~high, 1 - share)):
                shares[:, side] *= (target / np.maximum(shares[:, side].sum(axis=1), 1e-300))[
                    :, None
                ]
        if np.abs(shares - before).max() < 1e-9:
            break
    values = [
        np.where(high, each.seen.max(), each.seen.min())
        for high, each in zip(is_high, covariates, strict=True)
    ]
    return shares, values


def _spread(covariates: list[Covariate], mass: Floats) -> tuple[Floats, list[Floats]]:
    """The weights of some nodes, and each continuous covariate's (cell, node) values.

    About its cell's mean, a covariate is taken to vary as it does in the whole sample.
    """
    if not covariates:
        return np.ones(1), []
    mass = mass / mass.sum()
    powers = [_power_of_mean(each, mass) for each in covariates]
    deviations = np.column_stack(
        [
            (each.seen - each.stated) / each.stated**k
            for each, k in zip(covariates, powers, strict=True)
        ]
    )
    deviations -= mass @ deviations
    sds = np.sqrt(mass @ deviations**2)
    deviations /= np.where(sds > 0, sds, 1)
    axes = np.linalg.eigh(deviations.T @ (mass[:, None] * deviations))[1]
    components, width = (deviations @ axes).T, len(covariates)
    if width in _NODES:
        rules = [_gauss_rule(each, mass, _NODES[width]) for each in components]
        nodes = np.array(list(product(*(rule[0] for rule in rules))))
        weights = np.prod(list(product(*(rule[1] for rule in rules))), axis=1)
    else:  # two nodes on each axis keep the covariances
        reach = np.diag(np.sqrt(width * components**2 @ mass))
        nodes, weights = np.vstack([reach, -reach]), np.full(2 * width, 0.5 / width)
    offsets = (nodes @ axes.T * sds).T
    return weights, [
        each.means[:, None] + np.outer(each.means**k, offset)
        for each, k, offset in zip(covariates, powers, offsets, strict=True)
    ]


def _power_of_mean(covariate: Covariate, mass: Floats) -> float:
    """How the sd within cells grows with their mean. An income's does so in proportion."""
    seen, stated = covariate.seen, covariate.stated
    if seen.min() < 0 or min(stated.min(), covariate.means.min()) <= 0:
        return 0
    relative = stated / np.exp(mass @ np.log(stated))
    return min((0, 0.5, 1), key=lambda k: float(mass @ ((seen - stated) / relative**k) ** 2))


def _gauss_rule(values: Floats, mass: Floats, count: int) -> tuple[Floats, Floats]:
    """Nodes and weights with the values' first ``2 * count - 1`` moments, by Lanczos's method."""
    basis = [np.sqrt(mass)]
    while len(basis) < count:
        vector = values * basis[-1]
        for each in basis:
            vector -= (vector @ each) * each
        if (length := np.linalg.norm(vector)) < 1e-7:  # there are no more distinct values
            break
        basis.append(vector / length)
    rows = np.array(basis)
    nodes, vectors = np.linalg.eigh(rows * values @ rows.T)
    return nodes, vectors[0] ** 2
