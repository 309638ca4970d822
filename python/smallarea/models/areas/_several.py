"""The fit of an area-level model with several outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, Integers, Sparse
from ...data import as_rows, chunks
from ...inference import Mixing, Settings, no_loo, outcomes_loo, sample
from ...results import Estimates, Fit, warn_of_dominant_draws
from ...spec import JointPredictor, PredictorScale, bind_to_rows, log_odds_scale
from .._area_checks import check_area_fit, residual_table
from ..outcomes._categories import largest_outcome, warn_of_unused
from ..outcomes._data import JointData
from ..outcomes._options import about
from ._outcome import AreaOutcome


@dataclass(frozen=True)
class SeveralOutcomes:
    outcomes: Sequence[AreaOutcome]
    data: JointData
    predictor: JointPredictor

    @classmethod
    def of(
        cls,
        outcomes: Sequence[AreaOutcome],
        effects: Any,
        covariance: Any,
        between_outcomes: Any,
        between_rows: Sparse | None,
        add_up: bool,
    ) -> SeveralOutcomes:
        rows, parts = outcomes[0].rows, [outcome.data for outcome in outcomes]
        names, reference = (
            [part.outcome for part in parts],
            largest_outcome(parts) if add_up else None,
        )
        if reference is not None:
            designs = [outcome.design for outcome in outcomes]
            warn_of_unused(names, reference, designs, [outcome.priors for outcome in outcomes])
        own, bound = bind_to_rows(effects, rows.table, rows.own_effects, replaceable=False)
        predictors = []
        for k, outcome in enumerate(outcomes):
            scale = outcome.scale
            if reference is not None:
                scale = log_odds_scale(scale, outcomes[reference].scale)
            with about(names[k], names):
                predictors += [outcome.predictor(own, bound, scale)] if k != reference else []
        data = JointData.of_outcomes(parts, covariance, between_outcomes, between_rows, reference)
        return cls(outcomes, data, JointPredictor([predictors], names, reference))

    @property
    def _count(self) -> int:
        return len(self.outcomes[0].rows)

    @property
    def _scales(self) -> tuple[Floats, Floats]:
        """Each outcome's shift and unit."""
        scales = [outcome.scale for outcome in self.outcomes]
        return np.array([each.shift for each in scales]), np.array([each.unit for each in scales])

    def _sampler(self, control: _core.Control) -> _core.OutcomeSampler:
        used, count = self.data.used, self._count
        shift, unit = (np.repeat(each, count) for each in self._scales)
        standard = replace(
            used,
            direct=used.direct - shift * used.divisor,
            divisor=used.divisor * unit,
            dispersion=used.dispersion / unit**2,
        )
        outcome, row = np.divmod(used.sites, count)
        level = _core.OutcomeLevel(
            _core.Partition(count, np.arange(count)),
            np.ones((count, len(self.outcomes))),
            standard.likelihood(PredictorScale(0, 1, 0, 0, 0), used.sites),
            row,
            self.predictor.rates[outcome],
        )
        model = self.predictor.for_sampler(_core.Response.predictor)
        return _core.OutcomeSampler(model, level, _core.OutcomeOutput(), control)

    def _convert(self, draws: Floats) -> None:
        """Writes the user's estimates, in the user's order, over the sampler's rates."""
        place, (shift, unit) = np.argsort(self.outcomes[0].rows.order), self._scales
        divisors = np.column_stack([part.divisor[place] for part in self.data.parts])
        columns = place[:, None] * len(self.outcomes) + self.predictor.rates
        rows = as_rows(draws)
        for chunk in chunks(rows):
            values = rows[chunk][:, columns]
            if self.predictor.reference is None:
                values = self.data.used.link.values_at_nodes(shift + unit * values)
            rows[chunk] = (values * divisors).reshape(len(values), -1)

    @property
    def _column_of_row(self) -> Integers:
        """In the draws, for each row of the stacked data."""
        count = len(self.outcomes)
        columns: Integers = (
            self.outcomes[0].rows.order * count + np.arange(count)[:, None]
        ).ravel()
        return columns

    def _residuals(self, latent: Floats) -> pd.DataFrame:
        """Of each outcome taken alone."""
        joint = self.predictor
        typical = [
            each.typical(joint.current(latent, k)) for k, each in enumerate(joint.periods[0])
        ]
        if joint.reference is not None:
            medians, variances = joint.log_normal_shares(
                np.column_stack([mean for mean, _ in typical]),
                joint.own_covariance(latent).mean(axis=(0, 1))[None],
            )
            typical = list(zip(medians.T, np.sqrt(variances), strict=True))
        tables = [
            residual_table(part, *each) for part, each in zip(self.data.parts, typical, strict=True)
        ]
        return pd.concat(tables).set_axis(self.data.used.table.index)

    def fit(self, settings: Settings, description: str) -> Fit:
        from scipy import sparse

        rows, joint, used, count = (
            self.outcomes[0].rows,
            self.predictor,
            self.data.used,
            len(self.outcomes),
        )
        settings.require_memory_for(len(used.direct) + joint.latent_count)
        drawn = sample(self._sampler, joint.parameter_draws, Mixing(len(used.direct)), settings)
        joint.check_sds(drawn.latent, is_linear=used.link.name == "identity")
        (values,) = drawn.parts
        self._convert(values)
        screening, upper = _core.screen(values), None if joint.reference is None else 1
        parts = {
            name: outcome.estimates(values[..., k::count], screening.mean[k::count], upper)
            for k, (name, outcome) in enumerate(zip(joint.outcomes, self.outcomes, strict=True))
        }
        as_given = sparse.eye_array(len(rows), format="csr")[np.argsort(rows.order)]
        columns = self._column_of_row
        residuals = partial(self._residuals, drawn.latent)
        designs = [(each.design, each.data.sampled) for each in self.outcomes]
        fit = Fit(
            description=description,
            estimates=Estimates._stacked(values, parts, self.data.given_covariance(as_given)),
            parameters=joint.parameters(drawn.latent),
            effects=joint.effects(drawn.latent),
            seed=settings.seed,
            threads=settings.threads,
            sampler=drawn.statistics,
            check=partial(check_area_fit, used, values, columns, residuals, designs),
            cross_validate=partial(
                outcomes_loo, used, joint, values, columns, drawn.latent, settings.threads
            )
            if joint.reference is None
            else partial(no_loo, "outcomes that add up"),
        )
        row, rate = np.divmod(np.arange(len(columns)), count)
        sampler_ids = used.table.index[np.argsort(joint.rates)[rate] * len(rows) + row]
        drawn.check.warn_unless_converged(fit.parameters.areas.index, [sampler_ids])
        if used.link.lower == 0:
            warn_of_dominant_draws(fit.estimates, screening.mean, screening.largest)
        for k, outcome in enumerate(self.outcomes):
            outcome.warn_of_drift(screening.mean[k::count])
        return fit
