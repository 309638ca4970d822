"""Regressions for an outcome that is one of several categories, with or without an order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, Integers, option
from ..data import DesignMatrix, listing
from ._coefficients import PredictorScale, constant_combination
from ._effects import BoundEffect
from ._family import LINKS
from ._predictor import LinearPredictor
from ._priors import Normal, Parameter, Priors, priors_option
from ._rows import Means, Rows
from ._shares import Categories, Thresholds
from ._specification import COEFFICIENTS, Approximated, Layout, Observations

_GAPS = "gaps"  # the name of their block in a draw
_LOG_GAP = "log_gap"  # the name under which the gaps between thresholds take a prior
# A category that nobody chose is then expected to have about one respondent.
_LOG_GAP_SD = 2.5


def _settings(
    design: DesignMatrix, effects: Sequence[BoundEffect], centre: float
) -> dict[str, Any]:
    """The arguments of a `LinearPredictor` with the default priors of a binary outcome."""
    return {
        "design": design,
        "sampled": np.ones(len(design.values), dtype=bool),
        "link": LINKS["logit"],
        "constant": constant_combination(design.values),
        "effects": effects,
        "scale": PredictorScale(0, 1, centre, level_sd=5, slope_sd=2.5),
    }


class CategoryPredictor(LinearPredictor, ABC):
    """The predictor of a categorical outcome. Its `rows` are the respondents', each given once."""

    categories: Categories

    @property
    def labels(self) -> pd.Index:
        return self.categories.labels

    @property
    def ordered(self) -> bool:
        return self.categories.ordered

    @abstractmethod
    def likelihood(self, design: _core.DesignMatrix, counts: Floats) -> _core.JointLikelihood:
        """The core's likelihood of `counts`, which has a column per category."""

    def sds_of(self, effect: str) -> list[str]:
        """The names of an effect's sd: one, or one for each category."""
        return [f"sd({effect})"]

    @property
    def means(self) -> Means:
        return replace(self.means_of(self.rows), averaged_sds=())

    def means_of(self, rows: Rows, *, fresh_levels: int = 0) -> Means:
        """The shares of a population's rows. Its `fresh_levels` end the last effect."""
        means = Means(rows, self.link, 1, np.zeros(len(rows)), self.averaged_sds)
        means = replace(means, categories=self.categories)
        if not rows.effects:
            return means
        sds = self.sds_of(rows.effects[-1].name)
        first = self.layout.position(sds[0])
        return replace(means, fresh_levels=fresh_levels, fresh_sd=first, fresh_sds=len(sds))

    def predictors(self, latent: Floats, rows: Rows | None = None) -> Floats:
        """The linear predictors, by (..., row, predictor). The `rows` have no fresh levels."""
        rows, count = self.rows if rows is None else rows, self.categories.predictors
        drawn = latent[..., : self.width].reshape(-1, self.width // count, count)
        unknowns, width = drawn.swapaxes(0, 1).reshape(self.width // count, -1), rows.starts[0]
        product = rows.columns @ unknowns[:width] + rows.of_effects() @ unknowns[width:]
        found: Floats = product.reshape(len(rows), -1, count).swapaxes(0, 1)
        return found.reshape(*latent.shape[:-1], len(rows), count)

    def log_shares(self, predictors: Floats, latent: Floats) -> Floats:
        return self.categories.log_shares(predictors, latent)


def _for_category(priors: Priors, labels: pd.Index, label: Any, own: Sequence[str]) -> Priors:
    """The priors of one category, in which ``age[green]`` has replaced ``age`` if it is green's.

    With a `label` of None, they are those that name no category. The `own` names are the design's,
    which may end in brackets too.
    """

    def resolved(given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        general, named = dict(given), {}
        for each in labels:
            ending = f"[{each}]"
            for key in [key for key in general if str(key).endswith(ending) and key not in own]:
                prior = general.pop(key)
                if label is not None and each == label:
                    named[key.removesuffix(ending)] = prior
        # An effect's sd goes by two names, and the category's prior replaces both.
        spellings = {f"sd({key})" for key in named} | {k[3:-1] for k in named if k[:3] == "sd("}
        return {key: prior for key, prior in general.items() if key not in spellings} | named

    options = ("coefficients", "sd", "variance")
    return replace(priors, **{name: resolved(getattr(priors, name)) for name in options})


class UnorderedPredictor(CategoryPredictor):
    """A multinomial logit in which every category has its own coefficients and effects.

    No category is a reference, so their order is immaterial. Each block of a draw has the category
    varying fastest. The first effect has an sd for each category, and so has any whose prior names
    one. With two categories the data could not tell those sds apart, so by default they share one.
    """

    def __init__(
        self,
        design: DesignMatrix,
        labels: pd.Index,
        counts: Floats,
        effects: Sequence[BoundEffect],
        priors: Priors,
    ) -> None:
        self.categories, count = Categories(labels), len(labels)
        settings, names = _settings(design, effects, 0), [*design.names, *design.terms]
        general = _for_category(priors, labels, None, names)
        super().__init__(**settings, priors=general)
        self._shared = self.hyperparameters
        means, precisions, flats, parameters = [], [], [], []
        levels = np.log(counts + 0.5) - np.log(counts + 0.5).mean()
        for label, level in zip(labels, levels, strict=True):
            own = _for_category(priors, labels, label, names)
            if priors._horseshoes and own.coefficients != general.coefficients:
                raise InputError(
                    f"With a Horseshoe, {priors_option('coefficients')} cannot name the category "
                    f"{label!r}. Name the term alone, which stands for every category."
                )
            settings["scale"] = replace(self.scale, centre=float(level))
            one = LinearPredictor(**settings, priors=own)
            means.append(one.coefficient_prior[0])
            precisions.append(one.coefficient_prior[1])
            flats.append(one._coefficients.flat_directions)
            parameters.append(one.hyperparameters)
        _refuse_common_means(design, labels, priors, names)
        self._mean = np.column_stack(means).ravel()
        self._precision = _joint_precision(precisions, flats)
        self._has_flat_prior = any(each.size for each in flats)

        self._own_sds: dict[str, list[Parameter]] = {}
        self.hyperparameters = {}
        for effect in self._effects:
            sd, *others = effect.parameters
            is_named = any(each[sd] != self._shared[sd] for each in parameters)
            is_averaged = effect.sample_only == "average"
            if is_named and is_averaged:
                raise InputError(
                    f"Predictions average over the effect on {effect.name!r}, so all categories "
                    f"share its sd. Let its prior name {effect.name!r} alone."
                )
            if is_named or (effect is self._effects[0] and count > 2 and not is_averaged):
                self._own_sds[effect.name] = [
                    replace(each[sd], name=f"{sd}[{label}]")
                    for label, each in zip(labels, parameters, strict=True)
                ]
            sds = self._own_sds.get(effect.name, [self._shared[sd]])
            self.hyperparameters |= {each.name: each for each in sds}
            self.hyperparameters |= {name: self._shared[name] for name in others}
        unknowns = {
            name: count * size
            for name, size in self.layout.sizes.items()
            if name not in self._shared
        }
        self.width = sum(unknowns.values())
        self.layout = Layout(unknowns | dict.fromkeys(self.hyperparameters, 1))

    @property
    def has_flat_prior(self) -> bool:
        return self._has_flat_prior

    def sds_of(self, effect: str) -> list[str]:
        return [each.name for each in self._own_sds.get(effect, [])] or super().sds_of(effect)

    def sd_of(self, latent: Floats, owner: str) -> Floats:
        """The draws of that effect's sd, with a last axis for the categories."""
        sds = latent[..., [self.layout.position(name) for name in self.sds_of(owner)]]
        return np.broadcast_to(sds, (*latent.shape[:-1], len(self.labels)))

    def leave_out(self, draw: Floats, effect: BoundEffect) -> Floats:
        """Leaves out each category's levels. The variances are by (level, category)."""
        others = [draw[self.layout.position(name)] for name in list(effect.parameters)[1:]]
        values = np.array([[sd, *others] for sd in self.sd_of(draw, effect.name)]).T
        unknowns = self.unknowns_of(draw, effect).reshape(-1, len(self.labels))
        count = len(effect.levels)
        unknowns[:count], variances = self._of_one(effect).conditionals(unknowns, values, count)
        return variances

    def _of_one(self, effect: BoundEffect) -> _core.Effect:
        return effect.for_sampler([self._shared[name] for name in effect.parameters])

    def _for_sampler(self, effect: BoundEffect) -> _core.Effect:
        sds = [each.for_sampler() for each in self._own_sds.get(effect.name, [])]
        return _core.for_each_category(self._of_one(effect), len(self.labels), sds)

    def prior(self, shift: Floats | float = 0, further: Sequence[_core.Effect] = ()) -> _core.Prior:
        from scipy import sparse

        effects = [*self.effect_priors(), *further]
        normal = self._mean + shift, sparse.csc_matrix(self._precision), effects
        if self._horseshoe is None:
            return _core.Prior(*normal)
        shrunk = np.flatnonzero(self._coefficients.shrunk.repeat(len(self.labels)))
        return _core.Prior(*normal, _core.Horseshoe(shrunk, *self._horseshoe))

    def start(self) -> Floats:
        return np.pad(self._mean, (0, self.width - len(self._mean)))

    def likelihood(self, design: _core.DesignMatrix, counts: Floats) -> _core.JointLikelihood:
        return _core.UnorderedOutcomes(design, counts)

    def _by_category(self, block: Floats) -> Floats:
        """Takes a block of draws to (..., category, unknown)."""
        return block.reshape(*block.shape[:-1], -1, len(self.labels)).swapaxes(-1, -2)

    def parameters(self, latent: Floats) -> dict[str, Floats]:
        """The data say only how categories differ, so each coefficient is given less its mean."""
        drawn = self._coefficients.for_user(
            self._by_category(latent[..., self.layout[COEFFICIENTS]])
        )
        drawn -= drawn.mean(axis=-2, keepdims=True)
        found = {
            f"{name}[{label}]": drawn[..., k, j]
            for j, name in enumerate(self._names)
            for k, label in enumerate(self.labels)
        }
        for name, parameter in self.hyperparameters.items():
            found[name] = parameter.for_user(latent[..., self.layout.position(name)])
        return found

    def effects(self, latent: Floats) -> dict[str, tuple[Floats, pd.Index]]:
        found: dict[str, tuple[Floats, pd.Index]] = {}
        count, block = len(self.labels), self._by_category(latent[..., self.layout[COEFFICIENTS]])
        by_name = np.moveaxis(self._coefficients.for_user(block), -1, 0)
        coefficients = dict(zip(self._names, by_name, strict=True))
        for effect in self._effects:
            unknowns = self._by_category(self.unknowns_of(latent, effect))
            title, draws, labels = effect.reported(unknowns, 1, coefficients)
            name = "category" if "category" not in labels.names else "category of the outcome"
            category, level = np.indices((count, len(labels)))
            if effect.is_curve:  # it has a line, which like a coefficient is given less its mean
                draws = draws - draws.mean(axis=-2, keepdims=True)
            else:
                draws, category, level = draws.swapaxes(-1, -2), category.T, level.T
            levels = labels[level.ravel()]
            parts = [levels.get_level_values(k) for k in range(levels.nlevels)]
            place = 0 if effect.is_curve else len(parts)
            parts.insert(place, self.labels[category.ravel()].rename(name))
            found[title] = draws.reshape(*latent.shape[:-1], -1), pd.MultiIndex.from_arrays(parts)
        return found


def _refuse_common_means(
    design: DesignMatrix, labels: pd.Index, priors: Priors, names: Sequence[str]
) -> None:
    chosen = [
        _for_category(priors, labels, label, names)._for_coefficients(design.names, design.terms)
        for label in labels
    ]
    for name, first, *others in zip(design.names, *chosen, strict=True):
        if isinstance(first, Normal) and first.mean != 0 and all(each == first for each in others):
            raise InputError(
                f"{priors_option('coefficients')} gives {name!r} the mean {first.mean:g} in every "
                "category. Only differences between categories matter, so that would do nothing.",
                remedy=f"Use a mean of zero, or name a category, as in '{name}[{labels[0]}]'.",
            )


def _joint_precision(precisions: Sequence[Floats], flats: Sequence[Floats]) -> Floats:
    """The precision of all the categories' coefficients, given each one's and its flat directions.

    The data say nothing of what all categories have in common. Where every prior is flat too, that
    part gets a standard normal prior, which changes no share.
    """
    from scipy.linalg import null_space

    count = len(precisions)
    joint = sum(np.kron(each, np.diag(np.arange(count) == k)) for k, each in enumerate(precisions))
    if all(each.size for each in flats):
        common = null_space(np.vstack([null_space(each.T).T for each in flats]))
        joint += np.kron(common @ common.T, np.full((count, count), 1 / count))
    return np.asarray(joint)


class OrderedPredictor(CategoryPredictor):
    """A cumulative logit with proportional odds: ``logit P(y <= k) = threshold k - predictor``."""

    def __init__(
        self,
        design: DesignMatrix,
        labels: pd.Index,
        counts: Floats,
        effects: Sequence[BoundEffect],
        priors: Priors,
    ) -> None:
        pooled, count = _thresholds_for(counts + 0.5), len(labels)
        priors, centre, scale = _split_off_gaps(priors, labels)
        constant = constant_combination(design.values)
        if constant is None:
            raise InputError(
                "The thresholds between ordered categories take the place of an intercept, so the "
                "formula cannot leave it out. Remove its '0 +' or '- 1'."
            )
        # A threshold that few respondents lie beyond is poorly known, and should not carry the
        # intercept with it. An intercept's stated prior is for the plain mean of the thresholds.
        chosen = priors._for_coefficients(design.names, design.terms)
        is_stated = any(isinstance(chosen[j], Normal) for j in np.flatnonzero(constant))
        anchor = np.ones(count - 1) if is_stated else 1 / (1 + np.cosh(pooled))
        anchor /= anchor.sum()
        settings = _settings(design, effects, -float(pooled @ anchor))
        super().__init__(**settings, priors=priors)
        sizes = self.layout.sizes.items()
        unknowns = {name: size for name, size in sizes if name not in self.hyperparameters}
        if count > 2:
            unknowns[_GAPS] = count - 2
        self.layout = Layout(unknowns | dict.fromkeys(self.hyperparameters, 1))
        self._thresholds = Thresholds(
            slice(self.width, self.width + count - 2), centre, scale, anchor
        )
        self.categories = Categories(labels, self._thresholds)
        self._first_gaps = (np.log(np.diff(pooled)) - centre) / scale

    def effect_priors(self) -> list[_core.Effect]:
        count = len(self._first_gaps)
        gaps = [_core.effect("independent", count, [])] if count else []
        return [*super().effect_priors(), *gaps]

    def start(self) -> Floats:
        return np.append(super().start(), self._first_gaps)

    def likelihood(self, design: _core.DesignMatrix, counts: Floats) -> _core.JointLikelihood:
        own = self._thresholds
        return _core.OrderedOutcomes(design, counts, own.centre, own.scale, own.anchor)

    def parameters(self, latent: Floats) -> dict[str, Floats]:
        """The thresholds absorb the intercept, but not levels that stand in for one."""
        found = super().parameters(latent)
        thresholds = np.moveaxis(self._thresholds.of(latent), -1, 0) - found.pop("Intercept", 0)
        names = [f"threshold[{low}|{high}]" for low, high in pairwise(self.labels)]
        return dict(zip(names, thresholds, strict=True)) | found


def _split_off_gaps(priors: Priors, labels: pd.Index) -> tuple[Priors, Floats, Floats]:
    """Returns the other priors, and the prior means and sds of the logs of the thresholds' gaps."""
    centre = np.log(np.diff(_thresholds_for(np.ones(len(labels)))))
    scale = np.full(len(centre), _LOG_GAP_SD)
    if not isinstance(priors.coefficients, Mapping):
        return priors, centre, scale
    given = dict(priors.coefficients)
    general = given.pop(_LOG_GAP, None)
    for k, label in enumerate(labels[1:-1]):
        prior = given.pop(f"{_LOG_GAP}[{label}]", general)
        if isinstance(prior, Normal):
            centre[k], scale[k] = prior.mean, prior.sd
        elif prior is not None:
            raise InputError(
                f"{priors_option('coefficients')} takes only Normal(mean, sd) for {_LOG_GAP!r}, "
                f"not {prior!r}."
            )
    return replace(priors, coefficients=given), centre, scale


def _thresholds_for(counts: Floats) -> Floats:
    """The thresholds that give the categories shares in proportion to the counts."""
    logits: Floats = np.log(counts.cumsum()[:-1]) - np.log(counts[::-1].cumsum()[-2::-1])
    return logits


def category_predictor(
    design: DesignMatrix,
    labels: pd.Index,
    counts: Floats,
    *,
    ordered: bool,
    effects: Sequence[BoundEffect],
    priors: Priors,
) -> CategoryPredictor:
    """`counts` has each category's respondents, on which the default priors are centred."""
    kind = OrderedPredictor if ordered else UnorderedPredictor
    counts = np.asarray(counts, dtype=float)
    predictor = kind(design, labels, counts, effects, priors)
    if predictor.has_flat_prior and (counts == 0).any():
        raise InputError(
            f"Nobody chose the category {listing(labels[counts == 0])}, so a flat prior would "
            "leave no posterior.",
            remedy=f"Use the default priors, or leave it out of {option('categories')}.",
        )
    return predictor


@dataclass(frozen=True)
class CategoryObservations(Observations):
    """The category that each of the predictor's rows chose, independently."""

    predictor: CategoryPredictor
    chosen: Integers
    power: Floats | None = None  # each row's log-density is multiplied by this, if it is given
    # All rows share an error with this sd in their predictor. Unordered categories have independent
    # errors, and may each have their own sd.
    shared_sd: float | Floats = 0

    def approximate(self, control: _core.Control) -> Approximated:
        predictor, count = self.predictor, len(self.predictor.labels)
        rows, alike = predictor.rows.merged()
        counts = np.bincount(alike.codes * count + self.chosen, self.power, len(rows) * count)
        design = _core.DesignMatrix(rows.columns, rows.of_effects(), with_gram=True)
        likelihood = predictor.likelihood(design, counts.reshape(-1, count).astype(float))
        model = _core.JointModel(predictor.prior(), likelihood)
        return Approximated(_core.approximate_jointly(model, predictor.start(), control))

    def completed(self, latent: Floats, seed: int) -> Floats:
        if not np.any(self.shared_sd):
            return latent
        columns, count = self.predictor.columns, self.predictor.categories.predictors
        level = np.linalg.lstsq(columns, np.ones(len(columns)))[0]
        errors = np.random.default_rng(seed).normal(
            0, self.shared_sd, (*latent.shape[:2], 1, count)
        )
        shifts = (errors * level[:, None]).reshape(*latent.shape[:2], -1)
        latent[..., self.predictor.layout[COEFFICIENTS]] += shifts
        return latent

    def log_likelihood(self, latent: Floats, rows: Integers | slice = slice(None)) -> Floats:
        """Each of those rows' log-density in each draw, without the powers."""
        predictor, rows = self.predictor, np.arange(len(self.chosen))[rows]
        predictors = predictor.predictors(latent, predictor.rows.take(rows))
        return predictor.log_shares(predictors, latent)[
            ..., np.arange(len(rows)), self.chosen[rows]
        ]

    def simulate(self, generator: np.random.Generator, draw: Floats) -> Integers:
        """Each row's choice in a new sample, given one draw."""
        shares = np.exp(self.predictor.log_shares(self.predictor.predictors(draw), draw))
        beyond = generator.random((len(shares), 1)) > shares.cumsum(axis=1)[:, :-1]
        chosen: Integers = beyond.sum(axis=1)
        return chosen
