"""Whether an ordinal outcome has proportional odds, and whether it matters if it has not.

Under that assumption, areas and covariates only shift people along the scale. So the part of a
residual that no shift could explain has a mean of zero in any group of respondents.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ... import _core
from ...common import UNLIKE_ODDS, Floats, Sparse, option, warn
from ...data import Grouping, show, thinned
from ...spec import Draws, Rows
from ._choices import Choices

_LEVEL = 0.005  # of each of the two tests
_MATERIAL_BIAS = 0.5  # in posterior sds; a 95% interval then covers 92%
_REPLICATES, _DRAWS_AVERAGED = 200, 16
_FEWEST_PER_LEVEL, _MOST_LEVELS = 20, 200  # for an effect's levels to be tested as covariates


def _p_value(statistics: Floats) -> float:
    """Compares the first with a scaled chi-squared that has the moments of the replicates."""
    from scipy.special import gammaincc

    mean, variance = statistics[1:].mean(), statistics[1:].var()
    if variance == 0:
        return 1
    return float(gammaincc(mean**2 / variance, statistics[0] * mean / variance))


def _excess(squares: Floats) -> Floats:
    """The root of what the sample's mean squares have beyond those of the replicates."""
    excess: Floats = np.sqrt(np.maximum(squares[0] - squares[1:].mean(axis=0), 0))
    return excess


@dataclass(frozen=True)
class ProportionalOdds:
    """Arrays of totals are (replicate, group, category), and the sample is the first replicate."""

    choices: Choices
    draws: Draws

    @cached_property
    def _coarse(self) -> list[int]:
        """The places of the effects that cross the areas and have well-sampled levels."""
        effects, areas = self.choices.predictor.rows.effects, self.choices.areas
        most = min(_MOST_LEVELS, len(areas.codes) / _FEWEST_PER_LEVEL)
        return [
            place
            for place, effect in enumerate(effects)
            if effect.size <= most and effect.levels.parents(areas.codes) is None
        ]

    def _covariates(self, rows: Rows) -> Sparse:
        from scipy import sparse

        designs = [rows.effects[place].design() for place in self._coarse]
        return sparse.hstack([sparse.csr_array(rows.columns), *designs], format="csr")

    @cached_property
    def _basis(self) -> tuple[Floats, Floats]:
        """The covariates' means, and the matrix that makes their deviations orthonormal."""
        weight, columns = self.choices.weight, self._covariates(self.choices.predictor.rows)
        means = columns.T @ weight / weight.sum()
        gram = (columns.T @ columns.multiply(weight[:, None])).toarray()
        sizes, directions = np.linalg.eigh(gram - weight.sum() * np.outer(means, means))
        is_free = sizes > 1e-9 * np.trace(gram)
        return means, directions[:, is_free] / np.sqrt(sizes[is_free])

    @cached_property
    def _totals(self) -> tuple[Floats, Floats]:
        """The unexplained residuals' totals: by area, and times each orthonormal covariate."""
        choices, rng = self.choices, np.random.default_rng(0)
        some = thinned(self.draws.latent, _DRAWS_AVERAGED)[0]
        shares = sum(map(choices.shares, some[1:]), choices.shares(some[0])) / len(some)
        (slope,) = choices.slopes(self.draws.mean().latent[0, 0])
        scores, rows = slope / shares, np.arange(len(shares))
        explained = slope / np.maximum(np.sum(slope * scores, axis=1, keepdims=True), 1e-300)
        adding, covariates = choices.areas.matrix(), self._covariates(choices.predictor.rows).T
        (means, root), sizes = self._basis, choices.areas.sums(choices.weight)
        ends, noise = shares.cumsum(axis=1)[:, :-1], np.sqrt(choices.spread)
        by_area, by_covariate = [], []
        for replicate in range(_REPLICATES + 1):
            chosen, scale = choices.chosen, choices.weight[:, None]
            if replicate:
                chosen, scale = np.sum(rng.random((len(rows), 1)) > ends, axis=1), noise
            residuals = -shares - explained * scores[rows, chosen, None]
            residuals[rows, chosen] += 1
            residuals *= scale
            whole = residuals.sum(axis=0)  # the thresholds take this up
            by_area.append(adding @ residuals - np.outer(sizes / sizes.sum(), whole))
            by_covariate.append(root.T @ (covariates @ residuals - np.outer(means, whole)))
        return np.array(by_area), np.array(by_covariate)

    @staticmethod
    def _is_clear(squares: Floats) -> bool:
        """Tests sums of squares by (replicate, category), in which each category counts alike."""
        typical = squares[1:].mean(axis=0)
        return _p_value(np.sum(squares[:, typical > 0] / typical[typical > 0], axis=1)) < _LEVEL

    def _bias_in_areas(self) -> Floats | None:
        """The typical error in each category's share, if areas differ by more than a shift."""
        totals, sizes = self._totals[0], self.choices.areas.sums(self.choices.weight)
        squares = np.sum(totals[:, sizes > 0] ** 2 / sizes[sizes > 0, None], axis=1)
        return _excess(squares / sizes.sum()) if self._is_clear(squares) else None

    def _bias_from_covariates(self, averaging: Sparse, rows: Rows) -> Floats | None:
        """The same for groups that are weighted means of some `rows`, if the covariates do."""
        totals, (means, root) = self._totals[1], self._basis
        if not self._is_clear(np.sum(totals**2, axis=1)):
            return None
        groups = ((averaging @ self._covariates(rows)).toarray() - means) @ root
        spread = groups.T @ groups / len(groups)
        return _excess(np.sum(totals * (spread @ totals), axis=1))

    def warn_of_bias(
        self, groups: Grouping, draws: Floats, population: tuple[Sparse, Rows] | None, *, own: bool
    ) -> None:
        """Judges the `draws` of the groups, which are the model's `own` areas or a domain.

        `population` holds the matrix that averages some rows over each group, and those rows.
        """
        answers, areas, weight = self.choices.answers, self.choices.areas, self.choices.weight
        if not answers.ordered or len(answers) < 3 or (population is None and not own):
            return
        if population is None:
            sizes = areas.sums(weight)
            averaging = areas.matrix(weight / np.where(sizes > 0, sizes, 1)[areas.codes])
            population = averaging.tocsr()[np.flatnonzero(sizes)], self.choices.predictor.rows
        found: dict[str, Any] = {"covariates": self._bias_from_covariates(*population)}
        found["areas"] = self._bias_in_areas() if own else None
        biases = {cause: bias for cause, bias in found.items() if bias is not None}
        if not biases:
            return
        sds = _core.summarise(draws, np.array([0.5]), 1)[1].reshape(-1, len(answers))
        sd = np.maximum(np.median(sds, axis=0), 1e-12)
        cause = max(biases, key=lambda each: np.max(biases[each] / sd))
        worst = int(np.argmax(biases[cause] / sd))
        if biases[cause][worst] > _MATERIAL_BIAS * sd[worst]:
            warn(
                f"The data contradict proportional odds: the {cause} do more than shift "
                f"{answers.column!r} up or down its scale. By {groups.name}, the share of "
                f"{show(answers.labels[worst])} is typically off by {biases[cause][worst]:.2g}, "
                f"and its sd is {sd[worst]:.2g}. Use {option('family', 'categorical')}, which "
                "does not assume them.",
                code=UNLIKE_ODDS,
            )
