"""The cell model: a survey's respondents, and a population's counts by cell."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...common import InputError, as_list, in_python, one_of, option, true_or_false
from ...data import DesignMatrix, Grouping, cell_columns, reading, require_identified, split_formula
from ...fits import CellFit, Estimates
from ...inference import Settings, fit
from ...results import Targets
from ...spec import (
    IID,
    NORMAL,
    BoundEffect,
    Effect,
    Priors,
    Specification,
    arranged,
    checked_priors,
    listed_effects,
)
from ...survey import Design, Handling, SampleFacts
from .._microdata import family_named, respondents_design, warn_of_cluster_effects
from .._model import InMemory, Model, remembered
from .._weighting import Weighting
from ..categories._weighting import CategoryWeighting
from ._categories import CategoryShares
from ._cells import CELL, Cells, Terms
from ._clusters import as_clusters, clusters_in_effects, rows_are_clusters
from ._periods import own_effects, within_period
from ._respondents import WEIGHT_TERMS, Respondents, WeightTerm, check_separation
from ._targets import ESTIMATORS, Estimator, IntraclassCorrelation, Poststratification, Regression

WITHIN_CELLS = ("spread", "mean")
_WELL_SAMPLED = 20  # respondents in an average cell, so that its effect takes up its own mean
_NOTABLE_SHARE = 0.05  # of the variance within cells, for covariates to explain


class CellModel(Model[CellFit]):
    """Multilevel regression and poststratification, with or without survey weights.

    ``link(mean outcome) = x'beta + a term in the weight + effects of the area and of its cell``.
    An area's estimate weights its cells by their population.

    Parameters
    ----------
    formula : str
        ``"y ~ sex + age + income"``, in covariates of cells, areas or respondents.
    sample, population : pandas, Polars or Arrow table
        A row per respondent, and one per area and cell. An area with no sample is predicted.
        The sample may be a `Design`, which brings its weights and its clusters. The population
        may be an earlier cell fit, such as one of turnout, or `Estimates` by area and cell. Each
        draw then takes its sizes from one of theirs.
    area : str
    cells : list of str
        The columns that divide an area into cells, in both tables.
    size : str
        The population's column of counts, or of exposures. Zero is valid.
    among : label or list, optional
        The categories of such an earlier outcome that make up the population.
    time : str, optional
        The column of periods, by which all estimates then are. A population that lacks it serves
        for each of the sample's periods.
    family : {"bernoulli", "binomial", "beta_binomial", "normal", "poisson", "gamma", \
"negative_binomial", "categorical", "ordinal"}
        The last two estimate the share of each answer, by area and "category".
    categories : list, optional
        Those answers, in their order. An ordinal outcome needs it, unless it is numbers or an
        ordered Categorical.
    cluster : str, optional
        For a beta-binomial: the sample's column by which its rows are summed. Single respondents
        are by default summed by their design's PSUs.
    trials, exposure : str, optional
        The sample's column of a binomial's trials, or of a count's exposure.
    weight : str, optional
        The sample's column of survey weights.
    weight_term : {"linear", "log", "inverse", None}
        How the weight enters the model. "mrp" and "weighted" leave it out.
    estimator : {"synthetic", "bias_corrected", "mrp", "weighted"}, optional
        By default "mrp" without weights, and "weighted" for a `Design` or for weights that say
        more about the outcome than the model does. Other weights get "bias_corrected".
    rescale : bool
        Whether the other cells make up for those that an estimator leaves out.
    within_cells : {"spread", "mean"}
        Where the population gives a cell's mean of a respondents' covariate: whether to average
        the prediction over its spread in the cell, or to predict at that mean.
    enumerated : bool, optional
        Whether an area is known exactly if its weights are one and its sample fills each cell's
        `size`. By default it is, except with trials or exposure, or if most areas are nearly whole.
    effects : list of IID, SAR, BYM2, RandomWalk, AR1, SpaceTime or Smooth
        On any column or crossing, such as ``IID("educ")`` or ``IID(["race", "educ"])``.
    cell_effect : bool
        Whether each area's cells have effects of their own, named "cell".
    priors : Priors, optional
        The sd of a normal, gamma or negative binomial unit's error is named "unit".
    """

    _kind = "cell"

    @remembered
    def __init__(
        self,
        formula: str,
        sample: Any,
        population: Any,
        *,
        area: str,
        cells: str | Sequence[str],
        size: str,
        among: Any = None,
        time: str | None = None,
        family: str = "bernoulli",
        categories: Sequence[Any] | None = None,
        cluster: str | None = None,
        trials: str | None = None,
        exposure: str | None = None,
        weight: str | None = None,
        weight_term: str | None = "linear",
        estimator: str | None = None,
        rescale: bool = True,
        within_cells: str = "spread",
        enumerated: bool | None = None,
        effects: Iterable[Effect] = (),
        cell_effect: bool = True,
        priors: Priors | None = None,
    ) -> None:
        family_named(family, categories, "bernoulli")
        self._formula, self._family = formula, family
        weight = _weight_column(sample, weight)
        _check_estimator(estimator, weight, weight_term, isinstance(sample, Design))
        rescale = true_or_false("rescale", rescale)
        one_of("within_cells", within_cells, WITHIN_CELLS)
        priors, names = checked_priors(priors), within_period(cell_columns(cells, area), area, time)
        cell_effect = true_or_false("cell_effect", cell_effect) and bool(names)
        effects, places = listed_effects(effects), [area, *as_list(time)]
        outcome, terms = split_formula(
            formula,
            f"Transform it in the table; for counts, see {option('trials')} and "
            f"{option('exposure')}.",
        )
        with reading("sample"):
            respondents = Respondents.read(
                sample,
                outcome,
                family,
                weight=weight,
                trials=trials,
                exposure=exposure,
                categories=categories,
            )
            respondents = as_clusters(
                respondents, cluster, (outcome, terms), places, names, effects
            )
        matched, order = Cells.read(
            population, respondents.table, respondents.mass, area, names, size, time, among
        )
        respondents, self._uncertain = respondents.take(order), matched.uncertain
        with reading("sample"):
            design = respondents_design(terms, respondents.table, outcome)
            if weight in design.sources:
                raise InputError(
                    f"Column {weight!r} is both in the formula and in {option('model.weight')}.",
                    remedy=f"Remove it from the formula: {option('weight_term')} says how it "
                    "enters the model.",
                )
            everyone = np.ones(len(respondents), dtype=bool)
            require_identified(design, respondents.table, everyone, "respondents")
            of_cells = IID([*places, *names]) if cell_effect else None
            shared = arranged(effects, own_effects(area, time, design, effects), as_list(of_cells))
            levels = [each._matched(respondents.table) for each in shared[1:]]
        intercepts = [steps for each in levels if (steps := each.steps) is not None]
        answers, placed = respondents.answers, (respondents.responses, matched.placed)
        if answers is not None:
            answers.index(matched.areas.cells.labels[:1])  # to refuse now, and not after sampling
            _require_rescaling(rescale, family)
        kind = Weighting if answers is None else partial(CategoryWeighting, answers)
        weighting = kind(*placed, design.values, intercepts)
        self._covariates, self._levels = design.values, [each.codes for each in intercepts]
        if cell_effect and len(respondents) >= _WELL_SAMPLED * len(matched.sizes):
            self._levels.append(matched.cells.respondents.codes)
        sampled = levels, matched.areas.respondents, respondents.psus
        warn_of_cluster_effects(*sampled, respondents.family)
        clusters = clusters_in_effects(*sampled)
        self._holds_clusters = clusters is not None or rows_are_clusters(respondents)
        known = np.full(len(matched.sizes), np.nan)
        if enumerated is None or true_or_false("enumerated", enumerated):
            known = matched.enumerated_means(respondents, is_asked=enumerated is not None)
        elif answers is not None:
            known = np.tile(known[:, None], len(answers))
        spreads = within_cells == "spread" and not respondents.family.link.is_identity

        def terms_for(name: str) -> Terms:
            predicted = Estimator(name, matched, rescale, known).predicted
            return Terms(respondents.table, matched, predicted, name, spreads)

        self._reason: str | None = None
        if estimator is None and (weight is not None or respondents.design is not None):
            obstacle = terms_for("weighted").obstacle(terms, design, shared)
            estimator, self._reason = _default(
                respondents, weighting, weight_term, obstacle, self._holds_clusters
            )
        name = estimator or "mrp"
        self._estimator = Estimator(name, matched, rescale, known)
        self._estimator.averaging(matched.areas.cells)  # to refuse now, and not after sampling

        bound, predicted = terms_for(name).bind(terms, design, shared, of_cells)
        self._plain: Regression | None = None
        if weight is not None and weight_term is not None and not self._estimator.predicts_all:
            term = WeightTerm.of(respondents, weight, weight_term)
            if predicted is not None:
                self._plain = Regression.of(
                    respondents, design, bound, _without(priors, term.name), predicted
                )
                # A predicted cell takes the mean weight term of its type in the other areas.
                typical = matched.types.averaging(matched.mass) @ term.values
                types = matched.types.cells.codes[self._estimator.predicted]
                values = np.column_stack(
                    [predicted.values, typical[types][predicted.mixture.cells.codes]]
                )
                predicted = replace(predicted, values=values)
            design = term.added_to(design)
        elif weight is not None and self._reason is not None:
            priors = _without(priors, weight)
        self._regression = Regression.of(respondents, design, bound, priors, predicted)
        if name == "weighted":
            if clusters is None:
                powers = weighting.powers(respondents.psus, cell_effect)
            else:
                powers = weighting.powers_within(clusters)
            self._regression = replace(self._regression, powers=powers)

    def __repr__(self) -> str:
        respondents, cells = self._regression.respondents, self._estimator.cells
        counts = cells.areas.respondents.sums(None)
        counted = "" if respondents.counted is None else f" counting {respondents.counted}"
        counted += "" if respondents.answers is None else f" ({respondents.answers})"
        kinds = {
            "unsampled": counts == 0,
            "enumerated": self._estimator.is_known(cells.areas.cells),
        }
        notes = ", ".join(f"{each.sum():,} {kind}" for kind, each in kinds.items() if each.any())
        rows = "respondents" if respondents.family.correlation is None else "clusters"
        periods = "" if cells.time is None else f" by {cells.time}"
        reason = "" if self._reason is None else f"\nEstimator: {self._reason}"
        return (
            f"CellModel({self._formula!r}, {self._family}{counted}, {self._estimator.name}, "
            f"{len(respondents):,} {rows}, {len(cells.sizes):,} cells in {len(counts):,} "
            f"areas{periods}{notes and f' ({notes})'}){reason}{self._neighbours_line}"
        )

    def _specification(self) -> Specification[Targets]:
        if self._regression.respondents.answers is not None:
            return CategoryShares(self._estimator, self._regression, self._plain).specification
        check_separation(self._regression.observations)
        return Poststratification(self._estimator, self._regression, self._plain).specification

    def _choices(self) -> dict[str, str]:
        if self._reason is None:
            return {}
        return {"estimator": self._estimator.name, "choice": f"The estimator is {self._reason}"}

    def _sample_facts(self) -> list[SampleFacts]:
        outcomes = self._regression.respondents.indicators()
        return [self._facts_of(sample, name) for name, sample in outcomes.items()]

    def _facts_of(self, sample: Respondents, outcome: str) -> SampleFacts:
        is_weighted = self._estimator.name == "weighted"
        facts = SampleFacts.of_respondents(
            sample.outcome * sample.amount,
            sample.weight,
            self._estimator.cells.areas.respondents.codes,
            psu=sample.psus,
            amount=sample.amount,
            covariates=self._covariates,
            effects=self._levels,
            left_out=sample.missing,
        )
        if sample.members is not None:
            facts = replace(facts, respondents=len(sample.members[0]))
        weighted = f"Use {option('estimator', 'weighted')}"
        design = in_python("a Design with its PSUs", "a [design] with its PSUs")
        handling = Handling(
            ignored_weights=None if is_weighted else f"{weighted}.",
            ignored_clusters=None
            if self._holds_clusters or (is_weighted and sample.design is not None)
            else f"{weighted}, and give the sample as {design}.",
            ignored_skewness=f"Use {option('family', 'gamma')} for a positive amount."
            if sample.family is NORMAL
            else None,
        )
        return facts.handled(handling, outcome)

    def weight_icc(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Estimates:
        """The posterior of the share of the weights' variance that lies between areas' cells.

        Near one, the cells capture the design, and the weights' term can add little.
        """
        settings = Settings.checked(draws, chains, seed, threads, progress)
        respondents = self._regression.respondents
        weight, count = respondents.weight, len(respondents)
        codes, seen = pd.factorize(self._estimator.cells.cells.respondents.codes)
        cells = Grouping.numbered(codes, len(seen))
        if len(cells) in (1, count) or np.ptp(weight) == 0:
            raise InputError(
                "The weights' intraclass correlation needs weights that vary, in "
                f"{option('model.weight')}, and several cells, of which some have more than one "
                "respondent."
            )
        table = pd.DataFrame(index=pd.Index(["icc"], name="parameter"))
        if np.allclose(weight, weight[cells.members()][codes], rtol=1e-6, atol=0):
            return Estimates._trusted(np.ones((settings.chains, settings.draws, 1)), table)

        regression = Regression.of(
            replace(
                respondents, outcome=weight, amount=np.ones(count), family=NORMAL, answers=None
            ),
            DesignMatrix(np.ones((count, 1)), ["Intercept"], ["1"], [], {}),
            [BoundEffect(CELL, cells)],
            Priors(),
        )
        specification = regression.specification(IntraclassCorrelation(regression.predictor))
        return Estimates._copy_of(
            fit(specification, settings, self._kind, InMemory(self)).estimates
        )


def _weight_column(sample: Any, weight: str | None) -> str | None:
    if not isinstance(sample, Design):
        return weight
    if weight not in (None, sample._weight_column):
        raise InputError(
            f"The sample is a design, with its own weights. Leave {option('model.weight')} out."
        )
    return sample._weight_column


def _check_estimator(estimator: Any, weight: str | None, weight_term: Any, is_design: bool) -> None:
    if weight_term is not None:
        one_of("weight_term", weight_term, WEIGHT_TERMS)
    needs_weights = estimator == "bias_corrected" or (estimator == "weighted" and not is_design)
    if weight is None and (needs_weights or weight_term not in (None, "linear")):
        asked = option("estimator", estimator) if needs_weights else option("weight_term")
        raise InputError(
            f"{asked} needs the survey weights: name their column in {option('model.weight')}."
        )
    if estimator is not None:
        one_of("estimator", estimator, ESTIMATORS)


def _require_rescaling(rescale: bool, family: str) -> None:
    if not rescale:
        raise InputError(
            f"With {option('rescale', False)}, the shares of {option('family', family)} would not "
            "add up to one.",
            remedy="Leave it out.",
        )


def _default(
    respondents: Respondents,
    weighting: Weighting,
    weight_term: str | None,
    obstacle: str | None,
    holds_clusters: bool,
) -> tuple[str, str]:
    """The estimator for a sample with weights or a design, and a sentence that says why.

    An `obstacle` is what keeps the model from predicting every cell.
    """
    if weight_term not in (None, "linear"):
        name, why = "bias_corrected", "a term in the weight was asked for"
    elif respondents.design is not None:
        name, why = "weighted", "the sample came with its design"
    elif obstacle is not None:
        name, why = "bias_corrected", obstacle
    elif weighting.is_informative:
        name, why = "weighted", "the weights say more about the outcome than the model's terms do"
    elif holds_clusters:
        name, why = "mrp", "the model holds the clusters, and the weights add nothing clear to it"
    elif respondents.answers is not None:
        # The bias correction can take a rare category's share below zero.
        name, why = "mrp", "the weights add nothing clear to the model's terms"
    elif weighting.share_explained_within_cells > _NOTABLE_SHARE:
        # "bias_corrected" would take the covariates of a cell's few respondents for the cell's.
        name, why = "mrp", "covariates vary within cells, and the weights add nothing clear to them"
    else:
        name, why = "bias_corrected", "the weights add nothing clear to the model's terms"
    return name, f"{name}, because {why}."


def _without(priors: Priors, name: str) -> Priors:
    if not isinstance(priors.coefficients, Mapping):
        return priors
    kept = {
        key: prior
        for key, prior in priors.coefficients.items()
        if str(key).replace(" ", "") != name.replace(" ", "")
    }
    return replace(priors, coefficients=kept)
