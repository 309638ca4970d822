"""An effect matched to the rows of a table, and the structure of its prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from ... import _core
from ...common import Floats, Integers, Sparse
from ...data import Grouping

# What an effect on the rows themselves does about their own independent effect.
Role = Literal["apart", "replaces", "beside"]


class Structure(Protocol):
    """A prior under which the levels depend on each other."""

    @property
    def size(self) -> int:
        """The number of unknowns. Without a `basis`, the levels are the first of them."""

    @property
    def basis(self) -> Sparse | None:
        """The (level, unknown) matrix that gives the levels."""

    @property
    def second_parameter(self) -> str | None:
        """What follows the sd, if anything does."""

    def for_sampler(self, prior: _core.ScalePrior) -> _core.Effect: ...


@dataclass(frozen=True)
class BoundEffect:
    name: str
    levels: Grouping
    slope: Floats | None = None
    spread: float = 1  # the sampler sees the slope's column divided by this
    structure: Structure | None = None  # without one, the levels are independent

    @property
    def size(self) -> int:
        return len(self.levels) if self.structure is None else self.structure.size

    @property
    def basis(self) -> Sparse | None:
        return None if self.structure is None else self.structure.basis

    @property
    def parameters(self) -> list[str]:
        second = None if self.structure is None else self.structure.second_parameter
        return ["sd"] if second is None else ["sd", second]

    @property
    def values(self) -> Floats:
        return np.ones(len(self.levels.codes)) if self.slope is None else self.slope / self.spread

    def design(self) -> Sparse:
        design = self.levels.matrix(self.values).T
        if self.basis is not None:
            return design @ self.basis
        design.resize(design.shape[0], self.size)
        return design

    def of_levels(self, unknowns: Floats, levels: Integers | slice = slice(None)) -> Floats:
        """From `unknowns` that start with its own, on their last axis."""
        if self.basis is None:
            return unknowns[..., : len(self.levels)][..., levels]
        rows = unknowns[..., : self.size].reshape(-1, self.size)
        values: Floats = np.ascontiguousarray(rows @ self.basis[levels].T)
        return values.reshape(*unknowns.shape[:-1], -1)

    def take(self, rows: Integers) -> BoundEffect:
        slope = None if self.slope is None else self.slope[rows]
        return replace(self, levels=self.levels.take(rows), slope=slope)

    def for_sampler(self, prior: _core.ScalePrior) -> _core.Effect:
        if self.structure is None:
            return _core.IidEffect(len(self.levels), prior)
        return self.structure.for_sampler(prior)

    def conditionals(self, unknowns: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Each level's mean and variance given the other unknowns. Rows are draws; no `basis`."""
        unused = _core.ScalePrior(_core.ScaleFamily.flat, 1, 1, np.inf, False)
        mean, variance = self.for_sampler(unused).conditionals(
            unknowns[:, : self.size].T, parameters.T, len(self.levels)
        )
        return mean.T, variance.T
