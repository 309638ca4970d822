"""Where a result came from: what a report must say of it, and what would make it again."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from ..common import __version__

if TYPE_CHECKING:
    from ._fit import Fit
    from ._target_table import TargetTable


@dataclass(frozen=True, eq=False)
class Recipe:
    """A call of a model's constructor, or of "update" on the recipe in its argument "previous"."""

    call: str
    arguments: Mapping[str, Any]  # those that were given, by name

    def itself(self) -> Recipe:
        return self


@dataclass(frozen=True, eq=False)
class Provenance:
    """It passes from a fit to everything derived from it, so it holds nothing large."""

    model: str | None = None  # None for another sampler's draws
    options: Mapping[str, str] = field(default_factory=dict)  # the model's, in words
    seed: int | None = None
    version: str = __version__
    warnings: tuple[Warning, ...] = ()
    benchmarks: tuple[str, ...] = ()  # in words, and in the order of their use
    targets: tuple[TargetTable, ...] = ()  # of those benchmarks
    origin: str | None = None  # a digest of the fit's draws, which outlives the reference
    reference: weakref.ref[Fit] | None = None

    @property
    def fit(self) -> Fit | None:
        """For as long as the user keeps it: an aggregate must not keep all the draws alive."""
        return None if self.reference is None else self.reference()

    def after(self, raised: Iterable[Warning], benchmark: str | None = None) -> Provenance:
        distinct = {str(warning): warning for warning in [*self.warnings, *raised]}
        benchmarks = (*self.benchmarks, *filter(None, [benchmark]))
        return replace(self, warnings=tuple(distinct.values()), benchmarks=benchmarks)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "reference": None}
