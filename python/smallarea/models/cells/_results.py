"""What a cell model works out from its draws: groups' means, checks and warnings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ... import _core
from ...common import Floats, Sparse, warn
from ...data import By, Grouping, reading
from ...inference import Settings, UnitLoo, interruptibly
from ...results import DirectEstimates, Estimates, Loo, ModelChecks
from .._total_checks import check_totals
from ._estimators import Estimator
from ._regression import Regression

_NEGLIGIBLE_SHARE = 0.02
_NEGLIGIBLE_BIAS = 0.25  # in posterior sds
_OVERDISPERSED = 1.3  # the variance over the family's, if it is also significantly above one


@dataclass(frozen=True)
class CellResults:
    estimator: Estimator
    model: Regression
    plain: tuple[Regression, Floats] | None  # the fit without the weight's term
    settings: Settings

    def draws(
        self, averaging: Sparse, latent: Floats, threads: int, control: _core.Control
    ) -> Floats:
        return self.estimator.draws(self.model, self.plain, averaging, latent, threads, control)

    def estimates(
        self, groups: Grouping, draws: Floats, direct: DirectEstimates | None = None
    ) -> Estimates:
        cells, link = self.estimator.cells, self.model.respondents.family.link
        shares = cells.shares(groups)
        large = shares["share_nowhere"] > _NEGLIGIBLE_SHARE
        if large.any() and self.estimator.name != "mrp":
            fate = "are taken to be like the rest" if self.estimator.rescale else "count as zero"
            warn(
                f"Up to {shares['share_nowhere'].max():.1%} of the population of "
                f"{groups.describe(large)} is left out, in cells that were sampled nowhere. Those "
                f"people {fate}. Use coarser cells, or estimator='mrp', which predicts them."
            )
        if self.plain is not None:
            outside = np.mean((draws < link.lower) | (draws > link.upper), axis=(0, 1)) > 0.025
            if outside.any():
                warn(
                    f"The bias correction takes draws out of the outcome's range for "
                    f"{groups.describe(outside)}, whose intervals are cut at its end. Try another "
                    "weight_term, or estimator='mrp'."
                )
        limits = np.outer([link.lower, link.upper], np.ones(len(groups)))
        return Estimates._trusted(
            draws,
            cells.described(groups),
            size=cells.size,
            limits=limits,
            direct=direct,
            shares=shares,
        )

    def domain(self, latent: Floats, by: By) -> Estimates:
        with reading("population"):
            groups = Grouping.of(self.estimator.cells.table, by)
        self.settings.require_memory_for(3 * len(groups))
        work = partial(self.draws, self.estimator.averaging(groups), latent, self.settings.threads)
        return self.estimates(groups, interruptibly(work))

    def loo(self, latent: Floats) -> Loo:
        sample = self.model.respondents
        loo = UnitLoo(
            self.model.predictor,
            sample.family,
            sample.outcome,
            sample.amount,
            sample.ids,
            sample.rows,
        )
        return loo(latent, self.settings.threads)

    def _typical_means(self, typical: Floats) -> Floats:
        scale, link = self.model.predictor.scale, self.model.respondents.family.link
        return link.values_at_nodes(
            scale.shift + scale.unit * self.model.predictor.rows.times(typical)
        )

    def warn_of_overdispersion(self, latent: Floats) -> None:
        sample, family = self.model.respondents, self.model.respondents.family
        is_binomial = family.amount == "trials"
        if family.overdispersion_remedy is None or (is_binomial and np.all(sample.amount == 1)):
            return
        mean, y, amount = (
            self._typical_means(latent.mean(axis=(0, 1))),
            sample.outcome,
            sample.amount,
        )
        expected = amount * family.link.spread(mean)
        own = y * (1 - mean) ** 2 + (1 - y) * mean**2 if is_binomial else y
        excess = np.sum((amount * (y - mean)) ** 2 - amount * own)
        ratio = 1 + excess / expected.sum()
        if ratio > _OVERDISPERSED and excess > 4 * np.sqrt(2 * expected @ expected):
            warn(
                f"The counts vary {ratio:.1f} times as much as family={family.name!r} allows, so "
                f"the intervals may be too narrow. {family.overdispersion_remedy}"
            )

    def warn_of_varied_cells(self, latent: Floats, draws: Floats) -> None:
        """Under a curved link, the prediction at a cell's mean covariates is not its mean."""
        model, latent = self.plain or (self.model, latent)
        link, cells = model.respondents.family.link, self.estimator.cells
        if model.of_cells is None or link.name == "identity":
            return
        predictor, groups = (
            model.predictor.rows.times(latent.mean(axis=(0, 1))),
            cells.cells.respondents,
        )
        counts = groups.sums(None)
        centres = (groups.sums(predictor) / np.maximum(counts, 1))[groups.codes]
        spread = np.sqrt(
            np.sum((predictor - centres) ** 2)
            / max(len(predictor) - int(np.count_nonzero(counts)), 1)
        )
        below, at, above = (link.values_at_nodes(centres + k * spread).mean() for k in (-1, 0, 1))
        gap = (
            abs((below + above) / 2 - at)
            * cells.sizes[self.estimator.predicted].sum()
            / cells.sizes.sum()
        )
        if gap > _NEGLIGIBLE_BIAS * np.median(draws.std(axis=(0, 1))):
            warn(
                "Covariates vary within cells, and predicting at their means biases the "
                f"estimates by about {gap:.2g}. Band those covariates and name them in cells=, or "
                "use estimator='synthetic'."
            )

    def checks(self, latent: Floats) -> ModelChecks:
        """Of each area's unweighted total."""
        sample, predictor, control = self.model.respondents, self.model.predictor, _core.Control()
        family, rows, areas = sample.family, predictor.rows, self.estimator.cells.areas
        adding, typical = (
            areas.respondents.matrix(sample.amount),
            latent.mean(axis=(0, 1), keepdims=True),
        )
        means, sds = (
            self._typical_means(typical[0, 0]),
            predictor.scale.unit * predictor.sampler_sds(typical[0, 0]),
        )
        variance = adding @ (sample.amount * family.variance(means, sample.amount, sds[0]))
        slopes = (
            np.ones(len(means)) if family.link.name == "identity" else family.link.spread(means)
        )
        effect_variance = np.zeros(len(variance))
        for k, effect in enumerate(rows.effects):
            if effect.levels.parents(areas.respondents.codes) is not None:  # it lies within areas
                loadings = areas.respondents.matrix(sample.amount * slopes) @ effect.design()
                variances = predictor.leave_out(typical[0, 0], k)
                effect_variance += loadings[:, : len(variances)] ** 2 @ variances

        def residuals_of(draws: Floats) -> Floats:
            residuals: Floats = adding @ sample.outcome - self.model.of_respondents.sums(
                adding, draws, 1, control
            )
            return residuals

        p_value, table = check_totals(residuals_of, latent, typical, variance, effect_variance)
        typical[..., -1] = 0  # the sd of the effects that would be drawn afresh
        synthetic = self.estimator.draws(
            self.model, None, self.estimator.averaging(areas.cells), typical, 1, control
        )
        table.insert(0, "synthetic", synthetic[0, 0])
        return ModelChecks(p_value, table.set_axis(areas.cells.labels))
