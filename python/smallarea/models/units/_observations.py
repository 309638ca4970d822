"""The likelihood of a sample: of estimating functions, with scaled weights, or unweighted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ... import _core
from ...common import Floats, Integers, Mask
from ...data import DesignMatrix, Grouping, as_rows, chunks, times_in_place
from ...inference import interruptibly
from ...spec import (
    COEFFICIENTS,
    UNIT,
    UNIT_SD,
    Approximated,
    BoundEffect,
    Draws,
    Layout,
    LinearPredictor,
    Observations,
    Priors,
    Rows,
    ScalePrior,
    UnitObservations,
    constant_combination,
)
from ...survey import SampleFacts
from .._checks import separation
from ._covariance import Scores, overall_covariance
from ._functions import Functions, independent_basis, standardised_functions
from ._sample import Units
from ._shared_errors import common_mean

_LEAST_MEAN = 1e-100  # keeps a variance positive where a fitted mean reaches its link's end
_GRID = 200  # cells, from which the dispersion is drawn
_REACH = 6  # standard errors that the grid covers on each side


@dataclass(frozen=True)
class Sample:
    """The sampled units and their predictor, whose first effect is the area's."""

    units: Units
    predictor: LinearPredictor

    @classmethod
    def of(
        cls,
        units: Units,
        matrix: DesignMatrix,
        effects: list[BoundEffect],
        priors: Priors,
        area_sd_shape: float,
        largest_sd: float,
    ) -> Sample:
        if units.answers is not None:
            return cls(units, units.answers.predictor(matrix, units.outcome, effects, priors))
        link, everyone = units.family.link, np.ones(len(units.rows), dtype=bool)
        constant = constant_combination(matrix.values)
        predictor = LinearPredictor(
            matrix,
            everyone,
            constant=constant,
            link=link,
            effects=effects,
            scale=units.predictor_scale(has_constant=constant is not None),
            priors=priors,
            family=units.family,
            area_sd_shape=area_sd_shape,
            largest_sd=largest_sd,
        )
        if units.family.is_discrete and predictor.has_flat_prior:
            separation(
                predictor, predictor.columns, units.outcome, units.amount, everyone * 1.0, "unit"
            )
        return cls(units, predictor)

    @property
    def areas(self) -> Grouping:
        return self.predictor.rows.effects[0].levels

    @property
    def outcome(self) -> Floats:
        """The outcomes in the sampler's units."""
        return (self.units.outcome - self.predictor.scale.shift) / self.predictor.scale.unit

    def facts(self, observed: Units | None = None) -> dict[str, SampleFacts]:
        """What the sample shows of the outcome, or of each category by its name.

        The weights and amounts are those that were `observed`, if the model has changed them.
        """
        rows, observed = self.predictor.rows, observed or self.units
        psu = observed.design._clusters(observed.rows)[0]
        effects = [
            steps.codes
            for effect in rows.effects[1:]
            if effect.name != UNIT and (steps := effect.steps) is not None
        ]
        return {
            name: SampleFacts.of_respondents(
                units.outcome * observed.amount,
                observed.weight,
                self.areas.codes,
                psu=psu,
                amount=observed.amount,
                covariates=rows.columns,
                effects=effects,
                left_out=units.missing,
            )
            for name, units in self.units.indicators().items()
        }

    def independent(self, *, weighted: bool) -> UnitObservations:
        units = self.units
        power = units.scaled_weight(self.areas) if weighted else None
        return UnitObservations(self.predictor, units.family, units.outcome, units.amount, power)

    def pilot(self, *, weighted: bool) -> Floats:
        """Finds a typical draw of the `independent` posterior, without sampling."""
        draw: Floats = interruptibly(self.independent(weighted=weighted).approximate).core.typical
        return draw

    def dispersion(self, draw: Floats) -> float:
        return float(self.predictor.sd_of(draw, UNIT)) if self.units.family.has_dispersion else 1

    def scores(self, draw: Floats, *, by_design: bool) -> Scores:
        units, link, rows = self.units, self.predictor.link, self.predictor.rows
        predictor = rows.times(draw)
        mean = link.values_at_nodes(predictor)
        inside = link.held_inside(mean, np.array(_LEAST_MEAN))
        return Scores(
            units.design if by_design else None,
            units.rows,
            units.mass,
            self.outcome - mean,
            np.maximum(
                units.family.variance(inside, units.amount, self.dispersion(draw)), _LEAST_MEAN**2
            ),
            link.slope(inside),
            predictor - rows.columns @ draw[: rows.columns.shape[1]],
        )


@dataclass(frozen=True)
class EstimatingFunctions(Observations):
    """Weighted sums of residuals, whose covariance is estimated once, at a pilot fit."""

    sample: Sample
    functions: Functions
    start: Floats  # the pilot's unknowns
    dispersion: Dispersion | None
    # The sampler's errors are centred at zero, so its coefficients carry the common error's mean.
    carried: Floats

    @classmethod
    def of(
        cls, sample: Sample, joined: Integers, *, by_design: bool, blended: bool = True
    ) -> EstimatingFunctions:
        """Without `by_design` they are You and Rao's, with the unweighted fit's unit variance."""
        pilot, joined = sample.pilot(weighted=by_design), joined[sample.areas.codes]
        scores, sd = sample.scores(pilot, by_design=by_design), sample.dispersion(pilot)
        functions = standardised_functions(
            sample.predictor.rows, scores, joined, sample.units, sd, blended=blended
        )
        dispersion = None
        if sample.units.family.has_dispersion:
            dispersion = Dispersion(sample, scores, pilot, joined >= 0)
        columns = sample.predictor.columns
        carried = np.zeros(columns.shape[1])
        if mean := common_mean(functions.outcomes, functions.common_sd):
            carried = np.linalg.solve(columns.T @ columns, mean * columns.sum(axis=0))
        return cls(sample, functions, pilot[: sample.predictor.width], dispersion, carried)

    def approximate(self, control: _core.Control) -> Approximated:
        from scipy import sparse

        sample, functions, predictor = self.sample, self.functions, self.sample.predictor
        # Shared errors are further unknowns, after the model's own: the common one, then the PSUs'.
        (count, psus), errors = functions.shared_errors.shape, functions.error_count
        rows = predictor.rows
        if functions.common_sd:
            sds = np.full(len(rows), functions.common_sd)
            common = BoundEffect("common error", Grouping.whole(len(rows)), slope=sds)
            rows = Rows(rows.columns, [*rows.effects, common])
        before_psus = sparse.csr_array((count, rows.starts[-1]))
        likelihood = _core.EstimatingFunctions(
            predictor.link.for_sampler,
            rows.observed(
                sample.outcome,
                sample.units.mass,
                merge=not predictor.link.is_identity,
                padding=psus,
            ),
            sparse.hstack([functions.local, sparse.csr_array((count, errors))]),
            sparse.hstack([before_psus, functions.shared_errors]),
            np.pad(functions.overall, [(0, errors), (0, 0)]),
            functions.outcomes.for_sampler(functions.standard_errors, functions.design_share),
        )
        further = [_core.effect("independent", errors, [])] if errors else []
        prior = predictor.prior(self.carried, further)
        model, start = _core.JointModel(prior, likelihood), np.pad(self.start, (0, errors))
        return Approximated(_core.approximate_jointly(model, start, control))

    def completed(self, latent: Floats, seed: int) -> Floats:
        """Drops the shared errors, and draws the dispersion, which the functions do not involve."""
        layout = self.sample.predictor.layout
        sizes = {
            name: size
            for name, size in layout.sizes.items()
            if name != UNIT_SD or not self.dispersion
        }
        parameters = self.sample.predictor.hyperparameters
        unknowns = {name: size for name, size in sizes.items() if name not in parameters}
        sampled = Layout(unknowns | {"shared errors": self.functions.error_count} | sizes)
        blocks = Draws(sampled, latent, seed).named()
        blocks[COEFFICIENTS] = blocks[COEFFICIENTS] - self.carried
        if self.dispersion is not None:
            blocks[UNIT_SD] = self.dispersion.draw(latent[..., : len(self.start)], seed)[..., None]
        return layout.joined(blocks)


class Dispersion:
    """The units' squared dispersion, from its own estimating function (EFGL's equation 5.6).

    Given the other unknowns it is normal, with the design's variance. Under a flat prior it
    integrates out of their posterior, and so can be drawn after them. Under the identity link its
    centre is the weighted mean squared residual of each draw. Under the others the function is the
    family's weighted score. Solving that for every draw is dear, so the centre is the pilot's.
    """

    def __init__(self, sample: Sample, scores: Scores, pilot: Floats, joined: Mask) -> None:
        """The effects of `joined` units are loosely known, so those count as at the pilot fit."""
        predictor, residual = sample.predictor, scores.residual
        rows, weight = predictor.rows, sample.units.weight / sample.units.weight.sum()
        self._parameter, self._pilot = predictor.hyperparameters[UNIT_SD], pilot[: predictor.width]
        self._at_pilot, self._gram = sample.dispersion(pilot) ** 2, None
        if predictor.link.is_identity:
            precision = sample.units.amount  # it is one, unless the units' variances differ
            free, effects = weight * precision * ~joined, rows.of_effects()
            self._gram = _core.DesignMatrix(rows.columns, effects, with_gram=True).gram(free)
            self._slope = np.append((free * residual) @ rows.columns, (free * residual) @ effects)
            self._at_pilot = (weight * precision) @ np.where(joined, scores.variance, residual**2)
            influence, variance = precision * residual**2, 2 * (precision * scores.variance) ** 2
        else:
            influence = self._influence(sample.units, rows.times(pilot), weight)
            variance = np.full(len(weight), weight @ influence**2)
        terms = replace(
            scores, weight=weight, residual=influence - weight @ influence, variance=variance
        )
        self._se = np.sqrt(overall_covariance(terms, np.ones((len(weight), 1)))[0].item())

    def _influence(self, units: Units, predictor: Floats, weight: Floats) -> Floats:
        """Each unit's score for the squared dispersion, divided by the mean information."""

        def log_density(square: float) -> Floats:
            given = units.outcome, units.amount, np.full(len(weight), np.sqrt(square))
            outcomes = _core.Outcomes(units.family.name, *given)
            terms = outcomes.integrated_terms(predictor, np.zeros(len(weight)), 1)
            density: Floats = terms + units.family.log_constant(*given)
            return density

        step = self._at_pilot / 20
        low, middle, high = (log_density(self._at_pilot + k * step) for k in (-1, 0, 1))
        score, information = (high - low) / (2 * step), weight @ (2 * middle - low - high) / step**2
        # A few counts can have no curvature. The score's variance then stands in for it.
        influence: Floats = score / max(information, weight @ score**2 / 10)
        return influence

    @property
    def _prior(self) -> _core.ScalePrior:
        assert isinstance(self._parameter.prior, ScalePrior)
        return self._parameter.prior.for_sampler(self._parameter.unit)

    def _log_prior(self, variance: Floats) -> Floats:
        """The core gives the density of h = -log(1 / sd - 1 / largest sd), so this converts it."""
        sd, largest = np.sqrt(variance), self._prior.sd(np.array(np.inf))
        room = np.maximum(1 - sd / largest, 1e-300)
        density: Floats = self._prior.log_density(np.log(sd / room)) - np.log(variance * room)
        return density

    def draw(self, unknowns: Floats, seed: int) -> Floats:
        rows = as_rows(unknowns)
        centres = np.full(len(rows), self._at_pilot)
        if self._gram is not None:
            for chunk in chunks(rows):
                offset = rows[chunk] - self._pilot
                curved = np.einsum("ij,ji->i", offset, self._gram @ offset.T)
                centres[chunk] += curved - 2 * offset @ self._slope
        highest = min(centres.max() + _REACH * self._se, self._prior.sd(np.array(np.inf)) ** 2)
        lowest = max(min(centres.min(), highest) - _REACH * self._se, 0)
        edges, step = np.linspace(lowest, highest, _GRID, endpoint=False, retstep=True)
        grid = edges + step / 2
        heights = self._log_prior(grid) - ((grid - centres[:, None]) / self._se) ** 2 / 2
        masses = np.exp(heights - heights.max(axis=1, keepdims=True)).cumsum(axis=1)
        cell, within = np.random.default_rng(seed).random((2, len(rows)))
        chosen = np.argmax(masses >= (cell * masses[:, -1])[:, None], axis=1)
        sd: Floats = np.sqrt(edges[chosen] + within * step).reshape(unknowns.shape[:2])
        return sd


def informativeness(sample: Sample, latent: Floats) -> float:
    """The p-value of the weights' association with the residuals of an unweighted fit.

    Each covariate is multiplied by the units' weights, relative to their area's, and cleared of
    what the areas and the covariates explain. If the weights are uninformative, its product with
    the residuals has mean zero. NaN means that the weights vary within no area.
    """
    from scipy.special import fdtrc

    rows, typical, kept = sample.predictor.rows, latent.mean(axis=(0, 1)), sample.units.weight > 0
    for effect in rows.effects:  # those of units or clusters would absorb what is looked for
        if effect.name == UNIT or effect.sample_only == "average":
            sample.predictor.unknowns_of(typical, effect)[:] = 0
    scores = sample.scores(typical, by_design=True)
    # The unweighted fit sums these residuals, whose variance is also their information.
    factor = scores.slope / scores.variance
    scores = replace(
        scores,
        weight=sample.units.weight,
        residual=factor * scores.residual,
        variance=factor * scores.slope,
    )
    if not kept.all():
        rows, scores = rows.take(np.flatnonzero(kept)), scores.take(kept)
    areas, variance = rows.effects[0].levels, scores.variance
    pooling = areas.matrix(variance / areas.sums(variance)[areas.codes])
    relative = scores.weight / (pooling @ scores.weight)[areas.codes]
    centred = rows.columns - (pooling @ rows.columns)[areas.codes]
    columns = (relative - 1)[:, None] * rows.columns
    columns -= (pooling @ columns)[areas.codes]
    lengths = np.array([variance @ column**2 for column in rows.columns.T])
    centred = times_in_place(centred, independent_basis(centred, variance, lengths))
    for column in columns.T:
        column -= centred @ ((variance * column) @ centred)
    columns = times_in_place(columns, independent_basis(columns, variance, lengths))
    count = columns.shape[1]
    if count == 0:
        return np.nan
    totals = scores.residual @ columns
    columns /= scores.weight[:, None]
    covariance, freedom = overall_covariance(scores, columns)
    return float(
        fdtrc(count, max(freedom, 1), totals @ np.linalg.solve(covariance, totals) / count)
    )
