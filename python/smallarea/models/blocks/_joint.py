"""The fit of a block model with several outcomes or periods. Only the last period is reported."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError
from ...data import Grouping, refuse_rows
from ...inference import Mixing, Sample, Settings, no_loo, sample
from ...results import BlockFit, BlockSource
from ...spec import AreaData, JointPredictor, log_odds_scale
from ...survey import read_covariance
from ..outcomes._categories import warn_of_unused
from ..outcomes._data import scaled, stacked_index
from ..outcomes._options import about
from ._history import History, same_blocks
from ._marginal import Marginal
from ._outcome import BYTES_PER_BLOCK, EFFICIENCY, BlockOutcome, bind_to_blocks
from ._stacked_results import StackedResults

_BYTES_PER_EFFECT = 250  # in each chain and level


def require_alike(outcomes: Mapping[str, BlockOutcome], add_up: bool) -> None:
    """What the outcomes of one period must have in common."""
    each, known = list(outcomes.values()), [outcome.known for outcome in outcomes.values()]
    if len({None if totals is None else totals.units.name for totals in known}) > 1:
        raise InputError("total must be a number for every outcome, or a Series for every one.")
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
        sizes = known[0].units.sums(each[0].geography.all_sizes)
        summed = np.sum([totals.values for totals in known if totals is not None], axis=0)
        if (wrong := ~np.isclose(summed, sizes, rtol=1e-12, atol=0)).any():
            raise InputError(
                f"With add_up, the outcomes' totals must add up to the size, but for "
                f"{known[0].units.describe(wrong)} they make {summed[wrong][0]:.12g} of "
                f"{sizes[wrong][0]:.12g}. Correct or rescale them."
            )


class JointBlocks:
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
        effects = bind_to_blocks(self._last.effects, blocks, self._outcomes[-1].own)
        periods = []
        for t, period in enumerate(history.periods):
            outcomes, predictors = list(period.outcomes.values()), []
            for k, outcome in enumerate(outcomes):
                scale, places = outcome.scale, self._places[t * len(names) + k]
                if reference is not None:
                    scale = log_odds_scale(scale, outcomes[reference].scale)
                with about(names[k], names):
                    predictors += (
                        [outcome.predictor_among(places, len(blocks), effects, scale)]
                        if k != reference
                        else []
                    )
            periods.append(predictors)
        return JointPredictor(periods, names, reference)

    def _partition(self, units: Grouping) -> _core.Partition:
        return _core.Partition(len(units), units.codes[self._rows])

    def _level(self, units: Grouping, variance: Floats) -> _core.OutcomeLevel:
        """Adds up the sampled groups, whose sampling `variance` is given."""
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
        if units is not geography.groups:
            parents = geography.of_groups(units).matrix(np.ones(len(geography.groups)))
            adding = sparse.kron(sparse.eye_array(count), parents) @ sparse.diags_array(
                used.sampled * 1.0
            )
            size = adding @ used.divisor
            table = pd.DataFrame(index=stacked_index(units.labels, range(count)))
            covariance = adding @ scaled(self._data.correlation, variance) @ adding.T
            summed, blocks = read_covariance((covariance, table.index), table, size > 0)
            direct, size = (
                np.where(size > 0, adding @ np.nan_to_num(used.direct), np.nan),
                np.where(size > 0, size, 1),
            )
            errors = replace(used.errors, variance=summed, blocks=blocks)
            data = AreaData(
                table, used.outcome, used.link, direct, errors, size, size, summed / size**2, 0
            )
        outcome, unit = np.divmod(data.sites, len(units))
        rates = self._predictor.rates
        likelihood = data.likelihood(self._outcomes[0].scale, data.sites)
        return _core.OutcomeLevel(
            self._partition(units), sizes[np.argsort(rates)].T, likelihood, unit, rates[outcome]
        )

    def _hierarchy(self, variance: Floats, threads: int) -> _core.OutcomeHierarchy:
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
            [self._level(units, variance) for units in list(geography.levels.values())[:-1]],
            self._partition(geography.groups),
            reported,
            None if known is None else self._partition(known.units),
            [self._partition(units) for units in geography.domains.values()],
            threads,
        )

    def _marginals(self, latent: Floats) -> list[Marginal]:
        """Of each outcome taken alone, as if there were no earlier periods."""
        joint = self._predictor
        parts = [
            each.fixed_part(joint.current(latent, k)) for k, each in enumerate(joint.periods[-1])
        ]
        medians, variances = (
            np.column_stack([part[0] for part in parts]),
            np.array([part[1] for part in parts]),
        )
        if joint.reference is not None:
            own = joint.own_covariance(latent).mean(axis=(0, 1))
            medians, variances = joint.log_normal_shares(
                medians, np.array([own, *map(np.diag, variances.T[1:])])
            )
        return [
            outcome.marginal(medians[self._places[k], k], variances[k])
            for k, outcome in enumerate(self._last.outcomes.values(), -len(self._last.outcomes))
        ]

    def _sample(
        self, settings: Settings
    ) -> tuple[Sample, list[_core.HierarchyRecord], list[Marginal | None]]:
        pilots: list[Marginal | None] = []
        outputs = []

        def build(control: _core.Control) -> _core.OutcomeSampler:
            pilots.extend(
                each.pilot(control) if each.data.power else None for each in self._outcomes
            )
            variance = np.concatenate(
                [each.variance(pilot) for each, pilot in zip(self._outcomes, pilots, strict=True)]
            )
            outputs.append(self._hierarchy(variance, settings.threads))
            model = self._predictor.for_sampler(_core.Response.exponential)
            return _core.OutcomeSampler(
                model, self._level(self._geography.groups, variance), outputs[0], control
            )

        limits = zip(*(outcome.limits for outcome in self._last.outcomes.values()), strict=True)
        free = [
            np.column_stack([lower < upper for lower, upper in part]).ravel() for part in limits
        ]
        drawn = sample(
            build,
            self._predictor.parameter_draws,
            Mixing(self._sizes.size, EFFICIENCY, free),
            settings,
        )
        return drawn, outputs[0].records(), pilots[-len(self._last.outcomes) :]

    def fit(
        self, settings: Settings, description: str, update: Callable[..., BlockFit]
    ) -> BlockFit:
        geography, joint, outcomes = self._geography, self._predictor, self._last.outcomes
        count, stored = len(outcomes), geography.stored
        settings.require_memory_for(
            count * sum(map(len, [*stored, geography.groups])) + joint.latent_count,
            BYTES_PER_BLOCK * count * len(self._rows)
            + _BYTES_PER_EFFECT * self._sizes.size * len(geography.levels),
        )
        drawn, records, pilots = self._sample(settings)
        joint.check_sds(drawn.latent, is_linear=False)
        marginals = self._marginals(drawn.latent)
        each = {
            name: outcome.results(
                [part[..., k::count] for part in drawn.parts],
                records[k],
                marginals[k],
                outcome.levels(pilots[k]),
                holds_plain=True,
            )
            for k, (name, outcome) in enumerate(outcomes.items())
        }
        source: BlockSource = next(iter(each.values()))
        if count > 1:
            source = StackedResults(each, drawn.parts, self._last.data, joint.reference)
        fit = BlockFit(
            source,
            update,
            description=description,
            parameters=joint.parameters(drawn.latent),
            effects=joint.effects(drawn.latent),
            seed=settings.seed,
            threads=settings.threads,
            sampler=drawn.statistics,
            cross_validate=partial(no_loo, "a block model with several outcomes or periods"),
        )
        estimates = [*source.levels.values(), *source.domains.values()]
        drawn.check.warn_unless_converged(
            fit.parameters.areas.index,
            [part.areas.index for part in estimates],
            [units.name for units in stored],
        )
        groups = drawn.screenings[len(geography.levels) - 1]
        for k, (name, results) in enumerate(each.items()):
            with about(name, list(each)):
                results.warn(groups.mean[k::count], groups.largest[k::count])
        return fit
