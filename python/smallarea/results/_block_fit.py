"""A fitted block model: estimates of its levels, its domains and its blocks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd

from .. import _core
from ..common import InputError, Integers, as_list, available_cores, one_of, probability
from ..data import By, listing
from ._block_diagnostics import BlockChecks, BlockDiagnostics
from ._display import Displayed
from ._estimates import Estimates, summary_columns
from ._fit import Fit
from ._outputs import TableOutputs
from ._provenance import Provenance


@dataclass(frozen=True)
class BlockSketches:
    """One outcome's summaries of the blocks. Those without people have none, and are zero."""

    sketches: _core.Sketches
    rows: Integers  # of the user's table


class BlockSource(Protocol):
    """What a block model leaves behind. Much of it is worked out only when it is asked for."""

    @property
    def levels(self) -> Mapping[str, Estimates]: ...
    @property
    def domains(self) -> Mapping[tuple[str, ...], Estimates]: ...
    @property
    def block_table(self) -> pd.DataFrame: ...
    def plain(self, name: str) -> Estimates: ...
    def quasi_likelihood(self, name: str | None) -> pd.DataFrame: ...
    def sketches(self) -> list[BlockSketches]: ...
    def checks(self) -> BlockChecks: ...


class BlockEstimates(Displayed, TableOutputs):
    """The blocks' HFHB estimates, which were summarised while sampling: there are no draws.

    Attributes
    ----------
    areas : DataFrame
        The table of blocks, in the user's order.
    """

    def __init__(self, source: BlockSource) -> None:
        self._source, self._provenance = source, Provenance()
        self.areas = source.block_table.copy(deep=False)

    def __len__(self) -> int:
        return len(self._source.block_table)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The blocks' estimates with their errors and intervals, as a table.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        DataFrame
            A row per block: `estimate`, `sd`, `cv`, and the interval from `lower` to `upper`.
        """
        tail = (1 - probability("level", level)) / 2
        outcomes, statistics = self._source.sketches(), np.zeros((4, len(self)))
        for k, each in enumerate(outcomes):
            statistics[:, each.rows * len(outcomes) + k] = each.sketches.summarise(
                np.array([tail, 1 - tail]), available_cores()
            )
        return pd.DataFrame(summary_columns(*statistics), index=self._source.block_table.index)

    def quasi_likelihood(self) -> pd.DataFrame:
        """A row per block: its `synthetic`, `quasi_likelihood` and `adjusted` estimates."""
        return self._source.quasi_likelihood(None)

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        return [f"Estimates of {len(self):,} blocks (95% intervals)"], self.summary()


class BlockFit(Fit):
    """What `BlockModel.fit` returns. Its `estimates` are those of the groups, sorted by id.

    Attributes
    ----------
    blocks : BlockEstimates
    """

    def __init__(self, source: BlockSource, update: Callable[..., BlockFit], **known: Any) -> None:
        super().__init__(estimates=[*source.levels.values()][-1], check=source.checks, **known)
        self._source, self._update = source, update
        self.blocks = BlockEstimates(source)

    def _adopt(self) -> None:
        super()._adopt()
        self.blocks._provenance = self._provenance

    def level(self, name: str, *, hierarchical: bool = True) -> Estimates:
        """The estimates of one level of the geography.

        Parameters
        ----------
        name : str
            One of the model's `levels`.
        hierarchical : bool
            Whether to give the HFHB estimates, or else the sums of the plain group-level posterior.
        """
        one_of("level", name, self._source.levels)
        return self._own(self._source.levels[name] if hierarchical else self._source.plain(name))

    def domain(self, by: By) -> Estimates:
        """The HFHB estimates of one of the model's `domains`.

        Parameters
        ----------
        by : str or list of str
            The domain's columns, in any order, or the name of a level.
        """
        names = as_list(by)
        declared: dict[tuple[str, ...], Estimates] = {
            **{(name,): each for name, each in self._source.levels.items()},
            **self._source.domains,
        }
        for columns, estimates in declared.items():
            if sorted(columns) == sorted(map(str, names)):
                return self._own(estimates)
        raise InputError(
            f"{by!r} is not among the model's levels and domains "
            f"({listing(declared, ' by '.join)}). The blocks' draws are not kept, so add it to "
            "domains= and fit again; fit.estimates.aggregate() adds up whole groups."
        )

    def quasi_likelihood(self, level: str | None = None) -> pd.DataFrame:
        """The frequentist estimates of a level, from its own direct totals.

        Parameters
        ----------
        level : str, optional
            One of the model's `levels`; by default the groups.

        Returns
        -------
        DataFrame
            The `synthetic` estimate and its `model_sd`, the `shrinkage` towards it, the
            `quasi_likelihood` estimate, and that estimate `adjusted` to add up to the level above.
        """
        names = list(self._source.levels)
        return self._source.quasi_likelihood(
            names[-1] if level is None else one_of("level", level, names)
        )

    def update(
        self,
        blocks: Any,
        direct: Any,
        *,
        previous_correlation: Any = None,
        previous_covariance: Any = None,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        **changes: Any,
    ) -> BlockFit:
        """The fit of a new period, whose effects are this one's plus independent changes.

        It has new coefficients and the full hierarchy, and can be updated in turn. This fit stays
        as it is.

        Parameters
        ----------
        blocks, direct : tables
            The new period's. The blocks and their levels must be the same, but not their sizes or
            covariates.
        previous_correlation : number, Series or list, optional
            Between each group's sampling errors and its errors in this period: one for all, or a
            Series by group. Those with earlier periods follow by multiplication, unless a list
            gives them, latest first. By default the samples are independent.
        previous_covariance : DataFrame, optional
            In place of that: the covariance of the new errors (rows) with this period's (columns).
        draws, chains, seed, threads, progress
            As for `fit`.
        **changes
            Options of `BlockModel` that differ, such as `formula` or `se`. The others carry over,
            but for those that hold data: `covariance`, `total`, and `built_in` with known totals.
        """
        settings = {"draws": draws, "chains": chains, "seed": seed, "threads": threads}
        new = blocks, direct, previous_correlation, previous_covariance, changes
        return self._update(settings | {"progress": progress}, *new)

    def diagnostics(self) -> BlockDiagnostics:
        """Full convergence figures and checks of the model, computed on the first call."""
        if not isinstance(self._diagnostics, BlockDiagnostics):
            self._diagnostics = BlockDiagnostics(
                self._source.levels,
                self._source.domains.values(),
                self.parameters,
                self.effects,
                cast(BlockChecks, self._checks),
                self._sampler,
                self._threads,
            )
        return self._diagnostics

    def _further_draws(self) -> dict[str, Estimates]:
        coarser = list(self._source.levels.items())[:-1]
        return {
            **{f"level({name})": estimates for name, estimates in coarser},
            **{f"domain({', '.join(by)})": each for by, each in self._source.domains.items()},
            **super()._further_draws(),
        }
