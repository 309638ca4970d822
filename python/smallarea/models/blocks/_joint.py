"""A block model with several outcomes or periods. Only the last period is reported."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError, bare
from ...data import Grouping, refuse_rows
from ...inference import no_loo
from ...results import BlockSource, FitData, Loo, Part, Results, Run, Targets, side_by_side
from ...spec import (
    Approximated,
    AreaData,
    JointPredictor,
    Observations,
    Specification,
    modelled_scales,
)
from ...survey import read_covariance
from .._outcomes import about, scaled, stacked_index, warn_of_unused
from ._history import History, same_blocks
from ._marginal import Marginal
from ._outcome import BYTES_PER_BLOCK, EFFICIENCY, BlockOutcome, bind_to_blocks
from ._results import StackedResults

_BYTES_PER_EFFECT = 250  # each chain needs this much at each level


def require_alike(outcomes: Mapping[str, BlockOutcome], add_up: bool) -> None:
    """Checks that one period's outcomes agree in their known totals and sampled groups."""
    each, known = list(outcomes.values()), [outcome.known for outcome in outcomes.values()]
    if len({None if totals is None else totals.areas.name for totals in known}) > 1:
        raise InputError(
            f"{bare('total')} must be a number for every outcome, or a Series for every one."
        )
    if not add_up:
        return
    sampled = np.array([outcome.data.sampled for outcome in each])
    refuse_rows(
        each[0].group_table,
        sampled.any(axis=0) & ~sampled.all(axis=0),
        "With add_up, a group needs estimates of every outcome or of none, but some are missing",
        "The estimate of a category with no sample is 0: fill that in, and smooth the variances.",
    )
    if known[0] is not None:
        sizes = known[0].areas.sums(each[0].geography.all_sizes)
        summed = np.sum([totals.values for totals in known if totals is not None], axis=0)
        if (wrong := ~np.isclose(summed, sizes, rtol=1e-12, atol=0)).any():
            raise InputError(
                f"With add_up, the outcomes' totals must add up to the size, but for "
                f"{known[0].areas.describe(wrong)} they make {summed[wrong][0]:.12g} of "
                f"{sizes[wrong][0]:.12g}. Correct or rescale them."
            )


class JointHierarchy(Observations, Targets):
    """The sampler's blocks are those that are occupied for some outcome in some period."""

    def __init__(self, history: History) -> None:
        self._last, self._data = history.periods[-1], history.data
        self._geography = geography = self._last.geography
        self._outcomes = [each for period in history.periods for each in period.outcomes.values()]
        places = [same_blocks(geography, outcome.geography, []) for outcome in self._outcomes]
        sizes = np.array(
            [each.geography.all_sizes[at] for each, at in zip(self._outcomes, places, strict=True)]
        )
        self._rows = geography.order[sizes.max(axis=0)[geography.order] > 0]
        self._sizes = sizes[:, self._rows]
        position = np.zeros(len(geography.table), dtype=np.intp)
        position[self._rows] = np.arange(len(self._rows))
        # For each outcome and period, the places of its own occupied blocks among the sampler's.
        self._places = [
            position[np.argsort(at)[each.geography.rows]]
            for each, at in zip(self._outcomes, places, strict=True)
        ]
        self._predictor = self._joint_predictor(history)

    def _joint_predictor(self, history: History) -> JointPredictor:
        names, reference = list(self._last.outcomes), self._last.reference
        if reference is not None:
            last = self._last.outcomes.values()
            warn_of_unused(
                names, reference, [each.design for each in last], [each.priors for each in last]
            )
        blocks = self._geography.table.iloc[self._rows]
        effects = bind_to_blocks(self._last.effects, blocks, self._outcomes[-1].block_effect)
        periods = []
        for t, period in enumerate(history.periods):
            outcomes, predictors = list(period.outcomes.values()), []
            for k, scale in modelled_scales([each.scale for each in outcomes], reference).items():
                places = self._places[t * len(names) + k]
                with about(names[k], names):
                    predictors.append(
                        outcomes[k].predictor_among(places, len(blocks), effects, scale)
                    )
            periods.append(predictors)
        return JointPredictor.of(
            periods, names, reference, [each.covariance_prior for each in history.periods]
        )

    def _partition(self, areas: Grouping) -> _core.Partition:
        return _core.Partition(len(areas), areas.codes[self._rows])

    def _level(self, areas: Grouping) -> _core.OutcomeLevel:
        """Adds up the sampled groups' direct totals within each of the `areas`."""
        from scipy import sparse

        geography, used, count = self._geography, self._data.used, len(self._outcomes)
        counted = used.sampled.reshape(count, -1).copy()
        if self._last.reference is not None:
            # A reference that the others imply still weighs in their log odds.
            periods = counted.reshape(-1, len(self._last.outcomes), counted.shape[1])
            unused = ~periods[:, self._last.reference].any(axis=1)
            periods[unused, self._last.reference] = periods[unused].any(axis=1)
        sizes = self._sizes * counted[:, geography.groups.codes[self._rows]]
        data = used
        if areas is not geography.groups:
            parents = geography.groups.within(areas).matrix()
            sampled = sparse.diags_array(used.sampled * 1.0)
            adding = sparse.kron(sparse.eye_array(count), parents) @ sampled
            size = adding @ used.divisor
            table = pd.DataFrame(index=stacked_index(areas.labels, range(count)))
            variance = np.concatenate([each.variance for each in self._outcomes])
            covariance = adding @ scaled(self._data.correlation, variance) @ adding.T
            summed, blocks = read_covariance((covariance, table.index), table, size > 0)
            direct = np.where(size > 0, adding @ np.nan_to_num(used.direct), np.nan)
            size = np.where(size > 0, size, 1)
            errors = replace(used.errors, variance=summed, blocks=blocks)
            data = AreaData(
                table, used.outcome, used.link, direct, errors, size, size, summed / size**2, 0
            )
        outcome, area = np.divmod(data.observed, len(areas))
        rates = self._predictor.rates
        likelihood = data.likelihood(data.observed)
        return _core.OutcomeLevel(
            self._partition(areas), sizes[np.argsort(rates)].T, likelihood, area, rates[outcome]
        )

    @property
    def specification(self) -> Specification[Targets]:
        return Specification(self._predictor, self, self, self._sizes.size, EFFICIENCY)

    @cached_property
    def parts(self) -> list[Part]:
        outcomes = self._last.outcomes
        limits = zip(*(outcome.limits for outcome in outcomes.values()), strict=True)
        return [
            Part(
                side_by_side(areas.labels, list(outcomes)) if len(outcomes) > 1 else areas.labels,
                areas.name,
                np.column_stack([lower < upper for lower, upper in part]).ravel(),
            )
            for areas, part in zip(self._geography.stored, limits, strict=True)
        ]

    @property
    def memory(self) -> tuple[int, int]:
        geography, count = self._geography, len(self._last.outcomes)
        of_effects = _BYTES_PER_EFFECT * self._sizes.size * len(geography.all_levels)
        stored = count * sum(map(len, [*geography.stored, geography.groups]))
        return stored, BYTES_PER_BLOCK * count * len(self._rows) + of_effects

    def approximate(self, control: _core.Control) -> Approximated:
        model = self._predictor.for_sampler(_core.Response.exponential)
        groups = self._level(self._geography.groups)
        return Approximated(_core.approximate_multivariate(model, groups, control))

    def output(
        self, approximated: Approximated, threads: int, control: _core.Control
    ) -> _core.Output:
        geography, known = self._geography, self._outcomes[-1].known
        reported = [
            _core.ReportedOutcome(
                self._predictor.rates[k],
                self._sizes[k],
                self._places[k],
                np.zeros(0) if each.known is None else each.known.values,
            )
            for k, each in enumerate(self._last.outcomes.values(), -len(self._last.outcomes))
        ]
        return _core.OutcomeHierarchy(
            [self._level(areas) for areas in list(geography.all_levels.values())[:-1]],
            self._partition(geography.groups),
            reported,
            None if known is None else self._partition(known.areas),
            [self._partition(areas) for areas in geography.domains.values()],
            threads,
            len(geography.crossed),
        )

    def _marginals(self, latent: Floats) -> list[Marginal]:
        """The marginal model of each outcome alone, as if there were no earlier periods."""
        joint = self._predictor
        parts = [
            each.fixed_part(joint.current(latent, k)) for k, each in enumerate(joint.periods[-1])
        ]
        medians = np.column_stack([median for median, _ in parts])
        variances = np.array([variance for _, variance in parts])
        if joint.reference is not None:
            between = joint.area_covariance(latent).mean(axis=(0, 1))
            medians, variances = joint.log_normal_shares(
                medians, np.array([between, *map(np.diag, variances.T[1:])])
            )
        return [
            outcome.marginal(medians[self._places[k], k], variances[k])
            for k, outcome in enumerate(self._last.outcomes.values(), -len(self._last.outcomes))
        ]

    def results(self, run: Run, threads: int) -> Results:
        assert isinstance(run.output, _core.OutcomeHierarchy)
        outcomes, count = self._last.outcomes, len(self._last.outcomes)
        records, marginals = run.output.records(), self._marginals(run.draws.latent)
        groups, each = run.screenings[len(self._geography.all_levels) - 1], {}
        for k, (name, outcome) in enumerate(outcomes.items()):
            parts = [part[..., k::count] for part in run.parts]
            each[name] = outcome.results(parts, records[k], marginals[k], holds_plain=True)
            with about(name, list(outcomes)):
                each[name].warn(groups.mean[k::count], groups.largest[k::count])
        blocks: BlockSource = next(iter(each.values()))
        if count > 1:
            blocks = StackedResults(each, run.parts, self._last.data, self._predictor.reference)
        return Results([*blocks.levels.values()][-1], blocks=blocks)

    def loo(self, fit: FitData) -> Loo:
        raise no_loo("a block model with several outcomes or periods")
