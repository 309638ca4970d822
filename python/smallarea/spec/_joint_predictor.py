"""The linear predictors of several outcomes and periods, whose area effects are correlated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, Integers, Sparse
from ._coefficients import PredictorScale
from ._predictor import LinearPredictor
from ._priors import CovarianceDistribution, Flat
from ._specification import COEFFICIENTS, Layout

_SHARE_PAIRS = 32


def modelled_scales(
    scales: Sequence[PredictorScale], reference: int | None
) -> dict[int, PredictorScale]:
    """The scales of the outcomes that have predictors, which are log odds against any reference."""
    if reference is None:
        return dict(enumerate(scales))
    return {
        k: replace(scale, centre=scale.centre - scales[reference].centre)
        for k, scale in enumerate(scales)
        if k != reference
    }


@dataclass(frozen=True)
class JointPredictor:
    """A later period's effects are the changes that it adds to those of the earlier ones.

    The parameters and effects that it reports are those of the last period.
    """

    periods: Sequence[Sequence[LinearPredictor]]  # of every outcome but the reference
    outcomes: Sequence[str]
    reference: int | None  # if the outcomes add up, the one that the others are log odds against
    covariance_priors: Sequence[CovarianceDistribution | None]  # for what each period adds

    @classmethod
    def of(
        cls,
        periods: Sequence[Sequence[LinearPredictor]],
        outcomes: Sequence[str],
        reference: int | None,
        covariance_priors: Sequence[CovarianceDistribution | None],
    ) -> JointPredictor:
        """A period's prior for the covariance, if it has one, replaces those of the area sds."""
        adapted = []
        for predictors, prior in zip(periods, covariance_priors, strict=True):
            # With p outcomes, a flat prior leaves an inverse Wishart with p + 1 degrees of freedom
            # fewer than the residuals have, which is proper if it has more than p - 1.
            excess = 2 * len(predictors) if isinstance(prior, Flat) else 0
            adapted.append(
                [each.under_covariance_prior(excess) if prior else each for each in predictors]
            )
        joint = cls(adapted, outcomes, reference, covariance_priors)
        joint._wisharts()  # to refuse now, and not when sampling
        return joint

    def _wisharts(self) -> list[_core.WishartPrior | None]:
        names, found = [self.outcomes[k] for k in self.modelled], list[_core.WishartPrior | None]()
        for predictors, prior in zip(self.periods, self.covariance_priors, strict=True):
            if isinstance(prior, Flat):
                found.append(_core.WishartPrior(-len(names) - 1, np.zeros((len(names),) * 2)))
            else:
                units = np.array([each.scale.unit for each in predictors])
                found.append(None if prior is None else prior._for_sampler(names, units))
        return found

    def __post_init__(self) -> None:
        for _, _, predictor in self._each():
            predictor.refuse_horseshoe("several outcomes")

    @property
    def modelled(self) -> list[int]:
        return [k for k in range(len(self.outcomes)) if k != self.reference]

    @property
    def rates(self) -> Integers:
        """The sampler's rate for each period's outcomes. It puts a period's reference last."""
        count = len(self.outcomes)
        place = np.argsort(np.argsort(np.arange(count) == self.reference, kind="stable"))
        rates: Integers = (count * np.arange(len(self.periods))[:, None] + place).ravel()
        return rates

    def _each(self) -> Iterator[tuple[int, int, LinearPredictor]]:
        for period, predictors in enumerate(self.periods):
            for k, predictor in enumerate(predictors):
                yield period, k, predictor

    def _block(self, period: int, k: int, name: str) -> str:
        return f"period {period + 1}, {self.outcomes[self.modelled[k]]}: {name}"

    @cached_property
    def layout(self) -> Layout:
        """The area effects' sds and correlations come first, and then the predictors' blocks."""
        count, sizes = len(self.modelled), dict[str, int]()
        for period in range(len(self.periods)):
            sizes |= {self._block(period, k, self._area_sd): 1 for k in range(count)}
            sizes[f"period {period + 1}: correlations"] = count * (count - 1) // 2
        coefficients, effects, parameters = {}, {}, {}
        for period, k, predictor in self._each():
            for name, size in predictor.layout.sizes.items():
                if name == COEFFICIENTS:
                    coefficients[self._block(period, k, name)] = size
                elif name not in predictor.hyperparameters:
                    effects[self._block(period, k, name)] = size
                elif name != self._area_sd:
                    parameters[self._block(period, k, name)] = size
        return Layout(sizes | coefficients | effects | parameters)

    @property
    def _area_sd(self) -> str:
        return f"sd({self.periods[0][0].area_effect})"

    def _design(self, period: int, k: int, width: int) -> Sparse:
        from scipy import sparse

        placing, predictor = sparse.eye_array(width, format="csr"), self.periods[period][k]
        coefficients = self.layout[self._block(period, k, COEFFICIENTS)]
        design = sparse.csr_array(predictor.columns) @ placing[coefficients]
        for earlier in range(period + 1):
            for effect in self.periods[earlier][k].rows.effects:
                unknowns = self.layout[self._block(earlier, k, f"effect({effect.name})")]
                design += effect.design() @ placing[unknowns]
        return design

    def for_sampler(self, response: _core.Response) -> _core.OutcomeModel:
        from scipy import sparse

        every = [predictor for _, _, predictor in self._each()]
        # The core counts the covariance's coordinates among the coefficients, with a flat prior.
        flat = self.layout.position(self._block(0, 0, COEFFICIENTS))
        width = flat + sum(each.width for each in every)
        means, precisions = zip(*(each.coefficient_prior for each in every), strict=True)
        prior = _core.Prior(
            np.concatenate([np.zeros(flat), *means]),
            sparse.block_diag([sparse.csr_array((flat, flat)), *map(sparse.csr_array, precisions)]),
            [effect for each in every for effect in each.effect_priors()],
        )
        sds = [each.scale_priors[self._area_sd].for_sampler(each.scale.unit) for each in every]
        return _core.OutcomeModel(
            prior,
            [self._design(period, k, width) for period, k, _ in self._each()],
            _core.OutcomeCovariance(len(self.modelled), sds, self._wisharts()),
            response if self.reference is None else _core.Response.shares,
        )

    def _added_covariance(self, latent: Floats, period: int) -> Floats:
        count = len(self.modelled)
        places = [self.layout.position(self._block(period, k, self._area_sd)) for k in range(count)]
        sds, (rows, columns) = latent[..., places], np.tril_indices(count, -1)
        matrix = np.ones((*latent.shape[:-1], count, count))
        matrix[..., rows, columns] = latent[..., self.layout[f"period {period + 1}: correlations"]]
        matrix[..., columns, rows] = matrix[..., rows, columns]
        covariance: Floats = matrix * sds[..., None] * sds[..., None, :]
        return covariance

    def area_covariance(self, latent: Floats) -> Floats:
        """The covariance of one row's area effects in the last period, in the sampler's units."""
        total: Floats = np.sum(
            [self._added_covariance(latent, t) for t in range(len(self.periods))], axis=0
        )
        return total

    def added(self, latent: Floats, period: int, k: int) -> Floats:
        """The draws of one predictor in its own layout, as if it stood alone."""
        own = self.periods[period][k].layout
        return own.joined(
            {name: latent[..., self.layout[self._block(period, k, name)]] for name in own.sizes}
        )

    def current(self, latent: Floats, k: int) -> Floats:
        """The same for the last period, with the effects and variances of all periods added up."""
        predictor, total = self.periods[-1][k], self.added(latent, len(self.periods) - 1, k)
        for period in range(len(self.periods) - 1):
            for name in predictor.layout.sizes:
                place = predictor.layout[name]
                earlier = latent[..., self.layout[self._block(period, k, name)]]
                if name in predictor.scale_priors:
                    total[..., place] = np.hypot(total[..., place], earlier)
                elif name != COEFFICIENTS and name not in predictor.hyperparameters:
                    total[..., place] += earlier
        return total

    def label(self, k: int, name: str) -> str:
        return name if len(self.outcomes) == 1 else f"{self.outcomes[self.modelled[k]]}: {name}"

    def parameters(self, latent: Floats) -> dict[str, Floats]:
        found, last = {}, len(self.periods) - 1
        for k, predictor in enumerate(self.periods[-1]):
            # Variances add up over the periods, but correlations and shares do not.
            uniform = predictor.hyperparameters.keys() - predictor.scale_priors.keys()
            for name, draws in predictor.parameters(self.current(latent, k)).items():
                if not last or name not in uniform:
                    found[self.label(k, name)] = draws
            if last:
                added = predictor.parameters(self.added(latent, last, k))
                for name in predictor.hyperparameters:
                    found[self.label(k, name.replace("(", "(change in ", 1))] = added[name]
        covariances = {"": self.area_covariance(latent)}
        if last:
            covariances["change in "] = self._added_covariance(latent, last)
        for prefix, covariance in covariances.items():
            for i, j in combinations(range(len(self.modelled)), 2):
                pair = ", ".join(self.outcomes[self.modelled[k]] for k in (i, j))
                sds = np.sqrt(covariance[..., i, i] * covariance[..., j, j])
                found[f"corr({prefix}{pair})"] = covariance[..., i, j] / sds
        return found

    def effects(self, latent: Floats) -> dict[str, tuple[Floats, pd.Index]]:
        return {
            self.label(k, name): effect
            for k, predictor in enumerate(self.periods[-1])
            for name, effect in predictor.effects(self.current(latent, k)).items()
        }

    def check_scales(self, latent: Floats) -> None:
        for k, predictor in enumerate(self.periods[-1]):
            predictor.check_scales(self.added(latent, len(self.periods) - 1, k))

    def log_normal_shares(self, log_odds: Floats, covariances: Floats) -> tuple[Floats, Floats]:
        """Takes each share as log-normal, for log odds (row, predictor) plus independent vectors.

        Returns the log medians (row, outcome), and the variance that each vector adds (outcome,
        vector). The means are simulated, and the variances linearised at the average shares.
        """
        from scipy.special import softmax

        assert self.reference is not None
        root = np.linalg.cholesky(covariances.sum(axis=0))
        shifts = np.random.default_rng(0).normal(size=(_SHARE_PAIRS + len(root), len(root)))
        shifts = (
            np.sqrt(len(shifts)) * np.linalg.qr(shifts)[0] @ root.T
        )  # with the exact covariance
        means = np.zeros((len(log_odds), len(self.outcomes)))
        for shift in [*shifts, *-shifts]:
            means += softmax(np.insert(log_odds + shift, self.reference, 0, axis=1), axis=1)
        means /= 2 * len(shifts)
        slopes = (np.eye(len(self.outcomes)) - means.mean(axis=0))[:, self.modelled]
        variances = np.einsum("ki,vij,kj->kv", slopes, covariances, slopes)
        return np.log(means) - variances.sum(axis=1) / 2, variances
