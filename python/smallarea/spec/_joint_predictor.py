"""The linear predictors of several outcomes and periods, whose own effects are correlated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, Integers, Sparse
from ..results import Estimates
from ._coefficients import PredictorScale
from ._predictor import LinearPredictor

_SHARE_PAIRS = 32


def log_odds_scale(scale: PredictorScale, reference: PredictorScale) -> PredictorScale:
    return replace(scale, centre=scale.centre - reference.centre)


@dataclass(frozen=True)
class JointPredictor:
    """A later period's effects, its own included, are the changes that it adds to the earlier ones.

    A draw holds each period's own sds and correlations; each predictor's coefficients; each one's
    effects; and those effects' parameters. What is reported is of the last period.
    """

    periods: Sequence[Sequence[LinearPredictor]]  # of every outcome but the reference
    outcomes: Sequence[str]
    reference: int | None  # if the outcomes add up, the one that the others are log odds against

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

    @property
    def _all(self) -> list[LinearPredictor]:
        return [predictor for period in self.periods for predictor in period]

    @property
    def _per_period(self) -> int:
        return len(self.modelled) * (len(self.modelled) + 1) // 2

    @cached_property
    def _starts(self) -> Integers:
        """Of each predictor's coefficients, effects and their parameters; then the draw's end."""
        sizes = [len(self.periods) * self._per_period]
        sizes += [each.columns.shape[1] for each in self._all]
        sizes += [each.width - each.columns.shape[1] for each in self._all]
        return np.cumsum([*sizes, *(each.latent_count - each.width - 1 for each in self._all)])

    @property
    def latent_count(self) -> int:
        return int(self._starts[-1])

    def _span(self, part: int, period: int, k: int) -> slice:
        place = (part * len(self.periods) + period) * len(self.modelled) + k
        return slice(*self._starts[place : place + 2])

    def _design(self, period: int, k: int) -> Sparse:
        from scipy import sparse

        width = self._starts[2 * len(self._all)]
        placing = sparse.eye_array(width, format="csr")
        design = (
            sparse.csr_array(self.periods[period][k].columns) @ placing[self._span(0, period, k)]
        )
        for earlier in range(period + 1):
            design += (
                self.periods[earlier][k].rows.of_effects() @ placing[self._span(1, earlier, k)]
            )
        return design

    def for_sampler(self, response: _core.Response) -> _core.OutcomeModel:
        from scipy import sparse

        flat = self._starts[0]
        means, precisions = zip(*(each.coefficient_prior for each in self._all), strict=True)
        prior = _core.Prior(
            np.concatenate([np.zeros(flat), *means]),
            sparse.block_diag([sparse.csr_array((flat, flat)), *map(sparse.csr_array, precisions)]),
            [effect for each in self._all for effect in each.effect_priors()],
        )
        count = len(self.modelled)
        return _core.OutcomeModel(
            prior,
            [self._design(*divmod(place, count)) for place in range(len(self._all))],
            _core.OutcomeCovariance(count, [each.own_prior() for each in self._all]),
            response if self.reference is None else _core.Response.shares,
        )

    def _added_covariance(self, latent: Floats, period: int) -> Floats:
        count, first = len(self.modelled), period * self._per_period
        sds, (rows, columns) = latent[..., first : first + count], np.tril_indices(count, -1)
        matrix = np.ones((*latent.shape[:-1], count, count))
        matrix[..., rows, columns] = latent[..., first + count : first + self._per_period]
        matrix[..., columns, rows] = matrix[..., rows, columns]
        covariance: Floats = matrix * sds[..., None] * sds[..., None, :]
        return covariance

    def own_covariance(self, latent: Floats) -> Floats:
        """In the sampler's units."""
        total: Floats = np.sum(
            [self._added_covariance(latent, t) for t in range(len(self.periods))], axis=0
        )
        return total

    def added(self, latent: Floats, period: int, k: int) -> Floats:
        """The draws of one predictor, as if it stood alone."""
        coefficients, effects, parameters = (
            latent[..., self._span(part, period, k)] for part in range(3)
        )
        own_sd = latent[..., period * self._per_period + k, None]
        return np.concatenate([coefficients, effects, own_sd, parameters], axis=-1)

    def current(self, latent: Floats, k: int) -> Floats:
        """The same for the last period, with the effects and variances of all periods added up."""
        predictor, total = self.periods[-1][k], self.added(latent, len(self.periods) - 1, k)
        effects, sds = slice(predictor.columns.shape[1], predictor.width), predictor.sd_columns
        for period in range(len(self.periods) - 1):
            earlier = self.added(latent, period, k)
            total[..., effects] += latent[..., self._span(1, period, k)]
            total[..., sds] = np.hypot(
                total[..., sds], self.periods[period][k].sampler_sds(earlier)
            )
        return total

    def label(self, k: int, name: str) -> str:
        return name if len(self.outcomes) == 1 else f"{self.outcomes[self.modelled[k]]}: {name}"

    def _named_parameters(self, latent: Floats) -> dict[str, Floats]:
        found, last = {}, len(self.periods) - 1
        for k, predictor in enumerate(self.periods[-1]):
            names, width = predictor.parameter_names, predictor.columns.shape[1]
            current = predictor.parameter_draws(self.current(latent, k))
            added = predictor.parameter_draws(self.added(latent, last, k))
            for j, name in enumerate(names):
                if j < width or not last or name.startswith("sd("):
                    found[self.label(k, name)] = current[..., j]
            for j, name in enumerate(names[width:] if last else [], width):
                found[self.label(k, name.replace("(", "(change in ", 1))] = added[..., j]
        covariances = {"": self.own_covariance(latent)}
        if last:
            covariances["change in "] = self._added_covariance(latent, last)
        for prefix, covariance in covariances.items():
            for i, j in combinations(range(len(self.modelled)), 2):
                pair = ", ".join(self.outcomes[self.modelled[k]] for k in (i, j))
                sds = np.sqrt(covariance[..., i, i] * covariance[..., j, j])
                found[f"corr({prefix}{pair})"] = covariance[..., i, j] / sds
        return found

    def parameter_draws(self, latent: Floats) -> Floats:
        return np.stack(list(self._named_parameters(latent).values()), axis=-1)

    def parameters(self, latent: Floats) -> Estimates:
        names = pd.Index(list(self._named_parameters(latent[:1, :1])), name="parameter")
        return Estimates._trusted(self.parameter_draws(latent), pd.DataFrame(index=names))

    def effects(self, latent: Floats) -> dict[str, Estimates]:
        return {
            self.label(k, name): effect
            for k, predictor in enumerate(self.periods[-1])
            for name, effect in predictor.effects(self.current(latent, k)).items()
        }

    def check_sds(self, latent: Floats, *, is_linear: bool) -> None:
        for k, predictor in enumerate(self.periods[-1]):
            added = self.added(latent, len(self.periods) - 1, k)
            if not is_linear:
                predictor.refuse_runaway_sds(added)
            predictor.warn_of_pressed_bounds(added)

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
