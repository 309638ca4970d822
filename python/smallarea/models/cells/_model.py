"""The cell model: a survey's respondents, and a population's counts by cell."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...common import Floats, InputError, one_of, true_or_false
from ...data import DesignMatrix, design_matrix, reading, require_identified, split_formula
from ...inference import Sample, Settings
from ...results import CellFit, Estimates
from ...spec import FAMILIES, IID, Effect, Priors, arranged, checked_priors
from .._recording import Model, remembered, signed
from ._cells import Cells, cell_columns
from ._estimators import ESTIMATORS, Estimator
from ._regression import Regression
from ._respondents import Respondents
from ._results import CellResults
from ._separation import check_separation
from ._terms import Terms
from ._weights import WEIGHT_TERMS, WeightTerm, intraclass_correlation

_SECOND_FIT = 0x9E3779B97F4A7C15  # turns a seed into one that no user would pick


class CellModel(Model):
    """Multilevel regression and poststratification, with or without survey weights.

    ``link(mean outcome) = x'beta + a term in the weight + effects of the area and of its cell``.
    An area's estimate weights its cells by their population.

    Parameters
    ----------
    formula : str
        ``"y ~ sex + age + income"``, in covariates of cells, areas or respondents.
    sample, population : pandas, Polars or Arrow table
        A row per respondent, and one per area and cell. An area with no sample is predicted.
    area : str
    cells : list of str
        The columns that divide an area into cells, in both tables.
    size : str
        The population's column of counts, or of exposures. Zero is valid.
    family : {"bernoulli", "binomial", "normal", "poisson", "gamma", "negative_binomial"}
    trials, exposure : str, optional
        The sample's column of a binomial's trials, or of a count's exposure.
    weight : str, optional
        The sample's column of survey weights.
    weight_term : {"linear", "log", "inverse", None}
        How the weight enters the model. "mrp" leaves it out.
    estimator : {"synthetic", "bias_corrected", "mrp"}, optional
        By default "bias_corrected" with `weight`, and otherwise "mrp".
    rescale : bool
        Whether the other cells make up for those that an estimator leaves out.
    effects : list of IID, SAR, BYM2, RandomWalk or AR1
        On any column or crossing, such as ``IID("educ")`` or ``IID(["race", "educ"])``.
    cell_effect : bool
        Whether each area's cells have effects of their own, named "cell".
    priors : Priors, optional
        The sd of a normal, gamma or negative binomial unit's error is named "unit".
    """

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
        family: str = "bernoulli",
        trials: str | None = None,
        exposure: str | None = None,
        weight: str | None = None,
        weight_term: str | None = "linear",
        estimator: str | None = None,
        rescale: bool = True,
        effects: Iterable[Effect] = (),
        cell_effect: bool = True,
        priors: Priors | None = None,
    ) -> None:
        self._formula, self._family = formula, one_of("family", family, FAMILIES)
        name = _chosen_estimator(estimator, weight, weight_term)
        rescale = true_or_false("rescale", rescale)
        cell_effect = true_or_false("cell_effect", cell_effect)
        priors, names = checked_priors(priors), cell_columns(cells, area)
        outcome, terms = split_formula(
            formula, "Transform it in the table; for counts, see trials= and exposure=."
        )
        with reading("sample"):
            respondents = Respondents.read(
                sample, outcome, family, weight=weight, trials=trials, exposure=exposure
            )
        matched, order = Cells.read(
            population, respondents.table, respondents.mass, area, names, size
        )
        respondents = respondents.take(order)
        self._estimator = Estimator(name, matched, rescale)
        self._averaging = self._estimator.averaging(matched.areas.cells)

        with reading("sample"):
            design = _design(terms, respondents, outcome, weight)
        own = [IID(area), IID([area, *names])][: 1 + cell_effect]
        chosen = self._estimator.predicted
        bound, predicted = Terms(respondents.table, matched, chosen, name).bind(
            terms, design, arranged(effects, own[:1], own[1:]), own[1] if cell_effect else None
        )
        self._plain: Regression | None = None
        if weight is not None and weight_term is not None and name != "mrp":
            term = WeightTerm.of(respondents, weight, weight_term)
            if predicted is not None:
                self._plain = Regression.of(
                    respondents, design, bound, _without(priors, term.name), predicted
                )
                # The draws of such a cell take the weights of its like elsewhere.
                typical = matched.types.averaging(matched.mass) @ term.values
                values = np.column_stack(
                    [predicted.values, typical[matched.types.cells.codes[chosen]]]
                )
                predicted = replace(predicted, values=values)
            design = term.added_to(design)
        self._regression = Regression.of(respondents, design, bound, priors, predicted)

    def __repr__(self) -> str:
        respondents, cells = self._regression.respondents, self._estimator.cells
        counts = cells.areas.respondents.sums(None)
        counted = "" if respondents.counted is None else f" counting {respondents.counted}"
        unsampled = f" ({np.sum(counts == 0):,} unsampled)" if not counts.all() else ""
        return (
            f"CellModel({self._formula!r}, {self._family}{counted}, {self._estimator.name}, "
            f"{len(respondents):,} respondents, {len(cells.sizes):,} cells in {len(counts):,} "
            f"areas{unsampled})"
        )

    def _sampled(
        self, regression: Regression, plain: tuple[Regression, Floats] | None, settings: Settings
    ) -> tuple[CellResults, Sample]:
        results = CellResults(self._estimator, regression.seeded(settings.seed), plain, settings)
        drawn = results.model.sample(partial(results.draws, self._averaging), settings)
        drawn.check.warn_unless_converged(
            regression.predictor.parameter_names, [self._estimator.cells.areas.cells.labels]
        )
        return results, drawn

    @signed
    def fit(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> CellFit:
        """Sample the posterior, and poststratify. The options are those of `AreaModel.fit`.

        Warns
        -----
        ConvergenceWarning, DataWarning
            When the result should not be published as it is.
        """
        settings = Settings.checked(draws, chains, seed, threads, progress)
        regression, predictor, cells = (
            self._regression,
            self._regression.predictor,
            self._estimator.cells,
        )
        fits = 1 if self._plain is None else 2
        settings.require_memory_for(
            fits * predictor.latent_count + len(cells.types.cells) + 3 * len(cells.areas.cells)
        )
        check_separation(regression)
        plain = None
        if self._plain is not None:
            results, drawn = self._sampled(
                self._plain, None, replace(settings, seed=settings.seed ^ _SECOND_FIT)
            )
            plain = results.model, drawn.latent
        results, drawn = self._sampled(regression, plain, settings)
        direct = regression.respondents.direct(cells.areas.respondents)
        fit = CellFit(
            description=repr(self),
            estimates=results.estimates(cells.areas.cells, drawn.parts[0], direct),
            parameters=predictor.parameters(drawn.latent),
            effects=predictor.effects(drawn.latent),
            seed=settings.seed,
            threads=settings.threads,
            sampler=drawn.statistics,
            check=partial(results.checks, drawn.latent),
            cross_validate=partial(results.loo, drawn.latent),
            domain=partial(results.domain, drawn.latent),
            estimator=self._estimator.name,
            counted=regression.respondents.counted,
        )
        predictor.warn_of_pressed_bounds(drawn.latent)
        results.warn_of_overdispersion(drawn.latent)
        results.warn_of_varied_cells(drawn.latent, drawn.parts[0])
        return fit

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
        return intraclass_correlation(
            self._regression.respondents, self._estimator.cells.cells.respondents, settings
        )


def _chosen_estimator(estimator: Any, weight: str | None, weight_term: Any) -> str:
    if weight_term is not None:
        one_of("weight_term", weight_term, WEIGHT_TERMS)
    if weight is None and (estimator == "bias_corrected" or weight_term not in (None, "linear")):
        option = "estimator='bias_corrected'" if estimator == "bias_corrected" else "weight_term="
        raise InputError(f"{option} needs the survey weights: name their column in weight=.")
    if estimator is None:
        return "mrp" if weight is None else "bias_corrected"
    return one_of("estimator", estimator, ESTIMATORS)


def _design(terms: Any, respondents: Respondents, outcome: str, weight: str | None) -> DesignMatrix:
    design = design_matrix(terms, respondents.table)
    if outcome in design.sources:
        raise InputError(
            f"Column {outcome!r} is on both sides of the formula. Remove it from the right."
        )
    if weight in design.sources:
        raise InputError(
            f"Column {weight!r} is both in the formula and in weight=. Remove it from the formula: "
            "weight_term= says how it enters the model."
        )
    require_identified(
        design, respondents.table, np.ones(len(respondents), dtype=bool), "respondents"
    )
    return design


def _without(priors: Priors, name: str) -> Priors:
    if not isinstance(priors.coefficients, Mapping):
        return priors
    kept = {
        key: prior
        for key, prior in priors.coefficients.items()
        if str(key).replace(" ", "") != name.replace(" ", "")
    }
    return replace(priors, coefficients=kept)
