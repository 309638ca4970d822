"""The unit-level model: a survey's microdata, and a population to predict."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError, Integers, one_of, recording, true_or_false, warn
from ...data import (
    Grouping,
    design_matrix,
    population_design,
    reading,
    require_identified,
    require_rowwise,
    split_formula,
)
from ...inference import Mixing, Sample, Settings, sample
from ...results import INFORMATIVE, MethodComparison, UnitFit
from ...spec import (
    BOUNDED_SD,
    IID,
    UNIT,
    BoundEffect,
    Effect,
    HalfNormal,
    JointRuns,
    LinearPredictor,
    Means,
    Priors,
    Rows,
    ScalePrior,
    arranged,
    checked_priors,
    constant_combination,
    listed_effects,
)
from ...survey import Design
from .._recording import Model, remembered, signed
from ._collapsing import only_joined, partners, read_collapse
from ._informativeness import informativeness
from ._likelihoods import Likelihoods, Posterior
from ._population import Population
from ._results import UnitResults
from ._sample import Units
from ._totals import AreaTotals

_METHODS = ("efgl", "pseudo", "unweighted")
_DEAR_ROWS = 50_000  # with more, a repeated run is dear, and no more is asked than the draws need


class UnitModel(Model):
    """A hierarchical model for the outcomes of a survey's units.

    ``link(mean outcome) = x'beta + an effect of the area + effects``, with the identity link for
    normal outcomes and the logit for Bernoulli ones. An area's estimate averages that mean over
    its population.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``, in columns that both the sample and the population have.
    design : Design
    area : str
        The column of area ids, in both tables. An area with no sample is predicted.
    population : pandas, Polars or Arrow table
    population_kind : {"means", "cells", "units"}
        Its rows: areas with their covariates' means, cells with their `size`, or single units.
    size : str, optional
        The population's column of sizes. For means it only weights aggregates.
    family : {"normal", "bernoulli"}
    method : {"efgl", "pseudo", "unweighted"}
        "efgl" allows for weights, strata and clusters; "pseudo" for the weights alone.
    collapse : str or int, optional
        Areas that share one estimating function: those with the same value of a column; or, for a
        number, each area of fewer units and those most like it in the unweighted fit. The
        area's own column joins its nested levels.
    effects : list of IID, SAR, BYM2, RandomWalk or AR1
        Nested or coarser effects, such as ``IID("county")``, and slopes: ``IID(area, slope="x")``.
    unit_effect : bool
        An effect of each unit's own, for the unweighted Bernoulli model.
    finite_population : bool, optional
        Whether an area's estimate includes the mean of its units' own errors, which matters in a
        small population. It is for normal outcomes, and the default for a population of units.
    priors : Priors, optional
        The units' own errors or effects are named "unit".
    """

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
        family: str = "normal",
        method: str = "efgl",
        collapse: str | int | None = None,
        effects: Iterable[Effect] = (),
        unit_effect: bool = False,
        finite_population: bool | None = None,
        priors: Priors | None = None,
    ) -> None:
        binary = one_of("family", family, ("normal", "bernoulli")) == "bernoulli"
        self._method = one_of("method", method, _METHODS)
        _check_options(design, binary, method, collapse, unit_effect)
        outcome, terms = split_formula(
            formula, "Transform it in the table; the estimates are then means of that."
        )
        self._population = Population.read(population, population_kind, area, size)
        effects = listed_effects(effects)
        shared = arranged(effects, [IID(area)])
        self._formula, self._family = formula, family
        priors = checked_priors(priors)
        self._given_collapse, self._joins_levels = collapse, collapse == area

        with reading("sample"):
            units = Units.read(
                design, outcome, area, binary=binary, weighted=method != "unweighted"
            )
            table = units.table
            matrix = design_matrix(terms, table)
        if outcome in matrix.sources:
            raise InputError(
                f"Column {outcome!r} is on both sides of the formula. Remove it from the right."
            )
        require_rowwise(terms, matrix, table)
        self._population.require_enough(terms, matrix, table, binary)
        in_sample, in_population = self._population.bind(shared, table)
        if any(effect.name == UNIT for effect in in_sample):
            raise InputError(f"{UNIT!r} is the name of the units' own errors. Rename that column.")
        everyone = np.ones(len(table), dtype=bool)
        require_identified(matrix, table, everyone, "sampled units")
        areas, sample_areas = in_population[0].levels, in_sample[0].levels
        self._collapse = None
        if collapse is not None:
            described = areas.common_columns(self._population.table)
            self._collapse = read_collapse(collapse, table, sample_areas, described)
        counts = sample_areas.sums(None)
        self._population.require_to_hold(counts, areas)
        self._is_finite = self._population.is_finite(finite_population, binary, counts, areas)
        self._population.warn_of_other_scales(matrix, table, sample_areas, areas, units.weight)
        self._options: dict[str, Any] = {  # those that `compare_methods` passes on unchanged
            "area": area,
            "population_kind": population_kind,
            "size": size,
            "family": family,
            "effects": effects,
            "priors": priors,
            "finite_population": self._is_finite,
        }
        if unit_effect:
            in_sample.append(
                BoundEffect(UNIT, Grouping(pd.Index(units.rows, name="row"), np.arange(len(table))))
            )
        del table

        constant = constant_combination(matrix.values)
        scale = units.predictor_scale(has_constant=constant is not None)
        predictor = LinearPredictor(
            matrix,
            everyone,
            constant=constant,
            own=None if binary else UNIT,
            effects=in_sample,
            scale=scale,
            priors=priors,
            default_sd=BOUNDED_SD if binary else ScalePrior(HalfNormal(scale.unit)),
        )
        self._sample = Likelihoods(units, predictor.rows, predictor, binary)
        matrix = matrix.emptied()
        columns, shift = predictor.columns_of(
            population_design(terms, matrix, self._population.table).values
        )
        own_sd = predictor.latent_count - 1 if unit_effect else -1
        self._means = Means(
            Rows(columns, in_population),
            "logit" if binary else "identity",
            scale.unit,
            shift,
            own_sd,
        )

    def __repr__(self) -> str:
        units, counts = self._sample.units, self._sample.areas.sums(None)
        counted = "" if units.counted is None else f" counting {units.counted}"
        unsampled = f" ({np.sum(counts == 0):,} unsampled)" if not counts.all() else ""
        return (
            f"UnitModel({self._formula!r}, {self._family}{counted}, {self._method}, "
            f"{len(units.rows):,} units, {len(counts):,} "
            f"areas{unsampled}{', finite' * self._is_finite})"
        )

    def _joined(self) -> Integers:
        counts, groups = self._sample.areas.sums(None), self._collapse
        if isinstance(groups, int):
            pilot = self._sample.pilot(np.ones(len(self._sample.rows)))
            groups = partners(pilot[self._sample.rows.starts[0] :][: len(counts)], counts, groups)
        return np.full(len(counts), -1) if groups is None else only_joined(groups, counts)

    def _posterior(self, joined: Integers) -> Posterior:
        sample = self._sample
        if self._method == "unweighted":
            return sample.independent(np.ones(len(sample.rows)))
        if self._method == "pseudo" and sample.binary:
            return sample.independent(sample.units.scaled_weight(sample.areas))
        if self._joins_levels:
            joined = np.arange(len(joined))
        return sample.of_functions(joined, by_design=self._method == "efgl")

    @signed
    def fit(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> UnitFit:
        """Sample the posterior.

        Parameters
        ----------
        draws, chains, seed, threads, progress
            As for `AreaModel.fit`.

        Warns
        -----
        ConvergenceWarning, DataWarning
            When the result should not be published as it is.
        """
        fit, latent = self._fit(Settings.checked(draws, chains, seed, threads, progress))
        if (
            self._method == "unweighted"
            and (p_value := informativeness(self._sample, latent)) < INFORMATIVE
        ):
            warn(
                f"The design is informative: the weights predict the unweighted model's residuals "
                f"(p = {p_value:.1g}), so its estimates are biased. Use method='efgl'."
            )
        return fit

    def _drawn(self, settings: Settings) -> tuple[UnitResults, Sample]:
        likelihoods, predictor, joined = self._sample, self._sample.predictor, self._joined()
        posterior, units = self._posterior(joined), likelihoods.units
        weight = np.ones(len(units.rows)) if self._method == "unweighted" else units.weight
        totals = AreaTotals(likelihoods, weight, joined, posterior.functions)
        results = UnitResults(totals, self._population, self._means, self._is_finite, settings)

        def runs(control: _core.Control) -> JointRuns:
            return JointRuns(
                _core.JointSampler(posterior.model, posterior.start, control),
                partial(posterior.completed, seed=settings.seed),
                partial(results.sums, self._population.averaging(self._population.areas)),
            )

        work = len(likelihoods.rows) if likelihoods.binary else predictor.width
        mixing = Mixing(work, 0.11 if work > _DEAR_ROWS else 0.2)
        return results, sample(runs, predictor.parameter_draws, mixing, settings)

    def _fit(self, settings: Settings) -> tuple[UnitFit, Floats]:
        likelihoods, predictor, areas = self._sample, self._sample.predictor, self._population.areas
        settings.require_memory_for(len(areas) + 2 * predictor.latent_count)
        results, drawn = self._drawn(settings)
        functions = results.totals.functions
        if likelihoods.binary:
            predictor.refuse_runaway_sds(drawn.latent)
        fit = UnitFit(
            description=repr(self),
            estimates=results.areas(drawn.parts[0]),
            parameters=predictor.parameters(drawn.latent),
            effects=predictor.effects(drawn.latent),
            seed=settings.seed,
            threads=settings.threads,
            sampler=drawn.statistics,
            check=partial(results.checks, drawn.latent),
            cross_validate=partial(results.loo, self._method, drawn.latent),
            domain=partial(results.domain, drawn.latent),
            units=partial(results.units, drawn.latent),
            functions=results.totals.described().loc[areas.labels],
            treatment=functions.treatment if functions and self._method == "efgl" else "",
        )
        drawn.check.warn_unless_converged(fit.parameters.areas.index, [areas.labels])
        predictor.warn_of_pressed_bounds(drawn.latent)
        if self._method != "unweighted":
            results.totals.warn_of_bias(drawn.latent, settings.threads)
        return fit, drawn.latent

    def _with_method(self, method: str) -> UnitModel:
        if method == self._method:
            return self
        return UnitModel(
            self._formula,
            self._sample.units.design,
            population=self._population.table,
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
            with recording() as raised:
                fit, latent = model._fit(settings)
            fits[method] = model._sign(fit, raised)
        return MethodComparison(fits, informativeness(model._sample, latent))


def _check_options(design: Any, binary: bool, method: str, collapse: Any, unit_effect: Any) -> None:
    if not isinstance(design, Design):
        raise InputError(
            "design must be a Design: wrap the sample, as in Design(sample, weight='w')."
        )
    if collapse is not None and method != "efgl":
        raise InputError("collapse= joins the estimating functions of method='efgl'. Leave it out.")
    true_or_false("unit_effect", unit_effect)
    if unit_effect and not (binary and method == "unweighted"):
        raise InputError("unit_effect= is for family='bernoulli' with method='unweighted'.")
