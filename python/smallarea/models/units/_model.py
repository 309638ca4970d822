"""The unit-level model: a survey's microdata, and a population to predict."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, Integers, one_of, option, recording, warn
from ...data import (
    DesignMatrix,
    Grouping,
    population_design,
    reading,
    require_identified,
    require_rowwise,
    split_formula,
)
from ...fits import Eblup, MethodComparison, UnitFit
from ...inference import NestedErrorSums, Settings, SubsetLikelihood
from ...io import CensusFile
from ...results import Targets
from ...spec import (
    IID,
    UNIT,
    UNIT_SD,
    BoundEffect,
    CategoryPredictor,
    Effect,
    LinearPredictor,
    Means,
    Observations,
    Priors,
    Rows,
    Specification,
    arranged,
    checked_priors,
    listed_effects,
)
from ...survey import Design, Handling, SampleFacts
from .._microdata import (
    family_named,
    require_other_names,
    respondents_design,
    warn_of_cluster_effects,
)
from .._model import Model, remembered, snapshot
from .._selection import Search, Selection, needing_likelihood
from ._categories import (
    FiniteShares,
    PopulationShares,
    check_category_options,
    informativeness_of_categories,
)
from ._eblup import EblupSettings, eblup_results, require_eblup
from ._finite import FinitePopulation
from ._folsom import FolsomObservations
from ._observations import EstimatingFunctions, Sample, informativeness
from ._population import Population
from ._sample import Units, check_options, only_joined, partners, read_collapse
from ._targets import AreaTotals, PopulationMeans
from .poverty._incomes import LARGEST_SD, Incomes, IncomeTargets
from .poverty._shape import ShapedObservations
from .poverty._transformation import check_income_options

_METHODS = ("efgl", "pseudo", "unweighted")
# Estimated variances can make small but real differences between areas seem to be none. A prior
# that vanishes at zero keeps the intervals from collapsing then. The other families have less
# need of it, and under the log link its longer tail would unsettle an unsampled area's mean.
_AREA_SD_SHAPE = 1.5
_DEAR_ROWS = 50_000  # above this a longer run is dear, so fewer effective draws are asked for


class UnitModel(Model[UnitFit]):
    """A hierarchical model for the outcomes of a survey's units.

    ``link(mean outcome) = x'beta + an effect of the area + effects``, with the identity link for
    normal outcomes, the logit for Bernoulli and binomial ones, and otherwise the log. An area's
    estimate averages that mean over its population.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``, in columns that both the sample and the population have.
    design : Design
    area : str
        The column of area ids, in both tables. An area with no sample is predicted.
    population : pandas, Polars or Arrow table
        With a `transform`, it may also be the path of a Parquet or CSV file, which is streamed.
    population_kind : {"means", "cells", "units"}
        Its rows: areas with their covariates' means, cells with their `size`, or single units.
    size : str, optional
        The population's column of sizes. For means it is optional.
    among : label or list, optional
        As for `CellModel`, when a population of cells is an earlier fit or its estimates.
    family : {"normal", "bernoulli", "binomial", "beta_binomial", "poisson", "gamma", \
"negative_binomial", "categorical", "ordinal"}
    categories : list, optional
        The answers of those last two, in their order, as for `CellModel`.
    trials, exposure : str, optional
        The sample's column of a binomial's trials, or of a count's exposure. Estimates are then per
        trial or unit of exposure: a population of units needs that column too, and the `size` of
        a cell is its sum.
    method : {"efgl", "pseudo", "unweighted"}
        "efgl" allows for weights, strata and clusters; "pseudo" for the weights alone.
    collapse : str or int, optional
        Areas that share one estimating function: those with the same value of a column; or, for a
        number, each area of fewer units and those most like it in the unweighted fit. The
        area's own column joins its nested levels.
    effects : list of IID, SAR, BYM2, RandomWalk, AR1, SpaceTime or Smooth
        Nested or coarser effects, such as ``IID("county")``, and slopes: ``IID(area, slope="x")``.
    unit_effect : bool
        An effect of each unit's own, for an unweighted model whose family has no dispersion.
    finite_population : bool, optional
        Whether to estimate the mean of an area's own units, and not the model's mean. It matters
        in a small population, and makes a fully enumerated area exact. It is the default where
        the population is seen to count the units that the sample was drawn from.
    priors : Priors, optional
        The units' own errors or effects are named "unit".
    transform : {"shifted_log", "box_cox", "log", "identity"}, optional
        Makes it a model of transformed incomes, whose fit simulates the census and has
        `UnitFit.indicators`. The estimates are the areas' mean incomes.
    transform_parameter : float, optional
        The shifted log's shift, or Box-Cox's power. By default it is estimated.
    transform_shift : float, optional
        What is added to the incomes before Box-Cox's power, to make them positive.
    unit_variance : str, optional
        With a `transform`: a formula such as ``"~ urban + size"`` for the log of the units' sd.
    cluster_size : int, optional
        With a `transform`: the households in each level of a nested effect, if the census lacks
        that effect's column.
    """

    _kind = "unit"
    _tests_weights = True
    _scales_all_weights = False  # as "pseudo" did for the fits that were saved in format 1

    @remembered
    def __init__(
        self,
        formula: str,
        design: Design,
        *,
        area: str,
        population: Any,
        population_kind: str,
        size: str | None = None,
        among: Any = None,
        family: str = "normal",
        categories: Sequence[Any] | None = None,
        trials: str | None = None,
        exposure: str | None = None,
        method: str = "efgl",
        collapse: str | int | None = None,
        effects: Iterable[Effect] = (),
        unit_effect: bool = False,
        finite_population: bool | None = None,
        priors: Priors | None = None,
        transform: str | None = None,
        transform_parameter: float | None = None,
        transform_shift: float | None = None,
        unit_variance: str | None = None,
        cluster_size: int | None = None,
    ) -> None:
        distribution = family_named(family, categories, "normal")
        amounts = {"trials": trials, "exposure": exposure}
        self._method = one_of("method", method, _METHODS)
        check_category_options(family, collapse, unit_effect)
        check_options(design, distribution, method, collapse, unit_effect)
        self._outcome, terms = split_formula(
            formula,
            "Transform it in the table; the estimates are then means of that. For incomes, use "
            f"{option('transform', 'shifted_log')}.",
        )
        effects = listed_effects(effects)
        shared = arranged(effects, [IID(area)])
        self._formula, self._family = formula, family
        self._given_collapse, self._joins_levels = collapse, collapse == area
        self._options: dict[str, Any] = {  # those that `compare_methods` passes on unchanged
            "area": area,
            "population_kind": population_kind,
            "size": size,
            "among": among,
            "family": family,
            "categories": categories,
            **amounts,
            "effects": effects,
            "priors": checked_priors(priors),
            "finite_population": finite_population,
            "transform": transform,
            "transform_parameter": transform_parameter,
            "transform_shift": transform_shift,
            "unit_variance": unit_variance,
            "cluster_size": cluster_size,
        }
        check_income_options(self._options)
        with reading("sample"):
            units = Units.read(
                design,
                self._outcome,
                area,
                family,
                weighted=method != "unweighted",
                categories=categories,
                **amounts,
            )
        self._incomes: Incomes | None = None
        if transform is None:
            self._read_population(units, terms, shared, population, unit_effect)
            return
        if isinstance(population, str | os.PathLike):
            population = CensusFile.of(population)
            arguments = {**self._recipe.arguments, "population": population}
            self._recipe = replace(self._recipe, arguments=arguments)
        self._options["population"] = snapshot(population)
        formula_parts = self._outcome, terms, shared
        self._incomes = Incomes.read(units, formula_parts, self._options, method, self._sample_of)
        self._sample, census = self._incomes.sample, self._incomes.census
        sampled = self._sample.areas
        self._read_areas(
            sampled, units.table, lambda: census.groups(area, None).table.reindex(sampled.labels)
        )

    def _read_areas(self, sampled: Grouping, table: pd.DataFrame, described: Any) -> None:
        """`described` makes a table of the areas, in the order of those that group the sample."""
        self._collapse = None
        if self._given_collapse is not None:
            self._collapse = read_collapse(self._given_collapse, table, sampled, described())
        counts = sampled.sums(None)
        if np.count_nonzero(counts) == 1 < len(counts):
            warn(
                f"Only {sampled.describe(counts > 0)} is sampled, so the data cannot show how "
                "areas differ. The other areas' estimates rest on the prior of their sd: state "
                f"what is known of it in {option('priors')}, or sample more areas."
            )

    def _sample_of(
        self, units: Units, matrix: DesignMatrix, effects: list[BoundEffect], priors: Priors
    ) -> Sample:
        is_estimated = self._method == "efgl" and units.family.link.is_identity
        largest_sd = np.inf if self._options["transform"] is None else LARGEST_SD
        shape = _AREA_SD_SHAPE if is_estimated else 1
        return Sample.of(units, matrix, effects, priors, shape, largest_sd)

    def _read_population(
        self, units: Units, terms: Any, shared: list[Effect], given: Any, unit_effect: bool
    ) -> None:
        options, table, link = self._options, units.table, units.family.link
        with reading("sample"):
            matrix = respondents_design(terms, table, self._outcome)
        names = options["population_kind"], options["area"], options["size"], units.amount_column
        self._population = population = Population.read(given, *names, options["among"])
        self._uncertain = population.uncertain
        options["population"] = population.table if self._uncertain is None else snapshot(given)
        require_rowwise(terms, matrix, table)
        population.require_enough(terms, matrix, table, link)
        in_sample, in_population = population.bind(shared, table)
        require_other_names(in_sample)
        psus = units.design._clusters(units.rows)[0]
        warn_of_cluster_effects(in_sample, in_sample[0].levels, psus, units.family)
        require_identified(matrix, table, np.ones(len(table), dtype=bool), "sampled units")
        areas, sampled = in_population[0].levels, in_sample[0].levels
        population.require_to_hold(sampled.sums(None), areas)
        self._read_areas(sampled, table, partial(areas.common_columns, population.table))
        population.warn_of_other_scales(matrix, table, sampled, areas, units.mass)
        population.warn_of_counted_units(units.amount_column, units.weight, units.mass)
        if unit_effect:
            in_sample.append(
                BoundEffect(UNIT, Grouping(pd.Index(units.rows, name="row"), np.arange(len(table))))
            )
        del table

        self._sample = self._sample_of(units, matrix, in_sample, options["priors"])
        predictor, matrix = self._sample.predictor, matrix.emptied()
        columns, shift = predictor.columns_of(
            population_design(terms, matrix, population.table).values
        )
        of_units = (predictor.layout.position(UNIT_SD),) if unit_effect else ()
        rows, averaged = Rows(columns, in_population), predictor.averaged_sds + of_units
        self._means = Means(rows, link, predictor.scale.unit, shift, averaged)
        if isinstance(predictor, CategoryPredictor):
            self._means = predictor.means_of(rows)
        self._finite = (FinitePopulation if units.answers is None else FiniteShares).of(
            options["finite_population"], self._sample, population, self._means, self._weight
        )

    @property
    def _weight(self) -> Floats:
        """What the method gives each unit in its area's total."""
        units = self._sample.units
        return units.amount if self._method == "unweighted" else units.mass

    def _choices(self) -> dict[str, str]:
        return {} if self._incomes is None else self._incomes.choices

    def __repr__(self) -> str:
        units, counts = self._sample.units, self._sample.areas.sums(None)
        counted = "" if units.counted is None else f" counting {units.counted}"
        counted += "" if units.answers is None else f" ({units.answers})"
        unsampled = f" ({np.sum(counts == 0):,} unsampled)" if not counts.all() else ""
        chosen = "".join(f"\n{name.capitalize()}: {text}" for name, text in self._choices().items())
        family = self._options["transform"] or self._family
        is_finite = self._incomes is None and self._finite
        return (
            f"UnitModel({self._formula!r}, {family}{counted}, {self._method}, "
            f"{len(units.rows):,} units, {len(counts):,} "
            f"areas{unsampled}{', finite' if is_finite else ''}){chosen}{self._neighbours_line}"
        )

    def stepwise(
        self, criterion: str = "aic", direction: str = "both", keep: str | Iterable[str] = ()
    ) -> Selection[UnitModel]:
        """Choose among the formula's terms, as `AreaModel.stepwise` does.

        The likelihood is the nested-error model's, without weights, and BIC counts the units.
        """
        search = Search(criterion, direction, keep, self._options["priors"])
        with needing_likelihood():  # Priors have no part in it, and pass on to the chosen model.
            require_eblup(self._options | {"priors": Priors()}, self._given_collapse)
        sample, design = self._sample, self._sample.predictor.observed_design()
        sums = NestedErrorSums.of(sample.units.outcome, design.values, sample.areas.codes)
        sums.require_identified()
        return search.run(self._outcome, design, SubsetLikelihood.of_units(sums), self._selected)

    def _predictors(self) -> dict[str, LinearPredictor]:
        return {"": self._sample.predictor}

    def _sample_facts(self, *, by_eblup: bool = False) -> list[SampleFacts]:
        units = self._sample.units
        facts = self._sample.facts(None if self._incomes is None else self._incomes.observed)
        by_design = f"Use {'the Bayesian fit with ' * by_eblup}{option('model.method', 'efgl')}."
        handling = Handling(
            ignored_weights=by_design if self._method == "unweighted" else None,
            ignored_clusters=None if self._method == "efgl" and not by_eblup else by_design,
            ignored_skewness=f"Use {option('family', 'gamma')} for a positive amount."
            if units.family.link.is_identity and self._incomes is None
            else None,
        )
        return [each.handled(handling, name) for name, each in facts.items()]

    def _joined(self) -> Integers:
        sample, groups = self._sample, self._collapse
        counts = sample.areas.sums(None)
        if isinstance(groups, int):
            of_areas = sample.predictor.rows.effects[0]
            effects = sample.predictor.unknowns_of(sample.pilot(weighted=False), of_areas)
            groups = partners(effects[: len(counts)], counts, groups)
        if groups is None or sample.units.is_at_limit:
            return np.full(len(counts), -1)
        return only_joined(groups, counts)

    def _observations(self, joined: Integers) -> Observations:
        sample, method = self._sample, self._method
        if method == "unweighted":
            return sample.independent(weighted=False)
        if method == "pseudo" and not sample.predictor.link.is_identity:
            if sample.units.is_at_limit or self._scales_all_weights:
                return sample.independent(weighted=True)
            # Solving the unscaled equations would undo the shrinkage, but keep its small sds.
            sample.predictor.refuse_horseshoe(
                f"{option('model.method', 'pseudo')} with this family, unlike "
                f"{option('model.method', 'efgl')}"
            )
            return FolsomObservations(sample)
        if sample.units.is_at_limit:
            warn(
                f"The outcome's mean is {sample.units.outcome[0]:g} in every unit, so the design "
                f"gives it no variance. The fit is that of {option('model.method', 'pseudo')}, "
                "which ignores clusters, and it rests heavily on the priors."
            )
            return sample.independent(weighted=True)
        if self._joins_levels:
            joined = np.arange(len(joined))
        # Inequality within areas rests on the slopes within them. If the design widened those, the
        # slopes between areas would take over, and they are often steeper.
        blended = self._incomes is None
        return EstimatingFunctions.of(sample, joined, by_design=method == "efgl", blended=blended)

    def _specification(self) -> Specification[Targets]:
        sample, predictor, joined = self._sample, self._sample.predictor, self._joined()
        if sample.units.answers is not None:
            totals = AreaTotals(
                sample, self._weight, joined, None, self._method, self._tests_weights
            )
            return PopulationShares(
                totals, self._population, self._means, self._finite
            ).specification
        observations, units = self._observations(joined), sample.units
        totals = AreaTotals(
            sample,
            self._weight,
            joined,
            observations.functions if isinstance(observations, EstimatingFunctions) else None,
            self._method,
            self._tests_weights,
        )
        # Under the identity link a sweep never visits the units.
        rows = predictor.width if predictor.link.is_identity else len(units.rows)
        cost = rows, 0.11 if rows > _DEAR_ROWS else 0.2
        if (incomes := self._incomes) is not None:
            shaped = ShapedObservations(observations, incomes.predictor)
            return Specification(incomes.predictor, shaped, IncomeTargets(incomes, totals), *cost)
        targets = PopulationMeans(totals, self._population, self._means, self._finite)
        return Specification(predictor, observations, targets, *cost)

    def fit(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> UnitFit:
        """Sample the posterior. Warm-up and thinning are chosen automatically.

        Parameters
        ----------
        draws, chains, seed, threads, progress
            As for `AreaModel.fit`.
        executor : concurrent.futures.Executor or Dask client, optional
            With a `transform`, it shares out the census by area. The draws stay the same.
        """
        return self._fitted(Settings.checked(draws, chains, seed, threads, progress, executor))

    def eblup(
        self,
        method: str = "reml",
        *,
        transform: str | None = None,
        mse: str | None = None,
        bootstrap: int | None = None,
        seed: int | None = None,
    ) -> Eblup:
        """The nested-error EBLUP, or with weights You and Rao's pseudo-EBLUP.

        Parameters
        ----------
        method : {"reml", "ml"}
        transform : {"identity"}, optional
            Only an area model's EBLUP takes another.
        mse : {"analytic", "bootstrap"}, optional
            By default it is analytic, unless `bootstrap` is given.
        bootstrap, seed : int, optional
            The bootstrap's number of replicates, by default 200, and its seed, by default 0.
        """
        settings = EblupSettings.checked(method, transform, mse, bootstrap, seed)
        require_eblup(self._options, self._given_collapse)
        totals = AreaTotals(self._sample, self._weight, self._joined(), None, self._method, False)
        targets = PopulationMeans(totals, self._population, self._means, self._finite)
        with recording() as raised:
            results = eblup_results(targets, settings, self._sample_facts(by_eblup=True))
        return self._as_eblup(results, raised)

    def _with_method(self, method: str) -> UnitModel:
        if method == self._method:
            return copy.copy(self)
        return UnitModel(
            self._formula,
            self._sample.units.design,
            method=method,
            collapse=self._given_collapse if method == "efgl" else None,
            **self._options,
        )

    def compare_methods(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> MethodComparison:
        """Fit this model by all three methods, and test whether the design is informative.

        Parameters
        ----------
        draws, chains, seed, threads, progress
            As for `AreaModel.fit`.
        """
        settings, fits = Settings.checked(draws, chains, seed, threads, progress), {}
        for method in _METHODS:
            model = self._with_method(method)
            model._tests_weights = False  # the comparison reports that test itself
            fits[method] = model._fitted(settings)
        if model._sample.units.answers is not None:
            return MethodComparison(fits, informativeness_of_categories(model._sample))
        unweighted = fits["unweighted"]._data.posterior[1]
        if model._incomes is not None:
            unweighted = model._incomes.predictor.at_centre(unweighted)
        return MethodComparison(fits, informativeness(model._sample, unweighted.latent))
