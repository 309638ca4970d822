"""A fit as plain data, and the targets through which a model makes its results."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import pandas as pd

from .. import _core
from ..common import Floats, InputError, Integers, option
from ..data import By
from ..spec import Approximated, Draws, Specification
from ._calibration import Calibration, Shifting
from ._convergence import Part, QuickCheck
from ._diagnostics import (
    BlockChecks,
    BlockDiagnostics,
    Diagnostics,
    EblupDiagnostics,
    IncomeChecks,
    IncomeDiagnostics,
    ModelChecks,
)
from ._estimates import EstimatesData
from ._loo import Loo
from ._provenance import Provenance, Recipe


@dataclass(frozen=True)
class BlockSketches:
    """One outcome's summaries of the blocks. Those without people have none, and are zero."""

    sketches: _core.Sketches
    rows: Integers  # the summarised blocks' rows in the user's table


class BlockSource(Protocol):
    """The results of a block model. A new fit works out much of them only when asked."""

    @property
    def levels(self) -> Mapping[str, EstimatesData]: ...
    @property
    def domains(self) -> Mapping[tuple[str, ...], EstimatesData]: ...
    @property
    def block_table(self) -> pd.DataFrame: ...
    def plain(self, name: str) -> EstimatesData: ...
    def quasi_likelihood(self, name: str | None) -> pd.DataFrame: ...
    def sketches(self) -> list[BlockSketches]: ...
    def checks(self) -> BlockChecks: ...


def level_columns(source: BlockSource, name: str) -> tuple[str, ...]:
    """The columns of a level. A crossed level's name joins them, and any outcome follows them."""
    names = tuple(map(str, source.levels[name].areas.index.names))
    return names if " by ".join(names) == name else names[:-1]


@dataclass(frozen=True)
class Run:
    """The chains' draws and statistics, before they are labelled."""

    draws: Draws
    parts: list[Floats]  # each is (chain, draw, quantity)
    screenings: list[_core.Screening]  # one for each part
    output: _core.Output | None  # what wrote the parts, if the core did
    statistics: pd.DataFrame  # a row per chain
    check: QuickCheck
    progress: bool | None  # this and the executor are the fit's options, for results that are slow
    executor: Any


class Results(NamedTuple):
    estimates: EstimatesData
    details: Mapping[str, Any] = {}  # what only this kind of fit reports
    blocks: BlockSource | None = None


class Targets(ABC):
    """What is predicted from a model's draws, while it is fitted and afterwards.

    The methods that take a fit are implemented by the models whose fits offer them.
    """

    @property
    @abstractmethod
    def parts(self) -> list[Part]: ...

    @property
    def memory(self) -> tuple[int, int]:
        """The numbers that are stored for each draw, and the working bytes of each chain."""
        return sum(len(part.ids) for part in self.parts), 0

    def output(
        self, approximated: Approximated, threads: int, control: _core.Control
    ) -> _core.Output | None:
        """What writes the parts while the chains run, if they need more than the stored draws."""
        return None

    def predict(
        self, draws: Draws, parts: list[Floats], threads: int, control: _core.Control
    ) -> list[Floats] | None:
        """The parts as users see them, or None if the output's `parts` are that already."""
        return None

    @abstractmethod
    def results(self, run: Run, threads: int) -> Results:
        """Labels the parts, and warns of what is doubtful in them."""

    def checks(self, fit: FitData) -> ModelChecks:
        """A block model's results hold its checks, and every other model overrides this."""
        assert fit.results.blocks is not None
        return fit.results.blocks.checks()

    def loo(self, fit: FitData) -> Loo:
        raise NotImplementedError

    def domain(self, fit: FitData, by: By) -> EstimatesData:
        raise NotImplementedError

    def units(self, fit: FitData) -> EstimatesData:
        raise NotImplementedError

    def shifting(self, fit: FitData, options: Mapping[str, Any]) -> Shifting:
        """What predicts under a calibration, given those of its options that few models take."""
        raise NotImplementedError

    def indicators(
        self, fit: FitData, wanted: tuple[Any, Any, Any, Any], settings: Any
    ) -> dict[Any, dict[str, EstimatesData]]:
        """The names, line, groupings and weights that are `wanted`, by each grouping's label."""
        raise InputError(
            "Indicators come from simulated incomes, which needs a model of their distribution.",
            remedy=f"Give the model {option('transform', 'shifted_log')}, or 'identity' for normal "
            "incomes, and a census of households.",
        )


class Source(Protocol):
    """Where a fit's model is to be had: in memory, or in the file that the fit was loaded from."""

    @property
    def fingerprint(self) -> str: ...

    def recipe(self) -> Recipe | None:
        """The model's arguments, unless they were left out of the file."""

    def model(self) -> Any: ...

    def specified(self, fit: FitData) -> FitData:
        """The same fit with its specification and its draws."""


@dataclass(frozen=True, eq=False)
class FitData:
    """A specification, its named draws, and their results. It holds no cycle of references.

    A loaded fit has no specification until its `source` makes one. It has no draws either, if its
    file is of format 1 or was saved without the data. An EBLUP has neither, and stores its checks.
    """

    kind: str  # "area", "unit", "cell" or "block"
    specification: Specification[Targets] | None
    draws: Draws | None
    results: Results
    parameters: EstimatesData
    effects: Mapping[str, EstimatesData]
    sampler: pd.DataFrame  # a row per chain
    threads: int
    provenance: Provenance
    source: Source
    stored_checks: ModelChecks | None = None
    calibration: Calibration | None = None  # All else, and so every check, is of the model itself.

    @property
    def estimates(self) -> EstimatesData:
        return self.results.estimates

    @property
    def posterior(self) -> tuple[Targets, Draws]:
        """The targets and the draws of a fit that is known to have both."""
        assert self.specification is not None
        assert self.draws is not None
        return self.specification.targets, self.draws

    @property
    def digest(self) -> str:
        """One draw tells fits apart, since it depends on the seed, the data and the model."""
        last = (each.draws[-1, -1].tobytes() for each in (self.parameters, self.estimates))
        return hashlib.sha256(b"".join(last)).hexdigest()

    @property
    def lineage(self) -> Provenance:
        """The provenance of estimates that come from this fit."""
        return replace(self.provenance, fit=self)

    @cached_property
    def checks(self) -> ModelChecks:
        if self.stored_checks is not None:
            return self.stored_checks
        samples = self.source.model()._sample_facts()
        return replace(self.posterior[0].checks(self), samples=tuple(samples))

    @cached_property
    def diagnostics(self) -> Diagnostics:
        if self.provenance.eblup is not None:
            return EblupDiagnostics(self.estimates, self.checks)
        figures, blocks = (self.sampler, self.threads), self.results.blocks
        if isinstance(self.checks, IncomeChecks):
            return IncomeDiagnostics(self.estimates, self.parameters, self.checks, *figures)
        if blocks is None:
            return Diagnostics(self.estimates, self.parameters, self.checks, *figures)
        assert isinstance(self.checks, BlockChecks)
        return BlockDiagnostics(
            blocks.levels,
            blocks.domains.values(),
            self.parameters,
            self.effects,
            self.checks,
            *figures,
        )

    @property
    def reported(self) -> dict[str, EstimatesData]:
        """Every set of draws that users see, under its name in ArviZ's posterior."""
        named = {"estimate": (self.calibration or self).estimates, "parameter": self.parameters}
        if (blocks := self.results.blocks) is not None:
            named |= {f"level({name})": each for name, each in [*blocks.levels.items()][:-1]}
            named |= {f"domain({', '.join(by)})": each for by, each in blocks.domains.items()}
        return named | {f"effect({name})": effect for name, effect in self.effects.items()}
