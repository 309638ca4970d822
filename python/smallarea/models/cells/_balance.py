"""Whether a cell model leans towards the people who were oversampled.

A fit leaves residuals that average about zero in the sample. If they do not once the sample is
weighted to look like the population, the estimates are off by at least that much.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import _core
from ...common import Floats, Integers, Message, marked, option, warn
from ...data import Grouping, show
from ...spec import UNIT, BoundEffect, Draws, LinearPredictor, Means, Rows
from ...survey import BEYOND_CHANCE, is_material
from ._cells import Cells
from ._respondents import Respondents

_DRAWS = 64  # their mean has an eighth of the posterior's sd
_STRATA = Message(
    f"If some strata were oversampled, such as towns, name their column in {option('cells')} and "
    "in the formula."
)


class _Reweighting(NamedTuple):
    mass: Floats  # of each row, in a sample that is like the population
    cause: str
    remedy: str


@dataclass(frozen=True)
class Balance:
    respondents: Respondents
    cells: Cells
    predictor: LinearPredictor
    powers: Floats | None

    def _by_cells(self, mass: Floats) -> Iterator[_Reweighting]:
        """Weights to the population's shares of each cell column that the model leaves out."""
        cells, types = self.cells, self.cells.types
        described = set[Hashable](self.predictor.sources)
        for effect in self.predictor.rows.effects:
            names = {*effect.sources} - {cells.time}
            if cells.places.cells.name not in names:
                described |= names
        for name in types.cells.labels.names:
            kinds = Grouping.of(types.cells.labels.to_frame(index=False), name)
            if name in described or name == cells.time or len(kinds) == 1:
                continue
            seen = kinds.take(types.respondents.codes)
            sampled, counted = seen.sums(mass), kinds.take(types.cells.codes).sums(cells.sizes)
            sampled, counted = sampled / sampled.sum(), counted / counted.sum()
            most = int(np.argmax(sampled - counted))
            yield _Reweighting(
                mass * (counted / np.where(sampled > 0, sampled, 1))[seen.codes],
                f"The answers differ by {name!r}, which the formula leaves out, and "
                f"{show(kinds.labels[most])} has {sampled[most]:.0%} of the sample but "
                f"{counted[most]:.0%} of the population.",
                f"Add {name!r} to the formula.",
            )

    @property
    def _local(self) -> list[BoundEffect]:
        """The effects of clusters, which lie within areas and are averaged over."""
        areas = self.cells.places.respondents
        averaged = [each for each in self.predictor.rows.effects if each.sample_only == "average"]
        return [each for each in averaged if not each.levels.straddles(areas).any()]

    @property
    def _clusters(self) -> Integers | None:
        sample = self.respondents
        if sample.psus is not None and np.bincount(sample.psus).max() > 1:
            return sample.psus
        if self._local:
            return self._local[0].levels.codes
        return None if sample.family.correlation is None else np.arange(len(sample))

    def _between_clusters(self, codes: Integers, pull: Floats) -> Iterator[_Reweighting]:
        """Weights only balance an area's own clusters, so with k they leave 1 / k of the bias.

        Where each cluster has an effect, they leave all of it.
        """
        sample, areas = self.respondents, self.cells.areas.respondents
        clusters, owners = areas.split_by(codes)
        trials, mass, counts = (
            clusters.sums(sample.amount),
            clusters.sums(sample.mass),
            owners.sums(None),
        )
        totals = owners.sums(mass)[owners.codes]
        is_shared = (counts[owners.codes] > 1) & (totals > 0)
        if not is_shared.any():
            return
        expected = mass * owners.sums(trials)[owners.codes] / np.where(is_shared, totals, 1)
        contrast = (
            is_shared
            * (expected / trials - 1)
            / np.where(is_shared, 1 - 1 / counts[owners.codes], 1)
        )
        left = 1 if self._local else np.mean(1 / counts[counts > 0])
        yield _Reweighting(
            pull + left * sample.amount * contrast[clusters.codes] / trials[is_shared].sum(),
            "The clusters' weights are related to their answers, which weighting corrects only in "
            "part.",
            marked(_STRATA),
        )

    def _by_design(self) -> _Reweighting:
        remedy = marked(_STRATA)
        if self.respondents.family.correlation is not None:
            remedy += (
                " If large clusters differ from small ones, or some vary far more than others, use "
                f"{option('family', 'binomial')} with the survey's design."
            )
        cause = "The model misses the survey's overall mean."
        return _Reweighting(self.respondents.mass, cause, remedy)

    def _reweightings(self, mass: Floats, pull: Floats) -> Iterator[_Reweighting]:
        yield from self._by_cells(mass)
        if (clusters := self._clusters) is not None:
            if self.powers is not None:
                yield from self._between_clusters(clusters, pull)
            yield self._by_design()

    def _means(self) -> Means:
        """The fitted means, without the effects of clusters, which would hide any difference."""
        predictor, names = self.predictor, [each.name for each in self._local]
        effects = [e.as_predicted() if e.name in names else e for e in predictor.rows.effects]
        sds = tuple(predictor.layout.position(f"sd({name})") for name in names)
        return replace(predictor.means, rows=Rows(predictor.columns, effects), averaged_sds=sds)

    def warn_of_bias(self, draws: Draws, estimates: Floats) -> None:
        from scipy import sparse

        sample, areas = self.respondents, self.cells.places.respondents
        mass = pull = sample.amount * (1 if self.powers is None else self.powers)
        if sample.family.correlation is not None:
            sd = self.predictor.sd_of(draws.latent, UNIT).mean(keepdims=True)[0]
            pull = mass / (1 + (sample.amount - 1) * sample.family.correlation(sd))
        candidates = list(self._reweightings(mass, pull / pull.sum()))
        if not candidates:
            return
        masses = [pull, *(each.mass for each in candidates)]
        adding = sparse.vstack([areas.matrix(each / each.sum()) for each in masses], format="csr")
        fitted = self._means().sums(adding, draws.thinned(_DRAWS), 1, _core.Control())
        if fitted.shape[1] < _DRAWS / 2:
            return
        outcomes = sample.indicators()
        for k, (name, one) in enumerate(outcomes.items()):
            errors = fitted[..., k :: len(outcomes)] - adding @ one.outcome
            errors, own = (
                errors.reshape(-1, len(masses), len(areas)),
                estimates[..., k :: len(outcomes)],
            )
            if found := _first_bias(candidates, errors, own):
                each, bias = found
                warn(
                    f"{each.cause} The estimates{name and f' for {name}'} are too "
                    f"{'high' if bias > 0 else 'low'} by about {abs(bias):.2g} or more. "
                    f"{each.remedy}"
                )
                return


def _first_bias(
    candidates: list[_Reweighting], errors: Floats, estimates: Floats
) -> tuple[_Reweighting, float] | None:
    """The `errors` are by draw, weighting and area. The fit's own weighting comes first."""
    from scipy.special import ndtr, stdtrit

    as_fitted, *reweighted = errors.mean(axis=0)
    spreads, count = errors.sum(axis=2).std(axis=0)[1:], len(as_fitted)
    level, sd = np.abs(estimates).mean(), np.median(estimates.std(axis=(0, 1)))
    # The error is estimated from the areas' scatter, so with few of them the limit is Student's.
    limit = stdtrit(max(count - 1, 1), ndtr(BEYOND_CHANCE))
    for each, by_area, spread in zip(candidates, reweighted, spreads, strict=True):
        # The fit has removed whatever error the two weightings share.
        bias, chance = by_area.sum(), limit * np.std(by_area - as_fitted)
        chance *= count / np.sqrt(max(count - 1, 1))
        if abs(bias) > max(chance, spread) and is_material(bias, level, sd):
            return each, bias
    return None
