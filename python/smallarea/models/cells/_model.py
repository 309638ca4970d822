"""The cell model: a survey's respondents, and a population's counts by cell."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...common import InputError, as_list, one_of, option, true_or_false
from ...data import DesignMatrix, Grouping, reading, require_identified, split_formula
from ...fits import CellFit, Estimates
from ...inference import Settings, fit
from ...results import Targets
from ...spec import (
    FAMILIES,
    IID,
    NORMAL,
    BoundEffect,
    Effect,
    Priors,
    Specification,
    arranged,
    checked_priors,
)
from .._microdata import respondents_design
from .._model import InMemory, Model, remembered
from ._cells import CELL, Cells, Terms, cell_columns
from ._respondents import WEIGHT_TERMS, Respondents, WeightTerm, check_separation
from ._targets import ESTIMATORS, Estimator, IntraclassCorrelation, Poststratification, Regression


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
            formula,
            f"Transform it in the table; for counts, see {option('trials')} and "
            f"{option('exposure')}.",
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
        self._estimator.averaging(matched.areas.cells)  # to refuse now, and not after sampling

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
        of_cells = IID([area, *names]) if cell_effect else None
        shared = arranged(effects, [IID(area)], as_list(of_cells))
        chosen = self._estimator.predicted
        bound, predicted = Terms(respondents.table, matched, chosen, name).bind(
            terms, design, shared, of_cells
        )
        self._plain: Regression | None = None
        if weight is not None and weight_term is not None and name != "mrp":
            term = WeightTerm.of(respondents, weight, weight_term)
            if predicted is not None:
                self._plain = Regression.of(
                    respondents, design, bound, _without(priors, term.name), predicted
                )
                # A predicted cell takes the mean weight term of its type in the other areas.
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

    def _specification(self) -> Specification[Targets]:
        check_separation(self._regression.observations)
        return Poststratification(self._estimator, self._regression, self._plain).specification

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
            replace(respondents, outcome=weight, amount=np.ones(count), family=NORMAL),
            DesignMatrix(np.ones((count, 1)), ["Intercept"], ["1"], [], {}),
            [BoundEffect(CELL, cells)],
            Priors(),
        )
        specification = regression.specification(IntraclassCorrelation(regression.predictor))
        return Estimates._copy_of(
            fit(specification, settings, self._kind, InMemory(self)).estimates
        )


def _chosen_estimator(estimator: Any, weight: str | None, weight_term: Any) -> str:
    if weight_term is not None:
        one_of("weight_term", weight_term, WEIGHT_TERMS)
    if weight is None and (estimator == "bias_corrected" or weight_term not in (None, "linear")):
        is_corrected = estimator == "bias_corrected"
        asked = option("estimator", estimator) if is_corrected else option("weight_term")
        raise InputError(
            f"{asked} needs the survey weights: name their column in {option('model.weight')}."
        )
    if estimator is None:
        return "mrp" if weight is None else "bias_corrected"
    return one_of("estimator", estimator, ESTIMATORS)


def _without(priors: Priors, name: str) -> Priors:
    if not isinstance(priors.coefficients, Mapping):
        return priors
    kept = {
        key: prior
        for key, prior in priors.coefficients.items()
        if str(key).replace(" ", "") != name.replace(" ", "")
    }
    return replace(priors, coefficients=kept)
