"""The linear predictor of a model: coefficients, effects and priors, from names to the sampler."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from .. import _core
from .._errors import InputError, warn
from .._types import Floats, Integers, Mask, Sparse
from ..data._formula import DesignMatrix
from ..data._ids import listing
from ..results._estimates import Estimates
from ._coefficients import PredictorScale, standardise
from ._effects import BoundEffect
from ._priors import Priors, ScalePrior


def _labelled(draws: Floats, labels: pd.Index) -> Estimates:
    return Estimates._trusted(np.ascontiguousarray(draws), pd.DataFrame(index=labels))


class LinearPredictor:
    """Every row has its own effect, named `own`, beside the `effects` that rows share.

    Where rows are observed only as totals, `totals` counts those. The columns are then left
    unmixed, since one that is constant within totals costs the sampler far less.
    """

    def __init__(
        self,
        design: DesignMatrix,
        sampled: Mask,
        *,
        constant: Floats | None,
        own: str,
        effects: Sequence[BoundEffect],
        scale: PredictorScale,
        priors: Priors,
        default_sd: ScalePrior,
        totals: int | None = None,
    ) -> None:
        from scipy import sparse

        self.scale = scale
        self._names = design.names
        self._effects = effects
        self._effect_names = [own, *(effect.name for effect in effects)]
        self._sd_priors = priors._for_scales(self._effect_names, default_sd)
        chosen = priors._for_coefficients(design.names, design.terms)
        self._coefficients = standardise(
            design.values, sampled, constant, scale, chosen, mixed=totals is None
        )
        parts = [sparse.csr_array(self._coefficients.columns), *(e.design() for e in effects)]
        self.design: Sparse = sparse.hstack(parts, format="csr") if effects else parts[0]
        self._require_proper(sampled, totals or int(sampled.sum()))

    def _require_proper(self, sampled: Mask, observations: int) -> None:
        """A flat prior on an sd needs more levels than the flat coefficients can absorb."""
        if not any(prior.excess_needed for prior in self._sd_priors):
            return
        flat = self._coefficients.columns[sampled] @ self._coefficients.flat_directions

        def require(count: int, what: str, absorbed: int, excess: int, name: str) -> None:
            if excess and count <= absorbed + excess:
                raise InputError(
                    f"There are too few areas for the priors given: a flat prior for {name} needs "
                    f"at least {absorbed + excess + 1} {what} with a direct estimate, and there "
                    f"are {count}. Use a proper prior, such as the default or HalfNormal."
                )

        total = sum(prior.excess_needed for prior in self._sd_priors)
        require(observations, "areas", flat.shape[1], total, "the standard deviations")
        # Only effects with few levels can fall short, alone or together.
        scarce = []
        for effect, prior in zip(self._effects, self._sd_priors[1:], strict=True):
            codes = effect.levels.codes[sampled]
            levels = np.unique(codes)
            if prior.excess_needed and len(levels) <= flat.shape[1] + total:
                scarce.append((effect.name, prior.excess_needed, codes[:, None] == levels))
        for size in range(1, len(scarce) + 1):
            for chosen in combinations(scarce, size):
                names, excesses, indicators = zip(*chosen, strict=True)
                count = int(np.linalg.matrix_rank(np.hstack(indicators).astype(float)))
                joint = int(np.linalg.matrix_rank(np.hstack([flat, *indicators]), rtol=1e-9))
                sds = " and ".join(f"sd({name})" for name in names)
                require(
                    count,
                    f"values of {listing(names)}",
                    flat.shape[1] + count - joint,
                    sum(excesses),
                    sds,
                )

    def for_sampler(
        self, likelihood: _core.Likelihood | None, sites: Integers | slice
    ) -> _core.LatentModel:
        from scipy import sparse

        own, *others = (prior.for_sampler(self.scale.unit) for prior in self._sd_priors)
        return _core.LatentModel(
            likelihood,
            sparse.csc_matrix(self.design[sites]),
            self._coefficients.prior_mean,
            sparse.csc_matrix(self._coefficients.prior_precision),
            own,
            [
                effect.for_sampler(prior)
                for effect, prior in zip(self._effects, others, strict=True)
            ],
        )

    @property
    def latent_count(self) -> int:
        return int(self.design.shape[1]) + len(self._effect_names)

    def _sds(self, latent: Floats) -> Floats:
        return self.scale.unit * latent[..., self.design.shape[1] :]

    def parameter_draws(self, latent: Floats) -> Floats:
        coefficients = self._coefficients.for_user(latent[..., : len(self._names)])
        return np.concatenate([coefficients, self._sds(latent)], axis=-1)

    def parameters(self, latent: Floats) -> Estimates:
        names = [*self._names, *(f"sd({name})" for name in self._effect_names)]
        return _labelled(self.parameter_draws(latent), pd.Index(names, name="parameter"))

    def effects(self, latent: Floats) -> dict[str, Estimates]:
        found, first = {}, len(self._names)
        for effect in self._effects:
            draws = self.scale.unit * latent[..., first : first + len(effect.levels)]
            found[effect.name] = _labelled(draws, effect.levels.labels)
            first += len(effect.levels)
        return found

    def typical(self, latent: Floats) -> tuple[Floats, float]:
        """Each row's posterior mean predictor less its own effect, and that effect's median sd."""
        mean = self.design @ latent[..., : self.design.shape[1]].mean(axis=(0, 1))
        return self.scale.shift + self.scale.unit * mean, float(
            np.median(self._sds(latent)[..., 0])
        )

    def fixed_part(self, latent: Floats) -> tuple[Floats, Floats]:
        """Each row's predictor without any effect, and each effect's variance: posterior means."""
        width = len(self._names)
        mean = self._coefficients.columns @ latent[..., :width].mean(axis=(0, 1))
        variances = np.mean(self._sds(latent) ** 2, axis=(0, 1))
        return self.scale.shift + self.scale.unit * mean, variances

    def refuse_runaway_sds(self, latent: Floats) -> None:
        """For nonlinear links, where an sd of 50 spans every number that a computer can hold."""
        runaway = np.quantile(self._sds(latent), 0.9, axis=(0, 1)) > 50
        if runaway.any():
            names = ", ".join(f"sd({name})" for name in np.array(self._effect_names)[runaway])
            raise InputError(
                f"The data are too weak for the priors given: {names} grew without limit. Use a "
                "proper prior with a light tail, such as the default or HalfNormal."
            )

    def warn_of_pressed_bounds(self, latent: Floats) -> None:
        sds = self._sds(latent)
        for j, (name, prior) in enumerate(zip(self._effect_names, self._sd_priors, strict=True)):
            if np.mean(sds[..., j] > 0.9 * prior.largest_sd) > 0.05:
                warn(
                    f"The posterior of sd({name}) presses on its prior's upper bound of "
                    f"{prior.largest_sd:g}, so the prior is shaping the estimates. Add covariates "
                    "(for totals, size= or the log of a population), or widen Priors(sd=)."
                )
