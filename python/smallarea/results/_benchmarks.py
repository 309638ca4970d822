"""The methods by which estimates are benchmarked, and the cost that they report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from ..benchmarking import (
    LOSSES,
    METHODS,
    Adjusted,
    Stages,
    TwoStage,
    benchmark,
    benchmark_two_stage,
    one_stage_in_words,
    two_stage_in_words,
    variance_of,
)
from ..common import Floats, InputError, in_python, option, recording, warn
from ..data import By, apart_from, as_rows
from ._display import Displayed
from ._estimates import EstimatesData
from ._provenance import target_tables

_Estimates = TypeVar("_Estimates", bound=EstimatesData)
_DRAWS_TO_COMPARE = 4


@dataclass(frozen=True, repr=False, eq=False)
class BenchmarkCost(Displayed):
    """The cost of one benchmark, or of several side by side.

    Attributes
    ----------
    table : DataFrame
        A row per area: the `estimate`, its `adjustment` and `relative_adjustment`, its `sd`, and
        the `pmse_increase` over the unbenchmarked variance (0.1 is 10%). Side by side, each of
        those has a column per method.
    overall : Series
        `mean_absolute_adjustment`, `largest_relative_adjustment`, the `pmse_increase` of the sum
        over areas, and the `largest_pmse_increase`. Side by side, a table with a row per method.
    """

    table: pd.DataFrame
    overall: pd.Series | pd.DataFrame

    @classmethod
    def _between(cls, ids: pd.Index, before: Floats, after: Floats) -> BenchmarkCost:
        """`before` and `after` each have two rows: the estimates and their sds."""
        adjustment, rise = after[0] - before[0], after[1] ** 2 - before[1] ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {
                "estimate": after[0],
                "adjustment": adjustment,
                "relative_adjustment": np.where(adjustment == 0, 0, adjustment / np.abs(before[0])),
                "sd": after[1],
                "pmse_increase": np.where(rise == 0, 0, rise / before[1] ** 2),
            }
            overall = {
                "mean_absolute_adjustment": np.abs(adjustment).mean(),
                "largest_relative_adjustment": np.abs(columns["relative_adjustment"]).max(),
                "pmse_increase": rise.sum() / np.sum(before[1] ** 2),
                "largest_pmse_increase": columns["pmse_increase"].max(),
            }
        return cls(pd.DataFrame(columns, index=ids), pd.Series(overall))

    @classmethod
    def _side_by_side(cls, costs: Mapping[str, BenchmarkCost]) -> BenchmarkCost:
        tables = {name: cost.table for name, cost in costs.items()}
        table = pd.concat(tables, axis="columns", names=["method", None]).swaplevel(axis="columns")
        figures = next(iter(tables.values())).columns
        overall = pd.DataFrame({name: cost.overall for name, cost in costs.items()})
        return cls(table[figures], overall.T.rename_axis("method"))

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        line = f"Cost of benchmarking, over {len(self.table):,} estimates; each is in .table"
        if isinstance(self.overall, pd.Series):
            return [line], self.overall.to_frame("overall")
        return [line], self.overall


class BenchmarkableEstimates(EstimatesData):
    """Estimates with the methods that make them meet official totals."""

    def benchmark(
        self,
        target: Any,
        *,
        by: By = None,
        weights: str | None = None,
        pool: By = None,
        method: str = "ratio",
        loss_weights: str | pd.Series | None = None,
        bounds: tuple[Any, Any] | None = None,
        target_se: Any = None,
        per_draw: bool = False,
    ) -> Self:
        """Adjust the estimates so that `aggregate(by, weights)` meets the target.

        By default the target is taken to come from the same survey: it adds no information, and
        the result's `sd` is the root posterior mean squared error.

        Parameters
        ----------
        target : number, Series, TopDown, Margins or Constraints
            A Series is indexed by the groups of `by`, and then by any periods and outcomes.
        by, weights, pool
            As in `aggregate`.
        method : {"ratio", "difference", "inverse_variance", "loss_weighted", "logit"}
            "logit" is for shares, and for totals with a size. It adds one number to the logits of
            each group. Outcomes that add up are shifted together, and keep their sum.
        loss_weights : str or Series
            For "loss_weighted": the weight of each area's squared adjustment.
        bounds : (lower, upper), optional
            Each a number, a column or None. The bounded problem is solved exactly. For "logit"
            they are the ends of the range, such as (0, 100) for percentages.
        target_se : number or Series, optional
            For a target that is independent of the survey: its standard error. The draws are
            updated by it, and it is approached rather than met.
        per_draw : bool
            For a target that is known exactly: every draw is made to meet it.

        Returns
        -------
        Estimates
            New ones, with adjusted draws. Their `cost` says what changed.
        """
        if self._moved_to is not None and (per_draw or target_se is not None):
            raise InputError(
                "These estimates were benchmarked to a target from the same survey, and new draws "
                "would lose its cost. Apply per_draw or target_se first, and that target last."
            )
        with recording() as raised:
            posterior = self._for_benchmark(by, pool)
            adjusted = benchmark(
                posterior,
                target,
                by=by,
                weights=weights,
                method=method,
                loss_weights=loss_weights,
                bounds=bounds,
                target_se=target_se,
                per_draw=per_draw,
            )
        in_words = one_stage_in_words(target, by, method, bounds, target_se, per_draw)
        result = _adjusted(self, adjusted, in_words, raised)
        after = result._mean if adjusted.estimate is None else adjusted.estimate
        tables = target_tables(posterior, self._direct, after, target, by, weights)
        result._provenance = replace(
            result._provenance, targets=(*self._provenance.targets, *tables)
        )
        return result

    def benchmark_two_stage(
        self,
        target: Any,
        *,
        by: By,
        weights: str | TwoStage[Any] | None = None,
        loss: str | TwoStage[Any] = "raked",
        spread: Any = None,
        bounds: tuple[Any, Any] | None = None,
        outcome: str | None = None,
    ) -> TwoStage[Self]:
        """Benchmark these units and their areas at once, under one loss (Ghosh and Steorts).

        Under the `weights`, the result's `units` add up to its `areas`, and those to the target.

        Parameters
        ----------
        target : number
            For all units together; with `outcome`, a Series indexed by the outcomes.
        by : str or list of str
            The columns that put the units into areas.
        weights : str or TwoStage, optional
            As in `aggregate`; or the paper's w and eta (W and Gamma), used as they are.
        loss : {"raked", "constant", "inverse_variance", "domain_weighted", "weights"} or TwoStage
            Or the paper's xi and phi (Lambda and Psi). With ``units=None``, xi is w.
        spread : "posterior", column or Series, optional
            The weighted variance that each area's units must have. It needs means, no bounds,
            and ``loss="weights"`` or a `TwoStage` whose xi is proportional to w in each area.
        bounds : (lower, upper), optional
            On the units, as in `benchmark`.
        outcome : str, optional
            The level of the index that tells a unit's several outcomes apart. By default it is the
            estimates' own `outcome`, or else their `time`.

        Returns
        -------
        TwoStage of Estimates
        """
        with recording() as raised:
            stages = Stages.of(self._for_benchmark(), target, by, outcome, weights)
            adjusted, to_areas = benchmark_two_stage(stages, loss, spread, bounds)
        units = _adjusted(self, adjusted, two_stage_in_words(target, by, loss, bounds), raised)
        is_uncertain = self._size_draws is not None and stages.size == self._size
        within = stages.posterior.aggregation(stages.areas, None) if is_uncertain else None
        return TwoStage(units, units._mapped(to_areas, stages.areas, stages.size, within))

    def cost(self) -> BenchmarkCost:
        """What benchmarking changed, and the rise in posterior mean squared error."""
        if self._original is None:
            raise InputError(
                "These estimates are not benchmarked. Call cost() on a benchmark's result."
            )
        before = np.array([self._original.mean(axis=(0, 1)), np.sqrt(variance_of(self._original))])
        return BenchmarkCost._between(
            self._ids, before, self.summary()[["estimate", "sd"]].to_numpy().T
        )

    def compare_benchmarks(
        self, target: Any, *, methods: Sequence[str] = METHODS[:3], **options: Any
    ) -> BenchmarkCost:
        """The cost of `benchmark` under several methods, side by side.

        Parameters
        ----------
        target
            As for `benchmark`.
        methods : list of str
            By default "ratio", "difference" and "inverse_variance".
        **options
            The others of `benchmark`. With `loss_weights`, "loss_weighted" is compared too.
        """
        given = options.pop("loss_weights", None)
        chosen = [*_choices("methods", methods, "method", options)]
        costs = {}
        for name in chosen if given is None else [*chosen, "loss_weighted"]:
            weights = given if name == "loss_weighted" else None
            costs[name] = self.benchmark(
                target, method=name, loss_weights=weights, **options
            ).cost()
        return BenchmarkCost._side_by_side(costs)

    def compare_two_stage(
        self,
        target: Any,
        *,
        losses: Sequence[str] | Mapping[str, Any] = LOSSES,
        **options: Any,
    ) -> TwoStage[BenchmarkCost]:
        """The cost of `benchmark_two_stage` under several losses, for units and for areas.

        Parameters
        ----------
        target
            As for `benchmark_two_stage`.
        losses : list of str, or mapping
            To include a loss of your own, give a mapping from labels to losses.
        **options
            The others of `benchmark_two_stage`, among which `by` is needed.
        """
        units, areas = {}, {}
        for name, loss in _choices("losses", losses, "loss", options).items():
            result = self.benchmark_two_stage(target, loss=loss, **options)
            units[name], areas[name] = result.units.cost(), result.areas.cost()
        return TwoStage(BenchmarkCost._side_by_side(units), BenchmarkCost._side_by_side(areas))


def _adjusted(
    before: _Estimates, adjusted: Adjusted, in_words: str, raised: list[Warning]
) -> _Estimates:
    with recording() as further:
        _warn_unless_still_adding_up(before, adjusted)
    return before._trusted(
        before._distribution if adjusted.draws is None else adjusted.draws,
        before._areas.copy(),
        kind=before._kind,
        size=before._size,
        limits=adjusted.limits,
        direct=before._direct,
        original=before._posterior if before._original is None else before._original,
        moved_to=adjusted.estimate,
        shares=before._shares,
        panel=before._panel,
        indicator=before._indicator,
        size_draws=before._size_draws,
        provenance=before._provenance.after([*raised, *further], in_words),
    )


def _warn_unless_still_adding_up(before: _Estimates, adjusted: Adjusted) -> None:
    """Warns if outcomes that had a fixed sum in each area no longer add up to it."""
    if before.outcome is None:
        return
    areas = apart_from(before.areas.index, [before.outcome])
    adding = areas.matrix()
    sums = adding @ as_rows(before._posterior)[:_DRAWS_TO_COMPARE].T
    if len(areas) == len(areas.codes) or not np.allclose(sums, sums[:, :1], rtol=1e-9, atol=0):
        return
    after = adjusted.estimate if adjusted.draws is None else adjusted.draws.mean(axis=(0, 1))
    if (broken := ~np.isclose(adding @ after, sums[:, 0], rtol=1e-5)).any():
        warn(
            "The outcomes added up to a known size, and after this benchmark they do not for "
            f"{areas.describe(broken)}. To keep that, use "
            f"{in_python('benchmark_two_stage', option('two_stage', True))} with "
            f"{option('loss', 'inverse_variance')}, and targets that add up; or "
            f"{option('method', 'logit')}."
        )


def _choices(
    argument: str, given: Any, single: str, options: Mapping[str, Any]
) -> Mapping[str, Any]:
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = {name: name for name in given}
    if not isinstance(given, Mapping) or not given or single in options:
        raise InputError(f"Give the choices to compare as a list of names, in {option(argument)}.")
    return given
