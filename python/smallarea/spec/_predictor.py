"""The linear predictor of a model: coefficients, effects and priors, from names to the sampler."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, Integers, Mask, Sparse, option, warn
from ..data import DesignMatrix, listing, times_in_place
from ._coefficients import PredictorScale, require_shrinkable, standardise
from ._complexity import PC
from ._effects import BoundEffect
from ._family import UNIT, UNIT_SD, Family, Link
from ._priors import (
    BOUNDED_SD,
    Flat,
    HalfNormal,
    Parameter,
    Priors,
    ScalePrior,
    Uniform,
    priors_option,
)
from ._rows import Means, Rows
from ._specification import COEFFICIENTS, Layout
from ._student import Mixture, StudentTails


def _require_more_than(
    needed: int, count: int, what: str, sds: str, proper: str = "HalfNormal"
) -> None:
    if count <= needed:
        raise InputError(
            f"There are too few areas for the priors given: a flat prior for {sds} needs at least "
            f"{needed + 1} {what} with data, and there are {count}. Use a proper prior, such as "
            f"the default or {proper}."
        )


def _require_proper(
    flat: Floats,
    sampled: Mask,
    observations: int,
    excess: int,
    shared: Iterable[tuple[BoundEffect, ScalePrior]],
) -> None:
    """A flat prior on an sd needs more levels than the flat coefficients can absorb.

    `flat` is those coefficients' design in the `sampled` rows. `excess` is what all the sds need
    together: those of the `shared` effects, and that of the area effect.
    """
    width = flat.shape[1]
    _require_more_than(width + excess, observations, "areas", "the standard deviations")
    # Only effects with few levels can fall short, alone or together.
    scarce = []
    for effect, prior in shared:
        if prior.excess_needed and effect.is_mixed:
            raise InputError(
                f"The data may say too little about sd({effect.name}) for a flat prior to leave a "
                "posterior. Use a proper prior, such as the default or HalfNormal."
            )
        codes = effect.levels.codes[sampled]
        levels = np.unique(codes)
        if prior.excess_needed and len(levels) <= width + excess:
            scarce.append((effect.name, prior.excess_needed, codes[:, None] == levels))
    for size in range(1, len(scarce) + 1):
        for chosen in combinations(scarce, size):
            names, excesses, indicators = zip(*chosen, strict=True)
            count = int(np.linalg.matrix_rank(np.hstack(indicators).astype(float)))
            joint = int(np.linalg.matrix_rank(np.hstack([flat, *indicators]), rtol=1e-9))
            absorbed = width + count - joint
            sds = " and ".join(f"sd({name})" for name in names)
            _require_more_than(absorbed + sum(excesses), count, f"values of {listing(names)}", sds)


class LinearPredictor:
    """Coefficients and shared `effects`, and perhaps an `area_effect` of that name in every row.

    With `student`, that effect is a t, whose scale is its ``sd``. An `area_sd_shape` above one
    makes that sd's default prior vanish at zero. A `family` with a dispersion adds the
    parameter ``sd(unit)``. Where rows are observed only as totals, `totals` counts those. The
    columns are then left unmixed, since one that is constant within totals costs the sampler far
    less. An sd whose prior has no upper bound gets `largest_sd`, in the sampler's units.
    """

    def __init__(
        self,
        design: DesignMatrix,
        sampled: Mask,
        *,
        link: Link,
        constant: Floats | None,
        effects: Sequence[BoundEffect],
        scale: PredictorScale,
        priors: Priors,
        area_effect: str | None = None,
        student: bool = False,
        area_sd_shape: float = 1,
        family: Family | None = None,
        totals: int | None = None,
        largest_sd: float = np.inf,
    ) -> None:
        self.link, self.scale, self.area_effect = link, scale, area_effect
        self._tails = StudentTails.of(str(area_effect), link) if student else None
        effects = [each.beside(design, sampled, effects, scale.slope_sd) for each in effects]
        self._names, self._effects = design.names, effects
        self._source, self._sampled, self._family = design.emptied(), sampled, family
        for effect in effects:
            effect.require_periods(sampled)
        self.hyperparameters = self._hyperparameters(priors, area_sd_shape)
        for name, prior in self.scale_priors.items():
            parameter = self.hyperparameters[name]
            bounded = prior.bounded(largest_sd * parameter.unit)
            self.hyperparameters[name] = replace(parameter, prior=bounded)
        unknowns = {COEFFICIENTS: len(design.names)}
        unknowns |= {f"effect({effect.name})": effect.size for effect in effects}
        self.width = sum(unknowns.values())
        self.layout = Layout(unknowns | dict.fromkeys(self.hyperparameters, 1))
        chosen = priors._for_coefficients(design.names, design.terms)
        if priors._horseshoes:
            require_shrinkable(design, sampled, priors, constant)
        self._coefficients = standardise(
            design.values, sampled, constant, scale, chosen, mixed=totals is None
        )
        self._horseshoe: tuple[float, float] | None = None  # its global scale, and its slab
        for horseshoe in priors._horseshoes:
            count = int(self._coefficients.shrunk.sum())
            self._horseshoe = horseshoe._global_scale(count, int(sampled.sum())), horseshoe.slab
        if totals is not None:
            self.refuse_horseshoe("block models")
        self._priors, self._observed = priors, (sampled, totals or int(sampled.sum()))
        self._require_proper(*self._observed)

    def under_covariance_prior(self, excess: int) -> LinearPredictor:
        """The same without a prior for the area effect's sd, which keeps only its default bound.

        The covariance's prior needs more degrees of freedom than `excess`, if that is not zero.
        """
        name, other = f"sd({self.area_effect})", copy(self)
        for given in (self._priors.sd, self._priors.variance):
            if given and not (
                isinstance(given, Mapping) and given.keys().isdisjoint({name, self.area_effect})
            ):
                raise InputError(
                    f"{priors_option('covariance')} is the prior of {name} too.",
                    remedy=f"Let {priors_option('sd')} or {priors_option('variance')} name only "
                    "the other effects.",
                )
        if excess:
            sampled, observations = self._observed
            excess += sum(prior.excess_needed for prior in self.scale_priors.values())
            needed = self._flat_columns(sampled).shape[1] + excess
            what = "areas or groups"
            _require_more_than(needed, observations, what, "the covariance", "InverseWishart")
        flat = ScalePrior(Flat(), bound=self.scale_priors[name].largest_sd)
        other.hyperparameters = self.hyperparameters | {
            name: replace(self.hyperparameters[name], prior=flat)
        }
        return other

    def _hyperparameters(self, priors: Priors, area_sd_shape: float) -> dict[str, Parameter]:
        """Those of the likelihood, of the area effect and of each shared effect, in that order."""
        unit, is_linear = self.scale.unit, self.link.is_identity
        default = ScalePrior(HalfNormal(unit)) if is_linear else BOUNDED_SD
        found, owners = [], []
        if self._family is not None and self._family.has_dispersion:
            of_units = default if is_linear else self._family.dispersion_prior
            found.append(Parameter(UNIT_SD, of_units, unit))
            owners.append(UNIT)
        if self.area_effect is not None:
            shaped = replace(default, shape=area_sd_shape)
            found.append(Parameter(f"sd({self.area_effect})", shaped, unit))
            owners.append(self.area_effect)
        if self._tails is not None:
            found.append(self._tails.degrees)
        for effect in self._effects:
            # Where rows share their area's effect, it is the first of the shared ones.
            is_areas = self.area_effect is None and effect is self._effects[0]
            prior = replace(
                default.divided_by(effect.spread), shape=area_sd_shape if is_areas else 1
            )
            scale = prior, unit / effect.spread
            for name, uniform in effect.parameters.items():
                found.append(Parameter(name, uniform) if uniform else Parameter(name, *scale))
            owners.append(effect.name)
        if repeated := [name for name in owners if owners.count(name) > 1]:
            raise InputError(f"Two effects are both named {repeated[0]!r}. Rename a column.")
        scales = [each.name for each in found if isinstance(each.prior, ScalePrior)]
        given = priors._for_scales(owners, [name for name in scales if not name.startswith("sd(")])
        defaults = {each.name: each.prior for each in found}
        for name, prior in given.items():
            usual = defaults[name]
            # An exponential tail would leave the exponential of an effect without a mean.
            if isinstance(prior.distribution, PC) and self.link.name != "logit":
                assert isinstance(usual, ScalePrior)
                given[name] = prior.bounded(usual.largest_sd)
        uniforms = {name: prior for name, prior in defaults.items() if isinstance(prior, Uniform)}
        chosen = defaults | given | priors._for_uniforms(uniforms)
        return {each.name: replace(each, prior=chosen[each.name]) for each in found}

    @property
    def scale_priors(self) -> dict[str, ScalePrior]:
        """The priors of the parameters that are standard deviations."""
        priors = {name: each.prior for name, each in self.hyperparameters.items()}
        return {name: prior for name, prior in priors.items() if isinstance(prior, ScalePrior)}

    @property
    def columns(self) -> Floats:
        """The sampler's design of the coefficients."""
        return self._coefficients.columns

    @property
    def sources(self) -> Sequence[str]:
        """The columns of the user's table that the formula reads."""
        return self._source.sources

    def observed_design(self) -> DesignMatrix:
        """The user's design in the rows with data, recovered from the sampler's."""
        undoing = np.linalg.inv(self._coefficients.transform / self.scale.unit)
        return replace(self._source, values=self.columns[self._sampled] @ undoing)

    @cached_property
    def design(self) -> Sparse:
        from scipy import sparse

        parts = [sparse.csr_array(self.columns), *(effect.design() for effect in self._effects)]
        return sparse.hstack(parts, format="csr") if self._effects else parts[0]

    @property
    def rows(self) -> Rows:
        return Rows(self.columns, self._effects)

    @property
    def means(self) -> Means:
        """The mean outcomes of the rows that it was made for."""
        shift = np.full(len(self.columns), self.scale.shift)
        return Means(self.rows, self.link, self.scale.unit, shift)

    @property
    def averaged_sds(self) -> tuple[int, ...]:
        """Where a draw has the sds of the effects that predictions average over."""
        averaged = [each for each in self._effects if each.sample_only == "average"]
        return tuple(self.layout.position(f"sd({each.name})") for each in averaged)

    @property
    def predicted_means(self) -> Means:
        """The `means` of the same rows in the population, which lacks the sample's own effects."""
        rows = Rows(self.columns, [effect.as_predicted() for effect in self._effects])
        return replace(self.means, rows=rows, averaged_sds=self.averaged_sds)

    def columns_of(self, values: Floats) -> tuple[Floats, Floats]:
        """The sampler's design for more of the user's rows, written over them; and the shifts."""
        transform, offset = self._coefficients.transform, self._coefficients.offset
        shift = values @ offset
        return times_in_place(values, transform / self.scale.unit), shift

    @property
    def coefficient_map(self) -> tuple[pd.Series, Floats]:
        """The named offsets and the matrix that take the sampler's coefficients to the user's."""
        return pd.Series(self._coefficients.offset, self._names), self._coefficients.transform

    def moved_by(self, direction: Floats) -> list[str]:
        """The user's coefficients that a direction among the sampler's changes."""
        transform = self._coefficients.transform
        change = np.abs(transform @ direction) / np.linalg.norm(transform, axis=1)
        return [
            name
            for name, size in zip(self._names, change, strict=True)
            if size > 0.05 * change.max()
        ]

    def refuse_horseshoe(self, models: str) -> None:
        if self._horseshoe is not None:
            raise InputError(
                f"A Horseshoe is not available for {models}. Use the default priors or Normal, "
                "with fewer covariates."
            )

    @property
    def has_flat_prior(self) -> bool:
        return self._coefficients.flat_directions.size > 0

    def is_flat_along(self, direction: Floats) -> bool:
        precision = self._coefficients.prior_precision + np.diag(self._coefficients.shrunk)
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
        priors = self.scale_priors
        if excess := sum(prior.excess_needed for prior in priors.values()):
            shared = [(effect, priors[f"sd({effect.name})"]) for effect in self._effects]
            _require_proper(self._flat_columns(sampled), sampled, observations, excess, shared)

    @property
    def coefficient_prior(self) -> tuple[Floats, Floats]:
        """The mean and the precision of the coefficients' prior, apart from a horseshoe."""
        return self._coefficients.prior_mean, self._coefficients.prior_precision

    def _for_sampler(self, effect: BoundEffect) -> _core.Effect:
        return effect.for_sampler([self.hyperparameters[name] for name in effect.parameters])

    def effect_priors(self) -> list[_core.Effect]:
        return [self._for_sampler(effect) for effect in self._effects]

    def prior(self, shift: Floats | float = 0, further: Sequence[_core.Effect] = ()) -> _core.Prior:
        """The core's prior, with the coefficients' mean moved by `shift`, and `further` effects."""
        from scipy import sparse

        mean, precision = self.coefficient_prior
        normal = mean + shift, sparse.csc_matrix(precision), [*self.effect_priors(), *further]
        if self._horseshoe is None:
            return _core.Prior(*normal)
        shrunk = np.flatnonzero(self._coefficients.shrunk)
        return _core.Prior(*normal, _core.Horseshoe(shrunk, *self._horseshoe))

    def start(self) -> Floats:
        """The prior's mean of the coefficients and effects."""
        return np.pad(self._coefficients.prior_mean, (0, self.width - len(self._names)))

    def by_area(
        self, likelihood: _core.Likelihood | None, rows: Integers | slice
    ) -> _core.LatentModel:
        """The core's model of those rows, each of which has a predictor of its own."""
        area_effect = None
        if self.area_effect is not None:
            sd = self.hyperparameters[f"sd({self.area_effect})"]
            tails = None if self._tails is None else self._tails.for_sampler()
            area_effect = _core.AreaEffect(sd.for_sampler(), tails=tails)
        return _core.LatentModel(self.prior(), likelihood, self.design[rows], area_effect)

    def sd_of(self, latent: Floats, owner: str) -> Floats:
        """The draws of that effect's sd, in the sampler's units."""
        return latent[..., self.layout.position(f"sd({owner})")]

    def unknowns_of(self, latent: Floats, effect: BoundEffect) -> Floats:
        return latent[..., self.layout[f"effect({effect.name})"]]

    def parameters(self, latent: Floats) -> dict[str, Floats]:
        coefficients = self._coefficients.for_user(latent[..., self.layout[COEFFICIENTS]])
        found = dict(zip(self._names, np.moveaxis(coefficients, -1, 0), strict=True))
        for name, parameter in self.hyperparameters.items():
            found[name] = parameter.for_user(latent[..., self.layout.position(name)])
        if self._family is not None and self._family.correlation is not None:
            found[f"icc({UNIT})"] = self._family.correlation(found[UNIT_SD])
        return found

    def effects(self, latent: Floats) -> dict[str, tuple[Floats, pd.Index]]:
        unit, parameters = self.scale.unit, self.parameters(latent)
        each = (e.reported(self.unknowns_of(latent, e), unit, parameters) for e in self._effects)
        return {name: (draws, labels) for name, draws, labels in each}

    def _conditionals(self, latent: Floats, effect: BoundEffect) -> tuple[Floats, Floats]:
        """Each level's mean and variance given the effect's other unknowns. Rows are draws."""
        parameters = latent[:, [self.layout.position(name) for name in effect.parameters]]
        mean, variance = self._for_sampler(effect).conditionals(
            self.unknowns_of(latent, effect).T, parameters.T, len(effect.levels)
        )
        return mean.T, variance.T

    def area_part(self, latent: Floats) -> tuple[Floats, Floats]:
        """What each row has alone, for a draw per row of `latent`, in the sampler's units.

        Returns how much of it the shared unknowns hold, and its variance. An effect that replaces
        the area effect leaves a row its independent part, or what the other rows cannot predict.
        """
        none = np.zeros((len(latent), 1))
        if self.area_effect is not None:
            return none, self.sd_of(latent, self.area_effect)[:, None] ** 2
        effect = self._effects[0]
        if effect.is_smooth_part:
            share = latent[:, self.layout[f"share({effect.name})"]]
            return none, self.sd_of(latent, effect.name)[:, None] ** 2 * (1 - share)
        (mean, variance), codes = self._conditionals(latent, effect), effect.levels.codes
        held = effect.of_levels(self.unknowns_of(latent, effect)) - mean
        return held[:, codes], variance[:, codes]

    def area_mixture(self, latent: Floats) -> Mixture | None:
        """Describes Student effects in the user's units, with a column per row of `latent`."""
        if self._tails is None:
            return None
        sd, degrees = self.sd_of(latent, str(self.area_effect)), self._tails.degrees
        drawn = degrees.for_user(latent[:, self.layout.position(degrees.name)])
        return self._tails.mixture(self.scale.unit * sd, drawn)

    def leave_out(self, draw: Floats, effect: BoundEffect) -> Floats:
        """Sets each of the effect's levels to what the others predict, and returns its variance."""
        mean, variance = self._conditionals(draw[None], effect)
        self.unknowns_of(draw, effect)[: len(effect.levels)] = mean[0]
        variances: Floats = self.scale.unit**2 * variance[0]
        return variances

    def typical_draw(self, latent: Floats) -> Floats:
        """The posterior means of the coefficients and effects, and the parameters' medians."""
        return np.append(
            latent[..., : self.width].mean(axis=(0, 1)),
            np.median(latent[..., self.width :], (0, 1)),
        )

    def typical(self, latent: Floats) -> tuple[Floats, Floats]:
        """Each row's posterior mean predictor less its area effect, and that effect's median sd."""
        draw = self.typical_draw(latent)
        held, variance = self.area_part(draw[None])
        mean = self.design @ draw[: self.width] - held[0]
        return self.scale.shift + self.scale.unit * mean, self.scale.unit * np.sqrt(variance[0])

    def fixed_part(self, latent: Floats) -> tuple[Floats, Floats]:
        """Each row's predictor without its independent effects, and the variance of each of those.

        Both are posterior means. A structured effect enters the first as its log mean factor.
        """
        mean = self.columns @ latent[..., self.layout[COEFFICIENTS]].mean(axis=(0, 1))
        independent = [] if self.area_effect is None else [self.area_effect]
        for effect in self._effects:
            if effect.structure is None:
                independent.append(effect.name)
            else:
                centre, variance = effect.moments(self.unknowns_of(latent, effect))
                mean += centre + variance / 2
        parameters = self.parameters(latent)
        variances = np.array([np.mean(parameters[f"sd({name})"] ** 2) for name in independent])
        return self.scale.shift + self.scale.unit * mean, variances

    def check_scales(self, latent: Floats) -> None:
        parameters, priors = self.parameters(latent), self.scale_priors
        # Under a nonlinear link, an sd of 50 spans every number that a computer can hold.
        runaway = [name for name in priors if np.quantile(latent[..., self.layout[name]], 0.9) > 50]
        if runaway and not self.link.is_identity:
            raise InputError(
                f"The data are too weak for the priors given: {', '.join(runaway)} grew without "
                "limit. Use a proper prior with a light tail, such as the default or HalfNormal."
            )
        for name, prior in priors.items():
            if np.mean(parameters[name] > 0.9 * prior.largest_sd) > 0.05:
                warn(
                    f"The posterior of {name} presses on its prior's upper bound of "
                    f"{prior.largest_sd:g}, so the prior is shaping the estimates. Add covariates "
                    f"(for totals, {option('size')} or the log of a population), or widen "
                    f"{priors_option('sd')}."
                )
