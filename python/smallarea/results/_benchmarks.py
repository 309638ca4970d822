"""The methods that benchmark `Estimates`. The problems themselves are solved in `benchmarking`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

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
from ..common import InputError, recording, warn
from ..data import By, apart_from, as_rows
from ._cost import BenchmarkCost
from ._target_table import target_tables

if TYPE_CHECKING:
    from ._estimates import Estimates

_DRAWS_TO_COMPARE = 4


class EstimatesBenchmarks:
    """A part of `Estimates`, and of no other class."""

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
    ) -> Estimates:
        """Adjust the estimates so that `aggregate(by, weights)` meets the target.

        By default the target is taken to come from the same survey: it adds no information, and
        the result's `sd` is the root posterior mean squared error.

        Parameters
        ----------
        target : number, Series, TopDown, Margins or Constraints
            A Series is indexed by the groups of `by`, and then by any periods and outcomes.
        by, weights, pool
            As in `aggregate`.
        method : {"ratio", "difference", "inverse_variance", "loss_weighted"}
        loss_weights : str or Series
            For "loss_weighted": the weight of each area's squared adjustment.
        bounds : (lower, upper), optional
            Each a number, a column or None. The bounded problem is solved exactly.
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
        estimates = cast("Estimates", self)
        if estimates._moved_to is not None and (per_draw or target_se is not None):
            raise InputError(
                "These estimates were benchmarked to a target from the same survey, and new draws "
                "would lose its cost. Apply per_draw or target_se first, and that target last."
            )
        with recording() as raised:
            posterior = estimates._for_benchmark(by, pool)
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
        result = _adjusted(estimates, adjusted, in_words, raised)
        after = result._mean if adjusted.estimate is None else adjusted.estimate
        tables = target_tables(posterior, estimates._direct, after, target, by, weights)
        result._provenance = replace(
            result._provenance, targets=(*estimates._provenance.targets, *tables)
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
    ) -> TwoStage[Estimates]:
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
            Or the paper's xi and phi (Lambda and Psi).
        spread : "posterior", column or Series, optional
            The weighted variance that each area's units must have. It needs means and
            ``loss="weights"``, and no bounds.
        bounds : (lower, upper), optional
            On the units, as in `benchmark`.
        outcome : str, optional
            The level of the index that tells a unit's several outcomes apart. By default it is the
            estimates' own `outcome`, or else their `time`.

        Returns
        -------
        TwoStage of Estimates
        """
        estimates = cast("Estimates", self)
        with recording() as raised:
            stages = Stages.of(estimates._for_benchmark(), target, by, outcome, weights)
            adjusted, to_areas = benchmark_two_stage(stages, loss, spread, bounds)
        units = _adjusted(estimates, adjusted, two_stage_in_words(target, by, loss, bounds), raised)
        return TwoStage(units, units._mapped(to_areas, stages.areas, stages.size))

    def cost(self) -> BenchmarkCost:
        """What benchmarking changed, and the rise in posterior mean squared error."""
        estimates = cast("Estimates", self)
        if estimates._original is None:
            raise InputError(
                "These estimates are not benchmarked. Call cost() on a benchmark's result."
            )
        before = np.array(
            [estimates._original.mean(axis=(0, 1)), np.sqrt(variance_of(estimates._original))]
        )
        return BenchmarkCost._between(
            estimates._ids, before, estimates.summary()[["estimate", "sd"]].to_numpy().T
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
        own = options.pop("loss_weights", None)
        chosen = [*_choices("methods", methods, "method", options)]
        costs = {}
        for name in chosen if own is None else [*chosen, "loss_weighted"]:
            weights = own if name == "loss_weighted" else None
            costs[name] = self.benchmark(
                target, method=name, loss_weights=weights, **options
            ).cost()
        return BenchmarkCost._side_by_side(costs)

    def compare_two_stage(
        self, target: Any, *, losses: Sequence[str] | Mapping[str, Any] = LOSSES, **options: Any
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
    before: Estimates, adjusted: Adjusted, in_words: str, raised: list[Warning]
) -> Estimates:
    with recording() as further:
        _warn_unless_still_adding_up(before, adjusted)
    return before._trusted(
        before._posterior if adjusted.draws is None else adjusted.draws,
        before._areas.copy(),
        kind=before._kind,
        size=before._size,
        limits=adjusted.limits,
        direct=before._direct,
        original=before._posterior if before._original is None else before._original,
        moved_to=adjusted.estimate,
        shares=before._shares,
        panel=before._panel,
        provenance=before._provenance.after([*raised, *further], in_words),
    )


def _warn_unless_still_adding_up(before: Estimates, adjusted: Adjusted) -> None:
    """For outcomes whose sum in each area was the same in every draw."""
    if before.outcome is None:
        return
    areas = apart_from(before.areas.index, [before.outcome])
    adding = areas.matrix(np.ones(len(areas.codes)))
    sums = adding @ as_rows(before._posterior)[:_DRAWS_TO_COMPARE].T
    if len(areas) == len(areas.codes) or not np.allclose(sums, sums[:, :1], rtol=1e-9, atol=0):
        return
    after = adjusted.estimate if adjusted.draws is None else adjusted.draws.mean(axis=(0, 1))
    if (broken := ~np.isclose(adding @ after, sums[:, 0], rtol=1e-5)).any():
        warn(
            "The outcomes added up to a known size, and after this benchmark they do not for "
            f"{areas.describe(broken)}. To keep that, use benchmark_two_stage with "
            "loss='inverse_variance', and targets that add up."
        )


def _choices(
    argument: str, given: Any, single: str, options: Mapping[str, Any]
) -> Mapping[str, Any]:
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = {name: name for name in given}
    if not isinstance(given, Mapping) or not given or single in options:
        raise InputError(f"Give the choices to compare as a list of names, in {argument}=.")
    return given
