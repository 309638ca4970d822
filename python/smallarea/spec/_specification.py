"""The one description that every model is read into, and the draws that are made from it.

A model is `Observations` of a `Predictor`, with targets to predict from it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, one_of
from ..data import By, as_rows, thinned

_Targets_co = TypeVar("_Targets_co", covariant=True)
COEFFICIENTS = "coefficients"  # the name of their block in a draw


@dataclass(frozen=True)
class Layout:
    """The named blocks of a draw, in order: coefficients, each effect, and then each parameter."""

    sizes: Mapping[str, int]

    @cached_property
    def _ends(self) -> dict[str, int]:
        return dict(zip(self.sizes, accumulate(self.sizes.values()), strict=True))

    def __len__(self) -> int:
        return sum(self.sizes.values())

    def __getitem__(self, name: str) -> slice:
        return slice(self._ends[name] - self.sizes[name], self._ends[name])

    def position(self, name: str) -> int:
        return self._ends[name] - self.sizes[name]

    def joined(self, blocks: Mapping[str, Floats]) -> Floats:
        """Draws in this layout, from their blocks by name."""
        return np.concatenate([blocks[name] for name in self.sizes], axis=-1)


@dataclass(frozen=True)
class Draws:
    """The posterior of a model's unknowns and parameters, in the sampler's units."""

    layout: Layout
    latent: Floats  # (chain, draw, layout)
    seed: int  # it also fixes the effects that predictions draw afresh
    companion: Draws | None = None  # those of the specification's companion
    first: int = 0  # where a part of the draws starts among them all, counting chain after chain

    def part(self, start: int, stop: int) -> Draws:
        """Those draws as one chain. Predictions from them repeat those from all the draws."""
        latent = as_rows(self.latent)[None, start:stop]
        companion = self.companion and self.companion.part(start, stop)
        return replace(self, latent=latent, companion=companion, first=self.first + start)

    def mean(self) -> Draws:
        """The posterior mean as a single draw, which the caller may change."""
        return replace(self, latent=self.latent.mean(axis=(0, 1), keepdims=True), companion=None)

    def thinned(self, most: int) -> Draws:
        return replace(self, latent=thinned(self.latent, most), companion=None)

    def named(self) -> dict[str, Floats]:
        return {name: self.latent[..., self.layout[name]] for name in self.layout.sizes}


class Predictor(Protocol):
    """A linear predictor with its effects and priors, for one outcome or for several."""

    @property
    def layout(self) -> Layout: ...

    def parameters(self, latent: Floats) -> dict[str, Floats]:
        """The draws of each coefficient and parameter, in the user's units."""

    def effects(self, latent: Floats) -> dict[str, tuple[Floats, pd.Index]]:
        """The draws of each effect in the user's units, and the labels of its levels."""

    def check_scales(self, latent: Floats) -> None:
        """Refuses standard deviations that ran away, and warns of those that a prior holds back."""


class Approximated(NamedTuple):
    """The Gaussian approximation that a model's chains share."""

    core: _core.Approximation
    linearisation: _core.Pilot | None = None  # block models reuse it for their coarser levels


class Observations(ABC):
    """The data and their likelihood. Each kind chooses the approximation that suits it."""

    @abstractmethod
    def approximate(self, control: _core.Control) -> Approximated: ...

    def completed(self, latent: Floats, seed: int) -> Floats:
        """Brings the sampler's draws into the predictor's layout, if they are not in it already."""
        return latent


@dataclass(frozen=True)
class Specification(Generic[_Targets_co]):
    """All that is needed to fit a model, and to predict from its draws."""

    predictor: Predictor
    observations: Observations
    targets: _Targets_co
    rows: int  # that a sweep passes over, which decides how many sweeps a draw can afford
    efficiency: float = 0.2  # the effective draws per draw that a run must reach
    companion: Specification[_Targets_co] | None = None  # a second model that the targets need


@dataclass(frozen=True, eq=False)
class BuiltIn:
    """Totals that a `BlockModel`'s synthetic or quasi-likelihood estimates must reproduce.

    Parameters
    ----------
    by : str or list of str, optional
        The columns whose values group the blocks. By default there is one total, of them all.
    totals : number or Series, optional
        Known totals. By default they are the direct ones, and bind the sampled groups only.
    of : {"synthetic", "quasi_likelihood"}
    """

    by: By = None
    _: KW_ONLY
    totals: Any = None
    of: str = "synthetic"

    def __post_init__(self) -> None:
        one_of("of", self.of, ("synthetic", "quasi_likelihood"))
