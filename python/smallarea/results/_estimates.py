"""Posterior draws of a set of areas, and what is published from them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _core
from ..benchmarking import Posterior, moved_interval
from ..common import Floats, InputError, Sparse, available_cores, one_of, probability
from ..data import (
    Aggregation,
    By,
    Grouping,
    Panel,
    as_frame,
    counted,
    map_draws,
    mapped_range,
    posterior_variable,
    read_draws,
    require_ids,
    unlabel,
    weights_in,
    with_levels,
)
from ._change import change, selected_rows
from ._direct import DirectEstimates
from ._display import Displayed
from ._normal import NormalErrors
from ._provenance import Provenance
from ._rates import rate
from ._stacking import stacked

RUNS_JOINER = "+"  # stands between the runs of estimates that were made from several fits


def summary_columns(estimate: Floats, sd: Floats, lower: Floats, upper: Floats) -> dict[str, Any]:
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = sd / np.abs(estimate)
    return {"estimate": estimate, "sd": sd, "cv": cv, "lower": lower, "upper": upper}


@dataclass(frozen=True)
class IndicatorFacts:
    """What some estimates are an indicator of, and how the model reproduces it in the survey."""

    name: str
    description: str
    kind: str
    is_additive: bool
    survey: float = np.nan  # the direct estimate from the whole survey
    survey_se: float = np.nan
    replicated: float = np.nan  # its mean when the model simulates the survey's own households
    replicated_sd: float = np.nan
    freedom: float = np.inf  # the degrees of freedom of all the groups' direct errors


class EstimatesData(Displayed):
    """Draws of a set of areas, with all that is computed from them alone.

    Users hold its subclass `Estimates`, which can also be benchmarked, saved and plotted.
    """

    _indicator: IndicatorFacts | None = None  # Estimates pickled by an earlier release lack it.
    _normal: NormalErrors | None = None  # An EBLUP has these, and makes draws from them if it must.
    _size_draws: Floats | None = None  # Means have these if their sizes were estimated too.

    def __init__(
        self,
        draws: Any,
        areas: Any,
        *,
        kind: str = "mean",
        size: str | None = None,
        time: str | None = None,
        outcome: str | None = None,
    ) -> None:
        table = as_frame(areas, "areas")
        require_ids(table.index, "The index of areas")
        if size is not None:
            weights_in(table, size, "size")
        Panel(time, outcome).check(table.index)
        kind = one_of("kind", kind, ("mean", "total"))
        self._assign(read_draws(draws, table), table, kind, size, time=time, outcome=outcome)

    @classmethod
    def from_arviz(
        cls,
        data: Any,
        variable: str,
        areas: Any = None,
        *,
        kind: str = "mean",
        size: str | None = None,
        time: str | None = None,
        outcome: str | None = None,
    ) -> Self:
        """Take the draws that Stan, PyMC or another sampler gave ArviZ.

        Parameters
        ----------
        data : InferenceData or xarray.DataTree
        variable : str
            The variable of its posterior that holds the areas' values.
        areas : DataFrame, optional
            A row per area, indexed by id. Without it, the variable's coordinates are the ids.
        kind, size, time, outcome
            As for `Estimates`.
        """
        draws = posterior_variable(data, variable)
        if time or outcome or isinstance(getattr(areas, "index", None), pd.MultiIndex):
            draws = with_levels(draws)
        if areas is None:
            areas = pd.DataFrame(index=unlabel(draws)[1])
        return cls(draws, areas, kind=kind, size=size, time=time, outcome=outcome)

    def _assign(
        self,
        draws: Floats | NormalErrors,
        areas: pd.DataFrame,
        kind: str = "mean",
        size: str | None = None,
        limits: Floats | None = None,
        direct: DirectEstimates | None = None,
        original: Floats | None = None,
        moved_to: Floats | None = None,
        shares: Mapping[str, Floats] | None = None,
        *,
        time: str | None = None,
        outcome: str | None = None,
        panel: Panel | None = None,
        provenance: Provenance | None = None,
        indicator: IndicatorFacts | None = None,
        size_draws: Floats | None = None,
    ) -> None:
        """Derived estimates pass on a whole `panel`, in place of `time` and `outcome`."""
        self._panel = Panel(time, outcome) if panel is None else panel.within(areas.index)
        if indicator is not None and not indicator.is_additive:
            self._panel = replace(self._panel, not_additive=indicator.description)
        if isinstance(draws, NormalErrors):
            self._normal = draws
        else:
            draws.flags.writeable = False
            self._posterior = draws
        self._provenance = provenance or Provenance()
        if self._provenance.run is None:  # What is made from these draws must still pair with them.
            self._provenance = replace(self._provenance, pairing=self._run)
        self._areas, self._ids, self._kind, self._size = areas, areas.index, kind, size
        self._limits = (
            np.outer([-np.inf, np.inf], np.ones(len(areas))) if limits is None else limits
        )
        self._direct, self._shares, self._indicator = direct, shares or {}, indicator
        # A benchmark keeps the earlier draws, and may move the estimates from the draws' mean.
        # The draws are shifted to match only when they are asked for.
        self._original, self._moved_to = original, moved_to
        self._size_draws = size_draws

    @classmethod
    def _trusted(cls, draws: Floats | NormalErrors, areas: pd.DataFrame, **known: Any) -> Self:
        """Skips the checks and the copy, for draws that the package made."""
        estimates = cls.__new__(cls)
        estimates._assign(draws, areas, **known)
        return estimates

    @classmethod
    def _copy_of(cls, other: EstimatesData, provenance: Provenance | None = None) -> Self:
        """A copy that shares the draws and the table of areas."""
        estimates = cls.__new__(cls)
        vars(estimates).update(vars(other), _provenance=provenance or other._provenance)
        return estimates

    _stacked = staticmethod(stacked)

    def _add_warnings(self, raised: Iterable[Warning]) -> None:
        """Records further warnings, so that the verdict weighs them too."""
        self._provenance = self._provenance.after(raised)

    @cached_property
    def _posterior(self) -> Floats:
        assert self._normal is not None
        return self._normal.draws

    @property
    def _distribution(self) -> Floats | NormalErrors:
        """What these estimates were made from. Asking for it makes no draws."""
        return self._normal or self._posterior

    @cached_property
    def _mean(self) -> Floats:
        if self._normal is not None:
            return self._normal.mean
        mean: Floats = self._posterior.mean(axis=(0, 1))
        return mean

    @property
    def _estimate(self) -> Floats:
        return self._mean if self._moved_to is None else self._moved_to

    @property
    def _unbenchmarked(self) -> Floats:
        return self._posterior if self._original is None else self._original

    @property
    def _run(self) -> str:
        """The run that the draws come from. A digest of two of them names one that is unknown."""
        if (run := self._provenance.run) is not None:
            return run
        if self._normal is not None:
            return str(self._normal.seed)
        return hashlib.sha256(self._posterior[[0, -1], [0, -1]].tobytes()).hexdigest()

    @property
    def _mixes_runs(self) -> bool:
        return RUNS_JOINER in self._run

    @cached_property
    def draws(self) -> Floats:
        """The read-only draws, of shape (chain, draw, area). An EBLUP's are normal."""
        if self._moved_to is None:
            return self._posterior
        draws = self._posterior + (self._moved_to - self._mean)
        draws.flags.writeable = False
        return draws

    @property
    def areas(self) -> pd.DataFrame:
        """The areas' table, indexed by id. Columns may be added to it, for `by` and `weights`."""
        if not self._areas.index.equals(self._ids):
            raise InputError(
                "The rows of Estimates.areas were changed in place, and no longer match the draws. "
                "Restore their order; sort or filter the result of summary() instead."
            )
        return self._areas

    @property
    def kind(self) -> str:
        """Whether these are "mean"s or "total"s."""
        return self._kind

    @property
    def time(self) -> str | None:
        """The level of the index that holds the periods, if there is one."""
        return self._panel.time

    @property
    def outcome(self) -> str | None:
        """The level of the index that holds the outcomes, if there is one."""
        return self._panel.outcome

    def __len__(self) -> int:
        return len(self._ids)

    def _statistics(self, tail: float) -> tuple[Floats, Floats, Floats]:
        """The estimates, their errors, and the two ends of their intervals."""
        if self._normal is not None:
            return self._normal.statistics(tail, self._moved_to)
        statistics = _core.summarise(self._posterior, np.array([tail, 1 - tail]), available_cores())
        if self._moved_to is None:
            return statistics[0], statistics[1], statistics[2:]
        interval = moved_interval(self._posterior, statistics, self._moved_to, tail)
        return self._moved_to, np.hypot(statistics[1], self._moved_to - statistics[0]), interval

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates with their errors and intervals, as a table.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        DataFrame
            A row per area: `estimate`, `sd`, `cv`, and the interval from `lower` to `upper`.
            An EBLUP's `sd` is its root mean squared error, and its interval is normal on
            the scale of any transformation.

            A model's estimates also have the `direct` estimate, its `direct_se`, the
            `precision_gain` (its variance over the model's) and whether the area was `sampled`.
            Benchmarked estimates add the `unbenchmarked` one, and their `sd` is the root posterior
            mean squared error. A cell model's add the population's shares in the three kinds of
            cell. GE(0) and GE(1) add the share that is `left_out` for having no positive income.
        """
        tail = (1 - probability("level", level)) / 2
        estimate, sd, interval = self._statistics(tail)
        # Where the estimate is itself out of range, the interval must still reach it.
        lower, upper = np.minimum(self._limits[0], estimate), np.maximum(self._limits[1], estimate)
        columns = summary_columns(estimate, sd, *np.clip(interval, lower, upper))
        if self._original is not None:
            columns["unbenchmarked"] = self._original.mean(axis=(0, 1))
        if self._direct is not None:
            columns |= self._direct.columns(sd)
        return pd.DataFrame({**columns, **self._shares}, index=self._ids)

    def _linear(
        self,
        matrix: Sparse,
        table: pd.DataFrame,
        size: str | None,
        panel: Panel,
        keep_shares: bool = True,
        aggregation: Aggregation | None = None,
    ) -> Self:
        """``matrix @ self``, with a row of the `table` for each row of the matrix.

        If that is the matrix of an `aggregation`, each draw may have weights of its own.
        """
        mapped = partial(map_draws, matrix) if aggregation is None else aggregation.of_draws
        normal, original = self._normal and self._normal.mapped(matrix), self._original
        draws = normal or mapped(self._posterior)
        if original is not None and original is not self._posterior:
            original = mapped(original)
        elif original is not None:
            original = draws.draws if isinstance(draws, NormalErrors) else draws
        return self._trusted(
            draws,
            table,
            kind=self._kind,
            size=size,
            limits=mapped_range(matrix, self._limits),
            direct=None if self._direct is None else self._direct.aggregate(matrix),
            original=original,
            moved_to=None if self._moved_to is None else matrix @ self._moved_to,
            shares={name: matrix @ share for name, share in self._shares.items() if keep_shares},
            panel=panel,
            provenance=self._provenance,
            indicator=self._indicator,
            size_draws=None if aggregation is None else aggregation.group_size_draws,
        )

    def _mapped(
        self,
        matrix: Sparse,
        groups: Grouping,
        size: str | None,
        aggregation: Aggregation | None = None,
    ) -> Self:
        table = groups.common_columns(self.areas)
        for name in filter(None, {self._size: None, size: None}):
            if self.outcome is None or self.outcome in groups.labels.names:
                table[name] = groups.sums(weights_in(self.areas, name, "size"))
            elif (sizes := self._panel.pooled_sizes(self.areas, name, groups)) is not None:
                table[name] = sizes
            else:
                size = None
        return self._linear(matrix, table, size, self._panel, aggregation=aggregation)

    def aggregate(self, by: By = None, weights: str | None = None, *, pool: By = None) -> Self:
        """Sum totals, or average means, draw by draw, within each period and outcome.

        Parameters
        ----------
        by : str or list of str, optional
            The columns of `areas` that define the groups. By default there is one group, "all".
            The levels `time` and `outcome` are appended to them.
        weights : str, optional
            The column that weights means; by default `size`. The result's `size` is its sum.
            A `size` that came from an earlier fit has its own value in each draw.
        pool : str or list of str, optional
            Those of the two levels to add across after all. Only totals add across outcomes.

        Raises
        ------
        InputError
            For an indicator such as a Gini or a quantile, whose value in a region is not an average
            of its areas'. Use ``fit.indicators(..., by=)`` for those.
        """
        panel = self._panel.pooling(pool, by, self.areas, self._kind)
        aggregation = panel.aggregation(self.areas, self._kind, self._size, by, weights)
        aggregation = aggregation.with_size_draws(self._size, self._size_draws)
        return self._mapped(aggregation.matrix, aggregation.groups, aggregation.size, aggregation)

    def select(self, /, **labels: Any) -> Self:
        """The rows with these labels in the index, as in ``select(year=2020)``, in their order.

        Parameters
        ----------
        **labels
            By level of the index. A single label drops its level, and a list of labels keeps it.
        """
        from scipy import sparse

        rows, ids = selected_rows(self.areas.index, labels)
        matrix = sparse.eye_array(len(self), format="csr")[rows]
        selected = self._linear(
            matrix, self.areas.iloc[rows].set_axis(ids).copy(), self._size, self._panel
        )
        if self._size_draws is not None:
            selected._size_draws = self._size_draws[..., rows]
        dropped = {
            f"selected {name}": self._ids.get_level_values(name).astype(str)[rows[0]]
            for name in labels
            if name not in ids.names
        }
        selected._provenance = replace(
            self._provenance, options={**self._provenance.options, **dropped}
        )
        return selected

    def change(
        self, start: Any = None, end: Any = None, *, relative: bool = False, time: str | None = None
    ) -> Self:
        """The differences between periods, draw by draw, indexed by the later period.

        Parameters
        ----------
        start, end : optional
            The two periods to compare. By default, each is compared with the table's previous one.
        relative : bool
            Gives ``end / start - 1``, which cannot be aggregated or benchmarked afterwards.
        time : str, optional
            The index level of the periods, for estimates that name none, such as a domain's.

        Warns
        -----
        DataWarning
            When an area lacks a period, and so has no row for a change.
        """
        return change(self, start, end, relative, time)

    def rate(self, size: str | None = None, *, form: str = "auto") -> Self:
        """These totals as rates, draw by draw, with their direct estimates and any benchmark.

        Parameters
        ----------
        size : str, optional
            The column of `areas` to divide by. By default it is the estimates' own `size`.
        form : {"auto", "per_size", "undercount"}
            "per_size" is ``total / size``, and "undercount" is ``total / (total + size)``. "auto"
            takes the second under the undercount link, and otherwise the first.

        Returns
        -------
        Estimates
            They are means. Rates per size aggregate to the rate of the sums. Undercoverage rates
            cannot be aggregated or benchmarked: do that to the totals first.
        """
        return rate(self, size, form)

    def _for_benchmark(self, by: By = None, pool: By = None) -> Posterior:
        self._panel.require_linear()
        panel = self._panel.pooling(pool, by, self.areas, self._kind)
        table = self._panel.unshadowed(self.areas)
        return Posterior(
            self._posterior,
            self._estimate,
            table,
            self._kind,
            self._size,
            self._limits,
            panel,
            self._size_draws,
        )

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        count = len(self)
        what = "Estimates" if self._original is None else "Benchmarked estimates"
        noun = "parameter" if self._ids.name == "parameter" else self._panel.rate or self._kind
        subject = counted(count, self._panel.change or noun)
        if self._indicator is not None:
            measure = f"the {self._indicator.description}"
            is_change = self._panel.change is not None
            subject = (
                f"{subject} in {measure}"
                if is_change
                else f"{measure} in {counted(count, 'group')}"
            )
        if compared := self._provenance.options.get("comparison"):
            subject += f" ({compared})"
        if self._provenance.eblup is None:
            source = "{} x {:,} draws".format(*self._posterior.shape)
        else:
            source = "an EBLUP" if noun == "parameter" else "an EBLUP, whose sd is the root MSE"
        return [f"{what} of {subject}, from {source} (95% intervals)"], self.summary()
