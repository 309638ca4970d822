"""Each area's weighted total of residuals: what it says of the model, and of the area's units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, Integers, Sparse, warn
from ...data import Grouping, as_rows, thinned
from .._total_checks import check_totals
from ._functions import Functions
from ._likelihoods import Likelihoods

_DRAWS_FOR_BIAS = 200


@dataclass(frozen=True)
class AreaTotals:
    """Areas that were joined have one total. Arrays by area follow the levels of its effect."""

    sample: Likelihoods
    weight: Floats  # of each unit, as the method sees it
    joined: Integers  # each area's group, or -1
    functions: Functions | None

    @property
    def _totals(self) -> Grouping:
        """Of the areas."""
        codes, distinct = pd.factorize(
            np.where(self.joined < 0, np.arange(len(self.joined)), -1 - self.joined)
        )
        return Grouping(pd.RangeIndex(len(distinct)), codes)

    @property
    def _adding(self) -> Sparse:
        return self._totals.take(self.sample.areas.codes).matrix(self.weight)

    def _residuals(self, latent: Floats, threads: int, control: _core.Control) -> Floats:
        adding = self._adding
        residuals: Floats = adding @ self.sample.units.outcome - self.sample.means.sums(
            adding, latent, threads, control
        )
        return residuals

    def _variances(self, of_units: Floats) -> Floats:
        """The units' are in the sampler's scale, and the result in the user's."""
        shares = self.weight**2 * of_units
        if self.functions is not None:
            groups = self.functions.groups
            shares = (self.functions.variance / groups.sums(None))[groups.codes]
        return (
            self._totals.take(self.sample.areas.codes).sums(shares)
            * self.sample.predictor.scale.unit**2
        )

    def mean_errors(
        self, sizes: Floats, latent: Floats, seed: int, threads: int, control: _core.Control
    ) -> Floats:
        """Draws of the mean of each area's `sizes` normal unit errors, given its total.

        The sample explains at most its own fraction of them, and never quite all.
        """
        areas, total, predictor = self.sample.areas, self._totals.codes, self.sample.predictor
        sd = latent[..., predictor.width, None]
        typical, counts, weights = np.mean(sd**2), areas.sums(None), areas.sums(self.weight)
        variances = np.where(
            counts > 0, self._variances(np.full(len(self.weight), typical))[total], 1
        )
        explained = np.minimum(
            (weights * predictor.scale.unit) ** 2 * typical / (sizes * variances),
            counts / (np.maximum(sizes, counts) + 1),
        )
        errors = np.random.default_rng([seed, 1]).standard_normal((*sd.shape[:2], len(sizes)))
        errors *= sd * predictor.scale.unit
        errors *= np.sqrt((1 - explained) / sizes)
        errors += self._residuals(latent, threads, control)[..., total] * (
            explained / np.where(counts > 0, weights, 1)
        )
        return errors

    def warn_of_bias(self, latent: Floats, threads: int) -> None:
        """The weights correct a group's total only if it has enough units; overall, they always do.

        So the overall weighted residual is tested, with its variance less the posterior's.
        """
        sample, draws, weight = self.sample, as_rows(latent), self.weight / self.weight.sum()
        whole = Grouping.whole(len(weight))
        some = thinned(latent, _DRAWS_FOR_BIAS)
        fitted = sample.means.sums(whole.matrix(weight), some, threads, _core.Control())
        gap = fitted.mean() - weight @ sample.units.outcome
        if self.functions is None:
            of_units = sample.scores(draws.mean(axis=0), by_design=False).variance
            variance = float(self.weight**2 @ of_units)
        else:
            variance = self.functions.variance_of_sum
        variance *= (sample.predictor.scale.unit / self.weight.sum()) ** 2
        if fitted.size >= _DRAWS_FOR_BIAS / 2 and gap**2 > max(
            9 * (variance - fitted.var()), fitted.var()
        ):
            area = sample.rows.effects[0].name
            warn(
                f"The model's overall mean is {abs(gap):.2g} {'above' if gap > 0 else 'below'} "
                f"the design's, which is {abs(gap) / fitted.std():.1f} posterior sds. The weights "
                "cannot correct an informative design within areas or nested levels of few "
                "units, so the estimates are probably biased. With method='efgl', "
                f"collapse={area!r} joins each area's nested levels, and a coarser column joins "
                "areas."
            )

    def effective_weights(self, latent: Floats) -> Floats:
        """How many independent units each unit counts for, to first order, in its area's total."""
        sample = self.sample
        if self.functions is None:
            return sample.units.scaled_weight(sample.areas)
        of_units = sample.scores(latent.mean(axis=(0, 1)), by_design=False).variance
        totals = self._totals.take(sample.areas.codes)
        variance = self._variances(of_units) / sample.predictor.scale.unit**2
        return (
            self.weight * totals.sums(self.weight * of_units)[totals.codes] / variance[totals.codes]
        )

    def without_area_effects(self, latent: Floats) -> tuple[Floats, Floats]:
        """One draw: the mean, with each area's effect unknown. And those effects' variances."""
        typical: Floats = latent.mean(axis=(0, 1), keepdims=True)
        return typical, self.sample.predictor.leave_out(typical[0, 0], 0)

    def checks(self, latent: Floats) -> tuple[float, pd.DataFrame]:
        """The posterior predictive p-value, and each area's residual and shrinkage."""
        sample, totals, typical = self.sample, self._totals, latent.mean(axis=(0, 1))
        of_units = sample.scores(typical, by_design=False).variance
        without, variances = self.without_area_effects(latent)
        area_sd = np.sqrt(variances[sample.rows.effects[0].levels.codes[sample.areas.members()]])
        pulls = area_sd * sample.areas.sums(self.weight * (of_units if sample.binary else 1))
        p_value, table = check_totals(
            partial(self._residuals, threads=1, control=_core.Control()),
            latent,
            without,
            self._variances(of_units),
            totals.sums(pulls**2),
        )
        return p_value, table.iloc[totals.codes].set_axis(sample.areas.labels)

    def described(self) -> pd.DataFrame:
        areas, functions = self.sample.areas, self.functions
        counts = areas.sums(None)
        share = (
            np.zeros(len(areas.codes))
            if functions is None
            else functions.design_share[functions.groups.codes]
        )
        columns = {
            "n": counts.astype(int),
            "design_share": areas.sums(share) / np.maximum(counts, 1),
            "joined": pd.Series(self.joined + 1, dtype="Int64").mask(self.joined < 0).array,
        }
        return pd.DataFrame(columns, index=areas.labels)
