"""What a model of transformed incomes predicts: any indicator, from one census for each draw."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ....common import Floats, InputError, Integers, as_list, in_python, option, recording, warn
from ....data import By, DesignMatrix, Grouping, as_rows, name_rows, reading
from ....indicators import Request, direct_estimates
from ....inference import Settings
from ....results import (
    DirectEstimates,
    EstimatesData,
    FitData,
    IncomeChecks,
    IndicatorFacts,
    Loo,
    ModelChecks,
    Part,
    Results,
    Run,
    Shifting,
    Targets,
    refuse_options,
    warn_of_dominant_draws,
)
from ....spec import COEFFICIENTS, UNIT, BoundEffect, Draws, Effect, Priors
from ....survey import DomainErrors
from ..._microdata import require_other_names
from .._observations import Sample
from .._sample import Units
from .._targets import AreaTotals
from ._census import Census, CensusGroups
from ._extremes import warn_of_stray_incomes
from ._patterns import area_patterns
from ._shape import IncomeShape, ShapedPredictor, leverages
from ._shifting import IncomeShifts, ShiftedIncomes
from ._simulation import Households, IncomeDraws, Simulated, simulate
from ._transformation import Transformation, income_formulas

# No sd may exceed this many times that of the transformed incomes. An income is an exponential of
# their squares, so without a bound it would have no posterior mean.
LARGEST_SD = 3
_WHOLE = "all"
_REPLICATIONS = 200
_STEADIER = (
    "Look for extreme incomes and covariates, and let the model estimate its transformation. The "
    "median and the headcount are steadier than the mean."
)
_EMPTY = "which have too few households"
_UNDEFINED = {
    **dict.fromkeys(["gini", "ge2"], "whose mean income is not positive"),
    **dict.fromkeys(["ge0", "ge1"], "which have no positive income"),
    "quintile_share": "which have under five households, or a poorest fifth with no income",
}


def _groupings(by: Any, area: str) -> dict[Any, By]:
    """Each grouping by its label. A single one has the label None."""
    is_several = isinstance(by, list | tuple) and not all(isinstance(each, str) for each in by)
    if is_several:
        listed = [area if each is None else each for each in by]
        return {" by ".join(map(str, as_list(each))): each for each in listed}
    if isinstance(by, Mapping) and (not by or None in by):
        raise InputError(f"{option('poverty.by')} must name each of its groupings, and have one.")
    named = by if isinstance(by, Mapping) else {None: by}
    return {label: area if each is None else each for label, each in named.items()}


def _not_a_column(crossed: Any) -> InputError:
    apart = {each: each for each in crossed}
    return InputError(
        f"A list in {option('poverty.by')} crosses its columns, and {_WHOLE!r} is not a column.",
        remedy=in_python(
            f"For several groupings, give a dict: by={apart!r}.",
            f"Give {_WHOLE!r} an entry of its own.",
        ),
    )


@dataclass(frozen=True)
class Incomes:
    """A survey of incomes, the model of them, and the census that it is to fill in."""

    observed: Units  # with the incomes as they were given
    sample: Sample  # with the centrally transformed incomes, whose amounts are their precisions
    predictor: ShapedPredictor
    census: Census
    area: str
    outcome: str
    shifts: IncomeShifts | None = None  # those of a calibration

    @classmethod
    def read(
        cls,
        units: Units,
        formula: tuple[str, Any, list[Effect]],
        options: Mapping[str, Any],
        method: str,
        sample_of: Callable[[Units, DesignMatrix, list[BoundEffect], Priors], Sample],
    ) -> Incomes:
        """Takes a unit model's `options`, and its outcome, terms and effects as the `formula`."""
        (outcome, terms, effects), table, area = formula, units.table, options["area"]
        with reading("sample"):
            transformation = Transformation.read(
                options["transform"],
                options["transform_parameter"],
                options["transform_shift"],
                pd.Series(units.outcome, table.index, name=outcome),
                units.weight,
            )
            formulas = income_formulas(terms, options["unit_variance"], table, outcome)
        census = Census.read(
            options["population"],
            options["population_kind"],
            area,
            options["size"],
            sample=table,
            sample_weights=units.weight,
            design=units.design,
            rows=units.rows,
            formulas=formulas,
            effects=effects,
            cluster_size=options["cluster_size"],
        )
        require_other_names(census.in_sample)
        matrix, variance = formulas[0][1], formulas[1][1] if formulas[1:] else None

        def with_outcome(values: Floats, priors: Priors) -> Sample:
            return sample_of(replace(units, outcome=values), matrix, census.in_sample, priors)

        # The user's priors are on the scale of a transformation that is still to be found.
        standard = with_outcome(transformation.standardised(0)[0], Priors())
        shape = IncomeShape.fitted(standard, transformation, variance, method)
        transformed = transformation.conventional(units.outcome, shape.centre)
        central = with_outcome(transformed, options["priors"])
        precision = np.exp(-2 * shape.variance_columns.sampled @ shape.variance_at(shape.centre))
        # Every area of a map matters, so the largest must not set the slopes of all the others.
        rescaled = None if method == "unweighted" else units.scaled_weight(central.areas)
        sample = replace(central, units=replace(central.units, amount=precision, rescaled=rescaled))
        read = cls(units, sample, ShapedPredictor(sample.predictor, shape), census, area, outcome)
        read._warn_of_extremes(sample.pilot(weighted=method != "unweighted"))
        return read

    def _warn_of_extremes(self, typical: Floats) -> None:
        sample, shape, observed = self.sample, self.predictor.shape, self.observed
        linear, far_rows = sample.predictor, self.census.far_rows
        residuals = (sample.outcome - linear.rows.times(typical)) * np.sqrt(sample.units.amount)
        incomes = pd.Series(observed.outcome, observed.table.index, name=self.outcome)
        warn_of_stray_incomes(incomes, residuals, shape.transformation, linear.columns)
        columns, shift = linear.columns_of(far_rows.values)
        predictors = shift + linear.scale.unit * columns @ typical[linear.layout[COEFFICIENTS]]
        predicted = shape.transformation.inverse(predictors, shape.centre)
        areas = self.census.groups(self.area, None)
        far_rows.warn_if_decisive(predicted, observed.outcome, areas.table[areas.size])

    @property
    def choices(self) -> dict[str, str]:
        """What the model chose for itself, in words."""
        shape = self.predictor.shape
        scale = shape.transformation.describe(self.outcome, shape.centre)
        if name := shape.transformation.estimated:
            scale += f", which has the median of the estimated {name}"
        return {"scale of the parameters": scale, **self.census.choices}

    def planned(
        self, names: Any, line: Any, by: Any, weights: Any
    ) -> tuple[Request, dict[Any, CensusGroups]]:
        """Checks a request, without simulating anything."""
        request, observed = Request.of(names, line, weights), self.observed
        groupings = {}
        for label, columns in _groupings(by, self.area).items():
            is_whole = isinstance(columns, str) and columns == _WHOLE
            try:
                groupings[label] = self.census.groups(
                    None if is_whole else columns, request.weights
                )
            except InputError:
                if isinstance(columns, list | tuple) and _WHOLE in columns:
                    raise _not_a_column(columns) from None
                raise
        request.warn_of_lines(observed.outcome, observed.weight, observed.table)
        return request, groupings

    def _columns_of(self, matrices: list[Floats]) -> tuple[Floats, Floats]:
        mean, *variance = matrices
        raw = variance[0] if variance else np.empty((len(mean), 0))
        described = self.predictor.shape.variance_columns
        return self.sample.predictor.columns_of(mean)[0], described.standardised(raw)

    def _for_simulation(self, draws: Draws) -> IncomeDraws:
        """Undoes the standardisation of each draw's own transformation."""
        linear, shape, latent = self.sample.predictor, self.predictor.shape, as_rows(draws.latent)
        coordinates, effects = self.predictor.coordinates(latent), linear.rows.effects
        power, shift, scale = shape.transformation.at(coordinates)
        centre, spread = (shape.standardisations(coordinates) / scale)[:, :, None]
        constant = np.linalg.solve(linear.columns.T @ linear.columns, linear.columns.sum(axis=0))
        entries = [
            (values, linear.sd_of(latent, each.name))
            for each in effects
            for values in each.entry_values(linear.unknowns_of(latent, each))
        ]
        return IncomeDraws(
            centre * constant + spread * latent[:, linear.layout[COEFFICIENTS]],
            [spread * values for values, _ in entries],
            spread * np.column_stack([sd for _, sd in entries]),
            spread[:, 0] * linear.sd_of(latent, UNIT),
            self.predictor.variance_coefficients(latent),
            spread[:, 0] * LARGEST_SD,
            power,
            scale,
            shift,
            draws.seed,
        )

    def _respondents_groups(self, labels: pd.Index) -> Integers | None:
        """Each respondent's place among the `labels`, or -1; None if the survey cannot say.

        A column that the survey lacks is known all the same if the census has it by area.
        """
        table, areas = self.observed.table, self.sample.areas
        if labels.names == [None]:
            return np.zeros(len(table), dtype=np.intp)
        by_area = self.census.groups(self.area, None).table
        places = by_area.index.get_indexer(areas.labels)[areas.codes]
        columns, is_known = [], np.ones(len(table), dtype=bool)
        for name in labels.names:
            if name == self.area:
                columns.append(areas.labels[areas.codes])
            elif name in by_area:
                columns.append(pd.Index(by_area[name].iloc[places]))
                is_known &= places >= 0
            elif name in table:
                columns.append(pd.Index(table[name]))
            else:
                return None
        values = pd.MultiIndex.from_arrays(columns) if columns[1:] else columns[0]
        return np.where(is_known, labels.get_indexer(values), -1)

    def direct(self, request: Request, groups: CensusGroups) -> dict[str, DirectEstimates | None]:
        return self._direct(
            request, self._respondents_groups(groups.table.index), len(groups.table)
        )

    def _direct(
        self, request: Request, codes: Integers | None, count: int
    ) -> dict[str, DirectEstimates | None]:
        if codes is None or codes.max() < 0:
            return dict.fromkeys((each.name for each in request.indicators), None)
        units, groups = self.observed, Grouping.numbered(codes, count)
        found = direct_estimates(request, units.design, units.rows, units.outcome, groups)
        return {name: each and DirectEstimates(*each, None) for name, each in found.items()}

    def _replicated(self, request: Request, draws: Draws, threads: int) -> dict[str, Floats]:
        """The indicators of the whole survey, when the model simulates its households' incomes."""
        table, effects = self.observed.table, self.sample.predictor.rows.effects

        def numbers(name: str) -> Floats:
            return np.asarray(pd.to_numeric(table[name], errors="coerce"), dtype=float)

        weights = self.observed.weight * (numbers(request.weights) if request.weights else 1)
        lines = np.array([*map(numbers, request.line_columns)]).reshape(-1, len(table)).T
        rows = np.flatnonzero((weights > 0) & (lines > 0).all(axis=1))
        entries = [each.entries(each.levels.codes, each.slope) for each in effects]
        households = Households(
            rows,
            self.sample.predictor.columns[rows],
            self.predictor.shape.variance_columns.sampled[rows],
            np.hstack([places[rows] for places, _ in entries]),
            np.hstack([factors[rows] for _, factors in entries]),
            weights[rows],
            lines[rows],
            np.zeros((len(rows), 1), dtype=np.intp),
        )
        some, counts = self._for_simulation(draws.thinned(_REPLICATIONS)), [np.array([len(rows)])]
        (found,) = simulate(some, [households], counts, request, threads=threads, progress=False)
        return found.values

    def _facts(self, request: Request, draws: Draws, threads: int) -> dict[str, IndicatorFacts]:
        overall = self._direct(request, np.zeros(len(self.observed.rows), dtype=np.intp), 1)
        known = tuple(each for each in request.indicators if overall[each.name] is not None)
        checked = replace(request, indicators=known)
        replicated = self._replicated(checked, draws, threads) if known else {}
        facts = {}
        for each in request.indicators:
            figures = [np.nan] * 4
            if (direct := overall[each.name]) is not None:
                variance, values = direct.covariance.diagonal()[0], replicated[each.name]
                figures = [direct.values[0], np.sqrt(variance), values.mean(), values.std()]
            described = each.name, each.description, each.kind, each.is_additive
            facts[each.name] = IndicatorFacts(*described, *map(float, figures))
        return facts

    def _freedom(self, groups: CensusGroups) -> float:
        """At most how many degrees of freedom the groups' direct errors have between them."""
        codes, units = self._respondents_groups(groups.table.index), self.observed
        if codes is None or codes.max() < 0:
            return np.nan
        kept = codes >= 0
        within, overall = (
            DomainErrors(units.design, units.rows[kept], Grouping.numbered(each, each.max() + 1))
            for each in (pd.factorize(codes[kept])[0], np.zeros(kept.sum(), dtype=np.intp))
        )
        every = np.ones(kept.sum(), dtype=bool)
        return float(min(np.sum(within.psus(every) - 1), overall.psus(every)[0] - 1))

    def _labelled(
        self,
        request: Request,
        groups: CensusGroups,
        simulated: Simulated,
        facts: Mapping[str, IndicatorFacts],
        chains: int,
    ) -> dict[str, EstimatesData]:
        with recording(silently=True):  # the whole survey's estimates have given any warnings
            found, direct = {}, self.direct(request, groups)
        freedom = self._freedom(groups)
        for each in request.indicators:
            values, left_out = simulated.values[each.name], simulated.left_out
            if (undefined := np.isnan(values.sum(axis=0))).any():
                values[:, undefined] = np.nan
                warn(
                    f"{each.name!r} has no estimate for {name_rows(groups.table, undefined)}. It "
                    "is undefined in some of the simulated populations there, "
                    f"{_UNDEFINED.get(each.kind, _EMPTY)}. Use larger groups, or another indicator."
                )
            found[each.name] = EstimatesData._trusted(
                values.reshape(chains, -1, len(groups.table)),
                groups.table.copy(),
                size=groups.size,
                limits=np.outer(each.limits, np.ones(len(groups.table))),
                direct=direct[each.name],
                shares={"left_out": left_out} if each.kind in ("ge0", "ge1") else {},
                indicator=replace(facts[each.name], freedom=freedom),
            )
            if each.kind in ("mean", "ge2"):
                warn_of_dominant_draws(
                    found[each.name], abs(values).mean(axis=0), values.max(axis=0), _STEADIER
                )
        return found

    def estimates(
        self, request: Request, groupings: list[CensusGroups], draws: Draws, settings: Settings
    ) -> list[dict[str, EstimatesData]]:
        """Each indicator for each grouping, all from the same simulated censuses."""
        settings.require_memory_for(len(request.indicators) * sum(len(g.table) for g in groupings))
        model, shifts = self._for_simulation(draws), self.shifts
        listed = groupings if shifts is None else [*groupings, shifts.parts]
        census = self.census.households(
            self._columns_of, listed, request.weights, request.line_columns
        )
        simulated = simulate(
            model if shifts is None else shifts.of_draws(model),
            census if shifts is None else shifts.of_households(census),
            [groups.counts for groups in groupings],
            request,
            threads=settings.threads,
            progress=settings.progress,
            executor=settings.executor,
        )
        facts = self._facts(request, draws, settings.threads)
        return [
            self._labelled(request, groups, each, facts, settings.chains)
            for groups, each in zip(groupings, simulated, strict=True)
        ]

    def residuals(self, central: Draws) -> dict[str, Floats]:
        """The units' residuals and the sampled levels' effects, each over its expected sd."""
        sample, predictor, latent = self.sample, self.sample.predictor, as_rows(central.latent)
        typical, precision = predictor.typical_draw(central.latent), sample.units.amount
        kept = (1 - leverages(predictor, typical, precision)) / precision
        errors = sample.outcome - predictor.rows.times(typical)
        found = {UNIT: errors / np.sqrt(kept) / predictor.sd_of(typical, UNIT)}
        for effect in reversed(predictor.rows.effects):
            if effect.structure is not None and effect is not predictor.rows.effects[0]:
                continue
            values = effect.of_levels(
                predictor.unknowns_of(latent, effect), np.unique(effect.levels.codes)
            )
            # A posterior mean varies by as much as the data have taken off the prior's variance.
            whole = np.mean(values**2)
            explained = np.maximum(whole - values.var(axis=0), whole / 20)
            found[effect.name] = values.mean(axis=0) / np.sqrt(explained)
        return found

    def patterns(self, central: Draws, residuals: Mapping[str, Floats]) -> dict[str, float]:
        """How the `residuals` differ between the areas, in ways that the model has no term for."""
        predictor = self.sample.predictor
        typical, effect = predictor.typical_draw(central.latent), predictor.rows.effects[0]
        predicted = predictor.columns @ typical[predictor.layout[COEFFICIENTS]]
        leverage = leverages(predictor, typical, self.sample.units.amount)
        return area_patterns(
            effect.levels.codes, predicted, residuals[effect.name], residuals[UNIT], leverage
        )


@dataclass(frozen=True)
class IncomeTargets(Targets):
    """The areas' mean incomes when the model is fitted, and any indicator afterwards.

    The census is simulated only once the chains have mixed, so there are no parts to watch.
    """

    incomes: Incomes
    totals: AreaTotals

    @property
    def parts(self) -> list[Part]:
        return []

    @property
    def memory(self) -> tuple[int, int]:
        """The draws of the unknowns are copied twice: to complete them, and to simulate."""
        return len(self.incomes.census.areas) + 2 * len(self.incomes.predictor.layout), 0

    def results(self, run: Run, threads: int) -> Results:
        incomes, (chains, draws, _) = self.incomes, run.draws.latent.shape
        settings = Settings(draws, chains, run.draws.seed, threads, run.progress, run.executor)
        request, groupings = incomes.planned("mean", None, None, None)
        (found,) = incomes.estimates(request, [*groupings.values()], run.draws, settings)
        central = incomes.predictor.at_centre(run.draws)
        self.totals.warn_of_chosen_levels(central)
        return Results(found["mean"], self.totals.judged(central, incomes.census.areas, threads))

    def indicators(
        self, fit: FitData, wanted: tuple[Any, Any, Any, Any], settings: Settings
    ) -> dict[Any, dict[str, EstimatesData]]:
        request, groupings = self.incomes.planned(*wanted)
        found = self.incomes.estimates(request, [*groupings.values()], fit.posterior[1], settings)
        return dict(zip(groupings, found, strict=True))

    def domain(self, fit: FitData, by: By) -> EstimatesData:
        wanted = "mean", None, {"domain": _WHOLE if by is None else by}, None
        return self.indicators(fit, wanted, Settings.of(fit))["domain"]["mean"]

    def units(self, fit: FitData) -> EstimatesData:
        raise InputError(
            f"A model with a {option('transform')} estimates groups of its census, and not its "
            f"respondents. Use {in_python('fit.indicators()')} with {option('poverty.by')}."
        )

    def shifting(self, fit: FitData, options: Mapping[str, Any]) -> Shifting:
        refuse_options(options, "indicator", "line", "weights")
        return ShiftedIncomes(self, fit, options)

    def loo(self, fit: FitData) -> Loo:
        """The densities are those of the incomes, so that transformations can be compared."""
        shape, incomes = self.incomes.predictor.shape, self.incomes.observed.outcome
        standardised = shape.transformation.standardised(shape.centre)[1]
        slopes = standardised + np.log(self.incomes.sample.predictor.scale.unit)
        central = self.incomes.predictor.at_centre(fit.posterior[1])
        return self.totals.loo(central, fit.threads, (incomes, slopes))

    def checks(self, fit: FitData) -> ModelChecks:
        incomes, shape, areas = (
            self.incomes,
            self.incomes.predictor.shape,
            self.incomes.census.areas,
        )
        central, linear = incomes.predictor.at_centre(fit.posterior[1]), incomes.sample.predictor
        p_value, table = self.totals.checks(central)
        effect, without = linear.rows.effects[0], self.totals.without_area_effects(central)[0]
        change = linear.unknowns_of((without.latent - central.mean().latent)[0, 0], effect)
        places = effect.levels.labels.get_indexer(areas)
        step, table = linear.scale.unit * effect.of_levels(change, places), table.loc[areas]
        transformation, least = shape.transformation, incomes.observed.outcome.min()
        means = transformation.conventional(np.maximum(fit.estimates._mean, least), shape.centre)
        table.insert(0, "synthetic", transformation.inverse(means + step, shape.centre))
        base = ModelChecks(p_value, table, sample_sizes=effect.levels.sums(None)[places])
        residuals = incomes.residuals(central)
        checks = IncomeChecks.of(base, incomes.census.covariates, residuals)
        return replace(checks, patterns=incomes.patterns(central, residuals))
