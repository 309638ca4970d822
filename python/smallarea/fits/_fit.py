"""Fits as users hold them, of each kind of model, and their comparison."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from ..common import (
    UNLIKE_ODDS,
    Destination,
    InputError,
    as_list,
    in_python,
    one_of,
    option,
    recording,
    true_or_false,
)
from ..data import CATEGORY, By, listing
from ..inference import Settings
from ..reporting import CV_LIMITS, ReportContext, Verdict, judge
from ..results import (
    BlockDiagnostics,
    Diagnostics,
    Displayed,
    EstimatesData,
    FitData,
    Loo,
    level_columns,
    to_arviz,
)
from ..storage import save_fit
from ._calibrating import Calibrates, Predictions
from ._estimates import BlockEstimates, Estimates
from ._indicators import Indicators, IndicatorsByGrouping
from ._public import FitPublicOutputs

if TYPE_CHECKING:
    from ..reporting.figures import FitPlots


class Fitted(Displayed, FitPublicOutputs):
    """What a Bayesian fit and an EBLUP share: estimates that can be checked, reported and saved."""

    def __init__(self, data: FitData) -> None:
        self._data = data
        self.estimates = self._own((data.calibration or data).estimates)
        self.parameters = Estimates._copy_of(data.parameters)
        self.effects = {name: Estimates._copy_of(each) for name, each in data.effects.items()}

    def _name_sources(self, files: Mapping[str, str]) -> None:
        """Lists the files that its tables came from, ahead of the model's options."""
        provenance = self._data.provenance
        named = replace(provenance, options={**files, **provenance.options})
        self._data = replace(self._data, provenance=named)
        self._adopt()

    def _adopt(self) -> None:
        """Passes this fit's provenance on to its estimates, whenever that has changed."""
        self.estimates._provenance = self._data.lineage

    def _own(self, estimates: EstimatesData) -> Estimates:
        return Estimates._copy_of(estimates, self._data.lineage)

    def _as_held(self) -> FitData:
        """The data with this fit's attributes as they stand, since users may replace those."""
        data = replace(self._data, parameters=self.parameters, effects=self.effects)
        if data.calibration is not None:
            return replace(data, calibration=replace(data.calibration, estimates=self.estimates))
        return replace(data, results=data.results._replace(estimates=self.estimates))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._adopt()

    @property
    def warnings(self) -> tuple[Warning, ...]:
        """Each `DataWarning` and `ConvergenceWarning` that the model and this fit gave."""
        return self._data.provenance.warnings

    @property
    def version(self) -> str:
        """The version of the package that made the fit."""
        return self._data.provenance.version

    @property
    def fingerprint(self) -> str:
        """The SHA-256 of the model's tables. Fits of the same data have the same one."""
        return self._data.source.fingerprint

    def save(self, path: Destination, *, data: bool = True) -> None:
        """Write a netCDF file that `load` can open. It is whole or not there at all.

        ArviZ can open a Bayesian fit's too.

        Parameters
        ----------
        path : path or open binary file
        data : bool
            Whether the file holds the model's tables, and so any microdata. Without them the
            loaded fit can be summarised, benchmarked and reported, but not updated.
        """

        blocks = self.blocks.areas if isinstance(self, BlockFit) else None
        held = replace(self._as_held(), stored_checks=self._data.checks)
        save_fit(held, path, true_or_false("data", data), blocks)

    @property
    def plot(self) -> FitPlots:
        """The plots, as in ``fit.plot.residuals()``. Each returns a Matplotlib Figure."""
        from ..reporting.figures import FitPlots

        return FitPlots(self.estimates)

    def verdict(
        self, estimates: Estimates | None = None, *, cv_limits: tuple[float, float] = CV_LIMITS
    ) -> Verdict:
        """Whether the estimates are fit to publish, and why: what `report` opens with.

        Parameters
        ----------
        estimates : Estimates, optional
            What is to be published in place of this fit's own, as for `report`.
        cv_limits : (float, float)
            As for `Estimates.export`.
        """

        published = self.estimates if estimates is None else estimates
        return judge(ReportContext.of(published, self._data, 0.95, cv_limits, None))

    def report(
        self,
        path: Destination,
        *,
        estimates: Estimates | None = None,
        title: str | None = None,
        level: float = 0.95,
        cv_limits: tuple[float, float] = CV_LIMITS,
        label: str | None = None,
        geometry: Any = None,
    ) -> Verdict:
        """Write one self-contained HTML file: a verdict, the model, checks, plots and a table.

        Parameters
        ----------
        path : path or open binary file
        estimates : Estimates, optional
            What is to be published in place of this fit's own: a benchmarked result, a level, a
            domain, an aggregate, a selection or a change. It must come from this fit.
        title : str, optional
        level, cv_limits, label
            As for `Estimates.export`.
        geometry : GeoDataFrame or GeoSeries, optional
            The areas' shapes, for maps. They are matched by id.
        """
        from ..reporting.figures import write_report

        published = self.estimates if estimates is None else estimates
        context = ReportContext.of(published, self._data, level, cv_limits, label)
        return write_report(context, path, title, geometry)

    def diagnostics(self) -> Diagnostics:
        """The checks of the model and of any chains' convergence, computed on the first call."""
        return self._data.diagnostics


class Fit(Fitted, Calibrates):
    """What a model's `fit` returns.

    Attributes
    ----------
    estimates : Estimates
        Of the areas, in the order of the user's table.
    parameters : Estimates
        Of the coefficients, under their formula names, and of each ``"sd(<column>)"``.
    effects : dict of Estimates
        Of each further effect, by column, on the scale of the link.
    seed : int
        Fitting again with it gives the same draws.
    """

    def __init__(self, data: FitData) -> None:
        super().__init__(data)
        assert data.provenance.seed is not None
        self.seed = data.provenance.seed
        self._loo: Loo | None = None

    def loo(self) -> Loo:
        """Leave-one-out cross-validation, computed on the first call. See also `compare`.

        An effect that only one observation has is integrated out.
        """
        if self._loo is None:
            self._loo = self._specified.posterior[0].loo(self._specified)
        return self._loo

    def to_arviz(self) -> Any:
        """The draws as ArviZ's InferenceData, or from ArviZ 1.0 on as an xarray DataTree.

        Its `posterior` holds `estimate` by area id, `parameter` by name, and each further effect;
        its `observed_data` holds the `direct` estimates.
        """
        return to_arviz(self._as_held().reported, self._data.provenance)

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        chains, draws, _ = self.estimates.draws.shape
        lines = [
            f"Fit of {self._data.provenance.model}",
            f"{chains} x {draws:,} draws, seed {self.seed}. See .estimates and .diagnostics().",
        ]
        lines += self._data.provenance.benchmarks
        if self.warnings:
            lines.append(f"It gave {len(self.warnings)} warning(s): see .warnings.")
        return lines, self.parameters.summary().drop(columns="cv")


class _PopulationFit(Fit):
    """The fit of a model whose population can be grouped in other ways than by area."""

    def domain(self, by: By) -> Estimates:
        """The means of another grouping of the population.

        Parameters
        ----------
        by : str or list of str
            A column of the population, or several to cross.
        """
        with recording() as raised:
            found = Predictions(self._specified).domain(by)
        doubts = [each for each in raised if getattr(each, "code", "") == UNLIKE_ODDS]
        return Estimates._copy_of(found, self._data.lineage.after(doubts))

    @property
    def categories(self) -> list[Any] | None:
        """The answers of a categorical or ordinal outcome, in their order."""
        ids = self._data.estimates._ids
        return ids.unique(CATEGORY).tolist() if self._data.estimates.outcome else None


class CellFit(_PopulationFit):
    """What `CellModel.fit` returns: a `Fit` whose `effects` include the areas' and the cells'.

    Attributes
    ----------
    estimator : str
    counted : str or None
        For a Bernoulli outcome, the value whose share is estimated, as it prints.
    """

    def __init__(self, data: FitData) -> None:
        super().__init__(data)
        self.estimator: str = data.results.details["estimator"]
        self.counted: str | None = data.results.details["counted"]


class UnitFit(_PopulationFit):
    """What `UnitModel.fit` returns: a `Fit` whose `effects` include the areas' own.

    Attributes
    ----------
    functions : DataFrame
        By area: its sampled units `n`; the `design_share` of its estimating function's variance,
        the rest being the working model's; and the number of the group into which it was `joined`.
    covariance_treatment : str
        For "efgl", how the covariance between areas was treated.
    """

    def __init__(self, data: FitData) -> None:
        super().__init__(data)
        self.functions: pd.DataFrame = data.results.details["functions"]
        self.covariance_treatment: str = data.results.details["treatment"]

    @cached_property
    def units(self) -> Estimates:
        """The mean of each fitted unit, indexed as the design's table.

        Its `size` is its weight, times its trials or exposure if it has any.
        """
        return self._own(Predictions(self._specified).units())

    def indicators(
        self,
        names: Any,
        *,
        line: Any = None,
        by: Any = None,
        weights: str | None = None,
        executor: Any = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Indicators of poverty and inequality, for a model with a `transform`.

        Each draw simulates the income of every household of the census. All indicators and all
        calls share those incomes, so their draws can be compared and combined.

        Parameters
        ----------
        names : str, function, list or dict
            Any of "mean", "headcount", "gap", "severity", "gini", "ge0", "ge1", "ge2",
            "quintile_share", "median" and "quantile(0.1)"; or a function of a group's incomes and
            weights. A dict gives them names of your own.
        line : number, str, list or dict, optional
            The poverty line, in the incomes' units: a number, a column of the census, or such as
            "60% of median". With several, the results are named like "headcount(8000)".
        by : str, list or dict, optional
            A column of the census, several to cross, or "all". By default, the areas. A dict of
            those gives several groupings at once, and so does a list that holds a list.
        weights : str, optional
            The column of households' sizes. With it the indicators are of people.
        executor : concurrent.futures.Executor or Dask client, optional
            It shares out the groups. The draws are the same with or without it.
        threads, progress
            As for `fit`.

        Returns
        -------
        Indicators
            A dict of `Estimates` by name. For several groupings, a dict of those by grouping, with
            the same methods.
        """
        chains, draws, _ = self._data.parameters.draws.shape
        settings = Settings.checked(draws, chains, self.seed, threads, progress, executor)
        with recording() as raised:
            found = Predictions(self._specified).indicators((names, line, by, weights), settings)
        provenance = self._data.lineage.after(raised)
        grouped = {
            label: Indicators({n: Estimates._copy_of(e, provenance) for n, e in each.items()})
            for label, each in found.items()
        }
        return grouped.get(None, IndicatorsByGrouping(grouped))

    @property
    def joined(self) -> list[tuple[Any, ...]]:
        """The ids of each group of areas that share one estimating function."""
        return [tuple(members.index) for _, members in self.functions.groupby("joined")]

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        lines, table = super()._display()
        joined = [f"Areas joined: {listing(self.joined)}"] if self.joined else []
        is_map = "transform" in self._data.provenance.options
        treatment = "" if is_map else self.covariance_treatment
        return [*lines, *filter(None, [treatment]), *joined], table


class BlockFit(Fit):
    """What `BlockModel.fit` returns. Its `estimates` are those of the groups, sorted by id.

    Attributes
    ----------
    blocks : BlockEstimates
    """

    def __init__(self, data: FitData) -> None:
        super().__init__(data)
        assert data.results.blocks is not None
        self._source = data.results.blocks
        self.blocks = BlockEstimates(self._source, data.provenance)
        *coarser, groups = self._source.levels
        self._declared: dict[tuple[str, ...], Estimates] = {
            **{
                level_columns(self._source, name): self._own(self._source.levels[name])
                for name in coarser
            },
            (groups,): self.estimates,
        }
        for by, each in self._source.domains.items():
            self._declared.setdefault(by, self._own(each))

    def _adopt(self) -> None:
        super()._adopt()
        self.blocks._provenance = self._data.provenance
        for estimates in self._declared.values():
            estimates._provenance = self._data.lineage

    def _level_name(self, given: str | Sequence[str]) -> str:
        for name in self._source.levels if isinstance(given, list | tuple) else []:
            if sorted(level_columns(self._source, name)) == sorted(map(str, given)):
                return name
        return one_of("level", given, list(self._source.levels))

    def level(self, name: str | Sequence[str], *, hierarchical: bool = True) -> Estimates:
        """The estimates of one level of the geography.

        Parameters
        ----------
        name : str or list of str
            One of the model's `levels`, or the columns of one that is `crossed`, in any order.
        hierarchical : bool
            Whether to give the HFHB estimates, or else the sums of the plain group-level posterior.
        """
        name = self._level_name(name)
        if hierarchical:
            return self._declared[level_columns(self._source, name)]
        return self._own(self._source.plain(name))

    def domain(self, by: By) -> Estimates:
        """The HFHB estimates of one of the model's `domains`.

        Parameters
        ----------
        by : str or list of str
            The domain's columns, in any order, or those of a level.
        """
        names = as_list(by)
        for columns, estimates in self._declared.items():
            if sorted(columns) == sorted(map(str, names)):
                return estimates
        raise InputError(
            f"{by!r} is not among the model's levels and domains "
            f"({listing(self._declared, ' by '.join)}). The blocks' draws are not kept, so add it "
            f"to {option('domains')} and fit again; "
            f"{in_python('fit.estimates.aggregate()', 'output.aggregates')} adds up whole groups."
        )

    def quasi_likelihood(self, level: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The frequentist estimates of a level, from its own direct totals.

        Parameters
        ----------
        level : str or list of str, optional
            One of the model's `levels`, or one that is `crossed`; by default the groups.

        Returns
        -------
        DataFrame
            The `synthetic` estimate and its `model_sd`, the `shrinkage` towards it, the
            `quasi_likelihood` estimate, and that estimate `adjusted` to add up to the level above.
        """
        names = list(self._source.levels)
        return self._source.quasi_likelihood(
            names[-1] if level is None else self._level_name(level)
        )

    def update(
        self,
        blocks: Any,
        direct: Any,
        *,
        previous_correlation: Any = None,
        previous_covariance: Any = None,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        **changes: Any,
    ) -> BlockFit:
        """The fit of a new period, whose effects are this one's plus independent changes.

        It has new coefficients and the full hierarchy, and can be updated in turn. This fit stays
        as it is.

        Parameters
        ----------
        blocks, direct : tables
            The new period's. The blocks and their levels must be the same, but not their sizes or
            covariates.
        previous_correlation : number, Series or list, optional
            Between each group's sampling errors and its errors in this period: one for all, or a
            Series by group. Those with earlier periods follow by multiplication, unless a list
            gives them, latest first. By default the samples are independent.
        previous_covariance : DataFrame, optional
            In place of that: the covariance of the new errors (rows) with this period's (columns).
        draws, chains, seed, threads, progress
            As for `fit`.
        **changes
            Options of `BlockModel` that differ, such as `formula` or `se`. The others carry over,
            but for those that hold data: `covariance`, `total`, and `built_in` with known totals.
        """
        settings = Settings.checked(draws, chains, seed, threads, progress)
        new = blocks, direct, previous_correlation, previous_covariance, changes
        updated: BlockFit = self._data.source.model()._updated(*new)._fitted(settings)
        return updated

    def diagnostics(self) -> BlockDiagnostics:
        """Full convergence figures and checks of the model, computed on the first call."""
        return cast(BlockDiagnostics, self._data.diagnostics)


FITS: dict[str, type[Fit]] = {"area": Fit, "unit": UnitFit, "cell": CellFit, "block": BlockFit}
