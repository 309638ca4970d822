"""The linear predictor of a model: coefficients, effects and priors, from names to the sampler."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, Integers, Mask, Sparse, warn
from ..data import DesignMatrix, times_in_place
from ..results import Estimates
from ._coefficients import PredictorScale, standardise
from ._priors import Priors, ScalePrior
from ._propriety import require_proper
from ._rows import Means, Rows
from .effects._bound import BoundEffect


def _labelled(draws: Floats, labels: pd.Index) -> Estimates:
    return Estimates._trusted(draws, pd.DataFrame(index=labels))


class LinearPredictor:
    """Unless `own` is None, every row has its own effect of that name, beside the shared `effects`.

    Where rows are observed only as totals, `totals` counts those. The columns are then left
    unmixed, since one that is constant within totals costs the sampler far less.
    """

    def __init__(
        self,
        design: DesignMatrix,
        sampled: Mask,
        *,
        constant: Floats | None,
        own: str | None,
        effects: Sequence[BoundEffect],
        scale: PredictorScale,
        priors: Priors,
        default_sd: ScalePrior,
        default_own_sd: ScalePrior | None = None,
        totals: int | None = None,
    ) -> None:
        self.scale = scale
        self._names = design.names
        self._effects = effects
        self._first_shared = int(own is not None)
        self._effect_names = [*([] if own is None else [own]), *(effect.name for effect in effects)]
        spreads = np.array([1.0] * self._first_shared + [effect.spread for effect in effects])
        # A draw ends with the hyperparameters: each effect's sd, and perhaps one more.
        kinds = [["sd"]] * self._first_shared + [effect.parameters for effect in effects]
        self._hyperparameter_names = [
            f"{kind}({name})"
            for name, its_kinds in zip(self._effect_names, kinds, strict=True)
            for kind in its_kinds
        ]
        self._sd_places = np.cumsum([0, *map(len, kinds)])[:-1]
        self._sd_units = scale.unit / spreads
        defaults = [default_own_sd or default_sd] * self._first_shared
        defaults += [default_sd.divided_by(effect.spread) for effect in effects]
        given = priors._for_scales(self._effect_names)
        self._sd_priors = [prior or default for prior, default in zip(given, defaults, strict=True)]
        self.width = len(design.names) + sum(effect.size for effect in effects)
        chosen = priors._for_coefficients(design.names, design.terms)
        self._coefficients = standardise(
            design.values, sampled, constant, scale, chosen, mixed=totals is None
        )
        self._require_proper(sampled, totals or int(sampled.sum()))

    @property
    def columns(self) -> Floats:
        """The sampler's design of the coefficients."""
        return self._coefficients.columns

    @cached_property
    def design(self) -> Sparse:
        from scipy import sparse

        parts = [sparse.csr_array(self.columns), *(effect.design() for effect in self._effects)]
        return sparse.hstack(parts, format="csr") if self._effects else parts[0]

    @property
    def rows(self) -> Rows:
        return Rows(self.columns, self._effects)

    def means(self, link: str) -> Means:
        """Of its own rows."""
        return Means(self.rows, link, self.scale.unit, np.full(len(self.columns), self.scale.shift))

    def columns_of(self, values: Floats) -> tuple[Floats, Floats]:
        """The sampler's design for more of the user's rows, written over them; and the shifts."""
        transform, offset = self._coefficients.transform, self._coefficients.offset
        shift = values @ offset
        return times_in_place(values, transform / self.scale.unit), shift

    def moved_by(self, direction: Floats) -> list[str]:
        """The user's coefficients that a direction among the sampler's changes."""
        transform = self._coefficients.transform
        change = np.abs(transform @ direction) / np.linalg.norm(transform, axis=1)
        return [
            name
            for name, size in zip(self._names, change, strict=True)
            if size > 0.05 * change.max()
        ]

    def is_flat_along(self, direction: Floats) -> bool:
        precision = self._coefficients.prior_precision
        return bool(direction @ precision @ direction < 1e-8 * direction @ direction)

    def is_proper_with(self, sampled: Mask) -> bool:
        """Whether the flat priors would leave a posterior if only those rows had data."""
        try:
            self._require_proper(sampled, int(sampled.sum()))
        except InputError:
            return False
        flat = self._flat_columns(sampled)
        return flat.size == 0 or np.linalg.matrix_rank(flat, rtol=1e-7) == flat.shape[1]

    def _flat_columns(self, sampled: Mask) -> Floats:
        return self.columns[sampled] @ self._coefficients.flat_directions

    def _require_proper(self, sampled: Mask, observations: int) -> None:
        if excess := sum(prior.excess_needed for prior in self._sd_priors):
            shared = zip(self._effects, self._sd_priors[self._first_shared :], strict=True)
            require_proper(self._flat_columns(sampled), sampled, observations, excess, shared)

    def _scale_prior(self, position: int) -> _core.ScalePrior:
        return self._sd_priors[position].for_sampler(self._sd_units[position])

    @property
    def has_own(self) -> bool:
        return self._first_shared == 1

    def own_prior(self) -> _core.ScalePrior:
        return self._scale_prior(0)

    @property
    def coefficient_prior(self) -> tuple[Floats, Floats]:
        """Its mean and precision."""
        return self._coefficients.prior_mean, self._coefficients.prior_precision

    def effect_priors(self) -> list[_core.Effect]:
        return [
            effect.for_sampler(self._scale_prior(position))
            for position, effect in enumerate(self._effects, self._first_shared)
        ]

    def prior(self, *further: _core.Effect) -> _core.Prior:
        from scipy import sparse

        mean, precision = self.coefficient_prior
        return _core.Prior(mean, sparse.csc_matrix(precision), [*self.effect_priors(), *further])

    def start(self) -> Floats:
        """The prior's mean of the coefficients and effects."""
        return np.pad(self._coefficients.prior_mean, (0, self.width - len(self._names)))

    def for_sampler(
        self, likelihood: _core.Likelihood | None, sites: Integers | slice
    ) -> _core.LatentModel:
        own = self.own_prior() if self.has_own else None
        return _core.LatentModel(self.prior(), likelihood, self.design[sites], own)

    @property
    def latent_count(self) -> int:
        return self.width + len(self._hyperparameter_names)

    @property
    def sd_columns(self) -> Integers:
        columns: Integers = self.width + self._sd_places
        return columns

    def sampler_sds(self, latent: Floats) -> Floats:
        """Of each effect, the own one first, in the sampler's units."""
        return latent[..., self.sd_columns]

    def _sds(self, latent: Floats) -> Floats:
        sds: Floats = self._sd_units * self.sampler_sds(latent)
        return sds

    def parameter_draws(self, latent: Floats) -> Floats:
        hyperparameters = latent[..., self.width :].copy()
        hyperparameters[..., self._sd_places] *= self._sd_units
        coefficients = self._coefficients.for_user(latent[..., : len(self._names)])
        return np.concatenate([coefficients, hyperparameters], axis=-1)

    @property
    def parameter_names(self) -> pd.Index:
        return pd.Index([*self._names, *self._hyperparameter_names], name="parameter")

    def parameters(self, latent: Floats) -> Estimates:
        return _labelled(self.parameter_draws(latent), self.parameter_names)

    def effects(self, latent: Floats) -> dict[str, Estimates]:
        found = {}
        for start, effect in zip(self.rows.starts, self._effects, strict=False):
            draws = effect.of_levels(latent[..., start:])
            if self.scale.unit != effect.spread:  # or else a view will do, and they can be many
                draws = self.scale.unit / effect.spread * draws
            # The independent part is then the rows' own effect, which is never stored.
            is_part = effect.basis is not None and "share" in effect.parameters
            name = f"smooth part of {effect.name}" if is_part else effect.name
            found[name] = _labelled(draws, effect.levels.labels)
        return found

    def own_part(self, latent: Floats) -> tuple[Floats, Floats]:
        """What each row has alone, for a draw per row of `latent`, in the sampler's units.

        Returns how much of it the shared unknowns hold, and its variance. An effect that replaces
        the rows' own leaves them its independent part, or else what the other rows cannot predict.
        """
        parameters = latent[:, self.width : self.width + 2]
        if self.has_own:
            return np.zeros((len(latent), 1)), parameters[:, :1] ** 2
        effect, unknowns = self._effects[0], latent[:, len(self._names) :]
        if effect.basis is not None:
            return np.zeros((len(latent), 1)), parameters[:, :1] ** 2 * (1 - parameters[:, 1:])
        mean, variance = effect.conditionals(unknowns, parameters)
        codes = effect.levels.codes
        return (effect.of_levels(unknowns) - mean)[:, codes], variance[:, codes]

    def leave_out(self, draw: Floats, k: int) -> Floats:
        """Sets each level of shared effect `k` to what the others predict; returns its variance."""
        effect, start = self._effects[k], self.rows.starts[k]
        parameters = draw[self.sd_columns[self._first_shared + k] :][: len(effect.parameters)]
        mean, variance = effect.conditionals(draw[None, start:], parameters[None])
        draw[start : start + len(effect.levels)] = mean[0]
        variances: Floats = self.scale.unit**2 * variance[0]
        return variances

    def typical(self, latent: Floats) -> tuple[Floats, Floats]:
        """Each row's posterior mean predictor less its own effect, and that effect's median sd."""
        draw = np.append(
            latent[..., : self.width].mean(axis=(0, 1)),
            np.median(latent[..., self.width :], (0, 1)),
        )
        held, variance = self.own_part(draw[None])
        mean = self.design @ draw[: self.width] - held[0]
        return self.scale.shift + self.scale.unit * mean, self.scale.unit * np.sqrt(variance[0])

    def fixed_part(self, latent: Floats) -> tuple[Floats, Floats]:
        """Each row's predictor without its independent effects, and the variance of each of those.

        Both are posterior means. A structured effect enters the first as its log mean factor.
        """
        mean = self.columns @ latent[..., : len(self._names)].mean(axis=(0, 1))
        for start, effect in zip(self.rows.starts, self._effects, strict=False):
            if effect.structure is not None:
                draws = effect.of_levels(latent[..., start:])
                mean += (draws.mean(axis=(0, 1)) + draws.var(axis=(0, 1)) / 2)[effect.levels.codes]
        is_independent = [True] * self._first_shared + [e.structure is None for e in self._effects]
        variances = np.mean(self._sds(latent) ** 2, axis=(0, 1))[is_independent]
        return self.scale.shift + self.scale.unit * mean, variances

    def refuse_runaway_sds(self, latent: Floats) -> None:
        """For nonlinear links, where an sd of 50 spans every number that a computer can hold."""
        runaway = np.quantile(self.sampler_sds(latent), 0.9, axis=(0, 1)) > 50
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
